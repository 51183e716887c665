"""Keeps generated speech on disk, so that it is made once and then read like any other corpus."""

import hashlib
import io
import json
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
import soundfile
from absl import logging

from jaxpmm._src.errors import naming
from jaxpmm._src.records.types import Utterance

SAMPLE_RATE = 8000


class Recording(NamedTuple):
    """A generated utterance of the set `part`, with samples on the 16-bit scale."""

    part: str
    id: str
    speaker: str
    words: tuple[str, ...]
    samples: np.ndarray


def materialise(
    scratch: Path, name: str, key: object, sources: Iterable[str], generate: Callable[[], Iterable[Recording]]
) -> dict[str, list[Utterance]]:
    """Returns the sets of a generated corpus, writing `FOLDER/SET/ID.wav` and `ID.txt` unless they are there.

    Args:
      scratch: Where the corpus's folder goes.
      name: The start of the folder's name.
      key: Has a `repr` that holds all that the speech depends on, but for the code.
      sources: The generator's source files, so that a change to it is not hidden by old audio.
      generate: Makes the recordings.
    """
    digest = hashlib.sha256(repr(key).encode() + b"".join(Path(source).read_bytes() for source in sources))
    folder = scratch.absolute() / f"{name}-{digest.hexdigest()[:12]}"
    if (sets := _load(folder)) is None:
        scratch.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.with_suffix(".lock")), naming(folder):
            while (sets := _load(folder)) is None:
                logging.info("Generating the %s corpus in %s.", name, folder)
                _write(folder, generate())
    return sets


def _load(folder: Path) -> dict[str, list[Utterance]] | None:
    """Returns None unless every recording is there, whole."""
    sets: dict[str, list[Utterance]] = {}
    try:
        for part, key, speaker, words, size in json.loads((folder / "index.json").read_bytes()):
            path = os.path.join(folder, part, f"{key}.wav")
            if os.path.getsize(path) != size:
                return None
            sets.setdefault(part, []).append(Utterance(key, speaker, path, tuple(words)))
    except (FileNotFoundError, ValueError):
        return None
    return sets


def _write(folder: Path, recordings: Iterable[Recording]) -> None:
    partial = folder.with_suffix(".partial")
    shutil.rmtree(partial, ignore_errors=True)
    index = []
    for part, key, speaker, words, samples in recordings:
        (partial / part).mkdir(parents=True, exist_ok=True)
        # Through memory, so that a full disk raises OSError and not libsndfile's own error.
        wav = io.BytesIO()
        soundfile.write(wav, np.clip(np.rint(samples), -32768, 32767).astype(np.int16), SAMPLE_RATE, format="WAV")
        size = (partial / part / f"{key}.wav").write_bytes(wav.getvalue())
        (partial / part / f"{key}.txt").write_text(" ".join(words) + "\n", encoding="utf-8")
        index.append((part, key, speaker, words, size))
    (partial / "index.json").write_text(json.dumps(index), encoding="utf-8")
    if folder.exists():
        shutil.rmtree(folder)
    partial.rename(folder)
