"""Tables of results, as aligned text and as CSV."""

import csv
import io
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]
"""A table. Its columns are the keys in order of first appearance; an absent key or None is an empty cell."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def results_table(results: Mapping[str, Any]) -> str:
    """The systems of `results.json`: parent, size, training time and the WER of each set."""
    rows = [
        {
            "system": name,
            "parent": system.get("parent"),
            "Gaussians": system.get("gaussians"),
            "parameters": system.get("parameters"),
            "train s": system.get("train_seconds"),
        }
        | {f"{set_name} WER %": figures["wer"] for set_name, figures in system.get("sets", {}).items()}
        for name, system in results["systems"].items()
    ]
    formats = {column: ".2f" for column in _columns(rows) if column.endswith("WER %")}
    return text_table(rows, formats | {"Gaussians": ",", "parameters": ",", "train s": ".1f"})


def text_table(rows: Rows, formats: Mapping[str, str] | None = None) -> str:
    """Aligned text, with numbers to the right. `formats` gives a column's format for numbers, such as ".2f"."""
    columns = []
    for name in _columns(rows):
        values = [row.get(name) for row in rows]
        cells = [_cell(value, (formats or {}).get(name)) for value in (name, *values)]
        width = max(map(_width, cells))
        right = any(isinstance(value, numbers.Real) for value in values)
        paddings = [" " * (width - _width(cell)) for cell in cells]
        columns.append([padding + cell if right else cell + padding for cell, padding in zip(cells, paddings)])
    return "".join("  ".join(line).rstrip() + "\n" for line in zip(*columns))


def csv_table(rows: Rows) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe; numbers never do."""
    columns = _columns(rows)
    lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in rows)] if rows else []
    csv.writer(text := io.StringIO()).writerows([_inert(value) for value in line] for line in lines)
    return text.getvalue()


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _cell(value: Any, number_format: str | None) -> str:
    if value is None:
        return "-"
    if isinstance(value, numbers.Real) and (number_format or not isinstance(value, numbers.Integral)):
        return format(value, number_format or ".6g")
    return "".join(c if c.isprintable() else " " for c in str(value))


def _width(text: str) -> int:
    """Columns on a terminal: none for a combining mark, two for a Chinese character."""
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _inert(value: Any) -> Any:
    if value is None or isinstance(value, numbers.Real):
        return value
    text = str(value).strip()  # A sign that stands alone, as X-SAMPA's schwa does, is no formula.
    return f"'{value}" if text.startswith(_FORMULA_STARTS) and len(text) > 1 else value
