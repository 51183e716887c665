"""Normalisation of each dimension over one speaker's frames, or one utterance's."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from jaxpmm._src.errors import InputError

METHODS = ("none", "mean", "variance", "gaussianise")

_LEAST_DEVIATION = 1e-4
_QUANTILES = 65


@dataclasses.dataclass(frozen=True)
class Normaliser:
    """An increasing map of each dimension.

    Attributes:
      mean: [d] or a scalar, which is subtracted.
      scale: [d] or a scalar, which then multiplies.
      curves: Empty, or for each dimension the corners (inputs, outputs) of a piecewise-linear map that follows.
    """

    mean: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0
    curves: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def fit(cls, utterances: Sequence[np.ndarray], method: str) -> "Normaliser":
        """Estimates the map from arrays [T, d]. With no frames it is the identity.

        Args:
          utterances: The frames.
          method: "none"; "mean" for zero mean; "variance" for unit variance too; or "gaussianise", which maps
            each dimension's quantiles to the standard normal's. A constant dimension is only shifted.
        """
        if method not in METHODS:
            raise InputError(f"the normalisation must be one of {', '.join(METHODS)}, but is {method!r}")
        count = sum(map(len, utterances))
        if method == "none" or not count:
            return cls()
        mean = np.sum([frames.sum(0, np.float64) for frames in utterances], 0) / count
        if method == "mean":
            return cls(mean.astype(np.float32))
        deviation = np.sqrt(np.sum([np.square(frames - mean).sum(0) for frames in utterances], 0) / count)
        scale = 1 / np.where(deviation > _LEAST_DEVIATION, deviation, 1)
        linear = cls(mean.astype(np.float32), scale.astype(np.float32))
        if method == "variance":
            return linear
        # Even steps in the output, out to where the data still say something.
        reach = min(-scipy.special.ndtri(0.5 / count), 4.0)
        targets = np.linspace(-reach, reach, min(_QUANTILES, 2 + count // 20))
        pooled = linear(np.concatenate(utterances))
        quantiles = np.quantile(pooled, scipy.special.ndtr(targets), axis=0, method="hazen")
        return cls(linear.mean, linear.scale, tuple(_merge_ties(column, targets) for column in quantiles.T))

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """Normalises frames [T, d], as float32."""
        frames = ((frames - self.mean) * self.scale).astype(np.float32, copy=False)
        for column, (inputs, outputs) in zip(frames.T, self.curves, strict=False):
            # Beyond the data, the map goes on with unit slope.
            column[:] = np.interp(column, inputs, outputs) + column - np.clip(column, inputs[0], inputs[-1])
        return frames


def _merge_ties(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sends a value that fills several quantiles, as digital silence does, to the middle of their probability."""
    distinct, first, counts = np.unique(inputs, return_index=True, return_counts=True)
    levels = scipy.special.ndtr(outputs)
    return distinct, scipy.special.ndtri((levels[first] + levels[first + counts - 1]) / 2)
