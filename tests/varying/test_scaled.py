"""Scores and statistics under a precision scale. All data is synthetic."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
import scipy.stats
from varying.synthetic import (
    FLOOR,
    LENGTHS,
    LIVE,
    log_densities,
    occupancies,
    random_trajectory,
    static_update,
    system,
)

from jaxpmm._src.discriminative import ebw
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear, pairs
from jaxpmm._src.precision.statistics import auxiliary
from jaxpmm._src.varying import scaled

FAMILIES = ["diagonal", "symmetric"]


def varied(name):
    mixtures, frames, reference, signed = system(name)
    return mixtures, random_trajectory(mixtures).apply(frames, LENGTHS), reference, signed


@pytest.mark.parametrize("name", FAMILIES)
def test_scores_equal_scipys(name):
    mixtures, rows, *_ = varied(name)
    scores = jax.jit(linear.component_scores)(scaled.varying_model(mixtures, True, True), rows)
    precisions = np.asarray(mixtures.gaussians.precisions(), float)
    for t, m in np.ndindex(6, 4):
        shifted, scale = np.split(rows[t], 2)
        covariance = np.linalg.inv(np.diag(scale) @ precisions[m] @ np.diag(scale))
        expected = scipy.stats.multivariate_normal.logpdf(shifted, mixtures.gaussians.means[m], covariance)
        assert scores[t, m] == pytest.approx(expected + mixtures.log_weights[m], abs=1e-4)
    assert np.isneginf(scores[:, 4]).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_a_unit_scale_gives_the_static_scores_and_statistics(name):
    mixtures, frames, reference, _ = system(name)
    rows = np.hstack([frames, np.ones_like(frames)])
    sums, total = pairs.accumulate(scaled.varying_model(mixtures, True, True), rows, reference)
    static, expected = pairs.accumulate(linear.linearise(mixtures), frames, reference)
    assert total == pytest.approx(expected, rel=1e-5)
    for stats in (scaled.equivalent_stats(mixtures.gaussians, sums), scaled.ml_stats(mixtures.gaussians, sums)):
        np.testing.assert_allclose(np.column_stack([stats.count, stats.first, stats.second]), static, atol=2e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_equivalent_statistics_have_the_same_gradient(name):
    mixtures, rows, _, signed = varied(name)
    gaussians, (shifted, scale) = mixtures.gaussians, np.split(rows, 2, 1)
    sums, _ = pairs.accumulate(scaled.varying_model(mixtures, True, True), rows, signed)
    stats, weights = scaled.equivalent_stats(gaussians, sums), occupancies(mixtures, shifted, scale, signed)

    def gradient(objective):
        def of(parameters):
            return objective(dataclasses.replace(gaussians, **parameters)).sum()

        return jax.jit(jax.grad(of))({"means": gaussians.means, "coefficients": gaussians.coefficients})

    expected = gradient(lambda now: weights * log_densities(shifted, scale, now.means, now.precisions()))
    chex.assert_trees_all_close(gradient(lambda now: auxiliary(now, stats)), expected, rtol=1e-3, atol=2e-3)
    np.testing.assert_allclose(stats.count, weights.sum(0), atol=1e-4)


def test_pseudo_statistics_project_the_full_ones():
    mixtures, rows, reference, _ = varied("symmetric")
    sums, _ = pairs.accumulate(scaled.varying_model(mixtures, True, True), rows, reference)
    transform = np.random.default_rng(0).normal(size=(3, 3)).astype(np.float32)
    second = scaled.equivalent_stats(mixtures.gaussians, sums, full=True).second
    pseudo = scaled.equivalent_stats(mixtures.gaussians, sums, transform=transform).pseudo
    np.testing.assert_allclose(pseudo, np.einsum("ij,mjk,ik->mi", transform, second, transform), rtol=1e-4)


@pytest.mark.parametrize("approximate", [False, True])
def test_the_diagonal_update_is_the_papers(approximate):
    mixtures, rows, reference, _ = varied("diagonal")
    shifted, scale = np.split(rows, 2, 1)
    sums, _ = pairs.accumulate(scaled.varying_model(mixtures, True, True), rows, reference)
    new = static_update(mixtures, sums, FLOOR, approximate)[0].gaussians
    weights = occupancies(mixtures, shifted, scale, reference)[:, LIVE, None]
    emphasis = weights * (1 if approximate else scale[:, None] ** 2)
    means = (emphasis * shifted[:, None]).sum(0) / emphasis.sum(0)
    variances = (weights * (scale[:, None] * (shifted[:, None] - means)) ** 2).sum(0) / weights.sum(0)
    np.testing.assert_allclose(new.means[LIVE], means, atol=1e-5)
    np.testing.assert_allclose(1 / new.coefficients[LIVE], variances, rtol=1e-4)


def test_the_structured_update_raises_the_likelihood():
    mixtures, rows, reference, _ = varied("symmetric")
    totals = []
    for _ in range(4):
        sums, total = pairs.accumulate(scaled.varying_model(mixtures, True, True), rows, reference)
        mixtures = static_update(mixtures, sums, FLOOR)[0]
        totals.append(total)
    assert totals[1] > totals[0] + 1 and np.diff(totals).min() > -1e-3


def test_ebw_on_equivalent_statistics_raises_the_signed_likelihood():
    mixtures, rows, _, signed = varied("diagonal")
    model, gaussians = scaled.varying_model(mixtures, True, True), mixtures.gaussians
    sides = [signed._replace(weights=np.maximum(sign * signed.weights, 0)) for sign in (1, -1)]
    stats = [scaled.equivalent_stats(gaussians, pairs.accumulate(model, rows, side)[0]) for side in sides]
    new = dataclasses.replace(mixtures, gaussians=ebw.ebw_update(gaussians, *stats, FLOOR)[0])
    after = pairs.accumulate(scaled.varying_model(new, True, True), rows, signed)[1]
    assert after > pairs.accumulate(model, rows, signed)[1] + 1


def test_sums_of_the_wrong_form_are_refused():
    gaussians = system()[0].gaussians
    with pytest.raises(InputError, match="columns"):
        scaled.equivalent_stats(gaussians, np.ones((5, 8)))
    with pytest.raises(InputError, match="approximate=True"):
        scaled.ml_stats(gaussians, np.ones((5, 11)), approximate=True)
