import itertools
import math

import chex
import numpy as np
import pytest
from toys import write_arpa

from jaxpmm._src.errors import InputError
from jaxpmm._src.language import arpa_lines, ngram
from jaxpmm._src.language.arpa import read_arpa
from jaxpmm._src.language.ngram import estimate_ngram, uniform_loop
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.texts import text

ARPA = r"""Made by a toolkit; the data start at \data\
\data\
ngram 1=5
ngram 2=2
ngram 3=1

\1-grams:
-1 b -0.25
-99 <s> -0.5
-0.5 </s>
-0.75 a
-2 zebra

\2-grams:
-0.1 <s> a
-0.2 a zebra

\3-grams:
-0.3 b a b
\end\
"""


def probability(lm, *words):
    """The back-off rule, straight from its definition."""
    if not words:
        return 0.0
    rows = {tuple(lm.words[i] for i in gram): row for grams in lm.grams for row, gram in enumerate(grams)}
    if words in rows:
        return math.exp(lm.log_probabilities[len(words) - 1][rows[words]])
    backoff = lm.backoffs[len(words) - 2][rows[words[:-1]]] if words[:-1] in rows else 0.0
    return math.exp(backoff) * probability(lm, *words[1:])


def test_arpa_is_restricted_to_the_lexicon_and_completed(tmp_path):
    (path := tmp_path / "lm").write_text(ARPA)
    problems = Problems()
    lm = read_arpa(path, {"A": (), "B": (), "C": ()}, problems)
    assert lm.words == ("<s>", "</s>", "A", "B")
    assert [grams.tolist() for grams in lm.grams] == [[[0], [1], [2], [3]], [[0, 2], [3, 2]], [[3, 2, 3]]]
    assert lm.log_probabilities[0][0] == -np.inf
    found = [probability(lm, *words.split()) for words in ("<s> A", "<s> B", "A B", "B A", "B A B")]
    chex.assert_trees_all_close(np.log10(found), np.array([-0.1, -1.5, -1, -1, -0.3]), atol=1e-6)
    skipped, absent = (problem.cause for problem in problems)
    assert "skipped 1 " in skipped and "zebra" in skipped and absent.endswith(": C")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\end\\\n", "", ":19: the file is cut short"),
        ("ngram 2=2", "ngram 2=3", ":4: the header promises 3 2-grams, but there are 2"),
        ("ngram 3=1\n", "", r":17: expected \\end"),
        ("-0.1 <s> a", "-0.1 <s> c", ":15: the word 'c' has no unigram"),
        ("-0.1 <s> a", "nan <s> a", ":15: expected a log probability"),
        ("-0.1 <s> a", "0.7 <s> a", ":15: .* above zero"),
        ("</s>", "c", "no unigram for </s>"),
        ("\n\\data\\", "", "not an ARPA"),
    ],
)
def test_broken_arpa_is_refused(tmp_path, old, new, message):
    (path := tmp_path / "lm").write_text(ARPA.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_arpa(path)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("sentences", [[], [""], ["a"], ["a b a", "b b ? a c", "a b c c"]])
def test_estimates_sum_to_one_and_allow_every_word(sentences, order):
    lm = estimate_ngram([sentence.split() for sentence in sentences], "abcd", order)
    for history in itertools.product(["<s>", *"abd"], repeat=order - 1):
        following = [probability(lm, *history, word) for word in lm.words[1:]]
        assert min(following) > 0 and sum(following) == pytest.approx(1, abs=1e-5)


def test_witten_bell_on_a_worked_example():
    lm = estimate_ngram([["a", "a"]], "ab", 2)
    unigram = (2 + 2 / 3) / (3 + 2)
    assert probability(lm, "a") == pytest.approx(unigram)
    assert probability(lm, "a", "a") == pytest.approx((1 + 2 * unigram) / (2 + 2))


def test_the_loop_is_uniform():
    assert [probability(uniform_loop("abc"), word) for word in ("a", "c", "</s>")] == pytest.approx([0.25] * 3)


@pytest.mark.parametrize("name", ["lm.arpa", "lm.arpa.gz"])
def test_arpa_round_trip_is_exact(tmp_path, name):
    lm = estimate_ngram([["é", "b", "é"], ["b"]], "ébc", 3)
    write_arpa(tmp_path / name, lm)
    again = read_arpa(tmp_path / name)
    assert again.words == lm.words
    chex.assert_trees_all_equal(again[1:], lm[1:])


def test_every_missing_history_is_put_back_at_its_backed_off_probability():
    builder = ngram.Builder(("<s>", "</s>", "a", "b"))
    builder.add(np.arange(4)[:, None], np.array([[-np.inf, -0.5], [-1, 0], [-2, -0.25], [-3, -0.125]]))
    builder.add(np.array([[3, 3]]), np.array([[-0.5, -1.0]]))
    builder.add(np.zeros((0, 3), int), np.zeros((0, 2)))
    assert builder.add(np.array([[2, 3, 3, 1]] * 2), np.array([[-0.75, 0], [-9, 0]])).tolist() == [1]
    assert [grams.tolist() for grams in builder.lm.grams[1:]] == [[[2, 3], [3, 3]], [[2, 3, 3]], [[2, 3, 3, 1]]]
    assert [x.tolist() for x in builder.lm.log_probabilities[1:]] == [[-3.25, -0.5], [-0.5], [-0.75]]


@pytest.fixture
def streamed(monkeypatch):
    """Reads a small file as a large one is read: in many blocks, by the compiled scan."""
    monkeypatch.setattr(text, "_CHUNK", 97)
    monkeypatch.setattr(arpa_lines, "_WORTH_COMPILING", 0)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_streamed_model_is_the_same(tmp_path, streamed, end):
    words = ["é", "b", "back\\slash", "dee"]
    lm = estimate_ngram(np.random.default_rng(0).choice(words, (30, 4)).tolist(), words, 3)
    write_arpa(path := tmp_path / "lm", lm)
    lines = path.read_text().split("\n")
    number, rest = lines[30].split(None, 1)
    lines[30], lines[31] = f"{float(number):.17e}\xa0{rest}", lines[31].replace(".", ",")
    path.write_bytes(end.join(["\\data\\", "ngram 1=its number", *lines]).encode())
    again = read_arpa(path)
    assert again.words == lm.words
    chex.assert_trees_all_equal(again[1:], lm[1:])


@pytest.mark.parametrize("line", ["-0.1 <s> c", "-0.1 <s>", "-0.1 <s> a -1 -1", "- <s> a", "0.7 <s> a", "-1 <s> \x01"])
def test_a_streamed_fault_names_its_line(tmp_path, streamed, line):
    (path := tmp_path / "lm").write_text(ARPA.replace("-0.1 <s> a", line))
    with pytest.raises(InputError, match="lm:15: "):
        read_arpa(path)


def test_rescoring_allows_more_ngrams_than_a_graph(tmp_path, monkeypatch):
    (path := tmp_path / "lm").write_text(ARPA)
    monkeypatch.setattr(limits, "NGRAMS", 7)
    with pytest.raises(InputError, match="or rescore lattices with it"):
        read_arpa(path)
    assert len(read_arpa(path, rescoring=True).grams) == 3
