"""The reference within a lattice, against the enumeration of all paths."""

import numpy as np
import pytest
from synthetic_lattices import all_paths, assert_well_formed, build, contents, random_lattice, words_of

from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.splicing import with_reference

UNIGRAM = np.log([1, 0.1, 0.2, 0.3, 0.15, 0.05, 0.2])


def language(words):
    return UNIGRAM[words].sum()


def slots(*choices, pushed=0.0):
    """A word of each choice in turn. Weights are `pushed` across the nodes, as determinising a graph does."""
    potentials = [0, *(pushed * np.arange(1, len(choices))), 0]
    arcs = [
        (i, i + 1, word, UNIGRAM[word] + potentials[i + 1] - potentials[i], 0, [(word, 6)])
        for i, words in enumerate(choices)
        for word in words
    ]
    return build(6 * np.arange(len(choices) + 1), arcs)


def test_each_lost_stretch_competes_alone_with_its_own_language_score():
    lattice = slots([1], [2, 3], [1], [2], [3], [1, 2], pushed=0.7)
    joined = with_reference(lattice, slots([4], [2], [5], [6], [3], [5]), language)
    assert_well_formed(joined)
    found = {words_of(joined, path): joined.graph[path].sum() for path in all_paths(joined)}
    assert set(found) == {(a, b, *c, 3, d) for a in (1, 4) for b in (2, 3) for c in ((1, 2), (5, 6)) for d in (1, 2, 5)}
    for words, score in found.items():
        assert score == pytest.approx(language(list(words)), abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_every_path_stays_and_the_reference_is_among_them(seed):
    lattice = random_lattice(seed)
    own = all_paths(lattice)
    reference = paths.path_lattice(lattice, own[seed % len(own)])
    assert len(all_paths(with_reference(lattice, reference, language))) == len(own)

    spoken = np.flatnonzero(np.diff(reference.times))
    reference.word[spoken[seed % 2 :: 2]] = 6
    joined = with_reference(lattice, reference, language)
    assert_well_formed(joined)
    assert {contents(lattice, path) for path in own} <= {contents(joined, path) for path in all_paths(joined)}
    assert paths.oracle_errors(joined, reference.word[reference.word > 0]) == 0


def test_a_reference_of_other_frames_is_refused():
    with pytest.raises(ValueError, match="frames"):
        with_reference(random_lattice(0), random_lattice(0, extra=0, frames=12), language)
