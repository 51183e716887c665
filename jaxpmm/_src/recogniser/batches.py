"""A user's utterances as batches of whole speakers, with long recordings cut into pieces."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy

from jaxpmm._src.corpora.conditioning import read_conditioning
from jaxpmm._src.recogniser.front import Conditioning, Extracted, FrontEnd, Voice
from jaxpmm._src.recogniser.passes import Speech
from jaxpmm._src.records.types import PathLike, Utterance

_UTTERANCES = 64  # A batch closes at the first change of speaker after this many.
LONG, _PIECE = 4000, (1500, 3000)  # Frames.


def cut(statics: np.ndarray, piece: tuple[int, int] = _PIECE, longest: int = LONG) -> list[int]:
    """The bounds of the pieces of an utterance, at its quietest moments. A lattice's memory follows its length."""
    bounds = [0]
    if len(statics) > longest:
        level = scipy.ndimage.uniform_filter1d(statics[:, 0], 31)
        while len(statics) - bounds[-1] > longest:
            low, high = (bounds[-1] + offset for offset in piece)
            bounds.append(low + int(level[low:high].argmin()))
    return [*bounds, len(statics)]


class Batch:
    """Utterances and their features. `pieces` lists each piece's (utterance, first frame, end frame).

    Args:
      utterances: Sorted by speaker.
      front: The main front end, to which the saved `voices` belong.
      voices: By speaker; the others are measured.
      conditioning: The user's conditioning values.
      whole: Whether to leave long utterances uncut.
    """

    def __init__(
        self,
        utterances: Sequence[Utterance],
        front: FrontEnd,
        voices: Mapping[str, Voice],
        conditioning: Conditioning | None,
        whole: bool,
    ):
        self.utterances, self.voices, self._front, self._conditioning = utterances, dict(voices), front, conditioning

        @functools.cache
        def extract(which: FrontEnd) -> list[Extracted]:
            found = []
            for speaker, group in itertools.groupby(utterances, lambda utterance: utterance.speaker):
                voice, own = which.extract(list(group), conditioning, voices.get(speaker) if which is front else None)
                self.voices.setdefault(speaker, voice)
                found += own
            return found

        self.extracted, self._extract = extract(front), lambda which: extract(front if which.equals(front) else which)
        bounds = [[0, len(own.frames)] if whole else cut(own.frames) for own in self.extracted]
        self.pieces = [(i, *span) for i, own in enumerate(bounds) for span in itertools.pairwise(own)]
        self.speech = self.speech_of(self.pieces)

    def measured_on(self, members: Sequence[int], spans: Sequence[Sequence[tuple[float, float]]]) -> list[Extracted]:
        """One speaker's utterances, with the voice measured on just these stretches of each, in seconds."""
        wholes = [self.utterances[i] for i in members]
        parts = [dataclasses.replace(whole, start=a, end=b) for whole, own in zip(wholes, spans) for a, b in own]
        ((voice, _),) = self._front.normalised(parts, conditioning=self._conditioning)
        return self._front.extract(wholes, self._conditioning, voice)[1]

    def speech_of(self, pieces: Sequence[tuple[int, int, int]]) -> Speech:
        def read(which: FrontEnd) -> list[np.ndarray]:
            extracted = self._extract(which)
            return [extracted[i].frames[start:end] for i, start, end in pieces]

        return Speech([self.utterances[i].speaker for i, _, _ in pieces], read)


def of(
    utterances: Sequence[Utterance],
    front: FrontEnd,
    voices: Mapping[str, Voice],
    conditioning: Conditioning | PathLike | None,
    whole: bool,
) -> Iterator[Batch]:
    """The batches of utterances that are sorted by speaker, each made when it is wanted. See `Batch`."""
    if isinstance(conditioning, str | os.PathLike):
        conditioning = read_conditioning(conditioning, [utterance.id for utterance in utterances])
    batch: list[Utterance] = []
    for _, group in itertools.groupby(utterances, lambda utterance: utterance.speaker):
        batch += group
        if len(batch) >= _UTTERANCES or batch[-1] is utterances[-1]:
            yield Batch(batch, front, voices, conditioning, whole)
            batch = []
