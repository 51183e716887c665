"""The one place where bytes become lines: compression, encodings, line ends and white space."""

import gzip
import itertools
import math
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator

from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import PathLike
from jaxpmm._src.texts import sheets, spelling

# With every encoding that chardet knows, a short text is more often taken for a rare one. It reports ISO 8859-9 as
# Windows-1254, and misses Turkish without it.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *(f"cp{page}" for page in (874, 932, 949, *range(1250, 1259))),
    *("gb18030", "big5", "euc-jp", "iso8859-2", "iso8859-9", "koi8-r"),
)
# Byte-order marks (`cat` leaves them inside files), zero-width spaces, soft hyphens and DOS's end-of-file mark.
_INVISIBLE = "\ufeff\u200b\u00ad\x1a"
_PLAIN, _CHUNK = b"\t\n" + bytes(range(32, 127)), 2**20
_CONTROL = re.compile("[\x00-\x08\x0e-\x1b]")


def read_text(path: PathLike, problems: Problems) -> str:
    """Returns a text file, which may be gzipped, with line feeds for its line ends and nothing else changed."""
    data = _joined(_chunks(path), path)
    return _decoded(data, encoding_of(data, path, problems), path).removeprefix("\ufeff")


def read_lines(path: PathLike, problems: Problems) -> list[str]:
    """Returns every line of such a file, without its line end or invisible marks."""
    return _lines(read_text(path, problems), path)


def read_blocks(path: PathLike, problems: Problems) -> Iterator[bytes]:
    """The same lines in UTF-8, each with a line feed, in blocks. There is no limit but for UTF-16 and UTF-32."""
    chunks, before, encoding = _chunks(path), 0, None
    rest = next(chunks, b"")
    if b"\0" in rest:
        rest = _joined(itertools.chain([rest], chunks), path)
    for chunk in itertools.chain(chunks, [b""]):
        end = rest.rfind(b"\n") + 1 or rest.rstrip(b"\r").rfind(b"\r") + 1 if chunk else len(rest)
        block, rest = rest[:end], rest[end:] + chunk
        if len(rest) - len(chunk) > 4 * limits.LINE_CHARACTERS:
            raise _too_long(path, before + block.count(b"\n") + 1)
        if block.translate(None, _PLAIN):
            # The first block that is more than ASCII decides for the rest.
            own: str = encoding or encoding_of(block, path, problems, before)
            encoding = encoding if block.isascii() else own
            block = "\n".join(_lines(_decoded(block, own, path, before), path, before)).encode()
        if block:
            yield block.removesuffix(b"\n") + b"\n"
            before += block.count(b"\n")


def _too_long(path: PathLike, line: int) -> InputError:
    return InputError(f"the line is longer than the limit of {limits.LINE_CHARACTERS:,} characters", path, line)


def encoding_of(data: bytes, path: PathLike, problems: Problems, before: int = 0) -> str:
    """UTF-8 if the bytes are text in that, and otherwise what chardet takes them for. So many lines come `before`."""
    if b"\0" not in data and _is_utf8(data):
        return "utf-8"
    import chardet  # It takes a while to load, and few runs need it.

    ranked = chardet.detect_all(data, True, max_bytes=len(data), include_encodings=_ENCODINGS, prefer_superset=True)
    # An accent or two fit many code pages about equally, and then the commonest is the likeliest.
    tied = [one["encoding"] for one in ranked if one["confidence"] >= 0.9 * ranked[0]["confidence"]]
    found = "Windows-1252" if "Windows-1252" in tied else tied[0]
    if found is None or found.lower().startswith("utf"):
        return found or "utf-8"
    beyond = [(n, _is_utf8(line)) for n, line in enumerate(data.splitlines(), before + 1) if not line.isascii()]
    line = next((n for n, valid in beyond if not valid), None)
    if 3 * sum(valid for _, valid in beyond) >= len(beyond):
        raise InputError("this line is not UTF-8, though others are; save the whole file as UTF-8", path, line)
    problems.warn(f"not UTF-8; read as {found}. If that is wrong, save the file as UTF-8", path, line)
    return found


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _decoded(data: bytes, encoding: str, path: PathLike, before: int = 0) -> str:
    try:
        return data.decode(encoding).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = before + len(data[: error.start + 1].splitlines())
        raise InputError(f"not plain text in {encoding.upper()}; save it as UTF-8 text", path, line) from None


def visible(text: str) -> str:
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def _lines(text: str, path: PathLike, before: int = 0) -> list[str]:
    """The lines of a part of a file, which follows so many others."""
    if control := _CONTROL.search(text := visible(text)):
        line = before + text.count("\n", 0, control.start()) + 1
        raise InputError(f"not plain text: it holds the control character {control.group()!r}", path, line)
    if text.count("\n") > limits.TEXT_LINES:
        raise InputError(f"more than the limit of {limits.TEXT_LINES:,} lines", path)
    lines = text.split("\n")
    if max(map(len, lines)) > limits.LINE_CHARACTERS:
        raise _too_long(path, before + next(n for n, x in enumerate(lines, 1) if len(x) > limits.LINE_CHARACTERS))
    return lines


def records(lines: Iterable[str]) -> list[tuple[int, str]]:
    """The number and content of each line of a table that is not blank, less a spreadsheet's quotes."""
    return [(n, record) for n, line in enumerate(lines, 1) if (record := sheets.unquoted(line).strip())]


def read_table(path: PathLike, problems: Problems) -> dict[str, tuple[int, str]]:
    """Reads `key value` lines as {key: (line number, value)}. The value keeps its inner spaces."""
    lines = (line.strip(spelling.DIRECTION_MARKS) for line in read_lines(path, problems))
    rows = ((n, line.split(None, 1)) for n, line in records(lines))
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
