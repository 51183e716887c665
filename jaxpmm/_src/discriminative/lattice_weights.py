"""Arc posteriors and MPE weights as pure functions, for batches of lattices on any back end.

No arc may precede one that leads to it, as holds if they are sorted by `source` and have `source < target`.
Arcs [A] are taken one at a time. A GPU needs fewer steps, so all but `best_rival` also take rows [L, G] of arcs, in
which none leads to another. `any_lattice` has the public forms, which order the arcs, and says what each computes.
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
        arriving = forward[start] + score
        if arriving.ndim:
            arriving = arrays.logsumexp(jnp.where(end[:, None] == end, arriving, -jnp.inf))
        return forward.at[end].set(arrays.logsumexp(jnp.stack([forward[end], arriving]), 0)), None

    initial = jnp.full(scores.size + 1, -jnp.inf, jnp.result_type(scores)).at[0].set(0)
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
    final = jnp.zeros(shares.size + 1, shares.dtype).at[jnp.max(target)].set(1)
    return _propagate(final, target, source, shares, jnp.zeros_like(shares), reverse=True)


@jax.custom_jvp
def log_total(source: Array, target: Array, scores: Array) -> Array:
    """The log of the total weight of all paths."""
    return _forward(source, target, scores)[jnp.max(target)]


def posteriors(source: Array, target: Array, scores: Array) -> Array:
    """Each arc's posterior [A], which is the gradient of `log_total`. These are MMI's denominator weights."""
    shares = _shares(source, target, scores)
    return shares * _occupancies(source, target, shares)[target]


def mpe_weights(source: Array, target: Array, scores: Array, accuracies: Array) -> tuple[Array, Array]:
    """The arc weights [A] of MPE (Povey and Woodland, 2002), and the expected accuracy, whose gradient they are."""
    shares = _shares(source, target, scores)
    occupancy = _occupancies(source, target, shares)
    zeros = jnp.zeros_like(occupancy)
    # The mean accuracy up to each node; and from it onward, times its occupancy.
    before = _propagate(zeros, source, target, shares, accuracies, reverse=False)
    after = _propagate(zeros, target, source, shares, occupancy[target] * accuracies, reverse=True)
    mean = before[jnp.max(target)]
    return shares * (occupancy[target] * (before[source] + accuracies - mean) + after[target]), mean


@jax.custom_jvp
def expected_accuracy(source: Array, target: Array, scores: Array, accuracies: Array) -> Array:
    """The mean accuracy of all paths. Its gradient in the scores is `mpe_weights`."""
    return mpe_weights(source, target, scores, accuracies)[1]


log_total.defjvps(None, None, lambda change, _, *arcs: (posteriors(*arcs) * change).sum())
expected_accuracy.defjvps(
    None,
    None,
    lambda change, _, *arcs: (mpe_weights(*arcs)[0] * change).sum(),
    lambda change, _, *arcs: (posteriors(*arcs[:3]) * change).sum(),
)


def best_rival(source: Array, target: Array, scores: Array, word: Array, words: Array) -> Array:
    """The score of the best path whose `word`s [A] do not spell `words` [K], both with 0 for none; or else -inf."""
    expected = jnp.append(words, 0)

    def step(best: Array, arc: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        start, end, score, said = arc
        right, wrong = best[start, :-1], best[start, -1]
        matched = jnp.where(expected == said, right, -jnp.inf)[:-1]
        strayed = jnp.maximum(wrong, jnp.where(expected == said, -jnp.inf, right).max())
        after = jnp.where(said > 0, jnp.hstack([-jnp.inf, matched, strayed]), best[start])
        return best.at[end].set(jnp.where(after + score > best[end], after + score, best[end])), None

    # For each node, the best path that spells the first k words; and last, the best that has gone astray.
    initial = jnp.full((len(scores) + 1, len(words) + 2), -jnp.inf, jnp.result_type(scores)).at[0, 0].set(0)
    ends = jax.lax.scan(step, initial, (source, target, scores, word))[0][jnp.max(target)]
    return ends.at[(words > 0).sum()].set(-jnp.inf).max()
