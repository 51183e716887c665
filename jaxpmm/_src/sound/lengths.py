"""Whether the length that libsndfile takes from a header is that of the sound. It reads no further than that."""

import contextlib
import io
import re
from typing import IO

import soundfile

from jaxpmm._src.errors import InputError
from jaxpmm._src.sound import containers

_UNKNOWN_FRAMES = 2**62  # libsndfile reports more than this when the header gives none
_PIPE_BYTES = 0x7F000000  # A program that writes to a pipe cannot know the length, and leaves one near 2^31 or 2^32.
_SPARE_BYTES = 256  # Some writers count the header in, or pad the file.
# libsndfile tells of a length that the file does not bear out only in its log, under these names.
_LENGTHS = {
    form: re.compile(rf"^ *(?:{names}) *: (\d+)(?: \(should be (\d+)\))?", re.MULTILINE)
    for forms, names in {
        ("WAV", "WAVEX"): "RIF[FX]|data",
        ("AIFF",): "FORM|SSND",
        ("W64",): "riff",
        ("RF64",): "Riff size",
        ("AU",): "Data Size",
    }.items()
    for form in forms
}
_NO_CHUNK = re.compile(r"\ndata : .*\n.*(?:chunk marker|0 marker|> file length)")
_TAG = re.compile(rb"ID3[\2-\4]|id3 |APETAGEX|LIST")
# Some recorders count a last buffer that they never write. So this share of a second, or of a shorter file, may lack.
_UNWRITTEN = 0.1
_FULL_LOG = 2000  # characters, after which libsndfile notes nothing more


def is_whole(sound: soundfile.SoundFile, file: IO[bytes], source: str) -> bool:
    """Whether the file's sound ends after `sound.frames`.

    Raises:
      InputError: The file is truncated.
    """
    size = file.seek(0, io.SEEK_END)
    if sound.format == "OGG":
        return _ogg_is_whole(sound, file, source)
    if sound.subtype.startswith("MPEG") or sound.frames > _UNKNOWN_FRAMES:
        return False
    if sound.format == "FLAC":
        return not containers.joins(file) and size - _position(file, max(sound.frames - 1, 0)) <= _SPARE_BYTES
    most = 1 + _UNWRITTEN / max(seconds := sound.frames / sound.samplerate, 1)
    if sound.format == "NIST":
        if containers.promised_seconds(file, source) > most * seconds:
            raise InputError(f"the audio is truncated after {seconds:g} s", source)
    elif sound.format in _LENGTHS and (lengths := _LENGTHS[sound.format].findall(log := sound.extra_info)):
        promised, found = int(lengths[-1][0]), int(lengths[-1][1] or lengths[-1][0])
        if most * found + 64 < promised < _PIPE_BYTES:
            cause = f"it lacks {promised - found:,} of the bytes that its header promises"
            raise InputError(f"the audio is truncated: {cause}", source)
        # A recorder that is cut off leaves more samples where libsndfile looks for the next chunk.
        if _NO_CHUNK.search(log) and size - (end := _position(file, 0) + found) > _SPARE_BYTES * (found > 0):
            file.seek(end)
            return bool(_TAG.search(file.read(16)))
    return True


def _position(file: IO[bytes], frame: int) -> int:
    """How far into the file libsndfile has read once it has found that frame, or 0 if it cannot."""
    file.seek(0)
    with contextlib.suppress(soundfile.LibsndfileError), soundfile.SoundFile(file) as sound:
        if frame:
            sound.seek(frame)
        return file.tell()
    return 0


def _ogg_is_whole(sound: soundfile.SoundFile, file: IO[bytes], source: str) -> bool:
    """libsndfile reads only the first stream of a chain, so the end of the last is looked at apart."""
    joins, log = containers.joins(file), sound.extra_info
    if joins or len(log) > _FULL_LOG:
        file.seek(max(joins, default=0))
        # The last byte of a whole stream completes its last page, so it is shorter without it.
        data = file.read()
        cut = _frames_of(data) == _frames_of(data[:-1])
    else:
        cut = "lacks an end-of-stream" in log and "Junk after the last page" in log
    if cut:
        raise InputError("the audio is truncated: it ends inside an Ogg page", source)
    return not joins and sound.frames < _UNKNOWN_FRAMES


def _frames_of(data: bytes) -> int | None:
    with contextlib.suppress(soundfile.LibsndfileError):
        return soundfile.info(io.BytesIO(data)).frames
    return None
