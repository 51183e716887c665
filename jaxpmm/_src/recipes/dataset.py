"""Static features cached on disk, and read back a chunk at a time."""

import dataclasses
import itertools
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from absl import logging

from jaxpmm._src import progress, ragged, threads
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.errors import InputError, naming
from jaxpmm._src.recipes import cluster
from jaxpmm._src.recipes.workspace import Cache
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Conditioning, FrontEnd

CHUNK_FRAMES = 250_000  # Enough to fill each state's blocks, and few enough to hold.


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

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.offsets[1:-1])

    def spans(self) -> Iterator[tuple[str, slice]]:
        """Each speaker's frames."""
        start = 0
        for speaker, items in itertools.groupby(self.items, lambda item: item.speaker):
            end = start + sum(item.length for item in items)
            yield speaker, slice(start, end)
            start = end


def chunked(items: Sequence[Item], whole_speakers: bool = False) -> list[Chunk]:
    """Cuts items into chunks of about equal size. Even a small corpus gets two, and one for each process."""
    lengths = np.array([item.length for item in items])
    count = max(2, cluster.size(), -(-int(lengths.sum()) // CHUNK_FRAMES))
    numbers = ragged.offsets_of(lengths)[:-1] * count // max(lengths.sum(), 1)
    for i in range(1, len(items) if whole_speakers else 0):
        if items[i].speaker == items[i - 1].speaker:
            numbers[i] = numbers[i - 1]
    groups = itertools.groupby(zip(numbers, items), lambda pair: pair[0])
    return [Chunk(i, [item for _, item in group]) for i, (_, group) in enumerate(groups)]


class Shelf:
    """One stored value for each chunk."""

    def __init__(self, folder: pathlib.Path):
        self.folder = folder

    def path(self, chunk: Chunk) -> pathlib.Path:
        return self.folder / f"{chunk.number}.safetensors"

    def __getitem__(self, chunk: Chunk) -> Any:
        return FORMAT.load(self.path(chunk))

    def __setitem__(self, chunk: Chunk, value: Any) -> None:
        FORMAT.save(self.path(chunk), value)


class ScratchShelf:
    """One array for each chunk, read on every iteration and gone when the stage ends: no checksum."""

    def __init__(self, folder: pathlib.Path):
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def __getitem__(self, chunk: Chunk) -> np.ndarray:
        return np.asarray(np.load(self.folder / f"{chunk.number}.npy", mmap_mode="r"))

    def __setitem__(self, chunk: Chunk, value: np.ndarray) -> None:
        path = self.folder / f"{chunk.number}.npy"
        path.unlink(missing_ok=True)  # The old array may still be mapped.
        with naming(path), path.open("wb") as file:
            # Not `np.save`, which on a full disk raises an error that does not say so.
            np.lib.format.write_array_header_1_0(
                file, {"descr": value.dtype.str, "fortran_order": False, "shape": value.shape}
            )
            file.write(np.ascontiguousarray(value).data)


def by_speaker(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    groups: dict[str, list[Utterance]] = {}
    for utterance in utterances:
        groups.setdefault(utterance.speaker, []).append(utterance)
    return list(groups.values())


def fingerprint(utterances: Sequence[Utterance]) -> str:
    """Changes when the speech does. A file is known by its size and times, not read."""

    def stamps(source: str) -> list[tuple[int, ...]]:
        # A source is a path, an archive's path with an offset, or a command that names files.
        names = [source] if os.path.exists(source) else [source.rpartition(":")[0], *source.replace("|", " ").split()]
        found = [os.stat(name.strip("'\"")) for name in names if os.path.isfile(name.strip("'\""))]
        return [(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in found]

    return FORMAT.digest([str((dataclasses.replace(u, words=None), stamps(u.source))) for u in utterances])


def extract(
    cache: Cache,
    key: str,
    front: FrontEnd,
    utterances: Sequence[Utterance],
    speeds: Sequence[float],
    conditioning: Conditioning | None,
) -> list[Item]:
    """The items of a set, by speed and then speaker, from the cache entry `key`. Unreadable ones have no frames."""
    speakers = by_speaker(utterances)

    def build(folder: pathlib.Path) -> None:
        index, mine, name = {}, cluster.share(speakers), f"{cluster.rank()}.f32"
        # With a few utterances a speaker, the threads take a speaker each; with many, they share one.
        each = threads.imap if len(utterances) < 4 * len(speakers) else map
        with naming(folder / name), (folder / name).open("wb") as file:
            results = each(lambda group: front.extract(group, speeds, conditioning), mine)
            for group, copies in zip(mine, progress.bar(results, "features", len(mine))):
                for speed, (_, copy) in zip(speeds, copies):
                    for utterance, (frames, problem) in zip(group, copy):
                        index[f"{speed} {utterance.id}"] = [name, file.tell(), len(frames), problem]
                        file.write(frames.tobytes())
        index = cluster.merged(index)
        cluster.on_writer(lambda: FORMAT.save(folder / "index.safetensors", index))

    folder = cache.entry("features", key, build)
    index, items = FORMAT.load(folder / "index.safetensors"), []
    for speed, utterance in itertools.product(speeds, itertools.chain(*speakers)):
        name, offset, length, problem = index[f"{speed} {utterance.id}"]
        if problem and speed == speeds[0]:
            logging.warning("%s is left out: %s", utterance.id, problem)
        speaker = utterance.speaker if speed == 1 else f"{utterance.speaker} x{speed}"
        items.append(Item(utterance, speed, speaker, folder / name, offset, length, front.width))
    return items
