import collections

import numpy as np
import pytest
import toys

from jaxpmm._src.hmm.tree import KINDS


def test_usage_reads_variants_and_silences():
    dictionary = toys.dictionary()
    ab, a = dictionary.encode(["AB", "A"])
    long, short = dictionary.first[ab] + 1, dictionary.first[a]
    units = [0, *dictionary.spelling(long), *dictionary.spelling(short), 0]
    assert dictionary.usage([ab, a], units) == [(long, True), (short, False), (-1, True)]


def test_probabilities_approach_their_frequencies():
    dictionary = toys.dictionary()
    short, long = dictionary.first[dictionary.index["AB"]] + np.arange(2)
    a, b = (dictionary.first[dictionary.index[word]] for word in ("A", "B"))
    joins = {(a, True, long): 900, (a, False, long): 100, (b, False, short): 250, (b, True, short): 0}
    estimated = dictionary.estimated(collections.Counter(joins))
    assert np.exp(estimated.log_probability[[long, short]]) == pytest.approx([1, 0.25], abs=0.01)
    assert estimated.silence_after[[a, b]] == pytest.approx([0.9, 0], abs=0.01)
    assert np.isfinite(estimated.log_factors).all() and (estimated.silence_after > 0).all()


def test_homophones_differ_only_by_a_tie_break_toward_the_commoner():
    dictionary = toys.dictionary()
    b, bee = dictionary.encode(["B", "BEE"])
    ranked = dictionary.with_homophones_ranked(collections.Counter({bee: 5, b: 2}))
    rare, common = dictionary.first[[b, bee]]
    assert 0 < ranked.log_probability[common] - ranked.log_probability[rare] < 0.1
    np.testing.assert_array_equal(
        ranked.silence_after, np.where(dictionary.word == b, dictionary.silence_after[common], dictionary.silence_after)
    )


@pytest.mark.parametrize("least, apart", [(2, True), (3, False)])
def test_a_common_enough_homophone_gets_its_own_phones_under_the_same_names(least, apart):
    dictionary = toys.dictionary()
    changed = dictionary.with_homophones_apart(dictionary.count([["BEE"] * 5, ["B", "A", "B"]]), least)
    rare = dictionary.first[dictionary.index["B"]]
    assert [r for r in range(len(changed.word)) if changed.spelling(r) != dictionary.spelling(r)] == [rare] * apart
    assert all(
        list(changed.units // KINDS).count(new) == 1 for new in range(len(dictionary.phones), len(changed.phones))
    )
    np.testing.assert_array_equal(changed.units % KINDS, dictionary.units % KINDS)
    np.testing.assert_array_equal(
        np.take(changed.phones, changed.units // KINDS), np.take(dictionary.phones, dictionary.units // KINDS)
    )
