"""Arc posteriors and MPE weights as pure functions, for batches of lattices on any back end.

A lattice is three arrays [A]: `source`, `target` and the arcs' scaled log `scores`. Arcs are
sorted by source, `source < target`, node 0 is the start and the highest node is the end. Padding
arcs may stand anywhere, and have source 0, target 0 and score -inf.
"""

import chex
import jax
import jax.numpy as jnp

from jaxpmm._src import arrays
from jaxpmm._src.arrays import Array


def _forward(source: Array, target: Array, scores: Array) -> Array:
    """The log weight of the paths to each node. A connected lattice has at most A + 1 nodes."""
    chex.assert_equal_shape([source, target, scores])

    def step(forward: Array, arc: tuple[Array, Array, Array]) -> tuple[Array, None]:
        start, end, score = arc
        return forward.at[end].set(arrays.logsumexp(jnp.stack([forward[end], forward[start] + score]))), None

    initial = jnp.full(len(scores) + 1, -jnp.inf, jnp.result_type(scores)).at[0].set(0)
    return jax.lax.scan(step, initial, (source, target, scores))[0]


def _shares(source: Array, target: Array, scores: Array) -> Array:
    """Each arc's share of the weight that reaches its target. The later passes then need no logarithms."""
    forward = _forward(source, target, scores)
    shares = jnp.exp(forward[source] + scores - jnp.where(jnp.isfinite(forward), forward, 0)[target])
    # Forward scores are large, and in float32 their rounding would otherwise compound along a path.
    totals = jnp.zeros_like(forward).at[target].add(shares)
    return shares / jnp.where(totals > 0, totals, 1)[target]


def _propagate(initial: Array, start: Array, end: Array, shares: Array, gains: Array, reverse: bool) -> Array:
    """Runs `values[end] += share * (values[start] + gain)` over the arcs."""

    def step(values: Array, arc: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        start, end, share, gain = arc
        return values.at[end].add(share * (values[start] + gain)), None

    return jax.lax.scan(step, initial, (start, end, shares, gains), reverse=reverse)[0]


def _occupancies(source: Array, target: Array, shares: Array) -> Array:
    """The posterior of each node."""
    final = jnp.zeros(len(shares) + 1, shares.dtype).at[jnp.max(target)].set(1)
    return _propagate(final, target, source, shares, jnp.zeros_like(shares), reverse=True)


def log_total(source: Array, target: Array, scores: Array) -> Array:
    """The log of the total weight of all paths."""
    return _forward(source, target, scores)[jnp.max(target)]


def posteriors(source: Array, target: Array, scores: Array) -> Array:
    """Each arc's posterior [A], which is the gradient of `log_total`. These are MMI's denominator weights."""
    shares = _shares(source, target, scores)
    return shares * _occupancies(source, target, shares)[target]


def mpe_weights(source: Array, target: Array, scores: Array, accuracies: Array) -> tuple[Array, Array]:
    """The arc weights [A] of MPE (Povey and Woodland, 2002), and the expected accuracy, whose gradient they are.

    An arc's weight is its posterior times (the mean accuracy of the paths through it, less the mean
    of all paths). With other arc `accuracies` [A], this is MWE or sMBR.
    """
    shares = _shares(source, target, scores)
    occupancy = _occupancies(source, target, shares)
    zeros = jnp.zeros_like(occupancy)
    # The mean accuracy up to each node; and from it onward, times its occupancy.
    before = _propagate(zeros, source, target, shares, accuracies, reverse=False)
    after = _propagate(zeros, target, source, shares, occupancy[target] * accuracies, reverse=True)
    mean = before[jnp.max(target)]
    return shares * (occupancy[target] * (before[source] + accuracies - mean) + after[target]), mean
