"""Forward-backward over a transcript graph, on the host, scoring only the states inside the beam."""

from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src.decoding.scorer import Scorer, fill_window, new_windows
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.vectors import LANES

# A node at a frame. `entering` is the part of `forward` that has just arrived, not stayed.
_CELL = np.dtype(
    [("node", "i4"), ("frame", "i4"), ("score", "f8"), ("forward", "f8"), ("entering", "f8"), ("backward", "f8")]
)
_BEAMS = (160.0, 600.0, 4000.0)
NEGLIGIBLE = 1e-5


class Occupancies(NamedTuple):
    """`pairs` with their posteriors, the expected number of `visits` [S] to each state, and log p(O)."""

    pairs: Pairs
    visits: np.ndarray
    log_likelihood: float


@numba.njit(cache=True, nogil=True)
def _passes(
    graph: Graph, start: int, scorer: Scorer, stay: np.ndarray, leave: np.ndarray, beam: float, cells: np.ndarray
) -> tuple[int, float]:
    """Fills `cells`. Returns their number, or -1 if there is no room, and the log total."""
    windows, begins, scratch = new_windows(scorer)
    slots, bounds = np.zeros(len(graph.label), np.int32), np.zeros(scorer.length + 2, np.int64)
    cells[0].node, cells[0].forward, size, best = start, 0.0, 1, 0.0
    bounds[1] = 1
    for frame in range(scorer.length):
        for i in range(bounds[frame], bounds[frame + 1]):
            node, state = cells[i].node, graph.label[cells[i].node] // KINDS
            if cells[i].forward < best - beam:
                cells[i].forward = -np.inf
                continue
            # The arc before the first stands for the self-loop.
            for a in range(graph.first[node] - (frame > 0), graph.first[node + 1]):
                staying = a < graph.first[node]
                target = node if staying else graph.arcs[a].target
                step = stay[state] if staying else (leave[state] if frame else 0.0) - graph.arcs[a].cost
                j = slots[target]
                if not bounds[frame + 1] <= j < size or cells[j].node != target:
                    if size == len(cells):
                        return -1, 0.0
                    j = slots[target] = size
                    size += 1
                    emitter = np.int64(graph.label[target] // KINDS)
                    if frame - begins[emitter] >= LANES:
                        begins[emitter] = fill_window(scorer, emitter, frame, windows, scratch, emitter)
                    cells[j].node, cells[j].frame = target, frame
                    cells[j].score = windows[emitter, frame - begins[emitter]]
                    cells[j].forward = cells[j].entering = cells[j].backward = -np.inf
                weight = cells[i].forward + step + cells[j].score
                cells[j].forward = np.logaddexp(cells[j].forward, weight)
                if not staying:
                    cells[j].entering = np.logaddexp(cells[j].entering, weight)
        bounds[frame + 2], best = size, -np.inf
        for j in range(bounds[frame + 1], size):
            best = max(best, cells[j].forward)

    total = -np.inf
    for i in range(bounds[-2], size):
        cells[i].backward = leave[graph.label[cells[i].node] // KINDS] - graph.final[cells[i].node]
        total = np.logaddexp(total, cells[i].forward + cells[i].backward)
    for frame in range(scorer.length - 1, 0, -1):
        for j in range(bounds[frame + 1], bounds[frame + 2]):
            slots[cells[j].node] = j
        for i in range(bounds[frame], bounds[frame + 1]):
            if cells[i].forward > -np.inf:
                node, state = cells[i].node, graph.label[cells[i].node] // KINDS
                weight = stay[state] + cells[slots[node]].score + cells[slots[node]].backward
                for a in range(graph.first[node], graph.first[node + 1]):
                    cell = cells[slots[graph.arcs[a].target]]
                    weight = np.logaddexp(weight, leave[state] - graph.arcs[a].cost + cell.score + cell.backward)
                cells[i].backward = weight
    return size, total


def forward_backward(graph: Graph, transcript: int, scorer: Scorer, loops: np.ndarray) -> Occupancies | None:
    """The state occupancies of one transcript of `graph`, or None if every beam loses it."""
    room = 32 * scorer.length
    for beam in _BEAMS if scorer.length else ():
        size = -1
        while size < 0:
            cells = np.empty(room, _CELL)
            size, total = _passes(graph, graph.starts[transcript], scorer, np.log(loops), np.log1p(-loops), beam, cells)
            room *= 4 if size < 0 else 1
        if np.isfinite(total):
            cells = cells[1:size]
            cells = cells[cells["forward"] + cells["backward"] > total + np.log(NEGLIGIBLE)]
            states = (graph.label[cells["node"]] // KINDS).astype(np.int32)
            weights = np.exp(cells["forward"] + cells["backward"] - total).astype(np.float32)
            visits = np.bincount(states, np.exp(cells["entering"] + cells["backward"] - total), len(loops))
            return Occupancies(Pairs(cells["frame"].copy(), states, weights), visits, total)
    return None
