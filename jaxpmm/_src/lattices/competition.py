"""An utterance's competitors beside its reference: from its pairs' scores to a criterion's arcs, and back."""

import numpy as np

from jaxpmm._src.arrays import Array, padded, power_of_two
from jaxpmm._src.discriminative.criteria import Competitors, Criterion
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.hmm.labels import Labels
from jaxpmm._src.lattices import accuracy, paths, rescore
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.pair_index import lattice_pairs


class Competition:
    """A training lattice and its reference, with the `pairs` of frame and state that lie on them.

    Args:
      lattice: The competitors.
      reference: The aligned transcript.
      labels: What their labels stand for.
      loops: [S], the states' self-loop probabilities.
      soft: Whether states are free within each phone, and do not keep their alignment.
    """

    def __init__(self, lattice: Lattice, reference: Lattice, labels: Labels, loops: np.ndarray, soft: bool = False):
        self.lattice, self.reference, self._labels, self._loops = lattice, reference, labels, loops
        self.both, self._size = paths.side_by_side(lattice, reference), len(lattice.source)
        self.index = lattice_pairs(self.both, labels, soft)
        self.pairs = self.index.pairs

    def acoustic(self, scores: np.ndarray) -> np.ndarray:
        """The acoustic score of each arc of the lattice, and then of the reference, from those [P] of the pairs."""
        return rescore.rescore_acoustic(self.both, self._labels, self.index, scores, self._loops).acoustic

    def accuracies(self, unit: str) -> np.ndarray:
        """The accuracy of each of the same arcs."""
        return accuracy.arc_accuracies(self.both, self._labels, self.reference, unit)

    def competitors(self, criterion: Criterion, scores: np.ndarray, arcs: int = 0, words: int = 0) -> Competitors:
        """The arcs with their accuracies and scaled scores, given the log-likelihoods [P] of the pairs.

        They are padded to so many `arcs` and `words`; by default, to powers of two.
        """
        both, size, said = self.both, self._size, self.reference.word[self.reference.word > 0]
        acoustic, right = self.acoustic(scores), self.accuracies(criterion.definition.unit)
        total, arcs = criterion.scores(acoustic.astype(float), both.graph, right), arcs or power_of_two(size, 256)
        return Competitors(
            padded(self.lattice.source, arcs),
            padded(self.lattice.target, arcs),
            padded(self.lattice.word, arcs),
            padded(total[:size].astype(np.float32), arcs, -np.inf),
            padded(right[:size].astype(np.float32), arcs),
            np.float32(total[size:].sum()),
            padded(said, words or power_of_two(len(said), 64)),
        )

    def units(self, criterion: Criterion) -> float:
        """What normalises the criterion: 1, or the accuracy of the reference."""
        if criterion.definition.per_utterance:
            return 1.0
        return accuracy.arc_accuracies(self.reference, self._labels, self.reference, criterion.definition.unit).sum()

    def occupancies(self, scores: np.ndarray, arcs: Array, reference: Array = 0.0) -> Pairs:
        """The pairs with signed weights, from those of the `arcs` and of the `reference`."""
        weights = np.append(np.asarray(arcs)[: self._size], np.full(len(self.reference.source), reference))
        found = rescore.pair_weights(self.both, self._labels, self.index, weights, scores, self._loops)
        return self.pairs._replace(weights=found)
