"""The one place where bytes become lines: compression, encodings, line ends and white space."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterable, Iterator

from jaxpmm._src.data import limits
from jaxpmm._src.data.problems import Problems
from jaxpmm._src.data.types import PathLike
from jaxpmm._src.errors import InputError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Byte-order marks (`cat` leaves them inside files), zero-width spaces, soft hyphens and DOS's end-of-file mark.
_INVISIBLE = "\ufeff\u200b\u00ad\x1a"
_CONTROL = re.compile("[\x00-\x08\x0e-\x1b]")


def read_lines(path: PathLike, problems: Problems) -> list[str]:
    """Returns every line of a text file, which may be gzipped, without its line end."""
    text = _decode(_read_bytes(path), path, problems).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"not plain text: it holds the control character {control.group()!r}", path, line)
    if text.count("\n") > limits.TEXT_LINES:
        raise InputError(f"more than the limit of {limits.TEXT_LINES:,} lines", path)
    lines = text.split("\n")
    if max(map(len, lines)) > limits.LINE_CHARACTERS:
        line = next(n for n, content in enumerate(lines, 1) if len(content) > limits.LINE_CHARACTERS)
        raise InputError(f"the line is longer than the limit of {limits.LINE_CHARACTERS:,} characters", path, line)
    return lines


def read_rows(path: PathLike, problems: Problems) -> Iterator[tuple[int, list[str]]]:
    """Yields the number and the fields of each line that is not blank."""
    return ((n, fields) for n, line in enumerate(read_lines(path, problems), 1) if (fields := line.split()))


def read_table(path: PathLike, problems: Problems) -> dict[str, tuple[int, str]]:
    """Reads `key value` lines as {key: (line number, value)}. The value keeps its inner spaces."""
    rows = ((n, line.strip().split(None, 1)) for n, line in enumerate(read_lines(path, problems), 1))
    return by_key(((n, row[0], "".join(row[1:])) for n, row in rows if row), path, problems)


def by_key(rows: Iterable[tuple[int, str, str]], path: PathLike, problems: Problems) -> dict[str, tuple[int, str]]:
    """Indexes (line number, key, value) rows by key. A key that comes twice is an error."""
    table: dict[str, tuple[int, str]] = {}
    for line, key, value in rows:
        if key in table:
            problems.error(f"the id {key!r} is on both line {table[key][0]} and line {line}", path, line)
        else:
            table[key] = line, value
    return table


def to_number(field: str) -> float:
    """Reads a number, with a decimal point or comma. Anything else gives NaN."""
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return math.nan


def _read_bytes(path: PathLike) -> bytes:
    data = bytearray()
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while block := stream.read(2**20):
                data += block
                if len(data) > limits.TEXT_BYTES:
                    raise InputError(f"more than the limit of {limits.TEXT_BYTES:,} bytes of text", path)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip file is damaged or cut short ({error})", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    return bytes(data)


def _decode(data: bytes, path: PathLike, problems: Problems) -> str:
    if wide := _wide_encoding(data):
        try:
            return data.decode(wide)
        except UnicodeDecodeError as error:
            raise InputError(f"begins as {wide.upper()} text, but byte {error.start} is not", path) from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
    problems.warn("not UTF-8; read as Windows-1252 (Latin-1). If that is wrong, save the file as UTF-8", path, line)
    # Line by line, so that a file joined from both encodings keeps its UTF-8 parts.
    return "".join(map(decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero high bytes of its spaces and ASCII letters.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), min(len(data), 4096) / 32):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode_line(line: bytes) -> str:
    """Decodes UTF-8, or else Windows-1252, or else Latin-1."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return line.decode(encoding)
        except UnicodeDecodeError:
            continue
    return line.decode("latin-1")
