"""Aligning recordings and transcripts as people have them, against the alignment of the clean case."""

import json
import re
import shutil

import av
import numpy as np
import pytest
import soundfile
import soxr
from browser import evaluate
from talk import RATE, Talk
from tiers import read_tiers, write_tiers
from toys import write_arpa

import jaxpmm
from jaxpmm._src.language.ngram import estimate_ngram
from jaxpmm._src.recogniser.formats import FORMAT


@pytest.fixture(scope="module")
def model(lab):
    return f"--model={lab.model('tri')}"


@pytest.fixture(scope="module")
def align(lab):
    recogniser = jaxpmm.Recogniser(lab.model("tri"))
    return lambda samples, text, **more: recogniser.align(samples, sample_rate=RATE, text=text, **more)[0]


@pytest.fixture(scope="module")
def talk(lab):
    return Talk.of(lab.speaker)


@pytest.fixture(scope="module")
def clean(align, talk):
    return align(talk.samples, talk.text)


def amiss(transcript):
    """Right words too are "doubtful" now and then, under so small a model."""
    return [own for own in transcript.mismatches if own.kind != "doubtful"]


def assert_same_times(found, expected, later=0.0, within=0.02):
    found, expected = ([(word.start, word.end) for word in words] for words in (found, expected))
    np.testing.assert_allclose(found, np.add(expected, later), atol=within)


def test_each_word_lies_in_its_sentence(clean, talk):
    owners = np.searchsorted([talk.start(i + 1) for i in range(8)], [word.start for word in clean.words])
    assert owners.tolist() == [i for i, text in enumerate(talk.texts) for _ in text.split()]
    assert clean.text == talk.text and not amiss(clean) and all(0 < w.confidence <= 1 for w in clean.words)


@pytest.mark.parametrize(
    "form", ["_{}_ ", "*{}* ", "“{},” ", "{}—", "{}-", "{}...", "{},", "{}/", "{} [laughter] ", "{} (pause) "]
)
def test_marks_and_unheard_remarks_move_nothing_and_spelling_is_kept(align, talk, clean, form):
    written = [form.format(word.title()) for word in talk.text.split()]
    found = align(talk.samples, "".join(written))
    assert [word.text for word in found.words] == [word.split()[0] for word in written]
    assert_same_times(found.words, clean.words)


def test_a_remark_takes_the_sound_that_is_heard(align, talk):
    found = align(talk.samples, " ".join([*talk.texts[:3], "[inaudible]", *talk.texts[4:]]))
    remark = found.words[talk.words_before(3)]
    assert remark.text == "[inaudible]" and talk.start(3) < (remark.start + remark.end) / 2 < talk.start(4)
    assert not amiss(found)


def test_digital_silence_moves_no_boundary(align, talk, clean):
    zeros, half = np.zeros(20 * RATE), talk.words_before(4)
    found = align(np.concatenate([zeros, *talk.parts[:4], zeros, *talk.parts[4:], zeros]), talk.text)
    assert_same_times(found.words[:half], clean.words[:half], 20)
    assert_same_times(found.words[half:], clean.words[half:], 40)


@pytest.mark.parametrize("place", [0, 4, 8])
def test_music_holds_no_word_and_moves_no_boundary(align, talk, clean, place):
    rng, time = np.random.default_rng(0), np.arange(RATE) / RATE
    notes = 220 * 2 ** ((rng.integers(0, 12, (20, 1, 1)) + np.array([0, 4, 7, 12, 19])[:, None]) / 12)
    music = (np.sin(2 * np.pi * notes * time).sum(1) * np.exp(-3 * time)).ravel() * talk.samples.std()
    found = align(np.concatenate([*talk.parts[:place], music, *talk.parts[place:]]), talk.text)
    later = 20 * (np.arange(len(clean.words)) >= talk.words_before(place))
    assert_same_times(found.words, clean.words, later[:, None], within=0.1)
    moved = [abs(word.start - own.start - shift) for word, own, shift in zip(found.words, clean.words, later)]
    assert np.quantile(moved, 0.9) < 0.02


def test_a_word_in_its_rarer_pronunciation_is_heard(lab, talk, tmp_path):
    entries = dict(line.split(None, 1) for line in (lab.root / "lexicon.txt").read_text().splitlines())
    words = talk.texts[0].split()
    (tmp_path / "more.txt").write_text(f"qqq 1.0 {' '.join([entries[words[0]]] * 40)}\nqqq 0.1 {entries[words[1]]}")
    recogniser = jaxpmm.Recogniser(lab.model("tri"), lexicon=tmp_path / "more.txt")
    text = " ".join([words[0], "qqq", *words[2:]])
    assert recogniser.align(talk.parts[0], sample_rate=RATE, text=text)[0].text == text


def test_labels_and_a_script_with_no_spaces_move_nothing(lab, talk, tmp_path):
    entries = [line.split(None, 1) for line in (lab.root / "lexicon.txt").read_text().splitlines()]
    han = {word: chr(0x4E00 + i) + chr(0x5E00 + i % 3) for i, (word, _) in enumerate(entries)}
    (tmp_path / "han.txt").write_text("\n".join(f"{han[word]} {phones}" for word, phones in entries))
    text = "\n".join(f"{'AB'[i % 2]}: {''.join(map(han.get, own.split()))}" for i, own in enumerate(talk.texts))
    recogniser = jaxpmm.Recogniser(lab.model("tri"), lexicon=tmp_path / "han.txt")
    (found,) = recogniser.align(talk.samples, sample_rate=RATE, text=text)
    assert [word.text for word in found.words] == [han[word] for word in talk.text.split()]
    spaced = " ".join(word.text for word in found.words)
    assert found.words == recogniser.align(talk.samples, sample_rate=RATE, text=spaced)[0].words


def test_each_side_of_a_kaldi_recording_keeps_its_file_and_channel(call, model, interview, tmp_path):
    folder, _, talks = interview
    (tmp_path / "wav.scp").write_text(f"l {folder / 'talk.wav'}\nr {folder / 'talk.wav'}")
    (tmp_path / "reco2file_and_channel").write_text("l call A\nr call B")
    (tmp_path / "text").write_text(f"l {talks['Left'].text}\nr {talks['Right'].text}")
    rows = [row.split() for row in call("align", model, tmp_path).splitlines()]
    expected = [("call", side, word) for side, own in zip("AB", talks.values()) for word in own.text.split()]
    assert [(row[0], row[1], row[4]) for row in rows] == expected


def test_a_transcript_of_two_sentences_among_eight(align, talk, clean):
    found = align(talk.samples, " ".join(talk.texts[4:6]))
    assert_same_times(found.words, clean.words[talk.words_before(4) : talk.words_before(6)], within=0.04)
    before, after = found.mismatches
    assert before.kind == after.kind == "untranscribed"
    assert talk.start(3) < before.end <= found.words[0].start and found.words[-1].end <= after.start < talk.start(7)


@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_sentence_that_nobody_says(align, talk, place):
    samples, texts = np.concatenate(talk.parts[:3]), talk.texts[:3]
    found = align(samples, " ".join([*texts[:place], talk.texts[7], *texts[place:]]))
    assert_same_times(found.words, align(samples, " ".join(texts)).words)
    (mismatch,) = found.mismatches
    assert (mismatch.kind, mismatch.text) == ("unsaid", talk.texts[7])
    assert mismatch.start <= talk.start(place) + 1e-3 and talk.start(place) <= mismatch.end + 0.05


@pytest.mark.parametrize(("suffix", "codec"), [("m4a", "aac"), ("mp4", "aac"), ("webm", "libopus")])
def test_what_phones_record_keeps_its_time(call, model, talk, clean, tmp_path, suffix, codec):
    with av.open(str(tmp_path / f"talk.{suffix}"), "w") as file:
        stream, samples = file.add_stream(codec, rate=48000, layout="mono"), soxr.resample(talk.samples, RATE, 48000)
        frame = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), format="fltp", layout="mono")
        frame.sample_rate, frame.pts = 48000, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    (tmp_path / "talk.txt").write_text(talk.text)
    (found,) = json.loads(call("align", model, tmp_path, "--format=json"))
    lags = [word["start"] - own.start for word, own in zip(found["words"], clean.words, strict=True)]
    assert abs(np.median(lags)) < 0.003  # The coders' delays are 21 and 6.5 ms.


@pytest.fixture
def interview(lab, talk, tmp_path):
    """Two speakers who talk at once, a channel each. Gives the folder, and each tier's intervals."""
    talks, folder = {"Left": talk, "Right": Talk.of(max((lab.root / "test").iterdir()))}, tmp_path / "in"
    length = max(len(own.samples) for own in talks.values())
    noise = np.random.default_rng(0).normal(0, 1e-3, length)
    # Each falls silent while the other's interval runs, at the end, as in any conversation.
    sides = [np.append(own.samples, noise[len(own.samples) :]) for own in talks.values()]
    folder.mkdir()
    soundfile.write(folder / "talk.wav", np.stack(sides, 1), RATE)
    tiers = {name: [(t.start(i), t.start(i + 1), t.texts[i]) for i in range(8)] for name, t in talks.items()}
    return folder, {"Left": tiers["Left"], "notes": [(1.0, 2.0, "a door")], "empty": [], "Right": tiers["Right"]}, talks


@pytest.mark.parametrize("written", ["TextGrid", "eaf"])
@pytest.mark.parametrize("given", ["TextGrid", "eaf"])
def test_an_interview_comes_back_as_one_file_with_its_tiers(call, model, interview, tmp_path, given, written):
    folder, tiers, talks = interview
    write_tiers(folder / f"talk.{given}", tiers)
    call("align", model, folder, f"--format={written.lower()}", f"--output={tmp_path / 'out'}")
    (path,) = (tmp_path / "out").rglob(f"*.{written}")
    found = read_tiers(path)
    assert [name for name in found if " - " not in name] == list(tiers) and found["notes"][0].text == "a door"
    assert {name for name in found if " - " in name} == {f"{n} - {x}" for n in talks for x in ("words", "phones")}
    for channel, (name, own) in enumerate(talks.items()):
        alone = json.loads(call("align", model, folder, "--format=json", f"--channel={channel}", f"--tiers={name}"))
        assert [word.text for word in found[f"{name} - words"]] == own.text.split()
        expected = sorted((jaxpmm.Span(**word) for turn in alone for word in turn["words"]), key=lambda x: x.start)
        assert_same_times(found[f"{name} - words"], expected, within=0.002)


@pytest.fixture
def folder(talk, tmp_path):
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in" / "talk.wav", talk.samples, RATE)
    (tmp_path / "in" / "talk.txt").write_text(talk.text)
    return tmp_path / "in"


@pytest.mark.parametrize(("form", "point"), [("srt", ","), ("vtt", ".")])
def test_subtitles_hold_every_word_in_time(call, model, folder, clean, form, point):
    text = call("align", model, folder, f"--format={form}")
    clock = rf"00:00:(\d\d){re.escape(point)}(\d\d\d)"
    cues = re.findall(rf"{clock} --> {clock}\n(.+?)(?:\n\n|\n$)", text, re.S)
    assert text.startswith("1\n" if form == "srt" else "WEBVTT\n\n")
    assert " ".join(cue[-1] for cue in cues).split() == clean.text.split()
    assert float(".".join(cues[-1][2:4])) == pytest.approx(clean.words[-1].end, abs=0.002)


def test_a_lexicon_adds_words_with_no_retraining(call, lab, model, talk, clean, folder, tmp_path):
    old = talk.text.split()[0]
    entries = [line for line in (lab.root / "lexicon.txt").read_text().splitlines() if line.split()[0] == old]
    (tmp_path / "more.txt").write_text("\n".join(line.replace(old, "qqq", 1) for line in entries))
    words = ["qqq" if word == old else word for word in talk.text.split()]
    (folder / "talk.txt").write_text(" ".join(words))
    (found,) = json.loads(call("align", model, folder, "--format=json", f"--lexicon={tmp_path / 'more.txt'}"))
    assert [phone["text"] for phone in found["phones"]] == [phone.text for phone in clean.phones]
    write_arpa(tmp_path / "lm.arpa", estimate_ngram([words], set(words), 2))
    assert "qqq" in call("decode", model, folder, f"--lexicon={tmp_path / 'more.txt'}", f"--lm={tmp_path / 'lm.arpa'}")


def test_the_review_page_shows_and_plays_the_mismatch_first(call, model, talk, folder, tmp_path):
    (folder / "talk.txt").write_text(" ".join(talk.texts[:3] + talk.texts[4:]) + " <script>")
    call("align", model, folder, f"--output={tmp_path / 'out'}")
    script = """const card = document.querySelector(".card"), box = card.querySelector("img").getBoundingClientRect();
        const sound = card.querySelector("audio");
        const spans = [...card.querySelectorAll(".phones span")].map(span => span.getBoundingClientRect());
        return [card.querySelector("h3").textContent, card.querySelector("img").naturalWidth, sound.duration,
            spans.length && spans.every(span => span.left >= box.left - 2 && span.right <= box.right + 2),
            document.documentElement.scrollWidth <= innerWidth];"""
    title, width, seconds, inside, fits = evaluate(tmp_path / "out" / "review.html", script)
    assert title == "Speech that the transcript lacks" and width > 100 and seconds > 1 and inside and fits


def test_one_command_trains_on_long_recordings_resumes_and_leaves_its_model(call, lab, align, tmp_path):
    paths = sorted((lab.root / "train").glob("*/*.wav"))
    samples = np.concatenate([soundfile.read(path)[0] for path in paths])
    texts = [path.with_suffix(".txt").read_text().split() for path in paths]
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in" / "all.wav", samples, RATE)
    (tmp_path / "in" / "all.txt").write_text(" ".join(word for text in texts for word in text))
    words = "align", tmp_path / "in", f"--output={tmp_path / 'out'}", f"--lexicon={lab.root / 'lexicon.txt'}"
    call(*(words := (*words, "--config=aligner")))
    first = (tmp_path / "out" / "words.ctm").read_text()
    middles = [float(row.split()[2]) + float(row.split()[3]) / 2 for row in first.splitlines()]
    owners = np.searchsorted(np.cumsum([soundfile.info(path).duration for path in paths]), middles)
    np.testing.assert_array_equal(owners, np.repeat(np.arange(len(paths)), [len(text) for text in texts]))
    stages = {path: path.stat().st_mtime_ns for path in (tmp_path / "out").glob("training/cache/*/*.safetensors")}
    (tmp_path / "out" / "words.ctm").unlink()
    call(*words)
    assert stages and stages == {path: path.stat().st_mtime_ns for path in stages}
    stored = FORMAT.load(tmp_path / "out/training/model/model.safetensors")["lm"]
    assert len(stored.grams) == 1 and np.ptp(stored.log_probabilities[0][1:]) == 0  # It tells nothing of the text.
    kept = shutil.move(tmp_path / "out" / "training" / "model", tmp_path / "kept")
    assert first == (tmp_path / "out" / "words.ctm").read_text() == call("align", f"--model={kept}", tmp_path / "in")
