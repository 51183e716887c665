"""Lays lattices out as the padded batches that the compiled pass reads. It is index work, done once for a step."""

from collections.abc import Sequence

import numpy as np

from jaxpmm._src import ragged, threads
from jaxpmm._src.arrays import bucket, padded
from jaxpmm._src.discriminative.lattice_kernel import LatticeBatch
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.lattices import accuracy, paths, rescore
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.pair_index import lattice_pairs
from jaxpmm._src.recogniser.system import System

_BLOCK, _GROUP = 32, 256


def _stacked(rows: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    width = max(1, *map(len, rows))
    return np.stack([padded(row.astype(dtype), width) for row in rows])


def lay_out(system: System, unit: str, pairs: Sequence[tuple[Lattice, Lattice]], offsets: np.ndarray) -> LatticeBatch:
    """The batch of some (lattice, reference) pairs, whose frames start at `offsets`, with accuracies in `unit`."""
    labels = system.tree.labels

    def one(pair: tuple[Lattice, Lattice]) -> tuple:
        (lattice, reference), both = pair, paths.side_by_side(*pair)
        index, size = lattice_pairs(both, labels), len(lattice.source)
        columns = np.append(1 + np.arange(size), np.zeros(len(reference.source), int))
        transitions = rescore.rescore_acoustic(both, labels, index, np.zeros(len(index.pairs.frames)), system.loops)
        accuracies = np.concatenate([accuracy.arc_accuracies(own, labels, reference, unit) for own in pair])
        sums = [np.bincount(columns, values) for values in (transitions.acoustic, both.graph, accuracies)]
        arcs = lattice.source, lattice.target, lattice.word, reference.word[reference.word > 0]
        return index.pairs, index.starts, both.durations, np.repeat(columns, np.diff(both.offsets)), *sums, *arcs

    parts, starts, lengths, columns, *tables = zip(*threads.imap(one, pairs))
    joined, rows = Pairs.joined(parts, offsets), ragged.spread(np.array([len(own) for own in starts]))[0]
    index, states = blocks.sort_into_blocks(joined.states, system.tree.num_states, _BLOCK)
    slots = np.empty(len(joined.states), np.int32)
    slots[index[index >= 0]] = np.flatnonzero(index >= 0)
    size = len(states) + -len(states) % _GROUP
    arrays = (
        padded(joined.frames[index], size).reshape(-1, _GROUP, _BLOCK),
        padded(states, size).reshape(-1, _GROUP),
        slots[np.concatenate(starts) + ragged.offsets_of([len(part.states) for part in parts])[rows]],
        np.concatenate(lengths),
        rows.astype(np.int32),
        np.concatenate(columns).astype(np.int32),
        *(_stacked(table, np.float32 if i < 3 else np.int32) for i, table in enumerate(tables)),
        np.ones(len(pairs), bool),
    )
    return LatticeBatch._make(arrays)


def common_shapes(shapes: Sequence[Sequence[tuple[int, ...]]]) -> LatticeBatch:
    """Shapes that hold batches of any of these, so that all share one compilation."""
    most = LatticeBatch(*(np.max(own, 0) for own in zip(*shapes)))
    (groups, *block), (count, arcs) = most.times, map(bucket, map(int, most.source))
    segments, words = bucket(int(most.starts[0])), bucket(int(most.words[1]))
    tables = *[(count, 1 + arcs)] * 3, *[(count, arcs)] * 3, (count, words), count
    return LatticeBatch((groups, *block), (groups, block[0]), *[segments] * 4, *tables)  # type: ignore[arg-type]


def pairs_of(batch: LatticeBatch, weights: np.ndarray | None = None) -> Pairs:
    """The slots as pairs: all of them, or those that have `weights` [G, B, N]."""
    states = np.repeat(batch.states.ravel(), _BLOCK)
    if weights is None:
        return Pairs(batch.times.ravel(), states, np.ones(len(states), np.float32))
    return Pairs(batch.times.ravel(), states, weights.ravel()).where(weights.ravel() != 0)
