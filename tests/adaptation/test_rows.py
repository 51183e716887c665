"""The row update against the likelihood that it stands for, on synthetic frames."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxpmm._src.adaptation import cmllr, mllr, rows

maximise = jax.jit(rows.maximise, static_argnames="jacobian")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


class Problem:
    """Frames that each have a Gaussian of their own, with the objective written out frame by frame."""

    def __init__(self, step, diagonal, d=4, size=60):
        rng = np.random.default_rng(1)
        roots = rng.normal(size=(5, d, 2))
        self.basis = np.eye(d)[:, :, None] * np.eye(d) if diagonal else roots @ roots.swapaxes(1, 2) / d
        self.step, self.matrices, self.jacobian = step, None if diagonal else self.basis, step != "mllr"
        coefficients, self.count = rng.lognormal(0, 1.2, (size, len(self.basis))), rng.uniform(size=size)
        self.precisions = np.einsum("ti,ijk->tjk", coefficients, self.basis)
        self.means = rng.normal(size=(size, d)) * 2
        # Near the model, so that both optimisers climb the same hill.
        noise = np.linalg.solve(np.linalg.cholesky(self.precisions).mT, rng.normal(size=(size, d, 1)))[..., 0]
        self.frames = (self.means + noise) @ (np.eye(d) + 0.05 * rng.normal(size=(d, d))) + 0.1
        first = self.count[:, None] * self.frames
        pull, pulled = (np.einsum("tjk,tk->tj", self.precisions, v) for v in (self.means, first))
        parameters = self.count[:, None] * np.column_stack([np.zeros(size), pull, -coefficients / 2])
        self.stats = jax.jit(cmllr.statistics)(self.frames, self.count, parameters)
        if step == "mllr":
            self.stats = jax.jit(mllr.mean_statistics)(self.count, pulled, self.means, coefficients)
        if step == "variance":
            centring = jax.jit(mllr.centring_statistics)(self.count, first, self.means, coefficients)
            self.stats = mllr.variance_statistics(self.stats, centring)

    def likelihood(self, transform):
        frames = self.frames if self.step == "mllr" else self.frames @ transform[:, :-1].T + transform[:, -1]
        means = self.means if self.step == "cmllr" else self.means @ transform[:, :-1].T + transform[:, -1]
        distances = np.einsum("tj,tjk,tk->t", frames - means, self.precisions, frames - means)
        return self.count @ (self.jacobian * np.linalg.slogdet(transform[:, :-1])[1] - distances / 2)

    def solve(self, free, updates):
        return np.asarray(maximise(np.eye(4, 5), self.stats, self.matrices, free, updates, self.jacobian))


@pytest.mark.parametrize("diagonal", [True, False])
@pytest.mark.parametrize("step", ["cmllr", "mllr", "variance"])
def test_rows_climb_to_the_optimum_of_a_general_optimiser(step, diagonal):
    problem = Problem(step, diagonal)
    auxiliary = jax.jit(lambda x: rows.auxiliary(x, problem.stats, problem.matrices, problem.jacobian))
    for form in ("full", "block", "diagonal") + ("bias",) * (step != "variance"):
        free = rows.free_entries(form, 4, 2)
        free[:, -1] = step != "variance"
        path = [problem.solve(free, updates) for updates in [*range(12), 2000]]
        values = np.array([problem.likelihood(transform) for transform in path])
        assert np.diff(values).min() > -1e-9 and values[-1] > values[0]
        chex.assert_trees_all_close(np.diff([auxiliary(transform) for transform in path]), np.diff(values), atol=1e-8)

        def fill(entries, free=free):
            transform = np.eye(4, 5)
            transform[free] = entries
            return transform

        best = scipy.optimize.minimize(lambda x: -problem.likelihood(fill(x)) / 60, np.eye(4, 5)[free], tol=1e-8)
        chex.assert_trees_all_close(path[-1], fill(best.x), atol=1e-4)


@pytest.mark.parametrize("d", [3, 4])
def test_compact_statistics_equal_the_full_ones(d):
    problem = Problem("cmllr", False, d)
    extended = np.column_stack([problem.frames, np.ones(60)])
    full = np.einsum("t,tjk,ta,tb->jkab", problem.count, problem.precisions, extended, extended)
    chex.assert_trees_all_close(rows.expand(problem.stats, problem.basis), full, atol=1e-9)


def test_a_row_takes_the_negative_root_when_that_is_higher():
    problem = Problem("cmllr", True)
    flipped = rows.TransformStats(problem.stats.count, -problem.stats.first, problem.stats.second)
    free = rows.free_entries("diagonal", 4)
    chex.assert_trees_all_close(maximise(np.eye(4, 5), flipped, None, free, 40, True), -problem.solve(free, 40))


def test_the_priors_are_flat_at_the_identity(synthetic):
    gaussians = synthetic.gaussians
    matrices = jax.vmap(gaussians.family.matrices)(gaussians.basis).reshape(-1, 4, 4)

    @jax.jit
    def slopes(gaussians):
        prior, slope = cmllr.expected_statistics(gaussians), jax.grad(rows.auxiliary)
        return slope(np.eye(4, 5), prior, matrices), slope(np.eye(4, 5), mllr.mean_prior(prior), matrices, False)

    chex.assert_trees_all_close(np.array(slopes(gaussians)), np.zeros((2, 4, 5)), atol=1e-4)


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_estimation_under_vmap_lowers_for_accelerators(platform):
    def estimate(frames, occupancy, parameters, matrices):
        stats = cmllr.statistics(frames, occupancy, parameters)
        stats = mllr.variance_statistics(stats, mllr.centring_statistics(occupancy, frames, frames, frames))
        stats += mllr.mean_statistics(occupancy, frames, frames, frames)
        solve = functools.partial(rows.maximise, rows.identity(4), stats, free=rows.free_entries("full", 4), updates=8)
        return rows.auxiliary(solve(matrices) + solve(None), stats, matrices)

    with jax.enable_x64(False):
        shapes = [jax.ShapeDtypeStruct(s, jnp.float32) for s in [(2, 9, 4), (2, 9), (2, 9, 9), (2, 4, 4, 4)]]
        exported = jax.export.export(jax.jit(jax.vmap(estimate)), platforms=[platform])(*shapes)
    assert exported.out_avals[0].shape == (2,)
