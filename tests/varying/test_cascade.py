"""The cascade against SciPy's densities, frame by frame, on synthetic frames."""

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxpmm._src.decoding.scorer import all_scores, given_scores, with_stream
from jaxpmm._src.steps.cascade import CascadeOptions, criterion, disturbed
from jaxpmm._src.varying import cascade
from jaxpmm._src.varying.cascade import Cascade, Layer, Stream

RNG = np.random.default_rng(0)
d, D, G, K, m, e, S = 2, 5, 3, 4, 2, 3, 6


def normal(*shape):
    return (0.4 * RNG.normal(size=shape)).astype("f")


LAYERS = tuple(Layer(normal(3 * D, m * G), normal(K, m, G), normal(K, G), normal(K * (1 + m) * G, D)) for _ in range(2))
MODEL = Cascade(normal(3 * d, D), LAYERS, normal(D, e), normal(S, e), normal(S, e))


def unit(vector):
    return vector / np.sqrt(np.mean(vector**2) + 1e-4)


def vector(frames, t, depth):
    """The vector at time t after so many layers, by the definition."""
    if depth == 0:
        return frames.take([t - 1, t, t + 1], 0, mode="clip").ravel() @ MODEL.entry
    layer, below = LAYERS[depth - 1], [vector(frames, t + lag, depth - 1) for lag in (-3, 0, 3)]
    points = (np.concatenate([unit(x) for x in below]) @ layer.projection).reshape(m, G)
    offsets = points - layer.centroids
    posteriors = scipy.special.softmax(layer.log_weights + scipy.stats.norm.logpdf(offsets).sum(1), 0)[:, None]
    return below[1] + 2 * np.concatenate([posteriors, posteriors * offsets], 1).ravel() @ layer.shifts


def densities(frames, t):
    last, deviations = 2 * unit(vector(frames, t, len(LAYERS))) @ MODEL.exit, np.exp(-MODEL.log_precisions / 2)
    return scipy.stats.norm.logpdf(last, MODEL.means, deviations).sum(1) + e / 2 * np.log(2 * np.pi)


@pytest.mark.parametrize("length", [1, 7, 800])
def test_a_stream_interpolates_its_log_densities_with_the_first_scores(length):
    frames, first, centre, spread = normal(length, d), normal(length, S), normal(d), np.exp(normal(d))
    stream = Stream(MODEL, centre, spread, 0.7, 1.5)
    found = all_scores(with_stream(stream.parameters, 0.3)(given_scores(first), stream.features(frames)))
    assert found.shape == first.shape
    for t in {t for t in (0, 1, 2, 382, 383, 384, 385, 495, 496, 768, length - 1) if t < length}:
        expected = 0.3 * first[t] + 0.7 * 1.5 * densities((frames - centre) / spread, t)
        np.testing.assert_allclose(found[t], expected, atol=2e-4)


def test_the_criterion_is_the_log_posterior_of_the_aligned_states():
    frames, log_priors, states = normal(27, d), np.log(RNG.dirichlet(np.ones(S))).astype("f"), np.full((2, 1, 9), -1)
    states[0, 0, 2:], states[1, 0, :7] = RNG.integers(S, size=(2, 7))  # Frames 2 to 6 do not see past the ends.
    posteriors = {i: scipy.special.log_softmax(densities(frames, 3 * i + 1) + log_priors) for i in range(2, 7)}
    expected = np.mean([row[states[:, 0, i]] @ [0.8, 0.2] for i, row in posteriors.items()])
    found = jax.jit(criterion)(MODEL, log_priors, frames[None], states, np.array([[[0.8]], [[0.2]]]))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_disturbed_window_is_the_blend_that_its_shares_say_but_for_one_blank_run():
    frames, states = normal(50, 27, d), RNG.integers(S, size=(50, 9))
    options = CascadeOptions(layers=2, width=D, distortion=0.0, mixing=0.4, mask=5, dropout=0.25)
    mixed, both, shares, gains = jax.device_get(disturbed(jax.random.key(0), frames, states, options))
    other = [next(i for i in range(50) if (states[i] == own).all()) for own in both[1]]
    blank = (mixed == 0).all(-1)
    blend = shares[0, ..., None] * frames + shares[1, ..., None] * frames[other]
    np.testing.assert_allclose(mixed[~blank], blend[~blank], atol=1e-6)
    assert (both[0] == states).all() and 0.3 < shares[1].max() <= 0.4
    assert blank.sum(1).max() == 5 and (np.diff(blank.astype(int), prepend=0) == 1).sum(1).max() == 1
    assert 0.75 <= gains.min() < 0.8 and 1.2 < gains.max() <= 1.25


def test_a_vector_far_from_every_centroid_has_a_finite_shift_and_gradient():
    layer = Layer(1e3 * LAYERS[0].projection, *jax.tree.leaves(LAYERS[0])[1:])
    found = jax.jit(jax.value_and_grad(lambda own: cascade.shift(own, normal(1, 4, D)).sum()))(layer)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
