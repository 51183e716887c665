"""The n-gram lines of an ARPA file, a block at a time. A compiled scan takes the plain ones, and Python the rest."""

import functools
import math
from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.types import PathLike
from jaxpmm._src.texts import text

_NEVER = -99.0  # the format's stand-in for the logarithm of zero
_WORTH_COMPILING = 2**18  # bytes
_BLANK, _PLAIN, _ODD = range(3)


class Entries(NamedTuple):
    """N n-grams: their words [N, order], their natural log probability and back-off weight [N, 2], and their lines."""

    grams: np.ndarray
    weights: np.ndarray
    lines: np.ndarray


@numba.njit(cache=True, nogil=True)
def _token(data: np.ndarray, at: int) -> tuple[int, int, int]:
    """The start, the end and a hash, never 0, of the line's next field. It is empty at the end of the line."""
    while data[at] == 32 or data[at] == 9:
        at += 1
    start, hashed = at, -3750763034362895579  # FNV-1a
    while data[at] != 32 and data[at] != 9 and data[at] != 10:
        hashed, at = (hashed ^ int(np.int64(data[at]))) * 1099511628211, at + 1
    return start, at, hashed if hashed else 1


@numba.njit(cache=True, nogil=True)
def _slot(table: np.ndarray, hashed: int) -> int:
    """The row of `table` that holds the hash, or else an empty one."""
    slot = (hashed ^ hashed >> 32) & (len(table) - 1)
    while table[slot, 0] != 0 and table[slot, 0] != hashed:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@numba.njit(cache=True, nogil=True)
def _fill(table: np.ndarray, words: np.ndarray, values: np.ndarray) -> None:
    end = -1
    for value in values:
        _, end, hashed = _token(words, end + 1)
        slot = _slot(table, hashed)
        table[slot, 0], table[slot, 1] = hashed, value


@numba.njit(cache=True, nogil=True)
def _decimal(data: np.ndarray, start: int, end: int) -> float:
    """The value of digits with perhaps a minus sign and a point. Anything else gives NaN."""
    negative, value, divisor, point = data[start] == 45, 0.0, 1.0, False
    for at in range(start + negative, end):
        if 48 <= data[at] <= 57:
            value, divisor = 10 * value + (data[at] - 48), divisor * (10 if point else 1)
        elif data[at] == 46 and not point:
            point = True
        else:
            return np.nan
    return np.nan if end - start <= negative + point else (-value if negative else value) / divisor


@numba.njit(cache=True, nogil=True)
def _scan(data: np.ndarray, table: np.ndarray, grams: np.ndarray, weights: np.ndarray, kinds: np.ndarray) -> None:
    at = 0
    for line in range(len(kinds)):
        start, at, _ = _token(data, at)
        blank, score = start == at, _decimal(data, start, at)
        plain = score <= 0
        for k in range(grams.shape[1]):
            _, at, hashed = _token(data, at)
            slot = _slot(table, hashed)
            grams[line, k], plain = table[slot, 1], plain and table[slot, 0] != 0
        start, at, _ = _token(data, at)
        backoff = _decimal(data, start, at) if start < at else 0.0
        start, at, _ = _token(data, at)
        weights[line, 0], weights[line, 1] = score, backoff
        kinds[line] = _BLANK if blank else _PLAIN if plain and backoff < -_NEVER and start == at else _ODD
        while data[at] != 10:
            at += 1
        at += 1


class LineReader:
    """Reads the n-grams of `path`, whose words have the numbers in `index`; -1 marks a word to skip."""

    def __init__(self, index: dict[str, int], path: PathLike):
        self._index, self._path = index, path

    @functools.cached_property
    def _table(self) -> np.ndarray:
        table = np.zeros((4 << len(self._index).bit_length(), 2), np.int64)
        words = np.frombuffer("".join(word + "\n" for word in self._index).encode(), np.uint8)
        _fill(table, words, np.array(list(self._index.values())))
        return table

    def _fields(self, fields: list[str], order: int, line: int) -> tuple[list[int], tuple[float, float]]:
        score = text.to_number(fields[0])
        backoff = text.to_number(fields[-1]) if len(fields) == order + 2 else 0.0
        if not (order < len(fields) <= order + 2 and score < -_NEVER and backoff < -_NEVER):  # NaN fails too
            cause = f"expected a log probability, {order} word(s) and perhaps a back-off weight"
            raise InputError(cause, self._path, line)
        if score > 1e-3:  # some toolkits round a little past zero
            raise InputError(f"the log probability {fields[0]} is above zero", self._path, line)
        try:
            return [self._index[word] for word in fields[1 : order + 1]], (score, backoff)
        except KeyError as error:
            raise InputError(f"the word {error} has no unigram", self._path, line) from None

    def __call__(self, block: bytes, first_line: int, order: int) -> tuple[Entries, int]:
        """The entries of whole lines, and their number with those that are skipped."""
        size, data = block.count(b"\n"), np.frombuffer(block, np.uint8)
        grams, weights, kinds = np.zeros((size, order), np.int32), np.zeros((size, 2)), np.full(size, _ODD, np.int8)
        if len(block) > _WORTH_COMPILING:
            _scan(data, self._table, grams, weights, kinds)
        if len(odd := np.flatnonzero(kinds == _ODD)):
            starts = np.append(0, np.flatnonzero(data == 10) + 1)
            for i in odd.tolist():
                if fields := block[starts[i] : starts[i + 1]].decode().split():
                    grams[i], weights[i] = self._fields(fields, order, first_line + i)
                else:
                    kinds[i] = _BLANK
        kept = np.flatnonzero((kinds != _BLANK) & (grams >= 0).all(1))
        weights = np.maximum(weights[kept], _NEVER)
        weights[weights[:, 0] == _NEVER, 0] = -np.inf
        found = Entries(grams[kept], (weights * math.log(10)).astype(np.float32), (first_line + kept).astype(np.uint32))
        return found, int((kinds != _BLANK).sum())
