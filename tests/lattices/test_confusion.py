"""Confusion networks and their combination, on synthetic lattices."""

import collections
import itertools

import kaldialign
import numpy as np
import pytest
import scipy.special
from synthetic_lattices import all_paths, build, incidence, random_lattice, sentences, words_of

from jaxpmm._src import errors
from jaxpmm._src.lattices import combination, confusion, paths
from jaxpmm._src.lattices.confusion import Slot
from jaxpmm._src.lattices.lattice import Scales

SCALES = Scales(8.0)


def spelt(words):
    return tuple(word.word for word in words)


def decode(lattice):
    return confusion.consensus(confusion.confusion_network(lattice, SCALES))


def test_the_consensus_can_be_a_sentence_that_no_path_spells():
    lattice = sentences((0.4, [1, 2, 3]), (0.3, [1, 4, 5]), (0.3, [6, 4, 3]))
    np.testing.assert_allclose(decode(lattice), [(1, 0, 10, 0.7), (4, 10, 20, 0.6), (3, 20, 30, 0.7)], atol=1e-6)
    confidences = confusion.word_confidences(lattice, SCALES, paths.best_path(lattice, SCALES))
    np.testing.assert_allclose(confidences, [0.7, 0.4, 0.7], atol=1e-6)


def test_words_are_inserted_and_deleted():
    assert spelt(decode(sentences((0.4, [1, 0, 2]), (0.3, [1, 3, 4, 2]), (0.3, [1, 3, 4, 2, 0])))) == (1, 3, 4, 2)
    assert spelt(decode(sentences((0.4, [1, 3, 2]), (0.3, [1, 2]), (0.3, [1, 0, 2])))) == (1, 2)
    assert spelt(decode(sentences((0.4, [0]), (0.3, [1]), (0.3, [1, 0])))) == (1,)


@pytest.mark.parametrize("lattice", [build([0], []), sentences((1, [0]))])
def test_a_lattice_without_words(lattice):
    assert confusion.confusion_network(lattice, SCALES) == []
    assert confusion.word_confidences(lattice, SCALES, paths.best_path(lattice, SCALES)).shape == (0,)


def sentence_posteriors(lattice):
    posteriors = collections.Counter()
    totals = incidence(lattice) @ SCALES.of(lattice)
    for path, posterior in zip(all_paths(lattice), scipy.special.softmax(totals), strict=True):
        posteriors[words_of(lattice, path)] += posterior
    return posteriors


def expected_errors(guess, posteriors):
    # A shared first word keeps the sentences from being empty.
    return sum(p * kaldialign.edit_distance((0, *truth), (0, *guess))["total"] for truth, p in posteriors.items())


def test_the_consensus_makes_fewer_expected_errors_than_the_best_path():
    risks = []
    for seed in range(30):
        lattice = random_lattice(seed, extra=12, frames=600, words=8)
        network = confusion.confusion_network(lattice, SCALES)
        assert all(sum(slot.posteriors.values()) == pytest.approx(1) for slot in network)
        words = confusion.consensus(network)
        assert all(a.start < a.end <= b.start < b.end for a, b in itertools.pairwise(words))
        posteriors = sentence_posteriors(lattice)
        guesses = [spelt(words), words_of(lattice, paths.best_path(lattice, SCALES)), *posteriors]
        risk = [expected_errors(guess, posteriors) for guess in guesses]
        risks.append((risk[0], risk[1], min(risk)))
    ours, best_path, least = np.sum(risks, axis=0)
    # The search is local, so it need not reach the best of all the lattice's sentences.
    assert ours < (best_path + least) / 2


@pytest.mark.parametrize("seed", range(20))
def test_the_consensus_is_never_worse_where_paths_do_not_merge_and_the_bound_is_exact(seed):
    posteriors = sentence_posteriors(random_lattice(seed, extra=12, frames=600))
    lattice = sentences(*[(p, [*words, 0]) for words, p in posteriors.items()])
    words = confusion.consensus(confusion.confusion_network(lattice, SCALES, beam=np.inf))
    assert expected_errors(spelt(words), posteriors) <= expected_errors(max(posteriors, key=posteriors.get), posteriors)


def test_overlapping_words_are_moved_apart():
    words = confusion.consensus([Slot(0, 12, {1: 1}), Slot(8, 20, {2: 1}), Slot(2, 9, {3: 1})])
    assert [word[:3] for word in words] == [(1, 0, 10), (2, 10, 11), (3, 11, 12)]


def test_combination_averages_the_slots_that_belong_together():
    first = [Slot(0, 10, {1: 0.6, 2: 0.4}), Slot(10, 14, {0: 0.8, 7: 0.2}), Slot(14, 30, {3: 1.0})]
    second = [Slot(1, 11, {1: 0.1, 2: 0.9}), Slot(11, 30, {3: 0.6, 4: 0.4}), Slot(30, 40, {5: 1.0})]
    combined = combination.combine_networks([first, second], [3, 1])
    expected = [{1: 0.475, 2: 0.525}, {0: 0.85, 7: 0.15}, {3: 0.9, 4: 0.1}, {0: 0.75, 5: 0.25}]
    assert [slot.posteriors for slot in combined] == [pytest.approx(slot) for slot in expected]
    assert spelt(confusion.consensus(combined)) == (2, 3)
    with pytest.raises(errors.InputError, match="positive weights"):
        combination.combine_networks([first, second], [1, 0])


def test_a_network_combined_with_itself_is_unchanged():
    network = confusion.confusion_network(random_lattice(0, nodes=12, extra=20, frames=600), SCALES)
    for ours, theirs in zip(combination.combine_networks([network] * 3), network, strict=True):
        assert ours[:2] == theirs[:2] and ours.posteriors == pytest.approx(theirs.posteriors)


def test_slots_far_apart_stay_apart_and_in_order():
    first, second = [Slot(0, 10, {1: 1.0}), Slot(400, 410, {1: 1.0})], [Slot(200, 210, {1: 1.0})]
    assert [slot.start for slot in combination.combine_networks([[], first, second])] == [0, 200, 400]


def test_rover_outvotes_each_systems_own_errors():
    systems = [[1, 9, 3, 4, 0], [1, 2, 0, 4, 0], [8, 2, 3, 4, 7]]
    hypotheses = [[(word, 10 * i, 10 * i + 10, 0.9) for i, word in enumerate(words) if word] for words in systems]
    expected = [(1, 0, 10, 0.6), (2, 10, 20, 0.6), (3, 20, 30, 0.6), (4, 30, 40, 0.9)]
    np.testing.assert_allclose(combination.rover(hypotheses), expected)
    assert combination.rover([[], []]) == []


def test_rover_weighs_confidence_against_numbers():
    hypotheses = [[(1, 0, 10, 0.2)], [(1, 0, 10, 0.2)], [(2, 0, 10, 0.9)]]
    assert spelt(combination.rover(hypotheses, count_weight=1)) == (1,)
    assert spelt(combination.rover(hypotheses, count_weight=0)) == (2,)
