"""Weighted (frame, state) pairs, and their layout in fixed blocks of one state each.

An alignment, a Baum-Welch pass and a lattice all reduce to pairs. Sorted into blocks, they need
one batched product, and no Gaussian outside a pair's state is ever scored.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src.arrays import Array


class Pairs(NamedTuple):
    """P pairs, in any order, as NumPy arrays: int32 `frames` and `states`, float32 `weights`."""

    frames: np.ndarray
    states: np.ndarray
    weights: np.ndarray

    @classmethod
    def aligned(cls, states: np.ndarray) -> "Pairs":
        """The pairs of an alignment [T]. A frame whose state is negative is left out."""
        frames = np.flatnonzero(states >= 0).astype(np.int32)
        return cls(frames, states[frames].astype(np.int32), np.ones(len(frames), np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Pairs"], offsets: np.ndarray) -> "Pairs":
        """The pairs of several utterances, whose frames start at `offsets`."""
        none = cls.aligned(np.zeros(0, np.int32))
        shifted = [part._replace(frames=part.frames + np.int32(offset)) for part, offset in zip(parts, offsets)]
        return cls(*(np.concatenate(column) for column in zip(none, *shifted)))

    def weighted(self, by_state: np.ndarray) -> "Pairs":
        """Multiplies each weight by its state's factor, and drops the pairs left with none."""
        weights = (self.weights * by_state[self.states]).astype(np.float32)
        return self._replace(weights=weights).where(weights != 0)

    def side(self, sign: int) -> "Pairs":
        """Of signed pairs, the numerator's (+1) or the denominator's (-1), with positive weights."""
        return self._replace(weights=self.weights * np.float32(sign)).where(self.weights * sign > 0)

    def where(self, keep: np.ndarray) -> "Pairs":
        return Pairs(self.frames[keep], self.states[keep], self.weights[keep])

    def between(self, start: int, stop: int) -> "Pairs":
        """Those of some frames, counted from `start`."""
        own = self.where((self.frames >= start) & (self.frames < stop))
        return own._replace(frames=own.frames - np.int32(start))


@numba.njit(cache=True, nogil=True)
def sort_into_blocks(keys: np.ndarray, num_keys: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Groups the indices of `keys` [P] into blocks that each hold one key.

    Returns:
      The indices [B, size], with -1 as padding, and each block's key [B], ascending.
    """
    counts = np.zeros(num_keys, np.int64)
    for key in keys:
        counts[key] += 1
    cursor = np.empty(num_keys, np.int64)
    total = 0
    for key in range(num_keys):
        cursor[key] = total * size
        total += (counts[key] + size - 1) // size
    index = np.full(total * size, -1, np.int32)
    owners = np.empty(total, np.int32)
    for i in range(len(keys)):
        slot = cursor[keys[i]]
        index[slot] = i
        owners[slot // size] = keys[i]
        cursor[keys[i]] += 1
    return index.reshape(total, size), owners


def by_state(states: Array, live: Array, num_states: int) -> tuple[np.ndarray, np.ndarray]:
    """The `live` components in order of their states, and where each state's start, [S + 1]."""
    states, order = np.asarray(states), np.flatnonzero(np.asarray(live))
    order = order[np.argsort(states[order], kind="stable")]
    return order, np.searchsorted(states[order], np.arange(num_states + 1)).astype(np.int64)


def members(states: np.ndarray, live: np.ndarray, num_states: int) -> np.ndarray:
    """Each state's components, [S, K], with -1 as padding."""
    components, first = by_state(states, live, num_states)
    owners = states[components]
    ranks = np.arange(len(components)) - first[owners]
    table = np.full((num_states, ranks.max() + 1), -1, np.int32)
    table[owners, ranks] = components
    return table


@numba.njit(cache=True, nogil=True)
def scatter_add(totals: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """Adds `values` [B, K, V] to the rows `index` [B, K] of `totals`, skipping negative indices."""
    for b in range(index.shape[0]):
        for k in range(index.shape[1]):
            if index[b, k] >= 0:
                total, value = totals[index[b, k]], values[b, k]
                for v in range(len(total)):
                    total[v] += value[v]
