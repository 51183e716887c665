"""Dividing work among the processes of a `jax.distributed` job, which share the work folder.

With one process, each function here does the obvious nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpmm._src.recogniser.formats import FORMAT

_T = TypeVar("_T")


class ProcessLostError(RuntimeError):
    """Another process of the job has stopped."""

    def __init__(self) -> None:
        super().__init__(
            "another process of this job has stopped; finished stages are kept, so run the job again to resume"
        )


def rank() -> int:
    return jax.process_index()


def size() -> int:
    return jax.process_count()


def is_writer() -> bool:
    """Whether this is the one process that writes models and results."""
    return rank() == 0


def share(items: Sequence[_T]) -> list[_T]:
    """This process's part of `items`. It is one stretch, so that few speakers are divided among processes."""
    return list(items[len(items) * rank() // size() : len(items) * (rank() + 1) // size()])


def _exchange(array: np.ndarray) -> np.ndarray:
    try:
        return np.asarray(multihost_utils.process_allgather(array))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ProcessLostError from error


def gather(value: _T) -> list[_T]:
    """Every process's `value`, in order of rank. It travels as bytes, so float64 survives on any back end."""
    if size() == 1:
        return [value]
    data = np.frombuffer(FORMAT.pack(value), np.uint8)
    lengths = _exchange(np.array(len(data), np.uint32))
    padded = np.pad(data, (0, (1 << int(lengths.max()).bit_length()) - len(data)))
    return [FORMAT.unpack(row[:length].tobytes()) for row, length in zip(_exchange(padded), lengths)]


def total(tree: _T) -> _T:
    """The sum over processes of a pytree of numbers and arrays."""
    if size() == 1:
        return tree
    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    return jax.tree.unflatten(structure, [sum(column[1:], column[0]) for column in zip(*gather(leaves))])


def merged(mapping: dict[str, _T]) -> dict[str, _T]:
    """The union over processes of a dictionary."""
    return {key: value for part in gather(mapping) for key, value in part.items()}


def on_writer(function: Callable[[], Any]) -> Any:
    """Calls `function` in the writer alone. Every process waits for it, and gets its result."""
    return gather(function() if is_writer() else None)[0]


def barrier() -> None:
    gather(None)
