"""Folders and Kaldi data directories. `read_inputs` opens no audio, so empty files stand for it."""

import pytest
from praatio import textgrid as praat

from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.errors import InputError


@pytest.fixture
def make(tmp_path):
    def make(files):
        for name, content in files.items():
            (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "in" / name).write_text(content, encoding="utf-8")
        return tmp_path / "in"

    return make


def names(utterances):
    return [(u.speaker, u.id) for u in utterances]


def test_ids_are_stems_unless_they_collide(make):
    files = ["ann/1.wav", "bo b/1.WAV", "bo b/deep/é 2.flac", "x.wav", "x.mp3", "ann/._1.wav", "notes.pdf"]
    folder = make(dict.fromkeys(files, ""))
    (folder / "ann" / "loop").symlink_to(folder)
    expected = [("ann", "ann-1"), ("bo_b", "bo_b-1"), ("bo_b", "é_2"), ("in", "x.mp3"), ("in", "x.wav")]
    assert names(read_inputs([folder])) == expected


def test_loose_files_share_a_speaker_with_their_directory(make):
    folder = make(dict.fromkeys(files := ["a/wav/1.wav", "a/wav/2.wav", "b/wav/3.wav"], ""))
    utterances = read_inputs([folder / name for name in files + files], channel=1)
    assert names(utterances) == [("a-wav", "1"), ("a-wav", "2"), ("b-wav", "3")]
    assert {u.channel for u in utterances} == {1}


def test_transcripts_are_paired_and_the_rest_listed(make, caplog):
    audio = dict.fromkeys(["s/a.wav", "s/b.wav", "s/c.wav", "s/d.wav", "s/bare.wav"], "")
    mlf = '#!MLF!#\n"*/d.lab"\nno\n.\n'
    folder = make(audio | {"s/a.TXT": "Yes,\nno.", "s/b.lab": "yes", "s/c.txt": "", "s/lost.txt": "", "all.mlf": mlf})
    utterances = read_inputs([folder], transcripts=True, lexicon={"YES": (), "NO": ()})
    assert {u.id: u.words for u in utterances} == {"a": ("YES", "NO"), "b": ("YES",), "c": (), "d": ("NO",)}
    assert "bare.wav" in caplog.text and "lost.txt" in caplog.text
    assert read_inputs([folder / "s/b.wav"], transcripts=True)[0].words == ("yes",)
    with pytest.raises(InputError, match="no transcript"):
        read_inputs([folder / "s/bare.wav"], transcripts=True)


def test_textgrid_tiers_are_speakers_unless_they_are_words(make):
    folder = make({"talk.wav": ""})

    def read(*tier_names):
        grid = praat.Textgrid()
        for name, entries in zip(tier_names, [[(0, 1, "a b"), (2, 3, "c")], [(1, 2, "d")]]):
            grid.addTier(praat.IntervalTier(name, entries, 0, 3))
        grid.save(str(folder / "talk.TextGrid"), "long_textgrid", includeBlankSpaces=True)
        return [(u.id, u.speaker, u.start, u.words, u.recording) for u in read_inputs([folder], transcripts=True)]

    assert read("words", "phones") == [("talk", "in", 0, ("a", "b", "c"), None)]
    assert read("ann", "bo") == [
        ("talk-0001", "ann", 0, ("a", "b"), "talk"),
        ("talk-0003", "ann", 2, ("c",), "talk"),
        ("talk-0002", "bo", 1, ("d",), "talk"),
    ]


def test_a_kaldi_directory_in_any_order(make, caplog):
    tables = {"segments": "u2 r 1.5 -1 B\nu1 r 0 1.5\n", "utt2spk": "u1 s\nu2 s\n", "text": "u9 x\nu2\nu1 a b\n"}
    folder = make({"wav.scp": "r audio/my  file.wav\n", "audio/my  file.wav": ""} | tables)
    utterances = read_inputs([folder], transcripts=True)
    assert [(u.id, u.start, u.end, u.channel, u.words) for u in utterances] == [
        ("u1", 0, 1.5, None, ("a", "b")),
        ("u2", 1.5, None, 1, ()),
    ]
    assert {(u.speaker, u.recording, u.source) for u in utterances} == {("s", "r", str(folder / "audio/my  file.wav"))}
    assert "u9 (line 1)" in caplog.text


def test_every_bad_line_is_listed(make):
    folder = make({"wav.scp": "r a.wav\nr b.wav\n", "segments": "a r 2 1\nb q 0 1\nc r 0\nd r 0 1\n", "utt2spk": "d\n"})
    with pytest.raises(InputError) as error:
        read_inputs([folder, folder / "absent"])
    for place in ("wav.scp:2:", "segments:1:", "segments:2:", "segments:3:", "utt2spk:1:", "absent: there is no such"):
        assert place in str(error.value)


def test_pipes_need_the_flag(make):
    folder = make({"wav.scp": "a a.wav\nb cat b.wav |\n"})
    with pytest.raises(InputError, match=r"wav.scp:2: .*--allow_pipes.*--config.corpus.allow_pipes"):
        read_inputs([folder])
    piped = read_inputs([folder], allow_pipes=True)[1]
    assert (piped.kind, piped.source) == ("pipe", "cat b.wav")


def test_names_that_differ_only_in_white_space_stay_apart(make):
    found = read_inputs([make(dict.fromkeys(["a b.flac", "a_b.flac", "s t/1.wav", "s_t/2.wav"], ""))])
    assert {(u.name, u.speaker, u.id) for u in found} == {
        ("a b", "in", "a_b~2"),
        ("a_b", "in", "a_b"),
        ("s t/1", "s_t~2", "1"),
        ("s_t/2", "s_t", "2"),
    }


def test_outputs_are_named_as_their_recordings_with_only_as_much_more_as_is_needed(make):
    folder = make(dict.fromkeys(["a/x/1.wav", "b/x/1.wav", "b/x/2.wav", "b/3.wav", "b/3.flac"], ""))
    found = read_inputs([folder / "a", folder / "b"])
    assert {u.name for u in found} == {"a/x/1", "b/x/1", "x/2", "3.wav", "3.flac"}
    assert {u.name for u in found if u.pooled} == {"3.wav", "3.flac"}
