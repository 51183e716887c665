import dataclasses
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from jaxpmm._src.corpora import archives
from jaxpmm._src.corpora.corpus import CorpusOptions, check_corpus, load_corpus
from jaxpmm._src.errors import InputError
from jaxpmm._src.sound.audio import read_audio
from jaxpmm._src.synthetic import digits, generated

NOISE = np.random.default_rng(0).uniform(-0.1, 0.1, 4000)


def record(path, words="Yes, no.", samples=NOISE, rate=8000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path.with_suffix(".wav"), samples, rate, "FLOAT")
    path.with_suffix(".txt").write_text(words)


@pytest.fixture
def custom(tmp_path):
    """Six training speakers and one test speaker, whose speech is synthetic noise."""
    for name in [f"train/{speaker}/{speaker}{take}" for speaker in "abcdef" for take in range(2)] + ["test/t/t0"]:
        record(tmp_path / name)
    return CorpusOptions("custom", str(tmp_path))


def speakers(utterances):
    return {u.speaker for u in utterances}


def test_the_package_does_not_import_jax():
    code = "import sys, jaxpmm._src.corpora.corpus; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_custom_needs_only_audio_and_transcripts(custom, tmp_path):
    corpus = load_corpus(custom, tmp_path)
    assert {name: len(part) for name, part in corpus.sets.items()} == {"train": 10, "dev": 2, "test": 1}
    assert corpus.held_out and not speakers(corpus.sets["train"]) & speakers(corpus.sets["dev"])
    assert corpus.lexicon["Yes"][0].phones == ("y", "e", "s") and corpus.sets["test"][0].words == ("Yes", "no")
    assert corpus.lm.words == ("<s>", "</s>", "Yes", "no") and len(corpus.lm.grams) == 2
    assert corpus.sample_rate == 8000


def test_custom_uses_what_the_user_gives(custom, tmp_path, caplog):
    record(tmp_path / "dev/d/d0")
    record(tmp_path / "train/a/a0", "yes zebra zebra")
    (tmp_path / "lexicon.txt").write_text("YES y e s\nNO n o\n")
    (tmp_path / "lm.arpa").write_text("\\data\\\nngram 1=2\n\\1-grams:\n-1 </s>\n-1 yes\n\\end\\\n")
    corpus = load_corpus(custom, tmp_path)
    assert not corpus.held_out and corpus.lm.words == ("<s>", "</s>", "YES")
    assert corpus.sets["train"][0].words == ("YES", "zebra", "zebra") and "zebra (2)" in caplog.text


def test_one_speaker_at_a_high_rate_gives_up_utterances(tmp_path):
    for take in range(10):
        record(tmp_path / "train" / str(take), "a", rate=44100)
    corpus = load_corpus(CorpusOptions("custom", str(tmp_path)), tmp_path)
    assert (len(corpus.sets["train"]), len(corpus.sets["dev"]), corpus.sample_rate) == (9, 1, 16000)


def test_errors_in_different_files_come_together(custom, tmp_path):
    (tmp_path / "lexicon.txt").write_text("YES y e s\nNO n o\nMAYBE\n")
    (tmp_path / "lm.arpa").write_text("\\data\\\nngram 1=2\n")
    record(tmp_path / "train/a/a0", "1 2 3 " * 9)
    (tmp_path / "test/t/t0.wav").write_bytes(b"junk")
    with pytest.raises(InputError) as error:
        load_corpus(custom, tmp_path)
    for part in ("lexicon.txt:3:", "lm.arpa:2:", "numerals", "t0.wav"):
        assert part in str(error.value)


def test_bad_recordings_are_warnings(custom, tmp_path):
    faults = {
        "no samples": NOISE[:0],
        "NaN": NOISE * np.nan,
        "silence": NOISE * 0,
        "clipped": np.clip(NOISE * 20, -1, 1),
        "transcript needs": NOISE[:400],
    }
    for number, samples in enumerate(faults.values()):
        record(tmp_path / f"train/a/bad{number}", samples=samples)
    record(tmp_path / "test/t/bad", samples=NOISE[:0])
    problems = check_corpus(custom, tmp_path)
    assert {problem.severity for problem in problems} == {"warning"}
    for number, cause in enumerate(faults):
        assert [cause in p.cause for p in problems if (p.path or "").endswith(f"bad{number}.wav")] == [True]
    ids = {u.id for part in load_corpus(custom, tmp_path).sets.values() for u in part}
    assert "bad0" not in ids and "bad" in ids


def test_features_must_agree_in_dimension(tmp_path):
    for name, dimension in [("train", 13), ("test", 39)]:
        (folder := tmp_path / name).mkdir()
        archives.write_ark(folder / "a.ark", dict.fromkeys("ab", np.ones((9, dimension))), scp=folder / "feats.scp")
        (folder / "text").write_text("a x\nb y\n")
    with pytest.raises(InputError, match="a has 13, a has 39"):
        load_corpus(CorpusOptions("custom", str(tmp_path)), tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (CorpusOptions("an5"), "did you mean 'an4'"),
        (CorpusOptions("an4"), "--config.corpus.root"),
        (CorpusOptions("demo", size=0.0), "corpus.size"),
        *[(CorpusOptions(kind, "."), "not the|no folder") for kind in ("an4", "librispeech", "digits", "custom")],
    ],
)
def test_bad_options(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        load_corpus(options, tmp_path)


def test_an4(corpora, tmp_path):
    corpus = load_corpus(CorpusOptions("an4", str(corpora / "an4")), tmp_path)
    train, dev, test = corpus.sets.values()
    assert (len(train) + len(dev), len(test), sum(len(u.words) for u in test)) == (948, 130, 773)
    assert len(speakers(dev) - speakers(train)) == 10 and corpus.held_out
    assert {corpus.genders[speaker] for speaker in speakers(dev)} == {"f", "m"}


def test_an4_as_published_with_raw_and_sphere_audio(tmp_path):
    (tmp_path / "etc").mkdir()
    (folder := tmp_path / "wav/an4_clstk/fash").mkdir(parents=True)
    (NOISE * 32768).astype(">i2").tofile(folder / "a.raw")
    for name in "bc":
        soundfile.write(folder / f"{name}.sph", NOISE, 16000, format="NIST")
    (tmp_path / "etc/an4_train.transcription").write_text("<s> GO </s> (b)\n<s> GO </s> (c)\n")
    (tmp_path / "etc/an4_test.transcription").write_text("GO (a)\n")
    (tmp_path / "etc/an4.dic").write_text("GO G OW\n")
    corpus = load_corpus(CorpusOptions("an4", str(tmp_path)), tmp_path)
    for [utterance] in corpus.sets.values():
        np.testing.assert_allclose(read_audio(utterance, corpus.sample_rate), NOISE * 32768, atol=1.01)


def test_librispeech_as_published(tmp_path):
    root = tmp_path / "LibriSpeech"
    for speaker, part in enumerate(["train-clean-100", "train-clean-360", "dev-clean", "test-clean", "test-other"]):
        (folder := root / part / str(speaker) / "7").mkdir(parents=True)
        soundfile.write(folder / f"{speaker}-7-0000.flac", NOISE, 16000)
        (folder / f"{speaker}-7.trans.txt").write_text(f"{speaker}-7-0000 GO\n")
    (root / "SPEAKERS.TXT").write_text(";ID |SEX| SUBSET\n0 | F | x\n3 | M | x\n99 | M | x\n")
    (lexicon := tmp_path / "words").write_text("GO G OW1\n")
    corpus = load_corpus(CorpusOptions("librispeech", str(tmp_path), lexicon=str(lexicon)), tmp_path)
    assert [speakers(part) for part in corpus.sets.values()] == [{"0", "1"}, {"2"}, {"3"}]
    assert corpus.genders == {"0": "f", "3": "m"}


def test_the_demo_is_seeded_reused_and_mended(tmp_path):
    options = CorpusOptions("demo", size=0.05)
    corpus = load_corpus(options, tmp_path)
    assert corpus.synthetic and not speakers(corpus.sets["train"]) & speakers(corpus.sets["test"])
    first = corpus.sets["test"][0]
    samples, stamp = read_audio(first, 8000), os.stat(first.source).st_mtime_ns
    assert load_corpus(options, tmp_path).sets == corpus.sets and os.stat(first.source).st_mtime_ns == stamp
    os.truncate(first.source, 100)
    assert check_corpus(options, tmp_path) == []
    np.testing.assert_array_equal(read_audio(first, 8000), samples)
    other = load_corpus(dataclasses.replace(options, seed=1), tmp_path)
    assert other.sets["test"][0].words != first.words


def test_an_interrupted_generation_is_never_read(tmp_path):
    def recordings(fail):
        yield generated.Recording("train", "a", "s", (), NOISE)
        if fail:
            raise OSError("No space left on device")
        yield generated.Recording("train", "b", "s", (), NOISE)

    with pytest.raises(OSError):
        generated.materialise(tmp_path, "x", 0, [], lambda: recordings(True))
    assert len(generated.materialise(tmp_path, "x", 0, [], lambda: recordings(False))["train"]) == 2


TAKE_HERTZ = {0: 1000, 5: 2000, 10: 3000}
NOISE_HERTZ = {"train": 300, "dev": 500, "test": 700}


def tone(hertz, length):
    return 0.4 * np.sin(np.pi * hertz / 4000 * np.arange(length))


@pytest.fixture
def toy_digits(tmp_path, monkeypatch):
    """Loads digits for which synthetic tones stand. The pitch gives the take, or the folder of noise."""
    monkeypatch.setattr(digits, "_NOISE_SAMPLES", 2**15)
    for take, pitch in TAKE_HERTZ.items():
        for digit in range(10):
            record(tmp_path / f"recordings/{digit}_ann_{take}", samples=tone(pitch, 4000))
    for folder, pitch in NOISE_HERTZ.items():
        record(tmp_path / f"noise/{folder}/old bus", samples=tone(pitch, 8000) + tone(5, 8000))
    options = CorpusOptions("digits", str(tmp_path / "recordings"), size=0.01)
    return lambda **more: load_corpus(dataclasses.replace(options, **more), tmp_path / "scratch")


def test_recorded_noise_stays_in_its_set_and_leaves_the_synthetic_sets_alone(toy_digits, tmp_path):
    plain, real = toy_digits(), toy_digits(noise=str(tmp_path / "noise"))
    for name in ("matched", "mid", "high"):
        for before, after in zip(plain.sets[name], real.sets[name], strict=True):
            np.testing.assert_array_equal(read_audio(before, 8000), read_audio(after, 8000))
    for name, folder in (("train", "train"), ("dev", "dev"), ("real", "test")):
        noisy = [(u, int(match[1])) for u in real.sets[name] if (match := re.search(r"old_bus_(\d+)dB", u.id))]
        assert len(noisy) > len(real.sets[name]) / 2
        for utterance, snr in noisy:
            lead = read_audio(utterance, 8000)[:1600] / digits._SPEECH_LEVEL  # No digit starts so soon.
            power = 2 * abs(np.fft.rfft(lead)[NOISE_HERTZ[folder] // 5] / 1600) ** 2
            assert power == pytest.approx(10 ** (-snr / 10), rel=0.03)


@pytest.mark.parametrize("samples", [None, np.zeros(8000), NOISE], ids=["missing", "silent", "short"])
def test_bad_recorded_noise_is_named(toy_digits, tmp_path, samples):
    (tmp_path / "noise/dev/old bus.wav").unlink()
    if samples is not None:
        record(tmp_path / "noise/dev/tram", samples=samples)
    with pytest.raises(InputError, match="dev: there are no recordings" if samples is None else "tram.wav: .* silent"):
        toy_digits(noise=str(tmp_path / "noise"))


def test_digit_strings_keep_takes_apart_and_have_their_snr(toy_digits):
    corpus = toy_digits()
    tokens = {name: sum(len(u.words) for u in part) for name, part in corpus.sets.items()}
    assert tokens == {"train": 90, "dev": 40, "matched": 90, "mid": 20, "high": 20}
    for name, part in corpus.sets.items():
        pitch = TAKE_HERTZ[{"train": 10, "dev": 5}.get(name, 0)]
        for utterance in part:
            assert 1 <= len(utterance.words) <= 7 and utterance.speaker == utterance.id
            samples = read_audio(utterance, 8000).astype(float)
            peak = np.argmax(np.abs(np.fft.rfft(samples))) * 8000 / len(samples)
            assert peak == pytest.approx(pitch, abs=10) or "-5" in utterance.id
            if match := re.search(r"(car|changing)_(-?\d+)dB", utterance.id):
                noise_power = 10 ** (-int(match[2]) / 10)
                expected = digits._SPEECH_LEVEL**2 * (4000 * len(utterance.words) + noise_power * len(samples))
                assert np.sum(samples**2) == pytest.approx(expected, rel=0.05)
