"""The one exception that means "the input is at fault, not the program", and the wording of errors."""

import contextlib
import difflib
import os
from collections.abc import Iterable, Iterator, Sequence


class InputError(ValueError):
    """A problem that the user can mend. The command prints it without a traceback."""

    def __init__(self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None):
        place = "" if path is None else f"{os.fspath(path)}: " if line is None else f"{os.fspath(path)}:{line}: "
        super().__init__(place + cause)
        self.cause, self.path, self.line = cause, path, line


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Puts `path` into an OSError that names no file, as a failed write's does not."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = os.fspath(path)
        raise


def nearest(name: str, names: Iterable[str]) -> str:
    """The end of a message about a wrong name: the valid name that is most like it."""
    return "".join(f"; did you mean {match}?" for match in difflib.get_close_matches(name, list(names), 1, 0.0))


def require_one_of(option: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        listed = ", ".join(choices) or "(there are none)"
        raise InputError(f"{option} must be one of {listed}, not {value!r}{nearest(str(value), choices)}")


def require_positive(options: object, *names: str) -> None:
    for name in names:
        if not getattr(options, name) > 0:
            raise InputError(f"{name} must be positive, not {getattr(options, name)}")
