"""The product of a projection with the sparse `h_t`, and its transpose, on the host.

`h_t` is never formed. The surviving (frame, centroid) pairs are sorted into blocks of one centroid. Each pair is
projected to d values for each context, and these are then spread over the frames that have the pair in that context.
So the cost follows the surviving posteriors. Rows are padded to whole vectors, whose spare lanes are never read back.
"""

from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src import vectors
from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.varying.centroids import Centroids, SparsePosteriors
from jaxpmm._src.vectors import LANES

_BLOCK = 4
_SPAN = 8192  # Frames whose pairs are sorted together, so that their rows stay in the cache.

_compiled = numba.njit(cache=True, nogil=True, _nrt=False)


class Layout(NamedTuple):
    """The surviving pairs of T frames, in B blocks of 4.

    Attributes:
      means: [C, d], of the centroids.
      roots: [C, d], of their precisions.
      frames: [T, d].
      bounds: [T, 2], where each frame's utterance starts and ends.
      contexts: [X, 2], the first and last frame of each context, relative to the frame that reads it.
      constant: What multiplies the posterior itself.
      width: W, which is 1 + d with offset features, and otherwise 1.
      times: [B, 4], each pair's frame. Padding repeats the block's first.
      posteriors: [B, 4], zero in the padding.
      owners: [B], each block's centroid.
    """

    means: np.ndarray
    roots: np.ndarray
    frames: np.ndarray
    bounds: np.ndarray
    contexts: np.ndarray
    constant: float
    width: int
    times: np.ndarray
    posteriors: np.ndarray
    owners: np.ndarray


def utterance_bounds(offsets: np.ndarray, num_frames: int) -> np.ndarray:
    """Where each frame's utterance starts and ends, [T, 2], from `offsets` [U + 1]."""
    offsets = np.asarray(offsets, np.int32)
    if offsets.ndim != 1 or not len(offsets) or offsets[0] or offsets[-1] != num_frames or (np.diff(offsets) < 0).any():
        raise InputError(f"utterance offsets must rise from 0 to the number of frames, {num_frames}")
    return np.repeat(np.stack([offsets[:-1], offsets[1:]], 1), np.diff(offsets), 0)


def lay_out(
    centroids: Centroids,
    frames: np.ndarray,
    offsets: np.ndarray,
    posteriors: SparsePosteriors,
    contexts: tuple[tuple[int, int], ...],
    posterior_scale: float | None,
) -> Layout:
    """Sorts the surviving posteriors of frames [T, d] into blocks. Without `posterior_scale` they have no offsets."""
    times, places = np.nonzero(posteriors.values)
    keys = posteriors.indices[times, places].astype(np.int32)
    if len(posteriors.values) != len(frames) or not ((keys >= 0) & (keys < len(centroids.means))).all():
        raise InputError("the centroid posteriors were selected for other frames or other centroids")
    count, spans = len(centroids.means), len(frames) // _SPAN + 1
    index, owners = blocks.sort_into_blocks(keys + (times // _SPAN * count).astype(np.int32), spans * count, _BLOCK)
    return Layout(
        vectors.read_only(centroids.means),
        vectors.read_only(np.sqrt(centroids.precisions)),
        vectors.read_only(frames),
        utterance_bounds(offsets, len(frames)),
        np.array(contexts, np.int32),
        1.0 if posterior_scale is None else float(posterior_scale),
        1 if posterior_scale is None else 1 + frames.shape[1],
        times.astype(np.int32)[np.maximum(index, index[:, :1])],
        np.append(posteriors.values[times, places], 0).astype(np.float32)[index],
        owners % count,
    )


@_compiled
def _features(layout: Layout, block: int, out: np.ndarray) -> None:
    """Each pair's part of `h`, as [4, W]."""
    means, roots = layout.means[layout.owners[block]], layout.roots[layout.owners[block]]
    for j in range(_BLOCK):
        posterior, frame, offsets = layout.posteriors[block, j], layout.frames[layout.times[block, j]], out[j, 1:]
        out[j, 0] = posterior * layout.constant
        for i in range(len(offsets)):
            offsets[i] = posterior * (frame[i] - means[i]) * roots[i]


@_compiled
def _readers(contexts: np.ndarray, bounds: np.ndarray, t: int, x: int) -> tuple[int, int]:
    """The span of the frames that have frame t in their context x."""
    return max(t - contexts[x, 1], bounds[t, 0]), min(t - contexts[x, 0] + 1, bounds[t, 1])


@_compiled
def _project(matrix: np.ndarray, features: np.ndarray, values: np.ndarray) -> None:
    """Puts `features @ matrix` in `values` [4, V + LANES]. The matrix, [W, V], is at least a vector wide."""
    (width, size), stride = matrix.shape, values.shape[1]
    for start in range(0, size, LANES):
        v = min(start, size - LANES)
        sum0 = sum1 = sum2 = sum3 = vectors.zeros()
        for w in range(width):
            row = vectors.load(matrix, w * size + v)
            sum0 = vectors.multiply_add(features, w, row, sum0)
            sum1 = vectors.multiply_add(features, width + w, row, sum1)
            sum2 = vectors.multiply_add(features, 2 * width + w, row, sum2)
            sum3 = vectors.multiply_add(features, 3 * width + w, row, sum3)
        for j, own in enumerate((sum0, sum1, sum2, sum3)):
            vectors.store(values, j * stride + v, own)


@_compiled
def _apply(
    layout: Layout,
    projection: np.ndarray,
    shares: np.ndarray,
    dimension: int,
    features: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    size = out.shape[1]
    for block in range(len(layout.owners)):
        _features(layout, block, features)
        _project(projection[layout.owners[block]], features, values)
        for j in range(_BLOCK):
            for x in range(len(shares) if layout.posteriors[block, j] else 0):
                start, stop = _readers(layout.contexts, layout.bounds, layout.times[block, j], x)
                for i in range(0, size, LANES):
                    value = vectors.load(values[j], x * dimension + i)
                    for t in range(start, stop):
                        at = t * size + i
                        vectors.store(out, at, vectors.multiply_add(shares, x, value, vectors.load(out, at)))


@_compiled
def _add_products(features: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Adds `features.T @ values` to `out` [W, V], where V is a multiple of LANES."""
    (width, size), stride = out.shape, values.shape[1]
    for v in range(0, size, LANES):
        value0, value1 = vectors.load(values, v), vectors.load(values, stride + v)
        value2, value3 = vectors.load(values, 2 * stride + v), vectors.load(values, 3 * stride + v)
        for w in range(width):
            total = vectors.multiply_add(features, w, value0, vectors.load(out, w * size + v))
            total = vectors.multiply_add(features, width + w, value1, total)
            total = vectors.multiply_add(features, 2 * width + w, value2, total)
            vectors.store(out, w * size + v, vectors.multiply_add(features, 3 * width + w, value3, total))


@_compiled
def _drop_signs(rows: np.ndarray) -> None:
    for row in rows:
        for i in range(len(row)):
            row[i] = abs(row[i])


@_compiled
def _transpose(
    layout: Layout,
    rows: np.ndarray,
    shares: np.ndarray,
    dimension: int,
    features: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    size = rows.shape[1]
    for block, owner in enumerate(layout.owners):
        _features(layout, block, features)
        for j in range(_BLOCK):
            for x in range(len(shares)):  # Each context overwrites the spare lanes of the one before.
                start, stop = _readers(layout.contexts, layout.bounds, layout.times[block, j], x)
                for i in range(0, size, LANES):
                    value = vectors.zeros()
                    for t in range(start, stop):
                        value = vectors.multiply_add(shares, x, vectors.load(rows, t * size + i), value)
                    vectors.store(values[j], x * dimension + i, value)
        _add_products(features, values, out[0, owner])
        _drop_signs(features)
        _drop_signs(values)
        _add_products(features, values, out[1, owner])


def _in_vectors(size: int) -> int:
    return size + -size % LANES


def _work(layout: Layout, dimension: int) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
    """A frame's share of each context, the dimension, and room for a block's features and values."""
    shares = (1 / (np.diff(layout.contexts)[:, 0] + 1)).astype(np.float32)
    sizes = layout.width, _in_vectors(len(shares) * dimension) + LANES
    return shares, dimension, vectors.aligned_zeros((_BLOCK, sizes[0])), vectors.aligned_zeros((_BLOCK, sizes[1]))


def apply(layout: Layout, projection: Array) -> np.ndarray:
    """`projection h_t` for a projection [C, W, X d]: [T, d]."""
    size, expected = projection.shape[2], (len(layout.means), layout.width)
    dimension, rest = divmod(size, len(layout.contexts))
    if projection.shape[:2] != expected or rest:
        raise InputError(f"a projection of shape {projection.shape} does not fit these centroids and options")
    wide = projection if size >= LANES else np.pad(projection, ((0, 0), (0, 0), (0, LANES - size)))
    out = vectors.aligned_zeros((len(layout.frames), _in_vectors(dimension)))
    _apply(layout, vectors.read_only(wide), *_work(layout, dimension), out)
    return out[:, :dimension]


def transpose(layout: Layout, cotangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of `sum(cotangent * apply(layout, projection))` in the projection, for a cotangent [T, d].

    Returns:
      The gradient [C, W, X d], and the sum of the absolute values of each pair's contribution to it.
    """
    dimension, size = cotangent.shape[1], len(layout.contexts) * cotangent.shape[1]
    rows = vectors.aligned_zeros((len(layout.frames), _in_vectors(dimension)))
    rows[:, :dimension] = cotangent
    out = vectors.aligned_zeros((2, len(layout.means), layout.width, _in_vectors(size)))
    _transpose(layout, rows, *_work(layout, dimension), out)
    return out[0, ..., :size], out[1, ..., :size]
