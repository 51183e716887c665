"""The lattice recursions for arcs in any order, and nodes with any numbers. Training's are already in order."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, required
from jaxpmm._src.discriminative import criteria, lattice_weights
from jaxpmm._src.discriminative.criteria import Competitors, Criterion, Weights


class _Arcs(NamedTuple):
    source: Array
    target: Array
    scores: Array


def _levels(source: Array, target: Array) -> Array:
    """A number for each node that rises along every arc, unless there is a cycle. Nodes in order need one round."""

    def rise(state: tuple[Array, Array]) -> tuple[Array, Array]:
        levels, rounds = state
        return levels.at[target].max(levels[source] + (source != target)), rounds + 1

    def unsettled(state: tuple[Array, Array]) -> Array:
        levels, rounds = state
        return ((levels[source] >= levels[target]) & (source != target)).any() & (rounds <= len(source))

    return jax.lax.while_loop(unsettled, rise, (jnp.arange(len(source) + 1), jnp.array(0)))[0]


@jax.jit
def _arrange(source: Array, target: Array, padding: Array) -> tuple[Array, Array, Array, Array]:
    """The nodes numbered without gaps; an order of the arcs in which none precedes one that leads to it; validity."""
    nodes = jnp.where(padding, 0, jnp.stack([source, target]))
    numbers = jnp.unique(jnp.append(nodes, 0), size=nodes.size + 1, fill_value=nodes.max())
    source, target = jnp.searchsorted(numbers, nodes)
    levels = _levels(source, target)
    valid = (nodes >= 0).all() & (source <= len(source)).all() & (target <= len(source)).all()
    valid &= (padding | (levels[source] < levels[target])).all()
    return source, target, jnp.argsort(levels[source]), valid


def _in_order(source: Array, target: Array, scores: Array, *others: Array) -> tuple[Array, _Arcs, list[Array]]:
    """Where each arc goes, the arcs as `lattice_weights` needs them, and their `others` in the same order."""
    source, target, scores, *rest = map(jnp.asarray, (source, target, scores, *others))
    chex.assert_rank(source, 1)
    chex.assert_equal_shape([source, target, scores, *rest])
    source, target, order, valid = _arrange(source, target, (source == target) & (scores == -jnp.inf))
    scores = scores * required(
        valid, "a lattice must be connected, with no cycle and no negative node; padding has one node and scores -inf"
    )
    return jnp.argsort(order), _Arcs(source[order], target[order], scores[order]), [x[order] for x in rest]


def _padded_last(words: Array) -> Array:
    words = jnp.asarray(words)
    return words[jnp.argsort(words == 0)]


def log_total(source: Array, target: Array, scores: Array) -> Array:
    """The log of the total weight of all paths. The arcs are as for `mpe_weights`."""
    return lattice_weights.log_total(*_in_order(source, target, scores)[1])


def arc_posteriors(source: Array, target: Array, scores: Array) -> Array:
    """Each arc's posterior [A], which is the gradient of `log_total`. These are MMI's denominator weights."""
    places, arcs, _ = _in_order(source, target, scores)
    return lattice_weights.posteriors(*arcs)[places]


def mpe_weights(source: Array, target: Array, scores: Array, accuracies: Array) -> tuple[Array, Array]:
    """The arc weights [A] of MPE (Povey and Woodland, 2002), and the expected accuracy, whose gradient they are.

    An arc's weight is its posterior times (the mean accuracy of the paths through it, less the mean
    of all paths). With other arc `accuracies` [A], this is MWE or sMBR.

    Arcs [A] may stand in any order, and have scaled log `scores`. Node 0 is the start and the highest node is the
    end. Padding arcs have source 0, target 0 and score -inf. A cycle raises `InputError`; under `jit` it gives NaN.
    """
    places, arcs, others = _in_order(source, target, scores, accuracies)
    weights, mean = lattice_weights.mpe_weights(*arcs, *others)
    return weights[places], mean


def expected_accuracy(source: Array, target: Array, scores: Array, accuracies: Array) -> Array:
    """The mean accuracy of all paths. Its gradient in the scores is `mpe_weights`."""
    _, arcs, others = _in_order(source, target, scores, accuracies)
    return lattice_weights.expected_accuracy(*arcs, *others)


def best_rival(source: Array, target: Array, scores: Array, word: Array, words: Array) -> Array:
    """The score of the best path whose `word`s [A] do not spell `words` [K], both with 0 for none; or else -inf."""
    _, arcs, (word,) = _in_order(source, target, scores, word)
    best = lattice_weights.best_rival(*arcs, word, _padded_last(words))
    return jnp.where(jnp.isnan(arcs.scores).any(), jnp.nan, best)


def arc_weights(criterion: Criterion, lattice: Competitors) -> Weights:
    """A criterion's objective for one utterance, and the weights of its arcs and its reference."""
    places, (source, target, scores), (word, accuracies) = _in_order(
        lattice.source, lattice.target, lattice.scores, lattice.word, lattice.accuracies
    )
    ordered = Competitors(source, target, word, scores, accuracies, lattice.reference, _padded_last(lattice.words))
    found = criteria.arc_weights(criterion, ordered)
    found = found._replace(arcs=found.arcs[places])
    return jax.tree.map(lambda values: jnp.where(jnp.isnan(scores).any(), jnp.nan, values), found)
