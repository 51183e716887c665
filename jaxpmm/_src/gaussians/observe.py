"""What to sum over frames for each form of statistics, and how to read the sums as `Stats`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians.stats import Stats


def _products(frames: Array, group: Array) -> Array:
    # Products with cyclic shifts give every distinct entry of [1, o][1, o]' without a gather.
    extended = jnp.concatenate([jnp.ones_like(frames[..., :1]), frames], -1)
    size = extended.shape[-1]
    doubled = jnp.concatenate([extended, extended], -1)
    shifted = jnp.stack([doubled[..., shift : shift + size] for shift in range(size // 2 + 1)], -2)
    return (extended[..., None, :] * shifted).reshape(*frames.shape[:-1], -1)


def _with_squares(expand: Partial, frames: Array, group: Array) -> Array:
    return jnp.concatenate([expand(frames, group), frames * frames], -1)


def _on_columns(function: Partial, columns: Array, frames: Array, group: Array) -> Array:
    return function(frames[:, columns], group)


def _squares(frames: Array, group: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(frames[:, :1]), frames, frames * frames], 1)


DIAGONAL = Partial(_squares)
FULL = Partial(_products)


def with_squares(expand: Partial) -> Partial:
    """Projected statistics, and those along the identity as a pseudo-transform."""
    return Partial(_with_squares, expand)


def on_columns(function: Partial, start: int, stop: int) -> Partial:
    """Shows `function` only some of each row's columns."""
    return Partial(_on_columns, function, np.arange(start, stop))


@functools.cache
def _positions(size: int) -> np.ndarray:
    row, column = np.indices((size, size))
    shift = (column - row) % size
    return np.where(shift <= size // 2, shift * size + row, (size - shift) * size + column)


def full_stats(sums: np.ndarray, dimension: int) -> Stats:
    """Reads the sums of `FULL`. They leave in float32, as they are large and the updates use no more."""
    positions, sums = _positions(dimension + 1), sums.astype(np.float32)
    return Stats(sums[:, 0], sums.take(positions[0, 1:], 1), sums.take(positions[1:, 1:], 1))


def projected_stats(sums: Array, dimension: int, pseudo: bool = False) -> Stats:
    """Reads the sums of a static model's own features, or with `pseudo` those of `with_squares`."""
    end = sums.shape[1] - dimension * pseudo
    return Stats(
        sums[:, 0], sums[:, 1 : dimension + 1], sums[:, dimension + 1 : end], sums[:, end:] if pseudo else None
    )
