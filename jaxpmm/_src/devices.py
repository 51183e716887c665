"""Dividing arrays among the devices of this process."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "batch"
_SPLIT = PartitionSpec(AXIS)
_T = TypeVar("_T")


@functools.cache
def mesh() -> Mesh | None:
    """All the local devices, or None if there is only one."""
    return Mesh(np.array(jax.local_devices()), (AXIS,)) if jax.local_device_count() > 1 else None


def replicated(tree: _T) -> _T:
    """Puts a copy on every local device, so that a loop does not transfer it again and again."""
    devices = mesh()
    return jax.device_put(tree, devices and NamedSharding(devices, PartitionSpec()))


def sharded(function: Callable[..., _T], devices: Mesh | None, shared: int, out: Any = _SPLIT) -> Callable[..., _T]:
    """Gives each device the first `shared` arguments whole, and a share of the others' first axis."""
    if devices is None:
        return function

    def call(*arguments: Any) -> _T:
        specs = (PartitionSpec(),) * shared + (_SPLIT,) * (len(arguments) - shared)
        return jax.shard_map(function, mesh=devices, in_specs=specs, out_specs=out, check_vma=False)(*arguments)

    return call
