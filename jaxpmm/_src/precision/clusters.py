"""Runs a family's code over components in fixed blocks, each of which has one basis.

Sorting by basis makes the cost that of the components in use, however many bases and spare slots
there are, and keeps the [B, d, d] intermediates in the cache.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpmm._src import backend
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.family import Cluster
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import linalg

_BLOCK, _DEVICE_BLOCK = 256, 4096


def _layout(groups: Array, num_groups: int, active: Array) -> tuple[Array, Array, Array]:
    """The components [blocks, B], which of them are not padding, and each block's group (G if unused)."""
    size = min(_BLOCK if backend.on_cpu() else _DEVICE_BLOCK, len(groups))
    keys = jax.lax.optimization_barrier(jnp.where(active, groups, num_groups))  # XLA is slow to fold a constant sort.
    sizes = jnp.bincount(keys, length=num_groups + 1).at[-1].set(0)
    blocks = -(-sizes // size)
    block = jnp.arange(-(-len(groups) // size) + num_groups - 1)
    owners = (block[:, None] >= jnp.cumsum(blocks)[:-1]).sum(1)
    ranks = (block - (jnp.cumsum(blocks) - blocks)[owners])[:, None] * size + jnp.arange(size)
    places = (jnp.cumsum(sizes) - sizes)[owners, None] + jnp.minimum(ranks, sizes[owners, None] - 1)
    return jnp.argsort(keys)[places], ranks < sizes[owners, None], owners


def map_components(
    function: Callable[..., Any], gaussians: Gaussians, *arrays: Any, active: Array | None = None
) -> Any:
    """Calls `function(basis, *rows)` on blocks of rows of `arrays` [M, ...], and gathers the results [M, ...].

    The results of components that are not `active` [M] are arbitrary.
    """
    bases, groups, arrays = jax.tree.map(jnp.asarray, (gaussians.basis, gaussians.groups, arrays))
    index, real, owners = _layout(groups, len(bases), jnp.ones(len(groups), bool) if active is None else active)

    @jax.jit
    def run(rows: Array, owner: Array) -> Any:
        return function(bases[owner], *jax.tree.map(lambda array: array[rows], arrays))

    def skip(rows: Array, owner: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(run, rows, owner))

    results = jax.lax.map(lambda block: jax.lax.cond(block[1] < len(bases), run, skip, *block), (index, owners))
    slots = jnp.arange(index.size).reshape(index.shape)
    places = jnp.zeros(len(groups), slots.dtype).at[jnp.where(real, index, len(groups))].set(slots, mode="drop")
    return jax.tree.map(lambda result: result.reshape(index.size, *result.shape[2:])[places], results)


def map_clusters(
    function: Callable[[Array, Cluster], Any],
    stats: Stats,
    means: Array,
    floor: Array,
    active: Array,
    groups: Array,
    num_groups: int,
    states: Array | None = None,
    num_states: int | None = None,
    silence: Array | None = None,
) -> Any:
    """Stacks `function(group, cluster)` over the groups. A cluster holds a group's `active` components."""
    index, real, owners = _layout(groups, num_groups, active)
    counts = jnp.where(real, stats.count[index], 0)
    if states is None or num_states is None:
        states, num_states = jnp.arange(len(groups)), len(groups)

    def run(group: Array) -> Any:
        begin, end = (owners < group).sum(), (owners <= group).sum()
        return function(group, Cluster(index, counts, begin, end, stats, means, floor, states, silence, num_states))

    return jax.lax.map(run, jnp.arange(num_groups))


def within_covariance(cluster: Cluster) -> Array:
    """The cluster's mean covariance [d, d], floored; so an empty cluster has the floor itself."""
    count, total = cluster.sum(lambda counts, covariances: (counts.sum(), einsum("m,mjk->jk", counts, covariances)))
    return linalg.floor_eigenvalues(total / jnp.where(count > 0, count, 1), cluster.floor)


def spread_of_means(cluster: Cluster) -> tuple[Array, Array]:
    """The mean [d] and covariance [d, d] of the cluster's means."""

    def moments(counts: Array, _: Array, means: Array) -> tuple[Array, Array, Array]:
        return counts.sum(), einsum("m,mj->j", counts, means), einsum("mj,mk->jk", counts[:, None] * means, means)

    count, first, second = cluster.sum(moments, cluster.means)
    count = jnp.where(count > 0, count, 1)
    return first / count, second / count - jnp.outer(first / count, first / count)
