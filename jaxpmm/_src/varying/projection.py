"""The product of a projection with the sparse `h_t`, and its transpose.

`h_t` is never formed. The surviving (frame, centroid) pairs are sorted into blocks of one centroid.
A batched product projects each pair to d values for each context, and these are then spread over
the frames that have the pair in that context. So the cost follows the surviving posteriors, and
the compiled kernels see two shapes at most, however many frames there are.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.varying.centroids import Centroids, SparsePosteriors

_SMALL_BLOCK, _LARGE_BLOCK = 16, 128
_PAIRS_PER_BATCH = 1024


class Layout(NamedTuple):
    """The surviving pairs of T frames, in B blocks of N.

    Attributes:
      centroids: The C centroids.
      frames: [T, d].
      bounds: [T, 2], where each frame's utterance starts and ends.
      contexts: [X, 2], the first and last frame of each context, relative to the frame that reads it.
      posterior_scale: The constant among the offset features, or None for plain posteriors.
      times: [B, N], each pair's frame; -1 is padding.
      posteriors: [B, N], zero in the padding.
      owners: [B], each block's centroid.
    """

    centroids: Centroids
    frames: np.ndarray
    bounds: np.ndarray
    contexts: np.ndarray
    posterior_scale: float | None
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
    """Sorts the surviving posteriors of frames [T, d] into blocks."""
    times, places = np.nonzero(posteriors.values)
    keys = posteriors.indices[times, places].astype(np.int32)
    if len(posteriors.values) != len(frames) or not ((keys >= 0) & (keys < len(centroids.means))).all():
        raise InputError("the centroid posteriors were selected for other frames or other centroids")
    if posterior_scale is None:
        # A plain posterior only scales a vector. There is no product to batch, so the pairs stay in time order.
        index, owners = np.arange(len(keys))[:, None], keys
    else:
        # Large blocks multiply faster, but a single utterance would leave them almost empty.
        size = _LARGE_BLOCK if len(keys) >= _LARGE_BLOCK * len(centroids.means) else _SMALL_BLOCK
        index, owners = blocks.sort_into_blocks(keys, len(centroids.means), size)
    spare = -len(owners) % (_PAIRS_PER_BATCH // index.shape[1])
    index = np.pad(index, ((0, spare), (0, 0)), constant_values=-1)
    return Layout(
        centroids,
        np.asarray(frames, np.float32),
        utterance_bounds(offsets, len(frames)),
        np.array(contexts, np.int32),
        posterior_scale,
        np.append(times, -1).astype(np.int32)[index],
        np.append(posteriors.values[times, places], 0).astype(np.float32)[index],
        np.pad(owners, (0, spare)),
    )


class Batch(NamedTuple):
    """A fixed number of blocks: `posteriors` [B, N], `owners` [B] and, for offset features, `frames` [B, N, d]."""

    posteriors: Array
    owners: Array
    frames: Array | None
    posterior_scale: float | None


def _batches(layout: Layout) -> Iterator[tuple[np.ndarray, Batch]]:
    count = _PAIRS_PER_BATCH // layout.times.shape[1]
    for start in range(0, len(layout.owners), count):
        part = slice(start, start + count)
        frames = None if layout.posterior_scale is None else layout.frames.take(layout.times[part], 0)
        yield layout.times[part], Batch(layout.posteriors[part], layout.owners[part], frames, layout.posterior_scale)


def _features(means: Array, precisions: Array, batch: Batch) -> Array:
    """Each pair's part of `h`, [B, N, W]."""
    posteriors = batch.posteriors[..., None]
    if batch.posterior_scale is None:
        return posteriors
    offsets = (batch.frames - means[batch.owners, None]) * jnp.sqrt(precisions[batch.owners, None])
    return posteriors * jnp.concatenate([jnp.full_like(posteriors, batch.posterior_scale), offsets], -1)


@jax.jit
def project_kernel(projection: Array, means: Array, precisions: Array, batch: Batch) -> Array:
    """Projects each pair by its centroid's part of `projection` [C, W, X d]: [B, N, X d]."""
    return einsum("bnw,bwv->bnv", _features(means, precisions, batch), projection[batch.owners])


@functools.partial(jax.jit, donate_argnums=(0, 1))
def transpose_kernel(
    total: Array, magnitude: Array, means: Array, precisions: Array, batch: Batch, cotangent: Array
) -> tuple[Array, Array]:
    """Adds each pair's contribution for `cotangent` [B, N, X d], and its absolute value, to two sums [C, W, X d]."""
    features = jnp.swapaxes(_features(means, precisions, batch), 1, 2)
    return (
        total.at[batch.owners].add(einsum("bwn,bnv->bwv", features, cotangent)),
        magnitude.at[batch.owners].add(einsum("bwn,bnv->bwv", jnp.abs(features), jnp.abs(cotangent))),
    )


@numba.njit(cache=True, nogil=True)
def _spread(values: np.ndarray, times: np.ndarray, bounds: np.ndarray, contexts: np.ndarray, out: np.ndarray) -> None:
    """Adds each pair's `values` [P, X, d] to those frames of `out` [T, d] that have it in each context."""
    for p in range(len(times)):
        t = times[p]
        if t >= 0:
            for x in range(len(contexts)):
                first, last = contexts[x, 0], contexts[x, 1]
                weight, value = np.float32(1 / (last - first + 1)), values[p, x]
                for reader in range(max(t - last, bounds[t, 0]), min(t - first + 1, bounds[t, 1])):
                    row = out[reader]
                    for j in range(len(row)):
                        row[j] += weight * value[j]


@numba.njit(cache=True, nogil=True)
def _collect(rows: np.ndarray, times: np.ndarray, bounds: np.ndarray, contexts: np.ndarray) -> np.ndarray:
    """The transpose of `_spread`: from `rows` [T, d] to [P, X, d]."""
    values = np.zeros((len(times), len(contexts), rows.shape[1]), np.float32)
    for p in range(len(times)):
        t = times[p]
        if t >= 0:
            for x in range(len(contexts)):
                first, last = contexts[x, 0], contexts[x, 1]
                weight, value = np.float32(1 / (last - first + 1)), values[p, x]
                for reader in range(max(t - last, bounds[t, 0]), min(t - first + 1, bounds[t, 1])):
                    row = rows[reader]
                    for j in range(len(row)):
                        value[j] += weight * row[j]
    return values


def apply(layout: Layout, projection: Array) -> np.ndarray:
    """`projection h_t` for a projection [C, W, X d]: [T, d]."""
    out = np.zeros((len(layout.frames), projection.shape[2] // len(layout.contexts)), np.float32)
    arguments = jax.device_put((projection, layout.centroids.means, layout.centroids.precisions))
    # JAX returns at once, so each batch is projected while the one before it is being spread.
    projected = ((times, project_kernel(*arguments, batch)) for times, batch in _batches(layout))
    for (times, values), _ in itertools.pairwise(itertools.chain(projected, [(np.empty(0), None)])):
        values = np.asarray(values, np.float32).reshape(times.size, len(layout.contexts), -1)
        _spread(values, times.ravel(), layout.bounds, layout.contexts, out)
    return out


def transpose(layout: Layout, cotangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of `sum(cotangent * apply(layout, projection))` in the projection, for a cotangent [T, d].

    Returns:
      The gradient [C, W, X d], and the sum of the absolute values of each pair's contribution to it.
    """
    count, dimension = layout.centroids.means.shape
    shape = (count, 1 if layout.posterior_scale is None else 1 + dimension, len(layout.contexts) * cotangent.shape[1])
    total, magnitude = jnp.zeros(shape, np.float32), jnp.zeros(shape, np.float32)
    arguments = jax.device_put((layout.centroids.means, layout.centroids.precisions))
    cotangent = np.ascontiguousarray(cotangent, np.float32)
    for times, batch in _batches(layout):
        values = _collect(cotangent, times.ravel(), layout.bounds, layout.contexts).reshape(*times.shape, -1)
        total.block_until_ready()  # Or batches would queue up in memory.
        total, magnitude = transpose_kernel(total, magnitude, *arguments, batch, values)
    return np.asarray(total), np.asarray(magnitude)
