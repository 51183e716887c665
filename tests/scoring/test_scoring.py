import json
import subprocess
import sys
import unicodedata

import jiwer
import numpy as np
import pytest

from jaxpmm._src import errors
from jaxpmm._src.scoring import scoring


def random_words(rng, most):
    return [str(word) for word in rng.choice(["a", "bb", "ab", "cab"], rng.integers(0, most))]


def test_error_rates_equal_jiwers():
    rng = np.random.default_rng(0)
    references, hypotheses = ({f"u{i}": random_words(rng, 12) for i in range(200)} for _ in range(2))
    result = scoring.score(references, hypotheses)
    peer = jiwer.process_words(*([" ".join(w) for w in side.values()] for side in (references, hypotheses)))
    assert result.errors == peer.substitutions + peer.deletions + peer.insertions
    assert result.insertions - result.deletions == peer.insertions - peer.deletions
    assert result.wer == pytest.approx(100 * peer.wer)
    assert "cer" not in result.as_dict()
    assert "cer" not in vars(result)
    characters = (["".join(w) for w in side.values()] for side in (references, hypotheses))
    assert result.as_dict(cer=True)["cer"] == pytest.approx(100 * jiwer.cer(*characters))


def test_kinds_of_error_by_speaker():
    references = {"1": ["a", "b", "c"], "2": ["a", "b", "c"], "3": []}
    hypotheses = {"3": ["um"], "1": ["a", "x", "c"], "2": ["b"]}
    result = scoring.score(references, hypotheses, {"1": "s", "2": "s", "3": "t"})
    assert result.by_speaker == {"s": scoring.Counts(6, 1, 2, 0), "t": scoring.Counts(0, 0, 0, 1)}
    assert json.loads(json.dumps(result.as_dict(), allow_nan=False))["speakers"]["s"]["wer"] == 50
    assert result.table().splitlines()[-1].split() == ["all", "6", "1", "2", "1", "4", "66.67"]


def test_missing_hypotheses_are_deletions(caplog):
    result = scoring.score({"kept": ["a"], "lost": ["a", "b"]}, {"kept": ["a"]})
    assert (result.deletions, result.errors, result.missing) == (2, 2, ("lost",))
    assert "'lost'" in caplog.text


def test_no_words_is_no_error():
    assert scoring.score({}, {}).wer == scoring.score({"u": []}, {"u": []}).cer == 0


@pytest.mark.parametrize("cells", [1, 10**6])
def test_alignment_keeps_the_words_and_has_the_fewest_errors(monkeypatch, cells):
    monkeypatch.setattr(scoring, "_MAX_CELLS", cells)
    rng = np.random.default_rng(1)
    for _ in range(100):
        reference, hypothesis = random_words(rng, 20), random_words(rng, 20)
        pairs = scoring.align_words(reference, hypothesis)
        assert [r for r, _ in pairs if r is not None] == reference
        assert [h for _, h in pairs if h is not None] == hypothesis
        peer = jiwer.process_words(" ".join(reference), " ".join(hypothesis))
        assert sum(r != h for r, h in pairs) == peer.substitutions + peer.deletions + peer.insertions


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_an_hour_of_words_needs_little_memory_and_no_jax():
    program = """
import re, sys
from jaxpmm._src.scoring import scoring
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) // 1024
reference = [f"w{i % 997}" for i in range(10_000)]
hypothesis = [word for i, word in enumerate(reference) if i % 10]
before = peak()
counted = scoring.score({"u": reference}, {"u": hypothesis}).errors
aligned = sum(r != h for r, h in scoring.align_words(reference, hypothesis))
print(counted, aligned, int("jax" in sys.modules), peak() - before)
"""
    *facts, megabytes = map(int, subprocess.check_output([sys.executable, "-c", program]).split())
    assert facts == [1000, 1000, 0]
    assert megabytes < 60  # The whole table of distances takes 360.


@pytest.mark.parametrize(
    ("reference", "hypothesis", "expected"),
    [
        ("The cat saw the dog. The end!", "THE CAT SAW THE DOG THE END", 0),
        ("The cat saw the dog. The end!", "the cat saw the dog the end", 0),
        ("HELLO WORLD", "“Hello , world.”", 0),
        ("don’t say ‘no’ — ever", "DON'T SAY NO EVER", 0),
        (unicodedata.normalize("NFD", "café straße"), "CAFÉ STRASSE", 0),
        ("tell us the US news", "tell US the us news", 2),
        ("we polish Polish shoes", "we polish polish shoes", 1),
        ("we read The Times on the train", "WE READ THE TIMES ON THE TRAIN", 0),
        ("İki kişi geldi. Işık yandı.", "iki kişi geldi ışık yandı", 0),
        ("IRMAK KIYISI İÇİN", "ırmak kıyısı için", 0),
        ("Işık yandı", "IŞIK YANDI", 0),
        ("sık kır", "sik kir", 2),
        ("It is in Diyarbakır", "it is in diyarbakır", 0),
        ("今天天气很好，我们去《公园》。", "今天天气很好我们去公园", 0),
        ("今天 很好，我们 去 。", "今天 很好 我们 去", 0),
        ("『はい』、そう・です", "はいそうです", 0),
        ("שלום עולם", "\u200fשלום\u2060 עולם\u200e", 0),
        ("می\u200cروم؛ آیا؟ ہاں۔", "میروم آیا ہاں", 0),
        ("ሰላም፣ ዓለም። Ինչպե՞ս ես։ राम॥", "ሰላም ዓለም ինչպես ես राम", 0),
        ("‹Oui› - 'no way' yes—no,so...well", "oui no way yes no so well", 0),
        ("1,000 U.S. [noise] 'em", "1 000 us noise em", 5),
        ("we're well", "were we'll", 2),
        ("<unk> 3.5", "unk 35", 2),
    ],
)
def test_files_ignore_only_the_form_of_words(tmp_path, reference, hypothesis, expected):
    (tmp_path / "ref").write_text(f"u {reference}\n", encoding="utf-8")
    (tmp_path / "hyp").write_text(f"u {hypothesis}\n", encoding="utf-8")
    assert scoring.score_files(tmp_path / "ref", tmp_path / "hyp").errors == expected
    assert scoring.score_files(tmp_path / "ref", tmp_path / "hyp", exact=True).errors > 0


def test_files_with_unknown_ids_are_refused(tmp_path):
    (tmp_path / "ref").write_text("u1 a\n")
    (tmp_path / "hyp").write_text("u1.wav a\n")
    with pytest.raises(errors.InputError, match=r"hyp: no reference .*'u1.wav'.*'u1'"):
        scoring.score_files(tmp_path / "ref", tmp_path / "hyp")


@pytest.mark.parametrize("top", ["id,text\n", "Test set,\n\nid,text\n", ""])
def test_a_header_or_a_mark_before_an_id_is_no_error(tmp_path, top):
    (tmp_path / "ref.csv").write_text(top + 'u1,"Yes, she said."\nu2,No\n')
    (tmp_path / "hyp").write_text("\u200fu1 yes he said\nu2 no\n", encoding="utf-8")
    result = scoring.score_files(tmp_path / "ref.csv", tmp_path / "hyp")
    assert (result.errors, result.words) == (1, 4)


def test_chinese_punctuation_is_no_character(tmp_path):
    (tmp_path / "ref").write_text("u 今天很好，我们去公园。\n", encoding="utf-8")
    (tmp_path / "hyp").write_text("u 今天 很好 我们 去 花园\n", encoding="utf-8")
    assert scoring.score_files(tmp_path / "ref", tmp_path / "hyp").cer == pytest.approx(100 / 9)
