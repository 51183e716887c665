import numpy as np
import pytest
import scipy.stats

from jaxpmm._src.errors import InputError
from jaxpmm._src.features import context, normalise, perturb
from jaxpmm._src.features.normalise import Normaliser


def test_splicing_is_time_major_and_repeats_the_edges():
    spliced = context.splice(np.array([[1, 2], [3, 4]]), 1)
    np.testing.assert_array_equal(spliced, [[1, 2, 1, 2, 3, 4], [1, 2, 3, 4, 3, 4]])
    assert context.splice(np.zeros((0, 2)), 3).shape == (0, 14)


@pytest.mark.parametrize("order, window", [(0, 2), (2, 2), (3, 2), (3, 1)])
def test_deltas_are_repeated_regression_slopes(order, window):
    frames = np.random.default_rng(0).normal(size=(9, 2))
    level, expected = np.pad(frames, ((order * window,) * 2, (0, 0)), "edge"), [frames]
    offsets = np.arange(-window, window + 1)
    for left in reversed(range(order)):
        level = np.stack([np.polyfit(offsets, level[t + offsets], 1)[0] for t in range(window, len(level) - window)])
        expected.append(level[left * window :][:9])
    ours = context.splice(frames, order * window) @ context.delta_matrix(2, order, window).T
    np.testing.assert_allclose(ours, np.hstack(expected), atol=1e-6)


def skewed_utterances():
    return np.split(np.random.default_rng(0).gamma(2, [1, 30], size=(4000, 2)).astype(np.float32), [0, 1000])


@pytest.mark.parametrize(
    "method, expected",
    [("none", lambda x: x), ("mean", lambda x: x - x.mean(0)), ("variance", scipy.stats.zscore)],
)
def test_linear_normalisation_pools_the_utterances(method, expected):
    pooled = np.concatenate(skewed_utterances())
    ours = Normaliser.fit(skewed_utterances(), method)(pooled)
    np.testing.assert_allclose(ours, expected(pooled.astype(np.float64)), atol=1e-4)


def test_gaussianisation_is_increasing_and_makes_skewed_data_normal():
    normaliser = Normaliser.fit(skewed_utterances(), "gaussianise")
    assert scipy.stats.kstest(normaliser(np.concatenate(skewed_utterances())), "norm").statistic.max() < 0.01
    assert (np.diff(normaliser(np.linspace([-10, -300], [30, 900], 200)), axis=0) > 0).all()


@pytest.mark.parametrize("method", normalise.METHODS[1:])
def test_no_frames_and_constant_dimensions_are_safe(method):
    frames = np.full((50, 2), 7.3, np.float32)
    for nothing in ([], [frames[:0]]):
        np.testing.assert_array_equal(Normaliser.fit(nothing, method)(frames), frames)
    for count in (1, 50):
        normaliser = Normaliser.fit([frames[:count]], method)
        np.testing.assert_allclose(normaliser(frames + 1), 1, atol=1e-5)
        assert normaliser(frames[:0]).shape == (0, 2)


def test_an_unknown_normalisation_is_refused():
    with pytest.raises(InputError, match="cmvn"):
        Normaliser.fit([], "cmvn")


@pytest.mark.parametrize("factor", [0.9, 1.0, 1.1])
def test_speed_scales_length_and_frequency(factor):
    changed = perturb.change_speed(1000 * np.sin(0.2 * np.arange(9900)), factor)
    expected = 1000 * np.sin(0.2 * factor * np.arange(round(9900 / factor)))
    np.testing.assert_allclose(changed[300:-300], expected[300:-300], atol=1)


def test_a_bad_speed_is_refused():
    with pytest.raises(InputError, match="speed factor"):
        perturb.change_speed(np.zeros(10), 0)
