"""The training set as a value: its chunks, their alignments, and the speakers' transforms."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from jaxpmm._src import progress
from jaxpmm._src.data.types import Corpus
from jaxpmm._src.errors import InputError
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.recogniser.front import FrontEnd, FrontOptions
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.training import cluster
from jaxpmm._src.training.chunks import Chunk, Item, chunked
from jaxpmm._src.training.shelves import Scratch, Shelf

_T = TypeVar("_T")


class Supplies(Protocol):
    """The work that outlasts a step, and so comes from the cache. A `stage` names a finished step."""

    @property
    def corpus(self) -> Corpus: ...

    def front_end(self, features: FeatureOptions | None = None, options: FrontOptions | None = None) -> FrontEnd:
        """A trained front end; by default the config's."""

    def items(self, front: FrontEnd, name: str, speeds: tuple[float, ...]) -> list[Item]:
        """A set's features."""

    def shared(self, stage: str, make: Callable[[System, "Data", Any], Shelf], options: Any) -> Shelf:
        """What `make` gives for the system and data of that stage."""

    def judge(self, stage: str, system: System) -> Callable[[System], float] | None:
        """The WER of `system` and its updates on that stage's lattices of `dev`; None if there is no `dev`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """The training speech, as the steps so far have left it. It is on disk, and is met a chunk at a time.

    Attributes:
      supplies: Features under other front ends, and what several steps share.
      scratch: Room for this step's own values.
      items: The utterances, at every speed.
      chunks: This process's share of them.
      speeds: The copies of the audio.
      alignments: Each chunk's `Alignment`.
      visits: [2, S], each state's number of frames and of visits.
      weights: Each chunk's weighted (frame, state) pairs, if they are not those of its alignment.
      transforms: Each speaker's SAT transform.
      parent: The stage before this one.
      origin: The stage whose lattices serve: the last to build a tree or change the speech. It is "" for this one.
    """

    supplies: Supplies
    scratch: Scratch
    items: Sequence[Item] = ()
    chunks: Sequence[Chunk] = ()
    speeds: tuple[float, ...] = (1.0,)
    alignments: Shelf = None  # type: ignore[assignment]
    visits: np.ndarray = None  # type: ignore[assignment]
    weights: Callable[[Chunk], Pairs] | None = None
    transforms: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    parent: str = ""
    origin: str = ""

    def replace(self, **changes: Any) -> "Data":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def num_frames(self) -> int:
        return sum(item.length for item in self.items)

    def under(self, front: FrontEnd) -> "Data":
        """All the utterances that have frames under a front end."""
        items = [item for item in self.supplies.items(front, "train", self.speeds) if item.length]
        if not items:
            raise InputError("no training utterance could be read; see the warnings above")
        return self.of(items)

    def of(self, items: Sequence[Item]) -> "Data":
        """Other utterances. Unless their lengths are the same as before, align them."""
        chunks = cluster.share(chunked(items))
        if not all(cluster.gather(bool(chunks))):
            raise InputError(f"{len(items)} utterances are too few for {cluster.size()} processes")
        return self.replace(items=items, chunks=chunks)

    def aligned_by(self, alignments: Shelf, num_states: int) -> "Data":
        """The same speech with other alignments."""

        def count(chunk: Chunk) -> np.ndarray:
            labels, durations, *_ = alignments[chunk]
            return np.array([np.bincount(labels // KINDS, x, num_states) for x in (durations, None)], float)

        return self.replace(alignments=alignments, visits=self.sum(count), weights=None)

    def occupancies(self, chunk: Chunk) -> Pairs:
        """A chunk's weighted (frame, state) pairs."""
        return self.weights(chunk) if self.weights else Pairs.aligned(self.alignments[chunk].states())

    def only(self, keep: Callable[[Item], bool]) -> "Data":
        """The same, with no occupancy in the other utterances."""

        def weights(chunk: Chunk) -> Pairs:
            found = self.occupancies(chunk)
            return found.where(np.repeat([keep(item) for item in chunk.items], chunk.lengths)[found.frames])

        return self.replace(weights=weights)

    def each(self, description: str) -> Iterable[Chunk]:
        """This process's chunks, with a progress bar."""
        return progress.bar(self.chunks, description)

    def map(self, function: Callable[[Chunk], Any], description: str) -> Shelf:
        """Keeps `function(chunk)` on disk for each chunk, for as long as the result is in use."""
        shelf = self.scratch.shelf(Shelf)
        for chunk in self.each(description):
            shelf[chunk] = function(chunk)
        return shelf

    def sum(self, function: Callable[[Chunk], _T]) -> _T:
        """Adds up a pytree of arrays over the chunks of all processes."""
        parts = map(function, self.each("statistics"))
        return cluster.total(functools.reduce(lambda a, b: jax.tree.map(np.add, a, b), parts))
