"""Folders of recordings, with a subfolder for each speaker and transcripts beside the audio."""

import collections
import dataclasses
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from jaxpmm._src.data import archives, audio, elan, textgrid, transcripts
from jaxpmm._src.data.problems import Problems, listing
from jaxpmm._src.data.types import Utterance

RECORDING_SUFFIXES = audio.SUFFIXES | archives.HTK_SUFFIXES

_SIDECARS = (".lab", ".txt", ".textgrid", ".eaf")  # in order of preference
_TABLES = (".mlf", ".trn", ".trans.txt")
_PAUSES = ("sil", "sp")
# The names of tiers that hold no speaker's words: notes of any kind, and the results of an alignment.
_NOT_SPEECH = re.compile(
    r"(?<![a-z])(notes?|comments?|remarks?|translations?|gloss(es)?|topics?|events?"
    r"|noises?|phones?)(?![a-z])| - words$",
    re.IGNORECASE,
)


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


def from_file(path: Path, speaker_folder: Path) -> Utterance:
    """The utterance of a whole file. Its speaker is the folder's full path, until `inputs` shortens it."""
    kind = "features" if path.suffix.lower() in archives.HTK_SUFFIXES else "audio"
    return Utterance(to_id(path.stem), str(speaker_folder), str(path), kind=kind)


def read_folder(folder: Path, with_transcripts: bool, problems: Problems, tiers: Sequence[str] = ()) -> list[Utterance]:
    """Reads every recording below an absolute path. Those that have no transcript have no words."""
    files = list(walk(folder, problems))
    utterances = [
        from_file(file, folder.joinpath(*file.parent.relative_to(folder).parts[:1]))
        for file in files
        if file.suffix.lower() in RECORDING_SUFFIXES
    ]
    if not with_transcripts:
        return utterances
    found = Transcripts(files, problems, tiers)
    utterances = [part for utterance in utterances for part in found.attach(utterance)]
    if unpaired := found.unpaired():
        problems.warn(f"{len(unpaired)} transcripts have no audio: {listing(unpaired)}", folder)
    return utterances


class Transcripts:
    """The transcripts among some files: one beside each recording, or tables that cover the folders below them."""

    def __init__(self, files: Iterable[Path], problems: Problems, tiers: Sequence[str] = ()):
        self._problems, self._tiers = problems, tiers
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
                if (suffix := file.suffix.lower()) in (".textgrid", ".eaf"):
                    tiers = elan.read_elan(file) if suffix == ".eaf" else textgrid.read_textgrid(file, self._problems)
                    return _from_tiers(
                        dataclasses.replace(utterance, annotation=str(file)), tiers, self._tiers, self._problems
                    )
                return [dataclasses.replace(utterance, words=transcripts.read_sentence(file, self._problems))]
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


def _from_tiers(
    whole: Utterance, tiers: list[tuple[str, list[textgrid.Interval]]], chosen: Sequence[str], problems: Problems
) -> list[Utterance]:
    """A tier of single words transcribes the whole file. Otherwise a tier is a speaker, an interval an utterance."""
    for name, intervals in () if chosen else tiers:
        if name.lower() in ("word", "words"):
            words = tuple(word for interval in intervals for word in interval.words if word not in _PAUSES)
            return [dataclasses.replace(whole, words=words)]
    notes = [name for name, own in tiers if own and (name not in chosen if chosen else _NOT_SPEECH.search(name))]
    tiers = [(name, intervals) for name, intervals in tiers if intervals and name not in notes]
    if notes and (not chosen or not tiers):
        problems.warn(
            f"these tiers are not taken for speech: {listing(notes)}; --tiers names those that are", whole.annotation
        )
    turns = sorted((interval, name) for name, intervals in tiers for interval in intervals)
    if not turns:
        return [dataclasses.replace(whole, words=())]
    return [
        dataclasses.replace(
            whole,
            id=f"{whole.id}-{number:04d}" if len(turns) > 1 else whole.id,
            speaker=os.path.join(whole.speaker, to_id(name).replace("/", "_")) if len(tiers) > 1 else whole.speaker,
            words=words,
            start=start,
            end=end,
            recording=whole.id,
            tier=name,
        )
        for number, ((start, end, words), name) in enumerate(turns, 1)
    ]
