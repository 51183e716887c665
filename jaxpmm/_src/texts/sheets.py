"""Tables as spreadsheets save them: cells parted by commas, semicolons or tabs, under a title and column names."""

import csv
import itertools
import os
import re
from collections.abc import Iterator, Sequence

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import PathLike

Rows = list[tuple[int, list[str]]]
"""The number and the cells of each line that is not blank."""

_SEPARATORS = "\t;,"
_TITLE_LINES = 10
_FIRST_CELL = re.compile(r'\s*(?:"(?:[^"]|"")*+"|[^\t;,]*+)([\t;,]?)')
_UNSPACED_CELL = re.compile(r'(?:"(?:[^"]|"")*+"|[^\s;,]++)(?:([;,])(?=\S))?')
_QUOTED_CELL = re.compile(r'(?<![^\t])"((?:[^"\t]|"")*+)"(?![^\t])')
_WHOLE_CELL = re.compile(r'(?<![^\t\n])"(?:(?:[^"\t]|"")*+|(?:[^"\n]|"")*+)"(?![^\t\n])')
_BARE_QUOTE = re.compile(r'(?<![^\t\n]) *"')


def is_named_csv(path: PathLike) -> bool:
    return os.fspath(path).lower().removesuffix(".gz").endswith(".csv")


def unquoted(line: str) -> str:
    """A line less the quotes that a spreadsheet puts around cells that are parted by tabs. Bare quotes stay."""
    return (
        _QUOTED_CELL.sub(lambda cell: cell[1].replace('""', '"'), line)
        if '"' in line and "\t" in line.strip()
        else line
    )


def rows(lines: Sequence[str], path: PathLike) -> Rows | None:
    """The cells of a CSV file, or None if no separator follows the first cell of nearly every line."""
    first_cell = _FIRST_CELL if is_named_csv(path) else _UNSPACED_CELL
    # Only what follows the first cell counts, since sentences have commas of their own.
    marks = [m[1] for line in lines if line.strip(_SEPARATORS + " ") and (m := first_cell.match(line))]
    marks = [mark or "" for mark in marks if mark or not is_named_csv(path)]
    try:
        sample = "\n".join(f"a{mark}b" for mark in marks[:: -1 - len(marks) // 10])
        separator = csv.Sniffer().sniff(sample, _SEPARATORS).delimiter
    except csv.Error:
        if is_named_csv(path) and any(marks):
            raise InputError("its rows do not agree on a comma, semicolon or tab between the columns", path) from None
        return None
    return list(_cells(lines, separator, path))


def named_columns(lines: Sequence[str], names: Sequence[str], path: PathLike, problems: Problems) -> Rows | None:
    """The wanted cells of each row under a header, or None if the table has no header that names the first and last.

    Args:
      lines: The file's lines.
      names: For each column, the names that it goes by, as `best|other|...`, in lower case and without spaces.
      path: The file.
      problems: Where to record the lines above the header, which are left out.
    """
    top = list(itertools.islice(((n, line) for n, line in enumerate(lines, 1) if line.strip("\t;, ")), _TITLE_LINES))
    for (n, line), separator in itertools.product(top, _SEPARATORS):
        header = [re.sub(r"[\W_]", "", cell).lower() for cell in next(csv.reader([line[:10_000]], delimiter=separator))]
        fitting = [[name for name in own.split("|") if name in header] for own in names]
        found = [header.index(own[0]) if own else None for own in fitting]
        if found[0] is None or found[-1] is None or found[0] == found[-1]:
            continue
        if repeated := [own[0] for own in fitting if own and header.count(own[0]) > 1]:
            raise InputError(f"two columns are named {repeated[0]!r}", path, n)
        best, rivals = names[-1].split("|")[0], [name for name in fitting[-1] if name not in fitting[0]]
        if len(rivals) > 1 and best not in rivals:
            raise InputError(f"the column to read may be {' or '.join(map(repr, rivals))}; name it {best!r}", path, n)
        if n > top[0][0]:
            problems.warn(f"what stands above the header on line {n} is left out", path, top[0][0])
        table = []
        for number, cells in _cells(lines[n:], separator, path, n):
            if any(cells[len(header) :]):
                # A separator that was typed without quotes can be mended only in the last column.
                if found[-1] != len(header) - 1:
                    raise InputError(
                        f"more cells than the header has; quote any that holds {separator!r}", path, number
                    )
                cells[found[-1] :] = [" ".join(cells[found[-1] :])]
            wanted = [cells[i] if i < len(cells) else "" for i in found if i is not None]
            if any(wanted) and lines[number - 1] != line:  # The header comes again where sheets were joined.
                table.append((number, wanted))
        return table
    return None


def _cells(lines: Sequence[str], separator: str, path: PathLike, before: int = 0) -> Iterator[tuple[int, list[str]]]:
    # Programs write tab-separated text with bare quotes in it, which must not join rows.
    if separator == "\t" and _BARE_QUOTE.search(_WHOLE_CELL.sub("", "\n".join(lines))):
        reader = csv.reader(map(unquoted, lines), delimiter=separator, quoting=csv.QUOTE_NONE)
    else:
        reader = csv.reader(
            (x.strip(" ") + "\n" for x in lines), delimiter=separator, strict=True, skipinitialspace=True
        )
    start = before + 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield start, [cell.strip() for cell in row]
            start = before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"not a row of CSV: {error}", path, start) from None
