"""A work folder's cache of finished work.

An entry is a folder named by everything that went into it. It is built under another name and then
renamed, so it is either whole or absent, and a change of input makes a new entry.
"""

import contextlib
import json
import os
import pathlib
import shutil
from collections.abc import Callable, Iterator

import filelock
from absl import logging

from jaxpmm._src import storage
from jaxpmm._src.errors import InputError
from jaxpmm._src.recipes import cluster

VERSION = 1


def _check_version(folder: pathlib.Path) -> None:
    path = folder / "workdir.json"
    if not path.exists():
        storage.write_text(path, json.dumps({"format": VERSION}) + "\n")
    try:
        version = int(json.loads(path.read_bytes())["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"is damaged ({error})", path) from error
    if version > VERSION:
        raise InputError(f"has format {version}, but this jaxpmm reads up to {VERSION}; upgrade jaxpmm", path)


@contextlib.contextmanager
def claim(folder: pathlib.Path) -> Iterator[None]:
    """Holds a work folder for one run. The lock dies with its process."""
    if not cluster.is_writer():
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError("another run is using this work folder", folder) from None
    try:
        _check_version(folder)
        yield
    finally:
        lock.release()


def link(source: pathlib.Path, target: pathlib.Path) -> None:
    """Gives a finished file a second name, or copies it where the file system cannot."""
    if target.exists() and target.samefile(source):
        return
    with storage.replacing(target) as partial:
        try:
            os.link(source, partial)
        except OSError:
            shutil.copyfile(source, partial)


class Cache:
    """Several runs, such as the points of a sweep, may share one."""

    def __init__(self, folder: pathlib.Path):
        self.folder = folder
        (folder / "locks").mkdir(parents=True, exist_ok=True)

    def lock(self, name: str) -> contextlib.AbstractContextManager[object]:
        return filelock.FileLock(self.folder / "locks" / name) if cluster.is_writer() else contextlib.nullcontext()

    def entry(self, kind: str, key: str, build: Callable[[pathlib.Path], None]) -> pathlib.Path:
        """The folder `kind-key`, which every process helps to `build` if it is absent."""
        final = self.folder / f"{kind}-{key}"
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
                build(partial)
                cluster.barrier()
            except OSError as error:
                error.filename = error.filename or os.fspath(partial)
                shutil.rmtree(partial, ignore_errors=True)  # On a full disk, give the room back.
                raise
            cluster.on_writer(finish)
        return final
