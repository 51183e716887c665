"""The two-pass gradient against autodiff through the whole computation. All data is synthetic."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from varying.synthetic import (
    FLOOR,
    FRAMES,
    LENGTHS,
    LIVE,
    OFFSETS,
    dense_rows,
    direct_gradient,
    gradient_of,
    log_densities,
    newton,
    occupancies,
    random_trajectory,
    static_update,
    system,
)

from jaxpmm._src.gaussians import pairs
from jaxpmm._src.precision import update
from jaxpmm._src.precision.statistics import smooth_toward_diagonal
from jaxpmm._src.varying import gradient, scaled, trajectory


def two_pass(path, mixtures, frames, reference, signed, floor=FLOOR, approximate=False, iterations=12, min_count=None):
    """Trains the static parameters, then returns them and the complete gradient."""
    rows = path.apply(frames, LENGTHS)
    for iteration in range(iterations + 1):
        model = scaled.varying_model(mixtures, path.scaled, True)
        sums, _ = pairs.accumulate(model, rows, reference)
        if iteration < iterations:
            mixtures = static_update(mixtures, sums, floor, approximate, min_count)[0]
    signed_sums, _ = pairs.accumulate(model, rows, signed)
    cotangent = gradient.statistics_cotangent(mixtures, sums, signed_sums, floor, approximate, min_count)
    terms = [gradient.Term(signed, model.parameters), gradient.Term(reference, cotangent)]
    return mixtures, gradient_of(path, model, frames, LENGTHS, rows, terms)


def by_autodiff(path, mixtures, frames, reference, signed, floor=FLOOR, approximate=False, min_count=0):
    """Differentiates the criterion densely. With no reference, the static parameters are held fixed."""
    gaussians, family = mixtures.gaussians, mixtures.gaussians.family
    now = dense_rows(path, frames, path.projections)
    weights = occupancies(mixtures, *now, signed)[:, LIVE]
    matrices = jax.vmap(family.matrices)(gaussians.basis[gaussians.groups[LIVE]])
    old = gaussians.means[LIVE], gaussians.precisions()[LIVE]
    shares = None if reference is None else occupancies(mixtures, *now, reference)[:, LIVE]

    def estimate(shifted, scale):
        counts = shares.sum(0)
        if approximate:
            means = shares.T @ shifted / counts[:, None]
        else:
            pulls = jnp.einsum("tm,tj,mjk,tk->tmjk", shares, scale, old[1], scale)
            means = jnp.linalg.solve(pulls.sum(0), jnp.einsum("tmjk,tk->mj", pulls, shifted)[..., None])[..., 0]
        residuals = scale[:, None] * (shifted[:, None] - means)
        variances = jnp.einsum("tm,tmj,mijk,tmk->mi", shares / counts, residuals, matrices, residuals)
        if family.num_tied(None):
            variances = variances.at[:, -1].set(counts @ variances[:, -1] / counts.sum())
        if family.semidefinite:
            coefficients = 1 / jnp.maximum(variances, jnp.einsum("mijk,jk->mi", matrices, floor))
        else:
            coefficients = jax.vmap(newton)(matrices, gaussians.coefficients[LIVE], variances)
        moved = (counts >= min_count)[:, None]
        precisions = jnp.einsum("mi,mijk->mjk", coefficients, matrices)
        return jnp.where(moved, means, old[0]), jnp.where(moved[..., None], precisions, old[1])

    def criterion(projections):
        rows = dense_rows(path, frames, projections)
        return (weights * log_densities(*rows, *(old if reference is None else estimate(*rows)))).sum()

    return jax.jit(jax.grad(criterion))(path.projections)


def assert_same(actual, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(actual[name], value, atol=1e-3 * np.abs(value).max())
    assert actual.keys() == expected.keys()


@pytest.mark.parametrize(
    "name,scale,options",
    [
        ("diagonal", False, {}),
        ("diagonal", True, {}),
        ("diagonal", True, {"approximate": True}),
        ("diagonal", True, {"floor": np.diag([0.001, 0.9, 0.001]).astype(np.float32), "min_count": 60.0}),
        ("tied", False, {}),
        ("symmetric", False, {}),
        ("symmetric", True, {}),
    ],
)
def test_the_complete_gradient_equals_autodiff(name, scale, options):
    mixtures, *data = system(name)
    path = random_trajectory(mixtures, scale)
    mixtures, result = two_pass(path, mixtures, *data, **options)
    assert_same(result.total, by_autodiff(path, mixtures, *data, **options))


def test_the_direct_gradient_equals_autodiff_with_floored_scales_and_adds_over_chunks(monkeypatch):
    monkeypatch.setattr(gradient, "_BUDGET", 1000)
    mixtures, frames, _, signed = system()
    path = random_trajectory(mixtures, scale_floor=0.9)
    rows = path.apply(frames, LENGTHS)
    assert (rows[:, 3:] == np.float32(0.9)).any()

    def chunk(offsets):
        part = slice(offsets[0], offsets[-1])
        kept = signed.where((signed.frames >= part.start) & (signed.frames < part.stop))
        kept = kept._replace(frames=kept.frames - part.start)
        return direct_gradient(path, mixtures, frames[part], offsets - part.start, rows[part], kept)

    result = chunk(OFFSETS[:4]) + chunk(OFFSETS[3:])
    assert_same(result.total, by_autodiff(path, mixtures, frames, None, signed))
    chex.assert_trees_all_close(result, chunk(OFFSETS), rtol=1e-4, atol=1e-2)
    assert result.frames == FRAMES
    assert result.count.sum() == pytest.approx(trajectory.features(path, frames)[0].sum())


@pytest.mark.parametrize("iterations", [0, 12])
def test_one_centroid_has_no_complete_gradient(iterations):
    mixtures, *data = system()
    path = random_trajectory(mixtures, count=1, offset_features=False, context_expansion=False)
    result = two_pass(path, mixtures, *data, iterations=iterations)[1]
    for name, total in result.total.items():
        assert (np.abs(total) < 1e-5 * result.magnitude[name]).all()


def test_a_common_scale_has_no_gradient_when_the_update_shrinks_correlations():
    mixtures, frames, reference, signed = system("symmetric")
    frames = frames + 0.7 * np.roll(frames, 1, 1)  # For there to be correlations.
    path = random_trajectory(mixtures, count=1, offset_features=False, context_expansion=False, isotropic=True)
    rows = path.apply(frames, LENGTHS)
    for _ in range(30):
        model = scaled.varying_model(mixtures, True, isotropic=True)
        sums, signed_sums = (pairs.accumulate(model, rows, own)[0] for own in (reference, signed))
        stats = smooth_toward_diagonal(mixtures.gaussians, scaled.ml_stats(mixtures.gaussians, sums), 200.0)
        mixtures = dataclasses.replace(mixtures, gaussians=update.update(mixtures.gaussians, stats, FLOOR)[0])

    def share(smoothing):
        cotangent = gradient.statistics_cotangent(mixtures, sums, signed_sums, FLOOR, diagonal_smoothing=smoothing)
        terms = [gradient.Term(signed, model.parameters), gradient.Term(reference, cotangent)]
        result = gradient_of(path, model, frames, LENGTHS, rows, terms)
        return abs((result.total["scale"] / result.magnitude["scale"]).item())

    assert share(200.0) < 0.02 * share(0.0)


@pytest.mark.parametrize("name", ["diagonal", "symmetric"])
def test_the_kernels_lower_for_accelerators(name):
    mixtures = system(name)[0]
    model = scaled.varying_model(mixtures, True, True)
    rows, features = np.ones((5, 6), np.float32), model.parameters
    for traced in (
        scaled.varying_model.trace(mixtures, True, True),
        gradient.statistics_cotangent.trace(mixtures, features, features, FLOOR, False, None),
        gradient.pull_back_kernel.trace(model.expand, 0, rows, features),
    ):
        assert "callback" not in traced.lower(lowering_platforms=("tpu", "cuda")).as_text()
