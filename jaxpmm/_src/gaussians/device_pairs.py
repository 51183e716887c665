"""`pairs` as compiled code from end to end, for frames and pairs that are on a device.

The pairs are sorted into blocks there. A loop then takes as many batches of blocks as they need, so one shape serves
any number of pairs. A pair with no weight costs only its sorting.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import backend, devices
from jaxpmm._src.arrays import Array, added, padded, power_of_two
from jaxpmm._src.gaussians import linear, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.pairs import Batch
from jaxpmm._src.pytrees import STATIC, PyTree
from jaxpmm._src.totals import Total

_T = TypeVar("_T")


class Tabled(PyTree):
    """A linear model, with a table of each state's components.

    Attributes:
      parameters: [M, F].
      expand: phi.
      members: [S, K], padded with -1 to a power of two.
      groups: [S], the feature vector that each state reads.
      num_groups: G.
    """

    parameters: Array
    expand: Partial
    members: Array
    groups: Array
    num_groups: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, model: LinearModel) -> "Tabled":
        table = model.members()
        members = padded(table, (len(table), power_of_two(table.shape[1], 8)), -1)
        return cls(model.parameters, model.expand, members, np.asarray(model.groups)[table[:, 0]], model.num_groups)

    def batch_shape(self, columns: int, results: int = 0) -> tuple[int, int]:
        """The blocks in a batch and the pairs in a block, for rows of so many `columns`."""
        most, size = (64, 32) if backend.on_cpu() else (4096, 128)
        products = 0 if self.expand.func is linear.after_one else columns**2
        each = 16 * size * (products + self.parameters.shape[1] + results + self.members.shape[1])
        return power_of_two(min(devices.fitting(each), most), 2), size


def over_blocks(
    keys: Array, count: int, shape: tuple[int, int], step: Callable[[_T, Array, Array], _T], start: _T
) -> _T:
    """Runs `start = step(start, index [B, N], owners [B])` over blocks of the `keys` [P] that each hold one key.

    Keys of `count` are left out. Padding has the index P.
    """
    (blocks, size), places = shape, jnp.arange(len(keys), dtype=jnp.int32)
    ordered, order = jax.lax.sort_key_val(keys.astype(jnp.int32), places)
    starts = jnp.searchsorted(ordered, jnp.arange(count + 1), method="scan_unrolled")
    sizes = -(-jnp.diff(starts) // size)
    ends = jnp.cumsum(sizes)

    def batch(number: Array, carried: _T) -> _T:
        block = number * blocks + jnp.arange(blocks)
        owners = (block[:, None] >= ends[:-1]).sum(1)
        slots = (starts[owners] + (block - (ends - sizes)[owners]) * size)[:, None] + jnp.arange(size)
        return step(carried, jnp.where(slots < starts[owners + 1, None], order[slots], len(keys)), owners)

    return jax.lax.fori_loop(0, -(-ends[-1] // blocks), batch, start)


def taken(values: Array, index: Array) -> Array:
    """Rows of `values`, and zeros for the padding of `over_blocks`."""
    return values.at[index].get(mode="fill", fill_value=0)


def _over_pairs(
    model: Tabled, rows: Array, found: Pairs, shape: tuple[int, int], step: Callable[[_T, Array, Batch], _T], start: _T
) -> _T:
    def batch(carried: _T, index: Array, states: Array) -> _T:
        frames, weights = rows[taken(found.frames, index)], taken(found.weights, index)
        return step(carried, index, Batch(frames, weights, model.members[states], model.groups[states]))

    count = len(model.members)
    return over_blocks(jnp.where(found.weights != 0, found.states, count), count, shape, batch, start)


def sums(model: Tabled, observe: Partial | None, rows: Array, found: Pairs, shape: tuple[int, int]) -> Any:
    """`pairs.accumulate`. Within a batch, a GPU adds a component's blocks in no fixed order."""
    width = jax.eval_shape(observe or model.expand, rows[:1], 0).shape[1]
    zeros = jnp.zeros((len(model.parameters), width))

    def add(total: Total, _: Array, batch: Batch) -> Total:
        each, log_likelihood = pairs.sum_kernel(model.parameters, model.expand, observe, batch)
        return total.plus((added(each, batch.members, len(zeros)), log_likelihood))

    return _over_pairs(model, rows, found, shape, add, Total.zeros_like((zeros, jnp.zeros(())))).value()


def by_pair(
    function: Callable[[Batch], Array], out: Array, model: Tabled, rows: Array, found: Pairs, shape: tuple[int, int]
) -> Array:
    """Writes `function(batch)` [B, N, ...] to the rows of `out` [P, ...] of those pairs that have weight."""
    return _over_pairs(model, rows, found, shape, lambda out, index, batch: out.at[index].set(function(batch)), out)


def scores(model: Tabled, rows: Array, found: Pairs, shape: tuple[int, int]) -> Array:
    """The log-likelihood of each pair that has weight, [P]."""
    score = functools.partial(pairs.score_kernel, model.parameters, model.expand)
    return by_pair(score, jnp.zeros(len(found.frames)), model, rows, found, shape)
