"""Rescoring a lattice with another acoustic model, and turning arc weights into occupancies.

Arcs overlap heavily, so the model scores only the distinct (frame, state) pairs on them:

    index = lattice_pairs(lattice, labels)
    lattice = rescore_acoustic(lattice, labels, index, scores of index.pairs, loops)
    occupancies = pair_weights(lattice, labels, index, a criterion's arc weights, scores, loops)

`pair_weights` is the transpose of the derivative of `rescore_acoustic`.
"""

import numba
import numpy as np

from jaxpmm._src.hmm.labels import Labels
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.pair_index import PairIndex, Phones


def _transitions(labels: Labels, loops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's log probabilities of staying and of leaving, kept finite because they are multiplied by counts."""
    loop = np.clip(np.asarray(loops, np.float64), 1e-12, 1 - 1e-12)
    return np.log(loop).take(labels.state), np.log1p(-loop).take(labels.state)


@numba.njit(cache=True, nogil=True)
def _score_arcs(
    lattice: Lattice, starts: np.ndarray, sums: np.ndarray, stay: np.ndarray, leave: np.ndarray
) -> np.ndarray:
    offsets, labels, durations = lattice.offsets, lattice.labels, lattice.durations
    acoustic = np.empty(len(offsets) - 1)
    for arc in range(len(acoustic)):
        score = 0.0
        for segment in range(offsets[arc], offsets[arc + 1]):
            start, length, label = starts[segment], durations[segment], labels[segment]
            score += sums[start + length] - sums[start] + (length - 1) * stay[label] + leave[label]
        acoustic[arc] = score
    return acoustic


@numba.njit(cache=True, nogil=True)
def _spread(lattice: Lattice, starts: np.ndarray, weights: np.ndarray, num_pairs: int) -> np.ndarray:
    """The differences between the weights of consecutive pairs, [P]."""
    offsets, durations = lattice.offsets, lattice.durations
    changes = np.zeros(num_pairs + 1)
    for arc in range(len(weights)):
        if weights[arc] != 0:
            for segment in range(offsets[arc], offsets[arc + 1]):
                changes[starts[segment]] += weights[arc]
                changes[starts[segment] + durations[segment]] -= weights[arc]
    return changes[:num_pairs]


@numba.njit(cache=True, nogil=True)
def _forward_backward(
    phones: Phones,
    starts: np.ndarray,
    labels: np.ndarray,
    stay: np.ndarray,
    leave: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sums over the state alignments inside each phone.

    Args:
      phones: The Q distinct phones.
      starts: [segments], each step's first pair.
      labels: [segments].
      stay: [L], each label's log probability of a self-loop.
      leave: [L], and of moving on.
      scores: [P], each pair's log-likelihood.
      weights: [Q], by which to scale each phone's occupancies.

    Returns:
      The phones' log-likelihoods [Q], and the pairs' occupancies [P].
    """
    totals, occupancies = np.empty(len(weights)), np.zeros(len(scores))
    most_steps = most_width = 0
    for phone in range(len(weights)):
        most_steps, most_width = max(most_steps, phones.steps[phone]), max(most_width, phones.width[phone])
    # Cell (k, j) is step k after j self-loops in all. `looped` is the part of its weight that came by a self-loop.
    looped = np.empty((most_steps, most_width))
    row = np.empty(most_width)
    for phone in range(len(weights)):
        first, steps, width = phones.segment[phone], phones.steps[phone], phones.width[phone]
        for j in range(width):
            row[j] = -np.inf if j else 0.0
        for k in range(steps):
            start, label = starts[first + k], labels[first + k]
            staying = -np.inf
            for j in range(width):
                ratio = np.exp(-abs(staying - row[j]))
                looped[k, j] = (1.0 if staying > row[j] else ratio) / (1 + ratio)
                forward = max(staying, row[j]) + np.log1p(ratio) + scores[start + j]
                staying, row[j] = forward + stay[label], forward + leave[label]
        totals[phone] = row[width - 1]
        if weights[phone] == 0:
            continue
        for j in range(width):
            row[j] = weights[phone] if j == width - 1 else 0.0
        for k in range(steps - 1, -1, -1):
            staying = 0.0
            for j in range(width - 1, -1, -1):
                occupancy = row[j] + staying
                occupancies[starts[first + k] + j] += occupancy
                staying = occupancy * looped[k, j]
                row[j] = occupancy - staying
    return totals, occupancies


def rescore_acoustic(
    lattice: Lattice, labels: Labels, index: PairIndex, pair_scores: np.ndarray, loops: np.ndarray
) -> Lattice:
    """Replaces the acoustic scores.

    Args:
      lattice: The lattice that `index` was made from.
      labels: What its labels stand for.
      index: From `lattice_pairs`.
      pair_scores: [P], the finite log-likelihoods of `index.pairs`.
      loops: [S], each state's self-loop probability.
    """
    scores, phones = np.array(pair_scores, np.float64), index.phones
    stay, leave = _transitions(labels, loops)
    if phones is None:
        acoustic = _score_arcs(lattice, index.starts, np.append(0, np.cumsum(scores)), stay, leave)
    else:
        unweighted = np.zeros(len(phones.segment))
        totals, _ = _forward_backward(phones, index.starts, lattice.labels, stay, leave, scores, unweighted)
        acoustic = np.bincount(phones.arcs, totals[phones.instances], len(lattice.source))
    return lattice._replace(acoustic=acoustic.astype(np.float32))


def pair_weights(
    lattice: Lattice,
    labels: Labels,
    index: PairIndex,
    arc_weights: np.ndarray,
    pair_scores: np.ndarray,
    loops: np.ndarray,
) -> np.ndarray:
    """Spreads signed `arc_weights` [A] over the pairs, as float32 [P]. The rest is as for `rescore_acoustic`."""
    weights, phones = np.asarray(arc_weights, np.float64), index.phones
    if phones is None:
        occupancies = np.cumsum(_spread(lattice, index.starts, weights, len(index.pairs.frames)))
        # The running sum leaves rounding errors on pairs that have no weight, and callers skip only exact zeros.
        occupancies[np.abs(occupancies) < 1e-12 * np.abs(weights).max(initial=0)] = 0
    else:
        summed = np.bincount(phones.instances, weights[phones.arcs], len(phones.segment))
        stay, leave = _transitions(labels, loops)
        scores = np.array(pair_scores, np.float64)
        _, occupancies = _forward_backward(phones, index.starts, lattice.labels, stay, leave, scores, summed)
    return occupancies.astype(np.float32)
