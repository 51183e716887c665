"""Aligning a user's utterances: choose the tiers, channels and voices, judge the fit, and time the words."""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from absl import logging

from jaxpmm._src import progress, threads
from jaxpmm._src.aligning.fit import Evidence
from jaxpmm._src.aligning.matching import Match
from jaxpmm._src.aligning.offsets import Offsets
from jaxpmm._src.annotations import turns
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import by_rule, cmudict, guessing
from jaxpmm._src.recogniser import batches, corrections, hearing, learning, timing
from jaxpmm._src.recogniser.batches import Batch
from jaxpmm._src.recogniser.corrections import Correction, Corrections
from jaxpmm._src.recogniser.front import Conditioning
from jaxpmm._src.recogniser.learning import Stretch
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.recogniser.transcripts import Timer
from jaxpmm._src.recogniser.voices import by_voice
from jaxpmm._src.records.timed import Aligned, Transcript
from jaxpmm._src.records.types import Lexicon, PathLike, Utterance
from jaxpmm._src.sound import channels
from jaxpmm._src.texts import tokens
from jaxpmm._src.texts.spelling import Speller
from jaxpmm._src.texts.tokens import Token

_LEAST_FIT = 0.2  # Under a model that has not been trained on them. docs/aligning.md has the figures.
_LEAST_WORDS = 10  # Fewer say too little of a whole.
_JUDGED, _JUDGED_TURNS = 100, 10  # About so many utterances are judged, and so many turns of a tier.
_TAUGHT, _TAUGHT_SECONDS = 1500, 1800  # The most utterances, and the most speech, from which a language is learnt


class Misfit(InputError):
    """The transcripts, as a whole, do not fit the sound."""


def spread(utterances: Sequence[Utterance], most: int) -> list[Utterance]:
    return list(utterances[:: -(-len(utterances) // most) or 1])


def require_fit(evidence: Evidence) -> None:
    logging.info("the transcripts' fit is %.2f", evidence.fit)
    if evidence.words >= _LEAST_WORDS and evidence.fit < _LEAST_FIT:
        raise Misfit(
            f"the transcripts do not fit the sound: their fit is {evidence.fit:.2f}, where wrong ones get about 0 "
            f"and right ones at least {_LEAST_FIT}. Listen to a few recordings, and check that each has its own "
            "transcript, and that the lexicon and any model are for their language"
        )


class Alignments(NamedTuple):
    """Each utterance with its timed transcript, the pronunciations that were `guessed`, and the `system` at the end."""

    aligned: Aligned
    guessed: Lexicon
    system: System


class _Heard(NamedTuple):
    batch: Batch
    tokens: list[list[Token]]
    matches: list[Match]
    evidence: Evidence


class Aligner:
    """Times transcripts with a system.

    Args:
      system: Any trained one.
      conditioning: For a spline model trained on the user's own values.
      language: That of numbers in digits, or "".
      foreign: Whether the system's phones are only borrowed from another language's, and so must be learnt first.
    """

    def __init__(
        self, system: System, conditioning: Conditioning | PathLike | None, language: str, foreign: bool = False
    ):
        self._system, self._conditioning, self._language, self._foreign = system, conditioning, language, foreign
        self._lexicon = cmudict.beneath(
            system.dictionary.lexicon(), system.dictionary.phones, by_rule.of_numbers(language)
        )
        self._speller, self._guessed = Speller(self._lexicon), Lexicon()

    def _tokens(self, utterances: Sequence[Utterance]) -> dict[str, list[Token]]:
        return {utterance.id: tokens.tokenise(utterance.words or (), self._speller) for utterance in utterances}

    def _with_words(self, utterances: Sequence[Utterance], given: Lexicon) -> System:
        """The system with all their words that can be pronounced."""
        words = {token.word for own in self._tokens(utterances).values() for token in own} - given.keys()
        self._guessed |= guessing.guessed(words - self._guessed.keys(), self._lexicon, self._speller, self._language)
        known = collections.ChainMap(self._guessed, self._lexicon)  # type: ignore[arg-type]
        new = {word: known[word] for word in words if word in known and word not in self._system.dictionary.index}
        return self._system.with_words(new | given)

    def _heard(self, system: System, utterances: Sequence[Utterance], judged: Sequence[Utterance]) -> Iterator[_Heard]:
        """Each batch, when it is wanted."""
        texts, listener = self._tokens(utterances), hearing.Listener(system)
        names = [utterance.id for utterance in judged]
        others = dict(zip(names, names[1:] + names[:1]))
        for batch in batches.of(utterances, system.front, {}, self._conditioning, True):
            own = [texts[utterance.id] for utterance in batch.utterances]
            matches = listener.matches(batch, own)
            chosen = [(i, texts[others[u.id]]) for i, u in enumerate(batch.utterances) if u.id in others]
            jobs = [(batch.extracted[i].frames, own[i], matches[i], other) for i, other in chosen]
            yield _Heard(batch, own, matches, Evidence.total(threads.imap(lambda job: listener.evidence(*job), jobs)))

    @threads.single_blas
    def evidence(self, utterances: Sequence[Utterance], most: int = _JUDGED) -> Evidence:
        """For at most so many of the utterances."""
        some = spread(utterances, most)
        return Evidence.total(heard.evidence for heard in self._heard(self._with_words(some, {}), some, some))

    def of_speech(self, utterances: list[Utterance], share: float = 0.0) -> list[Utterance]:
        """The tiers that hold speech, each on its own channel. See `turns.of_speech`."""

        def fit(own: list[Utterance]) -> float:
            return self.evidence(own, _JUDGED_TURNS).fit

        return turns.of_speech(channels.by_fit(utterances, fit), fit, _LEAST_FIT, share)

    def _taught(self, system: System, utterances: list[Utterance], fixed: Mapping[str, Correction]) -> System:
        """The system, once it has learnt from the corrected utterances and, if it is foreign, from the others."""
        groups = [list(own) for _, own in itertools.groupby(utterances, lambda utterance: utterance.speaker)]
        most, chosen = max(_TAUGHT // len(groups), _JUDGED_TURNS), list[Utterance]()
        for own in sorted(groups, key=lambda own: not any(u.id in fixed for u in own)):
            if (corrected := [u for u in own if u.id in fixed]) or (self._foreign and len(chosen) < _TAUGHT):
                chosen += dict.fromkeys([*corrected, *spread(own, most)])
        stretches, evidence, room = list[Stretch](), Evidence(), _TAUGHT_SECONDS / system.front.frame_shift
        for batch, texts, matches, part in self._heard(system, chosen, spread(chosen, _JUDGED * self._foreign or 1)):
            for utterance, extracted in zip(batch.utterances, batch.extracted):
                if utterance.id in fixed:
                    stretches += corrections.stretches(Timer(system, utterance, extracted), fixed[utterance.id])
            for i, _, stretch in timing.pieces_of(system, batch, texts, matches) if self._foreign else ():
                if batch.utterances[i].id not in fixed and (room := room - len(stretch.statics)) > 0:
                    stretches.append(stretch)
            evidence = Evidence.total([evidence, part])
            if room <= 0:
                break
        if self._foreign:
            require_fit(evidence)  # A system that has learnt from wrong transcripts would fit them in part.
        return learning.for_language(system, stretches) if stretches else system

    @threads.single_blas
    def align(self, utterances: list[Utterance], corrected: Corrections = lambda _: None) -> Alignments:
        """Raises Misfit if the transcripts, as a whole, do not fit."""
        utterances = self.of_speech(utterances)
        fixed = {utterance.id: found for utterance in utterances if (found := corrected(utterance))}
        order = {utterance.id: place for place, utterance in enumerate(utterances)}
        utterances = [fixed[own.id].reworded(own) if own.id in fixed else own for own in utterances]
        utterances, phones = by_voice(utterances, self._system.front, cut=False)[0], self._system.dictionary.phones[2:]
        given = corrections.pronunciations(fixed.values(), self._lexicon, self._speller, phones)
        system = self._with_words(utterances, given)
        if (fixed or self._foreign) and learning.is_plain(system):
            system = self._taught(system, utterances, fixed)
        aligned, evidence, words = list[tuple[Utterance, Transcript]](), Evidence(), list[str]()
        heard = self._heard(system, utterances, spread(utterances, _JUDGED))
        for batch, texts, matches, part in progress.bar(heard, "aligning batches"):
            aligned += zip(batch.utterances, timing.timed(system, batch, texts, matches))
            evidence = Evidence.total([evidence, part])
            words += [token.word for text in texts for token in text if token.word not in given]
        guessed = {word: self._guessed[word] for word in sorted(self._guessed.keys() & words)}
        guessing.tell(words, self._lexicon, guessed)
        require_fit(evidence)
        if fixed:
            logging.info("learnt from the corrections of %d utterance(s)", len(fixed))
            right = {own.id: fixed[own.id].onto(own) for _, own in aligned if own.id in fixed}
            offsets = Offsets.learn([(own, right[own.id]) for _, own in aligned if own.id in right], phones)
            aligned = [(utterance, right.get(own.id) or offsets.apply(own)) for utterance, own in aligned]
        return Alignments(sorted(aligned, key=lambda pair: order[pair[0].id]), guessed, system)
