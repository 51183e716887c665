"""Reads audio through libsndfile or PyAV, and resamples it with soxr."""

import contextlib
import functools
import io
import os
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

from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import containers, lengths

SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf", ".w64"}
    | containers.SUFFIXES
)
FULL_SCALE = 32768.0

_BLOCK_SAMPLES = 2**18
_OVERSHOOT_SECONDS = 0.5  # by which a segment may pass the end of its recording, as in Kaldi
_OPPOSED = -0.5  # the correlation of two channels below which their mix loses three quarters of its power
_QUIET = 1e-5  # the power, of full scale, below which a sample of a recording may have missed its speech
_KNOWN_RECORDINGS = 2**17
_UNKNOWN_FORMAT = 1  # libsndfile's code

_lock = threading.Lock()
_decoding = [threading.Lock() for _ in range(64)]  # Threads that want one recording wait for one copy of it.
_narrow_rates: set[tuple[int, int]] = set()


class Header(NamedTuple):
    """The sample rate of an utterance's recording, and the utterance's length."""

    sample_rate: int
    seconds: float


class _Recording(NamedTuple):
    """What the segments of a recording share. `stamp` changes when its content does."""

    source: str
    pipe: bool
    raw_rate: int
    stamp: tuple[int, ...]

    def file(self) -> IO[bytes]:
        return io.BytesIO(_run(self.source)) if self.pipe else open(self.source, "rb", buffering=0)


class _Layout(NamedTuple):
    """The true shape of a recording, and whether libsndfile reads all of it where it lies."""

    rate: int
    channels: int
    frames: int
    in_place: bool


def read_audio(utterance: Utterance, sample_rate: int, quietly: bool = False) -> np.ndarray:
    """Returns float32 [samples] at `sample_rate`, on the 16-bit scale. Safe to call from several threads.

    Raises:
      InputError: The audio is missing, empty, truncated, not finite or in an unknown format.
    """
    with _reading(utterance) as (recording, first, last):
        rate = _layout(recording).rate
        if rate < sample_rate and not quietly:
            _warn_narrow(utterance.source, rate, sample_rate)
        resampler = soxr.ResampleStream(rate, sample_rate, 1) if rate != sample_rate else None
        # One buffer, filled in place: joining blocks would hold the utterance twice.
        samples = io.BytesIO()
        for block in _mono(recording, utterance.channel, first, last):
            samples.write((resampler.resample_chunk(block) if resampler else block).tobytes())
        if resampler:
            samples.write(resampler.resample_chunk(np.zeros(0, np.float32), last=True).tobytes())
    return np.frombuffer(samples.getbuffer(), np.float32)


def read_header(utterance: Utterance) -> Header:
    """Decodes only a recording whose header cannot be trusted. Raises InputError as `read_audio` does."""
    with _reading(utterance) as (recording, first, last):
        rate = _layout(recording).rate
        return Header(rate, (last - first) / rate)


def channel_powers(utterance: Utterance) -> np.ndarray:
    """The mean square of each channel, over at most the utterance's first ten seconds."""
    with _reading(utterance) as (recording, first, last), _open(recording) as sound:
        sound.seek(first)
        return np.square(sound.read(min(last - first, 10 * sound.samplerate), always_2d=True)).mean(0)


def signal_fault(utterance: Utterance) -> str | None:
    """Decodes the audio, and says if it is silent or clipped. Raises InputError as `read_audio` does."""
    low, high, clipped, total = np.inf, -np.inf, 0, 0
    with _reading(utterance) as (recording, first, last):
        for block in _mono(recording, utterance.channel, first, last):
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


def _span(sound: _Layout, utterance: Utterance) -> tuple[int, int]:
    """The utterance's first frame and one past its last."""
    rate, source = sound.rate, utterance.source
    if not limits.SAMPLE_RATES[0] <= rate <= limits.SAMPLE_RATES[1]:
        raise InputError(f"the sample rate, {rate} Hz, is outside the limits {limits.SAMPLE_RATES}", source)
    if utterance.channel is not None and not 0 <= utterance.channel < sound.channels:
        raise InputError(f"there is no channel {utterance.channel}: it has {sound.channels}, counted from 0", source)
    if sound.frames == 0:
        raise InputError("the audio has no samples", source)
    seconds = sound.frames / rate
    end = seconds if utterance.end is None else utterance.end
    first, last = round(min(utterance.start, seconds) * rate), round(min(end, seconds) * rate)
    if first >= last or end > seconds + _OVERSHOOT_SECONDS:
        cause = f"{utterance.id!r} runs from {utterance.start:g} to {end:g} s, but the audio lasts {seconds:g} s"
        raise InputError(cause, source)
    if last - first > limits.AUDIO_SECONDS * rate:
        raise InputError(f"longer than the limit of {limits.AUDIO_SECONDS:,} s; cut it into segments", source)
    return first, last


def _blocks(sound: soundfile.SoundFile, first: int, last: int, source: str) -> Iterator[np.ndarray]:
    """Yields float32 [frames, channels]."""
    if first:
        sound.seek(first)
    while first < last:
        block = sound.read(min(_BLOCK_SAMPLES // sound.channels, last - first), "float32", always_2d=True)
        if not len(block):
            raise InputError(f"the audio is truncated after {first / sound.samplerate:g} s", source)
        if not sound.subtype.startswith("PCM") and not np.abs(block).max() < 1e6:
            raise InputError("the audio has samples that are NaN, infinite or far past full scale", source)
        first += len(block)
        yield block


def _mono(recording: _Recording, channel: int | None, first: int, last: int) -> Iterator[np.ndarray]:
    """Yields the chosen channel, or the mix, at the recording's own rate."""
    inverted = _inverted(recording) if channel is None and _layout(recording).channels > 1 else []
    with _open(recording) as sound:
        for block in _blocks(sound, first, last, recording.source):
            for number in inverted:
                block[:, number] *= -1
            channels = block.T if channel is None else [block[:, channel]]
            yield functools.reduce(np.add, channels) * np.float32(FULL_SCALE / len(channels))


@functools.lru_cache(_KNOWN_RECORDINGS)
def _inverted(recording: _Recording) -> list[int]:
    """The channels to turn over, so that none cancels the loudest. It is judged from glimpses all through the sound."""
    rate, _, frames, _ = _layout(recording)
    starts = np.linspace(0, frames, np.clip(frames // (2 * rate), 4, 128), endpoint=False, dtype=int).tolist()
    for spans in ([(start, min(start + rate // 8, frames)) for start in starts], [(0, frames)]):
        with _open(recording) as sound:
            blocks = (block for first, last in spans for block in _blocks(sound, first, last, recording.source))
            scatter = np.sum([len(block) * np.cov(block.T, bias=True) for block in blocks], 0)
        powers = scatter.diagonal()
        if powers.max() > _QUIET * sum(last - first for first, last in spans):
            break
    opposed = scatter[powers.argmax()] < _OPPOSED * np.sqrt(powers * powers.max())
    return np.flatnonzero(opposed != opposed[0]).tolist()


def _name(path: str) -> str | bytes:
    """Windows opens a name of any letters only as text. Elsewhere only bytes can name every file."""
    return path if sys.platform == "win32" else os.fsencode(path)


@contextlib.contextmanager
def _reading(utterance: Utterance) -> Iterator[tuple[_Recording, int, int]]:
    """Yields the utterance's recording and its span there, and turns the faults of reading into InputErrors."""
    source, pipe = utterance.source, utterance.kind == "pipe"
    try:
        if pipe:
            stamp: tuple[int, ...] = (len(output := _run(source)), hash(output))
        else:
            stamp = ((status := os.stat(source)).st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
        if not stamp[0]:
            raise InputError("the file is empty", source)
        recording = _Recording(source, pipe, utterance.raw_rate, stamp)
        yield recording, *_span(_layout(recording), utterance)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{containers.UNREADABLE} ({error.error_string.strip()})", source) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", source) from None


@functools.lru_cache(_KNOWN_RECORDINGS)
def _layout(recording: _Recording) -> _Layout:
    source = recording.source
    if recording.raw_rate:
        return _Layout(recording.raw_rate, 1, recording.stamp[0] // 2, True)
    if source.lower().endswith(".raw"):
        raise InputError("audio without a header has no sample rate; convert it to WAV", source)
    with recording.file() as file:
        head = file.read(1024)
        if head.startswith(b"ajkg") or (head.startswith(b"NIST_1A") and b"shorten" in head):
            raise InputError("shorten-coded audio cannot be read; convert it with `sph2pipe -f wav`", source)
        try:
            if head.startswith(b"RIFF") or not source.lower().endswith(".mp3"):  # Its MP3 decoder prints warnings.
                with _open_in_place(recording) as sound:
                    if lengths.is_whole(sound, file, source):
                        return _Layout(sound.samplerate, sound.channels, sound.frames, True)
        except soundfile.LibsndfileError as error:
            if not (error.code == _UNKNOWN_FORMAT or head.startswith(b"OggS") or containers.joins(file)):
                raise
    with _open_copy(recording) as sound:
        return _Layout(sound.samplerate, sound.channels, sound.frames, False)


def _open(recording: _Recording) -> contextlib.AbstractContextManager[soundfile.SoundFile]:
    return _open_in_place(recording) if _layout(recording).in_place else _open_copy(recording)


def _open_in_place(recording: _Recording) -> soundfile.SoundFile:
    if not recording.raw_rate:
        return soundfile.SoundFile(recording.file() if recording.pipe else _name(recording.source))
    with recording.file() as file:
        return soundfile.SoundFile(
            _name(recording.source), "r", recording.raw_rate, 1, "PCM_16", _byte_order(file), "RAW"
        )


@contextlib.contextmanager
def _open_copy(recording: _Recording) -> Iterator[soundfile.SoundFile]:
    with _decoding[hash(recording) % len(_decoding)]:
        copy = _decoded(recording)  # Held until the sound is closed.
    with soundfile.SoundFile(_name(copy.path)) as sound:
        yield sound


@functools.lru_cache(maxsize=4)  # The segments of a recording come together, and share one copy.
def _decoded(recording: _Recording) -> containers.Decoded:
    with recording.file() as file:
        return containers.Decoded(file, recording.source)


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
