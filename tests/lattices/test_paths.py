"""Lattice operations against the enumeration of all paths."""

import kaldialign
import numpy as np
import pytest
import scipy.special
from synthetic_lattices import all_paths, assert_well_formed, build, contents, incidence, random_lattice, words_of

from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Scales

SCALES = Scales(2.0, 0.5)
seeds = pytest.mark.parametrize("seed", range(6))


def every_path(lattice):
    return sorted(contents(lattice, path) for path in all_paths(lattice))


@seeds
def test_the_best_path_and_its_frames(seed):
    lattice = random_lattice(seed)
    best = max(all_paths(lattice), key=lambda path: SCALES.of(lattice)[path].sum())
    assert paths.best_path(lattice, SCALES).tolist() == best
    linear = paths.path_lattice(lattice, best)
    assert_well_formed(linear)
    assert every_path(linear) == [contents(lattice, best)]
    expected = [label for arc in contents(lattice, best) for label, start, end in arc[3:] for _ in range(start, end)]
    assert paths.frame_labels(linear).tolist() == expected
    assert paths.density(linear) == 1


@seeds
def test_posteriors_equal_enumeration_even_with_huge_and_impossible_scores(seed):
    lattice = random_lattice(seed)
    scores = SCALES.of(lattice) - 1e3 * (lattice.times[lattice.target] - lattice.times[lattice.source])
    scores[np.argmax(lattice.target - lattice.source)] = -np.inf
    totals = [scores[path].sum() for path in all_paths(lattice)]
    posteriors, total = paths.arc_posteriors(lattice, scores)
    np.testing.assert_allclose(posteriors, scipy.special.softmax(totals) @ incidence(lattice), atol=1e-9)
    assert total == pytest.approx(scipy.special.logsumexp(totals), abs=1e-8)


@seeds
@pytest.mark.parametrize("beam", [0, 2, np.inf])
def test_pruning_keeps_the_arcs_of_the_paths_within_the_beam(seed, beam):
    lattice = random_lattice(seed)
    taken = incidence(lattice)
    totals = taken @ SCALES.of(lattice)
    kept = taken[totals >= totals.max() - beam].any(axis=0)
    pruned = paths.prune(lattice, SCALES, beam)
    assert_well_formed(pruned)
    assert every_path(pruned) == sorted(contents(lattice, path) for path in all_paths(lattice) if kept[path].all())


@seeds
@pytest.mark.parametrize("reference", [[], [2], [1, -1, 3], [3, 1, 2, 2, 1, 3, 1, 2]])
def test_oracle_errors_are_the_least_of_any_path(seed, reference):
    lattice = random_lattice(seed)
    spelt = {words_of(lattice, path) for path in all_paths(lattice)}
    least = min(kaldialign.edit_distance(reference, words)["total"] if reference else len(words) for words in spelt)
    assert paths.oracle_errors(lattice, reference) == least


def test_density_counts_the_arcs_over_a_frame():
    lattice = random_lattice(0)
    crossing = [((lattice.times[lattice.source] <= t) & (t < lattice.times[lattice.target])).sum() for t in range(42)]
    assert paths.density(lattice) == pytest.approx(np.mean(crossing))


def test_concatenation_joins_every_path_to_every_path():
    first, second = random_lattice(0, extra=3), random_lattice(1, extra=3)
    joined = paths.concatenate([first, build([0], []), second])
    assert_well_formed(joined)
    later = second._replace(times=second.times + first.times[-1])
    assert every_path(joined) == sorted(a + b for a in every_path(first) for b in every_path(later))


def test_a_lattice_of_no_frames_has_one_empty_path():
    empty = build([0], [])
    assert_well_formed(paths.prune(paths.path_lattice(empty, paths.best_path(empty, SCALES)), SCALES, 1.0))
    assert paths.oracle_errors(empty, [1, 2]) == 2
    assert paths.arc_posteriors(empty, np.zeros(0))[1] == paths.density(empty) == 0
