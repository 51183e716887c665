"""Values kept on disk, one for each chunk."""

import pathlib
import shutil
import tempfile
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxpmm._src.errors import naming
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.training.chunks import Chunk

_T = TypeVar("_T")


class ChunkStore:
    """One stored value for each chunk."""

    def __init__(self, folder: pathlib.Path):
        self.folder = folder

    def path(self, chunk: Chunk) -> pathlib.Path:
        return self.folder / f"{chunk.number}.safetensors"

    def __getitem__(self, chunk: Chunk) -> Any:
        return FORMAT.load(self.path(chunk))

    def __setitem__(self, chunk: Chunk, value: Any) -> None:
        FORMAT.save(self.path(chunk), value)


class ArrayStore(ChunkStore):
    """One array for each chunk, read on every iteration and gone when the stage ends: no checksum.

    The files have no header. NumPy reads its own with `ast`, which in Python 3.11 can fail when two threads use it.
    """

    def __init__(self, folder: pathlib.Path):
        super().__init__(folder)
        self._layouts: dict[int, tuple[np.dtype, tuple[int, ...]]] = {}

    def path(self, chunk: Chunk) -> pathlib.Path:
        return self.folder / f"{chunk.number}.bin"

    def __getitem__(self, chunk: Chunk) -> np.ndarray:
        dtype, shape = self._layouts[chunk.number]
        return (
            np.asarray(np.memmap(self.path(chunk), dtype, "r", shape=shape)) if all(shape) else np.empty(shape, dtype)
        )

    def __setitem__(self, chunk: Chunk, value: np.ndarray) -> None:
        with naming(self.path(chunk)):
            self.path(chunk).write_bytes(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        self._layouts[chunk.number] = value.dtype, value.shape


class Computed(ChunkStore):
    """Values that are made each time that they are read, and take no room."""

    def __init__(self, make: Callable[[Chunk], Any]):
        self._make = make

    def __getitem__(self, chunk: Chunk) -> Any:
        return self._make(chunk)


class Scratch:
    """Room for one stage's stores, and its memory of what is costly to make again."""

    def __init__(self, folder: pathlib.Path):
        self._folder, self._latest = folder, dict[str, tuple[tuple[object, ...], Any]]()

    def store(self, kind: Callable[[pathlib.Path], _T]) -> _T:
        """A new store, which is removed once nothing refers to it."""
        self._folder.mkdir(parents=True, exist_ok=True)
        store = kind(folder := pathlib.Path(tempfile.mkdtemp(dir=self._folder)))
        weakref.finalize(store, shutil.rmtree, folder, ignore_errors=True)
        return store

    def __contains__(self, name: str) -> bool:
        return name in self._latest

    def latest(self, name: str, sources: tuple[object, ...], make: Callable[[], _T]) -> _T:
        """`make()`, unless the last value of this name was made from the very same objects, or equal bytes."""
        known = self._latest.get(name, ((),))[0]
        same = known and len(known) == len(sources)
        if not (same and all(a is b or (isinstance(a, bytes) and a == b) for a, b in zip(known, sources))):
            self._latest.pop(name, None)  # Its room is given back first.
            self._latest[name] = sources, make()
        return self._latest[name][1]
