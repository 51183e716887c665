"""The public lattice functions against enumeration, however the arcs are ordered and the nodes numbered."""

import chex
import jax
import numpy as np
import pytest
import scipy.special
from synthetic_lattices import incidence, random_lattice

import jaxpmm
from jaxpmm import discriminative


@jax.jit
def everything(source, target, scores, accuracies, word, words):
    arcs = source, target, scores
    lattice = discriminative.Competitors(source, target, word, scores, accuracies, 0.0, words)
    return (
        discriminative.log_total(*arcs),
        discriminative.arc_posteriors(*arcs),
        *discriminative.mpe_weights(*arcs, accuracies),
        discriminative.expected_accuracy(*arcs, accuracies),
        discriminative.arc_weights(discriminative.Criterion("mpe"), lattice).arcs,
        discriminative.best_rival(*arcs, word, words),
    )


@pytest.mark.parametrize("numbers", [range(6), (0, 4, 3, 2, 1, 5), (0, 70, 300, 20, 150, 1000)])
def test_shuffled_arcs_and_renumbered_nodes_give_what_enumeration_does(numbers):
    lattice, rng = random_lattice(2, nodes=6, extra=6), np.random.default_rng(0)
    size, numbers, taken = len(lattice.source), np.array(numbers), incidence(lattice)
    scores, accuracies, word = rng.normal(size=size), rng.normal(size=size), np.arange(1, size + 1)
    totals, p = taken @ scores, scipy.special.softmax(taken @ scores)
    mean = p @ taken @ accuracies
    weights, order = (p * (taken @ accuracies - mean)) @ taken, rng.permutation(size + 2)

    def shuffled(values, fill=0):
        return np.append(values, [fill] * 2)[order]

    words = np.insert(word[taken[totals.argmax()] > 0], 0, 0)  # Its padding comes first.
    arcs = shuffled(numbers[lattice.source]), shuffled(numbers[lattice.target]), shuffled(scores, -np.inf)
    expected = scipy.special.logsumexp(totals), shuffled(p @ taken), shuffled(weights), mean, mean, shuffled(weights)
    found = everything(*arcs, shuffled(accuracies), shuffled(word), words)
    chex.assert_trees_all_close(found, (*expected, np.sort(totals)[-2]), atol=1e-5)


@pytest.mark.parametrize(
    "arcs",
    [([0, 1, 2, 2], [1, 2, 1, 3]), ([0, 1, 1, 1], [1, 1, 2, 2]), ([0, -1, 0, 1], [-1, 1, 1, 2])],
    ids=["cycle", "loop", "negative"],
)
def test_what_is_no_lattice_raises_or_under_jit_gives_nan(arcs):
    source, target, zeros = *np.array(arcs), np.zeros(4)
    with pytest.raises(jaxpmm.InputError, match="no cycle"):
        discriminative.log_total(source, target, zeros)
    assert all(np.isnan(x).all() for x in everything(source, target, zeros, zeros, target, np.ones(1, int)))
