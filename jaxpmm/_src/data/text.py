"""The one place where bytes become lines: compression, encodings, line ends and white space."""

import codecs
import csv
import gzip
import itertools
import math
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator

import charset_normalizer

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
_PLAIN, _CHUNK = b"\t\n" + bytes(range(32, 127)), 2**20
_CONTROL = re.compile("[\x00-\x08\x0e-\x1b]")
_QUOTED_CELL = re.compile(r'(?<![^\t])"((?:[^"\t]|"")*+)"(?![^\t])')
_NOT_UTF8 = re.compile("[\udc80-\udcff]")  # the bytes that "surrogateescape" could not decode
_WINDOWS_1252 = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def read_lines(path: PathLike, problems: Problems) -> list[str]:
    """Returns every line of a text file, which may be gzipped, without its line end."""
    return _lines(_joined(_chunks(path), path), path, problems)


def read_blocks(path: PathLike, problems: Problems) -> Iterator[bytes]:
    """The same lines in UTF-8, each with a line feed, in blocks. There is no limit but for UTF-16 and UTF-32."""
    chunks, before = _chunks(path), 0
    rest = next(chunks, b"")
    if _wide_encoding(rest):
        rest = _joined(itertools.chain([rest], chunks), path)
    for chunk in itertools.chain(chunks, [b""]):
        end = rest.rfind(b"\n") + 1 or rest.rstrip(b"\r").rfind(b"\r") + 1 if chunk else len(rest)
        block, rest = rest[:end], rest[end:] + chunk
        if len(rest) - len(chunk) > 4 * limits.LINE_CHARACTERS:
            raise _too_long(path, before + block.count(b"\n") + 1)
        if block.translate(None, _PLAIN):
            block = "\n".join(_lines(block, path, problems, before)).encode()
        if block:
            yield block.removesuffix(b"\n") + b"\n"
            before += block.count(b"\n")


def _too_long(path: PathLike, line: int) -> InputError:
    return InputError(f"the line is longer than the limit of {limits.LINE_CHARACTERS:,} characters", path, line)


def _lines(data: bytes, path: PathLike, problems: Problems, before: int = 0) -> list[str]:
    """The lines of a part of a file, which follows so many others."""
    text = _decode(data, path, problems, before).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if control := _CONTROL.search(text):
        line = before + text.count("\n", 0, control.start()) + 1
        raise InputError(f"not plain text: it holds the control character {control.group()!r}", path, line)
    if text.count("\n") > limits.TEXT_LINES:
        raise InputError(f"more than the limit of {limits.TEXT_LINES:,} lines", path)
    lines = text.split("\n")
    if max(map(len, lines)) > limits.LINE_CHARACTERS:
        raise _too_long(path, before + next(n for n, x in enumerate(lines, 1) if len(x) > limits.LINE_CHARACTERS))
    return lines


def read_records(path: PathLike, problems: Problems, guess_csv: bool = False) -> Iterator[tuple[int, str]]:
    """Yields the number and content of each line of a table that is not blank, less a spreadsheet's quotes.

    The cells of a CSV file come parted by tabs. A file is CSV if its name says so or, with `guess_csv`, if the
    first field of every line holds the separator. That is no guess to make about ids, which may hold commas.
    """
    lines = read_lines(path, problems)
    separator = _separator(lines, os.fspath(path).lower().endswith(".csv"), guess_csv)
    for n, line in enumerate(lines, 1):
        if separator:
            try:
                line = "\t".join(next(csv.reader([line], delimiter=separator, strict=True)))
            except csv.Error as error:
                raise InputError(f"not a line of CSV: {error}", path, n) from None
        elif '"' in line and "\t" in line.strip():
            line = _QUOTED_CELL.sub(lambda cell: cell[1].replace('""', '"'), line)
        if line := line.strip():
            yield n, line


def read_table(path: PathLike, problems: Problems) -> dict[str, tuple[int, str]]:
    """Reads `key value` lines as {key: (line number, value)}. The value keeps its inner spaces."""
    rows = ((n, line.split(None, 1)) for n, line in read_records(path, problems))
    return by_key(((n, key, "".join(value)) for n, (key, *value) in rows), path, problems)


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
    if not field.isascii():
        field = unicodedata.normalize("NFKC", field).replace("−", "-")
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return math.nan


def decode_line(line: bytes) -> str:
    """Decodes UTF-8, or else Windows-1252. A stray byte does not spoil a line that is mostly UTF-8."""
    content = line.decode("utf-8", "surrogateescape")
    mended, stray = _NOT_UTF8.subn(lambda byte: _WINDOWS_1252[ord(byte[0]) - 0xDC00], content)
    if stray and sum(not character.isascii() for character in content) < 2 * stray:
        return "".join(_WINDOWS_1252[byte] for byte in line)
    return mended


def _separator(lines: list[str], is_csv: bool, guess: bool) -> str | None:
    if is_csv:
        first = re.search("[,;\t]", next(filter(str.strip, lines), ""))
        return first[0] if first else None
    for separator in ";," if guess else "":  # semicolons first, since they come with decimal commas
        if all(separator in line.split(None, 1)[0].rstrip(separator) for line in lines if line.strip(",; \t").strip()):
            return separator
    return None


def _joined(chunks: Iterable[bytes], path: PathLike) -> bytes:
    data = bytearray()
    for chunk in chunks:
        data += chunk
        if len(data) > limits.TEXT_BYTES:
            raise InputError(f"more than the limit of {limits.TEXT_BYTES:,} bytes of text", path)
    return bytes(data)


def _chunks(path: PathLike) -> Iterator[bytes]:
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while chunk := stream.read(_CHUNK):
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip file is damaged or cut short ({error})", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None


def _decode(data: bytes, path: PathLike, problems: Problems, before: int) -> str:
    if wide := not before and _wide_encoding(data):
        try:
            return data.decode(wide)
        except UnicodeDecodeError as error:
            raise InputError(f"begins as {wide.upper()} text, but byte {error.start} is not", path) from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
    # Western text has accents here and there. Other scripts have whole words of such bytes.
    sample = b"".join(data.splitlines(keepends=True)[line - 1 : line + 999]).decode("utf-8", "surrogateescape")
    runs = [run for run in re.findall(r"[^\x00-\x7f]+", sample) if _NOT_UTF8.search(run)]
    if sum(len(_NOT_UTF8.findall(run)) for run in runs if len(run) > 3) > max(3, len(_NOT_UTF8.findall(sample)) / 2):
        best = charset_normalizer.from_bytes(data[: 2**16]).best()
        hint = f" (perhaps it is {best.encoding})" if best else ""
        raise InputError(f"neither UTF-8 nor Windows-1252 text{hint}; save it as UTF-8", path, before + line)
    cause = "not UTF-8; read as Windows-1252 (Latin-1). If that is wrong, save the file as UTF-8"
    if not any(problem.cause == cause and problem.path == os.fspath(path) for problem in problems):
        problems.warn(cause, path, before + line)
    # Line by line, so that a file joined from both encodings keeps its UTF-8 parts.
    return "".join(map(decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero high bytes of its spaces and ASCII letters.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(1, 4 * min(even, odd), min(len(data), 4096) / 32):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
