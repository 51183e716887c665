"""Acoustic rescoring and occupancies against the enumeration of state alignments."""

import itertools

import numpy as np
import pytest
import scipy.special
from synthetic_lattices import LABELS, NUM_STATES, build, phones_of, random_lattice, segments_of

from jaxpmm._src.lattices import rescore
from jaxpmm._src.lattices.pair_index import lattice_pairs


def alignments(lattice, arc, soft):
    """The arc's independent parts, each a list of its alternatives, each a list of segments."""
    if not soft:
        return [[segments_of(lattice, arc)]]
    parts = []
    for phone, start, end in phones_of(lattice, arc):
        labels = np.flatnonzero(LABELS.phone == phone)
        cuts = itertools.combinations(range(start + 1, end), len(labels) - 1)
        parts.append([list(zip(labels, (start, *cut), (*cut, end), strict=True)) for cut in cuts])
    return parts


def long_arcs():
    """Segments that span several of the index's cells, and phones that repeat with other state times."""
    phones = [[(3, 1), (4, 2), (5, 3)], [(3, 3), (4, 2), (5, 1)], [(6, 3), (7, 2), (8, 1)], [(3, 2), (4, 1), (5, 2)]]
    silence = [(0, 96 - sum(duration for _, duration in phone)) for phone in phones]
    return build([0, 96], [(0, 1, 1, 0, 0, [*phone, rest]) for phone, rest in zip(phones, silence, strict=True)])


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("lattice", [*map(random_lattice, range(3)), long_arcs(), build([0], [])])
def test_scores_and_occupancies_equal_enumeration(lattice, soft):
    rng = np.random.default_rng(0)
    scores = rng.normal(-60, 2, (NUM_STATES, lattice.times[-1]))
    loops, weights = rng.uniform(0.2, 0.8, NUM_STATES), rng.normal(size=len(lattice.source))
    weights[::3] = 0

    acoustic, occupancies, used = np.zeros(len(weights)), np.zeros(scores.shape), np.zeros(scores.shape, bool)
    for arc, weight in enumerate(weights):
        for part in alignments(lattice, arc, soft):
            part = [[(LABELS.state[label], a, b) for label, a, b in segments] for segments in part]
            totals = [
                sum(scores[s, a:b].sum() + np.log(loops[s] ** (b - a - 1) * (1 - loops[s])) for s, a, b in segments)
                for segments in part
            ]
            acoustic[arc] += scipy.special.logsumexp(totals)
            for posterior, segments in zip(scipy.special.softmax(totals), part, strict=True):
                for state, start, end in segments:
                    occupancies[state, start:end] += weight * posterior
                    used[state, start:end] = True

    index = lattice_pairs(lattice, LABELS, soft=soft)
    np.testing.assert_array_equal([index.pairs.states, index.pairs.frames], np.nonzero(used))
    rescored = rescore.rescore_acoustic(lattice, LABELS, index, scores[used], loops)
    np.testing.assert_allclose(rescored.acoustic, acoustic, rtol=2e-7)
    spread = rescore.pair_weights(lattice, LABELS, index, weights, scores[used], loops)
    np.testing.assert_allclose(spread, occupancies[used], atol=1e-6)
    assert not spread[occupancies[used] == 0].any()
