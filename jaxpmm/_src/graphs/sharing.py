"""Expanding arcs into chains of HMM steps, so that chains share what they begin with and what they end with.

The grammar is already deterministic and minimal, and only tied states bring new equals. So two local rules do nearly
all that determinising and minimising the whole graph again would.
"""

import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.graphs.graph import Edges

_SAME_COST = 1e-4
_FEW = 1e-3  # A pass that merges less than this share of the nodes is the last.


def with_chains(
    edges: Edges, size: int, starts: np.ndarray, ends: np.ndarray, chains: np.ndarray
) -> tuple[Edges, np.ndarray]:
    """Puts nodes labelled `chains[start:end]` on each arc between `size` null nodes. Returns the arcs and the labels.

    The chains that leave a node form a tree. Each branch costs as much as all its leaves together, and a word is put
    where it becomes certain.
    """
    edges = edges._replace(cost=edges.cost.astype(float))
    done, labels, kinds = [], [np.full(size, -1)], chains.max(initial=0) + 1
    while len(starts):
        going = starts < ends
        done.append(edges.take(~going))
        keys = edges.source[going].astype(np.int64) * kinds + chains[starts[going]]
        order = np.argsort(keys, kind="stable")
        keys, order = keys[order], np.flatnonzero(going)[order]
        edges, starts, ends, opens = edges.take(order), starts[order] + 1, ends[order], np.diff(keys, prepend=-1) > 0
        first, branch = np.flatnonzero(opens), np.cumsum(opens) - 1
        cost = -np.logaddexp.reduceat(-edges.cost, first)
        word = np.minimum.reduceat(edges.word, first)
        word *= word == np.maximum.reduceat(edges.word, first)
        done.append(Edges(edges.source[first], size + np.arange(len(first)), cost, word))
        labels.append(keys[first] % kinds)
        edges = Edges(size + branch, edges.target, edges.cost - cost[branch], edges.word - word[branch])
        size += len(first)
    return Edges(*map(np.concatenate, zip(*done))), np.concatenate(labels)


@numba.njit(cache=True, nogil=True)
def _stirred(total: np.uint64, value: np.int64) -> np.uint64:
    """A 64-bit hash, in the manner of SplitMix."""
    bits = (total + np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@numba.njit(cache=True, nogil=True)
def _merge(
    first: np.ndarray, targets: np.ndarray, marks: np.ndarray, own: np.ndarray, same: np.ndarray, table: np.ndarray
) -> int:
    """Points `same` from each node to a later one with the same hash of its marks and targets. Returns how many."""
    merged = 0
    for node in range(len(same) - 1, -1, -1):
        if same[node] != node:
            continue
        total = _stirred(np.uint64(0), own[node])
        for arc in range(first[node], first[node + 1]):
            target = targets[arc]
            while same[target] != target:
                target = same[target]
            total += _stirred(_stirred(np.uint64(1), marks[arc]), target)
        key, slot = np.int64(total), np.int64(total >> np.uint64(1)) % len(table)
        while table[slot, 1] >= 0 and table[slot, 0] != key:
            slot = (slot + 1) % len(table)
        if table[slot, 1] < 0:
            table[slot, 0], table[slot, 1] = key, node
        same[node] = table[slot, 1]
        merged += same[node] != node
    return merged


def _marks(costs: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return (np.round(np.minimum(costs, 1e5) / _SAME_COST).astype(np.int64) << 32) + numbers


def equals(edges: Edges, label: np.ndarray, final: np.ndarray) -> np.ndarray:
    """For each node, the one that can stand for it: with its label and final cost, and arcs to nodes that are equal."""
    edges = edges.take(np.argsort(edges.source, kind="stable"))
    first, same = ragged.offsets_of(np.bincount(edges.source, minlength=len(label))), np.arange(len(label))
    targets, marks, own = edges.target.astype(np.int64), _marks(edges.cost, edges.word), _marks(final, label)
    left = len(same)
    while (merged := _merge(first, targets, marks, own, same, np.full((2 * left, 2), -1))) > _FEW * left:
        left -= merged
    while (same[same] != same).any():
        same = same[same]
    return same
