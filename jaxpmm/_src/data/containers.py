"""The sound of what phones and cameras record, decoded by PyAV into a file that libsndfile can seek in."""

import functools
import os
import shutil
import tempfile
import weakref

import numpy as np
import soundfile

from jaxpmm._src.errors import InputError

SUFFIXES = frozenset({".m4a", ".mp4", ".mov", ".m4v", ".3gp", ".aac", ".webm", ".mkv", ".mka", ".wma", ".amr"})
_GAP_SECONDS = 0.05  # Time stamps are rounded, so a smaller jump is none.
_LONGEST_GAP_SECONDS = 3600


class Decoded:
    """A temporary copy at `path`, which lasts as long as this object."""

    def __init__(self) -> None:
        folder = tempfile.mkdtemp(prefix="jaxpmm-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = os.path.join(folder, "sound.w64")


def decoded(source: str) -> Decoded:
    """The first sound track, in the recording's own time: less the coder's delay, with silence where it has gaps."""
    status = os.stat(source)
    return _decoded(source, status.st_size, status.st_mtime_ns)


@functools.lru_cache(maxsize=4)  # The segments of a recording come together, and share one copy.
def _decoded(source: str, *_stamp: int) -> Decoded:
    import av  # It takes a while to load, and few runs need it.

    copy = Decoded()
    try:
        # An open file and no protocols, so that a playlist in disguise can name no other file or host.
        with open(source, "rb") as file, av.open(file, "r", options={"protocol_whitelist": "none"}) as container:
            if not container.streams.audio:
                raise InputError("the file has no sound track", source)
            stream = container.streams.audio[0]
            rate, channels = stream.rate, stream.layout.nb_channels
            resampler, origin = (
                av.AudioResampler("flt", stream.layout, rate),
                max(container.start_time or 0, 0) / av.time_base,
            )
            with soundfile.SoundFile(copy.path, "w", rate, channels, "PCM_16") as out:
                for frame in container.decode(stream):
                    late = 0 if frame.time is None else frame.time - origin - out.frames / rate
                    if _GAP_SECONDS < late < _LONGEST_GAP_SECONDS:
                        out.write(np.zeros((round(late * rate), channels), np.int16))
                    for part in resampler.resample(frame):
                        out.write(part.to_ndarray().reshape(-1, channels).clip(-1, 1))
    except (av.FFmpegError, ValueError) as error:
        raise (
            error
            if isinstance(error, InputError)
            else InputError(f"truncated, damaged or not a recording ({getattr(error, 'strerror', error)})", source)
        ) from None
    return copy
