"""Shared chains against the enumeration of paths."""

import numpy as np
import pytest

from jaxpmm._src import ragged
from jaxpmm._src.graphs import sharing
from jaxpmm._src.graphs.graph import Edges

END = 4


def paths_from(node, edges, spelling):
    """The (labels, words, cost) of every way to the end. `spelling` gives an arc's labels."""
    found = [((), (), 0.0)] if node == END else []
    for arc in np.flatnonzero(edges.source == node):
        word = (int(edges.word[arc]),) if edges.word[arc] else ()
        for labels, words, cost in paths_from(edges.target[arc], edges, spelling):
            found.append(((*spelling(arc), *labels), word + words, round(cost + edges.cost[arc], 3)))
    return sorted(found)


@pytest.mark.parametrize("seed", range(4))
def test_sharing_keeps_every_path_and_leaves_no_twins(seed):
    rng = np.random.default_rng(seed)
    source = np.append(range(END), rng.integers(0, END, 12))
    plain = Edges(source, rng.integers(source + 1, END + 1), rng.integers(0, 2, 16) * 1.0, rng.integers(0, 2, 16))
    bounds = ragged.offsets_of(rng.integers(0, 4, 16))
    chains = rng.integers(0, 2, bounds[-1])
    expected = paths_from(0, plain, lambda arc: chains[bounds[arc] : bounds[arc + 1]].tolist())

    edges, label = sharing.with_chains(plain, END + 1, bounds[:-1], bounds[1:], chains)
    branches = np.column_stack([edges.source, label[edges.target]])[label[edges.target] >= 0]
    assert len(np.unique(branches, axis=0)) == len(branches) < len(chains)

    same = sharing.equals(edges, label, np.where(np.arange(len(label)) == END, 0, np.inf))
    edges = edges._replace(target=same[edges.target]).take(same[edges.source] == edges.source)
    found = paths_from(same[0], edges, lambda arc: [x] if (x := label[edges.target[arc]]) >= 0 else [])
    assert [path[:2] for path in found] == [path[:2] for path in expected]
    np.testing.assert_allclose([path[2] for path in found], [path[2] for path in expected], atol=0.01)
    rows = np.column_stack([edges.target, edges.cost.round(4), edges.word])
    kept = [(label[node], *sorted(map(tuple, rows[edges.source == node]))) for node in np.unique(same)]
    assert len(set(kept)) == len(kept)


def test_a_branch_costs_as_much_as_its_leaves_and_holds_a_word_that_is_certain():
    plain = Edges(np.zeros(3, int), np.array([1, 2, 3]), -np.log([0.1, 0.3, 0.6]), np.array([7, 7, 8]))
    edges, label = sharing.with_chains(plain, 4, np.array([0, 2, 4]), np.array([2, 4, 6]), np.array([0, 1, 0, 2, 5, 1]))
    first = edges.take(edges.source == 0)
    assert label[first.target].tolist() == [0, 5] and first.word.tolist() == [7, 8]
    np.testing.assert_allclose(np.exp(-first.cost), [0.4, 0.6])
