"""Timing the words that were heard in a batch: adapt on them, and find each boundary exactly."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src.aligning import boundaries, doubt, matching
from jaxpmm._src.aligning.best_path import Path, best_path
from jaxpmm._src.aligning.boundaries import Boundaries
from jaxpmm._src.aligning.matching import Match, Piece
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.hmm.labels import SILENCE
from jaxpmm._src.recogniser import finders, learning, passes, transcripts
from jaxpmm._src.recogniser.batches import Batch
from jaxpmm._src.recogniser.learning import Stretch
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.timed import Mismatch, Span, Transcript, linked
from jaxpmm._src.texts.tokens import Token

_LEAST_PIECE_SECONDS = 10.0
_MOST_ADAPTING_PIECES = 100
_LEAST_UNTOLD_SECONDS = 0.3  # Less sound than this is a click or a breath.
_LEAST_PAUSE_SECONDS = 0.1  # A shorter silence between words is a stop's closure.
_IN_DOUBT = 0.6  # What is left of a boundary's confidence in a doubtful stretch


class _Timing(NamedTuple):
    """A piece, under the `system` that aligned it."""

    system: System
    path: Path
    boundaries: Boundaries
    phones: doubt.Phones


class _Part(NamedTuple):
    """What a piece adds to its transcript. There is at most one of `doubts`, and `trust` is `doubt.trust`."""

    words: list[Span]
    phones: list[Span]
    doubts: list[Mismatch]
    trust: float


def pieces_of(
    system: System, batch: Batch, tokens: Sequence[Sequence[Token]], matches: Sequence[Match]
) -> Iterator[tuple[int, Piece, Stretch]]:
    """What was heard of each utterance, by its number, in pieces that are short enough to align at once."""
    for i, (own, match) in enumerate(zip(tokens, matches)):
        words = [token.word for token in own if token.word]
        for piece in matching.pieces(match, 1 / system.front.frame_shift, _LEAST_PIECE_SECONDS):
            statics = batch.extracted[i].frames[piece.start : piece.stop]
            yield i, piece, Stretch(statics, [words[w] for w in piece.words])


def _timings(system: System, speech: passes.Speech, stretches: Sequence[Stretch]) -> dict[int, _Timing]:
    """Of those pieces that can be aligned, after adapting to their speakers."""
    rate, found = 1 / system.front.frame_shift, dict[int, _Timing]()

    def timing(system: System, _: SearchOptions) -> finders.Find:
        def find(k: int, scorer: Scorer) -> None:
            (statics, words, _), scores = stretches[k], system.tempered(scorer)
            if path := best_path(system.dictionary, system.tree, system.loops, words, scores):
                path = path.without_pauses(system.tree, _LEAST_PAUSE_SECONDS * rate)
                times = boundaries.refined(path, system.tree, system.loops, scores, statics, rate)
                found[k] = _Timing(system, path, times, doubt.Phones.of(path, system.tree, system.loops, scores, rate))

        return find

    if learning.is_plain(system):
        by_speaker = {name: [stretches[k] for k in own] for name, own in speech.by_speaker.items()}
        system, speakers = learning.for_speakers(system, by_speaker)
    else:
        finder = functools.cache(finders.aligning([stretch.words for stretch in stretches]))
        speakers = passes.adapt(system, speech.thinned(_MOST_ADAPTING_PIECES), finder)
    passes.run(system, speech, speakers, timing, system.search.options)
    return found


def _part(clock: transcripts.Timer, start: int, timing: _Timing, texts: Sequence[str], usual: float) -> _Part:
    system, path, (times, sure), measured = timing
    edges, (excess, first, end), times = path.edges(system.tree), doubt.worst(measured, usual), start + times
    low, high = (edges[first], edges[end]) if excess > doubt.SUSPECT else (0, -1)
    sure = np.concatenate([sure[:low], _IN_DOUBT * sure[low : high + 1], sure[high + 1 :]]).round(3).tolist()

    def span(text: str, a: int, b: int) -> Span:
        return Span(text, *clock(times[a], times[b]), round((sure[a] + sure[b]) / 2, 3), sure[a], sure[b])

    words = [(text, a, b) for text, (a, b) in zip(texts, path.words(system.tree))]
    phones = [(system.tree.labels.phone[path.labels[a]], a, b) for a, b in itertools.pairwise(edges)]
    suspects = " ".join(text for text, a, b in words if a < high and b > low)
    return _Part(
        [span(*word) for word in words],
        [span(system.dictionary.phones[phone], a, b) for phone, a, b in phones if phone != SILENCE],
        [Mismatch("doubtful", *clock(times[low], times[high], whole=True), suspects)] if high > low else [],
        doubt.trust(excess),
    )


def _between(clock: transcripts.Timer, tokens: Sequence[Token], match: Match, rate: float) -> Iterator[Span | Mismatch]:
    """What lies between the said words: remarks that are heard, sound that is untold, and words that are not said."""
    times, end, pending = iter(match.times.tolist()), 0, list[Token]()
    for token in (*tokens, None):
        start, following = next(times) if token and token.word else (len(match.untold), 0) if token is None else (-1, 0)
        if token and start < 0:
            pending.append(token)
            continue
        remarks = [
            own.text for own in pending if not own.word and not (own.aside and token and own.aside == token.aside)
        ]
        unsaid, untold = (
            [own.text for own in pending if own.word and not own.aside],
            end + np.flatnonzero(match.untold[end:start]),
        )
        if len(untold) >= (1 if remarks else _LEAST_UNTOLD_SECONDS * rate):
            heard = clock(untold[0], untold[-1] + 1, whole=True)
            yield Span(" ".join(remarks), *heard) if remarks else Mismatch("untranscribed", *heard, "")
        if unsaid:
            yield Mismatch("unsaid", *clock(end, start, whole=True), " ".join(unsaid))
        end, pending = following, []


def _fit(phones: Sequence[Span], trust: float, mismatches: Sequence[Mismatch]) -> float:
    """The boundaries' mean confidence, times the trust in the transcript. Each word or second amiss lowers that."""
    amiss = sum(len(x.text.split()) or x.end - x.start for x in mismatches if x.kind != "doubtful")
    return round(float(np.mean([x.confidence or 0 for x in phones] or [1])) * trust / (1 + 3 * amiss), 4)


def timed(
    system: System, batch: Batch, tokens: Sequence[Sequence[Token]], matches: Sequence[Match]
) -> list[Transcript]:
    """The transcripts of a batch whose utterances are whole."""
    rate, pieces = 1 / system.front.frame_shift, list(pieces_of(system, batch, tokens, matches))
    speech = batch.speech_of([(i, piece.start, piece.stop) for i, piece, _ in pieces])
    timings = _timings(system, speech, [stretch for *_, stretch in pieces]) if pieces else {}
    measured = {name: [timings[k].phones for k in own if k in timings] for name, own in speech.by_speaker.items()}
    strong = not learning.is_plain(system) or system.sharpness > 1
    usual = {name: doubt.usual_deficit(own, strong) for name, own in measured.items() if own}
    spoken = [[token for token in own if token.word] for own in tokens]
    clocks = [transcripts.Timer(system, *pair) for pair in zip(batch.utterances, batch.extracted)]
    parts = [list[_Part]() for _ in tokens]
    for k, (i, piece, _) in enumerate(pieces):
        if k in timings:
            texts = [spoken[i][w].text for w in piece.words]
            parts[i].append(_part(clocks[i], piece.start, timings[k], texts, usual[speech.speakers[k]]))
        else:
            matches[i].times[piece.words] = -1

    def transcript(i: int) -> Transcript:
        done, rest = clocks[i].empty(), list(_between(clocks[i], tokens[i], matches[i], rate))
        if done.problem is None and not parts[i] and any(not token.aside for token in spoken[i]):
            cause = "could not be aligned: none of its words was heard, or the audio is too short for them"
            done = clocks[i].empty(f"{batch.utterances[i].source}: {cause}")
        for part in parts[i]:
            rest += [*part.words, *part.doubts]
        rest.sort(key=lambda x: x.start)
        words = tuple(x for x in rest if isinstance(x, Span))
        mismatches = tuple(x for x in rest if isinstance(x, Mismatch))
        phones = linked(words, [phone for part in parts[i] for phone in part.phones])
        fit = None if done.problem else _fit(phones, min((part.trust for part in parts[i]), default=1), mismatches)
        return dataclasses.replace(done, words=words, phones=phones, fit=fit, mismatches=mismatches)

    return [transcript(i) for i in range(len(tokens))]
