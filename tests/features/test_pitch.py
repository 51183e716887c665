"""Pitch of synthetic glides."""

import numpy as np
import pytest

from jaxpmm._src.features import cepstra, pitch
from jaxpmm._src.features.cepstra import FeatureOptions


def voice(frequency, rate, first_harmonic=1, noise=300):
    phase = 2 * np.pi * np.cumsum(frequency) / rate
    harmonics = sum(np.sin(k * phase) / k for k in range(first_harmonic, 10))
    return 2000 * harmonics * (frequency > 0) + np.random.default_rng(0).normal(0, noise, len(phase))


@pytest.mark.parametrize("rate", [8000, 22050])
@pytest.mark.parametrize("start, end, first_harmonic", [(70, 140, 1), (380, 190, 1), (120, 240, 2)])
def test_a_glide_is_tracked_within_two_per_cent(rate, start, end, first_harmonic):
    truth, framing = np.geomspace(start, end, rate), FeatureOptions().framing(rate)
    found, voicing = pitch.track(voice(truth, rate, first_harmonic), rate, framing, 50, 400)
    expected = truth[np.arange(len(found)) * framing.shift + framing.length // 2]
    np.testing.assert_allclose(found[2:-2], expected[2:-2], rtol=0.02)
    assert voicing[2:-2].min() > 0.85


def test_blocks_leave_no_seam(monkeypatch):
    samples, framing = voice(np.geomspace(100, 300, 24000), 8000), FeatureOptions().framing(8000)
    whole = pitch.track(samples, 8000, framing, 50, 400)
    monkeypatch.setattr(pitch, "_BLOCK", 70)
    np.testing.assert_allclose(pitch.track(samples, 8000, framing, 50, 400), whole, rtol=1e-5)


def test_features_tell_tones_apart_bridge_gaps_and_ignore_the_register():
    tones = np.concatenate([np.geomspace(100, 150, 3200), np.zeros(2400), np.geomspace(180, 120, 3200)])
    low, high = (cepstra.extract(voice(k * tones, 8000), 8000, FeatureOptions(pitch=True))[:, 13:] for k in (1, 1.8))
    rise, gap, fall = low[5:35], low[44:64], low[75:103]
    assert gap[:, 0].max() < min(rise[:, 0].min(), fall[:, 0].min())
    slopes = [part[:, 2].mean() for part in (rise, fall)]
    np.testing.assert_allclose(slopes, 10 * np.log(1.5) / 40 * np.array([1, -1]), rtol=0.1)
    assert gap[:, 2].mean() == pytest.approx(10 * np.log(180 / 150) / 30, rel=0.3)
    np.testing.assert_allclose(low[5:-5, 1], high[5:-5, 1], atol=0.08)
