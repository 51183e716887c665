"""Sums a speaker's statistics on the host, in tiles of one shape and in float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpmm._src.adaptation import cmllr
from jaxpmm._src.adaptation.prepared import Prepared
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.blocks import Pairs

_TILE = 1024

cmllr_kernel = jax.jit(cmllr.statistics)


class Speech(NamedTuple):
    """A speaker's frames in order of class. A frame with pairs in several classes appears in each.

    Attributes:
      frames: [T, d].
      pairs: They index these frames.
      classes: [T], ascending.
    """

    frames: np.ndarray
    pairs: Pairs
    classes: np.ndarray

    @property
    def occupancy(self) -> np.ndarray:
        return np.bincount(self.pairs.frames, self.pairs.weights, len(self.frames)).astype(np.float32)


def sort_by_class(frames: np.ndarray, pairs: Pairs, class_of_state: np.ndarray, dimension: int) -> Speech:
    """Checks a speaker's data, drops the frames that no pair uses, and sorts the rest."""
    frames = np.asarray(frames, np.float32)
    if frames.ndim != 2 or frames.shape[1] != dimension:
        raise InputError(f"the model needs frames of shape [T, {dimension}], but these have shape {frames.shape}")
    for name, index, size in (("frame", pairs.frames, len(frames)), ("state", pairs.states, len(class_of_state))):
        if len(index) and not 0 <= index.min() <= index.max() < size:
            raise InputError(f"a pair names a {name} outside the {size} that there are")
    if not np.all((pairs.weights >= 0) & np.isfinite(pairs.weights)):
        raise InputError("adaptation needs finite occupancies that are not negative")
    keys = class_of_state[pairs.states].astype(np.int64) * len(frames) + pairs.frames
    keys, position = np.unique(keys, return_inverse=True)
    classes, used = np.divmod(keys, max(len(frames), 1))
    frames = frames.take(used, 0)
    if not np.isfinite(frames).all():
        raise InputError(f"frame {used[~np.isfinite(frames).all(1)].min()} holds NaN or infinity")
    return Speech(frames, Pairs(position.astype(np.int32), pairs.states, pairs.weights), classes)


def sum_by_class(
    kernel: Callable[..., TransformStats], classes: np.ndarray, *arrays: np.ndarray
) -> dict[int, TransformStats]:
    """Sums `kernel(*arrays)` over the rows of each class. `classes` ascends, and rows of zeros must add nothing."""
    totals = {}
    names, starts = np.unique(classes, return_index=True)
    for name, start, stop in zip(names, starts, [*starts[1:], len(classes)]):
        total = None
        for offset in range(start, stop, _TILE):
            tile = [array[offset : min(offset + _TILE, stop)] for array in arrays]
            if spare := _TILE - len(tile[0]):
                tile = [np.concatenate([part, np.zeros((spare, *part.shape[1:]), part.dtype)]) for part in tile]
            part = kernel(*tile)
            if total is None:
                total = jax.tree.map(lambda a: np.array(a, np.float64), part)
            else:
                jax.tree.map(lambda a, b: np.add(a, np.asarray(b), out=a), total, part)
        totals[int(name)] = total
    return totals  # type: ignore[return-value]


def pool(prepared: Prepared, parts: list[tuple[int, TransformStats]]) -> TransformStats:
    """Adds (group, statistics) parts into the statistics of all the model's bases, to match `prepared.matrices`."""
    size, order = prepared.dimension + 1, prepared.gaussians.coefficients.shape[1]
    count, first = np.float64(0), np.zeros((size - 1, size))
    second = np.zeros((len(prepared.gaussians.basis), order, size, size))
    for group, part in parts:
        count += part.count
        first += part.first
        second[group] += part.second
    return TransformStats(count, first, second.reshape(-1, size, size))
