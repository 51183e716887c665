"""From the trace of a search to a pruned word lattice.

Determinisation moves a word's label away from its phones, though never past its end. So labels wait
in a queue, and each word end takes the oldest. A lattice node is a record together with its queue.
"""

from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.decoding.beam import Pruning, Trace
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.hmm.labels import BETWEEN, END, SINGLE, Labels
from jaxpmm._src.lattices.lattice import Lattice

_BITS = 21  # For each word in a queue; three fit, which is as far ahead as quinphones look.
_WITHIN, _ENDS_SILENCE, _ENDS_WORD, _ENDS_ALL = range(4)
_MOST_LINKS = 60  # For each frame. Where the search is lost, the lattice beam narrows to keep to this.

# A path from the lattice node `start`. It extends `back` by `step`, and `next` is another at the same record.
_PATH = np.dtype([("queue", "i8"), ("cost", "f8"), ("start", "i4"), ("back", "i4"), ("step", "i4"), ("next", "i4")])
_ARC = np.dtype(
    [("path", "i4"), ("step", "i4"), ("target", "i4"), ("word", "i4"), ("next", "i4"), ("cost", "f8")], True
)


class _Steps(NamedTuple):
    """The links that survive pruning. `loss` is how much each costs over the best way into its target."""

    source: np.ndarray
    target: np.ndarray
    loss: np.ndarray
    word: np.ndarray
    ends: np.ndarray


@numba.njit(cache=True, nogil=True)
def _survivors(records: np.ndarray, links: np.ndarray, beam: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The links on paths within `beam` of the best, last first, their paths' excess cost, and each record's."""
    excess = np.full(len(records), np.inf, np.float32)
    excess[-1] = 0
    kept, costs, count = np.empty(len(links), np.int32), np.empty(len(links), np.float32), 0
    for i in range(len(links) - 1, -1, -1):
        if excess[links[i].target] <= beam:
            cost = excess[links[i].target] + (links[i].cost - records[links[i].target].cost)
            if cost <= beam:
                excess[links[i].source] = min(excess[links[i].source], cost)
                kept[count], costs[count] = i, cost
                count += 1
    return kept[:count], costs[:count], excess


@numba.njit(cache=True, nogil=True, _nrt=False)
def _join(
    steps: _Steps, excess: np.ndarray, beam: float, heads: np.ndarray, paths: np.ndarray, arcs: np.ndarray
) -> tuple[int, int]:
    """Joins steps into word arcs. A lattice node is a path that is its own start, and `back` heads its arcs.

    Returns the numbers of paths and arcs, or (-1, -1) if there is no room for them.
    """
    paths[0].queue, paths[0].cost, paths[0].start, paths[0].back, paths[0].next = 0, 0, 0, -1, -1
    heads[0], num_paths, num_arcs = 0, 1, 0
    for step in range(len(steps.source)):
        target, ends, word = steps.target[step], steps.ends[step], np.int64(steps.word[step])
        p = heads[steps.source[step]]
        while p >= 0:
            cost, queue, start = paths[p].cost + steps.loss[step], paths[p].queue, paths[p].start
            if cost + excess[target] <= beam:
                if num_paths == len(paths) or num_arcs == len(arcs):
                    return -1, -1
                queue |= word << (0 if queue == 0 else _BITS if queue >> _BITS == 0 else 2 * _BITS)
                said = queue & ((1 << _BITS) - 1) if ends >= _ENDS_WORD else 0
                queue = 0 if ends == _ENDS_ALL else queue >> _BITS if ends == _ENDS_WORD else queue
                q = heads[target]
                while q >= 0 and (paths[q].queue != queue or paths[q].start != (start if ends == _WITHIN else q)):
                    q = paths[q].next
                if q < 0:
                    q = num_paths
                    num_paths += 1
                    paths[q].queue, paths[q].cost, paths[q].back, paths[q].next = queue, np.inf, -1, heads[target]
                    paths[q].start, paths[q].step = start if ends == _WITHIN else q, step
                    heads[target] = q
                if ends == _WITHIN and cost < paths[q].cost:
                    paths[q].back, paths[q].step = p, step
                paths[q].cost = min(paths[q].cost, cost)
                if ends != _WITHIN:
                    a = paths[q].back
                    while a >= 0 and (arcs[a].word != said or paths[arcs[a].path].start != start):
                        a = arcs[a].next
                    if a < 0:
                        a = num_arcs
                        num_arcs += 1
                        arcs[a].target, arcs[a].word, arcs[a].next, arcs[a].cost = q, said, paths[q].back, np.inf
                        paths[q].back = a
                    if cost < arcs[a].cost:
                        arcs[a].path, arcs[a].step, arcs[a].cost = p, step, cost
            p = paths[p].next
    return num_paths, num_arcs


@numba.njit(cache=True, nogil=True)
def _connected(paths: np.ndarray, arcs: np.ndarray, order: np.ndarray, end: int) -> np.ndarray:
    """Which of the arcs, sorted by source in `order`, lead to the end. Rounding at the beam's edge can strand some."""
    reaches, keep = np.zeros(len(paths), np.bool_), np.zeros(len(order), np.bool_)
    reaches[end] = True
    for i in range(len(order) - 1, -1, -1):
        if reaches[arcs[order[i]].target]:
            keep[i] = reaches[paths[arcs[order[i]].path].start] = True
    return keep


@numba.njit(cache=True, nogil=True)
def _spell(
    paths: np.ndarray, arcs: np.ndarray, labels: np.ndarray, graph: np.ndarray, acoustic: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each arc's number of emitting steps, those steps end to end, and its graph and acoustic scores [2, A]."""
    counts, scores = np.zeros(len(arcs), np.int32), np.zeros((2, len(arcs)))
    spelt, total = np.empty(0, np.int32), 0
    for writing in range(2):
        if writing:
            spelt, total = np.empty(total, np.int32), 0
        for a in range(len(arcs)):
            p, step, at = arcs[a].path, arcs[a].step, total + counts[a]
            while True:
                if labels[step] >= 0:
                    total += 1
                    if writing:
                        at -= 1
                        spelt[at] = step
                    else:
                        counts[a] += 1
                if writing:
                    scores[0, a] += graph[step]
                    scores[1, a] += acoustic[step]
                if paths[p].start == p:
                    break
                p, step = paths[p].back, paths[p].step
    return counts, spelt, scores


def word_lattice(trace: Trace, graph: Graph, labels: Labels, pruning: Pruning) -> Lattice | None:
    """The lattice of a search, or None if no path lasted to the last frame."""
    records, links = trace.records, trace.links
    if np.isinf(records["cost"][-1]):
        return None
    kept, costs, excess = _survivors(records, links, pruning.lattice_beam)
    beam, most = pruning.lattice_beam, _MOST_LINKS * (len(trace.offsets) + 100)
    if len(kept) > most:
        beam = float(np.partition(costs, most)[most])
    links = links[kept[costs <= beam][::-1]]

    before, after, last = records[links["source"]], records[links["target"]], links["arc"] < 0
    arc, label = graph.arcs[links["arc"]], graph.label[before["node"]]
    word = np.where(last, 0, arc["word"]).astype(np.int32)
    graph_cost = np.where(last, graph.final[before["node"]] if trace.complete else 0, arc["cost"]).astype(float)
    spent = trace.offsets[after["time"]] - trace.offsets[before["time"]] + links["cost"] - before["cost"]
    acoustic = (graph_cost + pruning.insertion_penalty * (word > 0) - spent) * (label >= 0) / pruning.acoustic_scale
    position, closes = labels.position[label], (label >= 0) & (labels.last[label] > 0)
    ends = np.select(
        [
            last & ~(closes & (position == BETWEEN)),
            closes & ((position == END) | (position == SINGLE)),
            closes & (position == BETWEEN),
        ],
        [_ENDS_ALL, _ENDS_WORD, _ENDS_SILENCE],
    )
    steps = _Steps(links["source"].copy(), links["target"].copy(), links["cost"] - after["cost"], word, ends)

    room, num_paths = 2 * len(links) + 16, -1
    while num_paths < 0:
        room *= 2
        heads, paths, arcs = np.full(len(records), -1, np.int32), np.empty(room, _PATH), np.empty(room, _ARC)
        num_paths, num_arcs = _join(steps, excess, beam + 1e-3, heads, paths, arcs)
    paths, arcs = paths[:num_paths], arcs[:num_arcs]
    # A path that is cut short in silence may still hold a queue. All ends are one node, and it comes last.
    end = num_paths - 1
    arcs["target"][last[arcs["step"]]] = end
    order = np.argsort(paths["start"][arcs["path"]], kind="stable")
    arcs = arcs[order[_connected(paths, arcs, order, end)]]
    counts, spelt, scores = _spell(paths, arcs, label, -graph_cost, acoustic)
    nodes, source = np.unique(paths["start"][arcs["path"]], return_inverse=True)
    times = np.concatenate([[0], after["time"][paths["step"][nodes[1:]]], [len(trace.offsets) - 1]])
    integers = times, source, np.searchsorted(nodes, arcs["target"]), arcs["word"]
    segments = ragged.offsets_of(counts), label[spelt], (after["time"] - before["time"])[spelt]
    return Lattice(
        *(x.astype(np.int32) for x in integers), *scores.astype(np.float32), *(x.astype(np.int32) for x in segments)
    )
