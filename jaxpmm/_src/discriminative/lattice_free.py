"""Lattice-free MMI (Povey and others, 2016): sums over all the paths of a graph, and over those near an alignment.

The graph is a bigram of tied states, counted at the model's own frame rate. It knows how long phones last and which
follow which, and needs no lexicon. With no arcs it is a unigram, and the criterion is frame discrimination.
"""

import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy

from jaxpmm._src import vectors
from jaxpmm._src.arrays import Array, einsum, pytree
from jaxpmm._src.vectors import LANES, add, load, multiply, multiply_add, store

_LEAST = -15.0  # A score counts as no further below its frame's best, which keeps the sums within float32.


@pytree
class Bigram:
    """S states and A arcs. State j follows i with the chance on their arc, if any, plus `backoffs[i] * priors[j]`.

    Attributes:
      priors: [S], which also start a path.
      backoffs: [S].
      sources: [A], in order.
      targets: [A], in order within a source.
      chances: [A].
    """

    priors: Array
    backoffs: Array
    sources: Array
    targets: Array
    chances: Array

    @classmethod
    def counted(cls, visits: np.ndarray, pairs: "scipy.sparse.csr_array | None" = None) -> "Bigram":
        """From each state's `visits` [S] and, but for a unigram, the counts of `pairs` [S, S], less one each."""
        seen = (scipy.sparse.csr_array((len(visits),) * 2) if pairs is None else pairs).sorted_indices().tocoo()
        sources, targets = (x[seen.data > 1].astype(np.int32) for x in seen.coords)
        chances = (seen.data[seen.data > 1] - 1) / (seen.sum(1) + 1)[sources]
        weights = (visits + 1) / (visits + 1).sum(), 1 - np.bincount(sources, chances, len(visits)), chances
        priors, backoffs, chances = (x.astype(np.float32) for x in weights)
        return cls(priors, backoffs, sources, targets, chances)

    def among(self, states: np.ndarray) -> np.ndarray:
        """The chances [T, B, K, K] of going from each of a frame's `states` [T, B, K] to each of the next one's.

        Those into the first frame are the priors. A state that is listed twice is reached only in its first place.
        """
        size, before, after = len(self.priors), states[:-1, ..., None], states[1:, :, None]
        keys = np.append(self.sources.astype(np.int64) * size + self.targets, size**2)
        wanted = before.astype(np.int64) * size + after
        arcs = np.searchsorted(keys, wanted)
        later = np.append(self.chances, np.float32(0))[arcs] * (keys[arcs] == wanted)
        first = np.repeat(self.priors[states[:1, :, None]], states.shape[2], 2)
        new = ~np.tril(states[..., None] == states[:, :, None], -1).any(-1)
        return np.concatenate([first, later + self.backoffs[before] * self.priors[after]]) * new[:, :, None]


def _densities(scores: Array, axis: int) -> tuple[Array, Array]:
    """exp(scores - peaks), with a floor that the gradient does not see; and the peaks."""
    peaks = jax.lax.stop_gradient(scores.max(axis, keepdims=True))
    below = scores - peaks
    return jnp.exp(below + jax.lax.stop_gradient(jnp.maximum(_LEAST - below, 0))), peaks.squeeze(axis)


def numerator(chances: Array, scores: Array) -> Array:
    """The log of the sum over each window's paths, [B], given `Bigram.among` and those states' scores [T, B, K]."""
    densities, peaks = _densities(scores, 2)

    def frame(forward: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        forward = (forward[..., None] * own[0]).sum(1) * own[1]
        return forward / forward.sum(1, keepdims=True), jnp.log(forward.sum(1))

    _, logs = jax.lax.scan(frame, jnp.full_like(scores[0], 1 / scores.shape[2]), (chances, densities))
    return (logs + peaks).sum(0)


def denominator(bigram: Bigram, scores: Array) -> Array:
    """The log of the sum over all paths, [B], given every state's scores [S, T, B]."""
    (densities, peaks), priors = _densities(scores, 0), bigram.priors[:, None]

    def frame(expected: Array, own: Array) -> tuple[Array, Array]:
        total = (expected * own).sum(0)
        forward = expected * own / total
        along = jax.ops.segment_sum(forward[bigram.sources] * bigram.chances[:, None], bigram.targets, len(priors))
        return along + priors * einsum("s,sb->b", bigram.backoffs, forward), jnp.log(total)

    _, logs = jax.lax.scan(frame, jnp.repeat(priors, scores.shape[2], 1), densities.swapaxes(0, 1))
    return (logs + peaks).sum(0)


@numba.njit(cache=True, nogil=True)
def _forward_backward(
    priors: np.ndarray,
    backoffs: np.ndarray,
    first: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    scores: np.ndarray,
) -> np.ndarray:
    """Takes a vector of windows at a time. The backward sums come first, and include their own frame's density."""
    (size, length, width), zero, one = scores.shape, vectors.zeros(), vectors.full(1.0)
    logs, here = np.empty(width, np.float32), np.empty((size, LANES), np.float32)
    densities, backward = np.empty((length, size, LANES), np.float32), np.empty((length, size, LANES), np.float32)
    for lane in range(0, width, LANES):
        log, scale = zero, one
        for s in range(size):
            for t in range(length):
                store(densities, (t * size + s) * LANES, load(scores, (s * length + t) * width + lane))
        for t in range(length - 1, -1, -1):
            peak, total, own, later = vectors.full(-np.inf), zero, densities[t], backward[min(t + 1, length - 1)]
            for s in range(size):
                peak = vectors.maximum(peak, load(own, s * LANES))
            least = add(peak, vectors.full(_LEAST))
            for s in range(size):
                x = one
                if t < length - 1:
                    x = zero
                    for arc in range(first[s], first[s + 1]):
                        x = multiply_add(chances, arc, load(later, targets[arc] * LANES), x)
                    x = multiply_add(backoffs, s, one, multiply(x, scale))
                density = vectors.add_exp(zero, vectors.maximum(load(own, s * LANES), least), peak)
                store(own, s * LANES, density)
                store(backward, (t * size + s) * LANES, multiply(x, density))
                total = multiply_add(priors, s, multiply(x, density), total)
            log, scale = vectors.add_log(add(log, peak), total), vectors.divide(one, total)
        store(logs, lane, log)
        here[:], spare = 0, one  # What reaches a frame along arcs, and by backing off.
        for t in range(length):
            total, both, leaving, own, shares = zero, zero, zero, densities[t], backward[t]
            for s in range(size):
                expected = multiply_add(priors, s, spare, load(here, s * LANES))
                x, share = multiply(expected, load(own, s * LANES)), multiply(expected, load(shares, s * LANES))
                store(own, s * LANES, x)
                store(shares, s * LANES, share)
                store(here, s * LANES, zero)
                total, both, leaving = add(total, x), add(both, share), multiply_add(backoffs, s, x, leaving)
            scale, both = vectors.divide(one, total), vectors.divide(one, both)
            spare = multiply(leaving, scale)
            for s in range(size):
                store(shares, s * LANES, multiply(load(shares, s * LANES), both))
                x = multiply(load(own, s * LANES), scale)
                for arc in range(first[s], first[s + 1]):
                    at = targets[arc] * LANES
                    store(here, at, multiply_add(chances, arc, x, load(here, at)))
        for s in range(size):
            for t in range(length):
                store(scores, (s * length + t) * width + lane, load(backward, (t * size + s) * LANES))
    return logs


def to_occupancies(bigram: Bigram, scores: np.ndarray) -> np.ndarray:
    """`denominator` on the host, for a B that fills whole vectors. It overwrites `scores` with its gradient."""
    priors, backoffs, chances = map(vectors.read_only, (bigram.priors, bigram.backoffs, bigram.chances))
    first = np.searchsorted(bigram.sources, np.arange(len(priors) + 1))
    return _forward_backward(priors, backoffs, first, np.array(bigram.targets), chances, scores)
