"""Putting the reference into a lattice that the search has lost parts of."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Lattice


def _marks(lattice: Lattice) -> np.ndarray:
    """Each arc's word, times, and first and last label, [A, 5]. An arc of no frames has the labels -1."""
    labels, first, end = np.append(lattice.labels, -1), lattice.offsets[:-1], lattice.offsets[1:]
    edges = (labels[np.where(end > first, place, -1)] for place in (first, end - 1))
    return np.column_stack([lattice.word, lattice.times[lattice.source], lattice.times[lattice.target], *edges])


def _gaps(lattice: Lattice, reference: Lattice) -> Iterator[tuple[int, int, slice]]:
    """Each run of the reference's arcs that the lattice lacks, with the nodes before and after it."""
    marks, node, done = _marks(lattice), 0, 0
    for i, own in enumerate(_marks(reference)):
        arcs = np.flatnonzero(marks[:, 1] == own[1])
        arcs = arcs[(marks[arcs] == own).all(1)]
        arcs = arcs[lattice.source[arcs] == node if done == i else lattice.source[arcs] > node]
        if len(arcs):
            if done < i:
                yield node, lattice.source[arcs[0]], slice(done, i)
            node, done = lattice.target[arcs[0]], i + 1
    if lattice.times[node] < lattice.times[-1]:
        yield node, len(lattice.times) - 1, slice(done, len(reference.source))


def with_reference(lattice: Lattice, reference: Lattice, language: Callable[[np.ndarray], float]) -> Lattice:
    """Bridges each gap with the reference's own arcs.

    A path that is right in one place can then be wrong in another, so each error competes with its own correction. As
    one parallel path, the reference would have to outweigh every mixture of errors at once, and would get no weight.

    Args:
      lattice: The competitors.
      reference: The aligned transcript, as a linear lattice.
      language: The log probability of some arcs' words. A bridge has the graph score of the way that it replaces,
        but for the difference in that.
    """
    if lattice.times[-1] != reference.times[-1]:
        raise ValueError(f"The lattice has {lattice.times[-1]} frames but the reference has {reference.times[-1]}.")
    onward = paths.viterbi(lattice.source, lattice.target, lattice.graph.astype(float), len(lattice.times))[1]

    def unexplained(node: int, said: np.ndarray) -> float:
        """The graph score from a node to the end, less the language model's. Graphs move weights along their paths."""
        arcs = np.array(paths.follow(lattice.target, onward, node), int)
        return float(lattice.graph[arcs].sum(dtype=float)) - language(np.append(said, lattice.word[arcs]))

    parts, nodes, follows = [lattice], [np.arange(len(lattice.times))], list(range(len(lattice.times)))
    times = [lattice.times]
    for start, end, run in _gaps(lattice, reference):
        bridge = paths.path_lattice(reference, np.arange(run.start, run.stop))
        bridge.graph[:] = 0
        bridge.graph[0] = unexplained(start, reference.word[: run.start]) - unexplained(end, reference.word[: run.stop])
        inner = bridge.times[1:-1]
        parts.append(bridge)
        times.append(inner)
        nodes.append(np.array([start, *range(len(follows), len(follows) + len(inner)), end]))
        follows += [start] * len(inner)
    order = np.argsort(follows, kind="stable")
    return paths.union(parts, [np.argsort(order)[own] for own in nodes], np.concatenate(times)[order])
