"""Telling voices apart: synthetic frames, and real speakers in one folder and in one recording."""

import collections
import dataclasses
import itertools

import numpy as np
import pytest
import soundfile

from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.recogniser import voices
from jaxpmm._src.recogniser.front import FrontEnd, FrontOptions
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound.audio import read_audio

FRONT = FrontEnd(FeatureOptions(), FrontOptions(), 16000)


@pytest.mark.parametrize("at_once", [400, 7])
def test_synthetic_voices_are_found_whatever_the_blocks(monkeypatch, at_once):
    monkeypatch.setattr(voices, "_AT_ONCE", at_once)
    rng, truth = np.random.default_rng(0), [0, 1, 0, 2, 1, 2] * 5
    shapes = np.eye(5) + 0.5 * rng.normal(size=(3, 5, 5))
    moments = [voices._moments(rng.normal(size=(300, 5)) @ shapes[voice]) for voice in truth]
    assert voices.cluster(np.array(moments)).tolist() == truth


@pytest.fixture(scope="module")
def clips(corpora):
    """Four clips of each of three speakers."""
    groups = itertools.groupby(read_inputs([corpora / "librispeech" / "test"]), lambda u: u.speaker)
    return [list(own)[:4] for _, own in groups][:3]


def test_a_folders_clips_stay_whole_and_no_voice_joins_two_speakers(clips):
    truth = {u.id: u.speaker for own in clips for u in own}
    found = voices.by_voice([dataclasses.replace(u, speaker="all", pooled=True) for own in clips for u in own], FRONT)[
        0
    ]
    assert sorted(u.id for u in found) == sorted(truth)
    assert len({(u.speaker, truth[u.id]) for u in found}) == len({u.speaker for u in found}) <= 6


def test_a_recording_is_cut_into_turns_that_cover_it(clips, tmp_path):
    parts = [(who, read_audio(u, 16000)) for row in zip(*clips) for who, u in enumerate(row)]
    soundfile.write(tmp_path / "talk.wav", np.concatenate([x for _, x in parts]) / 32768, 16000)
    truth = np.concatenate([np.full(len(x), who) for who, x in parts])
    turns = sorted(
        voices.by_voice([Utterance("talk", "all", str(tmp_path / "talk.wav"))], FRONT, every=True)[0],
        key=lambda u: u.id,
    )
    assert [u.start for u in turns] + [None] == [0.0] + [u.end for u in turns] and turns[0].recording == "talk"
    heard = collections.defaultdict(int)
    for turn in turns:
        heard[turn.speaker] += np.bincount(truth[int(16000 * turn.start) : turn.end and int(16000 * turn.end)], None, 3)
    assert sum(counts.max() for counts in heard.values()) > 0.9 * len(truth) and len(heard) <= 8


def test_unreadable_and_silent_files_pass_through(tmp_path):
    soundfile.write(tmp_path / "silent.wav", np.zeros(16000), 16000)
    (tmp_path / "broken.wav").write_text("no audio")
    assert [u.id for u in voices.by_voice(read_inputs([tmp_path]), FRONT)[0]] == ["broken", "silent"]
