"""The devices of this process: how much each may be given, and running one kernel on them all."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from absl import logging
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxpmm._src.arrays import padded, rounded

AXIS = "devices"
_CPU_MEMORY, _LEAST_MEMORY = 2 << 30, 16 << 20

_T = TypeVar("_T")
_Arguments = ParamSpec("_Arguments")
_halvings = [0]


@functools.cache
def mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (AXIS,), axis_types=(AxisType.Auto,))


def memory() -> int:
    """The bytes that we count on in each device. Half may hold the corpus, and a quarter is for a batch."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _CPU_MEMORY) >> _halvings[0]


def fitting(bytes_each: int) -> int:
    """How many such things make a batch."""
    return max(1, memory() // 4 // int(bytes_each))


def patiently(function: Callable[_Arguments, _T]) -> Callable[_Arguments, _T]:
    """When a device runs out of memory, as beside another job, halves `memory` and calls the function again."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _T:
        while True:
            try:
                return function(*arguments, **keywords)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or memory() <= _LEAST_MEMORY:
                    raise
            _halvings[0] += 1
            logging.warning("the device ran out of memory, so batches are halved, to fit %d MB", memory() >> 20)

    return call


def replicated(tree: _T) -> _T:
    """A copy on every device."""
    return jax.device_put(tree, NamedSharding(mesh(), PartitionSpec()))


def divided(tree: _T) -> _T:
    """Gives each device one row of each array."""
    return jax.device_put(tree, NamedSharding(mesh(), PartitionSpec(AXIS)))


class Stacker:
    """Stacks a pytree for each device, filling every axis with zeros. No axis ever shrinks, so shapes are few."""

    def __init__(self) -> None:
        self._shapes: dict[int, tuple[int, ...]] = {}

    def __call__(self, parts: Sequence[_T]) -> _T:
        stacked = []
        for i, arrays in enumerate(zip(*map(jax.tree.leaves, parts))):
            sizes = zip(self._shapes.get(i, arrays[0].shape), *(own.shape for own in arrays))
            self._shapes[i] = tuple(rounded(max(own)) for own in sizes)
            stacked.append(np.stack([padded(own, self._shapes[i]) for own in arrays]))
        return divided(jax.tree.unflatten(jax.tree.structure(parts[0]), stacked))


def compiled(kernel: Callable[..., Any], shared: Any, own: Any, static: tuple[tuple[str, Any], ...]) -> Any:
    """The one `shard_map` and the one `psum`."""

    def local(shared: Any, own: Any) -> Any:
        kept, summed = kernel(*shared, *jax.tree.map(lambda x: x[0], own), **dict(static))
        return jax.tree.map(lambda x: x[None], kept), jax.lax.psum(summed, AXIS)

    whole, rows = PartitionSpec(), PartitionSpec(AXIS)
    mapped = jax.shard_map(local, mesh=mesh(), in_specs=(whole, rows), out_specs=(rows, whole), check_vma=False)
    return mapped(shared, own)


_jitted = jax.jit(compiled, static_argnums=(0, 3))


def on_each(kernel: Callable[..., Any], shared: tuple[Any, ...], own: tuple[Any, ...], **static: Any) -> Any:
    """Runs `kept, summed = kernel(*shared, *own, **static)` on every device, with its row of the `divided` arrays.

    Returns what each has kept, divided likewise, and the sum over the devices, on the first of them. It waits for
    those, so that a lack of memory shows here.
    """
    kept, summed = jax.block_until_ready(_jitted(kernel, shared, own, tuple(static.items())))
    return kept, jax.tree.map(lambda x: x.addressable_data(0), summed)
