"""Aligning a user's utterances: choose the tiers, channels and voices, judge the fit, and time the words."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from absl import logging

from jaxpmm._src import progress, threads
from jaxpmm._src.aligning.fit import Evidence
from jaxpmm._src.aligning.matching import Match
from jaxpmm._src.annotations import turns
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import guessing, pronouncing
from jaxpmm._src.recogniser import batches, files, hearing, timing
from jaxpmm._src.recogniser.batches import Batch
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Conditioning
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.recogniser.voices import by_voice
from jaxpmm._src.records.timed import Aligned, Transcript
from jaxpmm._src.records.types import Lexicon, NGram, PathLike, Utterance
from jaxpmm._src.sound import channels
from jaxpmm._src.texts import tokens
from jaxpmm._src.texts.spelling import Speller
from jaxpmm._src.texts.tokens import Token

_LEAST_FIT = 0.2  # Under a model that has not been trained on them. docs/aligning.md has the figures.
_LEAST_WORDS = 10  # Fewer say too little of a whole.
_JUDGED, _JUDGED_TURNS = 100, 10  # About so many utterances are judged, and so many turns of a tier.


def spread(utterances: Sequence[Utterance], most: int) -> list[Utterance]:
    return list(utterances[:: -(-len(utterances) // most) or 1])


def require_fit(evidence: Evidence) -> None:
    logging.info("the transcripts' fit is %.2f", evidence.fit)
    if evidence.words >= _LEAST_WORDS and evidence.fit < _LEAST_FIT:
        raise InputError(
            f"the transcripts do not fit the sound: their fit is {evidence.fit:.2f}, where wrong ones get about 0 "
            f"and right ones at least {_LEAST_FIT}. Listen to a few recordings, and check that each has its own "
            "transcript, and that the lexicon and any model are for their language"
        )


class Alignments(NamedTuple):
    """Each utterance with its timed transcript, and the pronunciations that were `guessed`."""

    aligned: Aligned
    guessed: Lexicon


class _Heard(NamedTuple):
    batch: Batch
    tokens: list[list[Token]]
    matches: list[Match]
    evidence: Evidence


class Aligner:
    """Times transcripts with a system.

    Args:
      system: Any trained one.
      kept: As `Graphs.kept`.
      conditioning: For a spline model trained on the user's own values.
      language: That of numbers in digits, or "".
    """

    def __init__(
        self,
        system: System,
        kept: Callable[[str, Callable[[], Any]], Any],
        conditioning: Conditioning | PathLike | None,
        language: str,
    ):
        self._system, self._kept, self._conditioning, self._language = system, kept, conditioning, language
        self._speller, self._lexicon = Speller(system.dictionary.words[2:]), system.dictionary.lexicon()

    @functools.cached_property
    def _spelling(self) -> NGram:
        name = files.name_of("spelling", FORMAT.digest(self._system.dictionary))
        return self._kept(name, lambda: pronouncing.learn(self._lexicon))

    def _guessed(self, words: Iterable[str]) -> Lexicon:
        return guessing.guessed(words, self._lexicon, self._speller, self._language, lambda _: self._spelling)

    def _heard(
        self, utterances: Sequence[Utterance], judged: Sequence[Utterance]
    ) -> tuple[System, Lexicon, Iterator[_Heard]]:
        """The system with the words that it lacks; those words; and each batch, when it is wanted."""
        texts = {utterance.id: tokens.tokenise(utterance.words or (), self._speller) for utterance in utterances}
        guessed = self._guessed(token.word for own in texts.values() for token in own)
        system = self._system.with_words(guessed) if guessed else self._system
        listener, names = hearing.Listener(system), [utterance.id for utterance in judged]
        others = dict(zip(names, names[1:] + names[:1]))

        def heard(batch: Batch) -> _Heard:
            own = [texts[utterance.id] for utterance in batch.utterances]
            matches = listener.matches(batch, own)
            chosen = [(i, texts[others[u.id]]) for i, u in enumerate(batch.utterances) if u.id in others]
            jobs = [(batch.extracted[i].frames, own[i], matches[i], other) for i, other in chosen]
            parts = threads.imap(lambda job: listener.evidence(*job), jobs)
            return _Heard(batch, own, matches, Evidence.total(parts))

        return system, guessed, map(heard, batches.of(utterances, system.front, {}, self._conditioning, True))

    @threads.single_blas
    def evidence(self, utterances: Sequence[Utterance], most: int = _JUDGED) -> Evidence:
        """For at most so many of the utterances."""
        some = spread(utterances, most)
        return Evidence.total(heard.evidence for heard in self._heard(some, some)[2])

    def of_speech(self, utterances: list[Utterance], share: float = 0.0) -> list[Utterance]:
        """The tiers that hold speech, each on its own channel. See `turns.of_speech`."""

        def fit(own: list[Utterance]) -> float:
            return self.evidence(own, _JUDGED_TURNS).fit

        return turns.of_speech(channels.by_fit(utterances, fit), fit, _LEAST_FIT, share)

    @threads.single_blas
    def align(self, utterances: list[Utterance]) -> Alignments:
        """Raises an InputError if the transcripts, as a whole, do not fit."""
        utterances = self.of_speech(utterances)
        order = {utterance.id: place for place, utterance in enumerate(utterances)}
        utterances = by_voice(utterances, self._system.front, cut=False)[0]
        system, guessed, found = self._heard(utterances, spread(utterances, _JUDGED))
        aligned, evidence, words = list[tuple[Utterance, Transcript]](), Evidence(), list[str]()
        for batch, texts, matches, own in progress.bar(found, "aligning batches"):
            aligned += zip(batch.utterances, timing.timed(system, batch, texts, matches))
            evidence, words = Evidence.total([evidence, own]), words + [token.word for text in texts for token in text]
        guessing.tell(words, self._lexicon, guessed)
        require_fit(evidence)
        return Alignments(sorted(aligned, key=lambda pair: order[pair[0].id]), guessed)
