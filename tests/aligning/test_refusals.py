"""A result that would be wrong as a whole is an error."""

import shutil

import pytest

import jaxpmm


def shifted(source, target):
    """A copy in which each recording has the next one's transcript."""
    paths = sorted(shutil.copytree(source, target).rglob("*.txt"))
    texts = [path.read_text() for path in paths]
    for path, text in zip(paths, texts[1:] + texts[:1]):
        path.write_text(text)
    return target


def test_shifted_transcripts_are_refused_with_a_model_and_without(call, lab, tmp_path):
    folder, out = shifted(lab.root / "train", tmp_path / "in"), tmp_path / "out"
    for how in f"--model={lab.model('tri')}", f"--lexicon={lab.root / 'lexicon.txt'}":
        assert "do not fit the sound" in call("align", folder, how, f"--output={out}", status=1)
    assert not (out / "words.ctm").exists() and not (out / "training/model").exists()


def test_a_run_stops_at_its_first_system_if_the_transcripts_are_shifted(lab, tmp_path):
    shifted(lab.root / "train", tmp_path / "corpus/train")
    config = lab.config({"corpus.root": str(tmp_path / "corpus"), "corpus.lexicon": str(lab.root / "lexicon.txt")})
    with pytest.raises(jaxpmm.InputError, match="do not fit the sound"):
        lab.run(tmp_path / "work", "tri", config=config)


def test_too_little_speech_is_refused_before_any_training(call, lab, tmp_path):
    errors = call("align", lab.speaker, "--config=aligner", f"--output={tmp_path}", status=1)
    assert "too little speech" in errors and "--model" in errors and not list(tmp_path.glob("training/cache/*"))
