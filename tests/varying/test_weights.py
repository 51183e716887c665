"""Time-varying mixture weights. All data is synthetic."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from varying.synthetic import LENGTHS, LIVE, OFFSETS, STATES, random_trajectory, system

from jaxpmm._src.gaussians import linear, pairs
from jaxpmm._src.varying import scaled, weights


def with_contexts(varying, frames, rows):
    return np.column_stack([rows, weights.contexts_of(varying, frames, LENGTHS).astype("f")])


def start():
    mixtures, frames, reference, _ = system()
    return mixtures, frames, reference, weights.static_weights(mixtures, np.ones(5), clusters=4, lag=2)


def test_the_context_is_the_best_cluster_of_an_earlier_frame_of_the_utterance():
    _, frames, _, varying = start()
    best = scipy.stats.norm.logpdf(frames[:, None], varying.means, varying.precisions**-0.5).sum(-1).argmax(1)
    expected = np.concatenate([np.append([4, 4], part)[: len(part)] for part in np.split(best, OFFSETS[1:-1])])
    np.testing.assert_array_equal(weights.contexts_of(varying, frames, LENGTHS), expected)


@pytest.mark.parametrize("scale", [False, True])
def test_scores_use_weights_that_sum_to_one_in_each_context(scale):
    mixtures, frames, _, varying = start()
    varying = dataclasses.replace(varying, log_ratios=np.random.default_rng(0).normal(size=(5, 5)).astype(np.float32))
    rows = random_trajectory(mixtures, scale).apply(frames, LENGTHS)
    model, extended = scaled.varying_model(mixtures, scale, True), with_contexts(varying, frames, rows)
    scores = jax.jit(linear.component_scores)
    change = scores(weights.weighted_model(model, mixtures, varying), extended)[:, LIVE] - scores(model, rows)[:, LIVE]
    used = np.exp(change + mixtures.log_weights[LIVE]).reshape(-1, 2, 2)
    expected = (
        np.exp(mixtures.log_weights[:, None] + varying.log_ratios).T[extended[:, -1].astype(int), :4].reshape(-1, 2, 2)
    )
    np.testing.assert_allclose(used, expected / expected.sum(-1, keepdims=True), rtol=1e-4)


def test_the_ml_update_smooths_the_counts_and_raises_the_likelihood():
    mixtures, frames, reference, varying = start()
    rows, model = with_contexts(varying, frames, frames), linear.linearise(mixtures)
    weighted = weights.weighted_model(model, mixtures, varying)
    sums, before = pairs.accumulate(weighted, rows, reference)
    assert before == pytest.approx(pairs.accumulate(model, frames, reference)[1], rel=1e-6)
    counts, _ = pairs.accumulate(weighted, rows, reference, weights.observe_contexts(varying))
    np.testing.assert_allclose(counts, sums[:, -5:], atol=1e-4)

    new = weights.update_weights(mixtures, varying, sums, smoothing=2.0)
    counts += 2 * np.exp(mixtures.log_weights)[:, None]
    np.testing.assert_allclose(
        weights.mixture_weights(mixtures, new), counts / ((STATES[:, None] == STATES) @ counts), 1e-4
    )
    assert pairs.accumulate(weights.weighted_model(model, mixtures, new), rows, reference)[1] > before + 1


def test_the_discriminative_update_maximises_its_auxiliary_function():
    mixtures, *_, varying = start()
    numerator, denominator = np.random.default_rng(0).uniform(5, 15, (2, 5, 5)) * LIVE[:, None]
    numerator[:, 4] = denominator[:, 4] = 0
    new = weights.mixture_weights(mixtures, weights.update_weights(mixtures, varying, numerator, denominator, 0.0))

    def loss(first):
        values = np.array([first, 1 - first])
        return denominator[:2, 0] @ (values / [0.3, 0.7]) - numerator[:2, 0] @ np.log(values)

    assert new[0, 0] == pytest.approx(scipy.optimize.minimize_scalar(loss, bounds=(1e-6, 1 - 1e-6)).x, abs=1e-3)
    np.testing.assert_allclose(new[:, 4], np.exp(mixtures.log_weights), rtol=1e-5)
