"""What a person's corrections say: the words, how each is pronounced, and where the phones lie."""

import bisect
import collections
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpmm._src.aligning import boundaries
from jaxpmm._src.aligning.best_path import Path
from jaxpmm._src.hmm.labels import BEGIN, END, INSIDE, SINGLE
from jaxpmm._src.hmm.tree import KINDS, SILENCE_UNIT
from jaxpmm._src.recogniser.learning import Stretch
from jaxpmm._src.recogniser.transcripts import Timer
from jaxpmm._src.records.timed import Span, Transcript
from jaxpmm._src.records.types import Lexicon, LexiconView, Pronunciation, Utterance
from jaxpmm._src.texts import spelling, tokens

_PAUSE_SECONDS = 0.1  # Only so much beside a phone is taken for silence. The rest of a gap may hold anything.
_MOST_SECONDS = 20.0


class Correction(NamedTuple):
    """An utterance's tiers as a person left them, in the recording's time. Phones are linked to words."""

    words: tuple[Span, ...]
    phones: tuple[Span, ...]

    def reworded(self, utterance: Utterance) -> Utterance:
        return dataclasses.replace(utterance, words=tuple(span.text for span in self.words))

    def onto(self, own: Transcript) -> Transcript:
        """Takes the place of our alignment. It is beyond doubt."""
        sure = dict.fromkeys(("confidence", "start_confidence", "end_confidence"), 1.0)
        words, phones = (tuple(dataclasses.replace(span, **sure) for span in tier) for tier in self)  # type: ignore[arg-type]
        return dataclasses.replace(own, words=words, phones=phones, fit=1.0, problem=None, mismatches=())


Corrections = Callable[[Utterance], Correction | None]


def pronunciations(
    corrections: Iterable[Correction], lexicon: LexiconView, speller: spelling.Speller, phones: Iterable[str]
) -> Lexicon:
    """The entries of the words that were given new pronunciations in the model's `phones`, with those added."""
    found, known = collections.defaultdict[str, dict[tuple[str, ...], None]](dict), set(phones)
    for correction in corrections:
        said = collections.defaultdict(list)
        for phone in correction.phones:
            said[phone.word].append(phone.text)
        for place, span in enumerate(correction.words):
            words = [token.word for token in tokens.tokenise(span.text.split(), speller) if token.word]
            if len(words) == 1 and said[place] and known.issuperset(said[place]):
                found[words[0]][tuple(said[place])] = None
    new = {word: [x for x in own if x not in [e.phones for e in lexicon.get(word, ())]] for word, own in found.items()}
    return {word: (*lexicon.get(word, ()), *map(Pronunciation, own)) for word, own in new.items() if own}


def _runs(phones: Iterable[Span]) -> list[list[Span]]:
    runs: list[list[Span]] = []
    for phone in phones:
        if not runs or phone.start - runs[-1][-1].end > 0.002 or phone.end - runs[-1][0].start > _MOST_SECONDS:
            runs.append([])
        runs[-1].append(phone)
    return runs


def stretches(timer: Timer, correction: Correction) -> Iterator[Stretch]:
    """Each run of phones that the model has, with the pauses about it, as a path. Its steps get their usual shares."""
    system, statics, phones = timer.system, timer.extracted.frames, correction.phones
    tree, number = system.tree, {name: i for i, name in reversed(list(enumerate(system.dictionary.phones)))}
    starts, ends = [x.start for x in phones], [x.end for x in phones]

    def frame(seconds: float) -> int:
        seconds -= system.front.frame_shift / 2
        return bisect.bisect_left(range(len(statics)), seconds, key=lambda own: timer(own, own)[0])

    for run in _runs(phone for phone in phones if number.get(phone.text, 0) > 1):
        words = [None, *(phone.word for phone in run), None]
        places = [[INSIDE, END], [BEGIN, SINGLE]]
        units = [number[x.text] * KINDS + places[a != x.word][b != x.word] for a, x, b in zip(words, run, words[2:])]
        times, before, after = [run[0].start, *(x.end for x in run)], run[0].start, run[-1].end
        if bisect.bisect_right(ends, before - _PAUSE_SECONDS) == bisect.bisect_left(starts, before):
            units, times = [SILENCE_UNIT, *units], [before - _PAUSE_SECONDS, *times]
        if bisect.bisect_left(starts, after + _PAUSE_SECONDS) == bisect.bisect_right(ends, after):
            units, times = [*units, SILENCE_UNIT], [*times, after + _PAUSE_SECONDS]
        padded = np.pad(units, tree.reach, constant_values=SILENCE_UNIT)
        labels, frames = (
            tree.expand(np.lib.stride_tricks.sliding_window_view(padded, 2 * tree.reach + 1)),
            [*map(frame, times)],
        )
        if frames[-1] - frames[0] >= len(labels):
            path = Path(labels, np.array([frames[-1] - frames[0]]))
            usual = np.append(0, np.cumsum(1 / (1 - system.loops[path.states])))
            inner = np.interp(usual, usual[path.edges(tree)], frames) - frames[0]
            yield Stretch(statics[frames[0] : frames[-1]], path=boundaries.in_frames(path, inner))
