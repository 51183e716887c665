"""The training speech as devices hold it: in shards of whole chunks, each divided among the devices."""

import dataclasses
import itertools
import pathlib
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmm._src import devices, ragged
from jaxpmm._src.arrays import Array, padded, rounded
from jaxpmm._src.training.chunks import Chunk, Item
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.stores import ChunkStore

_BYTES_A_FRAME = 8192  # The most that a kernel on a whole shard needs.
_LEAST_FRAMES = 8192  # So a capacity is a whole number of tiles.


class Utterances(NamedTuple):
    """Where a device's U utterances lie among its T frames. Utterance 0 has no length, and owns the padding.

    Attributes:
      owners: [T], each frame's utterance.
      offsets: [U], each one's first frame.
      lengths: [U].
      in_chunk: [U], its first frame within its chunk.
      spans: [U], its speaker's stretch, as `Shard.speakers` numbers them.
    """

    owners: Array
    offsets: Array
    lengths: Array
    in_chunk: Array
    spans: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Shard:
    """Consecutive `chunks`, whose `items` the `bounds` [devices + 1] divide. `offsets` are the items' frames."""

    chunks: Sequence[Chunk]
    items: Sequence[Item]
    offsets: np.ndarray
    bounds: np.ndarray
    speakers: Sequence[str]
    capacity: int = 0  # The frames that each device has room for.
    most_items: int = 0

    @classmethod
    def of(cls, chunks: Sequence[Chunk]) -> "Shard":
        items = [item for chunk in chunks for item in chunk.items]
        offsets = ragged.offsets_of([item.length for item in items])
        bounds = np.searchsorted(offsets, np.linspace(0, offsets[-1], jax.local_device_count() + 1))
        return cls(chunks, items, offsets, bounds, [name for chunk in chunks for name, _ in chunk.spans()])

    @property
    def parts(self) -> list[slice]:
        """Each device's items."""
        return [slice(*own) for own in itertools.pairwise(self.bounds)]

    @property
    def edges(self) -> np.ndarray:
        """Each device's first frame, and then the number of frames."""
        return self.offsets[self.bounds]

    @property
    def chunk_edges(self) -> np.ndarray:
        """The same for each chunk."""
        return self.offsets[ragged.offsets_of([len(chunk.items) for chunk in self.chunks])]

    def by_frame(self, values: np.ndarray, fill: int = 0) -> np.ndarray:
        """Divides values [frames, ...] among the devices."""
        return np.stack([padded(own, self.capacity, fill) for own in np.split(values, self.edges[1:-1])])

    def by_item(self, values: np.ndarray) -> np.ndarray:
        """The same for values [items], as `Utterances` numbers them."""
        return np.stack([padded(np.insert(values[own], 0, 0), self.most_items) for own in self.parts])

    def by_chunk(self, divided: np.ndarray) -> list[np.ndarray]:
        """Each chunk's part of values that `by_frame` has divided."""
        values = np.concatenate([own[:size] for own, size in zip(divided, np.diff(self.edges))])
        return np.split(values, self.chunk_edges[1:-1])

    def utterances(self) -> Utterances:
        lengths, counts = np.diff(self.offsets), np.diff(self.bounds)
        part, rank = ragged.spread(counts)
        spans = [len(list(own)) for c in self.chunks for _, own in itertools.groupby(x.speaker for x in c.items)]
        in_chunk = np.concatenate([chunk.offsets[:-1] for chunk in self.chunks])
        columns = self.offsets[:-1] - self.edges[part], lengths, in_chunk, ragged.spread(np.array(spans))[0]
        found = self.by_frame(np.repeat(rank + 1, lengths)), *map(self.by_item, columns)
        return Utterances(*(own.astype(np.int32) for own in found))


def shards_of(data: Data) -> list[Shard]:
    """As few as the devices' memory allows, and all of one shape."""

    def make() -> list[Shard]:
        offsets = ragged.offsets_of([chunk.lengths.sum() for chunk in data.chunks])
        count = -(-offsets[-1] // (devices.fitting(_BYTES_A_FRAME) * jax.local_device_count()))
        groups = itertools.groupby(zip(offsets[:-1] * count // offsets[-1], data.chunks), lambda pair: pair[0])
        found = [Shard.of([chunk for _, chunk in group]) for _, group in groups]
        frames, items = (max(int(np.diff(getattr(own, name)).max()) for own in found) for name in ("edges", "bounds"))
        frames, items = rounded(max(frames, _LEAST_FRAMES)), rounded(items + 1)
        return [dataclasses.replace(own, capacity=frames, most_items=items) for own in found]

    return data.scratch.latest("shards", (data.chunks, str(devices.memory()).encode()), make)


class Held(ChunkStore):
    """A pytree for each shard, on the devices. Once those are half full, the rest wait on disk for their turns.

    Iterating gives the shards' values. With `read`, which turns one into its chunks' values, it is a `ChunkStore` too:
    the first time that the host asks for any, they all come back, into a store of this `kind`.
    """

    in_use = 0  # The bytes that all of them hold in one device.

    def __init__(
        self,
        data: Data,
        values: Iterable[Any],
        read: Callable[[Shard, Any], Iterable[Any]] | None = None,
        kind: type[ChunkStore] = ChunkStore,
    ):
        self.shards, self._scratch, self._read, self._kind = shards_of(data), data.scratch, read, kind
        self._values, self._lock = list[Any](), threading.Lock()
        self._spilt: ChunkStore | None = None
        self._fetched: ChunkStore | None = None
        for shard, value in zip(self.shards, values, strict=True):
            leaves, structure = jax.tree.flatten(value)
            size = sum(own.nbytes for own in leaves) // jax.local_device_count()
            if Held.in_use + size <= devices.memory() // 2:
                Held._count(size)
                weakref.finalize(self, Held._count, -size)
                self._values.append(devices.divided(value))
            else:
                self._spilt = self._spilt or data.scratch.store(ChunkStore)
                self._spilt[shard.chunks[0]] = jax.device_get(leaves)
                self._values.append(structure)

    @staticmethod
    def _count(size: int) -> None:
        Held.in_use += size

    def __iter__(self) -> Iterator[Any]:
        for shard, value in zip(self.shards, self._values):
            if self._spilt and isinstance(value, jax.tree_util.PyTreeDef):
                value = devices.divided(value.unflatten(self._spilt[shard.chunks[0]]))
            yield value

    def _on_host(self) -> ChunkStore:
        with self._lock:
            if self._fetched is None:
                assert self._read is not None
                store = self._scratch.store(self._kind)
                for shard, value in zip(self.shards, self):
                    for chunk, own in zip(shard.chunks, self._read(shard, jax.device_get(value)), strict=True):
                        store[chunk] = own
                self._fetched = store
            return self._fetched

    def path(self, chunk: Chunk) -> pathlib.Path:
        return self._on_host().path(chunk)

    def __getitem__(self, chunk: Chunk) -> Any:
        return self._on_host()[chunk]


_uploaded: "weakref.WeakKeyDictionary[ChunkStore, Held]" = weakref.WeakKeyDictionary()


def held(data: Data, store: ChunkStore, lay_out: Callable[[Shard, list[Any]], Any]) -> Held:
    """A store on the devices. If it is not there yet, `lay_out` makes each shard's value from those of its chunks."""
    found, shards = _uploaded.get(store, store), shards_of(data)
    if not isinstance(found, Held) or found.shards is not shards:
        found = _uploaded[store] = Held(data, (lay_out(own, [store[c] for c in own.chunks]) for own in shards))
    return found


def utterances_of(data: Data) -> Held:
    shards = shards_of(data)
    return data.scratch.latest("utterances", (shards,), lambda: Held(data, (own.utterances() for own in shards)))
