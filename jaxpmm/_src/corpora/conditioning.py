"""The user's own conditioning values, for variable-parameter HMMs."""

import itertools
import os
import re
from collections.abc import Container, Iterable

import numpy as np

from jaxpmm._src.corpora import archives
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import collecting, listing
from jaxpmm._src.texts import sheets, spelling, text

_THOUSANDS = re.compile(r"\D?\d{1,3}(\s\d{3})+([.,]\d+)?")


def read_conditioning(path: str | os.PathLike[str], ids: Iterable[str]) -> dict[str, np.ndarray]:
    """Reads `id value` lines, `id value value ...` lines that span the utterance, or an `.ark` of [T, d] matrices."""
    ids = dict.fromkeys(ids)
    if os.fspath(path).endswith(".ark"):
        values = {key: matrix for key, _, matrix in archives.read_ark(path)}
    else:
        values = _table(path, ids)
    if bad := [key for key, value in values.items() if not value.size or not np.isfinite(value).all()]:
        raise InputError(f"these utterances have no value, or one that is not finite: {listing(bad)}", path)
    if missing := [key for key in ids if key not in values]:
        raise InputError(f"has no conditioning value for {listing(missing)}", path)
    return values


def _table(path: str | os.PathLike[str], ids: Container[str]) -> dict[str, np.ndarray]:
    def is_heading(row: tuple[int, list[str]]) -> bool:
        """A comment, a title or the name of one column of values. Several names would leave the choice open."""
        key, *cells = filter(None, row[1])
        return key not in ids and (key.startswith("#") or (len(cells) < 2 and np.isnan(_numbers(cells)).all()))

    values = {}
    with collecting(None) as problems:
        lines = list(map(spelling.undirected, text.read_lines(path, problems)))
        table = sheets.rows(lines, path) if sheets.is_named_csv(path) else None
        rows = list(itertools.dropwhile(is_heading, table or [(n, line.split()) for n, line in text.records(lines)]))
        if spaced := next((line for line, cells in rows if any(map(_THOUSANDS.fullmatch, cells))), None):
            raise InputError(
                "a cell may be one number or several; leave out the spaces between thousands", path, spaced
            )
        keyed = ((line, key, " ".join(cells).strip()) for line, (key, *cells) in rows)
        for key, (line, fields) in text.by_key(keyed, path, problems).items():
            numbers = _numbers(fields.split())
            if (abs(numbers) < np.finfo(np.float32).max).all():
                values[key] = numbers.astype(np.float32)
            else:
                problems.error(f"expected an id and then only finite numbers, not {key!r} and {fields!r}", path, line)
    return values


def _numbers(fields: list[str]) -> np.ndarray:
    return np.array([text.to_number(field) for field in fields])
