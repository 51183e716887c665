import itertools
import math

import chex
import numpy as np
import pytest
from toys import write_arpa

from jaxpmm._src.data.arpa import read_arpa
from jaxpmm._src.data.ngram import estimate_ngram, uniform_loop
from jaxpmm._src.data.problems import Problems
from jaxpmm._src.errors import InputError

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
