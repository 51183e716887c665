"""Replacing the language model of a lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src import errors
from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.records.types import NGram

_START, _END = 0, 1  # The indices of <s> and </s> in an `NGram`.


class _Trie(NamedTuple):
    """A back-off model's G n-grams, by order and then lexicographically. Entry 0 is the empty history.

    Attributes:
      word: [G], the last word.
      children: [G + 1]; the n-grams that extend g by one word are `children[g]` up to `children[g + 1]`.
      suffix: [G], the longest n-gram that is a proper suffix.
      log_probability: [G].
      backoff: [G].
      spelling: [V], the model's index for each word of the lattices' vocabulary, or -1.
    """

    word: np.ndarray
    children: np.ndarray
    suffix: np.ndarray
    log_probability: np.ndarray
    backoff: np.ndarray
    spelling: np.ndarray


@numba.njit(cache=True, nogil=True)
def _extend(trie: _Trie, history: int, word: int) -> tuple[int, float]:
    """The longest n-gram that ends `history` followed by `word`, and the back-off weights on the way to it."""
    score = 0.0
    while history != 0:
        low, high = trie.children[history], trie.children[history + 1]
        while low < high:
            middle = (low + high) // 2
            if trie.word[middle] == word:
                return middle, score
            low, high = (middle + 1, high) if trie.word[middle] < word else (low, middle)
        score += trie.backoff[history]
        history = trie.suffix[history]
    return 1 + word, score


@numba.njit(cache=True, nogil=True)
def _link_suffixes(trie: _Trie) -> None:
    for history in range(1, len(trie.word)):
        for gram in range(trie.children[history], trie.children[history + 1]):
            trie.suffix[gram] = _extend(trie, trie.suffix[history], trie.word[gram])[0]


def _trie(lm: NGram, vocabulary: Sequence[str]) -> _Trie:
    # An n-gram's key is its history's row in its own order, and then its last word. The keys ascend.
    size, starts = len(lm.words), np.cumsum([1, *map(len, lm.grams)])
    keys, children = list[np.ndarray](), np.full(starts[-1] + 1, starts[-1], np.int32)
    for k, grams in enumerate(lm.grams):
        history = np.zeros(len(grams), np.int64)
        for shorter, column in zip(keys, grams.T):
            history = np.searchsorted(shorter, history * size + column)
        first, last = starts[k - 1] if k else 0, starts[k]
        children[first:last] = last + np.searchsorted(history, np.arange(last - first))
        keys.append(history * size + grams[:, -1] if k + 1 < len(lm.grams) else history[:0])
    index, zero = {word: i for i, word in enumerate(lm.words)}, np.zeros(1, np.float32)
    trie = _Trie(
        word=np.concatenate([zero, *(grams[:, -1] for grams in lm.grams)], dtype=np.int32, casting="unsafe"),
        children=children,
        suffix=np.zeros(starts[-1], np.int32),
        log_probability=np.concatenate([zero, *lm.log_probabilities], dtype=np.float32),
        backoff=np.concatenate([zero, *lm.backoffs[:-1], 0 * lm.backoffs[-1]], dtype=np.float32),
        spelling=np.array([-1] + [index.get(word, -1) for word in vocabulary[1:]], np.int64),
    )
    _link_suffixes(trie)
    return trie


@numba.njit(cache=True, nogil=True)
def _advance(trie: _Trie, history: int, word: int, final: bool) -> tuple[int, float]:
    """The history after `word` (-1 for none) and its log probability; if `final`, the sentence then ends."""
    score = 0.0
    if word >= 0:
        history, score = _extend(trie, history, word)
        score += trie.log_probability[history]
    # A history that nothing extends must back off. Doing so now lets more paths share a node.
    while trie.children[history] == trie.children[history + 1]:
        score += trie.backoff[history]
        history = trie.suffix[history]
    if final:
        gram, backoff = _extend(trie, history, _END)
        return 0, score + backoff + trie.log_probability[gram]
    return history, score


@numba.njit(cache=True, nogil=True)
def _expand(
    leaving: np.ndarray, target: np.ndarray, word: np.ndarray, old: _Trie, new: _Trie
) -> tuple[np.ndarray, np.ndarray]:
    """Copies each node once for each pair of histories that reaches it. Node n's arcs start at `leaving[n]`.

    Returns:
      For each new arc, sorted by the node that its source copies: the arc that it copies, its source
      and its target [A, 3], and the change in its score [A]. Copies are numbered as they are found.
    """
    end = len(leaving) - 2
    # A copy is (old history, new history, the previous copy of the same node).
    copies = [(1 + _START, 1 + _START, -1)]
    latest = np.full(end + 1, -1, np.int64)
    latest[0] = 0
    arcs = [(0, 0, 0, 0.0)]  # This first entry only gives the list its type.
    for node in range(end):
        copy = latest[node]
        while copy >= 0:
            for arc in range(leaving[node], leaving[node + 1]):
                old_word, new_word = old.spelling[word[arc]], new.spelling[word[arc]]
                old_history, removed = _advance(old, copies[copy][0], old_word, target[arc] == end)
                new_history, added = _advance(new, copies[copy][1], new_word, target[arc] == end)
                reached = latest[target[arc]]
                while reached >= 0 and (copies[reached][0] != old_history or copies[reached][1] != new_history):
                    reached = copies[reached][2]
                if reached < 0:
                    reached = len(copies)
                    copies.append((old_history, new_history, latest[target[arc]]))
                    latest[target[arc]] = reached
                arcs.append((arc, copy, reached, -np.inf if new_word < 0 <= old_word else added - removed))
            copy = copies[copy][2]
    links, changes = np.empty((len(arcs) - 1, 3), np.int64), np.empty(len(arcs) - 1)
    for i in range(len(changes)):
        links[i, 0], links[i, 1], links[i, 2], changes[i] = arcs[i + 1]
    return links, changes


class LanguageRescorer:
    """Takes the `old` model's log probability off every path of a lattice, and adds the `new` one's.

    Paths that the new model forbids, or with a word that only the old one has, are dropped. A word
    that neither has, such as garbage, is passed over. Nodes are split by history, so prune first.
    """

    def __init__(self, vocabulary: Sequence[str], old: NGram, new: NGram):
        self._old, self._new = _trie(old, vocabulary), _trie(new, vocabulary)

    def __call__(self, lattice: Lattice) -> Lattice:
        if not len(lattice.source):
            return lattice
        leaving = np.searchsorted(lattice.source, np.arange(len(lattice.times) + 1))
        links, changes = _expand(leaving, lattice.target, lattice.word, self._old, self._new)
        arcs, source, target = links.T
        # Numbering the copies in the order of their arcs, with the end last, sorts both nodes and arcs.
        first = np.flatnonzero(np.diff(source, prepend=-1))
        names = np.full(len(first) + 1, len(first))
        names[source[first]] = np.arange(len(first))
        times = lattice.times[np.append(lattice.source[arcs[first]], -1)]
        expanded = paths.rewire(lattice, arcs, times, names[source], names[target])
        expanded = expanded._replace(graph=(expanded.graph + changes).astype(np.float32))
        if not np.isfinite(changes).all():
            expanded = paths.restrict(expanded, np.isfinite(changes))
        if not len(expanded.source):
            raise errors.InputError("the new language model allows no path through the lattice")
        return expanded
