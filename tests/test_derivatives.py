"""Each public function's derivative equals finite differences, or is refused.

The statistics are awkward on purpose: a spare slot, a component of one frame, and one that the floor holds back.
Compiling every case takes minutes, so most run only if JAXPMM_THOROUGH is set.
"""

import dataclasses
import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpmm import adaptation, discriminative, features, functional, hmm, precision, varying
from jaxpmm._src.precision import conjugate

RNG = np.random.default_rng(0)
OWNERS = np.append(np.arange(120) % 4, 4)
MIXING = np.eye(3) + 0.3 * RNG.normal(size=(6, 3, 3))
MIXING[3] *= [1, 1, 0.05]
FRAMES = np.einsum("tj,tjk->tk", RNG.normal(size=(121, 3)), MIXING[OWNERS]) + RNG.normal(size=(6, 3))[OWNERS]
OCCUPANCY = np.eye(6)[OWNERS] * RNG.uniform(0.7, 1, (121, 1))
RIVALS = np.roll(OCCUPANCY, 1, 0) * [0.3, 0.3, 0.3, 0.3, 0, 0]
STATES, FLOOR = np.arange(6) // 2, 0.02 * np.eye(3) + 0.004
BASIS = np.array([np.eye(3), *(MIXING[:3] + MIXING[:3].mT - 2 * np.eye(3))])
COEFFICIENTS = np.array([[1.0, 0.1, -0.2, 0.1], [2.0, -0.3, 0.2, 0.4]])
FAMILIES = {
    "diagonal": precision.Diagonal(),
    "full": precision.Full(),
    "block_diagonal": precision.BlockDiagonal(blocks=2),
    "stc": precision.STC(sweeps=2),
    "hlda_pmm": precision.HLDAPMM(sweeps=2, retained=2),
    "emllt": precision.EMLLT(order=4),
    "hybrid_emllt": precision.HybridEMLLT(order=4),
    "factored_stc": precision.FactoredSTC(order=4),
    "spam": precision.SPAM(order=4, mean_dim=2),
}


thorough = pytest.mark.skipif(not os.environ.get("JAXPMM_THOROUGH"), reason="set JAXPMM_THOROUGH=1 to run it")


def each(names, quick=()):
    return pytest.mark.parametrize("name", [pytest.param(x, marks=() if x in quick else thorough) for x in names])


@pytest.fixture(autouse=True)
def float64(monkeypatch):
    monkeypatch.setattr(conjugate, "_BISECTIONS", 52)  # Or its resolution would swamp the finite differences.
    with jax.enable_x64(True):
        yield


def direction(array, rng):
    """It keeps zeros, infinities and symmetry."""
    noise = rng.normal(size=np.shape(array))
    if noise.ndim > 1 and noise.shape == noise.mT.shape:
        noise = np.where(np.isclose(array, array.mT), (noise + noise.mT) / 2, noise)
    return np.nan_to_num(array, neginf=0) * noise


def assert_right(function, *arguments, tolerance=1e-4):
    """Reverse mode, for each output and along a random direction in each argument."""
    rng, (leaves, structure) = np.random.default_rng(1), jax.tree.flatten(jax.device_get(arguments))
    moving = [i for i, leaf in enumerate(leaves) if np.asarray(leaf).dtype.kind == "f"]
    directions = {i: direction(leaves[i], rng) for i in moving}

    def probes(sizes):
        moved = list(leaves)
        for i, size in zip(moving, sizes):
            moved[i] = leaves[i] + size * directions[i]
        found = [x for x in jax.tree.leaves(function(*structure.unflatten(moved))) if x.dtype.kind == "f"]
        return jnp.stack([(jnp.where(jnp.isneginf(x), 0, x).ravel() * np.cos(np.arange(x.size))).sum() for x in found])

    @jax.jit
    def value_and_slopes(sizes):
        values, pull_back = jax.vjp(probes, sizes)
        return values, jax.lax.map(lambda row: pull_back(row)[0], jnp.eye(len(values)))

    step, slopes = 1e-6, value_and_slopes(np.zeros(len(moving)))[1]
    changes = [value_and_slopes(move)[0] - value_and_slopes(-move)[0] for move in step * np.eye(len(moving))]
    expected = np.transpose(changes) / (2 * step)
    assert np.isfinite(expected).all() and np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(slopes, expected, rtol=tolerance, atol=tolerance / 10)


def stats_of(frames, occupancy=OCCUPANCY):
    return functional.full_stats(frames, occupancy)


def projected(gaussians, frames, occupancy):
    squares = functional.diagonal_stats(frames, occupancy).second
    return dataclasses.replace(functional.projected_stats(gaussians, frames, occupancy), pseudo=squares)


@functools.cache
def model(name):
    """A model of slightly other frames, so that an update has work to do."""
    frames = FRAMES + 0.3 * np.sin(np.arange(FRAMES.size)).reshape(FRAMES.shape)
    return precision.initialise(FAMILIES[name], jax.jit(stats_of)(frames), FLOOR)


def test_line_search():
    eigenvalues = np.array([[0.5, -0.3, 1.2], [0.5, 0.3, 1.2], [0.5, -0.3, 1.2]])
    assert_right(precision.line_search, eigenvalues, np.array([0.7, 0.9, -0.4]))
    # With no weight on the least eigenvalue, only positive definiteness stops the step.
    assert_right(precision.line_search, eigenvalues[0], 9.0, np.array([0.2, 0.0, 1.0]))
    # With no maximum, the step is the longest that the search tries.
    assert_right(precision.line_search, eigenvalues[1], 9.0)


def test_line_search_has_the_derivatives_of_its_closed_form():
    """With one eigenvalue w, the step is slope / (w^2 - slope w)."""
    found = jax.jit(jax.hessian(lambda x: precision.line_search(x[:1], x[1])))(np.array([1.5, 0.7]))
    expected = jax.jit(jax.hessian(lambda x: x[1] / (x[0] ** 2 - x[0] * x[1])))(np.array([1.5, 0.7]))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_coefficients_short_of_their_maximum():
    variances = np.einsum("ijk,bjk->bi", BASIS, MIXING[:2] @ MIXING[:2].mT)
    assert_right(precision.SPAM(iterations=2).fit_coefficients, BASIS, COEFFICIENTS, variances, FLOOR)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=thorough)])
def test_coefficients_at_their_maximum_have_the_inverse_of_its_curvature(dtype):
    family, basis, best = precision.SPAM(), BASIS, COEFFICIENTS[:1]
    variances = functools.partial(family.variances, basis)
    expected = np.linalg.inv(jax.jit(jax.jacfwd(variances))(best[0]))
    basis, best, floor, fitted = (np.asarray(x, dtype) for x in (basis, best, FLOOR, jax.jit(variances)(best)))
    found = jax.jit(jax.jacrev(lambda variances: family.fit_coefficients(basis, best, variances, floor)))(fitted)
    np.testing.assert_allclose(found[0, :, 0], expected, atol=1e-2 * np.abs(expected).max())


@each(FAMILIES, quick=["diagonal"])
def test_a_discriminative_update(name):
    def updated(gaussians, frames, numerator, denominator, floor, tau):
        sides = [projected(gaussians, frames, occupancy) for occupancy in (numerator, denominator)]
        return discriminative.ebw_update(gaussians, *sides, floor, prior=sides[0], tau=tau)

    assert_right(updated, model(name), FRAMES, OCCUPANCY, RIVALS, FLOOR, 5.0)


@each(FAMILIES)
def test_an_update_of_the_basis(name):
    def updated(frames, occupancy, fraction):
        stats = stats_of(frames, occupancy)
        return precision.update(model(name), stats, precision.variance_floor(stats, None, fraction), basis=True)

    model(name)
    assert_right(updated, FRAMES, OCCUPANCY, 0.05)


@each(["diagonal", "full", "block_diagonal", "stc", "hlda_pmm"])
def test_a_start(name):
    def started(frames, occupancy):
        groups = {"groups": STATES // 2, "num_groups": 2, "states": STATES, "num_states": 3}
        return precision.initialise(FAMILIES[name], stats_of(frames, occupancy), FLOOR, **groups)

    assert_right(started, FRAMES, OCCUPANCY)


@pytest.mark.parametrize("name", ["emllt", "hybrid_emllt", "factored_stc", "spam"])
def test_a_start_from_arbitrary_eigenvectors_is_refused(name):
    def started(frames):
        return precision.initialise(FAMILIES[name], stats_of(frames), FLOOR).coefficients.sum()

    with pytest.raises(NotImplementedError, match="has no derivative"):
        jax.eval_shape(jax.grad(started), FRAMES)


def test_a_floor_where_eigenvalues_are_equal():
    def floored(variances):
        return precision.Full().floor_variances(np.ones(3), None, variances, np.eye(3))

    variances = np.array([[0.5, 0, 0, 0.5, 0, 2], [3, 0, 0, 3, 0, 3]])
    assert_right(lambda change: floored(variances + change - 1), np.ones((2, 6)))


def test_a_sum_over_the_blocks_of_one_cluster():
    def within(frames, floor):
        stats, index = stats_of(frames, jnp.asarray(OCCUPANCY)), jnp.arange(6).reshape(3, 2)
        means = stats.first / jnp.maximum(stats.count, 1)[:, None]
        # The last block has the spare slot, whose covariance is no number.
        cluster = precision.Cluster(index, stats.count[index], *jnp.array([0, 2]), stats, means, floor, STATES, None, 3)
        return precision.within_covariance(cluster)

    assert_right(within, FRAMES, 40 * FLOOR)


def test_lda_where_eigenvalues_are_equal():
    """Two classes leave all but the first row arbitrary."""
    assert_right(lambda frames: precision.lda(stats_of(frames, OCCUPANCY[:, :2]))[0], FRAMES)


def test_weights_beside_a_spare_slot():
    def updated(log_weights, numerator, denominator, tau):
        return discriminative.ebw_weights(log_weights, STATES, 3, numerator, denominator, numerator, tau)

    log_weights = np.append(np.log([0.4, 0.6, 0.5, 0.5, 1]), -np.inf)
    assert_right(updated, log_weights, OCCUPANCY.sum(0), RIVALS.sum(0), 5.0)


@thorough
def test_projections():
    def projections(frames, occupancy):
        stats = stats_of(frames, occupancy)
        return precision.lda(stats), precision.hlda(stats, 2, 2)

    assert_right(projections, FRAMES, OCCUPANCY)


@thorough
def test_arithmetic_on_statistics():
    def smoothed(gaussians, frames, occupancy, rivals, tau):
        stats = projected(gaussians, frames, occupancy)
        return (
            precision.smooth_toward_state(gaussians, stats, STATES, 3, tau),
            precision.smooth_toward_diagonal(gaussians, stats, tau),
            precision.map_stats(gaussians, stats, tau),
            precision.ebw_stats(gaussians, stats_of(frames, occupancy), stats_of(frames, 6 * rivals), e=0.1),
            precision.auxiliary(gaussians, stats),
            precision.variance_floor(stats, gaussians),
            functional.log_densities(gaussians, frames),
        )

    assert_right(smoothed, model("emllt"), FRAMES, OCCUPANCY, RIVALS, 5.0)


def test_the_recursions_of_an_hmm():
    transitions = np.array([[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]])
    scores = np.vstack([FRAMES[:6], np.full((2, 3), -np.inf)])

    def recursions(graph, scores):
        return hmm.forward_backward(graph, scores, 6), hmm.viterbi(graph, scores, 6)

    assert_right(recursions, hmm.Graph.from_matrix(np.eye(3)[0], transitions), scores)


@each(["mpe", "mmi", "mce"], quick=["mce"])
def test_a_criterion_and_its_weights(name):
    source, target, word = np.array([[0, 0, 1, 1, 2, 0], [1, 2, 2, 3, 3, 0], [1, 2, 0, 3, 4, 0]])
    scores = np.append(FRAMES[:5, 0], -np.inf)
    lattice = discriminative.Competitors(source, target, word, scores, FRAMES[:6, 1], 0.3, np.array([1, 3]))
    assert_right(functools.partial(discriminative.arc_weights, discriminative.Criterion(name, 0.1)), lattice)


@each(["diagonal", "emllt"])
def test_transforms(name):
    def transforms(gaussians, frames, occupancy):
        speech = gaussians, frames, occupancy
        constrained = adaptation.cmllr(gaussians, adaptation.cmllr_stats(*speech), sweeps=2)
        return (
            adaptation.apply_transform(constrained, frames),
            adaptation.mllr(gaussians, adaptation.mllr_stats(*speech), "diagonal", 2),
            adaptation.mllr_variance(gaussians, adaptation.variance_stats(*speech), sweeps=2),
        )

    assert_right(transforms, model(name), FRAMES, OCCUPANCY)


@each(["diagonal", "spam"])
def test_fmpe_and_pmpe(name):
    def stepped(gaussians, frames, signed, floor):
        trajectory = varying.trajectory_of(gaussians, True, True, varying.TrajectoryOptions(isotropic=name == "spam"))
        trajectory = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, trajectory)
        slope = varying.trajectory_gradient(gaussians, trajectory, frames, signed, OCCUPANCY, floor * np.eye(3))
        moved = varying.trajectory_step(trajectory, slope, 0.01)
        densities = varying.log_densities(gaussians, moved, frames)
        return slope.total, densities, varying.static_stats(gaussians, moved, frames, OCCUPANCY)

    assert_right(stepped, model(name), FRAMES, OCCUPANCY - RIVALS, 0.02, tolerance=1e-3)


@thorough
def test_splines():
    def trained(gaussians, frames, conditioning, numerator, denominator):
        splines = varying.flat_splines(gaussians, conditioning, 3)
        new = varying.update_splines(gaussians, splines, frames, conditioning, numerator, denominator, variances=True)
        return new, varying.spline_log_densities(*new, frames, conditioning)

    assert_right(trained, model("diagonal"), FRAMES, np.sin(np.arange(121.0))[:, None], OCCUPANCY, RIVALS)


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
def test_the_front_end(kind):
    options = features.FeatureOptions(kind, num_ceps=4, num_mel_bins=6, lpc_order=3)
    samples = np.append(np.random.default_rng(0).normal(0, 1000, 400), np.zeros(300))  # It ends in digital silence.

    def front_end(samples):
        return features.deltas(features.cepstra(features.mel_spectrum(samples, 8000, options), 8000, options))

    assert_right(front_end, samples)
