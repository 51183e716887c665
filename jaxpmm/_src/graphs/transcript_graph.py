"""Graphs of given transcripts, with pronunciation variants and optional silence."""

from collections.abc import Sequence

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.graphs.graph import Edges, Graph, assemble
from jaxpmm._src.hmm.tree import SILENCE_UNIT, Tree

# Marks the padding before and after an utterance, in place of a word.
_BEFORE, _AFTER = -1, -2


def _phone_graph(
    dictionary: Dictionary, transcripts: Sequence[Sequence[int]], padding: int
) -> tuple[np.ndarray, np.ndarray, Edges]:
    """A graph with a node for each phone. Returns each node's unit and word, and the arcs.

    A token is a word or the padding at one end. It has a chain of nodes for each pronunciation, and then its pauses.
    """
    tokens = np.array([word for transcript in transcripts for word in (_BEFORE, *transcript, _AFTER)])
    spoken, pauses = tokens >= 0, np.array(dictionary.pauses)
    counts = np.where(spoken, np.diff(dictionary.first)[tokens], 1)
    token, rank = ragged.spread(counts)
    real = spoken[token]
    said = np.where(real, dictionary.first[tokens[token]] + rank, 0)
    lengths = np.where(real, np.diff(dictionary.offsets)[said], padding)
    chance = np.where(real, dictionary.silence_after[said], 0.5)
    gains = real[:, None] * (dictionary.log_factors[said] + dictionary.log_probability[said, None])

    pausing, chains = tokens != _AFTER, ragged.offsets_of(counts)
    starts = ragged.offsets_of(lengths)[:-1] + len(pauses) * ragged.offsets_of(pausing)[token]
    ends = starts + lengths - 1
    pause_nodes = ends[chains[1:] - 1, None] + 1 + np.arange(len(pauses))
    chain, place = ragged.spread(lengths)
    nodes, (units, words) = starts[chain] + place, np.zeros((2, ends[-1] + 1), int)
    spelt = dictionary.units[real[chain] * (dictionary.offsets[said[chain]] + place)]
    units[nodes], units[pause_nodes[pausing]] = np.where(real[chain], spelt, SILENCE_UNIT), pauses
    words[nodes] = tokens[token[chain]] * ((place == 0) | ~real[chain])

    # An empty transcript must pass through a pause.
    left, right = np.flatnonzero(pausing[token]), np.flatnonzero(tokens[token] != _BEFORE)
    direct = left[spoken[token[left]] | spoken[token[left] + 1]]
    before, after = ragged.spread(counts[token[direct] + 1])
    before, after = direct[before], chains[token[direct[before]] + 1] + after
    arcs: list[tuple[np.ndarray, np.ndarray, np.ndarray | float]] = [
        (nodes[place > 0] - 1, nodes[place > 0], 0.0),
        (ends[left, None], pause_nodes[token[left]], -np.log(chance[left, None] / len(pauses))),
        (pause_nodes[token[right] - 1], starts[right, None], -gains[right, 1:]),
        (ends[before], starts[after], -np.log1p(-chance[before]) - gains[after, 0]),
    ]
    columns = zip(*(np.broadcast_arrays(*kind) for kind in arcs))
    source, target, cost = (np.concatenate([part.ravel() for part in column]) for column in columns)
    return units, words, Edges.free(source, target)._replace(cost=cost)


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
