"""The discriminative criteria, which differ only in the weights that they put on a lattice's arcs."""

import dataclasses
from typing import NamedTuple

import numba
import numpy as np
import scipy.special

from jaxpmm._src import errors
from jaxpmm._src.search import paths
from jaxpmm._src.search.lattice import Lattice

_UNITS = {"mpe": "phone", "mwe": "word", "smbr": "state", "mmi": "frame_phone", "mce": "frame_phone"}


@dataclasses.dataclass(frozen=True)
class Criterion:
    """An arc scores `acoustic_scale * acoustic + lm_weight * graph - boost * accuracy`.

    Attributes:
      name: "mpe", "mwe" or "smbr" (the expected accuracy); "mmi" (the reference's log posterior);
        or "mce" (a sigmoid of the reference's lead over its best rival).
      acoustic_scale: About one over the language-model scale.
      lm_weight: The weight of the graph scores.
      boost: Favours competitors with more errors, which asks for a margin.
      mce_slope: The slope of MCE's sigmoid, on unscaled log-likelihoods.
    """

    name: str
    acoustic_scale: float
    lm_weight: float = 1.0
    boost: float = 0.0
    mce_slope: float = 1 / 60

    def __post_init__(self) -> None:
        if self.name not in _UNITS:
            raise errors.InputError(f"there is no criterion {self.name!r}; choose from {', '.join(_UNITS)}")
        if not self.acoustic_scale > 0:
            raise errors.InputError(f"the acoustic scale must be positive, not {self.acoustic_scale}")

    @property
    def unit(self) -> str:
        """The unit in which this criterion takes its arc accuracies."""
        return _UNITS[self.name]

    def scores(self, lattice: Lattice) -> np.ndarray:
        """Each arc's score before boosting, in float64."""
        return self.acoustic_scale * lattice.acoustic.astype(float) + self.lm_weight * lattice.graph.astype(float)


class Weights(NamedTuple):
    """The objective, and its gradient in the arc scores (for MCE, in the argument of the sigmoid).

    Attributes:
      arcs: [A], signed. Positive weights belong to the numerator and negative ones to the denominator.
      reference: The weight on every arc of the reference.
      objective: To be maximised. It is summed over the utterance, not normalised.
    """

    arcs: np.ndarray
    reference: float
    objective: float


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


def best_rival(lattice: Lattice, scores: np.ndarray, words: np.ndarray) -> tuple[float, np.ndarray]:
    """The score and arcs of the best path that does not spell `words`; -inf and no arcs if every path does."""
    rest, onward = paths.viterbi(lattice.source, lattice.target, scores, len(lattice.times))
    score, arcs = _diverge(lattice.source, lattice.target, lattice.word, scores, rest, words)
    if len(arcs):
        arcs = np.array([*arcs, *paths.follow(lattice, onward, lattice.target[arcs[-1]])], np.int32)
    return score, arcs


def arc_weights(criterion: Criterion, lattice: Lattice, accuracies: np.ndarray, reference: Lattice) -> Weights:
    """Weighs the competitors and the reference of one utterance.

    Args:
      criterion: What to maximise.
      lattice: The competitors, with the current model's acoustic scores.
      accuracies: [A], in `criterion.unit`.
      reference: A linear lattice, scored by the same acoustic and language models. Only MMI and MCE read it.
    """
    accuracies = np.asarray(accuracies, np.float64)
    scores = criterion.scores(lattice) - criterion.boost * accuracies
    if criterion.name not in ("mmi", "mce"):
        shares, _ = paths.arc_shares(lattice.source, lattice.target, scores, len(lattice.times))
        weights, mean = _expected_accuracy(lattice.source, lattice.target, shares, accuracies, len(lattice.times))
        return Weights(weights, 0.0, mean)

    # The reference is boosted like any path, and all its frames are right. So only errors make a margin.
    own = float(criterion.scores(reference).sum() - criterion.boost * reference.times[-1])
    if criterion.name == "mmi":
        posteriors, total = paths.arc_posteriors(lattice, scores)
        return Weights(-posteriors, 1.0, own - total)

    rival, arcs = best_rival(lattice, scores, reference.word[reference.word != 0])
    correct = float(scipy.special.expit(criterion.mce_slope * (own - rival) / criterion.acoustic_scale))
    weight = correct * (1 - correct)
    weights = np.zeros(len(scores))
    weights[arcs] = -weight
    return Weights(weights, weight, correct)
