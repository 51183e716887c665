"""A graph of transcripts as flat arrays, and the exact best path through each of them at once, in JAX.

Each utterance scores only its own distinct states. Its start and its end are nodes of no state. They cannot last while
it has frames, and then only they can, so a path needs no mask.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.hmm.tree import KINDS

_UNROLLED = 8  # Frames in one turn of a loop.


class Trellis(NamedTuple):
    """N nodes of U utterances. No path reaches node 0, so any array may be padded with zeros.

    Attributes:
      sources: [N], of each node's first arc.
      costs: [N], of that arc.
      further_sources: [K, J]. Few nodes have further arcs, and those come first.
      further_costs: [K, J].
      initial: [N], true at the starts.
      labels: [N]; 0 for a node of no state.
      owners: [N], each node's utterance.
      places: [N], of its state among that utterance's `states`.
      states: [U, Q], each one more than a tied state. Place 0 has none.
      ends: [U], a node.
    """

    sources: Array
    costs: Array
    further_sources: Array
    further_costs: Array
    initial: Array
    labels: Array
    owners: Array
    places: Array
    states: Array
    ends: Array


def trellis_of(graph: Graph, weight: float) -> Trellis:
    """Of a `transcript_graph`, whose costs are multiplied by `weight`."""
    size, count = len(graph.label), len(graph.starts)
    owners = np.searchsorted(graph.starts, np.arange(size), "right") - 1
    closing = np.flatnonzero(np.isfinite(graph.final) & (graph.label >= 0))
    # The ends follow the graph's own nodes, and the dead node follows them.
    source = np.concatenate([ragged.spread(np.diff(graph.first))[0], closing, [size + count]])
    target = np.append(graph.arcs["target"], size + owners[closing])
    cost = weight * np.concatenate([graph.arcs["cost"], graph.final[closing], [0]], dtype=np.float32)
    owners, labels = np.concatenate([owners, np.arange(count), [0]]), np.append(graph.label, np.full(count + 1, -1))

    entering = blocks.members(target, np.ones(len(target), bool), len(labels))
    junctions = (entering >= 0).sum(1) > 1
    order = np.roll(np.argsort(~junctions, kind="stable"), 1)
    numbers, entering = np.argsort(order).astype(np.int32), entering[order]
    first, further = entering[:, 0], entering[: junctions.sum() + 1, 1:].T

    states = (labels // KINDS + 1)[order]
    used = np.zeros((count, states.max() + 1), bool)
    used[owners[order], states] = used[:, 0] = True
    ranks = np.cumsum(used, 1, dtype=np.int32) - 1
    distinct = np.zeros((count, ranks.max() + 1), np.int32)
    distinct[np.nonzero(used)[0], ranks[used]] = np.nonzero(used)[1]
    return Trellis(
        numbers[source[first]],
        cost[first],
        numbers[source[further]],
        cost[further],
        np.isin(order, graph.starts),
        labels[order].clip(0).astype(np.int32),
        owners[order].astype(np.int32),
        ranks[owners[order], states],
        distinct,
        numbers[size : size + count],
    )


def best_paths(trellis: Trellis, loops: Array, scores: Array, lengths: Array) -> tuple[Array, Array]:
    """Each frame's label [T, U], and whether a segment starts there. It is -1 past the end, or if there is no path.

    Args:
      trellis: The transcripts.
      loops: [S], each state's self-loop probability.
      scores: [T, U, Q], the log-likelihoods of the trellis's `states`.
      lengths: [U], each below T.
    """
    # Every frame pays for staying, and a state gets that back once as it is left.
    stay, leave = jnp.pad(jnp.log(jnp.stack([loops, (1 - loops) / loops])), ((0, 0), (1, 0)))[:, trellis.states]
    spoken, none = (jnp.arange(len(scores))[:, None] < lengths)[..., None], trellis.states == 0
    scores = jnp.where(spoken == none, -jnp.inf, jnp.where(spoken, scores + stay, 0)).reshape(len(scores), -1)
    columns = trellis.owners * trellis.states.shape[1] + trellis.places
    weights = leave.ravel()[columns[trellis.sources]] - trellis.costs
    further = leave.ravel()[columns[trellis.further_sources]] - trellis.further_costs
    spare = len(columns) - further.shape[1]

    def advance(totals: Array, own: Array) -> tuple[Array, Array]:
        arriving = totals[trellis.sources] + weights
        best, choices = jnp.maximum(totals, arriving), (arriving > totals).astype(np.min_scalar_type(len(further) + 1))
        for k, (sources, weight) in enumerate(zip(trellis.further_sources, further)):
            arriving = jnp.pad(totals[sources] + weight, (0, spare), constant_values=-jnp.inf)
            best, choices = jnp.maximum(best, arriving), jnp.where(arriving > best, k + 2, choices)
        return best + own[columns], choices

    totals, choices = jax.lax.scan(advance, jnp.where(trellis.initial, 0.0, -jnp.inf), scores, unroll=_UNROLLED)
    others = jnp.pad(trellis.further_sources, ((0, 0), (0, spare)))
    before = jnp.vstack([jnp.arange(len(columns)), trellis.sources, others])

    def retreat(nodes: Array, time: Array) -> tuple[Array, Array]:
        return before[choices[time, nodes], nodes], nodes

    first, nodes = jax.lax.scan(retreat, trellis.ends, jnp.arange(len(scores)), reverse=True, unroll=_UNROLLED)
    found = spoken[..., 0] & jnp.isfinite(totals[trellis.ends])
    return jnp.where(found, trellis.labels[nodes], -1), nodes != jnp.vstack([first, nodes[:-1]])
