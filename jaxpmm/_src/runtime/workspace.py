"""A work folder's cache of finished work.

An entry is a folder named by everything that went into it, code too. It is built under another name and then
renamed, so it is either whole or absent, and a change of input makes a new entry.
"""

import contextlib
import json
import os
import pathlib
import shutil
from collections.abc import Callable, Iterator
from typing import Any

import filelock
from absl import logging

from jaxpmm._src import backend, storage
from jaxpmm._src.data.problems import listing
from jaxpmm._src.errors import InputError, naming
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.runtime import fingerprint
from jaxpmm._src.training import cluster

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


def name_of(kind: str, inputs: Any, code: fingerprint.Manifest) -> str:
    return f"{kind}-{FORMAT.digest(inputs, code, backend.current())}"


class Cache:
    """Several runs, such as the points of a sweep, may share one."""

    def __init__(self, folder: pathlib.Path):
        self.folder = folder
        (folder / "locks").mkdir(parents=True, exist_ok=True)

    def lock(self, name: str) -> contextlib.AbstractContextManager[object]:
        return filelock.FileLock(self.folder / "locks" / name) if cluster.is_writer() else contextlib.nullcontext()

    def made_by(
        self, kind: str, inputs: Any, code: tuple[Any, ...], build: Callable[[pathlib.Path], None]
    ) -> pathlib.Path:
        """The entry for these inputs and the present state of the functions and classes in `code`."""
        return self.entry(name_of(kind, inputs, fingerprint.reached(*code)), build)

    def explain(self, title: str, recipe: str, manifest: fingerprint.Manifest) -> None:
        """Logs why work on the same data and settings, which `recipe` names, is about to be done again."""
        path = self.folder / "code" / f"{recipe}.safetensors"
        if path.exists() and (changed := fingerprint.changes(FORMAT.load(path), manifest)):
            logging.info("%s runs again, since this code has changed: %s", title, listing(changed, 8))
        elif (self.folder / recipe).exists():
            logging.info("%s runs again, since an earlier release made it", title)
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
