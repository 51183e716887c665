"""The public functions of fMPE, pMPE and the splines, against SciPy's densities and autodiff."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.stats

from jaxpmm import functional, precision, varying

RNG = np.random.default_rng(0)
OCCUPANCY = jax.nn.one_hot(RNG.integers(3, size=200), 3)
FRAMES = jnp.asarray(RNG.normal(size=(200, 3)) @ RNG.normal(size=(3, 3)) + 2 * OCCUPANCY)
SIGNED, FLOOR = jnp.asarray(RNG.normal(size=(200, 3))), 1e-3 * np.eye(3, dtype="f")
DIAGONAL = precision.initialise(precision.Diagonal(), functional.full_stats(FRAMES, OCCUPANCY), FLOOR)


def model(family, isotropic):
    gaussians = precision.initialise(family, functional.full_stats(FRAMES, OCCUPANCY), FLOOR)
    zero = varying.trajectory_of(gaussians, True, True, varying.TrajectoryOptions(isotropic=isotropic))
    rng = np.random.default_rng(1)
    return gaussians, dataclasses.replace(
        zero, **{k: rng.normal(0, 0.01, v.shape).astype("f") for k, v in zero.projections.items()}
    )


forms = pytest.mark.parametrize(
    ("family", "isotropic"), [(precision.Diagonal(), False), (precision.SPAM(order=4), True)]
)


@forms
def test_densities_are_those_of_the_moving_gaussian(family, isotropic):
    gaussians, trajectory = model(family, isotropic)
    shift, scale = map(np.asarray, jax.jit(varying.shift_and_scale)(trajectory, FRAMES))
    assert scale.shape == (200, 1 if isotropic else 3) and scale.std() > 0.01
    found = jax.jit(jax.vmap(varying.log_densities, (None, None, 0)))(gaussians, trajectory, FRAMES[None])[0]
    for t, m in [(0, 0), (57, 1), (199, 2)]:
        covariance = np.linalg.inv(gaussians.precisions()[m] * np.outer(scale[t], scale[t]))
        expected = scipy.stats.multivariate_normal(gaussians.means[m] + shift[t], covariance).logpdf(FRAMES[t])
        assert found[t, m] == pytest.approx(expected, rel=1e-3)


@forms
def test_the_direct_gradient_is_autodiffs_and_a_step_gains_what_was_asked(family, isotropic):
    gaussians, trajectory = model(family, isotropic)

    @jax.jit
    def objective(projections):
        return (SIGNED * varying.log_densities(gaussians, dataclasses.replace(trajectory, **projections), FRAMES)).sum()

    slope = jax.jit(varying.trajectory_gradient)(gaussians, trajectory, FRAMES, SIGNED)
    chex.assert_trees_all_close(slope.total, jax.grad(objective)(trajectory.projections), rtol=1e-3, atol=0.05)
    moved = jax.jit(varying.trajectory_step)(trajectory, slope, 0.01)
    assert objective(moved.projections) - objective(trajectory.projections) == pytest.approx(2 * 0.01 * 200, rel=0.05)


@forms
def test_the_static_update_is_a_stationary_point(family, isotropic):
    gaussians, trajectory = model(family, isotropic)
    stats = jax.jit(varying.static_stats)(gaussians, trajectory, FRAMES, OCCUPANCY)
    for _ in range(3):
        gaussians = precision.update(gaussians, stats, FLOOR)[0]

    def objective(means, coefficients):
        moved = dataclasses.replace(gaussians, means=means, coefficients=coefficients)
        return (OCCUPANCY * varying.log_densities(moved, trajectory, FRAMES)).mean()

    slopes = jax.jit(jax.grad(objective, (0, 1)))(gaussians.means, gaussians.coefficients)
    chex.assert_trees_all_close(slopes, jax.tree.map(jnp.zeros_like, slopes), atol=1e-3)


def test_the_complete_gradient_is_autodiffs_through_the_update():
    gaussians, trajectory = model(precision.Diagonal(), False)

    def trained(trajectory):
        return precision.update(gaussians, varying.static_stats(gaussians, trajectory, FRAMES, OCCUPANCY), FLOOR)[0]

    def objective(projections):
        moved = dataclasses.replace(trajectory, **projections)
        return (SIGNED * varying.log_densities(trained(moved), moved, FRAMES)).sum()

    slope = jax.jit(varying.trajectory_gradient)(trained(trajectory), trajectory, FRAMES, SIGNED, OCCUPANCY, FLOOR)
    chex.assert_trees_all_close(slope.total, jax.jit(jax.grad(objective))(trajectory.projections), rtol=1e-2, atol=0.1)


def test_splines_learn_a_trend_and_score_as_scipy_does():
    values = jnp.linspace(-1, 1, 200)[:, None]
    frames, gaussians, splines = FRAMES + 3 * values, DIAGONAL, jax.jit(varying.flat_splines)(DIAGONAL, values)
    update = jax.jit(jax.vmap(varying.update_splines, (None, None, 0, None, None)))
    for _ in range(3):
        gaussians, splines = jax.tree.map(lambda x: x[0], update(gaussians, splines, frames[None], values, OCCUPANCY))
    curve = scipy.interpolate.CubicSpline(splines.knots[0], splines.offsets, axis=2, bc_type="natural")
    means = np.asarray(gaussians.means)[..., None] + curve(values[:, 0])
    np.testing.assert_allclose((means[..., 150] - means[..., 50]).mean(), 3, atol=0.5)
    expected = scipy.stats.norm(means.T, np.asarray(gaussians.coefficients.T) ** -0.5).logpdf(frames[..., None]).sum(1)
    chex.assert_trees_all_close(
        jax.jit(varying.spline_log_densities)(gaussians, splines, frames, values), expected, rtol=1e-3
    )
