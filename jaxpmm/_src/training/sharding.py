"""Dividing an update's components among the processes, and among each one's devices and threads."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxpmm._src import devices, threads
from jaxpmm._src.arrays import Array
from jaxpmm._src.caching import cluster
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision.update import Info

Update = Callable[..., tuple[Gaussians, Info]]


@functools.partial(jax.jit, static_argnames=("function", "mesh"))
def _on_devices(
    function: Update, mesh: Mesh | None, gaussians: Gaussians, stats: Any, settings: Any
) -> tuple[Array, Info]:
    def local(basis: Array, settings: Any, own: tuple[Array, ...], stats: Any) -> tuple[Array, Info]:
        new, info = function(Gaussians(gaussians.family, own[0], own[1], basis, own[2]), **stats, **settings)
        return (new.means, new.coefficients), jax.lax.psum(info, devices.AXIS) if mesh else info

    own, out = (
        (gaussians.means, gaussians.coefficients, gaussians.groups),
        (PartitionSpec(devices.AXIS), PartitionSpec()),
    )
    return devices.sharded(local, mesh, 2, out)(gaussians.basis, settings, own, stats)


def by_component(
    function: Update, gaussians: Gaussians, stats: dict[str, Stats], basis: bool, **settings: Any
) -> tuple[Gaussians, Info]:
    """`function(gaussians, **stats, **settings)`, shared out unless a basis or tied variances couple the components."""
    # One call factorises its matrices on one core, so a costly family's share is divided among threads too.
    calls = threads.count() if gaussians.family.costly and jax.default_backend() == "cpu" and not devices.mesh() else 1
    parts, size = cluster.size() * calls * jax.local_device_count(), len(gaussians.means)
    if parts == 1 or basis or gaussians.family.num_tied(gaussians.basis[0]):
        return jax.device_get(function(gaussians, **stats, **settings, basis=basis))
    gaussians, stats = jax.device_get((gaussians, stats))

    def one(index: np.ndarray) -> tuple[list[np.ndarray], Info]:
        own = {name: part.take(index % size).scaled(np.float32(index < size)) for name, part in stats.items()}
        return jax.device_get(_on_devices(function, devices.mesh(), gaussians.take(index % size), own, settings))

    shares = np.arange(size + -size % parts).reshape(cluster.size(), calls, -1)[cluster.rank()]
    arrays, infos = zip(*threads.imap(one, shares))
    columns = zip(*itertools.chain(*cluster.gather(arrays)))
    means, coefficients = (np.concatenate(column)[:size] for column in columns)
    info = cluster.total(jax.tree.map(lambda *values: sum(values), *infos))
    return dataclasses.replace(gaussians, means=means, coefficients=coefficients), info
