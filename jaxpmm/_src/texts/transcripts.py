"""Transcripts: Kaldi text, sclite trn, HTK label files and master label files, and plain sentences."""

import os
import re
from collections.abc import Iterator
from pathlib import PureWindowsPath

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems, collecting
from jaxpmm._src.records.types import PathLike
from jaxpmm._src.texts import sheets, spelling, text

_TRN_ID = re.compile(r"\(([^\s()]+)(\s+-?\d+)?\)$")  # Sphinx adds a score after the id
_ID_LIKE = re.compile(r"[\d_]")
_TIME = re.compile(r"[0-9]{1,18}")
_OCTAL = re.compile(rb"\\([0-3][0-7]{2}|.)")
_PAUSES = frozenset({"sil", "sp", "!ENTER", "!EXIT", "!NULL"})
_COLUMNS = (
    "id|uttid|utteranceid|utt|key|segmentid|file|filename|wavfilename|audiofile|audiofilepath|path|audio|wav|clip|"
    "recording|segment|sentenceid|utterance|name",
    "text|transcript|transcription|sentence|words|reference|ref|hypothesis|hyp|utterance",
)

_Lines = list[tuple[int, str]]


def read_transcripts(path: PathLike, problems: Problems | None = None) -> dict[str, tuple[str, ...]]:
    """Reads the words of each utterance, as they are spelt in the file, but without `<s>` and `</s>`.

    A file that begins with `#!MLF!#` is a master label file. One whose lines end in `(id)` is sclite's trn.
    A spreadsheet's columns are found by their names, such as `id` and `text`. Any other has `id word ...` lines.

    Args:
      path: The file.
      problems: Where to record bad lines. Without it they are raised, as one InputError.
    """
    return _read(path, _COLUMNS, problems)


def read_speakers(path: PathLike) -> dict[str, str]:
    """Reads the speaker of each utterance: `id speaker` lines, or a spreadsheet with columns of those names."""
    return {key: " ".join(words) for key, words in _read(path, (_COLUMNS[0], "speaker|speakerid|spk"), None).items()}


def _read(path: PathLike, columns: tuple[str, str], problems: Problems | None) -> dict[str, tuple[str, ...]]:
    with collecting(problems) as problems:
        whole = list(map(spelling.undirected, text.read_lines(path, problems)))
        lines = text.records(whole)
        if not lines:
            problems.warn("the file is empty", path)
        if lines and lines[0][1] == "#!MLF!#":
            rows = _mlf_rows(lines, path, problems)
        elif (named := sheets.named_columns(whole, columns, path, problems)) is not None:
            rows = _sheet_rows(named, path, problems)
        elif sheets.is_named_csv(path) and (cells := sheets.rows(whole, path)):
            _check_unnamed(cells, columns, path)
            rows = _sheet_rows(cells, path, problems)
        elif _is_trn(lines, path):
            rows = _trn_rows(lines, path, problems)
        else:
            tabbed = [(n, line.split("\t")) for n, line in lines if "\t" in line]
            if len(tabbed) > max(1, len(lines) / 2) and any(" " in cell.strip() for _, row in tabbed for cell in row):
                _check_unnamed([(n, line.split("\t")) for n, line in lines], columns, path)
            rows = ((n, key, " ".join(words)) for n, line in lines for key, *words in [line.split()])
        table = text.by_key(rows, path, problems)
    return {key: tuple(w for w in words.split() if w not in ("<s>", "</s>")) for key, (_, words) in table.items()}


def timed_labels(lines: list[str]) -> tuple[str, ...] | None:
    """The words of HTK's `start end label` lines, or None if the lines are not such."""
    rows = [fields for line in lines if (fields := line.split())]
    timed = rows and all(len(row) > 2 and _TIME.fullmatch(row[0]) and _TIME.fullmatch(row[1]) for row in rows)
    # HTK counts in units of 100 ns, so a real label ends far later than any number that is likely to be spoken.
    return tuple(_labels(rows)) if timed and int(rows[-1][1]) >= 100_000 else None


def _sheet_rows(rows: sheets.Rows, path: PathLike, problems: Problems) -> Iterator[tuple[int, str, str]]:
    for n, (key, *words) in rows:
        if key:
            yield n, "_".join(key.split()), " ".join(words)
        else:
            problems.error("this row has no id", path, n)


def _check_unnamed(rows: sheets.Rows, columns: tuple[str, str], path: PathLike) -> None:
    """Without a header that we know, a spreadsheet must plainly be ids and then words."""
    line, first = rows[0]
    remedy = f"name the columns in a header, with 'id' and {columns[1].split('|')[0]!r} among them"
    numbered = [any(map(str.isdigit, cells[0])) and not cells[0].startswith("#") for _, cells in rows]
    brief = all(len(cell.split()) < 3 for cell in first[1:])
    if len(rows) > 2 and brief and not numbered[0] and all(numbered[min(3, len(rows) - 2) :]):
        raise InputError(f"{' '.join(first).strip()!r} looks like a title or a header; {remedy}", path, line)
    widths = [len(cells) for _, cells in rows]
    filled = [sum(map(bool, cells)) for _, cells in rows]
    if len(rows) > 1 and max(filled) > 2 and widths.count(max(widths)) > 0.75 * len(rows):
        raise InputError(f"it is not clear which of its {max(filled)} columns holds the words; {remedy}", path, line)
    if sum(len(cells[0].split()) - max(1, len(" ".join(cells[1:]).split())) for _, cells in rows) > 0:
        raise InputError(f"the first column holds words, and not ids; {remedy}", path, line)


def _is_trn(lines: _Lines, path: PathLike) -> bool:
    if os.fspath(path).lower().endswith((".trn", ".transcription")):
        return any(_TRN_ID.search(line) for _, line in lines)
    # Kaldi text may end in a note such as "(laughs)", or in "WORD(2)". Words repeat; ids do not.
    ids = [m[1] for _, line in lines if (m := _TRN_ID.search(line)) and not line[: m.start()][-1:].strip()]
    if len(ids) <= len(lines) / 2:
        return False
    firsts = {line.split()[0] for _, line in lines}
    if len(firsts) < len(lines) or len(set(ids)) < len(ids):
        return len(firsts) < len(lines)
    # Either column could be the ids. Ids nearly always hold a digit or an underscore; words seldom do.
    first_score, last_score = (sum(map(bool, map(_ID_LIKE.search, c))) / len(c) for c in (firsts, ids))
    return last_score >= first_score


def _trn_rows(lines: _Lines, path: PathLike, problems: Problems) -> Iterator[tuple[int, str, str]]:
    for n, line in lines:
        if match := _TRN_ID.search(line):
            yield n, match[1], line[: match.start()]
        elif not line.startswith(";;"):
            problems.error("other lines end in '(id)', as in a trn file, but this one does not", path, n)


def _mlf_rows(lines: _Lines, path: PathLike, problems: Problems) -> Iterator[tuple[int, str, str]]:
    """HTK writes bytes beyond ASCII in octal, so their encoding is that of all the labels together."""
    entries = list(_mlf_entries(lines, path))
    encoding = text.encoding_of(b"\n".join(words for *_, words in entries), path, problems)
    return ((start, key, words.decode(encoding, "replace")) for start, key, words in entries)


def _mlf_entries(lines: _Lines, path: PathLike) -> Iterator[tuple[int, str, bytes]]:
    remaining = (item for item in lines if item[1] != "#!MLF!#")
    for start, pattern in remaining:
        key = "_".join(PureWindowsPath(pattern.strip('"“”')).stem.split())  # takes either slash
        if not (_is_pattern(pattern) and key):
            raise InputError('expected the name of a label file in quotes, such as "*/id.lab"', path, start)
        rows, line = [], ""
        for _, line in remaining:
            if line == "." or (_is_pattern(line) and line[:-1].endswith((".lab", ".rec"))):
                break
            rows.append(line.split())
        if line != ".":
            raise InputError(f"the labels of {key!r} do not end with a line that holds only '.'", path, start)
        yield start, key, b" ".join(_raw_labels(rows))


def _is_pattern(line: str) -> bool:
    return line[0] in '"“' and line[-1] in '"”'


def _labels(rows: list[list[str]]) -> list[str]:
    data = b" ".join(_raw_labels(rows))
    return data.decode(text.encoding_of(data, "", Problems()), "replace").split()


def _raw_labels(rows: list[list[str]]) -> Iterator[bytes]:
    """The words in HTK's `[start [end]] label [score] [word]` lines; of several alternatives, the first."""
    rows = rows[: rows.index(["///"])] if ["///"] in rows else rows
    entries = []
    for row in rows:
        times = next(i for i, field in enumerate(row) if i in (2, len(row) - 1) or not _TIME.fullmatch(field))
        label, *rest = row[times:]
        entries.append([label] + [field for field in rest if not re.fullmatch(r"-?\d+\.\d*(e[-+]?\d+)?", field)])
    # An alignment of phones gives each word beside its first phone.
    depth = max(map(len, entries), default=0)
    for label in (entry[-1] for entry in entries if len(entry) == depth and entry[-1] not in _PAUSES):
        if len(label) > 2 and label[0] == label[-1] and label[0] in "\"'":
            label = label[1:-1]
        yield _OCTAL.sub(lambda m: bytes([int(m[1], 8)]) if len(m[1]) == 3 else m[1], label.encode())
