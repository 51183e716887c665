"""Lattice-free sums against the enumeration of every path, on synthetic scores."""

import itertools

import jax
import numpy as np
import scipy.sparse
import scipy.special

from jaxpmm._src.discriminative import lattice_free

S, T, B = 4, 4, 16
COUNTS = np.array([[9, 4, 0, 1], [0, 2, 7, 0], [0, 0, 0, 0], [5, 1, 3, 6.0]])
BIGRAM = lattice_free.Bigram.counted(np.array([14, 9, 0, 15]), scipy.sparse.csr_array(COUNTS))
PRIORS = np.array([15, 10, 1, 16]) / 42
SEEN = np.maximum(COUNTS - 1, 0) / (COUNTS.sum(1, keepdims=True) + 1)
CHANCES = SEEN + (1 - SEEN.sum(1, keepdims=True)) * PRIORS
PATHS = np.array(list(itertools.product(range(S), repeat=T)))


def path_scores(scores):
    """[paths, B]."""
    graph = np.log(PRIORS[PATHS[:, 0]]) + np.log(CHANCES[PATHS[:, :-1], PATHS[:, 1:]]).sum(1)
    return graph[:, None] + scores[PATHS, np.arange(T)].sum(1)


def denominator(scores):
    totals, pull = jax.vjp(lambda x: lattice_free.denominator(BIGRAM, x), scores)
    return totals, pull(np.ones(B, "f"))[0]


def test_the_denominator_sums_every_path_and_its_gradient_is_their_occupancy():
    scores = np.random.default_rng(0).normal(-40, 2, (S, T, B)).astype("f")
    each = path_scores(scores)
    occupancies = np.einsum("pb,pts->stb", scipy.special.softmax(each, 0), np.eye(S)[PATHS])
    totals, found = denominator(scores)
    np.testing.assert_allclose(totals, scipy.special.logsumexp(each, 0), rtol=1e-5)
    np.testing.assert_allclose(found, occupancies, atol=1e-4)


def test_the_numerator_counts_each_path_through_the_allowed_states_once():
    rng = np.random.default_rng(1)
    scores, states = rng.normal(-40, 2, (S, T, B)).astype("f"), rng.integers(S, size=(T, B, 3))
    allowed = (PATHS[:, :, None, None] == states).any(3).all(1)
    own = scores[states, np.arange(T)[:, None, None], np.arange(B)[:, None]]
    expected = scipy.special.logsumexp(path_scores(scores), 0, b=allowed)
    np.testing.assert_allclose(lattice_free.numerator(BIGRAM.among(states), own), expected, rtol=1e-5)


def test_scores_far_apart_leave_occupancies_that_sum_to_one():
    scores = np.random.default_rng(2).normal(0, 300, (S, 200, B)).astype("f")
    totals, occupancies = denominator(scores)
    assert np.isfinite(totals).all()
    np.testing.assert_allclose(occupancies.sum(0), 1, atol=1e-5)
