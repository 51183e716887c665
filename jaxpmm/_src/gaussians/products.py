"""Outer products of many vectors, packed so that they cost half as much and still vectorise."""

import jax
import numpy as np

from jaxpmm._src.arrays import Array, einsum


def _rotations(size: int) -> np.ndarray:
    return (np.arange(size // 2 + 1)[:, None] + np.arange(size)) % size


def packed(columns: Array) -> Array:
    """Every distinct entry of v v' for the columns of [D, T], as [(D // 2 + 1) D, T].

    By symmetry, half of the wrapped diagonals v[a] v[a + shift] are enough.
    """
    # Without the barrier XLA fuses the gather into the product, which then runs one element at a time.
    shifted = jax.lax.optimization_barrier(columns[_rotations(len(columns))])
    return (shifted * columns).reshape(-1, columns.shape[1])


def positions(size: int) -> np.ndarray:
    """The row of `packed` that holds each entry of the matrix, [D, D]."""
    row, column = np.indices((size, size))
    position = (column - row) % size * size + row
    return np.minimum(position, position.T)


def weighted_sum(weights: Array, vectors: Array) -> Array:
    """sum_t weights[t, i] v_t v_t' for weights [T, n] and vectors [T, D], as [n, D, D]."""
    return einsum("pt,ti->pi", packed(vectors.T), weights)[positions(vectors.shape[1])].transpose(2, 0, 1)
