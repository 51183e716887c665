import concurrent.futures

import chex
import jax
import kaldi_native_fbank as knf
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from jaxpmm import features
from jaxpmm._src.errors import InputError
from jaxpmm._src.features import cepstra, spectrum
from jaxpmm._src.features.cepstra import FeatureOptions

EVERYTHING = FeatureOptions(kind="plp", pitch=True, suppress_noise=True, snr=True)


def synthetic_audio(size):
    noise = np.random.default_rng(0).normal(size=size)
    return (200 + 500 * scipy.signal.lfilter([1], [1, -1.2, 0.7], noise)).astype(np.float32)


def run_peer(computer, samples, rate):
    computer.accept_waveform(rate, samples.tolist())
    computer.input_finished()
    return np.stack([computer.get_frame(t) for t in range(computer.num_frames_ready)])


@pytest.mark.parametrize("rate, bins, ceps, high", [(16000, 23, 13, 0), (8000, 23, 13, -200), (22050, 40, 20, 7600)])
def test_mfcc_equals_kaldis(rate, bins, ceps, high):
    samples = synthetic_audio(3 * rate)
    peer = knf.MfccOptions()
    peer.frame_opts.samp_freq, peer.frame_opts.dither, peer.use_energy = rate, 0, False
    peer.mel_opts.num_bins, peer.mel_opts.high_freq, peer.num_ceps = bins, high, ceps
    ours = cepstra.extract(
        samples, rate, FeatureOptions(dither=0, num_mel_bins=bins, num_ceps=ceps, high_frequency=high)
    )
    assert ours.dtype == np.float32
    np.testing.assert_allclose(ours, run_peer(knf.OnlineMfcc(peer), samples, rate), atol=2e-3)


@pytest.mark.parametrize("warp", [0.8, 0.94, 1.0, 1.2])
def test_warped_filters_equal_kaldis(warp):
    options = knf.MelBanksOptions()
    options.num_bins = 23
    peer = knf.MelBanks(options, knf.FrameExtractionOptions(), warp).get_matrix()
    np.testing.assert_allclose(spectrum.mel_bank(16000, 512, 23, 20, 0, warp).weights, peer, atol=1e-4)


def test_plp_is_the_cepstrum_of_an_all_pole_fit_to_kaldis_mel_powers():
    samples = synthetic_audio(1200)
    peer = knf.FbankOptions()
    peer.frame_opts.dither, peer.mel_opts.num_bins, peer.use_log_fbank = 0, 23, False
    powers = run_peer(knf.OnlineFbank(peer), samples, 16000)
    f = spectrum.mel_bank(16000, 512, 23, 20, 0, 1.0).centres
    loudness = np.cbrt(powers * f**4 * (f**2 + 1200**2) / ((f**2 + 400**2) ** 2 * (f**2 + 3100**2)))
    ours = cepstra.extract(samples, 16000, FeatureOptions(kind="plp", dither=0, lifter=0, num_ceps=16))
    for row, lags in zip(ours, np.fft.irfft(np.pad(loudness, ((0, 0), (1, 1)), "edge")), strict=True):
        predictor = scipy.linalg.solve_toeplitz(lags[:12], lags[1:13])
        model = (lags[0] - predictor @ lags[1:13]) / np.abs(np.fft.rfft(np.r_[1, -predictor], 4096)) ** 2
        np.testing.assert_allclose(row, np.fft.irfft(np.log(model))[:16], atol=1e-4)


def test_warps_together_equal_warps_alone_on_any_thread():
    samples, warps = synthetic_audio(8000), [0.9, 1.0, 1.1]
    together = cepstra.extract_warped(samples, 16000, EVERYTHING, warps)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        alone = list(pool.map(lambda warp: cepstra.extract(samples, 16000, EVERYTHING, warp), warps))
    np.testing.assert_array_equal(together, alone)
    assert np.abs(together[0] - together[2]).max() > 0.1


@pytest.mark.parametrize("size, count", [(0, 0), (399, 0), (400, 1), (559, 1), (560, 2), (4000, 23)])
@pytest.mark.parametrize(
    "options, dim",
    [(FeatureOptions(dither=0), 13), (EVERYTHING, 29), (FeatureOptions(dither=0, snr=True, suppress_noise=True), 26)],
)
def test_digital_silence_of_any_length_is_finite(size, count, options, dim):
    features = cepstra.extract(np.zeros(size, np.int16), 16000, options)
    assert features.shape == (count, dim)
    assert cepstra.static_dim(options) + cepstra.snr_dim(options) == dim
    assert np.isfinite(features).all()


def test_dither_has_the_power_of_gaussian_noise_and_leaves_the_input_alone():
    silence = np.zeros(32000, np.float32)
    dithered = cepstra.extract(silence, 16000, FeatureOptions(dither=3))
    gaussian = cepstra.extract(np.random.default_rng(0).normal(0, 3, 32000), 16000, FeatureOptions(dither=0))
    assert dithered[:, 0].mean() == pytest.approx(gaussian[:, 0].mean(), abs=0.2)
    assert not silence.any()


@pytest.mark.parametrize(
    "name, value",
    [
        ("kind", "lpc"),
        ("num_ceps", 24),
        ("num_ceps", 13.0),
        ("num_ceps", True),
        ("pitch", "yes"),
        ("dither", -1),
        ("lifter", float("inf")),
        ("frame_shift_ms", 0.01),
        ("high_frequency", 10),
        ("min_pitch", 500),
        ("high_frequency", 7000),
        ("num_mel_bins", 200),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(InputError, match=f"features.{name}"):
        cepstra.extract(np.zeros(800), 8000, FeatureOptions(**{name: value}))


@pytest.mark.parametrize(
    "samples, rate, warp, cause",
    [
        (np.zeros((800, 2)), 8000, 1, "one channel"),
        (np.full(800, np.nan), 8000, 1, "not finite"),
        (np.zeros(800), 16, 1, "too low"),
        (np.zeros(800), 8000, 0, "VTLN warp"),
    ],
)
def test_bad_audio_is_refused(samples, rate, warp, cause):
    with pytest.raises(InputError, match=cause):
        cepstra.extract(samples, rate, FeatureOptions(), warp)


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
def test_the_pure_functions_give_the_same_under_jit_vmap_and_grad(kind):
    options = features.FeatureOptions(kind, dither=0.0)
    samples = np.random.default_rng(0).normal(0, 1000, (2, 2000)).astype("f")

    def pure(samples):
        return features.deltas(features.cepstra(features.mel_spectrum(samples, 8000, options), 8000, options), 1)

    found, statics = jax.jit(jax.vmap(pure))(samples), np.stack([cepstra.extract(x, 8000, options) for x in samples])
    chex.assert_trees_all_close(found[..., :13], statics, atol=2e-3)
    chex.assert_trees_all_close(found[0, 5, 13:], np.polyfit(np.arange(5), statics[0, 3:8], 1)[0], atol=2e-3)
    # A gain moves only C0, by the logarithm of the power (or of its cube root, for PLP).
    slope = jax.jit(jax.jacrev(lambda gain: pure(gain * samples[0])[3, :13]))(1.0)
    chex.assert_trees_all_close(slope, np.eye(13)[0] * (2 * 23**0.5 if kind == "mfcc" else 2 / 3), atol=2e-3)
