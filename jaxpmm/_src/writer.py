"""The one way in which output is written. It never replaces or deletes what it did not write, or what has changed.

Each folder that it writes to gets a hidden record, with a line for each file written: its hash and its name. The line
is added before the file appears, so after a kill the old file and the new one are both known.
"""

import contextlib
import enum
import hashlib
import os
import pathlib
import shutil
import urllib.parse
from collections.abc import Callable, Iterable, Iterator

from jaxpmm._src import storage
from jaxpmm._src.errors import InputError, naming

RECORD = ".jaxpmm-written"
_SHOWN = 10


class Clash(enum.Enum):
    """Why a path cannot be written."""

    INPUT = "is an input of this command, so it cannot also be an output"
    FOREIGN = "is in the way, and there is no record that jaxpmm wrote it"
    CHANGED = "has been changed since jaxpmm wrote it"
    TWICE = "is named for two outputs"
    NO_FOLDER = "cannot be written: its folder is a file, or is read-only"


def _hash(path: pathlib.Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _quoted(path: pathlib.Path) -> str:
    return urllib.parse.quote(os.fsencode(path.name))


def _identity(path: str | os.PathLike[str]) -> tuple[int, int]:
    """The same for all the names of one file."""
    status = os.stat(path)
    return status.st_dev, status.st_ino


class Writer:
    """Writes one command's files, each whole or not at all.

    Args:
      inputs: The files that the command reads.
      own: For a kind of file that shows by itself that it is ours and whole: the test of that. No record is then kept.
    """

    def __init__(
        self, inputs: Iterable[str | os.PathLike[str] | None] = (), own: Callable[[pathlib.Path], bool] | None = None
    ):
        self._inputs = {_identity(path) for path in set(inputs) if path and os.path.isfile(path)}
        self._own, self._records = own, dict[pathlib.Path, dict[str, set[str]]]()

    def _hashes(self, path: pathlib.Path) -> set[str]:
        """Of all that has been written at a path."""
        if path.parent not in self._records:
            record, known = path.with_name(RECORD), dict[str, set[str]]()
            for line in record.read_text("ascii", "replace").splitlines() if record.is_file() else ():
                value, _, name = line.partition(" ")
                known.setdefault(name, set()).add(value)
            self._records[path.parent] = known
        return self._records[path.parent].setdefault(_quoted(path), set())

    def adopt(self, path: pathlib.Path, content: pathlib.Path | None = None) -> None:
        """Records a file as ours, or the `content` that is about to take its name."""
        value = _hash(content or path)
        with naming(path), path.with_name(RECORD).open("a", encoding="ascii") as record:
            record.write(f"\n{value} {_quoted(path)}")  # A line that a full disk cut short spoils no other.
        if path.parent in self._records:
            self._hashes(path).add(value)

    def clash(self, path: pathlib.Path) -> Clash | None:
        """What stops a path from being written, if anything does."""
        if not os.path.lexists(path):
            folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
            return None if folder.is_dir() and os.access(folder, os.W_OK) else Clash.NO_FOLDER
        if not path.is_file():
            return Clash.FOREIGN
        if _identity(path) in self._inputs:
            return Clash.INPUT
        if not path.stat().st_size:
            return None  # Such as `mktemp` makes. There is nothing to lose.
        if self._own:
            return None if self._own(path) else Clash.FOREIGN
        if not self._hashes(path):
            return Clash.FOREIGN
        return None if _hash(path) in self._hashes(path) else Clash.CHANGED

    def require(self, paths: Iterable[pathlib.Path]) -> None:
        """Raises an InputError that lists the paths that cannot be written. Call it before the work."""
        found, seen = [], set()
        for path in paths:
            if clash := Clash.TWICE if (real := os.path.realpath(path)) in seen else self.clash(path):
                found.append(f"{path}: {clash.value}")
            seen.add(real)
        if found:
            more = [f"and {len(found) - _SHOWN} more"] * (len(found) > _SHOWN)
            advice = "Nothing was replaced. Move what is in the way, or choose another place for the output"
            raise InputError("\n  ".join([*found[:_SHOWN], *more, advice]))

    @contextlib.contextmanager
    def replacing(self, path: pathlib.Path) -> Iterator[pathlib.Path]:
        """Yields a temporary path, which takes the place of `path` if the block ends well."""
        self.require([path])
        path.parent.mkdir(parents=True, exist_ok=True)
        with storage.replacing(path) as partial:
            yield partial
            if not self._own:
                self.adopt(path, partial)

    def write(self, path: pathlib.Path, content: bytes | str) -> None:
        with self.replacing(path) as partial:
            partial.write_bytes(content if isinstance(content, bytes) else content.encode(errors="replace"))

    def link(self, source: pathlib.Path, path: pathlib.Path) -> None:
        if not (path.exists() and path.samefile(source)):
            with self.replacing(path) as partial:
                link_or_copy(source, partial)

    def is_ours(self, path: pathlib.Path) -> bool:
        """Whether a file is there just as we wrote it."""
        return path.is_file() and bool(self._hashes(path)) and not self.clash(path)

    def remove(self, paths: Iterable[pathlib.Path]) -> None:
        """Deletes those of the files that are just as we wrote them."""
        for path in filter(self.is_ours, list(paths)):
            path.unlink(missing_ok=True)


def link_or_copy(source: pathlib.Path, target: pathlib.Path) -> None:
    """Gives a finished file a second name, or copies it where the file system cannot."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
