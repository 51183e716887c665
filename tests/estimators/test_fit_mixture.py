"""`fit_mixture` on synthetic data, against scikit-learn and SciPy."""

import pickle

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from sklearn.mixture import GaussianMixture

from jaxpmm._src.errors import InputError
from jaxpmm._src.estimators.mixture import Mixture, fit_mixture

RNG = np.random.default_rng(0)
# Far from zero, and on very different scales: float32 fails on this unless it is standardised.
SCALE, OFFSET = np.array([1e-2, 1, 300]), np.array([50, -1e4, 0])
WEIGHTS, MEANS = np.array([0.2, 0.3, 0.5]), np.array([[0, 0, 0], [4, 1, -2], [-2, 4, 3]]) * SCALE + OFFSET
ROOTS = (np.eye(3) + 0.3 * RNG.normal(size=(3, 3, 3))) * SCALE[:, None]
LABELS = RNG.choice(3, 5000, p=WEIGHTS)
FRAMES = MEANS[LABELS] + np.einsum("tjk,tk->tj", ROOTS[LABELS], RNG.normal(size=(5000, 3)))


@pytest.mark.filterwarnings("ignore:Best performing initialization did not converge")
@pytest.mark.parametrize("kind", ["diag", "full"])
def test_em_agrees_with_scikit_learn(kind):
    means, variances = MEANS + SCALE, np.tile(2 * SCALE**2, (3, 1))
    shaped = (lambda a: a) if kind == "diag" else (lambda a: a[:, :, None] * np.eye(3))
    start = {"weights_init": WEIGHTS[::-1], "means_init": means - OFFSET, "precisions_init": shaped(1 / variances)}
    peer = GaussianMixture(3, covariance_type=kind, max_iter=5, tol=0, reg_covar=0, **start).fit(FRAMES - OFFSET)
    ours = fit_mixture(
        FRAMES, init=Mixture.from_arrays(WEIGHTS[::-1], means, shaped(variances)), iterations=5, tolerance=0
    )
    covariances = peer.covariances_ if kind == "full" else peer.covariances_[:, :, None] * np.eye(3)
    np.testing.assert_allclose(ours.weights, peer.weights_, atol=1e-5)
    np.testing.assert_allclose((ours.means - OFFSET) / SCALE, peer.means_ / SCALE, atol=1e-4)
    np.testing.assert_allclose((ours.covariances - covariances) / np.outer(SCALE, SCALE), 0, atol=2e-4)
    np.testing.assert_allclose(ours.history[-1], peer.lower_bound_, atol=1e-4)
    np.testing.assert_allclose(ours.score(FRAMES), peer.score_samples(FRAMES - OFFSET), atol=2e-3)
    np.testing.assert_allclose(ours.posteriors(FRAMES), peer.predict_proba(FRAMES - OFFSET), atol=1e-3)
    assert ours.num_parameters == peer._n_parameters() and not ours.converged


def test_a_structured_family_lies_between_diagonal_and_full():
    diagonal, full = fit_mixture(FRAMES, 3), fit_mixture(FRAMES, 3, "full")
    tied = fit_mixture(FRAMES, family="stc", init=diagonal)
    assert diagonal.history[-1] + 0.01 < tied.history[-1] < full.history[-1] - 0.01
    assert all(model.converged and np.diff(model.history).min() > -1e-4 for model in (diagonal, tied, full))
    order = np.argsort(full.weights)
    assert np.mean(full.predict(FRAMES) == order[LABELS]) > 0.97
    white = (FRAMES - OFFSET) / SCALE
    parts = zip((tied.means - OFFSET) / SCALE, tied.covariances / np.outer(SCALE, SCALE))
    densities = [scipy.stats.multivariate_normal(*part).logpdf(white) - np.log(SCALE).sum() for part in parts]
    expected = scipy.special.logsumexp(densities, 0, tied.weights[:, None])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(tied)).score(FRAMES), expected, atol=1e-3)


def test_a_fixed_basis_follows_the_clusters():
    # Three components span at most three matrices, so SPAM of order 3 can match their full covariances.
    spam = fit_mixture(FRAMES, 3, {"name": "spam", "order": 3})
    assert spam.history[-1] == pytest.approx(fit_mixture(FRAMES, 3, "full").history[-1], abs=0.01)


def test_samples_have_the_moments_of_the_model():
    frames, components = Mixture.from_arrays(WEIGHTS, MEANS, ROOTS @ ROOTS.mT).sample(jax.random.key(0), 30000)
    np.testing.assert_allclose(np.bincount(components) / 30000, WEIGHTS, atol=0.01)
    for k in range(3):
        white = np.linalg.solve(ROOTS[k], (frames[components == k] - MEANS[k]).T)
        np.testing.assert_allclose(white @ white.T / white.shape[1], np.eye(3), atol=0.06)


@pytest.mark.parametrize("family", ["diagonal", "full"])
def test_degenerate_data_gives_a_finite_model(family):
    constant, copied = FRAMES * [1, 0, 1] + 0.1, FRAMES[:, [0, 0, 2]]
    for frames in (constant, copied, FRAMES[:2], FRAMES[:1], np.zeros((40, 3))):
        model = fit_mixture(frames, 3, family, iterations=3)
        assert np.isfinite(model.score(frames)).all() and np.isfinite(model.history).all()
        assert np.linalg.eigvalsh(model.precisions).min() > 0


def test_bad_input_is_named():
    model = Mixture.from_arrays(WEIGHTS, MEANS, np.ones((3, 3)))
    for call, message in [
        (lambda: fit_mixture([[1, 2], [3, np.nan]], 1), r"NaN or infinity at \[1, 1\]"),
        (lambda: fit_mixture(FRAMES[:, 0], 2), r"x\[:, None\]"),
        (lambda: fit_mixture([[1, 2], [3]], 2), "rectangular"),
        (lambda: fit_mixture(FRAMES[:0], 2), "empty"),
        (lambda: fit_mixture(FRAMES, 0), "components"),
        (lambda: fit_mixture(FRAMES, 2, "diag"), "diagonal"),
        (lambda: fit_mixture(FRAMES, 2, floor=0), "floor"),
        (lambda: fit_mixture(FRAMES, 2, init=model), "init has 3"),
        (lambda: model.score(FRAMES[:, :2]), r"\[T, 3\]"),
        (lambda: Mixture.from_arrays(WEIGHTS * 2, MEANS, np.ones((3, 3))), "sum to one"),
        (lambda: Mixture.from_arrays(WEIGHTS, MEANS, -np.ones((3, 3))), "positive definite"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_one_wild_value_does_not_merge_two_clear_components():
    frames = (np.arange(600) % 2 + np.random.default_rng(0).normal(0, 0.1, 600))[:, None]
    frames[77] = 1e5
    assert np.allclose(np.sort(np.ravel(fit_mixture(frames, 2).means)), [0, 1], atol=0.1)
