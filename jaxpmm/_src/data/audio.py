"""Reads audio through libsndfile or PyAV, and resamples it with soxr."""

import contextlib
import functools
import io
import os
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import soundfile
import soxr
from absl import logging

from jaxpmm._src.data import containers, limits
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.errors import InputError

SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf", ".w64"}
    | containers.SUFFIXES
)
FULL_SCALE = 32768.0

_BLOCK_SAMPLES = 2**18
_OVERSHOOT_SECONDS = 0.5  # by which a segment may pass the end of its recording, as in Kaldi
_UNKNOWN_LENGTH = 2**62  # libsndfile reports more frames than this when the header gives none

_lock = threading.Lock()
_narrow_rates: set[tuple[int, int]] = set()


class Header(NamedTuple):
    """The sample rate of an utterance's recording, and the utterance's length."""

    sample_rate: int
    seconds: float


def read_audio(utterance: Utterance, sample_rate: int, quietly: bool = False) -> np.ndarray:
    """Returns float32 [samples] at `sample_rate`, on the 16-bit scale. Safe to call from several threads.

    Raises:
      InputError: The audio is missing, empty, truncated, not finite or in an unknown format.
    """
    with _open(utterance) as sound:
        first, last = _span(sound, utterance)
        rate = sound.samplerate
        if rate < sample_rate and not quietly:
            _warn_narrow(utterance.source, rate, sample_rate)
        resampler = soxr.ResampleStream(rate, sample_rate, 1) if rate != sample_rate else None
        # One buffer, filled in place: joining blocks would hold the utterance twice.
        samples = io.BytesIO()
        for block in _blocks(sound, utterance, first, last):
            samples.write((resampler.resample_chunk(block) if resampler else block).tobytes())
        if resampler:
            samples.write(resampler.resample_chunk(np.zeros(0, np.float32), last=True).tobytes())
    return np.frombuffer(samples.getbuffer(), np.float32)


def read_header(utterance: Utterance) -> Header:
    """Checks all that can be checked without decoding. Raises InputError as `read_audio` does."""
    with _open(utterance) as sound:
        first, last = _span(sound, utterance)
        return Header(sound.samplerate, (last - first) / sound.samplerate)


def channel_powers(utterance: Utterance) -> np.ndarray:
    """The mean square of each channel, over at most the utterance's first ten seconds."""
    with _open(utterance) as sound:
        first, last = _span(sound, utterance)
        sound.seek(first)
        return np.square(sound.read(min(last - first, 10 * sound.samplerate), always_2d=True)).mean(0)


def signal_fault(utterance: Utterance) -> str | None:
    """Decodes the audio, and says if it is silent or clipped. Raises InputError as `read_audio` does."""
    low, high, clipped, total = np.inf, -np.inf, 0, 0
    with _open(utterance) as sound:
        for block in _blocks(sound, utterance, *_span(sound, utterance)):
            low, high = min(low, block.min()), max(high, block.max())
            clipped += int(np.count_nonzero(np.abs(block) >= 0.99 * FULL_SCALE))
            total += len(block)
    if high - low <= 2:
        return "the audio is digital silence"
    return f"the audio is clipped: {clipped / total:.1%} of it is at full scale" if clipped > 0.005 * total else None


def _warn_narrow(source: str, rate: int, sample_rate: int) -> None:
    with _lock:
        if (rate, sample_rate) in _narrow_rates:
            return
        _narrow_rates.add((rate, sample_rate))
    logging.warning(
        "%s: audio at %d Hz is narrower in band than the model's %d Hz; expect more errors", source, rate, sample_rate
    )


def _span(sound: soundfile.SoundFile, utterance: Utterance) -> tuple[int, int]:
    """The utterance's first frame and one past its last."""
    rate, source = sound.samplerate, utterance.source
    if not limits.SAMPLE_RATES[0] <= rate <= limits.SAMPLE_RATES[1]:
        raise InputError(f"the sample rate, {rate} Hz, is outside the limits {limits.SAMPLE_RATES}", source)
    if utterance.channel is not None and not 0 <= utterance.channel < sound.channels:
        raise InputError(f"there is no channel {utterance.channel}: it has {sound.channels}, counted from 0", source)
    if sound.frames == 0:
        raise InputError("the audio has no samples", source)
    if sound.frames > _UNKNOWN_LENGTH:
        raise InputError("the audio is truncated, or its header gives no length; encode it again to a file", source)
    seconds = sound.frames / rate
    end = seconds if utterance.end is None else utterance.end
    first, last = round(min(utterance.start, seconds) * rate), round(min(end, seconds) * rate)
    if first >= last or end > seconds + _OVERSHOOT_SECONDS:
        cause = f"{utterance.id!r} runs from {utterance.start:g} to {end:g} s, but the audio lasts {seconds:g} s"
        raise InputError(cause, source)
    if last - first > limits.AUDIO_SECONDS * rate:
        raise InputError(f"longer than the limit of {limits.AUDIO_SECONDS:,} s; cut it into segments", source)
    return first, last


def _blocks(sound: soundfile.SoundFile, utterance: Utterance, first: int, last: int) -> Iterator[np.ndarray]:
    """Yields the chosen channel, or the mix, at the recording's own rate."""
    if first:
        sound.seek(first)
    position = first
    while position < last:
        block = sound.read(min(_BLOCK_SAMPLES // sound.channels, last - position), "float32", always_2d=True)
        if not len(block):
            if sound.format == "MP3" and position > first:  # its length is only an estimate
                if last - position > sound.samplerate:
                    logging.warning("%s: may be truncated: it is shorter than its header suggests", utterance.source)
                return
            raise InputError(f"the audio is truncated after {position / sound.samplerate:g} s", utterance.source)
        position += len(block)
        if not np.abs(block).max() < 1e6:
            raise InputError("the audio has samples that are NaN, infinite or far past full scale", utterance.source)
        channels = block.T if utterance.channel is None else [block[:, utterance.channel]]
        yield functools.reduce(np.add, channels) * np.float32(FULL_SCALE / len(channels))


def _name(path: str) -> str | bytes:
    """Windows opens a name of any letters only as text. Elsewhere only bytes can name every file."""
    return path if sys.platform == "win32" else os.fsencode(path)


@contextlib.contextmanager
def _open(utterance: Utterance) -> Iterator[soundfile.SoundFile]:
    source = utterance.source
    try:
        with io.BytesIO(_run(source)) if utterance.kind == "pipe" else open(source, "rb") as file:
            if utterance.raw_rate:
                layout = {"samplerate": utterance.raw_rate, "channels": 1, "format": "RAW", "subtype": "PCM_16"}
                sound = soundfile.SoundFile(_name(source), endian=_byte_order(file), **layout)
            elif mended := _check_length(file, source):
                sound = soundfile.SoundFile(mended)
            elif utterance.kind == "audio" and os.path.splitext(source)[1].lower() in containers.SUFFIXES:
                copy = containers.decoded(source)  # Held until the sound is closed.
                sound = soundfile.SoundFile(_name(copy.path))
            elif source.lower().endswith(".raw"):
                raise InputError("audio without a header has no sample rate; convert it to WAV", source)
            else:
                file.seek(0)
                sound = soundfile.SoundFile(file if utterance.kind == "pipe" else _name(source))
            with sound:
                yield sound
    except soundfile.LibsndfileError as error:
        cause = f"truncated, damaged, or not WAV, FLAC, Ogg, MP3 or SPHERE audio ({error.error_string.strip()})"
        raise InputError(cause, source) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", source) from None


class _OpenEnded:
    """A WAV file in which both lengths read as 0xFFFFFFFF, which libsndfile takes for "to the end"."""

    def __init__(self, file: IO[bytes], data_start: int):
        self._file, self._lengths = file, [*range(4, 8), *range(data_start - 4, data_start)]
        self.seek, self.tell = file.seek, file.tell
        file.seek(0)

    def read(self, size: int) -> bytes:
        start = self.tell()
        data = bytearray(self._file.read(size))
        for position in self._lengths:
            if start <= position < start + len(data):
                data[position - start] = 0xFF
        return bytes(data)


def _check_length(file: IO[bytes], source: str) -> _OpenEnded | None:
    """Finds the faults that libsndfile passes over. Returns a mended view of a WAV whose length was left at zero."""
    head = file.read(1024)
    size = file.seek(0, os.SEEK_END)
    if size == 0:
        raise InputError("the file is empty", source)
    if head.startswith(b"ajkg") or (head.startswith(b"NIST_1A") and b"shorten" in head):
        raise InputError("shorten-coded audio cannot be read; convert it with `sph2pipe -f wav`", source)
    if head.startswith(b"OggS") and _ends_inside_page(file, size):
        raise InputError("the audio is truncated: it ends inside an Ogg page", source)
    missing = 0
    if head.startswith(b"NIST_1A"):
        field = {key: int(value) for key, value in re.findall(rb"(\w+) -i (\d{1,18})", head)}
        samples = field.get(b"sample_count", 0) * field.get(b"channel_count", 1)
        missing = len(head) + samples * field.get(b"sample_n_bytes", 1) - size
    elif head.startswith(b"RIFF") and (chunk := _data_chunk(file)):
        start, length = chunk
        if length == 0 and start < size:
            only_tags_follow = file.read(4) in (b"LIST", b"id3 ")
            return None if only_tags_follow else _OpenEnded(file, start)
        # A program that writes to a pipe cannot know the length, and leaves one near 2^31 or 2^32.
        missing = start + length - size if length < 0x7FFF0000 else 0
    if missing > 64:  # some writers count the header in
        raise InputError(f"the audio is truncated: it lacks {missing:,} of the bytes that its header promises", source)
    return None


def _ends_inside_page(file: IO[bytes], size: int) -> bool:
    """An Ogg page is under 64 kB: a 27-byte header that ends in a count, that many lengths, and their bytes."""
    file.seek(max(0, size - 2**16))
    _, mark, rest = file.read().rpartition(b"OggS\0")
    page = mark + rest
    return len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])


def _data_chunk(file: IO[bytes]) -> tuple[int, int] | None:
    """Where a WAV's samples start, and their length in bytes according to its header."""
    file.seek(12)
    for _ in range(1000):
        chunk = file.read(8)
        if len(chunk) < 8:
            break
        length = int.from_bytes(chunk[4:], "little")
        if chunk[:4] == b"data":
            return file.tell(), length
        file.seek(length + length % 2, os.SEEK_CUR)
    return None


def _byte_order(file: IO[bytes]) -> str:
    """Speech read in the wrong byte order is loud noise, so the quieter reading is the right one."""
    data = file.read(2**16)
    little, big = (np.abs(np.frombuffer(data, kind, len(data) // 2).astype(int)).sum() for kind in ("<i2", ">i2"))
    return "LITTLE" if little <= big else "BIG"


@functools.lru_cache(maxsize=2)  # the segments of a recording come together, and share one run
def _run(command: str) -> bytes:
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, shell=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        assert process.stdout is not None
        output = io.BytesIO()
        while block := process.stdout.read(2**20):
            output.write(block)
            if output.tell() > limits.PIPE_BYTES:
                process.kill()
                raise InputError(f"the command wrote more than the limit of {limits.PIPE_BYTES:,} bytes", command)
        if process.wait():
            log.seek(0)
            message = " ".join(log.read(500).decode(errors="replace").split())
            raise InputError(f"the command failed with status {process.returncode}: {message}", command)
    return output.getvalue()
