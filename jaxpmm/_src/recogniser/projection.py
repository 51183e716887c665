"""The affine map from spliced static features to the frames that a model scores."""

import dataclasses
import functools

import jax
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.arrays import Array, einsum, slices
from jaxpmm._src.pytrees import STATIC, PyTree

_TILE = 1024


@functools.partial(jax.jit, static_argnames="context")
def _project(matrix: Array, bias: Array, statics: Array, context: int) -> Array:
    """Of all but the first and last `context` frames. A window lies together in memory, and is one slice."""
    spliced = slices(statics.ravel(), np.arange(len(statics) - 2 * context) * statics.shape[1], matrix.shape[1])
    return einsum("tj,kj->tk", spliced, matrix) + bias


class Projection(PyTree):
    """Deltas, LDA, HLDA and STC are all of this form.

    Attributes:
      context: Frames spliced on each side.
      matrix: [R, (2 context + 1) s], over the first s columns of the input.
      bias: [R].
      dimension: The rows in use. The rest are nuisance rows, most useful first, of unit variance.
    """

    context: int = dataclasses.field(metadata=STATIC)
    matrix: np.ndarray
    bias: np.ndarray
    dimension: int = dataclasses.field(metadata=STATIC)

    def apply(self, frames: np.ndarray, lengths: np.ndarray | None = None, speakers: object = ()) -> np.ndarray:
        """Projects utterances of the given `lengths`, end to end in `frames`; by default there is one."""
        lengths, reach = np.array([len(frames)]) if lengths is None else np.asarray(lengths), self.context
        matrix, bias = jax.device_put([np.asarray(x[: self.dimension], np.float32) for x in (self.matrix, self.bias)])
        # With each utterance's end frames repeated, all of them can be spliced as one.
        offsets, (owners, ranks) = ragged.offsets_of(lengths), ragged.spread(lengths + 2 * reach * (lengths > 0))
        times = offsets[owners] + (ranks - reach).clip(0, lengths[owners] - 1)
        real = (ranks >= reach) & (ranks < reach + lengths[owners])
        statics = np.ascontiguousarray(frames[:, : matrix.shape[1] // (2 * reach + 1)])
        parts = [np.zeros((0, self.dimension), np.float32)]
        for start in range(0, len(times) - 2 * reach, _TILE):
            tile = statics.take(times.take(np.arange(start, start + _TILE + 2 * reach), mode="clip"), 0)
            kept = real[start + reach : start + reach + _TILE]
            parts.append(np.asarray(_project(matrix, bias, tile, reach))[: len(kept)][kept])
        return np.concatenate(parts)

    def then(self, transform: np.ndarray) -> "Projection":
        """Follows the leading rows by a square `transform`."""
        whole = np.eye(len(self.matrix))
        whole[: len(transform), : len(transform)] = transform
        matrix, bias = (np.asarray(whole @ x, np.float32) for x in (self.matrix, self.bias))
        return dataclasses.replace(self, matrix=matrix, bias=bias)

    def keeping(self, dimension: int) -> "Projection":
        return dataclasses.replace(self, dimension=min(dimension, len(self.matrix)))

    def remainder(self, frames: np.ndarray) -> float:
        """What turns a model's log-likelihood of one utterance into that of all R rows, whatever their scale."""
        nuisance = self.keeping(len(self.matrix)).apply(frames)[:, self.dimension : len(self.matrix)]
        matrix = self.matrix.astype(float)
        jacobian = 0.5 * np.linalg.slogdet(matrix @ matrix.T)[1]
        return float(len(frames) * jacobian - 0.5 * (np.square(nuisance, dtype=float) + np.log(2 * np.pi)).sum())
