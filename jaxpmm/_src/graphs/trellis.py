"""A graph of transcripts as padded batches, for the recursions in JAX."""

from collections.abc import Iterator

import numpy as np
import scipy

from jaxpmm._src import ragged
from jaxpmm._src.arrays import padded, power_of_two
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.hmm import recursions
from jaxpmm._src.hmm.tree import KINDS

_BATCH = 8
# Smaller batches are padded to these: each shape costs as much to compile as fifty batches cost to run.
LEAST_FRAMES, _LEAST_NODES, _LEAST_ARCS = 256, 128, 4


def batches(
    graph: Graph, loops: np.ndarray, graph_weight: float, order: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, recursions.Graph]]:
    """Yields the numbers [U] of some transcripts, their nodes' labels [B, N], and their graphs, with U <= B.

    Each node's first arc is its self-loop. The graph's own costs are multiplied by `graph_weight`.
    """
    size, emitting = len(graph.label), graph.label >= 0
    stay, leave = np.log([loops, 1 - loops])[:, graph.label // KINDS] * emitting
    source, target = ragged.spread(np.diff(graph.first))[0], graph.arcs["target"]
    weight, inner = leave[source] - graph_weight * graph.arcs["cost"], emitting[source]
    initial = np.full(size, -np.inf)
    initial[target[~inner]] = weight[~inner]
    owner = scipy.sparse.csgraph.connected_components(
        scipy.sparse.csr_array((np.ones(len(source)), (source, target)), (size, size)), connection="weak"
    )[1]
    nodes = blocks.members(owner, emitting, owner.max() + 1)[owner[graph.starts]]
    rank = np.zeros(size, np.int32)
    rank[nodes[nodes >= 0]] = np.nonzero(nodes >= 0)[1]
    entering = blocks.members(target, inner, size)
    entering = padded(entering, (size, power_of_two(entering.shape[1] + 1, _LEAST_ARCS) - 1), -1)
    whole = recursions.Graph(
        np.column_stack([rank, np.where(entering >= 0, rank[source[entering]], 0)]),
        np.column_stack([stay, np.where(entering >= 0, weight[entering], -np.inf)]).astype(np.float32),
        initial.astype(np.float32),
        (leave - graph_weight * graph.final).astype(np.float32),
    )
    for start in range(0, len(order), _BATCH):
        own = nodes[np.resize(order[start : start + _BATCH], _BATCH)]
        width = (own >= 0).sum(1).max()
        own = padded(own[:, :width], (_BATCH, power_of_two(width, _LEAST_NODES)), -1)
        # Padding copies a start, which no arc enters and in which no path begins.
        own = np.where(own >= 0, own, graph.starts[0])
        arcs = power_of_two((entering[own] >= 0).sum(-1).max() + 1, _LEAST_ARCS)
        graphs = recursions.Graph(*(x[own, :arcs] for x in whole[:2]), *(x[own] for x in whole[2:]))
        yield order[start : start + _BATCH], graph.label[own].clip(0), graphs
