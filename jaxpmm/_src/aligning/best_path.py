"""The best path through a transcript, with no beam: an aligner cannot afford to lose it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.decoding.decoder import ALIGNMENT_SCALE
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.graphs.transcript_graph import transcript_graph
from jaxpmm._src.hmm.labels import BEGIN, END, SILENCE, SINGLE
from jaxpmm._src.hmm.tree import KINDS, Tree


class Path(NamedTuple):
    """N segments, each a stay in one step of a phone: their `labels`, and their `durations` in frames."""

    labels: np.ndarray
    durations: np.ndarray

    @property
    def states(self) -> np.ndarray:
        return self.labels // KINDS

    def edges(self, tree: Tree) -> np.ndarray:
        """The first segment of each phone or pause, and then N."""
        return np.append(np.flatnonzero(tree.labels.step[self.labels] == 0), len(self.labels))

    def words(self, tree: Tree) -> np.ndarray:
        """Each word's first segment and end segment, [W, 2]."""
        edges = self.edges(tree)
        position = tree.labels.position[self.labels[edges[:-1]]]
        return np.column_stack(
            [edges[:-1][np.isin(position, (BEGIN, SINGLE))], edges[1:][np.isin(position, (END, SINGLE))]]
        )

    def without_pauses(self, tree: Tree, frames: float) -> "Path":
        """Gives each pause between words that is shorter than this to its neighbours."""
        bounds, kept, edges = ragged.offsets_of(self.durations), np.ones(len(self.labels), bool), self.edges(tree)
        for first, end in itertools.pairwise(edges[1:-1]):
            if tree.labels.phone[self.labels[first]] == SILENCE and bounds[end] - bounds[first] < frames:
                kept[first:end], bounds[end] = False, (bounds[first] + bounds[end]) // 2
        return Path(self.labels[kept], np.diff(bounds[np.append(kept, True)]))


@numba.njit(cache=True, nogil=True)
def _viterbi(
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    states: np.ndarray,
    scores: np.ndarray,
    totals: np.ndarray,
    came_by: np.ndarray,
) -> None:
    """Takes the nodes' `totals` [2, N] in turn through all the frames. It fills `came_by` [T, N] with sources."""
    for t in range(len(scores)):
        before, now = totals[t % 2], totals[1 - t % 2]
        for node in range(len(states)):
            now[node] = -np.inf
        for arc in range(len(sources)):
            if before[sources[arc]] + weights[arc] > now[targets[arc]]:
                now[targets[arc]], came_by[t, targets[arc]] = before[sources[arc]] + weights[arc], sources[arc]
        for node in range(len(states)):
            now[node] += scores[t, states[node]]


def best_path(
    dictionary: Dictionary, tree: Tree, loops: np.ndarray, words: Sequence[str], scores: np.ndarray
) -> Path | None:
    """Over all the words' pronunciations and pauses, for log-likelihoods [T, S]. None if the frames are too few."""
    graph = transcript_graph(dictionary, tree, [dictionary.encode(words)])
    states, nodes = graph.label.clip(0) // KINDS, np.flatnonzero(graph.label >= 0)
    leave, sources = np.log1p(-loops[states]) * (graph.label >= 0), ragged.spread(np.diff(graph.first))[0]
    weights = np.append(leave[sources] - graph.arcs["cost"] / ALIGNMENT_SCALE, np.log(loops[states[nodes]]))
    totals, came_by = np.full((2, len(states)), -np.inf), np.zeros((len(scores), len(states)), np.int32)
    totals[0, graph.starts] = 0
    arcs = np.append(sources, nodes), np.append(graph.arcs["target"], nodes), weights
    _viterbi(*arcs, states, np.ascontiguousarray(scores, np.float32), totals, came_by)
    last = totals[len(scores) % 2] + leave - graph.final / ALIGNMENT_SCALE
    if not np.isfinite(last.max()):
        return None
    visited = [last.argmax()]
    for row in came_by[:0:-1]:
        visited.append(row[visited[-1]])
    starts = np.flatnonzero(np.diff(order := np.array(visited[::-1]), prepend=-1))
    return Path(graph.label[order[starts]], np.diff(starts, append=len(order)))
