"""Decoding and forced alignment, from any number of threads."""

import dataclasses
import threading

import numpy as np

from jaxpmm._src.decoding.beam import Pruning, Searcher, Trace, best_segments
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.decoding.word_lattice import word_lattice
from jaxpmm._src.errors import InputError
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.hmm.labels import Labels
from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Lattice, Scales

_TIES = 1e-6  # A lattice beam that keeps the best path alone.
_LOOK_AHEAD = 2.0  # Pruning counts a path's latest frame this many more times, and half as many paths then do as well.
ALIGNMENT_SCALE = 0.1
ALIGNMENT_BEAMS = (14.0, 60.0, 400.0)  # Each is tried when the one before has lost every complete path.


@dataclasses.dataclass(frozen=True)
class SearchOptions:
    """The search. Beams are in the language model's units.

    Attributes:
      beam: Paths that cost this much more than the best are dropped.
      max_active: The most paths at a frame.
      lattice_beam: The same for the paths that a lattice keeps.
      lm_scale: It divides the acoustic scores. A system on an encoder's features multiplies a config's by 2.25.
      insertion_penalty: The cost of each word.
    """

    beam: float = 15.0
    max_active: int = 1200
    lattice_beam: float = 6.0
    lm_scale: float = 17.0
    insertion_penalty: float = 0.5

    def __post_init__(self) -> None:
        if not (self.beam > 0 and self.max_active > 0 and self.lm_scale > 0 and self.lattice_beam >= 0):
            raise InputError(f"beam, max_active and lm_scale must be positive, and lattice_beam not negative: {self}")

    @property
    def scales(self) -> Scales:
        return Scales(self.lm_scale, self.insertion_penalty)

    def sharpened(self, factor: float) -> "SearchOptions":
        """The same search, for acoustic scores that lie so many times further apart."""
        return dataclasses.replace(self, lm_scale=self.lm_scale * factor)


class Decoder:
    """Searches a graph whose labels are `labels` and whose states have self-loop probabilities `loops`."""

    def __init__(self, graph: Graph, labels: Labels, loops: np.ndarray):
        self._graph, self._labels, self._loops = graph, labels, loops
        self._local = threading.local()

    def _search(self, scorer: Scorer, pruning: Pruning, start: int) -> Trace:
        if getattr(self._local, "max_active", 0) < pruning.max_active:
            self._local.searcher = Searcher(self._graph, self._loops, pruning.max_active)
            self._local.max_active = pruning.max_active
        return self._local.searcher(scorer, pruning, start)

    def decode(self, scorer: Scorer, options: SearchOptions, partial: bool = True) -> Lattice | None:
        """The lattice of an utterance. With `partial`, paths may stop within a word if none ends properly."""
        if not scorer.length:
            return None
        beams = float(options.beam), float(max(options.lattice_beam, _TIES))
        weights = 1 / options.lm_scale, float(options.insertion_penalty), _LOOK_AHEAD
        pruning = Pruning(*beams, options.max_active, *weights)
        trace = self._search(scorer, pruning, 0)
        return word_lattice(trace, self._graph, self._labels, pruning) if trace.complete or partial else None

    def _forced(self, scorer: Scorer, transcript: int) -> tuple[Trace, Pruning] | None:
        for beam in ALIGNMENT_BEAMS if scorer.length else ():
            pruning = Pruning(beam, _TIES, 2000, ALIGNMENT_SCALE, 0.0)
            if (trace := self._search(scorer, pruning, transcript)).complete:
                return trace, pruning
        return None

    def align(self, scorer: Scorer, transcript: int = 0) -> Lattice | None:
        """The best path through one transcript of a transcript graph, or None if every beam loses it."""
        found = self._forced(scorer, transcript)
        lattice = found and word_lattice(found[0], self._graph, self._labels, found[1])
        if lattice is None or len(lattice.source) == len(lattice.times) - 1:
            return lattice
        return paths.path_lattice(lattice, paths.best_path(lattice, Scales(1 / ALIGNMENT_SCALE)))

    def segments(self, scorer: Scorer, transcript: int = 0) -> tuple[np.ndarray, np.ndarray] | None:
        """Only the labels and durations of `align`, which are quicker to find."""
        found = self._forced(scorer, transcript)
        return found and best_segments(found[0], self._graph.label)
