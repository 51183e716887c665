"""EBW, I-smoothing and MAP on synthetic statistics. tests/precision runs EBW over every family."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
import scipy.optimize

from jaxpmm._src.discriminative import ebw
from jaxpmm._src.discriminative.smoothing import least_constant
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.full import Full
from jaxpmm._src.precision.spam import SPAM
from jaxpmm._src.precision.statistics import auxiliary, moments
from jaxpmm._src.precision.stc import STC

FLOOR = 1e-4 * np.eye(3)
ROWS = np.eye(3) + 0.3 * np.random.default_rng(0).normal(size=(3, 3))


def draw(seed, scale=1.0):
    frames = scale * np.random.default_rng(seed).normal(size=(5, 30, 3)) @ ROWS + 0.3 * seed
    return Stats(np.full(5, 30.0), frames.sum(1), frames.mT @ frames)


NUMERATOR, DENOMINATOR = draw(1), draw(2, 1.3)


def gaussians(family):
    rng = np.random.default_rng(4)
    basis, coefficients = np.ones(3), rng.uniform(0.5, 2, (5, 3))
    if isinstance(family, STC):
        basis = ROWS
    if isinstance(family, SPAM):
        basis = np.stack([np.eye(3), 0.1 * (ROWS + ROWS.T), 0.1 * ROWS @ ROWS.T])
    if isinstance(family, Full):
        coefficients = rng.uniform(0.5, 1, (5, 6)) * [2, 0.5, -0.5, 2, 0.5, 2]
    return Gaussians(family, rng.normal(size=(5, 3)), coefficients, basis[None], np.zeros(5, int))


def project(model, stats, transform=None):
    pseudo = None if transform is None else np.einsum("ij,mjk,ik->mi", transform, stats.second, transform)
    return Stats(stats.count, stats.first, model.family.traces(jax.numpy.asarray(model.basis[0]), stats.second), pseudo)


@jax.jit
def least(model, stats, transform=None):
    return least_constant(model, stats, moments(model, stats, transform), transform)


def smoothed_covariances(model, stats, constants):
    means, count = model.means, stats.count + constants
    own = np.linalg.inv(np.asarray(model.precisions(), float)) + means[:, :, None] * means[:, None]
    new = (stats.first + constants[:, None] * means) / count[:, None]
    return (stats.second + constants[:, None, None] * own) / count[:, None, None] - new[:, :, None] * new[:, None]


@pytest.mark.parametrize(
    ("family", "form", "rows"),
    [
        (SPAM(), "full", None),
        (Full(), "projected", None),
        (Diagonal(), "projected", np.eye(3)),
        (STC(), "projected", ROWS),
    ],
)
def test_the_least_constant_is_tight(family, form, rows):
    model, stats = gaussians(family), NUMERATOR - DENOMINATOR
    constant = np.asarray(least(model, stats if form == "full" else project(model, stats)), float)
    for factor, sign in ((0.999, -1), (1.001, 1)):
        new = smoothed_covariances(model, stats, factor * constant)
        variances = np.linalg.eigvalsh(new) if rows is None else np.einsum("ij,mjk,ik->mi", rows, new, rows)
        assert (np.sign(variances.min(1)) == sign).all()


def test_the_pseudo_constant_covers_its_rows_and_is_below_the_exact_one():
    model, stats = gaussians(SPAM()), NUMERATOR - DENOMINATOR
    constant = np.asarray(least(model, project(model, stats, ROWS), ROWS), float)
    assert (constant <= least(model, stats)).all()
    variances = np.einsum("ij,mjk,ik->mi", ROWS, smoothed_covariances(model, stats, constant), ROWS)
    np.testing.assert_allclose(variances.min(1), 0, atol=1e-3)
    with pytest.raises(InputError, match="pseudo"):
        least(model, project(model, stats))


def test_a_large_constant_follows_the_criterions_gradient():
    """The step is the gradient times the inverse Fisher information of one frame, over D."""
    with jax.enable_x64(True):
        model, constant = gaussians(SPAM(iterations=10)), 1e6
        new = ebw.ebw_update(model, NUMERATOR, DENOMINATOR, FLOOR, e=constant / 30)[0]

        def criterion(means, coefficients):
            changed = dataclasses.replace(model, means=means, coefficients=coefficients)
            return auxiliary(changed, NUMERATOR - DENOMINATOR).sum()

        by_means, by_coefficients = jax.jit(jax.grad(criterion, (0, 1)))(model.means, model.coefficients)
        precisions = np.asarray(model.precisions())
        products = np.linalg.inv(precisions)[:, None] @ model.basis[0]
        fisher = 0.5 * np.einsum("mijk,mlkj->mil", products, products)
        found = constant * np.einsum("mil,ml->mi", fisher, new.coefficients - model.coefficients)
        np.testing.assert_allclose(found, by_coefficients, rtol=1e-2, atol=1e-2)
        found = constant * np.einsum("mjk,mk->mj", precisions, new.means - model.means)
        np.testing.assert_allclose(found, by_means, rtol=1e-3)


@pytest.mark.parametrize("kind", ["ml", "mmi", "fixed"])
def test_a_large_weight_returns_the_prior(kind):
    model = gaussians(STC())
    ml, numerator, denominator = (project(model, stats) for stats in (draw(3), NUMERATOR, DENOMINATOR))
    if kind == "ml":
        prior, wanted = ml, update.update(model, ml, FLOOR)[0]
    elif kind == "mmi":
        prior = ebw.ebw_stats(model, ml, denominator, ml, 50.0)
        wanted = ebw.ebw_update(model, ml, denominator, FLOOR, prior=ml, tau=50.0)[0]
    else:
        wanted = dataclasses.replace(model, means=model.means + 1, coefficients=2 * model.coefficients)
        prior = moments(wanted, numerator)
    found = ebw.ebw_update(model, numerator, denominator, FLOOR, prior=prior, tau=1e8)[0]
    chex.assert_trees_all_close(found, wanted, rtol=1e-3, atol=1e-4)


def test_components_with_no_statistics_stay_put():
    model = gaussians(STC())
    numerator, denominator = (project(model, s.scaled(np.array([0.0, 1, 1, 1, 1]))) for s in (NUMERATOR, DENOMINATOR))
    new = ebw.ebw_update(model, numerator, denominator, FLOOR, prior=numerator, tau=50.0)[0]
    assert np.isclose(new.means, model.means).all(1).tolist() == [True, False, False, False, False]
    np.testing.assert_allclose(new.coefficients[0], model.coefficients[0], rtol=1e-6)


def test_a_basis_update_raises_the_criterion():
    model, difference = gaussians(STC()), NUMERATOR - DENOMINATOR
    new = ebw.ebw_update(model, NUMERATOR, DENOMINATOR, FLOOR, basis=True)[0]
    assert np.abs(new.basis - model.basis).max() > 0.01
    assert auxiliary(new, difference).sum() > auxiliary(model, difference).sum()


def test_map_interpolates_means_and_weights():
    model = gaussians(STC())
    new = update.update(model, ebw.map_stats(model, project(model, NUMERATOR), 10.0), FLOOR)[0]
    np.testing.assert_allclose(new.means, (NUMERATOR.first + 10 * model.means) / 40, atol=1e-5)
    weights = ebw.map_weights(np.log([0.5, 0.5]), np.zeros(2, int), 1, np.array([30.0, 0]), 10.0)
    np.testing.assert_allclose(np.exp(weights), [35 / 40, 5 / 40], rtol=1e-5)


def test_weights_equal_a_general_optimisers():
    old, states = np.array([0.5, 0.3, 0.2, 0.9, 0.1]), np.array([0, 0, 0, 1, 1, 0])
    numerator, denominator = np.array([10.0, 8, 1, 0, 0, 0]), np.array([12.0, 3, 4, 0, 0, 0])
    log_weights = np.r_[np.log(old), -np.inf]
    best = scipy.optimize.minimize(
        lambda c: denominator[:3] @ (c / old[:3]) - numerator[:3] @ np.log(c),
        old[:3],
        bounds=[(1e-6, 1)] * 3,
        constraints={"type": "eq", "fun": lambda c: c.sum() - 1},
        tol=1e-10,
    )
    found = ebw.ebw_weights(log_weights, states, 2, numerator, denominator)
    np.testing.assert_allclose(np.exp(found), [*best.x, 0.9, 0.1, 0], atol=1e-4)
    found = ebw.ebw_weights(log_weights, states, 2, numerator, denominator, np.array([1.0, 1, 2, 1, 1, 0]), 1e7)
    np.testing.assert_allclose(np.exp(found), [0.25, 0.25, 0.5, 0.5, 0.5, 0], atol=1e-4)
