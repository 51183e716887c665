"""The shipped model on real speech, against boundaries that people placed."""

import csv
import json
import shutil

import numpy as np
import pytest
import soundfile
import soxr
from browser import evaluate


@pytest.fixture
def speaker(corpora, tmp_path):
    return shutil.copytree(corpora / "sentences/english/train/falk0", tmp_path / "in", copy_function=shutil.copyfile)


def scored(call, reference, folder):
    return json.loads(call("score", reference, folder, "--json"))["all"]


@pytest.mark.parametrize("rate", [16000, 8000])
def test_english_needs_no_flag(call, corpora, speaker, tmp_path, rate):
    for path in speaker.glob("*.flac"):
        soundfile.write(path, soxr.resample(soundfile.read(path)[0], 16000, rate), rate)
    call("align", speaker, f"--output={tmp_path / 'out'}")
    found = scored(call, tmp_path / "out/phones.ctm", corpora / "sentences/english/phones.ctm")
    assert found["within 20 ms"] > 76 and found["mean ms"] < 17 and found["matched"] > 80


def test_german_gets_its_phones_from_its_spelling(call, corpora, tmp_path):
    for name, text in ("a01", "Der Lappen liegt auf dem Eisschrank."), ("a02", "Das will sie am Mittwoch abgeben."):
        for path in (corpora / "sentences/german/train/03").glob(f"*{name}*.flac"):
            shutil.copyfile(path, tmp_path / path.name).with_suffix(".txt").write_text(text)
    found = json.loads(call("align", tmp_path, "--language=de", "--format=json"))
    lines = [line.split() for line in (corpora / "sentences/german/phones.ctm").read_text().splitlines()]
    errors = [
        min(abs(phone["start"] - float(line[2])) for line in lines if line[0] == own["id"])
        for own in found
        for phone in own["phones"]
    ]
    assert np.mean(np.less(errors, 0.02)) > 0.8
    assert [phone["text"] for phone in found[0]["phones"][-3:]] == ["a", "ŋ", "k"]


def test_a_wrong_word_comes_first_in_the_table_and_on_the_page(call, speaker, tmp_path):
    path = speaker / "falk0-sa1.txt"
    path.write_text(path.read_text().replace("greasy", "normal"))
    call("align", speaker, f"--output={tmp_path / 'out'}")
    order = [row["utterance"] for row in csv.DictReader((tmp_path / "out/fit.csv").open())]
    script = """return [...document.querySelectorAll(".card")].map(card =>
        [card.dataset.utterance, card.querySelector("h3").textContent]);"""
    cards = evaluate(tmp_path / "out/review.html", script)
    assert order[0].endswith(path.stem) and list(dict.fromkeys(name for name, _ in cards)) == order
    assert "normal" in cards[0][1] and "fit their sound badly" in cards[0][1]


def test_shifted_transcripts_are_refused(call, speaker):
    paths = sorted(speaker.glob("*.txt"))
    texts = [path.read_text() for path in paths]
    for path, text in zip(paths, texts[1:] + texts[:1]):
        path.write_text(text)
    assert "do not fit the sound" in call("align", speaker, status=1)


def test_the_model_that_is_left_aligns_more(call, speaker, tmp_path):
    call("align", speaker, f"--output={tmp_path / 'out'}")
    (speaker / "falk0-sa1.txt").write_text("She had your dark suit in greasy wash water all yeer.")
    found = call("align", speaker, f"--model={tmp_path / 'out/training/model'}").splitlines()
    first = (tmp_path / "out/words.ctm").read_text().splitlines()
    assert found[10].split()[4] == "yeer."
    np.testing.assert_allclose(*([float(row.split()[2]) for row in own] for own in (found, first)), atol=0.02)


def test_the_english_model_does_not_decode(call, speaker):
    assert "align" in call("decode", speaker, "--model=english", status=1)
