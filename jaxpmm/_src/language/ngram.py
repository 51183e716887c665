"""Builds back-off language models: from tables, from sentences, or as a word loop."""

import collections
import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.types import NGram

ENDS: tuple[str, ...] = ("<s>", "</s>")

# The n-grams of one order: word indices -> (log probability, log back-off weight).
Table = dict[tuple[int, ...], tuple[float, float]]


class Builder:
    """Makes `lm` from the n-grams of each order in turn. Every word must have a unigram."""

    def __init__(self, words: tuple[str, ...]):
        self.lm = NGram(words, [], [], [])
        self._keys: list[np.ndarray] = []  # For each n-gram: its history's row times the vocabulary, plus its word.

    def _rows(self, grams: np.ndarray) -> np.ndarray:
        """The row of each among the n-grams of its order, or -1. The empty one has the row 0."""
        rows = grams[:, 0].astype(np.int64) if grams.shape[1] else np.zeros(len(grams), np.int64)
        for keys, column in zip(self._keys[1:], grams.T[1:]):
            wanted = rows * len(self.lm.words) + column
            rows = np.searchsorted(keys, wanted)
            rows[np.append(keys, np.iinfo(np.int64).max)[rows] != wanted] = -1
        return rows

    def _log_probabilities(self, grams: np.ndarray) -> np.ndarray:
        order, rows = grams.shape[1], self._rows(grams)
        if order == 1:
            return self.lm.log_probabilities[0][rows]
        backoffs = np.append(self.lm.backoffs[order - 2], 0)[self._rows(grams[:, :-1])]
        own = np.append(self.lm.log_probabilities[order - 1], 0)[rows]
        return np.where(rows >= 0, own, backoffs + self._log_probabilities(grams[:, 1:]))

    def add(self, grams: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Adds n-grams [N, order] with their log probabilities and back-off weights [N, 2], and returns the repeats.

        Histories that pruning removed are put back, at their backed-off probability.
        """
        k, lm = grams.shape[1] - 1, self.lm
        histories = self._rows(grams[:, :-1])
        if (histories < 0).any():
            missing = np.unique(grams[histories < 0, :-1], axis=0)
            scores = np.append(lm.log_probabilities[k - 1], self._log_probabilities(missing))
            backoffs = np.append(lm.backoffs[k - 1], np.zeros(len(missing)))
            self.add(np.concatenate([lm.grams[k - 1], missing]), np.column_stack([scores, backoffs]))
            histories = self._rows(grams[:, :-1])
        keys = histories * len(lm.words) + grams[:, -1]
        del histories
        rank = np.argsort(keys, kind="stable")
        keys = keys[rank]
        new = np.diff(keys, prepend=-1) != 0
        repeats, rank = np.sort(rank[~new]), rank[new]
        self._keys[k : k + 1], lm.grams[k : k + 1] = [keys[new]], [grams.astype(np.int32, copy=False)[rank]]
        for arrays, column in zip((lm.log_probabilities, lm.backoffs), weights.T):
            arrays[k : k + 1] = [column.astype(np.float32, copy=False)[rank]]
        return repeats


def from_tables(words: tuple[str, ...], tables: list[Table]) -> NGram:
    builder = Builder(words)
    for order, table in enumerate(tables, 1):
        builder.add(np.array(list(table), np.int32).reshape(-1, order), np.array(list(table.values())).reshape(-1, 2))
    return builder.lm


def to_tables(lm: NGram) -> list[Table]:
    orders = zip(lm.grams, lm.log_probabilities, lm.backoffs)
    return [dict(zip(map(tuple, grams.tolist()), zip(own.tolist(), back.tolist()))) for grams, own, back in orders]


def with_words(lm: NGram, words: Iterable[str]) -> NGram:
    """The model with those of the words that it lacks, each as likely as one of its commoner words."""
    new = sorted(set(words) - set(lm.words))
    if not new:
        return lm
    chances = np.full(len(new), np.quantile(lm.log_probabilities[0][1:], 0.9, method="higher"), np.float32)
    extra = len(lm.words) + np.arange(len(new), dtype=np.int32)[:, None], chances, np.zeros_like(chances)
    return NGram((*lm.words, *new), *([np.concatenate([own[0], x]), *own[1:]] for own, x in zip(lm[1:], extra)))


def estimate_ngram(sentences: Iterable[Sequence[str]], vocabulary: Iterable[str], order: int) -> NGram:
    """Estimates an interpolated Witten-Bell model, which needs no discount and so is sound on very little text.

    After a history h that was seen c(h) times and followed by t(h) different words,
    P(w | h) = (c(h, w) + t(h) P(w | shorter h)) / (c(h) + t(h)). The recursion ends in the uniform
    distribution, so every word of the vocabulary is possible everywhere.

    Args:
      sentences: The text. No n-gram is counted across a word that is outside the vocabulary.
      vocabulary: The model's words.
      order: The longest n-gram. The result's order is lower if the text has none so long.
    """
    if not 1 <= order <= limits.NGRAM_ORDER:
        raise InputError(f"the language model's order is {order}; it must be 1 to {limits.NGRAM_ORDER}")
    words = ENDS + tuple(sorted(set(vocabulary) - set(ENDS)))
    index = {word: i for i, word in enumerate(words) if i > 1}
    counts: list[collections.Counter[tuple[int, ...]]] = [collections.Counter() for _ in range(order)]
    for sentence in sentences:
        ids = (0, *(index.get(word, -1) for word in sentence), 1)
        for k, count in enumerate(counts):
            count.update(gram for gram in zip(*(ids[i:] for i in range(k + 1))) if -1 not in gram and gram[-1] != 0)

    uniform = 1 / (len(words) - 1)
    tokens, types = counts[0].total(), max(len(counts[0]), 1)
    unigrams = {(w,): (counts[0][w,] + types * uniform) / (tokens + types) for w in range(1, len(words))}
    tables: list[Table] = [{(0,): (-math.inf, 0.0)} | {gram: (math.log(p), 0.0) for gram, p in unigrams.items()}]
    for count in filter(None, counts[1:]):
        lower, table = tables[-1], {}
        followers = collections.defaultdict(list)
        for gram in count:
            followers[gram[:-1]].append(gram)
        for history, grams in followers.items():
            total = sum(count[gram] for gram in grams) + len(grams)
            lower[history] = lower[history][0], math.log(len(grams) / total)
            for gram in grams:
                table[gram] = math.log((count[gram] + len(grams) * math.exp(lower[gram[1:]][0])) / total), 0.0
        tables.append(table)
    return from_tables(words, tables)


def uniform_loop(vocabulary: Iterable[str]) -> NGram:
    """The grammar in which every word, and the end of the sentence, is always equally likely."""
    return estimate_ngram((), vocabulary, 1)


def log_probability(tables: list[Table], gram: tuple[int, ...]) -> float:
    if gram in tables[len(gram) - 1]:
        return tables[len(gram) - 1][gram][0]
    return tables[len(gram) - 2].get(gram[:-1], (0.0, 0.0))[1] + log_probability(tables, gram[1:])
