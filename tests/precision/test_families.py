"""Each family's own mathematics, on synthetic data."""

import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from jaxpmm import precision
from jaxpmm._src.errors import InputError
from jaxpmm._src.precision import clusters, conjugate, emllt, newton, registry, update


def covariances(stats):
    count = np.maximum(stats.count, 1e-9)[:, None, None]
    return stats.second / count - stats.first[:, :, None] * stats.first[:, None] / count**2


def exact_stats(covariances, count=100.0):
    return precision.Stats(np.full(len(covariances), count), np.zeros(covariances.shape[:2]), count * covariances)


def train(model, stats, floor, times):
    for _ in range(times):
        model = precision.update(model, stats, floor, basis=model.family.learns_basis)[0]
    return model


def score(model, data):
    return float(np.delete(precision.auxiliary(model, data.stats), data.thin).sum() / data.stats.count.sum())


def test_emllt_of_order_d_reaches_stcs_optimum(data):
    stc = train(data.start(precision.STC()), data.stats, data.floor, 10)
    start = data.start(precision.EMLLT(order=4, scheme="ui"))
    assert score(start, data) < score(stc, data) - 0.02
    assert score(train(start, data.stats, data.floor, 150), data) == pytest.approx(score(stc, data), abs=5e-4)


def test_spam_of_full_order_reaches_the_full_covariance(data):
    model = train(data.start(precision.SPAM(order=10)), data.stats, data.floor, 3)
    found, wanted = (np.delete(w, data.thin, 0) for w in (precision.covariances(model), covariances(data.stats)))
    np.testing.assert_allclose(found, wanted, atol=5e-3)


@pytest.mark.parametrize(
    "family",
    [precision.SPAM(iterations=40), *(precision.EMLLT(update=u, iterations=3000) for u in emllt.UPDATES)],
    ids=["spam", *emllt.UPDATES],
)
def test_coefficients_equal_a_general_optimisers(family):
    rng = np.random.default_rng(0)
    basis = np.concatenate([np.eye(3), rng.normal(size=(2, 3))])
    if isinstance(family, precision.SPAM):
        noise = rng.normal(size=(4, 3, 3))
        basis = np.concatenate([np.eye(3)[None], 0.1 * (noise + noise.mT)])
    matrices, frames = np.asarray(family.matrices(basis), float), rng.normal(size=(8, 3))
    variances, start = np.einsum("tj,ijk,tk->i", frames, matrices, frames) / 8, np.array([1, 0.3, 0.3, 0.1, 0.1])

    def loss(coefficients):
        values = np.linalg.eigvalsh(np.tensordot(coefficients, matrices, 1))
        return coefficients @ variances - np.log(values).sum() if values.min() > 0 else 1e6

    bounds = [(0, None)] * 5 if getattr(family, "update", "") == "multiplicative" else None
    best = scipy.optimize.minimize(loss, start, method="SLSQP", bounds=bounds, tol=1e-12)
    found = jax.jit(family.fit_coefficients)(basis, start[None], variances[None], np.eye(3))[0]
    np.testing.assert_allclose(found, best.x, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("spectrum", [(-1, 0.5, 3), (0.5, 1, 2), (-3, -2, -1), (2, 2, 2)])
def test_line_search_is_exact_and_its_bound_is_safe(spectrum):
    w, slope = np.array(spectrum, float), 2.5

    def gain(step):
        return np.log1p(step * w).sum() - step * (w.sum() - slope)

    end = -1 / w.min() if w.min() < 0 else 100
    best = scipy.optimize.minimize_scalar(lambda s: -gain(s), bounds=(0, end), options={"xatol": 1e-8}).x
    assert precision.line_search(w, slope) == pytest.approx(best, rel=1e-4)
    assert precision.line_search(w, -slope) == 0
    nodes, weights = conjugate.radau_spectrum(jnp.diag(w))
    assert 0.5 * gain(best) < gain(float(precision.line_search(nodes, slope, weights))) <= gain(best) + 1e-6


def test_row_derivatives_equal_autodiff(data):
    rng = np.random.default_rng(0)
    rows, coefficients = rng.normal(size=(7, 4)), rng.uniform(0.5, 1, (3, 7)) * [1, 1, 1, 1, 1, 1, -0.01]
    counts, sample = np.array([1.0, 2, 3]), covariances(data.stats)[:3]

    def objective(rows):
        p = jnp.einsum("bi,ij,ik->bjk", coefficients, rows, rows)
        return 0.5 * counts @ (jnp.linalg.slogdet(p)[1] - (p * sample).sum((1, 2)))

    gradient, hessian = jax.jit(newton.row_derivatives)(rows, coefficients, counts, sample)
    np.testing.assert_allclose(gradient, jax.jit(jax.grad(objective))(rows), atol=2e-3)
    np.testing.assert_allclose(hessian, np.einsum("ijik->ijk", jax.jit(jax.hessian(objective))(rows)), atol=5e-3)


def test_stc_recovers_each_groups_rows_from_samples(data):
    rng = np.random.default_rng(2)
    rows = np.eye(4) + 0.3 * rng.normal(size=(2, 4, 4))
    frames = rng.normal(size=(24, 200, 4)) * np.exp(rng.normal(size=(24, 1, 4))) @ np.linalg.inv(rows)[data.groups].mT
    stats = data.gather(frames)
    model = train(data.start(precision.STC(), stats), stats, data.floor, 3)
    mixing = np.asarray(model.basis) @ np.linalg.inv(rows)
    assert (np.abs(mixing).max(2) / np.linalg.norm(mixing, axis=2)).min() > 0.995


def test_spam_recovers_a_known_subspace_from_samples(data):
    rng = np.random.default_rng(3)
    noise = rng.normal(size=(2, 4, 4))
    basis = np.concatenate([np.eye(4)[None], (noise + noise.mT) / 14])
    true = np.tensordot(np.c_[np.ones(24), rng.uniform(-1, 1, (24, 2))], basis, 1)
    frames = rng.normal(size=(24, 20000, 4)) @ np.linalg.inv(np.linalg.cholesky(true))
    stats = precision.Stats(np.full(24, 2e4), frames.sum(1), frames.mT @ frames)
    start = data.start(precision.SPAM(order=3, learn_basis=True), stats, num_groups=1)
    model = train(start, stats, data.floor, 20)
    assert precision.auxiliary(model, stats).sum() > precision.auxiliary(start, stats).sum() + 1
    assert scipy.linalg.subspace_angles(np.reshape(model.basis, (3, 16)).T, basis.reshape(3, 16).T).max() < 0.06


def test_spam_means_are_the_best_in_their_subspace(data):
    start = data.start(precision.SPAM(mean_dim=2), num_groups=1)
    model, info = precision.update(start, data.stats, data.floor)
    assert np.linalg.matrix_rank(np.asarray(model.means - model.means[0]), tol=1e-4) == 2
    sample = data.stats.first[0] / data.stats.count[0]
    np.testing.assert_allclose(start.basis[0, -1, :2] @ start.precisions()[0] @ (sample - model.means[0]), 0, atol=1e-4)
    assert info.gain == pytest.approx((score(model, data) - score(start, data)) * data.stats.count.sum(), abs=0.02)
    assert precision.num_parameters(model) == 24 * (2 + 8) + 8 * 10 + 3 * 4


@pytest.mark.parametrize(("scheme", "order"), [("stc+pursuit", 0), ("stc+eye", 8), ("stc+hlda", 6), ("stc-ss", 8)])
def test_emllt_starts_above_stc(data, scheme, order):
    assert score(data.start(precision.EMLLT(order, scheme)), data) > score(data.start(precision.STC()), data) + 0.01


def test_factored_stc_chooses_d_rows_and_beats_stc(data):
    model = train(data.start(precision.FactoredSTC()), data.stats, data.floor, 3)
    assert ((model.coefficients > 0).sum(1) == 4).all()
    assert ((model.coefficients == 0).sum(1) == 4).all()
    assert score(model, data) > score(train(data.start(precision.STC()), data.stats, data.floor, 3), data) + 0.01


def test_hlda_pmm_ties_its_last_row_within_each_group(data):
    model = train(data.start(precision.HLDAPMM()), data.stats, data.floor, 1)
    for group in range(2):
        members, row = data.groups == group, np.asarray(model.basis[group, -1])
        counts = data.stats.count * members * (data.stats.count > 3)
        pooled = np.average(row @ covariances(data.stats) @ row, weights=counts)
        np.testing.assert_allclose(model.coefficients[members, -1], 1 / pooled, rtol=1e-4)
    assert precision.num_parameters(model, data.stats.count > 0) == 23 * 7 + 2 * 17


def test_block_diagonal_keeps_the_blocks_of_the_sample_covariance(data):
    found = precision.covariances(data.start(precision.BlockDiagonal()))[0]
    np.testing.assert_allclose(
        found, covariances(data.stats)[0] * scipy.linalg.block_diag(1, 1, np.ones((2, 2))), atol=1e-4
    )


def test_diagonal_statistics_suffice_for_a_diagonal_model(data):
    full = data.stats
    stats = precision.Stats(full.count, full.first, np.einsum("mjj->mj", full.second))
    floor, variances = precision.variance_floor(stats, fraction=0.7), np.einsum("mjj->mj", covariances(full))
    np.testing.assert_allclose(floor, np.diag(0.7 * np.average(variances, 0, full.count)), rtol=1e-4, atol=1e-6)
    model = data.start(precision.Diagonal(), stats, floor)
    variances[[5, 7]] = [np.average(variances[s : s + 3], 0, full.count[s : s + 3]) for s in (3, 6)]
    np.testing.assert_allclose(1 / model.coefficients, np.maximum(variances, np.diag(floor)), rtol=1e-4)


def test_smoothing_shrinks_covariances_toward_the_states(data):
    stats, model = data.stats, data.start(precision.STC())
    smoothed = precision.smooth_toward_state(model, stats, data.states, 8, 50.0)
    own, count = covariances(stats), stats.count[0]
    wanted = (count * own[0] + 50 * np.average(own[:3], 0, stats.count[:3])) / (count + 50)
    np.testing.assert_allclose(covariances(smoothed)[0], wanted, atol=1e-4)
    rows = np.asarray(model.basis)[data.groups]
    projected = precision.Stats(stats.count, stats.first, np.einsum("mij,mjk,mik->mi", rows, stats.second, rows))
    found = precision.smooth_toward_state(model, projected, data.states, 8, 50.0).second
    np.testing.assert_allclose(found, np.einsum("mij,mjk,mik->mi", rows, smoothed.second, rows), rtol=1e-4)


def test_weights_are_normalised_floored_and_keep_spare_slots():
    counts, states, live = np.array([3.0, 1, 0, 9, 0, 0]), np.array([0, 0, 0, 0, 1, 1]), np.arange(6) != 3
    weights = np.exp(update.update_weights(counts, states, 2, live))
    np.testing.assert_allclose(weights, [0.75, 0.25, 1e-5, 0, 0.5, 0.5], rtol=1e-4)


def test_blocks_meet_their_own_basis_across_many_blocks():
    rng = np.random.default_rng(0)
    groups, active = rng.choice([0, 2, 3], 900, p=[0.7, 0.29, 0.01]), rng.uniform(size=900) < 0.9
    values = rng.uniform(1, 2, (900, 1))
    model = precision.Gaussians(precision.Diagonal(), values, values, np.arange(4.0)[:, None], groups)
    found = jax.jit(lambda m: clusters.map_components(jnp.add, m, values, active=active))(model)
    np.testing.assert_allclose(found[active], (values + groups[:, None])[active], rtol=1e-6)

    def totals(stats):
        def total(_, cluster):
            return cluster.sum(lambda counts, covariances: counts @ covariances[:, 0, 0])

        return clusters.map_clusters(total, stats, stats.first, np.eye(1), active, groups, 4)

    found = jax.jit(totals)(exact_stats(values[:, :, None], 1.0))
    np.testing.assert_allclose(found, np.bincount(groups, values[:, 0] * active), rtol=1e-5)


def test_factorisations_are_never_batched_on_a_cpu():
    """Independent batches deadlock jaxlib's thread pool."""
    family = precision.Full()
    lowered = jax.jit(jax.vmap(family.covariance, (None, 0))).lower(np.ones(3), np.ones((7, 5, 6)))
    calls = [line for line in lowered.as_text().splitlines() if "@lapack" in line]
    assert calls
    assert all("x3x3x" not in line for line in calls)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"name": "spma"}, "did you mean spam"),
        ({"name": "spam", "ordr": 3}, "did you mean order"),
        ({"name": "spam", "order": "3"}, "must be of type int"),
        ({"name": "spam", "order": -1}, "at least 0"),
        ({"name": "full", "blocks": 2}, "there are none"),
        ({"name": "emllt", "scheme": "stc_ss"}, "did you mean stc-ss"),
        ({"name": "emllt", "order": 3}, "from 4 to 10"),
        ({"name": "hlda_pmm", "retained": 5}, "retain 5 of 4"),
        ({"order": 3}, "needs a 'name'"),
    ],
)
def test_bad_specs_are_explained(data, spec, message):
    with pytest.raises(InputError, match=message):
        data.start(precision.family_from_spec(spec))


def test_statistics_of_the_wrong_form_are_refused(data):
    model, stats = data.start(precision.STC()), data.stats
    with pytest.raises(InputError, match="needs full statistics"):
        precision.update(model, precision.Stats(stats.count, stats.first, stats.first), data.floor, basis=True)
    with pytest.raises(InputError, match="do not fit"):
        precision.update(model, stats.take(np.arange(3)), data.floor)


def test_the_manuals_new_family_trains(monkeypatch):
    registry.family_names()
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))
    registry._FAMILIES.pop("banded", None)  # The example config, if it has run in this process, has the same name.
    page = (pathlib.Path(__file__).parents[2] / "docs" / "families.md").read_text(encoding="utf-8")
    example = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL).group(1), example)
    steps = np.eye(5) - np.eye(5, k=-1)
    np.testing.assert_allclose(example["gaussians"].precisions()[0], steps.T @ steps, atol=0.15)
