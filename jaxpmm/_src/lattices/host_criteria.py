"""The built-in criteria in Numba: the host's twin of `discriminative.criteria.arc_weights`."""

import numba
import numpy as np
import scipy

from jaxpmm._src.discriminative.criteria import Competitors, Criterion, Weights
from jaxpmm._src.lattices import paths

NAMES = ("mpe", "mwe", "smbr", "mmi", "mce")


@numba.njit(cache=True, nogil=True)
def _expected_accuracy(
    source: np.ndarray, target: np.ndarray, shares: np.ndarray, accuracies: np.ndarray, num_nodes: int
) -> tuple[np.ndarray, float]:
    """Each arc's posterior times (the mean accuracy of paths through it, less that of all paths); and the latter."""
    before = np.zeros(num_nodes)  # The mean accuracy of the paths that reach a node.
    for arc in range(len(source)):
        before[target[arc]] += shares[arc] * (before[source[arc]] + accuracies[arc])
    mean = before[num_nodes - 1]
    occupancy = np.zeros(num_nodes)
    occupancy[num_nodes - 1] = 1.0
    after = np.zeros(num_nodes)  # The mean accuracy from a node onward, times its occupancy.
    weights = np.empty(len(source))
    for arc in range(len(source) - 1, -1, -1):
        posterior = shares[arc] * occupancy[target[arc]]
        onward = posterior * accuracies[arc] + shares[arc] * after[target[arc]]
        weights[arc] = posterior * (before[source[arc]] - mean) + onward
        occupancy[source[arc]] += posterior
        after[source[arc]] += onward
    return weights, mean


@numba.njit(cache=True, nogil=True)
def _diverge(
    source: np.ndarray, target: np.ndarray, word: np.ndarray, scores: np.ndarray, rest: np.ndarray, words: np.ndarray
) -> tuple[float, np.ndarray]:
    """The score of the best path that does not spell `words`, and its arcs up to the one where that is settled.

    A rival matches some of the words, and then takes a wrong word or ends early. After that it is
    free, and `rest` [N] is the best that it can add.
    """
    end = len(rest) - 1
    matched = np.full((end + 1, len(words) + 1), -np.inf)  # The best path to node n that spells the first k words.
    entry = np.empty((end + 1, len(words) + 1), np.int32)
    matched[0, 0] = 0.0
    best, last_arc, last_k = -np.inf, -1, 0
    for arc in range(len(source)):
        for k in range(len(words) + 1):
            score = matched[source[arc], k] + scores[arc]
            if score == -np.inf:
                continue
            spelt = k if word[arc] == 0 else k + 1
            wrong = word[arc] != 0 and (k == len(words) or word[arc] != words[k])
            if wrong or (target[arc] == end and spelt < len(words)):
                if score + rest[target[arc]] > best:
                    best, last_arc, last_k = score + rest[target[arc]], arc, k
            elif score > matched[target[arc], spelt]:
                matched[target[arc], spelt], entry[target[arc], spelt] = score, arc
    arcs = np.empty(end, np.int32)
    first = end
    while last_arc >= 0:
        first -= 1
        arcs[first] = last_arc
        if source[last_arc] == 0:
            break
        last_arc = entry[source[last_arc], last_k]
        last_k -= 1 if word[last_arc] != 0 else 0
    return best, arcs[first:]


def arc_weights(criterion: Criterion, lattice: Competitors) -> Weights:
    """Weighs the competitors and the reference of one utterance, which has no padding."""
    arcs, size = (lattice.source, lattice.target), lattice.target.max() + 1
    if criterion.name == "mce":
        rest, onward = paths.viterbi(*arcs, lattice.scores, size)
        rival, start = _diverge(*arcs, lattice.word, lattice.scores, rest, lattice.words)
        correct = scipy.special.expit(criterion.mce_slope * (lattice.reference - rival) / criterion.acoustic_scale)
        weights = np.zeros(len(lattice.scores))
        if len(start):
            weights[[*start, *paths.follow(lattice.target, onward, lattice.target[start[-1]])]] = -1
        return Weights(correct * (1 - correct) * weights, correct * (1 - correct), correct)
    shares, total = paths.arc_shares(*arcs, lattice.scores, size)
    if criterion.name == "mmi":
        return Weights(-paths.posteriors_from(*arcs, shares, size), 1.0, lattice.reference - total)
    weights, mean = _expected_accuracy(*arcs, shares, lattice.accuracies, size)
    return Weights(weights, 0.0, mean)
