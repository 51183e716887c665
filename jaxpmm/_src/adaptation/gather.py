"""Sums a speaker's statistics in tiles of one shape and in float64."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import threads
from jaxpmm._src.adaptation import cmllr
from jaxpmm._src.adaptation.prepared import Prepared
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel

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


def _map_tiles(
    kernel: Callable[..., Any], classes: np.ndarray, *arrays: np.ndarray
) -> Iterator[tuple[int, slice, Any]]:
    """Yields the class, the rows and `kernel(class, *tile)` of each tile: one class, padded by zeros."""

    def one(span: slice) -> tuple[int, slice, Any]:
        name, tile = int(classes[span.start]), [array[span] for array in arrays]
        if spare := _TILE - len(tile[0]):
            tile = [np.concatenate([part, np.zeros((spare, *part.shape[1:]), part.dtype)]) for part in tile]
        return name, span, jax.tree.map(np.asarray, kernel(name, *tile))

    edges = itertools.pairwise([*np.flatnonzero(np.diff(classes, prepend=-1)), len(classes)])
    spans = (slice(at, min(at + _TILE, stop)) for start, stop in edges for at in range(start, stop, _TILE))
    return threads.imap(one, spans)


def sum_by_class(
    kernel: Callable[..., TransformStats], classes: np.ndarray, *arrays: np.ndarray
) -> dict[int, TransformStats]:
    """Sums `kernel(*arrays)` over the rows of each class. `classes` ascends, and rows of zeros must add nothing."""
    totals: dict[int, TransformStats] = {}
    for name, _, part in _map_tiles(lambda _, *tile: kernel(*tile), classes, *arrays):
        totals[name] = totals[name] + part if name in totals else jax.tree.map(lambda a: a.astype(np.float64), part)
    return totals


@jax.jit
def _expand_kernel(expand: Partial, frames: Array, group: Array) -> Array:
    return expand(frames, group)


def expanded(
    model: LinearModel, frames: np.ndarray, classes: np.ndarray, groups: np.ndarray
) -> tuple[LinearModel, np.ndarray]:
    """The features [T, F - 1] of frames whose `classes` [T] have these `groups` [C], and a model that reads them.

    One speaker has few frames in each state, so the blocks of the pair kernels are mostly padding.
    Projecting onto the basis beforehand spares them that work.
    """
    features = np.empty((len(frames), model.parameters.shape[1] - 1), np.float32)
    tiles = _map_tiles(lambda name, tile: _expand_kernel(model.expand, tile, int(groups[name])), classes, frames)
    for _, span, part in tiles:
        features[span] = part[: span.stop - span.start, 1:]
    return linear.on_expanded(model), features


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
