"""Lattice-free MMI (Povey and others, 2016): sums over all the paths of a graph, and over those near an alignment.

The graph is a bigram of tied states, counted at the model's own frame rate. It knows how long phones last and which
follow which, and needs no lexicon. With no arcs it is a unigram, and the criterion is frame discrimination.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.pytrees import INDICES, PyTree

_LEAST = -15.0  # A score counts as no further below its frame's best, which keeps the sums within float32.


class Bigram(PyTree):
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
    sources: Array = dataclasses.field(metadata=INDICES)
    targets: Array = dataclasses.field(metadata=INDICES)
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
