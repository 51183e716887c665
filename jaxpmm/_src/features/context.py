"""Neighbouring frames. Deltas are a fixed linear map of spliced frames, as LDA and HLDA are learned ones."""

import numpy as np

from jaxpmm._src.arrays import Array, einsum


def splice(frames: Array, context: int) -> Array:
    """Joins frames t - context, ..., t + context of [T, d] into [T, (2 context + 1) d]. The edges repeat."""
    count, dim = frames.shape
    index = np.arange(count)[:, None] + np.arange(-context, context + 1)
    return frames.take(index, 0, mode="clip").reshape(count, (2 * context + 1) * dim)


def delta_matrix(dim: int, order: int, window: int = 2) -> np.ndarray:
    """The map from `splice(frames, order * window)` to the frames and their deltas up to `order`.

    A delta is the slope of the regression over `window` frames on each side.

    Returns:
      float32 [(order + 1) dim, (2 order window + 1) dim].
    """
    offsets = np.arange(-window, window + 1)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], offsets / (offsets @ offsets)))
    taps = np.stack([np.pad(taps, (order - i) * window) for i, taps in enumerate(filters)])
    return np.kron(taps, np.eye(dim)).astype(np.float32)


def deltas(frames: Array, order: int = 2, window: int = 2) -> Array:
    """Frames [T, d] and their deltas up to `order`, [T, (order + 1) d]. Each is a slope over `window` frames a side."""
    return einsum("tj,kj->tk", splice(frames, order * window), delta_matrix(frames.shape[1], order, window))
