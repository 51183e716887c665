"""Aligning the training transcripts: by Viterbi or by forward-backward, in JAX or by beam search on the host."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxpmm._src import backend, ragged, threads
from jaxpmm._src.arrays import padded, power_of_two
from jaxpmm._src.caching import cluster
from jaxpmm._src.decoding import baum_welch
from jaxpmm._src.decoding.baum_welch import Occupancies
from jaxpmm._src.decoding.decoder import ALIGNMENT_SCALE, Decoder
from jaxpmm._src.decoding.dense import DenseModel
from jaxpmm._src.decoding.scorer import Scorer, all_scores
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.graphs import trellis
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.graphs.transcript_graph import transcript_graph
from jaxpmm._src.hmm import recursions
from jaxpmm._src.hmm.alignment import Alignment
from jaxpmm._src.hmm.tree import KINDS, Tree
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import scoring

Scoring = Callable[[np.ndarray], Scorer]
Path = tuple[np.ndarray, np.ndarray]  # The labels and the durations of its segments.

_LONGEST = 8192  # Frames. A trellis grows as the square of an utterance, so a longer one needs the beam.


@functools.partial(jax.jit, static_argnums=0)
def _batched(recursion: Callable[..., Any], graphs: recursions.Graph, scores: np.ndarray, lengths: np.ndarray) -> Any:
    return jax.vmap(recursion)(graphs, scores.swapaxes(1, 2), lengths)


def _node_scores(score: Scoring, rows: Sequence[np.ndarray], states: np.ndarray) -> np.ndarray:
    """[B, N, T] for nodes of `states` [B, N], and the rows of up to B utterances."""
    (distinct, places), joined = np.unique(states, return_inverse=True), np.concatenate(rows)
    found = (
        score.of_states(joined, distinct) if isinstance(score, DenseModel) else all_scores(score(joined)).T[distinct]
    )
    offsets = ragged.offsets_of([len(own) for own in rows])
    scores = np.zeros((*states.shape, power_of_two(max(map(len, rows)), trellis.LEAST_FRAMES)), np.float32)
    for out, own, start, stop in zip(scores, places.reshape(states.shape), offsets, offsets[1:]):
        out[:, : stop - start] = found[own, start:stop]
    return scores


def _recursed(
    recursion: Callable[..., Any],
    system: System,
    graph: Graph,
    weight: float,
    score: Scoring,
    rows: Sequence[np.ndarray],
) -> Iterator[tuple[int, np.ndarray, Any]]:
    """Yields each utterance's number, its nodes' labels, and its part of the recursion's result."""

    def one(batch: tuple[np.ndarray, np.ndarray, recursions.Graph]) -> list[tuple[int, np.ndarray, Any]]:
        numbers, labels, graphs = batch
        own = [rows[i] for i in numbers]
        lengths = padded(np.array([len(x) for x in own]), len(labels))
        found = jax.device_get(_batched(recursion, graphs, _node_scores(score, own, labels // KINDS), lengths))
        return [(i, labels[k], [part[k] for part in found]) for k, i in enumerate(numbers)]

    order = np.argsort([len(own) for own in rows], kind="stable")
    for found in threads.imap(one, trellis.batches(graph, system.loops, weight, order)):
        yield from found


def _paths_on_host(system: System, graph: Graph, score: Scoring, rows: Sequence[np.ndarray]) -> list[Path | None]:
    decoder = Decoder(graph, system.tree.labels, system.loops)
    return list(threads.imap(lambda i: decoder.segments(score(rows[i]), i), range(len(rows))))


@backend.kernel(_paths_on_host)
def best_paths(system: System, graph: Graph, score: Scoring, rows: Sequence[np.ndarray]) -> list[Path | None]:
    """The best path through each transcript of the graph, for the `rows` of its utterance."""
    if max(map(len, rows)) > _LONGEST:
        return _paths_on_host(system, graph, score, rows)
    found: list[Path | None] = [None] * len(rows)
    for i, labels, (best, nodes) in _recursed(recursions.viterbi, system, graph, 1 / ALIGNMENT_SCALE, score, rows):
        if np.isfinite(best):
            starts = np.flatnonzero(np.diff(nodes[: len(rows[i])], prepend=-1))
            found[i] = labels[nodes[starts]], np.diff(starts, append=len(rows[i])).astype(np.int32)
    return found


def _occupancies_on_host(
    system: System, graph: Graph, score: Scoring, rows: Sequence[np.ndarray]
) -> list[Occupancies | None]:
    return list(
        threads.imap(lambda i: baum_welch.forward_backward(graph, i, score(rows[i]), system.loops), range(len(rows)))
    )


@backend.kernel(_occupancies_on_host)
def state_occupancies(
    system: System, graph: Graph, score: Scoring, rows: Sequence[np.ndarray]
) -> list[Occupancies | None]:
    """The same for the posteriors of all paths."""
    if max(map(len, rows)) > _LONGEST:
        return _occupancies_on_host(system, graph, score, rows)
    found: list[Occupancies | None] = [None] * len(rows)
    for i, labels, (total, occupancy, arcs) in _recursed(recursions.forward_backward, system, graph, 1.0, score, rows):
        if np.isfinite(total):
            frames, nodes = np.nonzero(occupancy > baum_welch.NEGLIGIBLE)
            pairs = Pairs(frames.astype(np.int32), labels[nodes] // KINDS, occupancy[frames, nodes])
            visits = np.bincount(labels // KINDS, occupancy.sum(0) - arcs[:, 0], len(system.loops))
            found[i] = Occupancies(pairs, visits, float(total))
    return found


def transcripts(system: System, chunk: Chunk) -> Graph:
    return transcript_graph(system.dictionary, system.tree, [system.dictionary.encode(x.words) for x in chunk.items])


def realigned(system: System, data: Data) -> Data:
    """The data, with the system's Viterbi alignments."""
    score, rows = scoring(system, data)
    graphs = threads.overlapped(transcripts(system, chunk) for chunk in data.chunks)

    def align(chunk: Chunk) -> Alignment:
        return Alignment.of(best_paths(system, next(graphs), score, chunk.split(rows[chunk])), chunk.lengths)

    return data.aligned_by(data.map(align, "aligning"), system.tree.num_states)


def softly_aligned(system: System, data: Data) -> Data:
    """The data, with the occupancies of a forward-backward pass."""
    (score, rows), visits = scoring(system, data), np.zeros((2, len(system.loops)))

    def occupy(chunk: Chunk) -> Pairs:
        found = state_occupancies(system, transcripts(system, chunk), score, chunk.split(rows[chunk]))
        starts = ragged.offsets_of(chunk.lengths)[:-1][[own is not None for own in found]]
        pairs = Pairs.joined([own.pairs for own in found if own], starts)
        visits[0] += np.bincount(pairs.states, pairs.weights, len(system.loops))
        visits[1] += sum(own.visits for own in found if own)
        return pairs

    store = data.map(occupy, "forward-backward")
    return data.replace(weights=store.__getitem__, visits=cluster.total(visits))


def converted(data: Data, old: Tree, new: Tree) -> Data:
    """The data, with the same times under a new tree, for which new lattices will be needed."""
    store = data.map(lambda chunk: data.alignments[chunk].converted(old, new), "converting")
    return data.aligned_by(store, new.num_states).without_lattices()
