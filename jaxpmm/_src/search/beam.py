"""Time-synchronous beam search by token passing.

A token is the best path into one graph node. When a path enters a node and wins it, the search
makes a *record*, and a *link* to that record from every arrival within the lattice beam. Paths that
only stay in a node leave no trace, so the links form a compact lattice of HMM steps.

Costs are -log, with the acoustics divided by the language-model scale. They are kept relative to
each frame's best, so that float32 serves an utterance of any length.
"""

from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src.search.graph import Graph
from jaxpmm._src.search.scorer import Scorer, fill_window, new_windows
from jaxpmm._src.search.vectors import LANES

TOKEN = np.dtype([("node", "i4"), ("state", "i4"), ("cost", "f4"), ("record", "i4")])
RECORD = np.dtype([("node", "i4"), ("time", "i4"), ("cost", "f4")])
LINK = np.dtype([("source", "i4"), ("target", "i4"), ("arc", "i4"), ("cost", "f4")])
_ENTERED = -1  # In place of a token's record: a path has entered this frame, and has no record yet.
_BINS = 128


class Pruning(NamedTuple):
    beam: float
    lattice_beam: float
    max_active: int
    acoustic_scale: float
    insertion_penalty: float


class Trace(NamedTuple):
    """What a search leaves: `links` in topological order, into `records`, of which the last is the end.

    `offsets` [T + 1] turn the costs at each time into absolute ones. Links into the end have arc -1.
    `complete` is false if no path reached a final node, and the end was joined to every survivor.
    """

    records: np.ndarray
    links: np.ndarray
    offsets: np.ndarray
    complete: bool


class _Work(NamedTuple):
    slots: np.ndarray  # For each graph node, where its token may be. It is right if that token names the node.
    nulls: np.ndarray
    arrivals: np.ndarray
    bins: np.ndarray
    windows: np.ndarray
    begins: np.ndarray
    scratch: np.ndarray


@numba.njit(cache=True, nogil=True, _nrt=False)
def _advance(
    graph: Graph,
    scorer: Scorer,
    stay: np.ndarray,
    leave: np.ndarray,
    pruning: Pruning,
    beam: float,
    time: int,
    tokens: np.ndarray,
    active: int,
    following: np.ndarray,
    records: np.ndarray,
    links: np.ndarray,
    sizes: np.ndarray,
    work: _Work,
) -> tuple[int, int, int, float]:
    """Passes `tokens` through frame `time` into `following`, or only through null nodes after the last frame.

    Returns the numbers of following tokens, null tokens and arrivals, and the best cost.
    """
    slots, nulls, arrivals, bins, windows, begins, scratch = work
    first, arcs = graph.first, graph.arcs
    scale, penalty = np.float32(pruning.acoustic_scale), np.float32(pruning.insertion_penalty)
    width, margin = np.float32(beam), np.float32(pruning.lattice_beam)
    num_records, num_links = sizes[0], sizes[1]
    emitting, best, count, num_nulls, num_arrivals = time < scorer.length, np.float32(np.inf), 0, 0, 0

    for i in range(active if emitting else 0):
        state = np.int64(tokens[i].state)
        if state >= 0:
            if time - begins[state] >= LANES:
                begins[state] = fill_window(scorer, state, time, windows, scratch)
            cost = tokens[i].cost + stay[state] - scale * windows[state, time - begins[state]]
            if cost < best + width:
                best = min(best, cost)
                following[count] = tokens[i]
                following[count].cost = cost
                slots[tokens[i].node] = count
                count += 1

    # Leave the emitting nodes, and then the null nodes in order of depth.
    reach = width if emitting else np.float32(np.inf)
    depth, deepest, sources, num_sources = 0, 0, tokens, active
    while depth <= deepest:
        for i in range(num_sources):
            state = np.int64(sources[i].state)
            if depth > 0 and state != -depth:
                continue
            node, record = sources[i].node, sources[i].record
            base = sources[i].cost + (leave[state] if state >= 0 else np.float32(0))
            for a in range(first[node], first[node + 1]):
                cost = base + arcs[a].cost
                if cost > reach:
                    break
                if arcs[a].word:
                    cost += penalty
                target, state = arcs[a].target, np.int64(arcs[a].state)
                if state < 0:
                    slot = slots[target]
                    if slot >= num_nulls or nulls[slot].node != target:
                        if num_nulls == len(nulls):
                            continue
                        slot = slots[target] = num_nulls
                        num_nulls += 1
                        deepest = max(deepest, -state)
                        nulls[slot].node, nulls[slot].state, nulls[slot].record = target, state, num_records
                        nulls[slot].cost = np.inf
                        records[num_records].node, records[num_records].time = target, time
                        num_records += 1
                    if cost < nulls[slot].cost + margin and num_links < sizes[1] + len(arrivals):
                        nulls[slot].cost = records[nulls[slot].record].cost = min(cost, nulls[slot].cost)
                        link = links[num_links]
                        link.source, link.target, link.arc, link.cost = record, nulls[slot].record, a, cost
                        num_links += 1
                elif emitting and num_arrivals < len(arrivals):
                    if time - begins[state] >= LANES:
                        begins[state] = fill_window(scorer, state, time, windows, scratch)
                    total = cost - scale * windows[state, time - begins[state]]
                    if not total < best + width:
                        continue
                    slot = slots[target]
                    if slot >= count or following[slot].node != target:
                        if count == len(following):
                            continue
                        slot = slots[target] = count
                        count += 1
                        following[slot].node, following[slot].state, following[slot].cost = target, state, np.inf
                    if total < following[slot].cost + margin:
                        link = arrivals[num_arrivals]
                        link.source, link.target, link.arc, link.cost = record, slot, a, cost
                        num_arrivals += 1
                        if total < following[slot].cost:
                            following[slot].cost, following[slot].record = total, _ENTERED
                            best = min(best, total)
        depth += 1
        while depth <= deepest:
            num_sources = 0
            for i in range(num_nulls):
                if nulls[i].state == -depth:
                    num_sources = i + 1
            if num_sources:
                break
            depth += 1
        sources = nulls
    sizes[0], sizes[1] = num_records, num_links
    return count, num_nulls, num_arrivals, best


@numba.njit(cache=True, nogil=True, _nrt=False)
def _prune(
    pruning: Pruning,
    time: int,
    best: float,
    following: np.ndarray,
    count: int,
    num_arrivals: int,
    tokens: np.ndarray,
    records: np.ndarray,
    links: np.ndarray,
    sizes: np.ndarray,
    work: _Work,
) -> tuple[int, float]:
    """Moves the survivors to `tokens` and records their entries. Returns their number and the beam used."""
    beam, bins, arrivals = pruning.beam, work.bins, work.arrivals
    if count > pruning.max_active:
        worst = 0.0
        for i in range(count):
            worst = max(worst, min(following[i].cost - best, beam))
        for i in range(_BINS + 1):
            bins[i] = 0
        for i in range(count):
            bins[int(min((following[i].cost - best) * (_BINS / (worst + 1e-6)), _BINS))] += 1
        kept = bins[0]
        for i in range(1, _BINS):
            kept += bins[i]
            if kept > pruning.max_active:
                beam = (worst + 1e-6) * i / _BINS
                break
    active, fresh, num_records, num_links = 0, sizes[0], sizes[0], sizes[1]
    for i in range(count):
        token = following[i]
        if token.cost - best < beam and active < pruning.max_active or token.cost == best:
            if token.record == _ENTERED:
                token.record = num_records
                record = records[num_records]
                record.node, record.time, record.cost = token.node, time, np.inf
                num_records += 1
            tokens[active] = token
            tokens[active].cost = token.cost - best
            active += 1
    for i in range(num_arrivals):
        target = following[arrivals[i].target].record
        if target >= fresh:
            links[num_links] = arrivals[i]
            links[num_links].target = target
            records[target].cost = min(records[target].cost, arrivals[i].cost)
            num_links += 1
    sizes[0], sizes[1] = num_records, num_links
    return active, beam


@numba.njit(cache=True, nogil=True, _nrt=False)
def _finish(
    graph: Graph, leave: np.ndarray, tokens: np.ndarray, count: int, force: bool, links: np.ndarray, sizes: np.ndarray
) -> None:
    """Links the final tokens, or with `force` all of them, to the record that will be the end."""
    for i in range(count):
        cost = 0.0 if force else graph.final[tokens[i].node]
        if cost < np.inf:
            link = links[sizes[1]]
            link.source, link.target, link.arc = tokens[i].record, sizes[0], -1
            link.cost = tokens[i].cost + cost + (leave[tokens[i].state] if tokens[i].state >= 0 else 0.0)
            sizes[1] += 1


@numba.njit(cache=True, nogil=True, _nrt=False)
def _run(
    graph: Graph,
    scorer: Scorer,
    stay: np.ndarray,
    leave: np.ndarray,
    pruning: Pruning,
    tokens: np.ndarray,
    following: np.ndarray,
    records: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    sizes: np.ndarray,
    work: _Work,
    time: int,
    active: int,
) -> tuple[int, int, bool]:
    """Searches from frame `time` until the end, or until the records or links may overflow."""
    beam = pruning.beam
    while sizes[0] + 2 * len(following) < len(records) and sizes[1] + 3 * len(work.arrivals) < len(links):
        count, num_nulls, num_arrivals, best = _advance(
            graph, scorer, stay, leave, pruning, beam, time, tokens, active, following, records, links, sizes, work
        )
        if time == scorer.length:
            before = sizes[1]
            _finish(graph, leave, work.nulls, num_nulls, np.bool_(False), links, sizes)
            _finish(graph, leave, tokens, active, np.bool_(False), links, sizes)
            complete = sizes[1] > before
            if not complete:
                _finish(graph, leave, tokens, active, np.bool_(True), links, sizes)
            return time + 1, active, complete
        active, beam = _prune(pruning, time, best, following, count, num_arrivals, tokens, records, links, sizes, work)
        # The cap will probably bind on the next frame too, so do not make tokens far beyond it.
        beam = min(pruning.beam, beam + 0.5)
        offsets[time + 1] = offsets[time] + best
        time += 1
    return time, active, False


class Searcher:
    """Buffers for searching one graph, which are costly to make. One thread may use them at a time."""

    def __init__(self, graph: Graph, max_active: int):
        self._graph = graph
        self._room = min(len(graph.label), 8 * max_active + 1024)
        self._slots = np.zeros(len(graph.label), np.int32)
        self._tokens, self._following, self._nulls = (np.empty(self._room, TOKEN) for _ in range(3))
        self._arrivals = np.empty(max(min(len(graph.arcs), 4 * self._room), 2 * self._room), LINK)
        self._records, self._links = np.empty(4 * self._room, RECORD), np.empty(4 * len(self._arrivals), LINK)

    def __call__(self, scorer: Scorer, loops: np.ndarray, pruning: Pruning, start: int = 0) -> Trace:
        """Searches from `graph.starts[start]`, with self-loop probabilities `loops` [S].

        The trace points into the buffers, so it lasts only until the next call.
        """
        stay, leave = (-pruning.acoustic_scale * np.log([loops, 1 - loops])).astype(np.float32)
        work = _Work(self._slots, self._nulls, self._arrivals, np.zeros(_BINS + 1, np.int64), *new_windows(scorer))
        node = self._graph.starts[start]
        self._tokens[0], self._records[0] = (node, -1, 0, 0), (node, 0, 0)
        offsets, sizes, time, active = np.zeros(scorer.length + 1), np.array([1, 0]), 0, 1
        while True:
            buffers = self._tokens, self._following, self._records, self._links, offsets, sizes, work
            time, active, complete = _run(self._graph, scorer, stay, leave, pruning, *buffers, time, active)
            if time > scorer.length:
                break
            if 2 * sizes[0] >= len(self._records) - 2 * self._room:
                self._records = np.concatenate([self._records, self._records])
            if 2 * sizes[1] >= len(self._links) - 3 * len(self._arrivals):
                self._links = np.concatenate([self._links, self._links])
        links = self._links[: sizes[1]]
        tail = links[-2 * self._room :]
        self._records[sizes[0]] = (-1, scorer.length, tail["cost"][tail["arc"] < 0].min(initial=np.inf))
        return Trace(self._records[: sizes[0] + 1], links, offsets, complete)
