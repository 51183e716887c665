"""Gathers what is wrong with the input, so that the user hears of all of it at once."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from absl import logging

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.types import PathLike

_SHOWN = 50  # problems in one message


class Problem(NamedTuple):
    """An "error", which stops a run, or a "warning", which does not."""

    severity: str
    path: str | None
    line: int | None
    cause: str

    def __str__(self) -> str:
        return str(InputError(self.cause, self.path, self.line))


class Problems:
    """The distinct problems found so far, in order."""

    def __init__(self) -> None:
        self._found: dict[Problem, None] = {}

    def __iter__(self) -> Iterator[Problem]:
        return iter(self._found)

    @property
    def failed(self) -> bool:
        return any(problem.severity == "error" for problem in self)

    def add(self, severity: str, cause: str, path: PathLike | None = None, line: int | None = None) -> None:
        self._found[Problem(severity, None if path is None else os.fspath(path), line, cause)] = None

    def error(self, cause: str, path: PathLike | None = None, line: int | None = None) -> None:
        self.add("error", cause, path, line)

    def warn(self, cause: str, path: PathLike | None = None, line: int | None = None) -> None:
        self.add("warning", cause, path, line)

    @contextlib.contextmanager
    def catching(self) -> Iterator[None]:
        """Records an InputError, and goes on after the block."""
        try:
            yield
        except InputError as error:
            self.error(error.cause, error.path, error.line)

    def settle(self) -> None:
        """Logs the warnings, and raises one InputError that lists the errors."""
        warnings = [problem for problem in self if problem.severity == "warning"]
        errors = [problem for problem in self if problem.severity == "error"]
        for message in _messages(warnings):
            logging.warning("%s", message)
        if len(errors) == 1:
            raise InputError(errors[0].cause, errors[0].path, errors[0].line)
        if errors:
            raise InputError("\n  ".join([f"{len(errors)} errors in the input:", *_messages(errors)]))


@contextlib.contextmanager
def collecting(problems: Problems | None) -> Iterator[Problems]:
    """Yields the caller's collection if there is one, or else a new one that is settled after the block."""
    if problems is not None:
        yield problems
        return
    problems = Problems()
    with problems.catching():
        yield problems
    problems.settle()


def listing(items: Sequence[str], shown: int = 20) -> str:
    """Joins the first items with commas, and counts the rest."""
    return ", ".join(items[:shown]) + (f" and {len(items) - shown} more" if len(items) > shown else "")


def _messages(problems: list[Problem]) -> list[str]:
    rest = [f"and {len(problems) - _SHOWN} more"] if len(problems) > _SHOWN else []
    return [str(problem) for problem in problems[:_SHOWN]] + rest
