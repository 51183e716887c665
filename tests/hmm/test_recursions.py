"""The JAX recursions against enumeration and autodiff, on synthetic scores."""

import itertools

import chex
import jax
import numpy as np
import pytest
import scipy.special

from jaxpmm import InputError, hmm
from jaxpmm._src.hmm import recursions
from jaxpmm._src.hmm.recursions import Graph

forward_backward = jax.jit(jax.vmap(recursions.forward_backward, (None, 0, 0)))
viterbi = jax.jit(jax.vmap(recursions.viterbi, (None, 0, 0)))
dense = jax.jit(jax.vmap(recursions.dense_forward_backward, (None, None, 0, 0)))
LENGTHS = np.array([5, 3, 1])


def problem(seed, sparse, spread=2.0):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(3), 3) * (np.eye(3) + np.eye(3, k=1) if sparse else 1)
    scores = rng.normal(0, spread, (3, 5, 3)).astype(np.float32)
    scores[np.arange(5) >= LENGTHS[:, None]] = np.nan
    return np.array([0.7, 0.3, 0]), transitions, scores


def enumerate_paths(initial, transitions, final, scores):
    """The log total, the occupancies, the transition counts, the best weight and the best path."""
    paths = np.array(list(itertools.product(range(3), repeat=len(scores))))
    with np.errstate(divide="ignore"):
        weights = np.log(initial[paths[:, 0]]) + np.log(transitions[paths[:, :-1], paths[:, 1:]]).sum(1)
    weights += scores[np.arange(len(scores)), paths].sum(1, np.float64) + final[paths[:, -1]]
    posteriors, visits = scipy.special.softmax(weights), np.eye(3)[paths]
    occupancy = np.pad(np.einsum("p,ptn->tn", posteriors, visits), ((0, 5 - len(scores)), (0, 0)))
    arcs = np.einsum("p,pti,ptj->ij", posteriors, visits[:, :-1], visits[:, 1:])
    return scipy.special.logsumexp(weights), occupancy, arcs, weights.max(), paths[weights.argmax()]


@pytest.mark.parametrize(("sparse", "spread"), list(itertools.product([False, True], [2.0, 200.0])))
def test_recursions_equal_enumeration(sparse, spread):
    for seed in range(5):
        initial, transitions, scores = problem(seed, sparse, spread)
        graph = Graph.from_matrix(initial, transitions)._replace(final=np.array([-np.inf, -1, 0.5]))
        found, (best, path) = jax.device_get(
            (forward_backward(graph, scores, LENGTHS), viterbi(graph, scores, LENGTHS))
        )
        for i, length in enumerate(LENGTHS):
            total, occupancy, arcs, weight, states = enumerate_paths(
                initial, transitions, graph.final, scores[i, :length]
            )
            expected = (total, occupancy, np.take_along_axis(arcs.T, graph.predecessors, 1), weight)
            chex.assert_trees_all_close((*(part[i] for part in found), best[i]), expected, rtol=1e-5, atol=1e-4)
            assert path[i].tolist() == states.tolist() + [-1] * (5 - length)


@pytest.mark.parametrize("spread", [2.0, 40.0, 200.0])
def test_the_dense_recursion_is_exact_down_to_its_least_transition(spread):
    for seed in range(30):
        initial, transitions, scores = problem(seed, seed % 3 > 0, spread)
        transitions = np.maximum(transitions, recursions.MIN_TRANSITION)
        found = jax.device_get(dense(initial, transitions, scores, LENGTHS))
        for i, length in enumerate(LENGTHS):
            expected = enumerate_paths(initial, transitions, np.zeros(3), scores[i, :length])[:3]
            chex.assert_trees_all_close(tuple(part[i] for part in found), expected, rtol=1e-5, atol=1e-4)


def test_posteriors_are_the_gradient_of_the_log_total():
    initial, transitions, scores = problem(0, True)
    graph = Graph.from_matrix(initial, transitions)
    total = jax.grad(lambda s, w, length: recursions.forward(graph._replace(weights=w), s, length)[0], (0, 1))
    gradients = jax.jit(jax.vmap(total, (0, None, 0)))(scores, graph.weights, LENGTHS)
    chex.assert_trees_all_close(gradients, forward_backward(graph, scores, LENGTHS)[1:], atol=1e-5)


def test_a_sequence_too_short_for_the_graph_has_no_path():
    initial, transitions, scores = problem(0, True)
    graph = Graph.from_matrix(initial, transitions)._replace(final=np.array([-np.inf, -np.inf, 0]))
    found, (best, path) = forward_backward(graph, scores, LENGTHS), viterbi(graph, scores, LENGTHS)
    assert found.log_total[2] == best[2] == -np.inf and np.isfinite(found.log_total[:2]).all()
    assert not found.occupancy[2].any() and not found.arcs[2].any() and (path[2] == -1).all()


def test_float32_keeps_its_precision_over_a_long_sequence():
    initial, transitions, _ = problem(0, False)
    scores, lengths = np.random.default_rng(0).normal(-100, 3, (1, 20000, 3)).astype(np.float32), np.array([20000])
    with jax.enable_x64(True):
        exact = jax.device_get(dense(initial, transitions, scores.astype(np.float64), lengths))
    sparse = forward_backward(Graph.from_matrix(initial, transitions), scores, lengths)
    for found in (sparse._replace(arcs=sparse.arcs.mT), dense(initial, transitions, scores, lengths)):
        chex.assert_trees_all_close(found, exact, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_recursions_lower_for_accelerators(platform):
    initial, transitions, scores = problem(0, False)
    graph = Graph.from_matrix(initial, transitions)

    def run(scores, lengths):
        occupancy = forward_backward(graph, scores, lengths)[1] + dense(initial, transitions, scores, lengths)[1]
        return occupancy, viterbi(graph, scores, lengths)[1]

    exported = jax.export.export(jax.jit(run), platforms=[platform])(scores, LENGTHS)
    assert [aval.shape for aval in exported.out_avals] == [(3, 5, 3), (3, 5)]


@pytest.mark.parametrize("recursion", [hmm.forward_backward, hmm.viterbi])
def test_a_malformed_hmm_raises_or_under_jit_gives_nan(recursion):
    graph, scores = hmm.Graph.from_matrix(np.full(2, 0.5), np.full((2, 2), 0.5)), np.zeros((3, 2))
    for wrong, length in [(graph._replace(predecessors=graph.predecessors + shift), 3) for shift in (-1, 1)] + [
        (graph, 4)
    ]:
        with pytest.raises(InputError, match="must be"):
            recursion(wrong, scores, length)
        assert np.isnan(jax.jit(recursion)(wrong, scores, length)[0])
    assert np.isnan(jax.jit(recursion)(graph, scores * [[1], [np.nan], [1]], 3)[0])
    with pytest.raises(InputError, match="need a graph of"):
        jax.jit(recursion)(graph._replace(final=np.zeros(1)), scores)
    with pytest.raises(InputError, match="not logarithms"):
        hmm.Graph.from_matrix(np.log([0.5, 0.5]), np.log(np.full((2, 2), 0.5)))
