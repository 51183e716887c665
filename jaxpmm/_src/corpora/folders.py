"""Folders of recordings, with a subfolder for each speaker and transcripts beside the audio."""

import collections
import dataclasses
import os
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxpmm._src.annotations import turns
from jaxpmm._src.corpora import archives
from jaxpmm._src.records.problems import Problems, listing
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.texts import sentences, transcripts

RECORDING_SUFFIXES = audio.SUFFIXES | archives.HTK_SUFFIXES

_SIDECARS = (".lab", ".txt", ".textgrid", ".eaf", *sentences.SUBTITLES)  # in order of preference
_TABLES = (".mlf", ".trn", ".trans.txt")


def walk(folder: Path, problems: Problems) -> Iterator[Path]:
    """Yields the files below a folder, in order. Follows links, but enters no folder twice and none that is hidden."""
    seen = set()
    for parent, folders, files in os.walk(
        folder, followlinks=True, onerror=lambda e: problems.error(f"cannot be read: {e.strerror}", e.filename)
    ):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield from (Path(parent, name) for name in sorted(files) if not name.startswith("."))


def to_id(name: str) -> str:
    """Makes a file's name fit for an id: valid Unicode, in one form, with no white space."""
    return "_".join(unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace")).split()) or "_"


def from_file(path: Path, folder: Path) -> Utterance:
    """The utterance of a whole file below a folder. Its speaker is a full path, until `inputs` shortens it."""
    kind = "features" if path.suffix.lower() in archives.HTK_SUFFIXES else "audio"
    inner = path.relative_to(folder).with_suffix("")
    speaker = folder.joinpath(*inner.parent.parts[:1])
    return Utterance(
        to_id(path.stem), str(speaker), str(path), kind=kind, name=inner.as_posix(), pooled=speaker == folder
    )


def read_folder(folder: Path, reader: turns.Reader | None, problems: Problems) -> list[Utterance]:
    """Reads every recording below an absolute path and, given a `reader`, the transcripts of those that have one."""
    files = list(walk(folder, problems))
    utterances = [from_file(file, folder) for file in files if file.suffix.lower() in RECORDING_SUFFIXES]
    if not reader:
        return utterances
    found = Transcripts(files, problems, reader)
    utterances = [part for utterance in utterances for part in found.attach(utterance)]
    if unpaired := found.unpaired():
        problems.warn(f"{len(unpaired)} transcripts have no audio: {listing(unpaired)}", folder)
    return utterances


class Transcripts:
    """The transcripts among some files: one beside each recording, or tables that cover the folders below them."""

    def __init__(self, files: Iterable[Path], problems: Problems, reader: turns.Reader):
        self._problems, self._reader = problems, reader
        self._used: set[tuple[Path, str]] = set()
        self._sidecars: dict[tuple[Path, str], list[Path]] = collections.defaultdict(list)
        self._entries: dict[tuple[Path, str], tuple[str, ...]] = {}
        for file in files:
            if file.name.lower().endswith(_TABLES) or file.name == "text":
                with problems.catching():
                    for key, words in transcripts.read_transcripts(file, problems).items():
                        if self._entries.setdefault((file.parent, to_id(key)), words) != words:
                            problems.error(f"another table in this folder gives other words for {key!r}", file)
            elif file.suffix.lower() in _SIDECARS:
                self._sidecars[file.parent, _stem(file)].append(file)

    def attach(self, utterance: Utterance) -> list[Utterance]:
        """Gives a recording its words. A TextGrid or an ELAN file may cut it into several utterances."""
        path = Path(utterance.source)
        if files := self._sidecars.get(key := (path.parent, _stem(path))):
            self._used.add(key)
            file = min(files, key=lambda file: _SIDECARS.index(file.suffix.lower()))
            with self._problems.catching():
                if file.suffix.lower() in (".textgrid", ".eaf"):
                    return self._reader.turns(utterance, str(file), self._problems)
                words = sentences.read_sentence(file, self._problems)
                return [dataclasses.replace(utterance, words=words, transcript=str(file))]
            return []
        for key in ((folder, utterance.id) for folder in path.parents):
            if key in self._entries:
                self._used.add(key)
                return [dataclasses.replace(utterance, words=self._entries[key])]
        return [utterance]

    def unpaired(self) -> list[str]:
        """The transcripts that no recording has claimed."""
        sidecars = [f"{key[0].name}/{files[0].name}" for key, files in self._sidecars.items() if key not in self._used]
        return sidecars + [key[1] for key in self._entries if key not in self._used]


def _stem(path: Path) -> str:
    """A file named on macOS may differ from its partner in Unicode form."""
    return unicodedata.normalize("NFC", path.stem)
