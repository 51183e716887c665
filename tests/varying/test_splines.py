"""Variable-parameter HMMs on synthetic data, against SciPy and automatic differentiation."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.special
import scipy.stats

from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.splines import spline_scores, spline_steps
from jaxpmm._src.splines.spline_sharing import share_splines
from jaxpmm._src.splines.spline_update import update_splines
from jaxpmm._src.splines.splines import basis, curves, initialise_splines

STATES = np.array([1, 0, 1, 2, 0], np.int32)
WEIGHTS = np.array([0.3, 1, 0.7, 1, 0])  # The last slot is spare.
M, S, D, K = 5, 3, 6, 4
DIMS = np.arange(D)


def make(count=300, seed=0, dtype=np.float32):
    """Mixtures, flat splines, frames and conditioning values."""
    rng = np.random.default_rng(seed)
    means, precisions = rng.normal(size=(M, D)).astype(dtype), rng.uniform(0.5, 2, (M, D)).astype(dtype)
    gaussians = Gaussians(Diagonal(), means, precisions, np.ones((1, D), dtype), np.zeros(M, np.int32))
    mixtures = Mixtures(gaussians, scipy.special.xlogy(1, WEIGHTS).astype(dtype), STATES, S)
    frames, conditioning = rng.normal(size=(count, D)).astype(dtype), rng.normal(DIMS, 3, (count, D)).astype(dtype)
    return mixtures, initialise_splines(mixtures, conditioning), frames, conditioning


def bent(splines, clusters=M, variances=True):
    rng, dtype = np.random.default_rng(1), splines.offsets.dtype
    return dataclasses.replace(
        splines,
        offsets=rng.normal(0, 0.7, (clusters, D, K)).astype(dtype),
        scales=rng.uniform(0.7, 1.4, (clusters, D, K)).astype(dtype) if variances else None,
        index=np.stack([rng.permutation(M) % clusters for _ in DIMS], 1).astype(np.int32),
    )


def scipy_basis(splines, conditioning):
    """[T, d, K]."""
    columns = zip(np.asarray(splines.knots, float), conditioning.T, strict=True)
    spline = scipy.interpolate.CubicSpline
    return np.stack([spline(x, np.eye(len(x)), bc_type="natural")(np.clip(c, x[0], x[-1])) for x, c in columns], 1)


def moments(mixtures, splines, phi):
    """Each frame's means and variances, [T, M, d], straight from the definition."""
    shift = (phi[:, None] * splines.offsets[splines.index, DIMS]).sum(-1)
    scale = 1 if splines.scales is None else (phi[:, None] * splines.scales[splines.index, DIMS]).sum(-1)
    return mixtures.gaussians.means + shift, 1 / (mixtures.gaussians.coefficients * scale**2) + 0 * shift


def scipy_scores(mixtures, splines, frames, conditioning):
    """Of the components [T, M], and of the states [T, S]."""
    means, variances = moments(*jax.device_get((mixtures, splines)), scipy_basis(splines, conditioning))
    scores = scipy.stats.norm.logpdf(frames[:, None], means, variances**0.5).sum(-1) + np.asarray(mixtures.log_weights)
    return scores, np.stack([scipy.special.logsumexp(scores[:, s == STATES], 1) for s in range(S)], 1)


def random_pairs(count, size, seed, weight=1.0):
    rng = np.random.default_rng(seed)
    times, states = rng.integers(count, size=size, dtype=np.int32), rng.integers(S, size=size, dtype=np.int32)
    return Pairs(times, states, (weight * rng.integers(1, 9, size) / 8).astype(np.float32))


@pytest.mark.parametrize("knots", [2, 4, 7])
def test_the_basis_is_scipys_natural_spline_on_two_deviations(knots):
    mixtures, _, _, conditioning = make()
    splines = initialise_splines(mixtures, conditioning, knots)
    span = conditioning.mean(0)[:, None] + conditioning.std(0)[:, None] * np.linspace(-2, 2, knots)
    np.testing.assert_allclose(splines.knots, span, atol=1e-4)
    ours = np.asarray(jax.jit(basis)(splines, conditioning)).T
    np.testing.assert_allclose(ours, scipy_basis(splines, conditioning), atol=1e-5)


def test_a_category_has_its_own_knot_and_an_unseen_one_gets_the_average():
    sample = np.array([[7] * 5 + [0], [2] * 5 + [0], [7] * 5 + [1], [5] * 5 + [1]])
    splines = initialise_splines(make()[0], sample, categorical=True)
    phi = np.asarray(jax.jit(basis)(splines, np.array([[5.0] * 5 + [1], [3] * 6]))).T
    np.testing.assert_allclose(phi[:, 0], [[0, 1, 0], [0.25, 0.25, 0.5]])
    np.testing.assert_allclose(phi[:, 5], [[0, 1, 0], [0.5, 0.5, 0]])


def test_flat_splines_are_the_conventional_hmm():
    mixtures, splines, frames, conditioning = make()
    plain = np.asarray(jax.jit(linear.component_scores)(linear.linearise(mixtures), frames))
    expected = np.stack([scipy.special.logsumexp(plain[:, s == STATES], 1) for s in range(S)], 1)
    np.testing.assert_allclose(spline_scores.state_scores(mixtures, splines, frames, conditioning), expected, rtol=1e-5)
    assert spline_scores.state_scores(mixtures, splines, frames[:0], conditioning[:0]).shape == (0, S)


@pytest.mark.parametrize("variances", [False, True])
def test_dense_and_pair_scores_equal_scipys(variances):
    mixtures, splines, *data = make()
    splines, pairs = bent(splines, variances=variances), random_pairs(300, 2500, 0)
    _, expected = scipy_scores(mixtures, splines, *data)
    np.testing.assert_allclose(spline_scores.state_scores(mixtures, splines, *data), expected, rtol=1e-5)
    ours = spline_scores.pair_scores(mixtures, splines, *data, pairs)
    np.testing.assert_allclose(ours, expected[pairs.frames, pairs.states], rtol=1e-5)


@pytest.mark.parametrize("discriminative", [False, True])
def test_each_step_is_what_autodiff_of_the_auxiliary_function_asks(discriminative):
    with jax.enable_x64(True):
        old, splines, frames, conditioning = make(dtype=np.float64)
        splines, e, ridge, smoothing = bent(splines, 2), 3.0, 0.5, 2.0
        numerator = random_pairs(300, 900, 2)
        denominator = random_pairs(300, 900, 3, 0.125) if discriminative else None
        options = {"e": e, "variances": True, "ridge": ridge, "smoothing": smoothing}
        batch = frames, conditioning, numerator, denominator
        new, updated, info = jax.device_get(update_splines(old, splines, lambda: [batch], 1e-3, **options))

        components, states = scipy_scores(old, splines, frames, conditioning)
        occupancies = np.zeros((2, 300 + K, M))
        for side, pairs in zip(occupancies, filter(None, [numerator, denominator]), strict=False):
            weights = np.zeros((300, S))
            np.add.at(weights, (pairs.frames, pairs.states), pairs.weights)
            side[:300] = weights[:, STATES] * np.exp(components - states[:, STATES])
        g, damping = (occupancies[0] - occupancies[1])[..., None], e * occupancies[1][..., None]
        damping[300:, WEIGHTS > 0] = smoothing / K
        phi = scipy_basis(splines, np.vstack([conditioning, splines.knots.T]))
        observed = np.pad(frames, ((0, K), (0, 0)))[:, None]
        old_means, old_variances = moments(old, splines, phi)
        users = (splines.index == np.arange(2)[:, None, None]) * (WEIGHTS > 0)[:, None]
        pull = (users * old.gaussians.coefficients).sum(1) / users.sum(1)

        def auxiliary(offsets, scales, gaussians):
            varied = dataclasses.replace(splines, offsets=offsets, scales=scales)
            means, variances = moments(dataclasses.replace(old, gaussians=gaussians), varied, phi)
            q = g * (observed - means) ** 2 + damping * ((old_means - means) ** 2 + old_variances)
            prior = ridge * (pull[..., None] * offsets**2 + 2 * (scales - 1) ** 2).sum()
            return -0.5 * (((g + damping) * jnp.log(variances) + q / variances).sum() + prior)

        gradient = jax.jit(jax.value_and_grad(auxiliary, (0, 1, 2), allow_int=True))
        first = updated.offsets, splines.scales, old.gaussians
        after_offsets, (in_offsets, in_scales, _) = gradient(*first)
        np.testing.assert_allclose(in_offsets, 0, atol=1e-8)
        # Newton's step zeroes the gradient's linear approximation.
        step = updated.scales - splines.scales
        _, change = jax.jvp(lambda v: gradient(first[0], v, first[2])[1][1], [splines.scales], [step])
        np.testing.assert_allclose(change, -in_scales, atol=1e-8)
        after, (_, _, in_gaussians) = gradient(updated.offsets, updated.scales, new.gaussians)
        np.testing.assert_allclose([in_gaussians.means, in_gaussians.coefficients], 0, atol=1e-8)

        before, _ = gradient(splines.offsets, splines.scales, old.gaussians)
        after_scales, _ = gradient(updated.offsets, updated.scales, old.gaussians)
        predicted = 0.5 * (step * in_scales).sum()
        assert info.gain == pytest.approx(float((after_offsets - before) + predicted + (after - after_scales)))
        assert after_scales > after_offsets
        assert info.log_likelihood == pytest.approx(numerator.weights @ states[numerator.frames, numerator.states])
        assert (info.count, info.shortened, info.floored) == (numerator.weights.sum(), 0, 0)
        grown = g.sum((0, 2)) + WEIGHTS * np.bincount(STATES, damping.sum((0, 2)))[STATES]
        np.testing.assert_allclose(np.exp(new.log_weights), grown / np.bincount(STATES, grown)[STATES])


def sample(mixtures, splines, conditioning):
    rng, times = np.random.default_rng(4), np.arange(len(conditioning))
    components = rng.choice(M, len(times), p=WEIGHTS / S)
    means, variances = (a[times, components] for a in moments(mixtures, splines, scipy_basis(splines, conditioning)))
    return rng.normal(means, variances**0.5).astype(np.float32), Pairs.aligned(STATES[components])


def test_ml_rises_and_recovers_a_known_dependence():
    mixtures, splines, _, conditioning = make(24000)
    truth = bent(splines)
    frames, pairs = sample(mixtures, truth, conditioning)
    halves = [(frames, conditioning, pairs.where(pairs.frames % 2 == i), None) for i in range(2)]
    model, history = mixtures, []
    for _ in range(10):
        model, splines, info = update_splines(model, splines, lambda: halves, 1e-3, variances=True)
        history.append(info.log_likelihood / info.count)
    assert np.diff(history).min() > -1e-5
    phi = scipy_basis(splines, conditioning[:200])
    found, expected = moments(*jax.device_get((model, splines)), phi), moments(mixtures, truth, phi)
    assert np.abs(found[0] - expected[0])[:, :4].mean() < 0.04
    assert np.abs(np.log(found[1] / expected[1]))[:, :4].mean() < 0.06
    np.testing.assert_allclose(np.exp(model.log_weights), WEIGHTS, atol=0.02)


def test_growth_transforms_raise_the_posterior_of_the_right_state():
    mixtures, splines, _, conditioning = make(3000)
    frames, pairs = sample(mixtures, bent(splines), conditioning)
    splines = dataclasses.replace(splines, scales=jnp.ones_like(splines.offsets))
    times, states = np.indices((3000, S), np.int32).reshape(2, -1)
    history = []
    for _ in range(5):
        posteriors = scipy.special.softmax(spline_scores.state_scores(mixtures, splines, frames, conditioning), 1)
        history.append(np.log(posteriors[pairs.frames, pairs.states]).mean())
        batch = frames, conditioning, pairs, Pairs(times, states, posteriors.ravel())
        mixtures, splines, _ = update_splines(mixtures, splines, [batch].__iter__, 1e-3, variances=True)
    assert np.diff(history).min() > 0


def test_two_processes_with_the_same_share_equal_one_with_both():
    mixtures, splines, *data = make()
    splines, batch = bent(splines), (*data, random_pairs(300, 900, 2), None)
    one = update_splines(mixtures, splines, lambda: [batch, batch], 1e-3)
    two = update_splines(mixtures, splines, lambda: [batch], 1e-3, total=lambda x: jax.tree.map(np.add, x, x))
    chex.assert_trees_all_close(one[:2], two[:2], atol=1e-5)
    assert one[2].count == two[2].count


def test_categorical_means_are_the_means_of_each_category():
    mixtures, _, frames, _ = make()
    labels = (np.arange(300) % 3).astype(np.float32)[:, None]
    splines = initialise_splines(mixtures, labels, categorical=True)
    batch = frames + labels, labels, Pairs.aligned(np.full(300, 2)), None
    new, splines, _ = update_splines(mixtures, splines, lambda: [batch], 1e-3, ridge=0.0, smoothing=0.0)
    np.testing.assert_allclose(curves(new, splines).means[..., 3], batch[0].reshape(100, 3, D).mean(0), atol=1e-4)
    np.testing.assert_array_equal(np.asarray(new.gaussians.means)[:3], mixtures.gaussians.means[:3])
    np.testing.assert_allclose(new.log_weights, mixtures.log_weights, atol=1e-6)
    assert splines.scales is None


@pytest.mark.parametrize("trouble", ["no pairs", "constant conditioning", "identical frames", "only denominator"])
def test_degenerate_data_leaves_a_valid_model(trouble):
    mixtures, splines, frames, conditioning = make()
    pairs = random_pairs(300, 900, 5)
    nothing = pairs.where(pairs.frames < 0)
    batch = {
        "no pairs": (frames, conditioning, nothing, nothing),
        "constant conditioning": (frames, 0 * conditioning, pairs, None),
        "identical frames": (frames * (conditioning > DIMS) * 30, conditioning, pairs, None),
        "only denominator": (10 * frames, conditioning, nothing, pairs),
    }[trouble]
    for _ in range(6):
        mixtures, splines, info = update_splines(
            mixtures, splines, lambda: [batch], 1e-3, variances=True, ridge=0.0, smoothing=0.0
        )
    chex.assert_tree_all_finite(jax.device_get((mixtures.gaussians, splines, info)))
    assert 0 < np.min(mixtures.gaussians.coefficients) <= np.max(mixtures.gaussians.coefficients) <= 1001
    np.testing.assert_allclose(np.bincount(STATES, np.exp(mixtures.log_weights)), 1, rtol=1e-5)
    scales = np.einsum("tdk,cdk->tcd", scipy_basis(splines, conditioning), splines.scales)
    assert 0.9 * spline_steps.LEAST_SCALE < scales.min() <= scales.max() < 1.1 * spline_steps.GREATEST_SCALE
    if trouble == "identical frames":
        assert info.shortened > 0


@pytest.mark.parametrize("clusters", [2, M])
def test_sharing_loses_nothing_if_splines_differ_by_a_shift_and_a_factor(clusters):
    mixtures, splines, *data = make()
    two, rng = bent(splines, 2), np.random.default_rng(6)
    offsets = two.offsets[two.index, DIMS] + rng.normal(0, 3, (M, D, 1)).astype(np.float32)
    scales = two.scales[two.index, DIMS] * rng.uniform(0.5, 2, (M, D, 1)).astype(np.float32)
    offsets[WEIGHTS == 0] *= 100
    splines = dataclasses.replace(splines, offsets=offsets, scales=scales)
    shared = share_splines(mixtures, splines, clusters, jax.random.key(0))
    assert shared[1].offsets.shape == (clusters, D, K)
    np.testing.assert_allclose(scipy_scores(*shared, *data)[1], scipy_scores(mixtures, splines, *data)[1], rtol=1e-4)


def test_one_spline_for_all_is_the_precision_weighted_average():
    mixtures, splines, _, _ = make()
    splines, counts = bent(splines, variances=False), np.arange(1.0, M + 1)
    _, shared = share_splines(mixtures, splines, 1, jax.random.key(0), counts)
    weights = ((WEIGHTS > 0) * counts)[:, None] * mixtures.gaussians.coefficients
    average = np.einsum("md,mdk->dk", weights / weights.sum(0), splines.offsets[splines.index, DIMS])
    np.testing.assert_allclose(np.diff(shared.offsets[0]), np.diff(average), atol=1e-5)
    assert shared.scales is None


def test_scoring_updates_and_sharing_lower_for_accelerators():
    mixtures, splines, frames, conditioning = make()

    def everything(mixtures, splines, frames, conditioning):
        model, phi = curves(mixtures, splines), basis(splines, conditioning)
        occupancy = jax.nn.softmax(spline_scores.component_scores(model, frames.T, phi), 0)
        parts = spline_steps.terms(model, model, frames.T, phi, occupancy, occupancy)
        return (
            spline_scores.tile_scores(model, splines, mixtures.states, S, frames, conditioning),
            spline_steps.update_offsets(mixtures, splines, spline_steps.offset_statistics(parts, phi), 0.1),
            spline_steps.update_scales(splines, spline_steps.scale_statistics(parts, phi), 0.1),
            spline_steps.update_mixtures(mixtures, spline_steps.gaussian_statistics(parts, phi), 0.1),
            share_splines(mixtures, splines, 2, jax.random.key(0)),
        )

    lower = jax.export.export(jax.jit(everything), platforms=["tpu", "cuda"])
    assert lower(mixtures, bent(splines), frames, conditioning).out_avals[0].shape == (300, S)


def test_bad_arguments_are_refused():
    mixtures, splines, _, conditioning = make()
    for call, cause in [
        (lambda: initialise_splines(mixtures, conditioning[:, :2]), "shape"),
        (lambda: initialise_splines(mixtures, conditioning * np.nan), "finite"),
        (lambda: initialise_splines(mixtures, conditioning, 1), "2 knots"),
        (lambda: initialise_splines(mixtures, conditioning, categorical=True), "distinct"),
        (lambda: update_splines(mixtures, splines, list, 0.1, e=0.5), "e >= 1"),
        (lambda: share_splines(mixtures, splines, 0, jax.random.key(0)), "at least 1"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
