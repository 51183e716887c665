"""A lexicon and a trigram for LibriSpeech, from CMUdict and from books of Project Gutenberg."""

import collections
import itertools
import pathlib
import re
from collections.abc import Iterable, Sequence

import anyascii
import numpy as np
from absl import logging

from jaxpmm._src.language import cmudict, guessing, ngram, phonetics
from jaxpmm._src.records.types import Lexicon, NGram
from jaxpmm._src.texts import spelling

Sentence = Sequence[str]

_SAID = {"MR": "MISTER", "MRS": "MISSUS", "DR": "DOCTOR", "ST": "SAINT"}  # As LibriSpeech spells them.
_RUN, _MOST_RUNS = 10, 3  # A book that shares more runs of so many words with `dev` or `test` is one that they read.
_LEAST_BOOKS = 4  # A word that CMUdict lacks must be in so many, or it is most likely a name that no one else says.
_DISCOUNT = 0.85
_MARK = re.compile(r"^\*\*\* ?(?:START|END) OF.*$", re.MULTILINE)
_CMUDICT = cmudict.beneath({}, phonetics.ENGLISH, "en")


def sentences_of(book: str) -> list[Sentence]:
    """What lies between Project Gutenberg's header and footer, in LibriSpeech's spelling. Sentences with digits go."""
    text = _MARK.split(anyascii.anyascii(book))[1].upper()
    text = re.sub(rf"\b({'|'.join(_SAID)})\b\.?", lambda found: _SAID[found[1]], text)
    parts = (part for part in re.split(r"[.!?]\W*\s|\n\s*\n", text) if not re.search(r"\d", part))
    return [words for part in parts if (words := re.findall(r"[A-Z]+(?:'[A-Z]+)*", part))]


def _runs(sentences: Iterable[Sentence]) -> Iterable[tuple[str, ...]]:
    words = list(itertools.chain.from_iterable(sentences))
    return zip(*(words[i:] for i in range(_RUN)))


def unread(books: Iterable[pathlib.Path], held_out: Sequence[Sentence]) -> list[list[Sentence]]:
    """The sentences of each of those books that the `held_out` speech does not read."""
    said, kept = set(_runs(held_out)), []
    for path in books:
        if not _MARK.search(book := path.read_text(encoding="utf-8-sig")):
            raise SystemExit(f"{path} lacks Project Gutenberg's line '*** START OF', which ends its header")
        sentences = sentences_of(book)
        if (shared := len(said.intersection(_runs(sentences)))) > _MOST_RUNS:
            logging.warning("%s is left out: dev or test has %d runs of %d of its words", path.name, shared, _RUN)
        else:
            kept.append(sentences)
    return kept


def vocabulary_of(books: Iterable[Iterable[Sentence]]) -> set[str]:
    """The books' words that CMUdict has, and the widespread ones that it lacks."""
    counts = collections.Counter(word for book in books for word in set(itertools.chain.from_iterable(book)))
    return {word for word, count in counts.items() if count >= _LEAST_BOOKS or word.lower() in _CMUDICT}


def lexicon_of(words: set[str]) -> Lexicon:
    """CMUdict's pronunciations, and guesses where it has none."""
    known = {word: _CMUDICT[word.lower()] for word in sorted(words) if word.lower() in _CMUDICT}
    return dict(sorted((known | guessing.guessed(words, known, spelling.Speller(known), "en")).items()))


def trigram_of(text: Iterable[Sentence], vocabulary: Iterable[str], threshold: float = 7.0) -> NGram:
    """A pruned Kneser-Ney model, in which every word of the vocabulary is possible.

    An n-gram stays if it gains the text `threshold` nats over the shorter one. Whatever is discounted or pruned from
    one order is the count of the next lower, which therefore suits just the cases that back off to it.
    """
    words = (*ngram.ENDS, *sorted(vocabulary))
    index, size = {word: i for i, word in enumerate(words)}, len(words)
    ids = np.array([index.get(word, -1) for own in text for word in (words[0], *own, words[1])])

    # An n-gram is a number of n digits in the base `size`. So its history is a quotient, and its tail a remainder.
    keys, counts = [np.arange(size)], [np.bincount(ids[ids > 0], minlength=size)]
    for order in (2, 3):
        windows = np.lib.stride_tricks.sliding_window_view(ids, order)
        numbers = windows[(windows[:, 0] >= 0) & (windows[:, 1:] > 0).all(1)] @ size ** np.arange(order)[::-1]
        for own, found in zip((keys, counts), np.unique(numbers, return_counts=True)):
            own.append(found)
    histories = {k: np.searchsorted(keys[k - 1], keys[k] // size) for k in (1, 2)}
    tails = {k: np.searchsorted(keys[k - 1], keys[k] % size**k) for k in (1, 2)}

    def by_history(k: int, values: np.ndarray) -> np.ndarray:
        return np.bincount(histories[k], values, len(keys[k - 1]))

    plain = [counts[0] / counts[0].sum(), *(counts[k] / by_history(k, counts[k])[histories[k]] for k in (1, 2))]
    mass, kept, own = [x.astype(float) for x in counts], [np.ones(len(x), bool) for x in keys], {}
    for k in (2, 1):
        kept[k] = (counts[k] - 1) * np.log(plain[k] / plain[k - 1][tails[k]]) > threshold
        if k == 1:
            kept[1][histories[2][kept[2]]] = True
        own[k] = kept[k] * np.maximum(mass[k] - _DISCOUNT, 0)
        mass[k - 1] -= np.bincount(tails[k], own[k] + counts[k] - mass[k], len(keys[k - 1]))

    unigrams = np.append(0, mass[0][1:] + _DISCOUNT)
    chances, backoffs = [unigrams / unigrams.sum()], []
    for k in (1, 2):
        totals = np.maximum(by_history(k, mass[k]), 1e-9)
        backoffs.append(1 - by_history(k, own[k]) / totals)
        chances.append(own[k] / totals[histories[k]] + backoffs[-1][histories[k]] * chances[-1][tails[k]])
    builder = ngram.Builder(words)
    for k, weights in enumerate(zip(chances, [*backoffs, np.ones(len(keys[2]))])):
        grams = np.column_stack(np.unravel_index(keys[k][kept[k]], (size,) * (k + 1)))
        with np.errstate(divide="ignore"):
            builder.add(grams, np.log(np.column_stack(weights)[kept[k]]))
    return builder.lm
