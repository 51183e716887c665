"""`fit_hmm` on synthetic sequences, against hmmlearn."""

import jax
import numpy as np
import pytest
from hmmlearn import hmm as hmmlearn

from jaxpmm._src.errors import InputError
from jaxpmm._src.estimators.hmm import HMM, fit_hmm

INITIAL = np.array([0.6, 0.4, 0])
TRANSITIONS = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.1, 0.1, 0.8]])
MEANS = np.array([[0.0, 0, 0], [4, 1, -2], [-2, 4, 3]]) + 100
LENGTHS = [60, 1, 37, 64, 50] * 20


@pytest.fixture(scope="module")
def drawn():
    truth = HMM.from_arrays(INITIAL, TRANSITIONS, np.ones((3, 1)), MEANS[:, None], np.full((3, 1, 3), 2.0))
    return truth.sample(jax.random.key(0), sum(LENGTHS))


def cut(frames):
    return np.split(frames, np.cumsum(LENGTHS)[:-1])


@pytest.mark.parametrize(("kind", "zeros"), [("diag", False), ("full", False), ("diag", True)])
def test_baum_welch_agrees_with_hmmlearn(drawn, kind, zeros):
    frames, transitions = (
        drawn[0],
        np.array([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]) if zeros else TRANSITIONS[::-1],
    )
    covariances = np.full((3, 3), 3.0) if kind == "diag" else np.tile(3 * np.eye(3), (3, 1, 1))
    peer = hmmlearn.GaussianHMM(3, kind, covars_prior=0, n_iter=4, tol=-np.inf, init_params="")
    peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = INITIAL, transitions, MEANS + 1, covariances
    peer.fit(frames, LENGTHS)
    start = HMM.from_arrays(INITIAL, transitions, np.ones((3, 1)), MEANS[:, None] + 1, covariances[:, None])
    ours = fit_hmm(cut(frames), init=start, iterations=4, tolerance=0)
    np.testing.assert_allclose(ours.history, np.array(peer.monitor_.history) / len(frames), atol=1e-4)
    np.testing.assert_allclose(ours.initial, peer.startprob_, atol=1e-4)
    np.testing.assert_allclose(ours.transitions, peer.transmat_, atol=1e-4)
    np.testing.assert_array_equal(ours.transitions == 0, transitions == 0)
    np.testing.assert_allclose(ours.means[:, 0], peer.means_, atol=1e-3)
    np.testing.assert_allclose(ours.covariances[:, 0], peer.covars_, atol=1e-3)
    np.testing.assert_allclose(ours.score(cut(frames)), [peer.score(part) for part in cut(frames)], rtol=1e-4)
    np.testing.assert_allclose(np.vstack(ours.posteriors(cut(frames))), peer.predict_proba(frames, LENGTHS), atol=1e-3)
    np.testing.assert_array_equal(np.concatenate(ours.viterbi(cut(frames))), peer.predict(frames, LENGTHS))


def test_mixture_emissions_agree_with_hmmlearn(drawn):
    peer = hmmlearn.GMMHMM(3, 2, n_iter=1, init_params="")
    arrays = INITIAL, TRANSITIONS, np.tile([0.3, 0.7], (3, 1)), MEANS[:, None] + [[-1], [1]], np.ones((3, 2, 3))
    ours = fit_hmm(cut(drawn[0]), init=HMM.from_arrays(*arrays), iterations=1)
    peer.startprob_, peer.transmat_, peer.weights_, peer.means_, peer.covars_ = arrays
    peer.fit(drawn[0], LENGTHS)
    np.testing.assert_allclose(ours.history[0], peer.monitor_.history[0] / sum(LENGTHS), atol=1e-4)
    np.testing.assert_allclose(ours.weights, peer.weights_, atol=1e-4)
    np.testing.assert_allclose(ours.means, peer.means_, atol=1e-3)


def test_a_model_is_recovered_from_one_sequence_of_its_samples(drawn):
    frames, states = drawn
    model = fit_hmm(frames, 3)
    order = np.linalg.norm(model.means[:, 0] - MEANS[:, None], axis=-1).argmin(1)
    np.testing.assert_allclose(model.transitions[np.ix_(order, order)], TRANSITIONS, atol=0.04)
    np.testing.assert_allclose(model.means[order, 0], MEANS, atol=0.15)
    assert (
        model.converged and np.diff(model.history).min() > 0 and np.mean(model.predict(frames) == order[states]) > 0.95
    )
    assert model.score(frames) / len(frames) == pytest.approx(model.history[-1], abs=1e-3)
    with pytest.raises(ValueError, match="read-only"):
        model.transitions[0, 0] = 1


def test_degenerate_data_gives_a_finite_model():
    for sequences in ([np.ones((1, 3))], [np.zeros((9, 3))], [np.eye(3)[:2]]):
        model = fit_hmm(sequences, 3, 2, iterations=3)
        assert np.isfinite(model.score(sequences)).all() and np.isfinite(model.precisions).all()


def test_bad_input_is_named():
    good = np.zeros((4, 3))
    for sequences, message in [
        ([], "no sequences"),
        ([good, good[:0]], "sequence 1 .* empty"),
        ([good, good[:, :2]], r"sequence 1 must have shape \[T, 3\]"),
        ([good, good + np.inf], "sequence 1: NaN or infinity"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_hmm(sequences, 2)
    with pytest.raises(InputError, match="transitions"):
        HMM.from_arrays(INITIAL, TRANSITIONS.T, np.ones((3, 1)), MEANS[:, None], np.ones((3, 1, 3)))


def test_one_wild_value_does_not_merge_two_clear_states():
    states = np.arange(600) // 50 % 2
    frames = (states + np.random.default_rng(0).normal(0, 0.1, 600))[:, None]
    frames[77] = 1e5
    assert np.allclose(np.sort(np.ravel(fit_hmm(frames, 2).means)), [0, 1], atol=0.1)
