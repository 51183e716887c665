"""Word lattices that keep the state alignment, and so the phone times, of every arc."""

from typing import NamedTuple

import numpy as np


class Lattice(NamedTuple):
    """An acyclic graph of N nodes and A arcs over one utterance.

    Node 0 is the start and node N - 1 the only end. Every arc has `source < target`, arcs are
    sorted by source, and each lies on a complete path. Several paths may spell the same words. An
    arc holds whole phones: one word, or a silence, or no frames at all. Its frames are cut into
    segments, each a stay in one step of a phone. Integers are int32 and scores float32.

    Attributes:
      times: [N], the frames consumed at each node.
      source: [A].
      target: [A].
      word: [A], an index into the vocabulary, in which 0 is no word.
      graph: [A], the log probability from the language model, pronunciations and silences. Only
        its sum along a whole path is meaningful.
      acoustic: [A], the unscaled log-likelihood of the frames and the HMM transitions.
      offsets: [A + 1]; arc a has the segments `offsets[a]` up to `offsets[a + 1]`.
      labels: [segments], rows of `Labels`.
      durations: [segments], in frames.
    """

    times: np.ndarray
    source: np.ndarray
    target: np.ndarray
    word: np.ndarray
    graph: np.ndarray
    acoustic: np.ndarray
    offsets: np.ndarray
    labels: np.ndarray
    durations: np.ndarray


class Scales(NamedTuple):
    """An arc scores `acoustic / lm_scale + graph - insertion_penalty * (word > 0)`."""

    lm_scale: float = 14.0
    insertion_penalty: float = 0.0

    def of(self, lattice: Lattice) -> np.ndarray:
        """Each arc's score, in float64."""
        acoustic = lattice.acoustic.astype(np.float64) / self.lm_scale
        return acoustic + lattice.graph - self.insertion_penalty * (lattice.word > 0)
