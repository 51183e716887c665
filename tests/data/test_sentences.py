"""Transcripts as people type them: labels, time stamps, subtitles, figures, and scripts with no spaces."""

import numpy as np
import pytest
import soundfile

from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import guessing
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import Pronunciation
from jaxpmm._src.texts import readings, sentences, tokens
from jaxpmm._src.texts.spelling import Speller


def read(tmp_path, text, name="a.txt"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return " ".join(sentences.read_sentence(tmp_path / name, Problems()))


@pytest.mark.parametrize(
    "form",
    [
        "A: {}\nB: {}",
        "A: {} {}",
        "Anna: {}\n\nDr. Bernd Weiß:\t{}",
        "SPEAKER_01: {}\nspeaker 2: {}",
        "0:12 {}\n0:15 {}",
        "9:58 {}\n10:30 {}",
        "0:12\n{}\n1:02:15\n{}",
        "[00:00:12.50] A: {} [00:00:15] {}",
        "I: {} #00:00:12-3#\nB: 0:15 {}",
        "Speaker 1  0:12\n{}\n\nAnna Berg  0:15\n{}",
        "00:00:01,000 --> 00:00:02,000\n{}\n0:00:02.000,0:00:03.000\n{}",
    ],
)
def test_labels_and_time_stamps_are_not_words(tmp_path, form):
    assert read(tmp_path, form.format("We met at 10:30.", "Yes: we did.")) == "We met at 10:30. Yes: we did."


@pytest.mark.parametrize(
    "text", ["10:30 is late", "He said: no\nShe said: yes", "Note: it is shut", "a\nb\nc\nSo: d\ne"]
)
def test_words_that_look_like_them_stay(tmp_path, text):
    assert read(tmp_path, text).split() == text.split()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.srt", "1\n00:00:01,000 --> 00:00:02,000\n- <i>One</i>\n- 2\n\n2\n00:00:03,000 --> 00:00:04,000\nthree"),
        (
            "a.vtt",
            "WEBVTT\n\nNOTE a\n\n00:01.000 --> 00:02.000 line:0\n<v Al>One\n2\n\nid\n00:03.000 --> 00:04.000\nthree\n",
        ),
    ],
)
def test_subtitles_are_a_transcript(tmp_path, name, text):
    assert read(tmp_path, text, name) == "One 2 three"


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("$1,000,000", "a million dollars"),
        ("“£120,000.”", "a hundred and twenty thousand pounds"),
        ("$3.50", "three dollars and fifty cents"),
        ("$1", "one dollar"),
        ("$5 million,", "five million dollars"),
        ("50%;", "fifty per cent"),
        ("1980s", "nineteen eighties"),
        ("’80s", "eighties"),
        ("10:30", "ten thirty"),
        ("10:45", "a quarter to eleven"),
        ("7:05pm", "seven oh five p m"),
        ("12/03/2024", "the twelfth of march twenty twenty four"),
        ("May 5", "may fifth"),
        ("BBC", "b b c"),
        ("NATO", "nato"),
        ("U.S.,", "u s"),
        ("R&D", "r and d"),
    ],
)
def test_figures_and_initials_are_said_as_people_say_them_and_spelt_as_typed(written, spoken):
    lexicon = {word: (Pronunciation((word,)),) for word in [*spoken.split(), *"abcdefghijklmnopqrstuvwxyz"]}
    found = tokens.tokenise(written.split(), speller := Speller(lexicon))
    lexicon |= guessing.guessed([token.word for token in found], lexicon, speller, "en")
    ways = [()]
    for token in found:
        ways = [way + entry.phones for way in ways for entry in lexicon[token.word]]
    assert [token.text for token in found] == written.split() and tuple(spoken.split()) in ways


def test_an_amount_is_said_in_other_languages_and_in_an_unknown_one_not_at_all():
    assert ["fünf", "Euro"] in readings.readings("5€", "de") and not readings.readings("5€", "")


def test_the_marks_of_pauses_are_no_words():
    found = tokens.tokenise(["so", "(.)", "we", "(0.5)", "went", "(...)"], Speller(["so", "we", "went"]))
    assert [token.word for token in found] == ["so", "we", "went"] and found[0].text == "so"


@pytest.mark.parametrize(
    "words", ["我们 喜欢 “北京大学”， iPhone 很 好。", "北京 大学生 2024 年", "ไป กิน ตลาด", "大学 へ 行く。"]
)
def test_a_script_with_no_spaces_is_split_into_the_lexicons_words(words):
    speller = Speller(["我们", "喜欢", "北京", "北京大学", "大学", "大学生", "ไป", "ตลาด", "行く"])
    assert [token.text for token in tokens.tokenise([words.replace(" ", "")], speller)] == words.split()


@pytest.mark.parametrize(
    ("word", "count", "message"),
    [
        ("word ", 10**6, "4,194,304 bytes"),
        ("word\n", 10**4, "40,000 characters for 3.0 s"),
        ("a", 10**6, "250 letters"),
    ],
)
def test_a_transcript_that_nobody_could_say_is_refused(tmp_path, word, count, message):
    soundfile.write(tmp_path / "a.wav", np.zeros(24000), 8000)
    (tmp_path / "a.txt").write_text(word * count)
    with pytest.raises(InputError, match=f"a.txt: .*{message}"):
        read_inputs([tmp_path], transcripts=True)
