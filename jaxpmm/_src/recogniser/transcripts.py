"""Turning words and paths, timed in frames, into transcripts timed in seconds."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxpmm._src.data.timed import Span, Transcript
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.hmm.labels import SILENCE
from jaxpmm._src.lattices import accuracy, paths
from jaxpmm._src.lattices.confusion import Word
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.front import Extracted
from jaxpmm._src.recogniser.system import System


def _span(
    system: System, utterance: Utterance, text: str, start: int, end: int, confidence: float | None = None
) -> Span:
    shift = system.front.frame_shift
    return Span(text, round(utterance.start + start * shift, 4), round(utterance.start + end * shift, 4), confidence)


def empty(system: System, utterance: Utterance, extracted: Extracted) -> Transcript:
    """An utterance's transcript with no words yet."""
    window = system.front.features.frame_length_ms / 1000 - system.front.frame_shift
    end = utterance.start + len(extracted.frames) * system.front.frame_shift + window * bool(len(extracted.frames))
    return Transcript(
        utterance.id,
        utterance.speaker,
        (),
        (),
        utterance.start,
        round(end, 4),
        utterance.recording,
        None,
        extracted.problem,
    )


def word_spans(system: System, utterance: Utterance, words: Sequence[Word], offset: int) -> tuple[Span, ...]:
    names = system.dictionary.words
    return tuple(
        _span(system, utterance, names[w.word], offset + w.start, offset + w.end, round(w.posterior, 4)) for w in words
    )


def phone_spans(utterance: Utterance, hypothesis: Hypothesis, offset: int) -> tuple[Span, ...]:
    """The phones of the best path, but for its silences."""
    lattice, system = hypothesis
    if lattice is None:
        return ()
    path = paths.path_lattice(lattice, paths.best_path(lattice, system.search.scales))
    _, *columns = accuracy.timed_phones(path, system.tree.labels)
    timed = zip(*(column.tolist() for column in columns))
    return tuple(
        _span(system, utterance, system.dictionary.phones[p], offset + a, offset + b)
        for p, a, b in timed
        if p != SILENCE
    )


def aligned(utterance: Utterance, extracted: Extracted, hypothesis: Hypothesis, free_score: float) -> Transcript:
    """An alignment. Its `fit` is how far, in nats a frame, it falls short of `free_score`: the best of any states."""
    path, system = hypothesis
    transcript = empty(system, utterance, extracted)
    if path is None:
        cause = f"{utterance.source}: could not be aligned; the audio may be too short for its transcript"
        return dataclasses.replace(transcript, problem=transcript.problem or cause)
    said = np.flatnonzero(path.word > 0)
    timed = zip(utterance.words or (), path.times[path.source[said]].tolist(), path.times[path.target[said]].tolist())
    words, fit = (
        tuple(_span(system, utterance, *row) for row in timed),
        (float(path.acoustic.sum(dtype=float)) - free_score) / len(extracted.frames),
    )
    return dataclasses.replace(transcript, words=words, phones=phone_spans(utterance, hypothesis, 0), fit=round(fit, 4))
