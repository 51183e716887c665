"""The block kernels and the other scorers against dense SciPy arithmetic."""

import chex
import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxpmm._src import backend
from jaxpmm._src.decoding import dense
from jaxpmm._src.decoding.scorer import TILE, HostModel, all_scores, score_pairs
from jaxpmm._src.gaussians import direct, host_sums, linear, observe, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.device_pairs import Tabled
from jaxpmm._src.gaussians.linear import component_scores, linearise
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.stc import STC

RNG = np.random.default_rng(0)
D, STATES = 3, np.array([2, 0, 0, 1, 2, 2, 2, 2, 0, 1], np.int32)
FRAMES = RNG.normal(size=(TILE + 37, D)).astype(np.float32)
PAIRS = Pairs(*RNG.integers(0, [[len(FRAMES)], [3]], (2, 900)).astype(np.int32), RNG.normal(size=900).astype("f4"))


@pytest.fixture(scope="module")
def mixtures():
    """Two bases, states of unequal size, and a spare slot."""
    basis = np.eye(D) + 0.3 * RNG.normal(size=(2, D, D))
    arrays = (x.astype(np.float32) for x in (RNG.normal(size=(10, D)), RNG.uniform(0.5, 2, (10, D)), basis))
    log_weights = np.append(np.log(RNG.uniform(0.1, 1, 9)), -np.inf).astype(np.float32)
    return Mixtures(Gaussians(STC(), *arrays, (STATES == 1).astype(np.int32)), log_weights, STATES, 3)


@pytest.fixture(scope="module")
def joint(mixtures):
    return densities_of(mixtures)


def densities_of(mixtures):
    gaussians = mixtures.gaussians
    rows = gaussians.basis[gaussians.groups].astype(float)
    covariances = np.linalg.inv(np.einsum("mij,mi,mik->mjk", rows, gaussians.coefficients, rows))
    densities = [scipy.stats.multivariate_normal(*pair).logpdf(FRAMES) for pair in zip(gaussians.means, covariances)]
    return np.array(densities).T + mixtures.log_weights


def by_state(joint):
    return np.stack([scipy.special.logsumexp(joint[:, s == STATES], 1) for s in range(3)], 1)


def occupancy(joint):
    own = np.where(PAIRS.states[:, None] == STATES, joint[PAIRS.frames], -np.inf)
    return scipy.special.softmax(own, 1) * PAIRS.weights[:, None]


def test_states_keep_their_own_scores_across_runs_of_blocks():
    rng = np.random.default_rng(1)
    states = np.repeat(np.arange(1200, dtype=np.int32), rng.choice([1, 2, 4, 5], 1200, p=[0.3, 0.3, 0.3, 0.1]))
    means, precisions = rng.uniform(0.5, 2, (2, len(states), D)).astype(np.float32)
    gaussians = Gaussians(Diagonal(), means, precisions, np.ones((1, D), np.float32), 0 * states)
    model = linearise(Mixtures(gaussians, np.zeros(len(states), np.float32), states, 1200))
    densities = scipy.stats.norm.logpdf(FRAMES[:5, None], means, precisions**-0.5).sum(2)
    expected = np.logaddexp.reduceat(densities, np.searchsorted(states, range(1200)), 1)
    np.testing.assert_allclose(all_scores(dense.DenseModel(model)(FRAMES[:5])), expected, atol=2e-4)


@pytest.mark.parametrize("name", ["host", "jax"])
def test_the_components_of_a_state_may_have_different_bases(mixtures, name):
    mixed = mixtures.replace(gaussians=mixtures.gaussians.replace(groups=np.arange(10, dtype=np.int32) % 2))
    assert mixed.mixed_bases and not mixtures.mixed_bases
    expected = by_state(densities_of(mixed))
    with backend.using(name):
        np.testing.assert_allclose(all_scores(dense.state_scoring(linearise(mixed))(FRAMES)), expected, atol=2e-4)
        found = pairs.pair_scoring(linearise(mixed))(FRAMES, PAIRS)
    np.testing.assert_allclose(found, expected[PAIRS.frames, PAIRS.states], atol=2e-4)


def test_every_scorer_equals_scipy(mixtures, joint):
    model, expected = linearise(mixtures), by_state(joint)
    np.testing.assert_allclose(component_scores(model, FRAMES), joint, atol=2e-4)
    np.testing.assert_allclose(all_scores(dense.DenseModel(model)(FRAMES)), expected, atol=2e-4)
    some = jax.jit(dense.scores_of, static_argnums=3)(Tabled.of(model), FRAMES, np.array([2, -1, 1]), 8)
    np.testing.assert_allclose(some[::2], expected.T[:0:-1], atol=2e-4)
    for side in ("host", "jax"):
        with backend.using(side):
            np.testing.assert_allclose(pairs.pair_scoring(model)(FRAMES, PAIRS), expected[PAIRS[:2]], atol=2e-4)
    np.testing.assert_allclose(score_pairs(HostModel(model)(FRAMES), PAIRS), expected[PAIRS[:2]], atol=2e-4)
    np.testing.assert_allclose(all_scores(HostModel(model)(FRAMES)), expected, atol=2e-4)


def test_the_host_squares_a_diagonal_models_frames_as_scipy_does(mixtures):
    unit = mixtures.gaussians.replace(basis=np.eye(D, dtype=np.float32)[None], groups=0 * STATES)
    joint, diagonal = (
        densities_of(mixtures.replace(gaussians=unit)),
        unit.replace(family=Diagonal(), basis=unit.basis[:, 0]),
    )
    model, gamma = linearise(mixtures.replace(gaussians=diagonal)), occupancy(joint)
    features, values = np.column_stack([np.ones(len(FRAMES)), FRAMES, FRAMES**2]), unit.means
    assert observe.form_of(model.expand, D) == observe.Form(0, D, D)
    assert observe.form_of(model.expand, D + 1) is None  # The kernels check no bounds.
    np.testing.assert_allclose(all_scores(HostModel(model)(FRAMES)), by_state(joint), atol=2e-4)
    np.testing.assert_allclose(pairs.pair_scoring(model)(FRAMES, PAIRS), by_state(joint)[PAIRS[:2]], atol=2e-4)
    np.testing.assert_allclose(pairs.accumulate(model, FRAMES, PAIRS)[0], gamma.T @ features[PAIRS.frames], atol=2e-3)
    expected = np.eye(len(FRAMES))[PAIRS.frames].T @ gamma @ values
    np.testing.assert_allclose(pairs.average(model, FRAMES, PAIRS, values), expected, atol=2e-4)


def test_statistics_equal_dense_sums_and_add(mixtures, joint):
    model, gamma, frames = linearise(mixtures), occupancy(joint), FRAMES[PAIRS.frames]
    first = np.arange(900) < 400
    sums, part = pairs.accumulate(model, FRAMES, PAIRS.where(first), observe.FULL)
    part += pairs.accumulate(model, FRAMES, PAIRS.where(~first), observe.FULL, sums)[1]
    stats, second = observe.full_stats(sums, D), np.einsum("pm,pj,pk->mjk", gamma, frames, frames)
    chex.assert_trees_all_close(
        (stats.count, stats.first, stats.second), (gamma.sum(0), gamma.T @ frames, second), atol=2e-3
    )
    np.testing.assert_allclose(part, by_state(joint)[PAIRS[:2]] @ PAIRS.weights, rtol=1e-4)

    sums, _ = pairs.accumulate(model, FRAMES, PAIRS, observe.with_squares(model.expand, FRAMES.shape[1]))
    stats, rows = observe.projected_stats(sums, D, pseudo=True), mixtures.gaussians.basis[mixtures.gaussians.groups]
    np.testing.assert_allclose(stats.second, np.einsum("mij,mjk,mik->mi", rows, second, rows), atol=2e-3)
    np.testing.assert_allclose(stats.pseudo, np.einsum("mjj->mj", second), atol=2e-3)


@pytest.mark.parametrize("d", [3, 18])
def test_the_hosts_sums_and_scores_equal_scipy(d, monkeypatch):
    """States narrower and wider than a vector, with long runs, over several jobs."""
    monkeypatch.setattr(host_sums, "_JOB", 100)
    monkeypatch.setattr(pairs, "sum_kernel", None)
    monkeypatch.setattr(pairs, "average_kernel", None)
    rng, states = np.random.default_rng(d), np.repeat([2, 0, 1, 3], [37, 1, 16, 2]).astype(np.int32)
    frames, means, weights = (rng.normal(size=s).astype("f4") for s in [(500, d), (56, d), 4001])
    precisions, log_weights = rng.uniform(0.5, 2, (56, d)).astype("f4"), rng.normal(size=56).astype("f4")
    gaussians = Gaussians(Diagonal(), means, precisions, np.ones((1, d), "f4"), np.zeros(56, "i4"))
    model = linearise(Mixtures(gaussians, log_weights, states, 4))
    own = Pairs(*rng.integers(0, [[500], [3]], (2, 4001)).astype("i4"), weights)
    joint = scipy.stats.norm.logpdf(frames[:, None], means, precisions**-0.5).sum(2) + log_weights
    joint = np.where(own.states[:, None] == states, joint[own.frames], -np.inf)
    gamma = scipy.special.softmax(joint, 1) * weights[:, None]

    expanded = linear.expanded(model, frames)
    cases = [
        (model, frames, None),
        (model, frames, observe.FULL),
        (model, frames, observe.on_columns(observe.DIAGONAL, 1, 3)),
        (linear.on_expanded(model), expanded, observe.with_squares(linear.on_expanded(model).expand, 2)),
        (linear.on_expanded(model), expanded, observe.on_columns(observe.FULL, 1, d)),
    ]
    for form, rows, what in cases:
        sums, fit = pairs.accumulate(form, rows, own, what)
        np.testing.assert_allclose(sums, gamma.T @ np.asarray((what or form.expand)(rows, 0))[own.frames], atol=5e-3)
        np.testing.assert_allclose(fit, scipy.special.logsumexp(joint, 1) @ weights, rtol=1e-4)
        score = pairs.pair_scoring(form)
        for order in (np.arange(4001), np.argsort(own.states), np.arange(0)):
            np.testing.assert_allclose(
                score(rows, own.where(order)), scipy.special.logsumexp(joint[order], 1), atol=2e-4
            )
    expected = np.zeros(frames.shape)
    np.add.at(expected, own.frames, gamma @ means)
    np.testing.assert_allclose(pairs.average(model, frames, own, means), expected, atol=2e-3)


def test_average_is_the_transpose_of_accumulate(mixtures, joint):
    values, expected = RNG.normal(size=(10, 2)).astype(np.float32), np.zeros((len(FRAMES), 2))
    np.add.at(expected, PAIRS.frames, occupancy(joint) @ values)
    np.testing.assert_allclose(pairs.average(linearise(mixtures), FRAMES, PAIRS, values), expected, atol=1e-3)


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_kernels_lower_in_float32_without_callbacks(mixtures, platform):
    model = linearise(mixtures)
    batch = pairs.Batch(
        FRAMES[:64].reshape(2, 32, D), np.ones((2, 32), "f4"), np.zeros((2, 4), "i4"), np.zeros(2, "i4")
    )
    kernels = [
        lambda m: pairs.score_kernel(m.parameters, m.expand, batch),
        lambda m: pairs.sum_kernel(m.parameters, m.expand, observe.FULL, batch),
        lambda m: pairs.average_kernel(m.parameters, m.expand, m.parameters, batch),
        lambda m: dense.dense_kernel(Tabled.of(model).replace(parameters=m.parameters), FRAMES, 8),
    ]
    for kernel in kernels:
        text = jax.jit(kernel).trace(model).lower(lowering_platforms=(platform,)).as_text()
        assert "dot_general" in text and "callback" not in text and "f64" not in text


def test_direct_functions_agree_plain_under_jit_and_under_vmap(mixtures, joint):
    gaussians, gamma, frames = mixtures.gaussians, occupancy(joint).astype(np.float32), FRAMES[PAIRS.frames]
    np.testing.assert_allclose(direct.log_densities(gaussians, FRAMES) + mixtures.log_weights, joint, atol=2e-4)
    model = linearise(mixtures)
    forms = [
        (direct.full_stats, observe.full_stats, observe.FULL),
        (direct.diagonal_stats, observe.projected_stats, observe.DIAGONAL),
        (lambda *data: direct.projected_stats(gaussians, *data), observe.projected_stats, None),
    ]
    for function, read, what in forms:
        expected = read(pairs.accumulate(model, FRAMES, PAIRS, what)[0], D)
        halves = jax.vmap(function)(frames.reshape(2, -1, D), gamma.reshape(2, -1, 10))
        for stats in (function(frames, gamma), jax.jit(function)(frames, gamma), halves.take(0) + halves.take(1)):
            chex.assert_trees_all_close(stats, expected, atol=3e-3)
