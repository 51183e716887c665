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


class Tier(NamedTuple):
    """A tier as it stands in its file, with its labelled (start, end, text). Each of the `points` ends as it starts."""

    name: str
    rows: list[tuple[float, float, str]]
    points: bool
    end: float


def read_tiers(path: PathLike, problems: Problems) -> list[Tier]:
    tokens = _Tokens("\n".join(text.read_lines(path, problems)), path)
    if not tokens.string().startswith("ooTextFile") or tokens.string() != "TextGrid":
        raise InputError("not a TextGrid in one of Praat's text formats", path, 1)
    tokens.span()
    tiers: list[Tier] = []
    for _ in range(int(tokens.number())):
        points, name, (_, end) = tokens.string() != "IntervalTier", tokens.string(), tokens.span()
        rows = []
        for _ in range(int(tokens.number())):
            start, stop = (tokens.number(),) * 2 if points else tokens.span()
            rows.append((start, stop, tokens.string()))
        if any(tier.name == name for tier in tiers):
            name = f"{name} {len(tiers) + 1}"  # Praat allows two of one name, but they must be told apart.
        tiers.append(Tier(name, [row for row in rows if points or row[2].strip()], points, end))
    return tiers


def read_textgrid(path: PathLike, problems: Problems) -> list[tuple[str, list[Interval]]]:
    """Returns the name and the labelled intervals of each interval tier."""
    tiers = [tier for tier in read_tiers(path, problems) if not tier.points]
    if not tiers:
        raise InputError("the TextGrid has no interval tier", path)
    return [(tier.name, [Interval(a, b, tuple(label.split())) for a, b, label in tier.rows]) for tier in tiers]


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
