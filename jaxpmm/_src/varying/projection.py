"""The product of a projection with a sparse `h_t`, and context expansion (Sim, 2006, section 7.4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum


class Sparse(NamedTuple):
    """`h_t` for T frames: the `values` [T, K, W] at each frame's K `centroids` [T, K]. It is zero at the others."""

    centroids: Array
    values: Array


class _Blocks(NamedTuple):
    """The (frame, centroid) pairs in B blocks of N, each of one centroid, so that a block reads its matrix once.

    Attributes:
      owners: [B], each block's centroid.
      times: [B, N], each pair's frame.
      values: [B, N, W], zero in the padding.
      slots: [T, K], where each pair went.
    """

    owners: Array
    times: Array
    values: Array
    slots: Array

    @classmethod
    def of(cls, h: Sparse, count: int) -> "_Blocks":
        keys, size = h.centroids.ravel(), max(1, h.centroids.size // (2 * count))
        order, padding = jnp.argsort(keys), -jnp.bincount(keys, length=count) % size
        places = jnp.arange(len(keys)) + (jnp.cumsum(padding) - padding)[keys[order]]
        blocks = len(keys) // size + count * (size > 1)
        pairs = jnp.full(blocks * size, -1).at[places].set(order).reshape(blocks, size)
        values = jnp.where(pairs[..., None] >= 0, h.values.reshape(len(keys), -1)[pairs], 0)
        slots = jnp.zeros_like(order).at[order].set(places).reshape(h.centroids.shape)
        return cls(keys[pairs[:, 0]], pairs // h.centroids.shape[1], values, slots)


def project(matrix: Array, h: Sparse) -> Array:
    """`h_t` times a matrix [C, W, V], as [T, V]."""
    matrix = jnp.asarray(matrix)
    if h.values.shape[2] == 1:  # A plain posterior only scales a row, so blocks would save nothing.
        return sum(own * matrix[rows, 0] for rows, own in zip(h.centroids.T, h.values.swapaxes(0, 1)))
    blocks = _Blocks.of(h, len(matrix))
    products = jax.lax.map(lambda own: einsum("nw,wv->nv", own[0], matrix[own[1]]), (blocks.values, blocks.owners))
    return sum(products.reshape(-1, matrix.shape[2])[own] for own in blocks.slots.T)


def transposed(slope: Array, h: Sparse, count: int) -> tuple[Array, Array]:
    """The gradient [C, W, V] of `sum(slope * project(matrix, h))`, and the sum of its terms' absolute values."""
    if h.values.shape[2] == 1:
        terms = (h.values * slope[:, None]).reshape(-1, 1, slope.shape[1])
        total, magnitude = (jax.ops.segment_sum(own, h.centroids.ravel(), count) for own in (terms, jnp.abs(terms)))
        return total, magnitude
    blocks = _Blocks.of(h, count)

    def add(totals: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        owner, times, values = block
        own = slope[times]
        parts = einsum("nw,nv->wv", values, own), einsum("nw,nv->wv", jnp.abs(values), jnp.abs(own))
        return (totals[0].at[owner].add(parts[0]), totals[1].at[owner].add(parts[1])), None

    zeros = jnp.zeros((count, h.values.shape[2], slope.shape[1]), jnp.result_type(slope, h.values))
    return jax.lax.scan(add, (zeros, zeros), blocks[:3])[0]


def in_context(contexts: tuple[tuple[int, int], ...], utterances: Array, values: Array) -> Array:
    """Each frame's sum [T, d] over X contexts of the mean of that context's `values` [T, X d].

    Utterances stand end to end, and `utterances` [T] tells them apart.
    """
    count, reach = len(values), max(abs(lag) for context in contexts for lag in context)
    parts, owners = jnp.split(jnp.pad(values, ((reach, reach), (0, 0))), len(contexts), 1), jnp.pad(utterances, reach)
    total = jnp.zeros_like(parts[0][:count])
    for part, (first, last) in zip(parts, contexts):
        for start in range(reach + first, reach + last + 1):
            inside = owners[start : start + count] == utterances
            total += jnp.where(inside[:, None], part[start : start + count], 0) / (last - first + 1)
    return total
