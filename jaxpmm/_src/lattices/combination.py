"""Combining systems: by their confusion networks (CNC), or by a vote among their hypotheses (ROVER).

The systems must share a vocabulary and a frame rate.
"""

import collections
import heapq
from collections.abc import Sequence

import numba
import numpy as np

from jaxpmm._src import errors
from jaxpmm._src.lattices.confusion import Network, Slot, Word, in_sequence

_APART = 0.02  # The part of the gain from merging two slots that is lost for each frame between them.
_OFFSET = 1e-4  # And for each frame between their middles, which only settles ties.

# The slots that stand at one place, by the index of their system.
_Column = dict[int, Slot]


@numba.njit(cache=True, nogil=True)
def _pair_up(gains: np.ndarray) -> np.ndarray:
    """The alignment with the greatest sum of `gains` [I, J], as rows (i, j) with -1 for a gap."""
    i, j = gains.shape
    best = np.zeros((i + 1, j + 1))
    for a in range(i):
        for b in range(j):
            best[a + 1, b + 1] = max(best[a, b] + gains[a, b], best[a, b + 1], best[a + 1, b])
    pairs = np.full((i + j, 2), -1)
    row = len(pairs)
    while i or j:
        row -= 1
        both = i > 0 and j > 0 and best[i, j] > max(best[i - 1, j], best[i, j - 1])
        first = both or j == 0 or (i > 0 and best[i, j] == best[i - 1, j])
        if first:
            i -= 1
            pairs[row, 0] = i
        if both or not first:
            j -= 1
            pairs[row, 1] = j
    return pairs[row:]


def _gains(first: Network, second: Network) -> np.ndarray:
    """The expected disagreements saved by merging two slots, against leaving each opposite no word, [I, J]."""
    words = sorted({0}.union(*(slot.posteriors for slot in first + second)))
    column = {word: i for i, word in enumerate(words)}
    table = np.zeros((len(first) + len(second), len(words)))
    for row, slot in zip(table, first + second, strict=True):
        row[[column[word] for word in slot.posteriors]] = list(slot.posteriors.values())
    p, q = np.split(table, [len(first)])
    saved = np.outer(1 - p[:, 0], 1 - q[:, 0]) + p[:, 1:] @ q[:, 1:].T

    a, b = np.split(np.array([slot[:2] for slot in first + second], float).reshape(-1, 2), [len(first)])
    apart = np.maximum.outer(a[:, 0], b[:, 0]) - np.minimum.outer(a[:, 1], b[:, 1])
    offset = np.abs(np.subtract.outer(a.mean(axis=1), b.mean(axis=1)))
    return saved * (1 - _APART * np.maximum(apart, 0) - _OFFSET * offset)


def _average(column: _Column, weights: np.ndarray) -> Slot:
    """The weighted mean of the systems' slots. A system that has none here votes for no word."""
    shares = (weights / weights.sum()).tolist()
    posteriors: dict[int, float] = collections.defaultdict(float)
    for system, share in enumerate(shares):
        for word, posterior in (column[system].posteriors if system in column else {0: 1.0}).items():
            posteriors[word] += share * posterior
    best = max(filter(None, posteriors), key=posteriors.__getitem__)
    support = {system: shares[system] * slot.posteriors.get(best, 0) for system, slot in column.items()}
    timed = column[max(support, key=support.__getitem__)]
    return Slot(timed.start, timed.end, dict(posteriors))


def _columns(networks: Sequence[Network], weights: np.ndarray) -> list[_Column]:
    """Aligns each network in turn to the average of those before it."""
    columns: list[_Column] = []
    for system, network in enumerate(networks):
        pairs = _pair_up(_gains([_average(column, weights[:system]) for column in columns], network))
        merged: list[_Column] = []
        # Between two merged slots, the alignment leaves the order of the lone ones open. Time settles it.
        alone: tuple[list[_Column], list[_Column]] = [], []
        for i, j in pairs.tolist():
            if i < 0 or j < 0:
                alone[i < 0].append({system: network[j]} if i < 0 else columns[i])
            else:
                merged += [*heapq.merge(*alone, key=_middle), {**columns[i], system: network[j]}]
                alone = [], []
        columns = [*merged, *heapq.merge(*alone, key=_middle)]
    return columns


def _middle(column: _Column) -> float:
    return sum(slot.start + slot.end for slot in column.values()) / (2 * len(column))


def combine_networks(networks: Sequence[Network], weights: Sequence[float] | None = None) -> Network:
    """Aligns the systems' networks and averages their posteriors, by equal or by positive `weights`."""
    shares = np.ones(len(networks)) if weights is None else np.array(weights, float)
    if shares.shape != (len(networks),) or not (shares > 0).all():
        raise errors.InputError(f"combining {len(networks)} systems needs as many positive weights, not {weights}")
    return [_average(column, shares) for column in _columns(networks, shares)]


def rover(
    hypotheses: Sequence[Sequence[tuple[int, int, int, float]]], count_weight: float = 0.5, gap_confidence: float = 0.7
) -> list[Word]:
    """Aligns the systems' words and takes a vote at each place.

    Args:
      hypotheses: For each system, its `(word, start, end, confidence)` in order of time.
      count_weight: A vote is worth this, plus the rest of 1 times its confidence.
      gap_confidence: The confidence of a system that has no word at a place.

    Returns:
      The winners. Each one's posterior is its mean confidence over all systems, with 0 from those against it.
    """
    certain = [[Slot(start, end, {word: 1.0}) for word, start, end, _ in words] for words in hypotheses]
    unread = [iter(words) for words in hypotheses]
    winners = []
    for column in _columns(certain, np.ones(len(certain))):
        ballots = [
            Word(*next(words)) if i in column else Word(0, 0, 0, gap_confidence) for i, words in enumerate(unread)
        ]
        votes: dict[int, float] = collections.defaultdict(float)
        for ballot in ballots:
            votes[ballot.word] += count_weight + (1 - count_weight) * ballot.posterior
        winner = max(votes, key=votes.__getitem__)
        _, starts, ends, confidences = zip(*(ballot for ballot in ballots if ballot.word == winner), strict=True)
        winners.append(Word(winner, round(np.mean(starts)), round(np.mean(ends)), sum(confidences) / len(ballots)))
    return in_sequence(winners)
