"""Verification against SciPy's densities, autodiff, and rates counted by hand."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jaxpmm
from jaxpmm import verification

RNG = np.random.default_rng(0)
FRAMES = (RNG.normal(size=(900, 3)) @ RNG.normal(size=(3, 3)) + 4 * RNG.integers(3, size=(900, 1)) + 10).astype("f")


@pytest.fixture(scope="module", params=["diagonal", {"name": "spam", "order": 3}], ids=["diagonal", "spam"])
def mixture(request):
    return jaxpmm.fit_mixture(FRAMES, 4, request.param, iterations=3)


def joint(mixture, means, frames):
    densities = [scipy.stats.multivariate_normal(*pair).logpdf(frames) for pair in zip(means, mixture.covariances)]
    return np.array(densities).T + np.log(mixture.weights)


def test_enrolment_maximises_the_posterior_and_ignores_padding(mixture):
    frames, background = FRAMES[:60] + 0.5, verification.Background.of(mixture)
    occupancy = scipy.special.softmax(joint(mixture, mixture.means, frames), 1)

    def log_posterior(means):
        residuals = jnp.concatenate([frames[:, None] - means, (mixture.means - means)[None]])
        weights = np.vstack([occupancy, np.full(4, 7.0)])
        return -0.5 * jnp.einsum("tm,tmj,mjk,tmk->", weights, residuals, mixture.precisions, residuals)

    means = jax.jit(verification.enrol)(background, np.vstack([frames, FRAMES[:9]]), 7.0, np.arange(69) < 60)
    chex.assert_trees_all_close(jax.grad(log_posterior)(means), jnp.zeros((4, 3)), atol=0.02)


def test_ratios_equal_scipy_and_tell_speakers_apart(mixture):
    background, voices = verification.Background.of(mixture), np.array([[0.7, 0, 0], [0, -0.7, 0.7]], "f")[:, None]
    means = jax.vmap(verification.enrol, (None, 0))(background, FRAMES[:600] + voices)
    trials = FRAMES[600:] + voices
    found = jax.jit(jax.vmap(lambda x: verification.log_likelihood_ratios(background, means, x, None)))(trials)
    totals = [scipy.special.logsumexp(joint(mixture, own, trials[0]), 1) for own in (*means, mixture.means)]
    np.testing.assert_allclose(found[0], np.transpose(totals[:2] - totals[2]), atol=2e-3)
    assert found.mean(1).argmax(1).tolist() == [0, 1]
    few = verification.log_likelihood_ratios(background, means, trials[0], 2)
    np.testing.assert_allclose(few.mean(0), found[0].mean(0), rtol=0.1)


@pytest.mark.parametrize(
    ("targets", "impostors", "rate"),
    [([2, 3], [0, 1], 0), ([0, 1], [2, 3], 100), ([1, 1], [1, 1, 1], 50), ([1, 5, 6, 7], [0, 0, 0, 2], 25)],
)
def test_equal_error_rate(targets, impostors, rate):
    assert verification.equal_error_rate(targets, impostors) == pytest.approx(rate)


def test_a_rate_needs_both_kinds_of_trial():
    with pytest.raises(jaxpmm.InputError, match="some impostors"):
        verification.equal_error_rate([1.0], [])
