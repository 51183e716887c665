"""The subspace model against SciPy's densities and autodiff, on synthetic frames."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.subspace import model as tied
from jaxpmm._src.subspace import passes

RNG = np.random.default_rng(0)
GAUSSIANS, D, S, STATES, FRAMES = 4, 3, 3, 20, 20_000
ROOTS = 0.4 * (np.eye(D) + 0.3 * RNG.normal(size=(GAUSSIANS, D, D)))
TRUE = tied.Tied(
    (RNG.normal(size=(GAUSSIANS, D, S)) * [4, 0.5, 0.5]).astype("f"),
    (ROOTS @ ROOTS.mT).astype("f"),
    RNG.normal(0, 0.4, (GAUSSIANS, S)).astype("f"),
    np.column_stack([np.ones(STATES), RNG.normal(size=(STATES, S - 1))]).astype("f"),
)
WEIGHTS, MEANS = scipy.special.softmax(TRUE.vectors @ TRUE.weighting.T, 1), TRUE.projections @ TRUE.vectors.T
OWNERS = RNG.integers(STATES, size=FRAMES)
DRAWN = (RNG.random((FRAMES, 1)) > WEIGHTS[OWNERS].cumsum(1)[:, :-1]).sum(1)
X = (MEANS[DRAWN, :, OWNERS] + (ROOTS[DRAWN] @ RNG.normal(size=(FRAMES, D, 1)))[..., 0]).astype("f")
PAIRS, EVERY = Pairs.aligned(OWNERS), np.tile(np.arange(GAUSSIANS), (FRAMES, 1))


def background():
    own = [X[i == DRAWN] for i in range(GAUSSIANS)]
    return tied.Tied.of_mixture(
        *(np.array([f(x) for x in own], "f") for f in (lambda x: x.mean(0), lambda x: np.cov(x.T)))
    )


def test_scores_equal_scipy_and_the_selection_keeps_nearly_all_of_them():
    densities = [
        scipy.stats.multivariate_normal(cov=c).logpdf(X - m.T[OWNERS]) for m, c in zip(MEANS, TRUE.covariances)
    ]
    expected = scipy.special.logsumexp(np.transpose(densities), 1, WEIGHTS[OWNERS])
    np.testing.assert_allclose(passes.Subspace(background(), TRUE, GAUSSIANS, 1).scores(X, PAIRS), expected, atol=1e-3)
    assert 0 <= np.mean(expected - passes.Subspace(background(), TRUE, 2, 1).scores(X, PAIRS)) + 1e-5 < 0.01


def test_statistics_hold_the_gradient(monkeypatch):
    monkeypatch.setattr(passes, "_NEGLIGIBLE", 0)
    pairs = PAIRS._replace(weights=RNG.uniform(size=FRAMES).astype("f"))

    def log_likelihood(projections, vectors, log_weights):
        means = jnp.einsum("ids,ts->tid", projections, vectors[OWNERS])
        scores = jax.scipy.stats.multivariate_normal.logpdf(X[:, None], means, TRUE.covariances)
        return jax.nn.logsumexp(scores + log_weights[OWNERS], 1) @ pairs.weights

    value, slopes = jax.jit(jax.value_and_grad(log_likelihood, (0, 1, 2)))(
        TRUE.projections, TRUE.vectors, np.log(WEIGHTS)
    )
    sums, found = passes.Factored(TRUE).sums(X, EVERY, pairs)
    pull = np.linalg.solve(TRUE.covariances, sums.moments[:, :D, D:] - TRUE.projections @ sums.moments[:, D:, D:])
    chex.assert_trees_all_close((pull, sums.slopes, sums.counts), slopes, atol=0.3, rtol=1e-3)
    assert found == pytest.approx(float(value), rel=1e-4)


def test_em_rises_from_the_background_to_about_the_true_likelihood():
    model, values = tied.spread(background(), STATES, S), []
    for i in range(12):
        sums, value = passes.Factored(model).sums(X, EVERY, PAIRS)
        model, values = tied.update(model, sums, projections=i > 0), [*values, value / FRAMES]
    true = passes.Factored(TRUE).sums(X, EVERY, PAIRS)[1] / FRAMES
    assert (np.diff(values) > -1e-3).all() and values[0] < true - 1 and values[-1] > true - 0.03
