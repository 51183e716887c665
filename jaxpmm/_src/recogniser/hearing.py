"""Which words of a batch's transcripts are heard, and roughly where."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from jaxpmm._src import progress, ragged, threads
from jaxpmm._src.aligning import fit, matching
from jaxpmm._src.aligning.best_path import best_path
from jaxpmm._src.aligning.matching import Chain, Match
from jaxpmm._src.graphs.dictionary import GARBAGE_WORD
from jaxpmm._src.hmm.tree import KINDS, SILENCE_UNIT
from jaxpmm._src.recogniser import passes, transcripts
from jaxpmm._src.recogniser.batches import Batch
from jaxpmm._src.recogniser.speaker import Speaker
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.texts.tokens import Token

_LOCAL_SECONDS = 4.0  # Over which features are normalised while the speech is being looked for.
_MOST_OTHER = 0.1, 3.0  # The share of a speaker's sound, and the seconds, that may be no speech and still do no harm.
_RUN = 3  # Words
_JUDGED_SECONDS = 60  # Of one utterance
_MOST_LOST, _MOST_SECONDS = 2, 6.0  # So few words, in so short a stretch with their neighbours, get a second hearing.


def chain_of(system: System, tokens: Sequence[Token]) -> Chain:
    """The words' states, in the shortest of their likeliest pronunciations, as if no pause came between them."""
    dictionary, tree, spoken = system.dictionary, system.tree, [token for token in tokens if token.word]
    words = dictionary.encode(token.word for token in spoken)
    variants = (range(dictionary.first[word], dictionary.first[word + 1]) for word in words)
    spelt = [
        min((-dictionary.log_probability[r].round(), len(x := dictionary.spelling(r)), x) for r in own)[2]
        for own in variants
    ]
    units = np.array([*[SILENCE_UNIT] * tree.reach, *itertools.chain(*spelt), *[SILENCE_UNIT] * tree.reach], int)
    windows = units[np.arange(len(units) - 2 * tree.reach)[:, None] + np.arange(2 * tree.reach + 1)]
    first = ragged.offsets_of(tree.lengths(windows[:, tree.reach]))[ragged.offsets_of([len(own) for own in spelt])]
    states = np.where(
        np.repeat(np.equal(words, GARBAGE_WORD), np.diff(first)), matching.FILLER, tree.expand(windows) // KINDS
    )
    remark, optional = np.zeros(len(first), bool), np.full(len(first), -1)
    remark[ragged.offsets_of([bool(token.word) for token in tokens])[:-1][[not token.word for token in tokens]]] = True
    for aside, group in itertools.groupby(range(len(spoken)), lambda w: spoken[w].aside):
        own = list(group)
        optional[own[-1] + 1] = own[0] if aside else -1
    return Chain(states.astype(np.int32), first, remark, optional)


class Listener:
    """Matches transcripts with a system's first pass, which needs no transform of the speaker."""

    def __init__(self, system: System):
        self._system = system.adaptive.unadapted if system.adaptive else system
        self._scoring, self.rate = self._system.scoring(), 1 / system.front.frame_shift

    def _scores(self, statics: np.ndarray) -> np.ndarray:
        return self._system.tempered(self._scoring(passes.rows_of(self._system, statics, Speaker())))

    def match(self, statics: np.ndarray, chain: Chain) -> Match:
        def score(start: int, stop: int) -> np.ndarray:
            return self._scores(statics[start:stop])

        return matching.match(chain, score, len(statics), self._system.tree.root, self._system.tree.silence, self.rate)

    def _locally_normalised(self, statics: np.ndarray) -> np.ndarray:
        front, size = self._system.front, round(_LOCAL_SECONDS * self.rate)
        own = statics[:, : front.dimension] - scipy.ndimage.uniform_filter1d(statics[:, : front.dimension], size, 0)
        if front.options.normalise != "mean":
            own /= np.sqrt(scipy.ndimage.uniform_filter1d(own**2, size, 0).clip(0) + np.float32(1e-3))
        return np.column_stack([own, statics[:, front.dimension :]])

    def _sure_speech(self, found: Match) -> list[matching.Piece]:
        """A stray word may fit in music, but not a run of words at the pace of the others."""
        pieces = matching.pieces(found, self.rate, 0.0)
        runs = [piece for piece in pieces if len(piece.words) >= _RUN] or pieces
        paces = [np.diff(found.times[piece.words]).mean() for piece in runs]
        return [piece for piece, pace in zip(runs, paces) if pace <= 2 * np.median(paces)]

    def _without_other_sound(self, batch: Batch, chains: Sequence[Chain], matches: list[Match], own: list[int]) -> None:
        """Music or noise skews a speaker's normalisation. So the speech is found without it, and then measured."""
        front, statics = self._system.front, batch.speech.statics(self._system.front)
        frames = sum(len(statics[i]) for i in own)
        other = frames - sum(x.stop - x.start for i in own for x in matching.pieces(matches[i], self.rate, np.inf))
        harmless = other < max(_MOST_OTHER[0] * frames, _MOST_OTHER[1] * self.rate)
        if harmless or front.external or front.options.normalise == "none":
            return
        rough = threads.imap(lambda i: self.match(self._locally_normalised(statics[i]), chains[i]), own)
        timers = (transcripts.Timer(self._system, batch.utterances[i], batch.extracted[i]) for i in own)
        spans = [
            [timer(x.start, x.stop, whole=True) for x in self._sure_speech(found)]
            for timer, found in zip(timers, rough)
        ]
        if any(spans):
            again = batch.measured_on(own, spans)
            found = list(threads.imap(lambda pair: self.match(pair[1].frames, chains[pair[0]]), list(zip(own, again))))
            if sum(x.evidence for x in found) > sum(matches[i].evidence for i in own):
                for i, extracted, match in zip(own, again, found):
                    batch.extracted[i], matches[i] = extracted, match

    def _likeliest(self, statics: np.ndarray, words: Sequence[Token], chain: Chain) -> Chain:
        """The chain of these words, in the pronunciations and contexts that suit the sound best."""
        system, scores = self._system, self._scores(statics)
        if not (path := best_path(system.dictionary, system.tree, system.loops, [x.word for x in words], scores)):
            return chain
        states = [path.states[first:end] for first, end in path.words(system.tree)]
        return chain._replace(states=np.concatenate(states), first=ragged.offsets_of([len(own) for own in states]))

    def _hear_again(self, statics: np.ndarray, spoken: Sequence[Token], chain: Chain, found: Match) -> None:
        """A chain has one pronunciation of each word, and no pauses. Where it fails briefly, this tries them all."""
        said = np.flatnonzero(found.times[:, 0] >= 0).tolist()
        for before, after in itertools.pairwise([-1, *said, len(spoken)] if said else []):
            first, last = max(before, 0), min(after + 1, len(spoken))
            start = found.times[before, 0] if before >= 0 else 0
            stop = found.times[after, 1] if after < len(spoken) else len(statics)
            lost = [w for w in range(before + 1, after) if not spoken[w].aside]
            failed = lost or found.untold[start:stop].any()
            if not failed or len(lost) > _MOST_LOST or stop - start > _MOST_SECONDS * self.rate:
                continue
            own = [w for w in (before, *lost, after) if first <= w < last]  # Unheard asides are left out.
            frames, words = statics[start:stop], [spoken[w] for w in own]
            part = chain.part(first, last) if len(own) == last - first else chain_of(self._system, words)
            if (part.states == matching.FILLER).any():
                continue
            again = self.match(frames, self._likeliest(frames, words, part))
            if again.times.min() >= 0 and again.fit > self.match(frames, chain.part(first, last)).fit:
                found.times[own], found.untold[start:stop] = start + again.times, again.untold
                found.margins[own], found.ceilings[own] = again.margins, again.ceilings

    def evidence(
        self, statics: np.ndarray, tokens: Sequence[Token], found: Match, other: Sequence[Token]
    ) -> fit.Evidence:
        """For a transcript that has been matched; of a long one, for a stretch from the middle. See `fit.control`."""
        chain, size = chain_of(self._system, tokens), round(_JUDGED_SECONDS * self.rate)
        said, start, first, last = np.flatnonzero(found.times[:, 0] >= 0), 0, 0, len(found.times)
        if not len(said):
            return fit.Evidence(words=sum(not token.aside for token in tokens if token.word) * bool(len(statics)))
        if len(statics) > size:
            start = max(min(found.times[said[len(said) // 2], 0], found.times[said[-1], 1] - size), 0)
            inside = said[(found.times[said, 0] >= start) & (found.times[said, 0] < start + size)]
            first, last = inside[0], inside[-1] + 1
        wrong = fit.control(
            chain.part(first, last), chain_of(self._system, other) if any(x.word for x in other) else None
        )
        control = self.match(statics[start : start + size], wrong)
        frames = np.diff(found.times[first:last])[:, 0]
        own, most = (float(values[first:last] @ frames) for values in (found.margins, found.ceilings))
        return fit.Evidence(own, control.evidence, most, len(found.times))

    def matches(self, batch: Batch, tokens: Sequence[Sequence[Token]]) -> list[Match]:
        """Of a batch whose utterances are whole. It may normalise the batch's features again."""
        chains, statics = [chain_of(self._system, own) for own in tokens], batch.speech.statics(self._system.front)
        found = threads.imap(lambda i: self.match(statics[i], chains[i]), range(len(tokens)))
        matches = list(progress.bar(found, "matching", len(tokens)))
        for own in batch.speech.by_speaker.values():
            self._without_other_sound(batch, chains, matches, own)
        for extracted, text, chain, match in zip(batch.extracted, tokens, chains, matches):
            self._hear_again(extracted.frames, [token for token in text if token.word], chain, match)
        return matches
