"""How far a person moves each kind of boundary from where we put it, and moving others likewise."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxpmm._src.language import phonetics
from jaxpmm._src.records.timed import Span, Transcript
from jaxpmm._src.scoring.boundaries import matched

_PRIOR = 10.0  # The boundaries of a kind that must agree before they count for half.
_USUAL = 0.01  # Seconds. A move beyond this counts by its size, and not by its square.
_LEAST = 0.005  # Seconds that are left to a phone or a pause.
Sides = tuple[str, str]  # The phones before and after a boundary; "" is a pause.


def _boundaries(phones: Sequence[Span]) -> dict[float, Sides]:
    ends, starts = {x.end: x.text for x in phones}, {x.start: x.text for x in phones}
    return {time: (ends.get(time, ""), starts.get(time, "")) for time in sorted(ends | starts)}


def _moves(own: Transcript, corrected: Transcript) -> Iterator[tuple[Sides, float]]:
    """Where a word's edge and its phone's disagree, only one was corrected: the one that moved further."""
    moves: dict[float, list[float]] = {}
    for ours, theirs, words in (own.phones, corrected.phones, False), (own.words, corrected.words, True):
        for span, j in matched(theirs, ours, words):
            for old, new in (ours[j].start, span.start), (ours[j].end, span.end):
                moves.setdefault(old, []).append(new - old)
    return ((sides, max(moves[time], key=abs)) for time, sides in _boundaries(own.phones).items() if time in moves)


class Offsets(NamedTuple):
    """A boundary's offset is a sum of `terms`: for its two phones, for their `kinds`, and for that pair of kinds."""

    kinds: Mapping[str, str]
    terms: Mapping[tuple[str, ...], float]

    def _keys(self, sides: Sides) -> list[tuple[str, ...]]:
        left, right = (self.kinds.get(phone, "pause") for phone in sides)
        return [("kinds", left, right), ("from", left), ("to", right), ("after", sides[0]), ("before", sides[1])]

    @classmethod
    def learn(cls, pairs: Sequence[tuple[Transcript, Transcript]], phones: Sequence[str]) -> "Offsets":
        """Ridge regression with Huber's loss, from pairs of our alignment and a person's."""
        empty, moves = cls(phonetics.kinds(phones), {}), [move for pair in pairs for move in _moves(*pair)]
        if not moves:
            return empty
        keys = [key for sides, _ in moves for key in empty._keys(sides)]
        index = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        rows = np.repeat(np.arange(len(moves)), len(keys) // len(moves))
        design = scipy.sparse.csr_array((np.ones(len(keys)), (rows, [index[key] for key in keys])))
        targets, terms = np.array([seconds for _, seconds in moves]), np.zeros(len(index))
        for _ in range(10):
            weighted = design.T * (1 / np.maximum(np.abs(targets - design @ terms) / _USUAL, 1))
            terms = np.linalg.solve((weighted @ design).toarray() + _PRIOR * np.eye(len(index)), weighted @ targets)
        return empty._replace(terms=dict(zip(index, terms.tolist())))

    def apply(self, transcript: Transcript) -> Transcript:
        """Moves its boundaries. None passes another, or leaves the utterance."""
        sides = _boundaries(transcript.phones)
        remarks = {time for word in transcript.words for time in (word.start, word.end)} - sides.keys()
        old = sorted({transcript.start, transcript.end, *sides, *remarks})
        new = dict(zip(old, old))
        for before, time, after in zip(old, old[1:], old[2:]):
            if time in sides:
                low, high = min(new[before] + _LEAST, time), max(after - _LEAST, time)
                new[time] = round(
                    min(max(time + sum(self.terms.get(x, 0) for x in self._keys(sides[time])), low), high), 4
                )

        def moved(spans: Sequence[Span]) -> tuple[Span, ...]:
            return tuple(dataclasses.replace(span, start=new[span.start], end=new[span.end]) for span in spans)

        return dataclasses.replace(transcript, words=moved(transcript.words), phones=moved(transcript.phones))
