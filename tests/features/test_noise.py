"""The noise tracker and the suppressor, on synthetic bursts in synthetic noise."""

import numpy as np
import pytest
import scipy.signal
import scipy.special

from jaxpmm._src.features import cepstra, noise, spectrum
from jaxpmm._src.features.cepstra import FeatureOptions

RATE = 8000


def bursts(seconds, lead):
    """Harmonic "words" of 0.35 s, 0.1 s apart, after `lead` seconds of silence. Their RMS is about 1,000."""
    time = np.arange(int(seconds * RATE)) / RATE
    place = (time - lead) % 0.45
    envelope = (time >= lead) * (place < 0.35) * np.abs(np.sin(np.pi * place / 0.35)) ** 0.5
    return 1500 * envelope * sum(np.sin(2 * np.pi * 130 * k * time + k * k) / k for k in range(1, 30))


def rumble(seconds, level):
    coloured = scipy.signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=int(seconds * RATE)))
    return level * coloured / coloured.std()


def powers(samples):
    bank = spectrum.mel_bank(RATE, 256, 23, 20, 0, 1.0)
    return spectrum.mel_powers(samples, spectrum.Framing(200, 80), [bank], 0, 0.97)[0]


def decibels(ratio):
    return 10 * np.log10(ratio)


@pytest.mark.parametrize("seconds, lead", [(1, 0.1), (2, 0.0), (4, 0.3)])
@pytest.mark.parametrize("level", [30, 300, 1000])
def test_the_noise_is_found_under_speech_from_the_first_frame(seconds, lead, level):
    tracked = noise.track(powers(bursts(seconds, lead) + rumble(seconds, level)), 10)
    error = np.abs(decibels(tracked / powers(rumble(seconds, level)).mean(0)))
    assert error.mean() < 2
    assert error[0].mean() < 2


@pytest.mark.parametrize("change", [-12, 12])
def test_the_tracker_follows_a_change_of_level(change):
    changing = rumble(6, 100) * np.repeat([1, 10 ** (change / 20)], 3 * RATE)
    tracked, truth = noise.track(powers(bursts(6, 0.2) + changing), 10), powers(changing)
    for part in (slice(0, 200), slice(480, None)):
        assert np.abs(decibels(tracked[part] / truth[part].mean(0))).mean() < 2


def test_snr_is_near_zero_in_noise_falls_with_the_noise_and_ignores_the_gain():
    def snr(samples):
        return cepstra.extract(samples, RATE, FeatureOptions(snr=True, dither=0))[:, 13:]

    quiet, loud = (bursts(2, 0.3) + rumble(2, level) for level in (10, 100))
    per_filter = 10 / np.log(10) / np.sqrt(23)  # From C0 to decibels.
    assert abs(snr(loud)[:25, 0].mean() * per_filter) < 2
    assert (snr(quiet) - snr(loud))[40:55, 0].mean() * per_filter == pytest.approx(20, abs=2)
    np.testing.assert_allclose(snr(8 * loud), snr(loud), atol=1e-3)


def test_the_gain_is_the_log_mmse_formula():
    posterior = np.geomspace(0.3, 300, 50)
    clean = noise.suppress(np.stack([posterior[::-1], posterior]).astype(np.float32), np.ones((2, 50), np.float32), 60)
    prior = 0.9 * clean[0] + 0.1 * np.maximum(posterior - 1, 0)
    wiener = prior / (1 + prior)
    gain = wiener**2 * np.exp(scipy.special.exp1(wiener * posterior))
    np.testing.assert_allclose(clean[1], np.minimum(gain, 1) * posterior, rtol=1e-4)


def test_suppression_brings_cepstra_nearer_to_the_clean_ones():
    clean = cepstra.extract(bursts(3, 0.2) + rumble(3, 20), RATE, FeatureOptions(lifter=0))
    noisy = bursts(3, 0.2) + rumble(3, 300)
    plain, suppressed = (
        cepstra.extract(noisy, RATE, FeatureOptions(lifter=0, suppress_noise=on)) for on in (False, True)
    )
    assert np.mean((suppressed - clean) ** 2) < 0.7 * np.mean((plain - clean) ** 2)


@pytest.mark.parametrize("window", [100, 1e12])
def test_the_windowed_snr_is_the_moving_mean_of_c0s(window):
    samples = bursts(2, 0.3) + rumble(2, 100)
    each = cepstra.extract(samples, RATE, FeatureOptions(snr=True))
    found = cepstra.extract(samples, RATE, FeatureOptions(snr=True, snr_window_ms=window))
    near = np.abs(np.subtract.outer(*[np.arange(len(each))] * 2)) * 10 <= window / 2
    np.testing.assert_allclose(found, np.column_stack([each[:, :13], near @ each[:, 13] / near.sum(1)]), atol=1e-4)
