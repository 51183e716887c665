"""Sound that libsndfile cannot read in place, decoded by PyAV into a file that libsndfile can seek in."""

import contextlib
import io
import itertools
import os
import shutil
import tempfile
import weakref
from collections.abc import Generator, Iterator
from typing import IO, TYPE_CHECKING

import numpy as np
import soundfile
from absl import logging

from jaxpmm._src.errors import InputError

if TYPE_CHECKING:
    from av import AudioFrame, AudioLayout
    from av.container import InputContainer

SUFFIXES = frozenset({".mp3", ".m4a", ".mp4", ".mov", ".m4v", ".3gp", ".aac", ".webm", ".mkv", ".mka", ".wma", ".amr"})
UNREADABLE = "truncated, damaged, or not WAV, FLAC, Ogg, MP3, MP4, WebM or SPHERE audio"

_OPTIONS = {
    # No playlists and no protocols, so that a file in disguise can name no other file or host.
    "format_whitelist": "aac,amr,asf,avi,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,ogg,wav",
    "protocol_whitelist": "none",
}
# By its first bytes: what shows the start of a file within another, and how far into it that lies.
_STARTS = {b"OggS": (b"OggS\0\2", 0), b"fLaC": (b"fLaC\0\0\0\x22", 0), b"RIFF": (b"WAVEfmt ", 8)}
_LEAST_FILE_BYTES = 256  # The tracks of one Ogg file start closer together than this.
_GAP_SECONDS = 0.05  # Time stamps are rounded, so a smaller jump is none.
_LONGEST_GAP_SECONDS = 3600
_SHORTFALL_SECONDS = 0.5
_BLOCK_FRAMES = 2**15


class Decoded:
    """A temporary copy at `path`, which lasts as long as this object.

    It holds the first sound track in the recording's own time: less the coder's delay, with silence where it has gaps.
    """

    def __init__(self, file: IO[bytes], source: str):
        folder = tempfile.mkdtemp(prefix="jaxpmm-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = os.path.join(folder, "sound.w64")
        with _faults(source), contextlib.closing(_runs(file, source)) as runs, contextlib.ExitStack() as stack:
            out = None
            for first, rest, start, lossless in runs:
                if out is None:  # The copy has the rate and channels of the first run.
                    layout, coding = first.layout, "FLOAT" if lossless and first.format.bits > 16 else "PCM_16"
                    out = stack.enter_context(
                        soundfile.SoundFile(self.path, "w", first.rate, layout.nb_channels, coding)
                    )
                _write(itertools.chain([first], rest), start, layout, out)
        if out is None:
            raise InputError("the audio has no samples", source)


def joins(file: IO[bytes]) -> list[int]:
    """Where each file but the first starts, in Ogg, FLAC or WAV files that were put end to end."""
    file.seek(0)
    mark, lead = _STARTS.get(file.read(4), (b"", 0))
    starts = [0]
    for offset in range(0, file.seek(0, os.SEEK_END) if mark else 0, 2**20):
        file.seek(offset)
        block, found = file.read(2**20 + len(mark)), -1
        while (found := block.find(mark, found + 1)) >= 0:
            starts += [offset + found - lead] * (offset + found > starts[-1] + _LEAST_FILE_BYTES)
    return starts[1:]


def _runs(
    file: IO[bytes], source: str
) -> Generator[tuple["AudioFrame", Iterator["AudioFrame"], float, bool], None, None]:
    """Each run of frames of one rate and layout: its first, the rest, its due time, and whether it is lossless."""
    for part in _parts(file):
        size = part.seek(0, os.SEEK_END)
        # A WAV file comes here only if its samples run past the length in its header.
        with _opened(part, source, ignore_length="1") as container:
            runs = itertools.groupby(_frames(container, size, source), lambda frame: (frame.rate, frame.layout.name))
            for number, (_, run) in enumerate(runs):
                first = next(run)
                start = (first.time or 0) if number else max(container.start_time or 0, 0) / 1e6
                yield first, run, start, container.format.name in ("wav", "flac")


def _parts(file: IO[bytes]) -> Iterator[IO[bytes]]:
    edges = [0, *joins(file), file.seek(0, os.SEEK_END)]
    for start, end in itertools.pairwise(edges):
        file.seek(start)
        yield io.BytesIO(file.read(end - start)) if len(edges) > 2 else file


def promised_seconds(file: IO[bytes], source: str) -> float:
    """The length that the header gives, or 0."""
    with _faults(source), _opened(file, source) as container:
        return (container.duration or 0) / 1e6


@contextlib.contextmanager
def _opened(file: IO[bytes], source: str, **options: str) -> Iterator["InputContainer"]:
    import av

    file.seek(0)
    with av.open(file, "r", container_options=_OPTIONS | options, metadata_errors="replace") as container:
        if not container.streams.audio:
            raise InputError("the file has no sound track", source)
        yield container


@contextlib.contextmanager
def _faults(source: str) -> Iterator[None]:
    import av  # It takes a while to load, and few runs need it.

    try:
        yield
    except InputError:
        raise
    except (av.FFmpegError, ValueError, OSError) as error:
        raise InputError(f"{UNREADABLE} ({getattr(error, 'strerror', error)})", source) from None


def _frames(container: "InputContainer", size: int, source: str) -> Iterator["AudioFrame"]:
    """Decodes to the end of the file, and warns if that comes before the header says that it should."""
    import av

    stream, reached, damaged = container.streams.audio[0], 0.0, []
    if stream.codec_context is None:
        raise InputError("the sound track is in an unknown coding", source)
    promised, bytes_per_second = (container.duration or 0) / 1e6, (stream.bit_rate or 0) / 8
    for packet in container.demux():
        if packet.pts is not None and packet.time_base:
            reached = max(reached, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        try:
            yield from stream.decode(packet) if packet.stream is stream else ()
        except av.InvalidDataError:
            if container.format.name != "mp3":
                raise
            # Tags lie between the frames where files were joined.
            damaged += [] if any(tag in bytes(packet) for tag in (b"ID3", b"TAG")) else [reached]
    if damaged:
        logging.warning("%s: is damaged at %.1f s; what cannot be decoded is left out", source, damaged[0])
    # Without a header, the length of a bare stream is only its size over its bit rate.
    estimated = container.format.name in ("mp3", "aac", "amr") and promised * bytes_per_second < 1.01 * size
    if promised > reached + _SHORTFALL_SECONDS and not estimated:
        logging.warning("%s: is truncated: it has %.1f s of the %.1f that it promises", source, reached, promised)


def _write(frames: Iterator["AudioFrame"], time: float, layout: "AudioLayout", out: soundfile.SoundFile) -> None:
    """Appends frames of one rate from `time` on, with silence before any that is late."""
    import av

    resampler = av.AudioResampler("flt", layout, out.samplerate, _BLOCK_FRAMES)

    def put(frame: "AudioFrame | None") -> None:
        for part in resampler.resample(frame):
            out.write(part.to_ndarray().reshape(-1, out.channels))

    for frame in frames:
        late = 0 if frame.time is None else frame.time - time
        if _GAP_SECONDS < late < _LONGEST_GAP_SECONDS:
            put(None)
            resampler = av.AudioResampler("flt", layout, out.samplerate, _BLOCK_FRAMES)
            out.write(np.zeros((round(late * out.samplerate), out.channels), np.int16))
            time += late
        time, frame.pts = time + frame.samples / frame.rate, None
        put(frame)
    put(None)
