"""`jaxpmm score` on two alignments."""

import json
import subprocess
import sys

import numpy as np
import pytest
from tiers import write_tiers

RIGHT = [(0.1, 0.2, "P"), (0.2, 0.4, "AA"), (0.4, 0.5, "T"), (0.5, 0.6, "sil"), (0.6, 0.7, "N")]
OTHER = [(0.1, 0.22, "P"), (0.22, 0.44, "AA"), (0.44, 0.5, "D"), (0.605, 0.8, "N")]


def save(path, rows):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".ctm":
        path.write_text("".join(f"talk 1 {a} {b - a:.3f} {label}\n" for a, b, label in rows))
    else:
        write_tiers(path, {"words": [(0.1, 0.8, "pot")], "phones": rows}, 1.0)
    return path


@pytest.mark.parametrize("first", ["phones.ctm", "talk.TextGrid"])
@pytest.mark.parametrize("second", ["phones.ctm", "talk.TextGrid", "talk.eaf"])
def test_the_shares_by_kind_of_phone(call, tmp_path, first, second):
    paths = save(tmp_path / "a" / first, RIGHT), save(tmp_path / "b" / second, OTHER)
    found = json.loads(call("score", *paths, "--json"))
    assert list(found["all"].values()) == [6, 75.0, 33.33, 66.67, 83.33, 30.83]
    assert list(found["vowel"].values()) == [2, 100.0, 0.0, 50.0, 100.0, 30.0] and found["stop"]["matched"] == 50
    assert call("score", *(path.parent for path in paths)) == call("score", *paths)


def test_against_the_corpus_own_script(call, corpora, tmp_path):
    right, rng = corpora / "sentences/english/phones.ctm", np.random.default_rng(0)
    rows = [row.split() for row in right.read_text().splitlines() if rng.random() < 0.9]
    moves = 0.001 * rng.integers(-9, 10, len(rows))
    lines = [f"{x[0]} 1 {float(x[2]) + move:.4f} {float(x[3]) * 1.3:.4f} {x[4]}\n" for x, move in zip(rows, moves)]
    (tmp_path / "phones.ctm").write_text("".join(lines))
    ours = json.loads(call("score", right, tmp_path, "--json"))["all"]
    theirs = subprocess.check_output([sys.executable, corpora / "sentences/score.py", right, tmp_path / "phones.ctm"])
    figures = [float(word.strip("%")) for word in theirs.decode().split() if "." in word]
    names = "within 20 ms", "within 10 ms", "within 50 ms", "mean ms", "matched"
    np.testing.assert_allclose([ours[name] for name in names], figures, atol=0.11)


def test_what_cannot_be_compared_says_why(call, tmp_path):
    right = save(tmp_path / "a/phones.ctm", RIGHT)
    assert "same alphabet" in call("score", right, save(tmp_path / "b/phones.ctm", [(0, 1, "ʃ")]), status=1)
    (tmp_path / "text.txt").write_text("talk pot")
    assert "two of one kind" in call("score", right, tmp_path / "text.txt", status=1)
    (tmp_path / "bad.ctm").write_text("talk 1 0.1 P\n")
    assert "bad.ctm:1" in call("score", right, tmp_path / "bad.ctm", status=1)
