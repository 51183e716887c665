"""The affine map from spliced static features to the frames that a model scores."""

import dataclasses

import numpy as np

from jaxpmm._src import backend, ragged

_TILE = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """Deltas, LDA, HLDA and STC are all of this form.

    Attributes:
      context: Frames spliced on each side.
      matrix: [R, (2 context + 1) s], over the first s columns of the input. Further input columns,
        which condition a variable-parameter model, pass through.
      bias: [R].
      dimension: The rows in use. The rest are nuisance rows, most useful first, of unit variance.
    """

    context: int
    matrix: np.ndarray
    bias: np.ndarray
    dimension: int

    def __call__(self, frames: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """Projects utterances of the given `lengths`, end to end in `frames`; by default there is one."""
        offsets = ragged.offsets_of([len(frames)] if lengths is None else lengths)
        size, d = self.matrix.shape[1] // (2 * self.context + 1), self.dimension
        statics, matrix = np.ascontiguousarray(frames[:, :size]), np.ascontiguousarray(self.matrix[:d].T, np.float32)
        out = np.empty((len(frames), d + frames.shape[1] - size), np.float32)
        out[:, d:] = frames[:, size:]
        for start in range(0, len(frames), _TILE):
            times = np.arange(start, min(start + _TILE, len(frames)))
            owner = np.searchsorted(offsets, times, "right")[:, None]
            index = (times[:, None] + np.arange(-self.context, self.context + 1)).clip(
                offsets[owner - 1], offsets[owner] - 1
            )
            out[start : start + _TILE, :d] = (
                backend.product(statics.take(index, 0).reshape(len(times), -1), matrix) + self.bias[:d]
            )
        return out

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
        nuisance = self.keeping(len(self.matrix))(frames)[:, self.dimension : len(self.matrix)]
        matrix = self.matrix.astype(float)
        jacobian = 0.5 * np.linalg.slogdet(matrix @ matrix.T)[1]
        return float(len(frames) * jacobian - 0.5 * (np.square(nuisance, dtype=float) + np.log(2 * np.pi)).sum())
