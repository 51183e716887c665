"""Feature matrices in Kaldi archives and HTK files."""

import contextlib
import os
import re
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from jaxpmm._src.corpora import kaldi_matrices
from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.types import PathLike, Utterance
from jaxpmm._src.writer import Writer

HTK_SUFFIXES = frozenset({".htk", ".mfc", ".plp", ".fea", ".fbk"})

_LOCATION = re.compile(r"(?P<path>.*?)(:(?P<offset>[0-9]{1,18}))?(\[(?P<ranges>[0-9:, ]*)\])?", re.DOTALL)
_RANGE = re.compile(r"([0-9]{1,18}):([0-9]{1,18})")
_HTK_USER, _HTK_COMPRESSED, _HTK_CHECKSUM = 9, 0o2000, 0o10000


def read_features(utterance: Utterance) -> np.ndarray:
    """Returns float32 [T, d] for an utterance of kind "features".

    Its source is `FILE`, `FILE:OFFSET`, or either with Kaldi's inclusive ranges, as in `FILE:OFFSET[0:99,0:12]`.
    """
    path, suffix = split_location(utterance.source)
    location = _LOCATION.fullmatch(suffix)
    assert location is not None
    with _open(path) as file:
        head = file.read(12)
        if location["offset"] or head.startswith(b"\0B") or re.match(rb"\s*\[\s", head):
            file.seek(int(location["offset"] or 0))
            matrix = _read_matrix(file, path)
        else:
            matrix = read_htk(path)
    if location["ranges"]:
        matrix = _select(matrix, location["ranges"], utterance.source)
    if matrix.size == 0 or not np.isfinite(matrix).all():
        raise InputError(f"the features of {utterance.id!r} are empty, NaN or infinite", utterance.source)
    return np.array(matrix, order="C")


def split_location(source: str) -> tuple[str, str]:
    """Parts an `scp` entry into its file and the offset and ranges that follow it."""
    location = _LOCATION.fullmatch(source)
    assert location is not None
    return location["path"], source[location.end("path") :]


def read_ark(path: PathLike) -> Iterator[tuple[str, int, np.ndarray]]:
    """Yields the key, byte offset and float32 matrix of each entry of a Kaldi archive: text, binary or compressed."""
    with _open(path) as file:
        while (head := file.read(4096)).strip():
            key = re.match(rb"\s*([^\s\0]+)[ \t]", head)
            if not key:
                raise InputError(f"not a Kaldi archive: no key at byte {file.tell() - len(head)}", path)
            offset = file.seek(key.end() - len(head), os.SEEK_CUR)
            yield key[1].decode("utf-8-sig", errors="replace"), offset, _read_matrix(file, path)


def write_ark(
    path: PathLike, matrices: Mapping[str, np.ndarray], *, scp: PathLike | None = None, compress: bool = False
) -> None:
    """Writes [T, d] matrices as a binary Kaldi archive and, if asked, its `scp` index."""
    if bad := [key for key in matrices if key.split() != [key]]:
        raise InputError(f"the key {bad[0]!r} is empty or holds white space", path)
    index, writer = [], Writer()
    writer.require(Path(own) for own in (path, scp) if own is not None)
    with writer.replacing(Path(path)) as partial, partial.open("wb") as file:
        for key, matrix in matrices.items():
            file.write(f"{key} ".encode())
            index.append(f"{key} {os.path.abspath(path)}:{file.tell()}\n")
            file.write(b"\0B" + kaldi_matrices.encode(np.asarray(matrix, np.float32), compress))
    if scp is not None:
        writer.write(Path(scp), "".join(index))


def read_htk(path: PathLike) -> np.ndarray:
    """Returns float32 [T, d] from an HTK parameter file, plain or compressed, in either byte order."""
    with _open(path) as file:
        header = file.read(12).ljust(12, b"\0")
        size = os.fstat(file.fileno()).st_size - 12
        # The right byte order is the one in which the header agrees with the file's size.
        for order in "><":
            frames, period, width, kind = struct.unpack(order + "iiHH", header)
            compressed = bool(kind & _HTK_COMPRESSED)
            spare = (0, 2) if kind & _HTK_CHECKSUM else (0,)
            whole = width > 0 and width % (2 if compressed else 4) == 0 and frames >= 4 * compressed
            if whole and period > 0 and size - frames * width in spare and kind & 0o77 <= 11:
                break
        else:
            raise InputError("truncated, or not an HTK feature file: its header disagrees with its size", path)
        if kind & 0o77 in (0, 5, 10):
            raise InputError("this HTK file holds a waveform or integer codes, not features", path)
        data = _read_exactly(file, frames * width, path)
    if not compressed:
        return np.frombuffer(data, order + "f4").reshape(frames, width // 4).astype(np.float32)
    scale, bias = np.frombuffer(data, order + "f4", width).reshape(2, -1)
    with np.errstate(all="ignore"):
        return (np.frombuffer(data, order + "i2").reshape(frames, -1)[4:] + bias) / scale


def write_htk(path: PathLike, features: np.ndarray, frame_seconds: float = 0.01, kind: int = _HTK_USER) -> None:
    """Writes [T, d] features as a big-endian HTK parameter file of the given parameter kind."""
    frames, dimension = features.shape
    header = struct.pack(">iihH", frames, round(frame_seconds * 1e7), 4 * dimension, kind)
    Writer().write(Path(path), header + np.asarray(features, ">f4").tobytes())


@contextlib.contextmanager
def _open(path: PathLike) -> Iterator[IO[bytes]]:
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None


def _read_exactly(file: IO[bytes], size: int, path: PathLike) -> bytes:
    if size > limits.MATRIX_BYTES:
        raise InputError(f"a matrix is larger than the limit of {limits.MATRIX_BYTES:,} bytes", path)
    if file.tell() + size > os.fstat(file.fileno()).st_size:
        raise InputError(f"the file is truncated in the matrix at byte {file.tell()}", path)
    return file.read(size)


def _read_matrix(file: IO[bytes], path: PathLike) -> np.ndarray:
    start = file.tell()
    head = file.read(32).ljust(32, b"\0")
    file.seek(start)
    if head.lstrip().startswith(b"["):
        return _read_text_matrix(file, path)
    for token, (layout, element_bytes, column_bytes) in kaldi_matrices.TYPES.items():
        if head.startswith(b"\0B" + token):
            rows, columns = struct.unpack_from(layout, head, 2 + len(token))
            if min(rows, columns) < 0:
                break
            size = 2 + len(token) + struct.calcsize(layout) + columns * (rows * element_bytes + column_bytes)
            data = _read_exactly(file, size, path)
            with np.errstate(all="ignore"):
                return kaldi_matrices.decode(token, data[2 + len(token) :])
    raise InputError(f"there is no Kaldi matrix at byte {start}", path)


def _read_text_matrix(file: IO[bytes], path: PathLike) -> np.ndarray:
    start, rows, closed = file.tell(), [], False
    try:
        while not closed and (line := file.readline(limits.LINE_CHARACTERS)):
            if file.tell() - start > limits.MATRIX_BYTES:
                break
            closed = line.rstrip().endswith(b"]")
            if fields := line.strip().strip(b"[]").split():
                rows.append(np.array([float(field) for field in fields]))
        if closed:
            with np.errstate(over="ignore"):
                return np.stack(rows).astype(np.float32) if rows else np.zeros((0, 0), np.float32)
    except ValueError:
        raise InputError(f"the matrix at byte {start} is not rows of numbers, all of one length", path) from None
    raise InputError(f"the matrix at byte {start} is truncated or too large: no ']' closes it", path)


def _select(matrix: np.ndarray, ranges: str, source: str) -> np.ndarray:
    slices = []
    # As in Kaldi, rows may pass the end by three, since segment times are rounded.
    for part, size, slack in zip(ranges.replace(" ", "").split(",", 1), matrix.shape, (3, 0)):
        match = _RANGE.fullmatch(part)
        if part in ("", ":"):
            slices.append(slice(None))
        elif match and int(match[1]) <= int(match[2]) < size + slack:
            slices.append(slice(int(match[1]), int(match[2]) + 1))
        else:
            raise InputError(f"the range [{ranges}] does not fit a matrix of shape {matrix.shape}", source)
    return matrix[tuple(slices)]
