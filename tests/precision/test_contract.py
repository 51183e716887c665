"""What every registered family must do. All data is synthetic, and every model has two bases."""

import json

import chex
import jax
import numpy as np
import optax
import pytest
import scipy.stats

from jaxpmm import discriminative, precision
from jaxpmm._src.gaussians import linear, splitting
from jaxpmm._src.gaussians.model import Mixtures


# One process takes all of a family's tests, and so compiles its functions once.
@pytest.fixture(
    scope="module", params=[pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in precision.family_names()]
)
def model(request, data):
    return data.start(precision.family_from_spec({"name": request.param}))


@pytest.fixture(scope="module")
def shifted(data):
    """Statistics that the starting model does not fit."""
    return data.gather(data.frames @ (np.eye(4) + 0.2 * np.random.default_rng(1).normal(size=(4, 4))) + 0.3)


def matrices(model):
    return np.stack([model.family.matrices(basis) for basis in model.basis]).astype(float)[model.groups]


def precisions(model):
    return np.einsum("mi,mijk->mjk", model.coefficients, matrices(model))


def projected(model, stats):
    pseudo = np.einsum("mjj->mj", stats.second) if precision.needs_pseudo(model.family) else None
    return precision.Stats(stats.count, stats.first, np.einsum("mjk,mijk->mi", stats.second, matrices(model)), pseudo)


def auxiliary(model, stats):
    p, means = precisions(model), np.asarray(model.means, float)
    cross = stats.first[:, :, None] * means[:, None]
    scatter = stats.second - cross - cross.mT + stats.count[:, None, None] * means[:, :, None] * means[:, None]
    return 0.5 * (stats.count * np.linalg.slogdet(p / (2 * np.pi))[1] - (p * scatter).sum((1, 2)))


def assert_valid(model):
    chex.assert_tree_all_finite(model)
    assert np.linalg.eigvalsh(precisions(model)).min() > 0


def test_spec_survives_json(model):
    assert precision.family_from_spec(json.loads(json.dumps(precision.family_spec(model.family)))) == model.family


def test_scores_are_scipys(model, data):
    frames = data.frames[:, 0]
    scores = jax.jit(linear.component_scores)(linear.linearise(Mixtures(model, np.zeros(24), data.states, 8)), frames)
    covariances = np.linalg.inv(precisions(model))
    expected = [scipy.stats.multivariate_normal(*each).logpdf(frames) for each in zip(model.means, covariances)]
    np.testing.assert_allclose(scores.T, expected, rtol=2e-4, atol=2e-4)


def test_auxiliary_and_moments_follow_the_precisions(model, shifted):
    np.testing.assert_allclose(precision.auxiliary(model, shifted), auxiliary(model, shifted), rtol=1e-4)
    means = np.asarray(model.means)
    full = precision.Stats(np.ones(24), means, np.linalg.inv(precisions(model)) + means[:, :, None] * means[:, None])
    for expected in (full, projected(model, full)):
        chex.assert_trees_all_close(precision.moments(model, expected), expected, rtol=1e-3, atol=1e-3)


def test_updates_rise_and_report_their_gain(model, data, shifted):
    basis, gains = model.family.learns_basis, []
    for _ in range(3):
        stats = shifted if basis else projected(model, shifted)
        new, info = precision.update(model, stats, data.floor, basis=basis)
        assert_valid(new)
        gain = np.delete(auxiliary(new, shifted) - auxiliary(model, shifted), data.thin).sum()
        np.testing.assert_allclose(info.gain, gain, rtol=1e-3, atol=0.02)
        assert (info.skipped, info.floored) == (1, 0)
        np.testing.assert_array_equal(new.means[np.array(data.thin)], model.means[np.array(data.thin)])
        assert np.array_equal(new.basis, model.basis) != basis or gains
        model, gains = new, [*gains, gain]
    assert gains[0] > 100
    assert min(gains) > -0.01


def test_ebw_with_no_denominator_is_ml(model, data, shifted):
    stats = projected(model, shifted)
    smoothed = precision.ebw_stats(model, stats, stats.scaled(0.0))
    expected = precision.update(model, stats, data.floor)[0]
    chex.assert_trees_all_close(precision.update(model, smoothed, data.floor)[0], expected, rtol=1e-3, atol=1e-3)


def test_ebw_raises_its_criterion_and_is_safe_at_the_least_constant(model, data, shifted):
    numerator, denominator = projected(model, data.stats), projected(model, shifted)
    new = precision.update(model, precision.ebw_stats(model, numerator, denominator), data.floor)[0]
    difference = data.stats - shifted
    assert auxiliary(new, difference).sum() > auxiliary(model, difference).sum() + 10
    for _ in range(5):
        new = precision.update(new, precision.ebw_stats(new, numerator, denominator.scaled(3.0), e=0.0), data.floor)[0]
        assert_valid(new)


@pytest.mark.parametrize("fault", ["constant", "repeated", "one point", "empty group", "empty", "not finite"])
def test_degenerate_data_gives_a_valid_model(model, data, fault):
    frames = data.frames.copy()
    if fault == "constant":
        frames[..., 1] = 2
    if fault == "repeated":
        frames[..., 1] = frames[..., 0]
    if fault == "one point":
        frames[:3] = 1
    stats = data.gather(frames).scaled({"empty group": 1.0 * data.groups, "empty": 0.0}.get(fault, 1.0))
    floor = precision.variance_floor(stats)
    if fault == "not finite":
        stats.second[0] = np.nan
    basis = model.family.learns_basis
    for new in (model, data.start(model.family, stats, floor)):
        for _ in range(4):
            new, info = precision.update(new, stats if basis else projected(new, stats), floor, basis=basis)
            assert_valid(new)
            chex.assert_tree_all_finite(info)
            assert np.abs(new.basis).max() < 1e8  # Its scale is free, and must not drift toward overflow.


def test_the_floor_bounds_a_collapsed_component(model, data):
    frames = data.frames.copy()
    frames[0] = 1
    floor = precision.variance_floor(data.stats)
    for _ in range(6):
        model, info = precision.update(model, projected(model, data.gather(frames)), floor)
    assert info.floored >= 1
    assert 1 < (precisions(model)[0] * floor).sum() < 8.01


def test_vmap_agrees_with_plain_calls(model, data, shifted):
    both = [projected(model, stats) for stats in (data.stats, shifted)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *both)
    mapped = jax.jit(jax.vmap(precision.update, (None, 0, None)))(model, stacked, data.floor)[0]
    for i, stats in enumerate(both):
        plain = precision.update(model, stats, data.floor)[0]
        np.testing.assert_allclose(mapped.coefficients[i], plain.coefficients, rtol=1e-2, atol=1e-2)
        np.testing.assert_allclose(mapped.means[i], plain.means, atol=1e-5)


@jax.jit
@jax.value_and_grad
def loss(mixtures, frames):
    return -linear.state_scores(linear.component_scores(linear.linearise(mixtures), frames), mixtures.states, 8).mean()


def test_a_model_is_differentiated_and_optimised_as_it_is(model, data):
    mixtures = Mixtures(model, np.zeros(24, "f"), data.states, 8)
    assert all(np.issubdtype(leaf.dtype, np.floating) for leaf in jax.tree.leaves(mixtures))
    value, slope = loss(mixtures, data.frames[:, 0])
    chex.assert_trees_all_equal_shapes(slope, mixtures)
    moved = optax.apply_updates(mixtures, optax.tree.scale(-1e-3 / optax.tree.norm(slope), slope))
    assert loss(moved, data.frames[:, 0])[0] < value and (moved.states == data.states).all()


def test_new_values_are_not_traced_again(model, data, shifted):
    chex.clear_trace_counter()
    score = jax.jit(chex.assert_max_traces(lambda own: linear.natural_parameters(own), n=1))
    updated = precision.update(model, projected(model, shifted), data.floor)[0]
    chex.assert_shape([score(model), score(updated)], (24, 1 + 4 + model.coefficients.shape[1]))


def test_indices_that_jit_computes_keep_their_place_from_call_to_call(model):
    take = jax.jit(lambda own, index: own.take(index))
    for index in np.array([[0, 3], [3, 0], [3, 4]]):
        np.testing.assert_array_equal(take(model, index).groups, model.groups[index])


def test_splitting_stays_in_the_family(model, data):
    mixtures = Mixtures(model, np.where(np.arange(24) % 3, -np.inf, 0), data.states, 8)
    grown = splitting.split(mixtures, np.ones(24), np.full(8, 3), 0)
    np.testing.assert_allclose(precisions(grown.gaussians), precisions(model)[3 * grown.states], rtol=1e-6)
    assert len(np.unique(grown.gaussians.means, axis=0)) == 24


def test_training_lowers_for_accelerators(model, data):
    def train(stats):
        return discriminative.ebw_update(data.start(model.family, stats), stats, stats, data.floor, basis=True)

    assert jax.export.export(jax.jit(train), platforms=["tpu", "cuda"])(data.stats).platforms == ("tpu", "cuda")
