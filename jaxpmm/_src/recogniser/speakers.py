"""What a recogniser has learnt of some speakers, as its user keeps it."""

import os
import pathlib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from absl import logging

from jaxpmm._src.errors import InputError
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Voice
from jaxpmm._src.recogniser.speaker import Speaker
from jaxpmm._src.records.problems import listing
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.writer import Writer

Path = str | os.PathLike[str]


class Speakers:
    """What a recogniser has learnt of some speakers: their normalisation, warp and transforms."""

    def __init__(
        self, model: str, known: dict[str, tuple[Voice, Speaker]], voices: Mapping[str, np.ndarray] | None = None
    ):
        self._model, self._known, self._voices = model, known, dict(voices or {})

    @property
    def names(self) -> list[str]:
        return list(self._known)

    def save(self, path: Path) -> None:
        """Replaces no file but one of saved speakers."""
        stored = {"model": self._model, "speakers": self._known, "voices": self._voices}
        writer_of_speakers().write(pathlib.Path(path), FORMAT.dumps(stored))

    @classmethod
    def load(cls, path: Path) -> "Speakers":
        stored = FORMAT.load(pathlib.Path(path))
        if not isinstance(stored, dict) or "speakers" not in stored:
            raise InputError("holds no saved speakers", path)
        return cls(stored["model"], stored["speakers"], stored.get("voices"))

    def _voices_for(self, names: Sequence[str]) -> dict[str, dict[str, np.ndarray]]:
        """For each of these speakers that was saved: the voices that were told apart in it, if any were."""
        saved: dict[str, dict[str, np.ndarray]] = {name: {} for name in self._known if name not in self._voices}
        for name, moments in self._voices.items():
            saved.setdefault(name.rpartition(":")[0], {})[name] = moments
        return dict(zip(names, saved.values())) if len(names) == len(saved) == 1 else saved

    def _matching(self, model: str, utterances: Sequence[Utterance]) -> dict[str, tuple[Voice, Speaker]]:
        """Speakers match by name; one saved speaker also serves one speaker of any name."""
        if model != self._model:
            raise InputError("the saved speakers were adapted with another model; adapt again with this one")
        names = list(dict.fromkeys(utterance.speaker for utterance in utterances))
        if len(names) == len(self._known) == 1:
            return dict(zip(names, self._known.values()))
        if new := [name for name in names if name not in self._known]:
            logging.warning("these speakers were not saved, and are adapted to afresh: %s", listing(new))
        return {name: self._known[name] for name in names if name in self._known}


def writer_of_speakers(inputs: Iterable[Path | None] = ()) -> Writer:
    """A file of saved speakers has a checksum, so it needs no record beside it."""

    def holds_speakers(path: pathlib.Path) -> bool:
        try:
            return bool(Speakers.load(path))
        except InputError:
            return False

    return Writer(inputs, holds_speakers)
