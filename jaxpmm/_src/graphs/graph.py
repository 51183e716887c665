"""The graph that beam search walks, for recognition and for alignment alike."""

from typing import NamedTuple

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.hmm.tree import KINDS

ARC = np.dtype([("target", "i4"), ("state", "i4"), ("cost", "f4"), ("word", "i4")])


class Graph(NamedTuple):
    """N nodes, each emitting (with a label and an implied self-loop) or null. Costs are -log.

    Attributes:
      first: [N + 1]; node n has the arcs `first[n]` up to `first[n + 1]`, cheapest first.
      arcs: Of dtype ARC. `state` is the target's tied state, or -1 - depth for a null target, where
        the depth grows along every arc between null nodes.
      label: [N]; -1 for a null node.
      final: [N], the cost of ending there; inf if a path cannot.
      starts: Null nodes that no arc enters: one, or one for each transcript.
    """

    first: np.ndarray
    arcs: np.ndarray
    label: np.ndarray
    final: np.ndarray
    starts: np.ndarray


class Edges(NamedTuple):
    """Arcs as columns, in any order."""

    source: np.ndarray
    target: np.ndarray
    cost: np.ndarray
    word: np.ndarray

    def take(self, index: np.ndarray) -> "Edges":
        return Edges(*(column[index] for column in self))

    @classmethod
    def free(cls, source: np.ndarray, target: np.ndarray) -> "Edges":
        """Arcs with no cost and no word."""
        return cls(source, target, np.zeros(len(source), np.float32), np.zeros(len(source), np.int32))

    def __add__(self, other: "Edges") -> "Edges":  # type: ignore[override]
        return Edges(*(np.concatenate(pair) for pair in zip(self, other)))


def assemble(edges: Edges, label: np.ndarray, final: np.ndarray, starts: np.ndarray) -> Graph:
    """Lays out a graph, whose null nodes must form no cycle, for the search."""
    depth = np.zeros(len(label), np.int32)
    between = edges.take((label[edges.source] < 0) & (label[edges.target] < 0))
    while len((late := between.take(depth[between.target] <= depth[between.source])).source):
        depth[late.target] = depth[late.source] + 1
    edges = edges.take(np.lexsort((edges.cost, edges.source)))
    arcs = np.empty(len(edges.source), ARC)
    arcs["target"], arcs["cost"], arcs["word"] = edges.target, edges.cost, edges.word
    arcs["state"] = np.where(label >= 0, label // KINDS, -1 - depth)[edges.target]
    first = ragged.offsets_of(np.bincount(edges.source, minlength=len(label)))
    return Graph(
        first.astype(np.int32), arcs, label.astype(np.int32), final.astype(np.float32), starts.astype(np.int32)
    )
