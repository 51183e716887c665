"""What to sum over frames for each form of statistics, and how to read the sums as `Stats`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians import linear, products
from jaxpmm._src.gaussians.stats import Stats


def _products(frames: Array, group: Array) -> Array:
    return products.packed(jnp.concatenate([jnp.ones_like(frames[:, :1]), frames], 1).T).T


def _with_squares(expand: Partial, columns: Array, rows: Array, group: Array) -> Array:
    return jnp.concatenate([expand(rows, group), rows[:, columns] ** 2], -1)


def _on_columns(function: Partial, columns: Array, frames: Array, group: Array) -> Array:
    return function(frames[:, columns], group)


def _without_last(function: Partial, unread: Array, rows: Array, group: Array) -> Array:
    return function(rows[:, : -len(unread)], group)


def _squares(frames: Array, group: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(frames[:, :1]), frames, frames * frames], 1)


DIAGONAL = Partial(_squares)
FULL = Partial(_products)


def with_squares(expand: Partial, dimension: int) -> Partial:
    """Projected statistics, and those along the identity as a pseudo-transform. Each row starts with its frame."""
    return Partial(_with_squares, expand, np.arange(dimension))


def on_columns(function: Partial, start: int, stop: int) -> Partial:
    """Shows `function` only some of each row's columns."""
    return Partial(_on_columns, function, np.arange(start, stop))


def without_last(function: Partial, count: int) -> Partial:
    """Hides the last columns of each row from `function`."""
    return Partial(_without_last, function, np.zeros(count, np.float32))


class Form(NamedTuple):
    """What the host's kernels sum by themselves: a 1, `linear` columns from `start`, and the first `squares` squared.

    If `packed`, they are instead all the products of the 1 and those columns, as `products.packed` lays them out.
    """

    start: int
    linear: int
    squares: int = 0
    packed: bool = False

    def fill(self, out: np.ndarray, rows: np.ndarray) -> None:
        """Writes the features [T, F] of rows [T, D], for a form that is not packed."""
        own, end = out[:, 1 : 1 + self.linear], 1 + self.linear + self.squares
        out[:, 0], own[:] = 1, rows[:, self.start : self.start + self.linear]
        np.square(own[:, : self.squares], out=out[:, 1 + self.linear : end])


def form_of(function: Partial, width: int) -> Form | None:
    """The form of a function of rows with `width` columns, or None if its features are not plain."""
    kind, arguments = function.func, function.args
    if kind is _squares or (kind is linear.expand and arguments[0].value.diagonal and arguments[1].shape[-1] == width):
        return Form(0, width, width)
    if kind in (linear.after_one, _products):
        return Form(0, width, 0, kind is _products)
    if kind is _on_columns and (inner := form_of(arguments[0], len(arguments[1]))):
        return inner._replace(start=inner.start + int(arguments[1][0]))
    if kind is _with_squares and form_of(arguments[0], width) == Form(0, width):
        return Form(0, width, len(arguments[1]))
    return None


def full_stats(sums: np.ndarray, dimension: int) -> Stats:
    """Reads the sums of `FULL`. They leave in float32, as they are large and the updates use no more."""
    positions, sums = products.positions(dimension + 1), sums.astype(np.float32)
    return Stats(sums[:, 0], sums.take(positions[0, 1:], 1), sums.take(positions[1:, 1:], 1))


def projected_stats(sums: Array, dimension: int, pseudo: bool = False) -> Stats:
    """Reads the sums of a static model's own features, or with `pseudo` those of `with_squares`."""
    end = sums.shape[1] - dimension * pseudo
    return Stats(
        sums[:, 0], sums[:, 1 : dimension + 1], sums[:, dimension + 1 : end], sums[:, end:] if pseudo else None
    )
