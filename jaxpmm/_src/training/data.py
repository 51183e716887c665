"""The training set as a value: its chunks, their alignments, and the speakers' transforms."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpmm._src import progress
from jaxpmm._src.caching import cluster
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.lattices.lattice import Scales
from jaxpmm._src.recogniser.front import FrontEnd
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.recogniser.speaker import Speaker
from jaxpmm._src.records.types import Corpus
from jaxpmm._src.training.chunks import Chunk, Item, chunked
from jaxpmm._src.training.extraction import Features
from jaxpmm._src.training.stores import ChunkStore, Scratch

_T = TypeVar("_T")


class Development(NamedTuple):
    """The lattices of `dev`, by which a step chooses among its updates.

    Attributes:
      chunks: This process's share.
      lattices: For each chunk, `decodes.Decoded`'s lattices and speakers.
      speakers: Their SAT transforms, for the step's parent.
      scales: Of the config's search.
    """

    chunks: Sequence[Chunk]
    lattices: ChunkStore
    speakers: Mapping[str, Speaker]
    scales: Scales


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """The training speech, as the steps so far have left it. It is on disk, and is met a chunk at a time.

    Attributes:
      features: The corpus, under any front end.
      scratch: Room for this step's own values.
      items: The utterances, at every speed.
      chunks: This process's share of them.
      speeds: The copies of the audio.
      alignments: Each chunk's `Alignment`.
      visits: [2, S], each state's number of frames and of visits.
      weights: Each chunk's weighted (frame, state) pairs, if they are not those of its alignment.
      transforms: Each speaker's SAT transform.
      lattices: Each chunk's training lattices, if they have been made.
      dev: What to choose an update by, if there is a `dev`.
      origin: The stage whose system makes the lattices: the last to change tree, speech or speakers; "" is this one.
      graphs: Of the corpus's language model, for a step that decodes.
      search: The config's, for such a step.
    """

    features: Features
    scratch: Scratch
    items: Sequence[Item] = ()
    chunks: Sequence[Chunk] = ()
    speeds: tuple[float, ...] = (1.0,)
    alignments: ChunkStore = None  # type: ignore[assignment]
    visits: np.ndarray = None  # type: ignore[assignment]
    weights: Callable[[Chunk], Pairs] | None = None
    transforms: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    lattices: ChunkStore | None = None
    dev: Development | None = None
    origin: str = ""
    graphs: Graphs | None = None
    search: SearchOptions = dataclasses.field(default_factory=SearchOptions)

    def replace(self, **changes: Any) -> "Data":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def without_lattices(self) -> "Data":
        """The data for a model with another tree, or with other speech."""
        return self.replace(lattices=None, dev=None, origin="")

    @property
    def corpus(self) -> Corpus:
        return self.features.corpus

    def speakers(self, chunk: Chunk) -> list[Speaker]:
        """The speaker of each of a chunk's utterances."""
        return [Speaker(self.transforms.get(item.speaker)) for item in chunk.items]

    @property
    def num_frames(self) -> int:
        return sum(item.length for item in self.items)

    def under(self, front: FrontEnd) -> "Data":
        """All the utterances that have frames under a front end."""
        items = [item for item in self.features.items(front, "train", self.speeds) if item.length]
        if not items:
            raise InputError("no training utterance could be read; see the warnings above")
        return self.of(items)

    def of(self, items: Sequence[Item]) -> "Data":
        """Other utterances. Unless their lengths are the same as before, align them."""
        chunks = cluster.share(chunked(items))
        if not all(cluster.gather(bool(chunks))):
            raise InputError(f"{len(items)} utterances are too few for {cluster.size()} processes")
        return self.replace(items=items, chunks=chunks)

    def aligned_by(self, alignments: ChunkStore, num_states: int) -> "Data":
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
            return found.where(chunk.frames_of(keep)[found.frames])

        return self.replace(weights=weights)

    def each(self, description: str) -> Iterable[Chunk]:
        """This process's chunks, with a progress bar."""
        return progress.bar(self.chunks, description)

    def map(self, function: Callable[[Chunk], Any], description: str) -> ChunkStore:
        """Keeps `function(chunk)` on disk for each chunk, for as long as the result is in use."""
        store = self.scratch.store(ChunkStore)
        for chunk in self.each(description):
            store[chunk] = function(chunk)
        return store

    def sum(self, function: Callable[[Chunk], _T]) -> _T:
        """Adds up a pytree of arrays over the chunks of all processes."""
        parts = map(function, self.each("statistics"))
        return cluster.total(functools.reduce(lambda a, b: jax.tree.map(np.add, a, b), parts))
