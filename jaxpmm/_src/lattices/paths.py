"""Paths through a lattice: the best one, posteriors over all of them, pruning and joining."""

from collections.abc import Sequence

import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.lattices.lattice import Lattice, Scales


@numba.njit(cache=True, nogil=True)
def viterbi(
    source: np.ndarray, target: np.ndarray, scores: np.ndarray, num_nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best score from each node to the end [N], and the first arc of that path [N], or -1 if it has none."""
    best = np.full(num_nodes, -np.inf)
    onward = np.full(num_nodes, -1, np.int32)
    best[num_nodes - 1] = 0.0
    for arc in range(len(source) - 1, -1, -1):
        score = scores[arc] + best[target[arc]]
        if score > best[source[arc]]:
            best[source[arc]] = score
            onward[source[arc]] = arc
    return best, onward


def follow(target: np.ndarray, onward: np.ndarray, node: int) -> list[int]:
    """The arcs from `node` to the end, by the pointers that `viterbi` gives."""
    arcs = []
    while onward[node] >= 0:
        arcs.append(onward[node])
        node = target[arcs[-1]]
    return arcs


def best_path(lattice: Lattice, scales: Scales) -> np.ndarray:
    """The arcs of the best path, in order."""
    _, onward = viterbi(lattice.source, lattice.target, scales.of(lattice), len(lattice.times))
    return np.array(follow(lattice.target, onward, 0), np.int32)


def rewire(lattice: Lattice, arcs: np.ndarray, times: np.ndarray, source: np.ndarray, target: np.ndarray) -> Lattice:
    """Copies `arcs`, with their words, scores and segments, between new nodes."""
    counts = lattice.offsets[arcs + 1] - lattice.offsets[arcs]
    offsets = ragged.offsets_of(counts)
    segments = np.repeat(lattice.offsets[arcs] - offsets[:-1], counts) + np.arange(offsets[-1])
    return Lattice(
        times=times.astype(np.int32),
        source=source.astype(np.int32),
        target=target.astype(np.int32),
        word=lattice.word[arcs],
        graph=lattice.graph[arcs],
        acoustic=lattice.acoustic[arcs],
        offsets=offsets.astype(np.int32),
        labels=lattice.labels[segments],
        durations=lattice.durations[segments],
    )


def path_lattice(lattice: Lattice, arcs: np.ndarray) -> Lattice:
    """The linear lattice of one complete path."""
    arcs = np.asarray(arcs, np.int32)
    nodes = np.arange(len(arcs) + 1)
    return rewire(lattice, arcs, np.append(0, lattice.times[lattice.target[arcs]]), nodes[:-1], nodes[1:])


def frame_labels(path: Lattice) -> np.ndarray:
    """The label of each frame of a linear lattice, int32 [T]."""
    return np.repeat(path.labels, path.durations)


@numba.njit(cache=True, nogil=True)
def arc_shares(source: np.ndarray, target: np.ndarray, scores: np.ndarray, num_nodes: int) -> tuple[np.ndarray, float]:
    """The forward pass: each arc's share [A] of the weight that reaches its target, and the log total.

    The shares are the transition probabilities of a Markov chain that runs back from the end and
    draws paths from their posterior. So no later pass needs logarithms.
    """
    forward = np.full(num_nodes, -np.inf)
    forward[0] = 0.0
    for arc in range(len(source)):
        forward[target[arc]] = np.logaddexp(forward[target[arc]], forward[source[arc]] + scores[arc])
    shares = np.zeros(len(source))
    for arc in range(len(source)):
        if forward[target[arc]] > -np.inf:
            shares[arc] = np.exp(forward[source[arc]] + scores[arc] - forward[target[arc]])
    return shares, forward[num_nodes - 1]


@numba.njit(cache=True, nogil=True)
def posteriors_from(source: np.ndarray, target: np.ndarray, shares: np.ndarray, num_nodes: int) -> np.ndarray:
    occupancy = np.zeros(num_nodes)
    occupancy[num_nodes - 1] = 1.0
    posteriors = np.empty(len(source))
    for arc in range(len(source) - 1, -1, -1):
        posteriors[arc] = shares[arc] * occupancy[target[arc]]
        occupancy[source[arc]] += posteriors[arc]
    return posteriors


def arc_posteriors(lattice: Lattice, scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Each arc's posterior [A] under the arc `scores` [A], and the log of the total weight of all paths."""
    shares, total = arc_shares(lattice.source, lattice.target, np.asarray(scores, np.float64), len(lattice.times))
    return posteriors_from(lattice.source, lattice.target, shares, len(lattice.times)), total


def best_through(lattice: Lattice, scores: np.ndarray) -> np.ndarray:
    """The score of the best complete path through each arc, [A]."""
    end = len(lattice.times) - 1
    after, _ = viterbi(lattice.source, lattice.target, scores, end + 1)
    before, _ = viterbi(end - lattice.target[::-1], end - lattice.source[::-1], scores[::-1].copy(), end + 1)
    return before[end - lattice.source] + scores + after[lattice.target]


def restrict(lattice: Lattice, keep: np.ndarray) -> Lattice:
    """The complete paths that use only the arcs where `keep` [A] is true."""
    arcs = np.flatnonzero(best_through(lattice, np.where(keep, 0.0, -np.inf)) == 0)
    used = np.zeros(len(lattice.times), bool)
    used[0] = used[lattice.target[arcs]] = True
    nodes = np.cumsum(used) - 1
    return rewire(lattice, arcs, lattice.times[used], nodes[lattice.source[arcs]], nodes[lattice.target[arcs]])


def prune(lattice: Lattice, scales: Scales, beam: float) -> Lattice:
    """Keeps the arcs that lie on a path within `beam` of the best."""
    through = best_through(lattice, scales.of(lattice))
    rounding = 1e-6  # The arcs of one path add up its score in different orders.
    return restrict(lattice, through >= through.max(initial=-np.inf) - beam - rounding)


@numba.njit(cache=True, nogil=True)
def _edit_distance(source: np.ndarray, target: np.ndarray, word: np.ndarray, num_nodes: int, words: np.ndarray) -> int:
    # errors[n, k] is the least distance between a path to node n and the first k words.
    errors = np.full((num_nodes, len(words) + 1), num_nodes + len(words), np.int32)
    for k in range(len(words) + 1):
        errors[0, k] = k
    for arc in range(len(source)):
        before, after = errors[source[arc]], errors[target[arc]]
        insertion = 1 if word[arc] != 0 else 0
        after[0] = min(after[0], before[0] + insertion)
        for k in range(len(words)):
            substitution = 1 if word[arc] != words[k] else 0
            after[k + 1] = min(after[k + 1], before[k + 1] + insertion, before[k] + substitution, after[k] + 1)
    return errors[num_nodes - 1, len(words)]


def oracle_errors(lattice: Lattice, reference: Sequence[int] | np.ndarray) -> int:
    """The fewest word errors of any path. A reference word outside the vocabulary is -1."""
    words = np.array(reference, np.int32)
    return int(_edit_distance(lattice.source, lattice.target, lattice.word, len(lattice.times), words))


def density(lattice: Lattice) -> float:
    """The mean number of arcs that cross a frame."""
    return float(lattice.durations.sum() / max(lattice.times[-1], 1))


def union(lattices: Sequence[Lattice], nodes: Sequence[np.ndarray], times: np.ndarray) -> Lattice:
    """The arcs of all the lattices, with node n of lattice i renamed `nodes[i][n]`."""
    joined = Lattice(*map(np.concatenate, zip(*lattices, strict=True)))
    joined = joined._replace(offsets=ragged.offsets_of(np.concatenate([np.diff(part.offsets) for part in lattices])))
    source = np.concatenate([names[part.source] for part, names in zip(lattices, nodes, strict=True)])
    target = np.concatenate([names[part.target] for part, names in zip(lattices, nodes, strict=True)])
    order = np.argsort(source, kind="stable")
    return rewire(joined, order, times, source[order], target[order])


def side_by_side(first: Lattice, second: Lattice) -> Lattice:
    """The arcs of one lattice and then of another of the same frames, to be rescored together. No node is shared."""
    later = second._replace(
        source=second.source + len(first.times),
        target=second.target + len(first.times),
        offsets=second.offsets[1:] + first.offsets[-1],
    )
    return Lattice(*(np.concatenate(pair) for pair in zip(first, later)))


def concatenate(lattices: Sequence[Lattice]) -> Lattice:
    """Joins the lattices of consecutive stretches of speech, each one's end to the next one's start."""
    nodes, times = [], [np.zeros(1, np.int32)]
    node = frame = 0
    for lattice in lattices:
        nodes.append(node + np.arange(len(lattice.times)))
        times.append(frame + lattice.times[1:])
        node, frame = nodes[-1][-1], frame + lattice.times[-1]
    return union(lattices, nodes, np.concatenate(times))
