"""The cascade against SciPy's densities, frame by frame, on synthetic frames."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxpmm._src.cascade import cascade
from jaxpmm._src.cascade.cascade import Cascade, Layer
from jaxpmm._src.cascade.cascade_ascent import Ascent, Speech, adapted, disturbed, likeliest, windows
from jaxpmm._src.cascade.cascade_criterion import Batch, criterion, criterion_and_slope, on_all_devices
from jaxpmm._src.cascade.centroid_layer import CentroidLayer
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.scorer import all_scores, given_scores, with_stream
from jaxpmm._src.discriminative.lattice_free import Bigram
from jaxpmm._src.gaussians.blocks import Pairs

RNG = np.random.default_rng(0)
d, D, H, G, K, m, e, S = 2, 5, 7, 3, 4, 2, 3, 6


def normal(*shape):
    return (0.4 * RNG.normal(size=shape)).astype("f")


LAYERS = (
    CentroidLayer(normal(3 * D, m * G), normal(K, m, G), normal(K, G), normal(K * (1 + m) * G, D)),
    Layer(normal(D, H), normal(H), normal(D, H), normal(5, H), normal(H, D)),
)
MODEL = Cascade(normal(3 * d, D), LAYERS, normal(D, e), normal(S, e), normal(S, e))


def unit(vector):
    return vector / np.sqrt(np.mean(vector**2) + 1e-4)


def vector(frames, t, depth):
    """The vector at time t after so many layers, by the definition."""
    if depth == 0:
        return frames.take([t - 1, t, t + 1], 0, mode="clip").ravel() @ MODEL.entry
    layer = LAYERS[depth - 1]
    below = [vector(frames, t + 3 * lag, depth - 1) for lag in range(-layer.reach, layer.reach + 1)]
    if isinstance(layer, Layer):
        filtered = sum(unit(x) @ layer.values * own for x, own in zip(below, layer.filters))
        return below[2] + (np.maximum(unit(below[2]) @ layer.gates + layer.biases, 0) * filtered) @ layer.shifts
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
    stream = CascadeScorer(MODEL, centre, spread, 0.7, 1.5)
    found = all_scores(with_stream(stream.parameters, 0.3)(given_scores(first), stream.features(frames)))
    assert found.shape == first.shape
    for t in {t for t in (0, 1, 2, 382, 383, 384, 385, 495, 496, 768, length - 1) if t < length}:
        expected = 0.3 * first[t] + 0.7 * 1.5 * densities((frames - centre) / spread, t)
        np.testing.assert_allclose(found[t], expected, atol=2e-4)


def test_against_a_unigram_the_criterion_is_the_log_posterior_of_the_aligned_states():
    frames, unigram, states = normal(27, d), Bigram.counted(RNG.integers(9, size=S)), RNG.integers(S, size=(2, 9, 1, 1))
    shares, gains = np.array([[0.8], [0.2]]), np.ones((2, 1, 1, D))
    batch = Batch(frames[None], gains, states, np.array([unigram.among(own) for own in states]), shares)
    scores = np.array(cascade.features(MODEL, frames[None])[0] @ cascade.parameters(MODEL).T)
    np.testing.assert_allclose(scores[3:6], [densities(frames, 3 * t + 1) for t in range(3, 6)], atol=1e-4)
    posteriors = scipy.special.log_softmax(0.7 * scores + np.log(unigram.priors), 1)
    expected = (shares * posteriors[np.arange(9), states[..., 0, 0]]).sum()
    np.testing.assert_allclose(jax.jit(criterion)(MODEL, unigram, 0.7, batch), expected, rtol=1e-4)


def test_a_disturbed_window_is_the_blend_that_its_shares_say_but_for_one_blank_run():
    frames, states = normal(50, 27, d), RNG.integers(S, size=(50, 9, 1))
    states[7, 3] = -1
    stream = CascadeScorer(MODEL, np.zeros(d, "f"), np.ones(d, "f"), 1, 1, Bigram.counted(np.ones(S)))
    batch = disturbed(stream, frames, states, Ascent(distortion=0.0, mixing=0.4, mask=5, dropout=0.25), RNG)
    own, second = batch.states.swapaxes(1, 2)
    other = np.array([next(i for i in range(50) if (own[i] == row).all()) for row in second])
    known, blank = (np.arange(50) != 7) & (other != 7), (batch.frames == 0).all(-1)
    shares = batch.shares[..., None, None] * 48 * 9
    blend, seen = shares[0] * frames + shares[1] * frames[other], ~blank & known[:, None]
    np.testing.assert_allclose(batch.frames[seen], blend[seen], atol=1e-6)
    assert (own[known] == states[known]).all() and 0.3 < shares[1].max() <= 0.4 and not shares[:, ~known].any()
    assert blank.sum(1).max() == 5 and (np.diff(blank.astype(int), prepend=0) == 1).sum(1).max() == 1
    assert 0.75 <= batch.gains.min() < 0.8 and 1.2 < batch.gains.max() <= 1.25


def test_threads_that_share_a_batch_give_its_gradient(monkeypatch):
    monkeypatch.setenv("JAXPMM_THREADS", "3")
    stream = CascadeScorer(MODEL, np.zeros(d, "f"), np.ones(d, "f"), 1, 1, Bigram.counted(np.ones(S)))
    batch = disturbed(stream, normal(50, 96, d), RNG.integers(S, size=(50, 32, 1)), Ascent(mixing=0.4), RNG)
    given = MODEL, stream.bigram, 0.5, batch
    chex.assert_trees_all_close(on_all_devices(*given), criterion_and_slope(*given), atol=1e-5)


def test_a_window_has_the_states_around_the_frames_that_it_scores_at_any_tempo():
    times = np.arange(5000)
    speech = Speech([5000, 5000], lambda i: (times[:, None] + 5000 * i, times[:, None] + [5000 * i, 3]))
    frames, states = windows(speech, 40, Ascent(tempo=0.3, tolerance=2), RNG)
    assert ((states - frames[:, 1::3] + 2) % 5000 == np.arange(6)).all()
    tempos = (frames[:, -1, 0] - frames[:, 0, 0]) % 5000 / (frames.shape[1] - 1)
    assert 0.73 < tempos.min() < 0.85 and 1.2 < tempos.max() < 1.36 and 10 < (frames[:, 0] < 5000).sum() < 30


def test_a_frame_keeps_its_likeliest_state_and_the_rivals_that_have_a_chance():
    frames, states = np.array([[0, 3, 0, 2, 2, 2, 2, 3], [5, 1, 4, 0, 1, 2, 3, 2]])
    pairs = Pairs(frames, states, np.array([0.3, 0.999, 0.7, 0.2, 0.4, 0.15, 0.25, 0.001]))
    assert likeliest(pairs, 4).tolist() == [[4, 5, 4], [-1, -1, -1], [1, 3, 0], [1, 1, 1]]


def test_adapting_moves_only_the_layers_and_makes_the_speakers_states_likelier():
    states = np.repeat(RNG.integers(S, size=300), 9)
    frames = 3 * normal(S, d)[states] + normal(len(states), d)
    stream = CascadeScorer(MODEL, np.zeros(d, "f"), np.ones(d, "f"), 1, 1, Bigram.counted(np.bincount(states)))
    own = adapted(stream, frames, Pairs.aligned(states), Ascent(epochs=12.0, batch=8, learning_rate=0.02))
    chex.assert_trees_all_equal((own.exit, own.means), (MODEL.exit, MODEL.means))
    streams = stream, dataclasses.replace(stream, cascade=own)
    before, after = (scipy.special.log_softmax(s.features(frames) @ s.parameters.T, 1) for s in streams)
    assert (after - before)[np.arange(len(states)), states].mean() > 0.3


def test_a_vector_far_from_every_centroid_has_a_finite_shift_and_gradient():
    layer = CentroidLayer(1e3 * LAYERS[0].projection, *jax.tree.leaves(LAYERS[0])[1:])
    found = jax.jit(jax.value_and_grad(lambda own: own.shift(normal(1, 4, D)).sum()))(layer)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
