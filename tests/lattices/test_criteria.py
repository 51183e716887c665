"""Arc accuracies and the criteria's weights, against their definitions."""

import jax
import numpy as np
import pytest
import scipy.special
from synthetic_lattices import (
    LABELS,
    STEPS,
    all_paths,
    build,
    incidence,
    phones_of,
    random_lattice,
    segments_of,
    sentences,
    words_of,
)

from jaxpmm import discriminative
from jaxpmm._src import errors
from jaxpmm._src.hmm.labels import GARBAGE
from jaxpmm._src.lattices import accuracy, paths
from jaxpmm.discriminative import Competitors, Criterion

seeds = pytest.mark.parametrize("seed", range(5))


def units_of(lattice, arc, unit):
    if unit == "phone":
        return phones_of(lattice, arc)
    if unit == "word":
        return [(lattice.word[arc], lattice.times[lattice.source[arc]], lattice.times[lattice.target[arc]])]
    classes = LABELS.state if unit == "state" else LABELS.phone
    return [(classes[label], t) for label, start, end in segments_of(lattice, arc) for t in range(start, end)]


@seeds
@pytest.mark.parametrize("unit", accuracy.UNITS)
def test_accuracies_follow_their_definitions(seed, unit):
    lattice, reference = random_lattice(seed), random_lattice(seed + 10, extra=0)
    truth = [item for arc in range(len(reference.source)) for item in units_of(reference, arc, unit)]
    timed = unit in ("phone", "word")

    phones = [z for arc in range(len(reference.source)) for z in phones_of(reference, arc)]
    garbage = {t for phone, start, end in phones if phone == GARBAGE for t in range(start, end)}

    def score(item):
        if not timed:
            return item in truth and item[1] not in garbage
        name, start, end = item
        overlaps = [(other, max(min(end, b) - max(start, a), 0) / (b - a)) for other, a, b in truth if b > a]
        known = np.mean([t not in garbage for t in range(start, end)]) if name else 0
        return known * max(-1 + (2 * e if other == name else e) for other, e in overlaps)

    expected = [sum(map(score, units_of(lattice, arc, unit))) for arc in range(len(lattice.source))]
    np.testing.assert_allclose(accuracy.arc_accuracies(lattice, LABELS, reference, unit), expected, atol=1e-12)
    own = accuracy.arc_accuracies(reference, LABELS, reference, unit).sum()
    if timed:
        assert own == pytest.approx(sum(np.mean([t not in garbage for t in range(a, b)]) for z, a, b in truth if z))
    else:
        assert own == 42 - len(garbage)


@pytest.mark.parametrize("unit", accuracy.UNITS)
def test_nothing_is_right_or_wrong_where_the_reference_is_garbage(unit):
    garbage, other = ([(label, 12 // STEPS[p]) for label in np.flatnonzero(LABELS.phone == p)] for p in (GARBAGE, 2))
    reference = build([0, 12, 24], [(0, 1, 1, 0, 0, garbage), (1, 2, 2, 0, 0, other)])
    halves = [(label, frames // 2) for label, frames in other] * 2
    rivals = build([0, 12, 24], [(0, 1, 1, 0, 0, garbage), (0, 1, 3, 0, 0, halves), (1, 2, 2, 0, 0, other)])
    assert accuracy.arc_accuracies(rivals, LABELS, reference, unit).tolist() == [
        0,
        0,
        1 if unit in ("phone", "word") else 12,
    ]


arc_weights = jax.jit(discriminative.arc_weights, static_argnums=0)
rival = jax.jit(jax.value_and_grad(discriminative.best_rival, 2))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def competitors(criterion, lattice, accuracies, reference):
    scores = criterion.scores(lattice.acoustic.astype(float), lattice.graph.astype(float), accuracies)
    right = (LABELS.phone[paths.frame_labels(reference)] != GARBAGE).sum()
    own = criterion.scores(reference.acoustic.sum(dtype=float), reference.graph.sum(dtype=float), right)
    words = reference.word[reference.word > 0]
    return Competitors(lattice.source, lattice.target, lattice.word, scores, accuracies, own, words)


def path_scores(lattice, accuracies, boost):
    return incidence(lattice) @ (0.4 * lattice.acoustic.astype(float) + 0.5 * lattice.graph - boost * accuracies)


@pytest.mark.parametrize(("seed", "boost"), [(0, 0), (1, 0.1), (2, 0.1)])
@pytest.mark.parametrize("name", ["mpe", "mwe", "smbr", "mmi", "mce"])
def test_weights_equal_enumeration(seed, name, boost):
    lattice = random_lattice(seed)
    reference = paths.path_lattice(lattice, all_paths(lattice)[seed])
    criterion = Criterion(name, 0.4, lm_weight=0.5, boost=boost, mce_slope=0.1)
    accuracies = accuracy.arc_accuracies(lattice, LABELS, reference, criterion.definition.unit)
    taken, totals = incidence(lattice), path_scores(lattice, accuracies, boost)
    posteriors = scipy.special.softmax(totals)

    if name == "mmi":
        expected = -posteriors @ taken, 1, np.log(posteriors[seed])
    elif name == "mce":
        spelt = [words_of(lattice, path) for path in all_paths(lattice)]
        rival = np.argmax(np.where([words != spelt[seed] for words in spelt], totals, -np.inf))
        p = scipy.special.expit(0.1 * (totals[seed] - totals[rival]) / 0.4)
        expected = -p * (1 - p) * taken[rival], p * (1 - p), p
    else:
        mean = posteriors @ taken @ accuracies
        expected = (posteriors * (taken @ accuracies - mean)) @ taken, 0, mean
    for found, wanted in zip(
        arc_weights(criterion, competitors(criterion, lattice, accuracies, reference)), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


@seeds
def test_the_rival_of_every_word_sequence(seed):
    lattice = random_lattice(seed, words=2)
    scores = lattice.graph.astype(float)
    ranked = sorted(all_paths(lattice), key=lambda path: -scores[path].sum())
    for words in {(), (*words_of(lattice, ranked[0]), 1), *(words_of(lattice, path) for path in ranked)}:
        expected = next(path for path in ranked if words_of(lattice, path) != words)
        arcs, said = (lattice.source, lattice.target), np.array(words, np.int32)
        score, slope = rival(*arcs, scores, lattice.word, np.pad(said, (0, 8 - len(said))))
        assert score == pytest.approx(scores[expected].sum())
        assert np.flatnonzero(slope).tolist() == expected


def test_mce_without_a_rival_has_no_weights():
    lattice, reference = sentences((0.5, [1, 0, 2]), (0.5, [0, 1, 2])), sentences((1, [1, 2, 0]))
    criterion = Criterion("mce", 0.1)
    arcs, own, objective = arc_weights(criterion, competitors(criterion, lattice, np.zeros(6), reference))
    assert not arcs.any() and own == 0 and objective == 1


def test_bad_settings_are_refused():
    with pytest.raises(errors.InputError, match=r"choose from .*mpe"):
        Criterion("mbr", 0.1)
    with pytest.raises(errors.InputError, match="positive"):
        Criterion("mpe", 0.0)
    with pytest.raises(ValueError, match="frames"):
        accuracy.arc_accuracies(random_lattice(0), LABELS, random_lattice(0, extra=0, frames=12), "phone")
