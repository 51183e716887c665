"""Reads the interval tiers of Praat's TextGrids, in the long or the short text format."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxpmm._src.data import text
from jaxpmm._src.data.problems import Problems
from jaxpmm._src.data.types import PathLike
from jaxpmm._src.errors import InputError

# In both formats the data are the quoted strings and the free-standing numbers; all else is comment.
_TOKEN = re.compile(r'"(?P<string>(?:[^"]|"")*+)"|![^\n]*|(?P<number>[-+]?\d[^\s"]*)|[^\s"=]+')


class Interval(NamedTuple):
    start: float
    end: float
    words: tuple[str, ...]


def read_textgrid(path: PathLike, problems: Problems) -> list[tuple[str, list[Interval]]]:
    """Returns the name and the labelled intervals of each interval tier."""
    tokens = _Tokens("\n".join(text.read_lines(path, problems)), path)
    if not tokens.string().startswith("ooTextFile") or tokens.string() != "TextGrid":
        raise InputError("not a TextGrid in one of Praat's text formats", path, 1)
    tokens.span()
    tiers = []
    for _ in range(int(tokens.number())):
        kind, name, _span = tokens.string(), tokens.string(), tokens.span()
        count = range(int(tokens.number()))
        if kind == "IntervalTier":
            intervals = [Interval(*tokens.span(), tuple(tokens.string().split())) for _ in count]
            tiers.append((name, [interval for interval in intervals if interval.words]))
        else:
            for _ in count:
                tokens.number(), tokens.string()
    if not tiers:
        raise InputError("the TextGrid has no interval tier", path)
    return tiers


class _Tokens:
    def __init__(self, content: str, path: PathLike):
        self._content, self._path, self._position = content, path, 0
        self._matches: Iterator[re.Match[str]] = (match for match in _TOKEN.finditer(content) if match.lastgroup)

    def string(self) -> str:
        return self._next("string").replace('""', '"')

    def number(self) -> float:
        value = text.to_number(self._next("number"))
        if not math.isfinite(value):
            raise self._error("expected a number")
        return value

    def span(self) -> tuple[float, float]:
        start, end = self.number(), self.number()
        if end < start:
            raise self._error("the interval ends before it starts")
        return max(start, 0.0), max(end, 0.0)

    def _next(self, kind: str) -> str:
        match = next(self._matches, None)
        if match is None:
            raise self._error("the TextGrid is cut short")
        self._position = match.start()
        if match.lastgroup != kind:
            raise self._error(f"expected a {kind}")
        return match[kind]

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self._path, self._content.count("\n", 0, self._position) + 1)
