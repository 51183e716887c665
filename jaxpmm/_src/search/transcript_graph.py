"""Graphs of given transcripts, with pronunciation variants and optional silence."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.hmm.tree import SILENCE_UNIT, Tree
from jaxpmm._src.search.dictionary import Dictionary
from jaxpmm._src.search.graph import Edges, Graph, assemble

# Marks the padding before and after an utterance, in place of a word.
_BEFORE, _AFTER = -1, -2


def _phone_graph(
    dictionary: Dictionary, transcripts: Sequence[Sequence[int]], padding: int
) -> tuple[np.ndarray, np.ndarray, Edges]:
    """A graph with a node for each phone. Returns each node's unit and word, and the arcs."""
    units: list[int] = []
    words: list[int] = []
    arcs: list[tuple[int, int, float]] = []

    def chain(spelling: list[int], tags: list[int], entries: list[tuple[int, float]]) -> int:
        start = len(units)
        units.extend(spelling)
        words.extend(tags)
        arcs.extend((node, start, cost) for node, cost in entries)
        arcs.extend((node, node + 1, 0.0) for node in range(start, len(units) - 1))
        return len(units) - 1

    def join(ends: list[tuple[int, float]], optional: bool = True) -> list[tuple[int, float, int]]:
        """The ways on from word ends and their chances of silence: (node, cost, whether it is silence)."""
        into = [(node, -math.log(chance / len(dictionary.pauses))) for node, chance in ends]
        ways = [(chain([pause], [0], into), 0.0, 1) for pause in dictionary.pauses]
        return ways + [(node, -math.log1p(-chance), 0) for node, chance in ends if optional]

    for transcript in transcripts:
        ways = join([(chain([SILENCE_UNIT] * padding, [_BEFORE] * padding, []), 0.5)], optional=len(transcript) > 0)
        for word in transcript:
            ends = []
            for r in range(dictionary.first[word], dictionary.first[word + 1]):
                spelling, gains = dictionary.spelling(r), dictionary.log_factors[r] + dictionary.log_probability[r]
                entries = [(node, cost - gains[silent]) for node, cost, silent in ways]
                ends.append((chain(spelling, [word] + [0] * (len(spelling) - 1), entries), dictionary.silence_after[r]))
            ways = join(ends)
        chain([SILENCE_UNIT] * padding, [_AFTER] * padding, [way[:2] for way in ways])
    table = np.array(arcs)
    source, target = table[:, :2].T.astype(np.int64)
    return np.array(units), np.array(words), Edges.free(source, target)._replace(cost=table[:, 2])


def _widen(windows: np.ndarray, edges: Edges) -> tuple[np.ndarray, Edges]:
    """Makes each arc a node (the line graph), so that a node sees one more phone."""
    edges = edges.take(np.argsort(edges.source, kind="stable"))
    degree = np.bincount(edges.source, minlength=len(windows))
    source, rank = ragged.spread(degree[edges.target])
    target = ragged.offsets_of(degree)[edges.target[source]] + rank
    wider = np.column_stack([windows[edges.source], windows[edges.target, -1]])
    return wider, Edges.free(source, target)._replace(cost=edges.cost[target])


def _skip_padding(edges: Edges, null: np.ndarray, final: np.ndarray, depth: int) -> tuple[Edges, np.ndarray]:
    """Joins each start straight to its first phones, and makes the last phones final."""
    origin, head, final = np.arange(len(null)), np.zeros(len(null)), final.copy()
    padding, closing = edges.take(null[edges.source] & null[edges.target]), edges.take(null[edges.target])
    for _ in range(depth):
        origin[padding.target], head[padding.target] = origin[padding.source], head[padding.source] + padding.cost
        final[closing.source] = final[closing.target] + closing.cost
    edges = edges.take(~null[edges.target])
    return edges._replace(source=origin[edges.source], cost=edges.cost + head[edges.source]), final


def transcript_graph(dictionary: Dictionary, tree: Tree, transcripts: Sequence[Sequence[int]]) -> Graph:
    """One graph that holds all the transcripts, each behind its own start, the only null node in use."""
    # With this much padding, each utterance has one first window and one last, both all padding.
    units, words, edges = _phone_graph(dictionary, transcripts, 2 * tree.reach + 1)
    windows = np.arange(len(units))[:, None]
    for _ in range(2 * tree.reach):
        windows, edges = _widen(windows, edges)
    middle = windows[:, tree.reach]
    real = words[middle] >= 0
    lengths = np.where(real, tree.lengths(units[middle]), 1)
    first = ragged.offsets_of(lengths)
    owner, step = ragged.spread(lengths)
    label = np.full(len(owner), -1)
    label[real[owner]] = tree.expand(units[windows[real]])
    later = np.flatnonzero(step > 0)
    across = Edges(first[edges.source + 1] - 1, first[edges.target], edges.cost, words[middle[edges.target]].clip(0))
    final = np.where((words[windows[:, 0]] == _AFTER)[owner], 0, np.inf)
    starts = first[:-1][words[windows[:, -1]] == _BEFORE]
    edges, final = _skip_padding(across + Edges.free(later - 1, later), label < 0, final, 3 * tree.reach + 1)
    return assemble(edges, label, final, starts)
