"""The lexicon as arrays, with the probabilities of pronunciations and of silence."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.errors import InputError
from jaxpmm._src.hmm.labels import BEGIN, END, GARBAGE, INSIDE, SILENCE, SINGLE
from jaxpmm._src.hmm.tree import KINDS, PAUSE_UNIT, SILENCE_UNIT
from jaxpmm._src.records.problems import listing
from jaxpmm._src.records.types import Lexicon, LexiconView, Pronunciation

GARBAGE_WORD = 1  # Stands in training for every word that the lexicon lacks. Word 0 is no word.
_TIE = 0.02  # In nats: more than a graph's rounding, and less than any real preference.

# One utterance as (pronunciation, whether silence precedes it) for each word, then (-1, ...) for its end.
Usage = list[tuple[int, bool]]


@dataclasses.dataclass(frozen=True, eq=False)
class Dictionary:
    """V words with R pronunciations in all, sorted by word.

    Attributes:
      words: The vocabulary.
      phones: The phones' names. A word's own copy of a phone has the same name.
      word: [R], the word of each pronunciation.
      offsets: [R + 1], into `units`.
      units: The pronunciations, end to end.
      log_probability: [R]; the likeliest of each word has 0.
      silence_after: [R], the probability that silence follows.
      log_factors: [R, 2], corrections for starting straight after a word, and after silence.
      short_pause: Whether `sp` may stand between words, as well as `sil`.
    """

    words: tuple[str, ...]
    phones: tuple[str, ...]
    word: np.ndarray
    offsets: np.ndarray
    units: np.ndarray
    log_probability: np.ndarray
    silence_after: np.ndarray
    log_factors: np.ndarray
    short_pause: bool = False

    @classmethod
    def of(cls, lexicon: Lexicon, short_pause: bool = False, more_phones: Iterable[str] = ()) -> "Dictionary":
        names = sorted(
            {phone for own in lexicon.values() for entry in own for phone in entry.phones}.union(more_phones)
        )
        number = {name: i + 2 for i, name in enumerate(names)}
        rows = [(GARBAGE_WORD, [GARBAGE], 1.0)]
        words = sorted(lexicon)
        for i, word in enumerate(words):
            top = max(entry.probability for entry in lexicon[word])
            rows += [(i + 2, [number[p] for p in e.phones], e.probability / top) for e in lexicon[word]]
        lengths = np.array([len(row[1]) for row in rows])
        owner, rank = ragged.spread(lengths)
        last = rank == lengths[owner] - 1
        position = np.where(rank == 0, np.where(last, SINGLE, BEGIN), np.where(last, END, INSIDE))
        return cls(
            ("<eps>", "<garbage>", *words),
            ("sil", "spn", *names),
            np.array([row[0] for row in rows], np.int32),
            ragged.offsets_of(lengths),
            (np.concatenate([row[1] for row in rows]) * KINDS + position).astype(np.int32),
            np.log(np.maximum([row[2] for row in rows], 1e-10)),
            np.full(len(rows), 0.5),
            np.zeros((len(rows), 2)),
            short_pause,
        )

    def lexicon(self) -> LexiconView:
        """The inverse of `of`."""
        return _Entries(self)

    def extended(self, lexicon: Lexicon) -> "Dictionary":
        """With new words at the end, and with these pronunciations for those of its own that they differ from."""
        known = self.lexicon()
        changed = {
            w: own for w, own in lexicon.items() if {e.phones for e in own} != {e.phones for e in known.get(w, ())}
        }
        if not changed:
            return self
        added, words = Dictionary.of(changed), (*self.words, *sorted(word for word in changed if word not in known))
        if strange := sorted(set(added.phones) - set(self.phones)):
            raise InputError(
                f"the model has no phones {listing(strange)}; it has {listing(sorted(set(self.phones[2:])), 80)}"
            )
        index, phones = (
            {word: i for i, word in enumerate(words)},
            np.array([self.phones.index(x) for x in added.phones]),
        )
        owners = np.concatenate([self.word, [index[added.words[word]] for word in added.word]])
        kept = np.flatnonzero([*(self.words[word] not in changed for word in self.word), *(added.word != GARBAGE_WORD)])
        kept = kept[np.argsort(owners[kept], kind="stable")]
        lengths = np.concatenate([np.diff(self.offsets), np.diff(added.offsets)])
        row, rank = ragged.spread(lengths[kept])
        units = np.concatenate([self.units, phones[added.units // KINDS] * KINDS + added.units % KINDS])
        after = np.append(self.silence_after, np.full(len(added.word), np.median(self.silence_after)))
        return dataclasses.replace(
            self,
            words=words,
            word=owners[kept].astype(np.int32),
            offsets=ragged.offsets_of(lengths[kept]),
            units=units[ragged.offsets_of(lengths)[kept][row] + rank].astype(np.int32),
            log_probability=np.append(self.log_probability, added.log_probability)[kept],
            silence_after=after[kept],
            log_factors=np.concatenate([self.log_factors, added.log_factors])[kept],
        )

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {word: i for i, word in enumerate(self.words) if i}

    @functools.cached_property
    def first(self) -> np.ndarray:
        """Word w has the pronunciations `first[w]` up to `first[w + 1]`."""
        return np.searchsorted(self.word, np.arange(len(self.words) + 1))

    @property
    def pauses(self) -> tuple[int, ...]:
        """The units that may stand between words."""
        return (SILENCE_UNIT, PAUSE_UNIT) if self.short_pause else (SILENCE_UNIT,)

    def encode(self, words: Iterable[str]) -> list[int]:
        return [self.index.get(word, GARBAGE_WORD) for word in words]

    def count(self, transcripts: Iterable[Iterable[str]]) -> collections.Counter[int]:
        return collections.Counter(word for words in transcripts for word in self.encode(words))

    def spelling(self, pronunciation: int) -> list[int]:
        return self.units[self.offsets[pronunciation] : self.offsets[pronunciation + 1]].tolist()

    def usage(self, words: Sequence[int], units: Sequence[int]) -> Usage:
        """Reads the pronunciations and silences of `words` off their aligned `units`."""
        found: Usage = []
        spelt: list[int] = []
        silence = False
        for unit in units:
            if unit // KINDS == SILENCE:
                silence = True
                continue
            spelt.append(unit)
            if unit % KINDS in (END, SINGLE):
                choices = range(*self.first[words[len(found)] :][:2])
                found.append((next(r for r in choices if self.spelling(r) == spelt), silence))
                spelt, silence = [], False
        return [*found, (-1, silence)]

    def estimated(self, joins: collections.Counter[tuple[int, bool, int]]) -> "Dictionary":
        """Re-estimates the probabilities from counts of (pronunciation or -1, silence, pronunciation or -1).

        The chance of silence after a pronunciation is smoothed toward the overall chance. The next
        word's factor is how often it followed silence, over how often its predecessors predicted.
        """
        left, silence, right = np.array(list(joins), int).reshape(-1, 3).T
        counts, size = np.array(list(joins.values()), float), len(self.word)

        def tally(index: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.bincount(index + 1, weights * counts, size + 1)[1:]

        inner = ((left >= 0) & (right >= 0)).astype(float)
        seen = tally(right, np.ones(len(counts))) + np.exp(self.log_probability)
        top = np.maximum.reduceat(seen, self.first[1:-1])[self.word - 1]
        overall = ((inner * silence) @ counts + 1) / (inner @ counts + 2)
        after = (tally(left, inner * silence) + 2 * overall) / (tally(left, inner) + 2)
        factors = [
            (tally(right, inner * (silence == side)) + 2) / (tally(right, inner * chance) + 2)
            for side, chance in enumerate([1 - after[left], after[left]])
        ]
        return dataclasses.replace(
            self, log_probability=np.log(seen / top), silence_after=after, log_factors=np.log(factors).T
        )

    def _leaders(self, counts: collections.Counter[int]) -> np.ndarray:
        """For each pronunciation, the equal one whose word has the most `counts`."""
        leaders: dict[tuple[int, ...], int] = {}
        leader = np.arange(len(self.word))
        for r in sorted(range(len(self.word)), key=lambda r: -counts[int(self.word[r])]):
            leader[r] = leaders.setdefault(tuple(self.spelling(r)), r)
        return leader

    def with_homophones_apart(self, counts: collections.Counter[int], least: int) -> "Dictionary":
        """Gives its own phones to each word that has `least` `counts` and sounds like a commoner one.

        They are copies with the same names. Their models then learn how the word is said, and beside what.
        """
        copies: dict[tuple[int, int], int] = {}
        units = self.units.copy()
        for r in np.flatnonzero(self.word[self._leaders(counts)] != self.word):
            if counts[word := int(self.word[r])] >= least:
                for place in range(*self.offsets[r : r + 2]):
                    phone, kind = divmod(int(units[place]), KINDS)
                    units[place] = copies.setdefault((word, phone), len(self.phones) + len(copies)) * KINDS + kind
        return dataclasses.replace(self, phones=(*self.phones, *(self.phones[p] for _, p in copies)), units=units)

    def with_homophones_ranked(self, counts: collections.Counter[int]) -> "Dictionary":
        """Gives homophones the probabilities of the word with the most `counts`, and breaks their ties its way.

        The language model still decides between them. Where it is flat, they would otherwise be told
        apart by the noise in a rare word's probabilities.
        """
        leader = self._leaders(counts)
        log_probability = self.log_probability[leader] - _TIE * (leader != np.arange(len(leader)))
        return dataclasses.replace(
            self,
            log_probability=log_probability,
            silence_after=self.silence_after[leader],
            log_factors=self.log_factors[leader],
        )


class _Entries(LexiconView):
    """A dictionary read as a lexicon. An entry is spelt out when it is asked for, since most callers want few."""

    def __init__(self, dictionary: Dictionary):
        self._dictionary = dictionary

    def __contains__(self, word: object) -> bool:
        return word in self._dictionary.index and word != self._dictionary.words[GARBAGE_WORD]

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        if word not in self:
            raise KeyError(word)
        own, number = self._dictionary, self._dictionary.index[word]
        return tuple(
            Pronunciation(tuple(own.phones[x // KINDS] for x in own.spelling(r)), float(np.exp(own.log_probability[r])))
            for r in range(own.first[number], own.first[number + 1])
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._dictionary.words[GARBAGE_WORD + 1 :])

    def __len__(self) -> int:
        return len(self._dictionary.words) - GARBAGE_WORD - 1
