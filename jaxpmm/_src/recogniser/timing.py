"""Timing the words that were heard in a batch: adapt on them, and find each boundary exactly."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from jaxpmm._src.aligning import boundaries, matching
from jaxpmm._src.aligning.boundaries import Boundaries
from jaxpmm._src.aligning.matching import Match, Piece
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.hmm.labels import SILENCE
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.recogniser import finders, passes, transcripts
from jaxpmm._src.recogniser.batches import Batch
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.timed import Mismatch, Span, Transcript
from jaxpmm._src.texts.tokens import Token

_LEAST_PIECE_SECONDS = 15.0
_MOST_ADAPTING_PIECES = 100
_LEAST_UNTOLD_SECONDS = 0.3  # Less sound than this is a click or a breath.


def _spans(
    clock: transcripts.Timer,
    piece: Piece,
    hypothesis: Hypothesis,
    found: Boundaries,
    spoken: Sequence[Token],
    match: Match,
) -> tuple[list[Span], list[Span]]:
    """A piece's words and phones."""
    path, system = hypothesis
    assert path is not None
    labels, times, sure = system.tree.labels, piece.start + found.times, found.confidences.round(3).tolist()

    def span(text: str, start: int, end: int, fit: float = 1.0) -> Span:
        confidence = round(fit * (sure[start] * sure[end]) ** 0.5, 3)
        return Span(text, *clock(times[start], times[end]), confidence, sure[start], sure[end])

    arcs, edges = np.flatnonzero(path.word > 0), [*np.flatnonzero(labels.step[path.labels] == 0), len(path.labels)]
    fits = scipy.special.expit(match.margins[piece.words] + 1).tolist()
    words = [
        span(spoken[w].text, path.offsets[a], path.offsets[a + 1], fit) for w, a, fit in zip(piece.words, arcs, fits)
    ]
    phones = ((labels.phone[path.labels[a]], a, b) for a, b in itertools.pairwise(edges))
    return words, [span(system.dictionary.phones[phone], a, b) for phone, a, b in phones if phone != SILENCE]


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


def timed(
    system: System, batch: Batch, tokens: Sequence[Sequence[Token]], matches: Sequence[Match]
) -> list[Transcript]:
    """The transcripts of a batch whose utterances are whole."""
    rate = 1 / system.front.frame_shift
    spoken = [[token for token in own if token.word] for own in tokens]
    pieces = [(i, piece) for i, own in enumerate(matches) for piece in matching.pieces(own, rate, _LEAST_PIECE_SECONDS)]
    speech, timings = batch.speech_of([(i, piece.start, piece.stop) for i, piece in pieces]), dict[int, Boundaries]()
    finder = functools.cache(finders.aligning([[spoken[i][w].word for w in piece.words] for i, piece in pieces]))

    def timing(system: System, options: SearchOptions) -> finders.Find:
        def find(k: int, scorer: Scorer) -> Lattice | None:
            if path := search(k, scorer):
                moves = boundaries.change(speech.statics(system.front)[k][:, : system.front.dimension], rate)
                segments = path.labels // KINDS, path.durations, system.tree.labels.step[path.labels] == 0
                timings[k] = boundaries.refined(*segments, scorer, system.loops, moves, rate)
            return path

        search = finder(system, options)
        return find

    speakers = passes.adapt(system, speech.thinned(_MOST_ADAPTING_PIECES), finder) if pieces else {}
    found = passes.run(system, speech, speakers, timing, system.search.options) if pieces else []
    clocks = [transcripts.Timer(system, *pair) for pair in zip(batch.utterances, batch.extracted)]
    words, phones = [list[Span]() for _ in tokens], [list[Span]() for _ in tokens]
    for k, (i, piece) in enumerate(pieces):
        if k in timings:
            for whole, part in zip(
                (words[i], phones[i]), _spans(clocks[i], piece, found[k], timings[k], spoken[i], matches[i])
            ):
                whole += part
        else:
            matches[i].times[piece.words] = -1

    def transcript(i: int) -> Transcript:
        done, rest = clocks[i].empty(), list(_between(clocks[i], tokens[i], matches[i], rate))
        if done.problem is None and not words[i] and any(not token.aside for token in spoken[i]):
            cause = "could not be aligned: none of its words was heard, or the audio is too short for them"
            done = clocks[i].empty(f"{batch.utterances[i].source}: {cause}")
        return dataclasses.replace(
            done,
            words=tuple(sorted([*words[i], *(x for x in rest if isinstance(x, Span))], key=lambda span: span.start)),
            phones=tuple(phones[i]),
            fit=None if done.problem else round(matches[i].fit, 4),
            mismatches=tuple(x for x in rest if isinstance(x, Mismatch)),
        )

    return [transcript(i) for i in range(len(tokens))]
