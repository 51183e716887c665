"""The lexicon composed with the language model: the part of a decoding graph that needs no tree."""

import collections
import math

import kaldifst
import numpy as np

from jaxpmm._src.graphs import fst
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.graphs.graph import Edges
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.records.types import NGram

_START, _END = 0, 1  # "<s>" and "</s>" in an NGram.
_Arc = tuple[int, int, int, int, float]  # source, target, input, output, cost


def first_marker(dictionary: Dictionary) -> int:
    """Inputs from here on are markers that keep the graph determinisable. Below, unit u is u + 1."""
    return len(dictionary.phones) * KINDS + 1


def _transducer(arcs: list[_Arc], final: np.ndarray, start: int) -> fst.Transducer:
    table = np.array(arcs, float).reshape(-1, 5)
    source, target, inputs, outputs = table[:, :4].T.astype(np.int32)
    return fst.Transducer(Edges(source, target, table[:, 4], outputs), inputs, final, start)


def language_model_transducer(dictionary: Dictionary, lm: NGram) -> fst.Transducer:
    """G, with a state for each history that has a continuation. Back-off arcs read the word `len(words)`."""
    number = [dictionary.index.get(word, 0) for word in lm.words]
    entries = {
        tuple(gram): (-probability, -backoff)
        for order in zip(lm.grams, lm.log_probabilities, lm.backoffs)
        for gram, probability, backoff in zip(*(array.tolist() for array in order))
    }
    states = {history: i for i, history in enumerate(dict.fromkeys([(), *(gram[:-1] for gram in entries)]))}

    def settle(history: tuple[int, ...], cost: float) -> tuple[int, float]:
        """Backs off at once from a history that nothing continues."""
        while history not in states:
            if len(history) < len(lm.grams):
                cost += entries.get(history, (0.0, 0.0))[1]
            history = history[1:]
        return states[history], cost

    arcs: list[_Arc] = []
    final = np.full(len(states), np.inf)
    for gram, (cost, backoff) in entries.items():
        if gram[-1] == _END:
            final[states[gram[:-1]]] = cost
        elif gram[-1] != _START and number[gram[-1]]:
            target, cost = settle(gram, cost)
            arcs.append((states[gram[:-1]], target, number[gram[-1]], number[gram[-1]], cost))
        if gram in states:
            target, cost = settle(gram[1:], backoff)
            arcs.append((states[gram], target, len(dictionary.words), 0, cost))
    return _transducer([arc for arc in arcs if arc[-1] < math.inf], final, settle((_START,), 0.0)[0])


def lexicon_transducer(dictionary: Dictionary, used: set[int]) -> fst.Transducer:
    """L, for the words in `used`."""
    start, after_word, after_silence = range(3)
    backoff, no_silence, homophone = (first_marker(dictionary) + i for i in range(3))
    arcs: list[_Arc] = [(state, state, backoff, len(dictionary.words), 0.0) for state in (after_word, after_silence)]

    def join(state: int, chance: float) -> None:
        arcs.append((state, after_word, no_silence, 0, -math.log1p(-chance)))
        cost = -math.log(chance / len(dictionary.pauses))
        arcs.extend((state, after_silence, pause + 1, 0, cost) for pause in dictionary.pauses)

    join(start, 0.5)
    spellings = {r: tuple(dictionary.spelling(r)) for r, word in enumerate(dictionary.word.tolist()) if word in used}
    counts, seen, size = collections.Counter(spellings.values()), collections.Counter[tuple[int, ...]](), 3
    for r, spelling in spellings.items():
        inputs = [unit + 1 for unit in spelling]
        if counts[spelling] > 1:
            # Before the last phone, not after it, so that a word is always known by the time it ends.
            inputs.insert(-1, homophone + seen[spelling])
            seen[spelling] += 1
        for state, factor in zip((after_word, after_silence), dictionary.log_factors[r]):
            arcs.append((state, size, inputs[0], dictionary.word[r], -dictionary.log_probability[r] - factor))
        arcs.extend((size + i, size + i + 1, label, 0, 0.0) for i, label in enumerate(inputs[1:]))
        size += len(inputs)
        join(size - 1, dictionary.silence_after[r])
    final = np.full(size, np.inf)
    final[[after_word, after_silence]] = 0
    return _transducer(arcs, final, start)


def grammar(dictionary: Dictionary, lm: NGram) -> fst.Transducer:
    """The determinised, minimised composition of L and G."""
    words = language_model_transducer(dictionary, lm)
    left, right = fst.to_openfst(lexicon_transducer(dictionary, set(words.inputs.tolist()))), fst.to_openfst(words)
    kaldifst.arcsort(left, sort_type="olabel")
    kaldifst.arcsort(right, sort_type="ilabel")
    return fst.from_openfst(fst.optimised(kaldifst.compose(left, right)))
