"""Forward-backward and Viterbi in pure JAX, for use under `jit`, `vmap` and `grad`.

They see only `scores` [T, N], the log-likelihood of each frame in each state. Frames from `length`
on are padding: they may hold anything, and leave the carry unchanged. An arc from a state that does not
exist, or a `length` beyond the frames, raises `InputError`; under `jit` it gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum, logsumexp, required
from jaxpmm._src.errors import InputError

# A semiring over log weights multiplies by adding, so its sum along an axis defines it.
Semiring = Callable[[Array, int], Array]
LOG: Semiring = logsumexp
TROPICAL: Semiring = jnp.max

# The least transition probability for which `dense_forward_backward` is exact in float32.
MIN_TRANSITION = 1e-15


class Graph(NamedTuple):
    """N emitting states, each with up to K arcs into it.

    Attributes:
      predecessors: [N, K], the source of each arc. Padding may name any state.
      weights: [N, K], the log weight of each arc; -inf marks padding.
      initial: [N], the log weight of starting in each state.
      final: [N], the log weight of ending in it.
    """

    predecessors: Array
    weights: Array
    initial: Array
    final: Array

    @classmethod
    def from_matrix(cls, initial: np.ndarray, transitions: np.ndarray) -> "Graph":
        """The graph of an HMM that may end anywhere, from probabilities [N] and [from, to]."""
        if np.shape(transitions) != 2 * np.shape(initial) or not (np.min(initial) >= 0 and np.min(transitions) >= 0):
            raise InputError("an HMM needs probabilities [N] and [N, N], which are not negative and not logarithms")
        predecessors = np.argsort(transitions.T <= 0, 1, kind="stable")[:, : (transitions > 0).sum(0).max()]
        with np.errstate(divide="ignore"):
            weights = np.log(np.take_along_axis(transitions.T, predecessors, 1))
            return cls(predecessors, weights, np.log(initial), np.zeros_like(initial))


class Posteriors(NamedTuple):
    """The `log_total` of all paths, the `occupancy` [T, N] of states, and the expected count of each of the `arcs`."""

    log_total: Array
    occupancy: Array
    arcs: Array


def _real(scores: Array, length: Array | None) -> Array:
    return jnp.arange(len(scores)) < (len(scores) if length is None else length)


def _checked(graph: Graph, scores: Array, length: Array | None) -> Graph:
    """JAX would broadcast a wrong shape, and clip a wrong index, in silence."""
    size, shapes = scores.shape[-1], [jnp.shape(array) for array in graph]
    if scores.ndim != 2 or shapes != [(size, shapes[0][-1])] * 2 + [(size,)] * 2:
        raise InputError(f"scores [T, N] need a graph of [N, K], [N, K], [N] and [N], not {scores.shape} and {shapes}")
    exist = ((graph.predecessors >= 0) & (graph.predecessors < size)) | (graph.weights == -jnp.inf)
    factor = required(exist.all(), f"the predecessors of a graph's arcs must be states from 0 to {size - 1}")
    if length is not None:
        factor *= required((length >= 0) & (length <= len(scores)), f"the length must be from 0 to {len(scores)}")
    return graph._replace(initial=graph.initial * factor, final=graph.final * factor)


def _shares(log_weights: Array) -> Array:
    """Softmax over the last axis, but zero where every weight is -inf."""
    peak = log_weights.max(-1, keepdims=True)
    weights = jnp.exp(log_weights - jnp.where(jnp.isfinite(peak), peak, 0))
    return weights / jnp.maximum(weights.sum(-1, keepdims=True), 1)


def forward(graph: Graph, scores: Array, length: Array | None = None, semiring: Semiring = LOG) -> tuple[Array, Array]:
    """The semiring's sum over all paths, -inf if there is none, and the forward log weights [T, N].

    Each frame's forward weights are shifted to a maximum of zero, so precision does not fall as T grows.
    """
    graph, real = _checked(graph, scores, length), _real(scores, length)

    def step(previous: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        score, is_real, is_first = frame
        entering = jnp.where(is_first, graph.initial, semiring(previous[graph.predecessors] + graph.weights, -1))
        current = entering + jnp.where(is_real, score, 0)
        peak = jax.lax.stop_gradient(current.max())
        shift = jnp.where(is_real & jnp.isfinite(peak), peak, 0)
        current = jnp.where(is_real, current - shift, previous)
        return current, (current, shift)

    nowhere = jnp.full(scores.shape[1], -jnp.inf, jnp.result_type(scores, graph.weights, graph.initial))
    last, (alphas, shifts) = jax.lax.scan(step, nowhere, (scores, real, jnp.arange(len(scores)) == 0))
    return shifts.sum() + semiring(last + graph.final, -1), alphas


def forward_backward(graph: Graph, scores: Array, length: Array | None = None) -> Posteriors:
    """Posteriors, with `arcs` [N, K] as in the graph. They are zero in padding, and if there is no path."""
    log_total, alphas = forward(graph, scores, length)
    real = _real(scores, length)

    # Each state hands its occupancy back along its arcs, in the shares in which they fed it.
    def step(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (occupancy, arcs), (previous, is_real) = carry, frame
        flow = occupancy[:, None] * _shares(previous[graph.predecessors] + graph.weights)
        earlier = jnp.zeros_like(occupancy).at[graph.predecessors].add(flow)
        earlier /= jnp.maximum(earlier.sum(), 0.5)  # Rounding would otherwise build up over a long sequence.
        return (jnp.where(is_real, earlier, occupancy), arcs + is_real * flow), occupancy

    start = _shares(alphas[-1] + graph.final), jnp.zeros(graph.weights.shape, alphas.dtype)
    (first, arcs), rest = jax.lax.scan(step, start, (alphas[:-1], real[1:]), reverse=True)
    return Posteriors(log_total, jnp.concatenate([first[None], rest]) * real[:, None], arcs)


def viterbi(graph: Graph, scores: Array, length: Array | None = None) -> tuple[Array, Array]:
    """The best path's log weight, and its states [T]: -1 in padding, and throughout if there is no path."""
    best, alphas = forward(graph, scores, length, TROPICAL)
    graph, real = jax.tree.map(jnp.asarray, graph), _real(scores, length)

    def step(state: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        previous, is_real = frame
        sources = graph.predecessors[state]
        return jnp.where(is_real, sources[jnp.argmax(previous[sources] + graph.weights[state])], state), state

    first, rest = jax.lax.scan(step, jnp.argmax(alphas[-1] + graph.final), (alphas[:-1], real[1:]), reverse=True)
    return best, jnp.where(real & jnp.isfinite(best), jnp.append(first, rest), -1)


def dense_forward_backward(
    initial: Array, transitions: Array, scores: Array, length: Array | None = None
) -> Posteriors:
    """`forward_backward` by one matrix product a frame, for an HMM that may end anywhere.

    Rescaled probabilities usually fail silently in float32: a state underflows, and later proves
    to be the only way on. Here every transition must be at least `MIN_TRANSITION`, e. Underflow
    then loses under 1e-38 / e of a frame's mass, which is below rounding beside the e that
    each state receives at the next frame.

    Args:
      initial: [N], probabilities, which may be zero.
      transitions: [N, N], probabilities from row to column. The result's `arcs` match them.
      scores: [T, N], finite.
      length: The number of real frames, at least 1.
    """
    real = _real(scores, length)[:, None]
    scores = jnp.where(real, scores, 0) + jnp.where(jnp.arange(len(scores))[:, None] == 0, jnp.log(initial), 0)
    peaks = jax.lax.stop_gradient(scores.max(1, keepdims=True))

    def advance(predicted: Array, likelihood: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        joint = predicted * likelihood
        filtered = joint / joint.sum()
        following = einsum("i,ij->j", filtered, transitions)
        return following, (filtered, following, joint.sum(keepdims=True))

    _, (filtered, predicted, totals) = jax.lax.scan(advance, jnp.ones_like(scores[0]), jnp.exp(scores - peaks))

    def retreat(later: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        filtered, predicted, has_next = frame
        ratio = has_next * later / predicted
        occupancy = filtered * jnp.where(has_next, einsum("j,ij->i", ratio, transitions), 1)
        occupancy /= occupancy.sum()
        return occupancy, (occupancy, ratio)

    has_next = jnp.concatenate([real[1:], jnp.zeros_like(real[:1])])
    _, (occupancy, ratios) = jax.lax.scan(retreat, filtered[-1], (filtered, predicted, has_next), reverse=True)
    arcs = transitions * einsum("ti,tj->ij", filtered, ratios)
    return Posteriors(jnp.where(real, jnp.log(totals) + peaks, 0).sum(), occupancy * real, arcs)
