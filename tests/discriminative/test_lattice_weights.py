"""The JAX lattice weights against enumeration, autodiff and the host's loops."""

import chex
import jax
import numpy as np
import scipy.special
from synthetic_lattices import incidence, random_lattice

from jaxpmm._src.discriminative import lattice_weights
from jaxpmm._src.lattices import paths

LATTICES = [random_lattice(seed, nodes=4 + seed, extra=3 * seed) for seed in range(4)]


def padded(lattice, size=20):
    """Source, target, scores and accuracies. Any numbers serve as accuracies."""
    columns = (
        lattice.source,
        lattice.target,
        0.5 * lattice.acoustic.astype(float) + lattice.graph,
        np.cos(np.arange(len(lattice.source))),
    )
    fills = 0, 0, -np.inf, 0
    return [np.pad(a, (0, size - len(a)), constant_values=fill) for a, fill in zip(columns, fills, strict=True)]


BATCH = [np.stack(column) for column in zip(*map(padded, LATTICES), strict=True)]


def by_recursion(source, target, scores, accuracies):
    arcs = source, target, scores
    weights, mean = lattice_weights.mpe_weights(*arcs, accuracies)
    return lattice_weights.log_total(*arcs), lattice_weights.posteriors(*arcs), weights, mean


def by_autodiff(source, target, scores, accuracies):
    gradient = jax.value_and_grad(lambda scores: lattice_weights.log_total.fun(source, target, scores))
    (total, posteriors), (mean, weights) = jax.jvp(gradient, (scores,), (accuracies,))
    return total, posteriors, weights, mean


def test_recursion_autodiff_host_and_enumeration_agree():
    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(jax.vmap(by_recursion))(*BATCH))
        chex.assert_trees_all_close(found, jax.jit(jax.vmap(by_autodiff))(*BATCH), atol=1e-10)
    for i, lattice in enumerate(LATTICES):
        size = len(lattice.source)
        taken, scores, accuracies = incidence(lattice), BATCH[2][i, :size], BATCH[3][i, :size]
        p = scipy.special.softmax(taken @ scores)
        mean = p @ taken @ accuracies
        expected = scipy.special.logsumexp(taken @ scores), p @ taken, (p * (taken @ accuracies - mean)) @ taken, mean
        posteriors, total = paths.arc_posteriors(lattice, scores)
        chex.assert_trees_all_close((total, posteriors), expected[:2], atol=1e-10)
        ours = found[0][i], found[1][i, :size], found[2][i, :size], found[3][i]
        chex.assert_trees_all_close(ours, expected, atol=1e-10)
        assert not found[1][i, size:].any() and not found[2][i, size:].any()


def test_float32_holds_with_the_scores_of_a_long_utterance():
    lattice = random_lattice(0, nodes=100, extra=400, frames=1200)
    source, target, scores, accuracies = padded(lattice, 512)
    scores -= 5 * (lattice.times[target] - lattice.times[source])
    weights, mean = jax.jit(lattice_weights.mpe_weights)(source, target, scores, accuracies)
    with jax.enable_x64(True):
        exact = jax.device_get(jax.jit(by_autodiff)(source, target, scores, accuracies))[2:]
    assert weights.dtype == np.float32
    chex.assert_trees_all_close((weights, mean), exact, atol=5e-3)


def test_it_lowers_for_tpu():
    exported = jax.export.export(jax.jit(jax.vmap(by_recursion)), platforms=["tpu"])(*BATCH)
    assert [output.shape for output in exported.out_avals] == [(4,), (4, 20), (4, 20), (4,)]
