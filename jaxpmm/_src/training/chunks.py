"""Static features cached on disk, and read back a chunk at a time."""

import dataclasses
import itertools
import pathlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.caching import cluster
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.types import Utterance

CHUNK_FRAMES = 250_000  # Enough to fill each state's blocks, and few enough to hold.
_PIECE_VALUES = 4_000_000  # A whole chunk of cepstra, but a small part of an encoder's vectors.


class Item(NamedTuple):
    """An utterance at one speed: `length` frames from byte `offset` of a file. Each speed has its own `speaker`."""

    utterance: Utterance
    speed: float
    speaker: str
    path: pathlib.Path
    offset: int
    length: int
    width: int

    @property
    def words(self) -> tuple[str, ...]:
        return self.utterance.words or ()

    def statics(self) -> np.ndarray:
        values = np.fromfile(self.path, np.float32, self.length * self.width, offset=self.offset)
        if len(values) != self.length * self.width:
            raise InputError("is cut short; delete its folder, and the features will be made again", self.path)
        return values.reshape(self.length, self.width)


@dataclasses.dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive items, whose frames are handled end to end."""

    number: int
    items: Sequence[Item]

    @property
    def lengths(self) -> np.ndarray:
        return np.array([item.length for item in self.items])

    @property
    def offsets(self) -> np.ndarray:
        return ragged.offsets_of(self.lengths)

    def statics(self) -> np.ndarray:
        return np.concatenate([item.statics() for item in self.items])

    def by_piece(self, function: Callable[["Chunk"], np.ndarray]) -> np.ndarray:
        """Joins what a function makes of a few items at a time, so that wide static features need little memory."""
        return np.concatenate([function(own) for own in self.pieces()])

    def pieces(self) -> list["Chunk"]:
        groups = itertools.groupby(zip(self.offsets * self.items[0].width // _PIECE_VALUES, self.items), lambda x: x[0])
        return [Chunk(self.number, [item for _, item in group]) for _, group in groups]

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.offsets[1:-1])

    def frames_of(self, keep: Callable[[Item], bool]) -> np.ndarray:
        """Whether each frame is of an item to `keep`."""
        return np.repeat([keep(item) for item in self.items], self.lengths)

    def spans(self) -> Iterator[tuple[str, slice]]:
        """Each speaker's frames."""
        start = 0
        for speaker, items in itertools.groupby(self.items, lambda item: item.speaker):
            end = start + sum(item.length for item in items)
            yield speaker, slice(start, end)
            start = end


def chunked(items: Sequence[Item], whole_speakers: bool = False) -> list[Chunk]:
    """Cuts items into chunks of about equal size. Even a small corpus gets two, and one for each process.

    A set of `whole_speakers` has few chunks, so it gets as many for each process.
    """
    lengths = np.array([item.length for item in items])
    count = max(2, cluster.size(), -(-int(lengths.sum()) // CHUNK_FRAMES))
    count += -count % cluster.size() * whole_speakers
    numbers = ragged.offsets_of(lengths)[:-1] * count // max(lengths.sum(), 1)
    for i in range(1, len(items) if whole_speakers else 0):
        if items[i].speaker == items[i - 1].speaker:
            numbers[i] = numbers[i - 1]
    groups = itertools.groupby(zip(numbers, items), lambda pair: pair[0])
    return [Chunk(i, [item for _, item in group]) for i, (_, group) in enumerate(groups)]
