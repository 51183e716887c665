"""A work folder's cache of finished work.

An entry is a folder named by everything that went into it, code too. It is built under another name and then
renamed, so it is either whole or absent, and a change of input makes a new entry.
"""

import contextlib
import pathlib
import shutil
from collections.abc import Callable, Iterator
from typing import Any

import filelock
from absl import logging

from jaxpmm._src import backend, kernel_cache, sources, storage, work_folder, writer
from jaxpmm._src.caching import cluster, fingerprint
from jaxpmm._src.errors import InputError, naming
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.records.problems import listing


@contextlib.contextmanager
def claim(folder: pathlib.Path) -> Iterator[None]:
    """Holds a work folder for one run. The lock dies with its process."""
    if not cluster.is_writer():
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".jaxpmm-lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError("another run is using this work folder", folder) from None
    try:
        work_folder.upgrade(folder)
        yield
    finally:
        lock.release()


def link(source: pathlib.Path, target: pathlib.Path) -> None:
    """Gives a finished file of the cache a second name there."""
    if not (target.exists() and target.samefile(source)):
        with storage.replacing(target) as partial:
            writer.link_or_copy(source, partial)


def code_of(*roots: Any) -> fingerprint.Manifest:
    """As the writing process finds it, so that all agree on every name."""
    return cluster.on_writer(lambda: fingerprint.of(*roots))


def name_of(kind: str, inputs: Any, code: fingerprint.Manifest) -> str:
    return f"{kind}-{FORMAT.digest(inputs, code, backend.current())}"


class Cache:
    """Several runs, such as the points of a sweep, may share one."""

    def __init__(self, folder: pathlib.Path):
        self.folder = folder
        sources.forget()
        kernel_cache.refresh()
        (folder / "locks").mkdir(parents=True, exist_ok=True)

    def lock(self, name: str) -> contextlib.AbstractContextManager[object]:
        return filelock.FileLock(self.folder / "locks" / name) if cluster.is_writer() else contextlib.nullcontext()

    def made_by(self, kind: str, inputs: Any, build: Callable[[pathlib.Path], None], *more: Any) -> pathlib.Path:
        """The entry for these inputs, and for the code of `build` and of any `more` that its module does not import."""
        return self.entry(name_of(kind, inputs, code_of(build, *more)), build)

    def explain(self, title: str, recipe: str, manifest: fingerprint.Manifest) -> None:
        """Logs why work on the same data and settings, which `recipe` names, is about to be done again."""
        path = self.folder / "code" / f"{recipe}.safetensors"
        if path.exists() and (changed := fingerprint.changes(FORMAT.load(path), manifest)):
            logging.info("%s runs again, since this code has changed: %s", title, listing(changed, 8))
        cluster.on_writer(lambda: FORMAT.save(path, manifest))

    def entry(self, name: str, build: Callable[[pathlib.Path], None]) -> pathlib.Path:
        """The folder `name`, which every process helps to `build` if it is absent."""
        final = self.folder / name
        partial = final.with_suffix(".partial")

        def prepare() -> bool:
            shutil.rmtree(partial, ignore_errors=True)
            if not final.exists():
                partial.mkdir()
            return final.exists()

        def finish() -> None:
            shutil.rmtree(partial / "scratch", ignore_errors=True)
            partial.rename(final)

        with self.lock(final.name):
            if cluster.on_writer(prepare):
                logging.debug("reusing %s", final)
                return final
            try:
                with naming(partial):
                    build(partial)
                cluster.barrier()
            except OSError:
                shutil.rmtree(partial, ignore_errors=True)  # On a full disk, give the room back.
                raise
            cluster.on_writer(finish)
        return final
