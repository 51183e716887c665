"""Turning words and paths, timed in frames, into transcripts timed in seconds."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from jaxpmm._src.hmm.labels import SILENCE
from jaxpmm._src.lattices import accuracy, paths
from jaxpmm._src.lattices.confusion import Word
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.front import Extracted
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.timed import Span, Transcript
from jaxpmm._src.records.types import Utterance


class Timer(NamedTuple):
    """Gives an utterance's frames their times in the recording."""

    system: System
    utterance: Utterance
    extracted: Extracted

    def _seconds(self, boundary: float) -> float:
        """A boundary lies midway between the centres of two windows. The first and the last reach the edges."""
        front, size = self.system.front, len(self.extracted.frames)
        framing = front.features.framing(front.sample_rate)
        shift, length = (x / front.sample_rate for x in (framing.shift, framing.length))
        shift, overlap = (front.frame_shift, 0.0) if front.external else (shift, length - shift)
        return float(boundary * shift + overlap * (0 if boundary <= 0 else 1 if boundary >= size else 0.5))

    def __call__(self, start: float, end: float, whole: bool = False) -> tuple[float, float]:
        first, last = self.extracted.clock.span(self._seconds(start), self._seconds(end), whole)
        return round(self.utterance.start + first, 4), round(self.utterance.start + last, 4)

    def empty(self, problem: str | None = None) -> Transcript:
        """The utterance's transcript with no words yet."""
        own, problem = self.utterance, problem or self.extracted.problem
        # Results are passed on to others, who need not learn where the recordings are kept.
        problem = problem and problem.replace(
            own.source, own.id if own.kind == "pipe" else os.path.basename(own.source)
        )
        end = round(own.start + self.extracted.seconds, 6)
        return Transcript(own.id, own.speaker, (), (), own.start, end, own.recording, None, problem, side=own.side)


def word_spans(timer: Timer, words: Sequence[Word], offset: int) -> tuple[Span, ...]:
    names = timer.system.dictionary.words
    return tuple(Span(names[w.word], *timer(offset + w.start, offset + w.end), round(w.posterior, 4)) for w in words)


def phone_spans(timer: Timer, hypothesis: Hypothesis, offset: int) -> tuple[Span, ...]:
    """The phones of the best path, but for its silences."""
    lattice, system = hypothesis
    if lattice is None:
        return ()
    path = paths.path_lattice(lattice, paths.best_path(lattice, system.search.scales))
    timed = zip(*(column.tolist() for column in accuracy.timed_phones(path, system.tree.labels)[1:]))
    return tuple(Span(system.dictionary.phones[p], *timer(offset + a, offset + b)) for p, a, b in timed if p != SILENCE)
