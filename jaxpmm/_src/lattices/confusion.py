"""Confusion networks, and decoding for the fewest expected word errors.

This is the recursion of Xu, Povey, Mangu and Zhu, "Minimum Bayes Risk Decoding and System
Combination Based on a Recursion for Edit Distance" (2011). It aligns the whole lattice to one
hypothesis, puts the likeliest word in each of the hypothesis's slots, and repeats. The expected
edit distance has an upper bound, which never rises.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Lattice, Scales

_FILL, _INSERT, _SKIP = range(3)  # An arc's word fills a slot, or finds none; or the slot is left empty.
_INSERTION = 1 + 1e-5  # Just over one error, so that a word takes an empty slot where it can.
_LEAST_POSTERIOR = 1e-4
_MOST_ITERATIONS = 20


class Slot(NamedTuple):
    """Words that compete for one place.

    Attributes:
      start: The mean first frame of the likeliest word.
      end: Its mean end.
      posteriors: By word, with 0 for no word. They sum to 1, and at least one is of a word.
    """

    start: float
    end: float
    posteriors: dict[int, float]


Network = list[Slot]


class Word(NamedTuple):
    """A word of a hypothesis, from frame `start` up to frame `end`."""

    word: int
    start: int
    end: int
    posterior: float


@numba.njit(cache=True, nogil=True)
def _align(
    source: np.ndarray, target: np.ndarray, word: np.ndarray, shares: np.ndarray, slots: np.ndarray, num_nodes: int
) -> np.ndarray:
    """The forward pass: the best last move [A, Q + 1] by which paths that end in arc a use up q `slots`."""
    # errors[n, q] is the mean edit distance between the paths to node n and the first q slots.
    errors = np.zeros((num_nodes, len(slots) + 1))
    for q in range(len(slots)):
        errors[0, q + 1] = errors[0, q] + (slots[q] != 0)
    moves = np.full((len(source), len(slots) + 1), _INSERT, np.int8)
    for arc in range(len(source)):
        before, after, own, share = errors[source[arc]], errors[target[arc]], word[arc], shares[arc]
        if own == 0:
            for q in range(len(after)):
                after[q] += share * before[q]
            continue
        least = before[0] + _INSERTION
        after[0] += share * least
        for q in range(len(slots)):
            fill, insert, skip = before[q] + (own != slots[q]), before[q + 1] + _INSERTION, least + (slots[q] != 0)
            least = min(fill, insert, skip)
            moves[arc, q + 1] = _FILL if fill == least else _INSERT if insert == least else _SKIP
            after[q + 1] += share * least
    return moves


@numba.njit(cache=True, nogil=True)
def _gather(
    source: np.ndarray, target: np.ndarray, word: np.ndarray, shares: np.ndarray, moves: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The backward pass: each word's posterior in each slot, and that times its start and its end, [3, Q, W]."""
    num_slots, num_words = moves.shape[1] - 1, 1
    for own in word:
        num_words = max(num_words, own + 1)
    totals = np.zeros((3, num_slots, num_words))
    # occupancy[n, q] is the probability that a path passes node n having used q slots.
    occupancy = np.zeros((len(times), num_slots + 1))
    occupancy[len(times) - 1, num_slots] = 1.0
    for arc in range(len(source) - 1, -1, -1):
        before, after = occupancy[source[arc]], occupancy[target[arc]]
        skipped = 0.0
        for q in range(num_slots, -1, -1):
            mass, skipped = shares[arc] * after[q] + skipped, 0.0
            if mass == 0:
                continue
            if moves[arc, q] == _SKIP:
                skipped = mass
            elif moves[arc, q] == _INSERT:
                before[q] += mass
            else:
                before[q - 1] += mass
                totals[0, q - 1, word[arc]] += mass
                totals[1, q - 1, word[arc]] += mass * times[source[arc]]
                totals[2, q - 1, word[arc]] += mass * times[target[arc]]
    return totals


class _Aligner:
    """Aligns one lattice to hypotheses. Words are indices into `words`, the lattice's own small vocabulary."""

    def __init__(self, lattice: Lattice, scales: Scales):
        self.words = np.union1d(lattice.word, [0])
        self.word = np.searchsorted(self.words, lattice.word)
        self._lattice = lattice
        self._shares, _ = paths.arc_shares(lattice.source, lattice.target, scales.of(lattice), len(lattice.times))

    def __call__(self, hypothesis: np.ndarray) -> np.ndarray:
        """As `_gather`. The R words of the hypothesis are the odd slots, with an empty slot on each side."""
        slots = np.zeros(2 * len(hypothesis) + 1, np.int64)
        slots[1::2] = hypothesis
        arcs = self._lattice.source, self._lattice.target, self.word, self._shares
        totals = _gather(*arcs, _align(*arcs, slots, len(self._lattice.times)), self._lattice.times)
        totals[0, :, 0] = 1 - totals[0].sum(axis=1)
        return totals


def confusion_network(lattice: Lattice, scales: Scales, beam: float = 8.0) -> Network:
    """The confusion network of the paths within `beam` of the best.

    Time and memory grow as arcs times words, so take a long recording a stretch at a time.
    """
    lattice = paths.prune(lattice, scales, beam)
    align = _Aligner(lattice, scales)
    words = align.word[paths.best_path(lattice, scales)]
    for _ in range(_MOST_ITERATIONS):
        hypothesis = words[words != 0]
        posteriors, starts, ends = align(hypothesis)
        words = posteriors.argmax(axis=1)
        if np.array_equal(words[words != 0], hypothesis):
            break

    network = []
    for q, row in enumerate(posteriors):
        rivals = 1 + np.flatnonzero(row[1:] >= _LEAST_POSTERIOR)
        if len(rivals):
            best = rivals[row[rivals].argmax()]
            slot = dict(zip(align.words[rivals].tolist(), np.minimum(row[rivals], 1).tolist(), strict=True))
            slot[0] = max(1 - sum(slot.values()), 0.0)
            network.append(Slot(float(starts[q, best] / row[best]), float(ends[q, best] / row[best]), slot))
    return network


def in_sequence(choices: Iterable[Word]) -> list[Word]:
    """Drops the choices of no word, and moves apart times that overlap. Every word keeps at least a frame."""
    words: list[Word] = []
    for word, start, end, posterior in choices:
        if word == 0:
            continue
        if words and start < words[-1].end:
            start = max((start + words[-1].end) // 2, words[-1].start + 1)
            words[-1] = words[-1]._replace(end=start)
        words.append(Word(word, start, max(end, start + 1), posterior))
    return words


def consensus(network: Network) -> list[Word]:
    """The likeliest word of each slot."""
    choices = []
    for start, end, posteriors in network:
        word = max(posteriors, key=posteriors.__getitem__)
        choices.append(Word(word, round(start), round(end), posteriors[word]))
    return in_sequence(choices)


def word_confidences(lattice: Lattice, scales: Scales, arcs: np.ndarray) -> np.ndarray:
    """The posterior of each word on the path `arcs`, when all paths are aligned to it. Arcs of no word are left out."""
    align = _Aligner(lattice, scales)
    words = align.word[arcs]
    words = words[words != 0]
    return np.minimum(align(words)[0, 1 + 2 * np.arange(len(words)), words], 1)
