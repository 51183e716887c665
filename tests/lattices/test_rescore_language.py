"""Language-model rescoring against the back-off formula, applied to each path."""

import itertools

import numpy as np
import pytest
from synthetic_lattices import all_paths, assert_well_formed, contents, random_lattice, sentences, words_of

from jaxpmm._src import errors
from jaxpmm._src.lattices.rescore_language import LanguageRescorer
from jaxpmm._src.records.types import NGram

VOCABULARY = ("<eps>", "a", "b", "c", "garbage")


def random_model(seed, order, words):
    rng = np.random.default_rng(seed)
    words = ("<s>", "</s>", *words)
    grams = [[(word,) for word in range(len(words))]]
    while len(grams) < order:
        longer = itertools.product(grams[-1], range(1, len(words)))
        grams.append([(*history, word) for history, word in longer if history[-1] != 1 and rng.random() < 0.6])
    scores = [[-rng.exponential(size=len(rows)).astype(np.float32) for rows in grams] for _ in range(2)]
    scores[0][0][0], scores[1][-1][:] = -np.inf, 0
    return NGram(words, [np.array(rows, np.int32) for rows in grams], *scores)


def sentence_score(lm, words):
    table = {
        tuple(lm.words[i] for i in gram): (probability, backoff)
        for rows in zip(lm.grams, lm.log_probabilities, lm.backoffs, strict=True)
        for gram, probability, backoff in zip(*rows, strict=True)
    }

    def score(gram):
        return table[gram][0] if gram in table else table.get(gram[:-1], (0, 0))[1] + score(gram[1:])

    text = ("<s>", *(VOCABULARY[word] for word in words if VOCABULARY[word] != "garbage"), "</s>")
    return sum(score(text[:end]) for end in range(2, len(text) + 1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("old_order, new_order, new_words", [(1, 3, "cab"), (2, 4, "abc"), (3, 1, "bca"), (2, 3, "ab")])
def test_every_path_trades_its_old_score_for_its_new_one(seed, old_order, new_order, new_words):
    lattice = random_lattice(seed, nodes=8, extra=14, frames=90, words=4)
    old, new = random_model(seed, old_order, "abc"), random_model(seed + 10, new_order, new_words)
    rescored = LanguageRescorer(VOCABULARY, old, new)(lattice)
    assert_well_formed(rescored)

    def by_path(lattice):
        bare = lattice._replace(graph=np.zeros_like(lattice.graph))
        return {contents(bare, p): (words_of(lattice, p), lattice.graph[p].sum()) for p in all_paths(lattice)}

    expected = {
        path: graph - sentence_score(old, words) + sentence_score(new, words)
        for path, (words, graph) in by_path(lattice).items()
        if "c" in new_words or 3 not in words
    }
    assert {path: graph for path, (_, graph) in by_path(rescored).items()} == pytest.approx(expected, abs=1e-4)


def test_a_model_that_allows_no_path_is_refused():
    with pytest.raises(errors.InputError, match="no path"):
        LanguageRescorer(VOCABULARY, random_model(0, 2, "abc"), random_model(0, 2, "ab"))(sentences((1, [1, 3])))
