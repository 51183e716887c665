"""Time-synchronous beam search by token passing.

A token is the best path into one graph node. When a path enters a node and wins it, the search
makes a *record*, and a *link* to that record from every arrival within the beam. Paths that
only stay in a node leave no trace, so the links form a compact lattice of HMM steps.

Costs are -log, with the acoustics divided by the language-model scale. They are kept relative to
each frame's best, so that float32 serves an utterance of any length.

Tokens are pruned by their cost plus a look-ahead, which supposes that the next frames will cost what this one did
(Nolden, Schlüter and Ney, "Acoustic look-ahead for more efficient decoding in LVCSR", 2011). It is in no path's score.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from jaxpmm._src.decoding.scorer import Scorer, fill_window, new_windows
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.vectors import LANES, prefetch

TOKEN = np.dtype([("node", "i4"), ("state", "i4"), ("cost", "f4"), ("record", "i4"), ("ahead", "f4")])
RECORD = np.dtype([("node", "i4"), ("time", "i4"), ("cost", "f4")])
LINK = np.dtype([("source", "i4"), ("target", "i4"), ("arc", "i4"), ("cost", "f4")])
_ENTERED = -1  # In place of a token's record: a path has entered this frame, and has no record yet.
_BINS = 128
_SLACK = 0.3


class Pruning(NamedTuple):
    beam: float
    lattice_beam: float
    max_active: int
    acoustic_scale: float
    insertion_penalty: float
    look_ahead: float = 0.0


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
    tokens: np.ndarray
    following: np.ndarray  # The next frame's tokens, before pruning.
    nulls: np.ndarray  # Tokens in null nodes, between two frames.
    slots: np.ndarray  # For each graph node, where its token may be. It is right if that token names the node.
    arrivals: np.ndarray  # Links that may enter emitting nodes. Each target is a node, and then a slot.
    pending: np.ndarray  # The same for null nodes.
    totals: np.ndarray  # The arrivals' costs with the next frame's.
    aheads: np.ndarray  # Their look-aheads.
    branching: np.ndarray
    bins: np.ndarray
    stay: np.ndarray
    leave: np.ndarray
    stale: np.ndarray  # The states to be scored.
    windows: np.ndarray
    begins: np.ndarray
    scratch: np.ndarray


# Which tokens survive is close to random, so the loops below write first and then advance a count
# by a truth value, in place of branching. Unsigned indices spare Numba its test for negative ones.
_at = np.uintp
_compiled = numba.njit(cache=True, nogil=True, _nrt=False)


@_compiled
def _leave(
    graph: Graph, sources: np.ndarray, size: int, only: int, reach: float, work: _Work, num_arrivals: int
) -> tuple[int, int]:
    """Follows the arcs within `reach` out of `sources`; if `only` is negative, just from that depth of null nodes.

    Returns the numbers of arrivals, to which it adds, and of pending links.
    """
    first, arcs, arrivals, pending, branching = graph.first, graph.arcs, work.arrivals, work.pending, work.branching
    leave, last, num_pending, num_branching = work.leave, len(arcs) - 1, 0, 0
    for i in range(size):
        token = sources[_at(i)]
        if only < 0:
            branching[_at(num_branching)] = i
            num_branching += token.state == only
            continue
        a, end, base = first[_at(token.node)], first[_at(token.node + 1)], token.cost + leave[_at(token.state)]
        arc = arcs[_at(min(a, last))]
        cost, link, other = base + arc.cost, arrivals[_at(num_arrivals)], pending[_at(num_pending)]
        link.source, link.target, link.arc, link.cost = token.record, arc.target, a, cost
        other.source, other.target, other.arc, other.cost = token.record, arc.target, a, cost
        taken = (a < end) & (cost + token.ahead <= reach)
        num_arrivals += taken & (arc.state >= 0)
        num_pending += taken & (arc.state < 0)
        branching[_at(num_branching)] = i
        num_branching += (a + 1 < end) & (base + token.ahead + arcs[_at(min(a + 1, last))].cost <= reach)
    for j in range(num_branching):
        token = sources[_at(branching[_at(j)])]
        base = token.cost + (leave[_at(token.state)] if only >= 0 else np.float32(0))
        start, room = first[_at(token.node)] + (only >= 0), len(arrivals) - 1 - max(num_arrivals, num_pending)
        for a in range(start, min(first[_at(token.node + 1)], start + room)):
            arc = arcs[_at(a)]
            cost, link, other = base + arc.cost, arrivals[_at(num_arrivals)], pending[_at(num_pending)]
            if cost + token.ahead > reach:
                break
            link.source, link.target, link.arc, link.cost = token.record, arc.target, a, cost
            other.source, other.target, other.arc, other.cost = token.record, arc.target, a, cost
            num_arrivals += arc.state >= 0
            num_pending += arc.state < 0
    return num_arrivals, num_pending


@_compiled
def _between_frames(
    graph: Graph,
    penalty: float,
    reach: float,
    time: int,
    active: int,
    work: _Work,
    records: np.ndarray,
    links: np.ndarray,
    sizes: np.ndarray,
) -> tuple[int, int]:
    """Leaves the tokens, then the null nodes in order of depth. Returns the numbers of arrivals and null tokens."""
    nulls, slots, pending = work.nulls, work.slots, work.pending
    num_records, num_links = sizes[0], sizes[1]
    num_nulls = depth = deepest = np.int64(0)  # For a bare 0, Numba would compile `_leave` a second time.
    num_arrivals, num_pending = _leave(graph, work.tokens, active, -np.int64(time == 0), reach, work, np.int64(0))
    while True:
        for i in range(min(num_pending, len(nulls) - num_nulls, sizes[1] + len(pending) - num_links)):
            link = pending[_at(i)]
            arc, slot = graph.arcs[_at(link.arc)], slots[_at(link.target)]
            if slot >= num_nulls or nulls[_at(slot)].node != link.target:
                slot = slots[_at(link.target)] = num_nulls
                token, record = nulls[_at(slot)], records[_at(num_records)]
                token.node, token.state, token.cost, token.record = link.target, arc.state, np.inf, num_records
                record.node, record.time, token.ahead = link.target, time, 0
                num_nulls, num_records, deepest = num_nulls + 1, num_records + 1, max(deepest, -arc.state)
            token = nulls[_at(slot)]
            link.target, link.cost = token.record, link.cost + penalty * np.float32(arc.word > 0)
            token.cost = records[_at(token.record)].cost = min(link.cost, token.cost)
            links[_at(num_links)] = link
            num_links += 1
        depth += 1
        if depth > deepest:
            break
        num_arrivals, num_pending = _leave(graph, nulls, num_nulls, -depth, reach, work, num_arrivals)
    sizes[0], sizes[1] = num_records, num_links
    return num_arrivals, int(num_nulls)


@_compiled
def _score(graph: Graph, scorer: Scorer, time: int, active: int, num_arrivals: int, work: _Work) -> None:
    """Gives the state of every token and arrival a window that holds this frame."""
    tokens, arrivals, arcs, begins, stale, count = work.tokens, work.arrivals, graph.arcs, work.begins, work.stale, 0
    for i in range(active + num_arrivals):
        state = tokens[_at(i)].state if i < active else arcs[_at(arrivals[_at(i - active)].arc)].state
        due = time - begins[_at(state)] >= LANES
        stale[_at(count)] = state
        begins[_at(state)] += due * (time - begins[_at(state)])
        count += due
    for i in range(count):
        state, following = np.int64(stale[_at(i)]), np.int64(stale[_at(min(i + 1, count - 1))])
        begins[_at(state)] = fill_window(scorer, state, time, work.windows, work.scratch, following)


@_compiled
def _emit(
    graph: Graph, pruning: Pruning, beam: float, time: int, active: int, num_arrivals: int, work: _Work
) -> tuple[int, int, np.float32, np.float32]:
    """Adds the frame's scores, and merges stays and arrivals into `following`.

    Returns both counts, the best cost, and the best with its look-ahead.
    """
    tokens, following, slots, arrivals, totals = work.tokens, work.following, work.slots, work.arrivals, work.totals
    arcs, stay, windows, begins, aheads = graph.arcs, work.stay, work.windows, work.begins, work.aheads
    scale, penalty = np.float32(pruning.acoustic_scale), np.float32(pruning.insertion_penalty)
    weight, best, leading = np.float32(-pruning.look_ahead) * scale, np.float32(np.inf), np.float32(np.inf)
    for i in range(active):
        token = tokens[_at(i)]
        state = _at(token.state)
        score = windows[state, _at(time - begins[state])]
        token.cost += stay[state] - scale * score
        token.ahead = weight * score
        best, leading = min(best, token.cost), min(leading, token.cost + token.ahead)
    for i in range(num_arrivals):
        link = arrivals[_at(i)]
        arc = arcs[_at(link.arc)]
        state = _at(arc.state)
        link.cost += penalty * np.float32(arc.word > 0)
        prefetch(slots, link.target)  # Most arrivals are at nodes that the cache does not hold.
        prefetch(graph.first, link.target)
        score = windows[state, _at(time - begins[state])]
        total, ahead = link.cost - scale * score, weight * score
        totals[_at(i)], aheads[_at(i)], best, leading = total, ahead, min(best, total), min(leading, total + ahead)

    limit, count, kept = leading + np.float32(beam), 0, 0
    for i in range(active):
        following[_at(count)] = tokens[_at(i)]
        slots[_at(tokens[_at(i)].node)] = count
        count += tokens[_at(i)].cost + tokens[_at(i)].ahead <= limit
    for i in range(num_arrivals):
        total, ahead = totals[_at(i)], aheads[_at(i)]
        arrivals[_at(kept)], totals[_at(kept)], aheads[_at(kept)] = arrivals[_at(i)], total, ahead
        kept += total + ahead <= limit
    kept = min(kept, len(following) - 1 - count)
    for i in range(kept):
        link, total, spare = arrivals[_at(i)], totals[_at(i)], following[_at(count)]
        prefetch(arcs, graph.first[_at(link.target)])
        spare.node, spare.state = link.target, arcs[_at(link.arc)].state
        spare.cost, spare.ahead = np.inf, aheads[_at(i)]
        slot = min(slots[_at(link.target)], count)
        slot += (count - slot) * (following[_at(slot)].node != link.target)
        token = following[_at(slot)]
        token.record |= -np.int32(total < token.cost)  # All bits set is _ENTERED.
        token.cost = min(token.cost, total)
        slots[_at(link.target)] = slot
        link.target = slot
        count += slot == count
    return count, kept, best, leading


@_compiled
def _narrowed(beam: float, most: int, best: float, following: np.ndarray, count: int, bins: np.ndarray) -> float:
    """The beam that keeps at most `most` of the tokens, from a histogram of their costs."""
    worst = np.float32(best)
    for i in range(count):
        worst = max(worst, following[_at(i)].cost + following[_at(i)].ahead)
    factor = np.float32(_BINS / (worst - best + 1e-6))
    for i in range(_BINS + 1):
        bins[i] = 0
    for i in range(count):
        bins[_at(np.int32((following[_at(i)].cost + following[_at(i)].ahead - np.float32(best)) * factor))] += 1
    kept = bins[0]
    for i in range(1, _BINS + 1):
        kept += bins[i]
        if kept > most:
            return min(beam, i / np.float64(factor))
    return beam


@_compiled
def _keep(
    beam: float,
    best: float,
    leading: float,
    time: int,
    count: int,
    num_arrivals: int,
    work: _Work,
    records: np.ndarray,
    links: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Moves the survivors to `tokens`, and records their entries. Returns their number."""
    tokens, following, arrivals = work.tokens, work.following, work.arrivals
    active, fresh, num_records, num_links = 0, sizes[0], sizes[0], sizes[1]
    for i in range(count):
        token, record = following[_at(i)], records[_at(num_records)]
        survives = token.cost + token.ahead - np.float32(leading) < np.float32(beam)
        token.cost -= np.float32(best)
        token.ahead -= np.float32(leading - best)
        enters = survives & (token.record == _ENTERED)
        record.node, record.time, record.cost = token.node, time, np.inf
        token.record += (num_records - _ENTERED) * enters
        tokens[_at(active)] = token
        num_records += enters
        active += survives
    start = num_links
    for i in range(num_arrivals):
        link = arrivals[_at(i)]
        link.target = following[_at(link.target)].record
        links[_at(num_links)] = link
        num_links += link.target >= fresh
    for i in range(start, num_links):
        record = records[_at(links[_at(i)].target)]
        record.cost = min(record.cost, links[_at(i)].cost)
    sizes[0], sizes[1] = num_records, num_links
    return active


@_compiled
def _run(
    graph: Graph,
    scorer: Scorer,
    pruning: Pruning,
    work: _Work,
    records: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    sizes: np.ndarray,
    time: int,
    active: int,
) -> tuple[int, int, int]:
    """Searches from frame `time` until past the end, or until the records or links may overflow.

    Returns the time reached, and the numbers of tokens and null tokens.
    """
    beam, penalty = pruning.beam, np.float32(pruning.insertion_penalty)
    while sizes[0] + 2 * len(work.following) < len(records) and sizes[1] + 2 * len(work.arrivals) < len(links):
        reach = np.float32(beam if time < scorer.length else np.inf)
        num_arrivals, num_nulls = _between_frames(graph, penalty, reach, time, active, work, records, links, sizes)
        if time == scorer.length:
            return time + 1, active, num_nulls
        active *= time > 0
        _score(graph, scorer, time, active, num_arrivals, work)
        count, num_arrivals, best, leading = _emit(graph, pruning, beam, time, active, num_arrivals, work)
        beam = pruning.beam
        if count > pruning.max_active:
            beam = _narrowed(beam, pruning.max_active, leading, work.following, count, work.bins)
        active = _keep(beam, best, leading, time, count, num_arrivals, work, records, links, sizes)
        # The cap will probably bind on the next frame too, so do not make tokens far beyond it.
        beam = min(pruning.beam, beam + _SLACK)
        offsets[time + 1] = offsets[time] + best
        time += 1
    return time, active, 0


@_compiled
def _close(
    graph: Graph, work: _Work, active: int, num_nulls: int, records: np.ndarray, links: np.ndarray, sizes: np.ndarray
) -> bool:
    """Adds the end's record, with links from the tokens in final nodes. If there are none, it joins all that emit."""
    end, complete = records[sizes[0]], False
    end.node, end.cost = -1, np.inf
    for i in range(active + num_nulls):
        complete |= graph.final[(work.tokens[i] if i < active else work.nulls[i - active]).node] < np.inf
    for i in range(active + num_nulls * complete):
        token, link = work.tokens[i] if i < active else work.nulls[i - active], links[sizes[1]]
        link.source, link.target, link.arc, link.cost = token.record, sizes[0], -1, token.cost
        if i < active:
            link.cost += work.leave[token.state]
        if complete:
            link.cost += graph.final[token.node]
        end.cost = min(end.cost, link.cost)
        sizes[1] += link.cost < np.inf
    sizes[0] += 1
    return complete


@numba.njit(cache=True, nogil=True)
def best_segments(trace: Trace, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels and durations along the best path, given each graph node's `label`."""
    records, links = trace.records, trace.links
    at, place = len(records) - 1, len(trace.offsets)
    labels, durations = np.empty(place, np.int32), np.empty(place, np.int32)
    for i in range(len(links) - 1, -1, -1):
        if links[i].target == at and links[i].cost <= records[at].cost:
            end, at = records[at].time, links[i].source
            if label[records[at].node] >= 0:
                place -= 1
                labels[place], durations[place] = label[records[at].node], end - records[at].time
    return labels[place:], durations[place:]


class Searcher:
    """Buffers for searching one graph, which are costly to make. One thread may use them at a time."""

    def __init__(self, graph: Graph, loops: np.ndarray, max_active: int):
        """`loops` [S] are the self-loop probabilities."""
        self._graph, self._transitions = graph, -np.log([loops, 1 - loops])
        room = min(len(graph.label) + len(graph.arcs), 16 * max_active + 4096) + 2
        tokens = [np.zeros(room, TOKEN) for _ in range(3)]
        links = np.empty(2 * room, LINK), np.empty(2 * room, LINK), *np.empty((2, 2 * room), np.float32)
        self._buffers: tuple[Any, ...] = (
            *tokens,
            np.zeros(len(graph.label), np.int32),
            *links,
            np.empty(room + 1, np.int32),
            np.zeros(_BINS + 1, np.int32),
        )
        self._records, self._links = np.empty(4 * room, RECORD), np.empty(8 * room, LINK)

    def __call__(self, scorer: Scorer, pruning: Pruning, start: int = 0) -> Trace:
        """Searches at least one frame from `graph.starts[start]`.

        The trace points into the buffers, so it lasts only until the next call.
        """
        stay, leave = (pruning.acoustic_scale * self._transitions).astype(np.float32)
        stale, node = np.empty(len(stay) + 1, np.int32), self._graph.starts[start]
        work = _Work._make((*self._buffers, stay, leave, stale, *new_windows(scorer)))
        work.tokens[0], self._records[0] = (node, -1, 0, 0, 0), (node, 0, 0)
        offsets, sizes, time, active = np.zeros(scorer.length + 1), np.array([1, 0]), 0, 1
        while True:
            buffers = work, self._records, self._links, offsets, sizes
            time, active, num_nulls = _run(self._graph, scorer, pruning, *buffers, time, active)
            if sizes[0] + 2 * len(work.following) >= len(self._records):
                self._records = np.concatenate([self._records, self._records])
            if sizes[1] + 2 * len(work.arrivals) >= len(self._links):
                self._links = np.concatenate([self._links, self._links])
            if time > scorer.length:
                break
        self._records["time"][sizes[0]] = scorer.length
        complete = _close(self._graph, work, active, num_nulls, self._records, self._links, sizes)
        return Trace(self._records[: sizes[0]], self._links[: sizes[1]], offsets, complete)
