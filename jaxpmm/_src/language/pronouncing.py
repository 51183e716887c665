"""Learns from a lexicon how to say the words that it lacks.

Each letter stands for no phone, one or two. EM finds those pairs in the lexicon, and an n-gram over them, read from
the end of the word, says a new one.
"""

import collections
import heapq
import itertools
import re
import unicodedata
from collections.abc import Collection

import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.language import ngram
from jaxpmm._src.records.types import LexiconView, NGram
from jaxpmm._src.texts import spelling

_ORDER, _ITERATIONS, _BEAM, _MOST_ENTRIES = 7, 8, 12, 60_000
_AT_RANDOM, _FOR_EACH_RUN, _FOR_EACH_WORD = 1000, 12, 400  # Words to learn from. The last is about what that comes to.


@numba.njit(cache=True)
def _pair(letters: np.ndarray, phones: np.ndarray, chances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Adds an entry's expected `counts` [letter, phone or 0, phone or 0]; gives each letter's number of phones."""
    shape = len(letters) + 1, len(phones) + 1
    forward, backward, best, taken = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64)
    forward[0, 0] = backward[-1, -1] = best[0, 0] = 1
    for i in range(len(letters)):
        for j in range(shape[1]):
            for n in range(min(3, shape[1] - j)):
                chance = chances[letters[i], phones[j] if n else 0, phones[j + 1] if n > 1 else 0]
                forward[i + 1, j + n] += forward[i, j] * chance
                if best[i, j] * chance > best[i + 1, j + n]:
                    best[i + 1, j + n], taken[i + 1, j + n] = best[i, j] * chance, n
    sizes, left = np.zeros(len(letters) if best[-1, -1] > 0 else 0, np.int64), len(phones)
    for i in range(len(sizes) - 1, -1, -1):
        sizes[i] = taken[i + 1, left]
        left -= sizes[i]
        for j in range(shape[1]):
            for n in range(min(3, shape[1] - j)):
                key = letters[i], phones[j] if n else 0, phones[j + 1] if n > 1 else 0
                backward[i, j] += chances[key] * backward[i + 1, j + n]
                counts[key] += forward[i, j] * chances[key] * backward[i + 1, j + n] / forward[-1, -1]
    return sizes


def _paired(entries: list[tuple[str, tuple[str, ...]]]) -> list[list[tuple[str, ...]]]:
    """Each entry as a list of (letter, phone...), from its end. One with too many phones is left out."""
    letters, phones = ({x: i + 1 for i, x in enumerate(sorted({x for e in entries for x in e[k]}))} for k in (0, 1))
    coded = [(np.array([letters[x] for x in word]), np.array([phones[x] for x in said])) for word, said in entries]
    chances, sizes = np.full((len(letters) + 1, len(phones) + 1, len(phones) + 1), 0.01, np.float32), []
    chances[:, :, 0] = 0.1
    for _ in range(_ITERATIONS):
        counts = np.zeros_like(chances)
        sizes = [_pair(*entry, chances, counts) for entry in coded]
        chances = counts / np.maximum(counts.sum((1, 2), keepdims=True), 1e-9)
    return [
        [(letter, *said[start : start + n]) for letter, start, n in zip(word, ragged.offsets_of(own), own)][::-1]
        for (word, said), own in zip(entries, sizes)
        if len(own)
    ]


def _related(known: list[str], new: Collection[str]) -> list[str]:
    """Enough of the known words to learn the new ones from: a few that have each run of their letters."""
    if len(known) < _AT_RANDOM + _FOR_EACH_WORD * len(new):
        return known
    known = [known[i] for i in np.random.default_rng(0).permutation(len(known)).tolist()]
    text, chosen = f" {' '.join(map(spelling.fold, known))} ", set(range(_AT_RANDOM))
    spaces = np.flatnonzero(np.frombuffer(text.encode("utf-32-le", "replace"), np.uint32) == ord(" "))
    spaced = [f" {spelling.fold(word)} " for word in new]
    for run in {word[i : i + size] for word in spaced for size in range(2, _ORDER) for i in range(len(word) - 1)}:
        places = [found.start() for found in itertools.islice(re.finditer(re.escape(run), text), _FOR_EACH_RUN)]
        chosen.update((np.searchsorted(spaces, places, "right") - 1).clip(0, len(known) - 1).tolist())
    return sorted(known[i] for i in chosen)


def learn(lexicon: LexiconView, new: Collection[str]) -> NGram:
    """The n-gram over a lexicon's pairs, for saying the `new` words. A pair is a letter and its phones, with spaces."""
    entries = [(spelling.fold(word), entry.phones) for word in _related(list(lexicon), new) for entry in lexicon[word]]
    words = [[" ".join(pair) for pair in word] for word in _paired(entries[:: 1 + len(entries) // _MOST_ENTRIES])]
    return ngram.estimate_ngram(words, {pair for word in words for pair in word}, _ORDER)


def _bits(letters: str) -> int:
    """A set of letters as a number. Some letters share a bit."""
    return sum({1 << ord(letter) % 63 for letter in letters})


class Pronouncer:
    """Called on a word, it gives the likeliest phones: none if it knows none of the letters."""

    def __init__(self, lm: NGram):
        self._lm, self._pairs = lm, [pair.split(" ") for pair in lm.words]
        self._choices = collections.defaultdict(list)
        for number, pair in enumerate(self._pairs[2:], 2):
            self._choices[pair[0]].append(number)
        bits = np.array([0, 0, *(_bits(pair[0]) for pair in self._pairs[2:])], np.int64)
        self._letters = [np.bitwise_or.reduce(bits[grams.T]) for grams in lm.grams]

    def _tables(self, letters: list[str]) -> list[ngram.Table]:
        """Few n-grams can be spelt with one word's letters, and tables of them all would be slow to make."""
        kept = [np.flatnonzero(own & ~_bits("".join(letters)) == 0) for own in self._letters]
        fields = ([values[rows] for values, rows in zip(field, kept)] for field in self._lm[1:])
        return ngram.to_tables(NGram(self._lm.words, *fields))

    def __call__(self, word: str) -> tuple[str, ...]:
        # A letter that the lexicon never has is said as its base letter, such as n for ñ, or else not at all.
        letters = [
            x for c in spelling.fold(word) for x in (c if c in self._choices else unicodedata.normalize("NFD", c))
        ]
        beam: list[tuple[float, tuple[int, ...]]] = [(0.0, (0,))]
        tables = self._tables(letters)
        for choices in [*(self._choices[x] for x in reversed(letters) if x in self._choices), [1]]:
            longer = ((score, (*path, choice)) for score, path in beam for choice in choices)
            scored = ((score + ngram.log_probability(tables, path[-len(tables) :]), path) for score, path in longer)
            beam = heapq.nlargest(_BEAM, scored)
        found = (tuple(phone for number in reversed(path) for phone in self._pairs[number][1:]) for _, path in beam)
        return next(filter(None, found), ())
