"""Which utterances a pass visits."""

import numpy as np

from jaxpmm._src.recogniser.passes import Speech


def test_a_sample_spreads_over_a_long_speaker_and_keeps_a_short_one_whole():
    lengths = [100] * 20 + [0, 50, 50]
    speech = Speech(["long"] * 21 + ["short"] * 2, lambda _: [np.zeros((n, 1)) for n in lengths])
    assert speech.sampled(None, 500).by_speaker == {"long": [0, 4, 8, 12, 16], "short": [21, 22]}
    assert speech.sampled(None, 1).by_speaker == {"long": [0], "short": [21]}
    assert speech.sampled(None, 2000).by_speaker == speech.by_speaker
