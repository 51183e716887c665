"""The compiled pass of discriminative training: from a model and a padded batch of lattices to statistics."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array, einsum, logsumexp
from jaxpmm._src.discriminative.criteria import Competitors, Criterion, arc_weights
from jaxpmm._src.gaussians import pairs
from jaxpmm._src.gaussians.linear import LinearModel

# Running sums are taken in int32, with these fractions of a unit. They wrap around, but their differences are exact.
_SCORE_UNIT, _WEIGHT_UNIT = 2.0**10, 2.0**20


class LatticeBatch(NamedTuple):
    """U utterances of A arcs, whose distinct (frame, state) pairs fill G groups of B blocks of N slots.

    An arc is a chain of segments, each a run of slots. Arrays [U, 1 + A] start with the reference. All padding is 0.

    Attributes:
      times: [G, B, N], each slot's row of the frames.
      states: [G, B], each block's state.
      starts: [segments], each one's first slot.
      lengths: [segments].
      rows: [segments], the utterance of each.
      columns: [segments], its place among the 1 + A.
      transitions: [U, 1 + A], the part of the acoustic score that the HMM's transitions make.
      graph: [U, 1 + A].
      accuracies: [U, 1 + A].
      source: [U, A].
      target: [U, A].
      word: [U, A].
      words: [U, K], the transcripts.
      used: [U], whether an utterance counts.
    """

    times: Array
    states: Array
    starts: Array
    lengths: Array
    rows: Array
    columns: Array
    transitions: Array
    graph: Array
    accuracies: Array
    source: Array
    target: Array
    word: Array
    words: Array
    used: Array


@functools.partial(jax.jit, static_argnames="criterion")
def slot_weights(criterion: Criterion, batch: LatticeBatch, scores: Array) -> tuple[Array, Array]:
    """From the slots' log-likelihoods [G, B, N]: their signed occupancies, and each utterance's objective [U]."""
    ends = batch.starts + batch.lengths
    sums = jnp.pad(jnp.cumsum(jnp.round(scores.ravel() * _SCORE_UNIT).astype(jnp.int32)), (1, 0))
    acoustic = batch.transitions.at[batch.rows, batch.columns].add((sums[ends] - sums[batch.starts]) / _SCORE_UNIT)
    total = criterion.scores(acoustic, batch.graph, batch.accuracies)
    arcs = jnp.where(batch.target > 0, total[:, 1:], -jnp.inf)
    lattices = Competitors(
        batch.source, batch.target, batch.word, arcs, batch.accuracies[:, 1:], total[:, 0], batch.words
    )
    found = jax.vmap(functools.partial(arc_weights, criterion))(lattices)
    weights = jnp.where(batch.used[:, None], jnp.column_stack([found.reference, found.arcs]), 0)
    steps = jnp.round(weights * _WEIGHT_UNIT).astype(jnp.int32)[batch.rows, batch.columns]
    changes = jnp.zeros_like(sums).at[batch.starts].add(steps).at[ends].add(-steps)
    return (jnp.cumsum(changes)[:-1] / _WEIGHT_UNIT).reshape(scores.shape), found.objective


@functools.partial(jax.jit, static_argnames="criterion")
def lattice_pass(
    criterion: Criterion,
    model: LinearModel,
    offset: Array,
    members: Array,
    observe: Partial | None,
    frames: Array,
    batch: LatticeBatch,
    negligible: Array,
) -> tuple[Array, Array, Array | None]:
    """Scores the lattices, runs the criterion's recursion, and gathers the numerator and the denominator.

    Args:
      criterion: What to maximise.
      model: It gives the posteriors of the components within each state.
      offset: Added to its parameters when the lattices are scored.
      members: [S, K], each state's components.
      observe: What to sum, as for `pairs.accumulate`; None for no sums.
      frames: [T, D].
      batch: The lattices.
      negligible: Smaller occupancies become zero.

    Returns:
      `slot_weights`, and the sums [2, M, V].
    """

    def blocks(times: Array, states: Array, weights: Array = None) -> pairs.Batch:
        return pairs.Batch(frames[times], weights, members[states], model.groups[members[states, 0]])

    def score(group: tuple[Array, Array]) -> Array:
        return logsumexp(pairs.block_scores(rescoring, model.expand, blocks(*group)), 1)

    def add(totals: Array, group: tuple[Array, Array, Array]) -> tuple[Array, None]:
        assert observe is not None
        own = blocks(*group)
        shares = jax.nn.softmax(pairs.block_scores(model.parameters, model.expand, own), 1)
        sides = jnp.maximum(jnp.stack([own.weights, -own.weights], 1), 0)[:, None] * shares[:, :, None]
        return totals.at[own.members].add(einsum("bksn,bnv->bksv", sides, pairs.block_features(observe, own))), None

    rescoring = model.parameters + offset
    weights, objectives = slot_weights(criterion, batch, jax.lax.map(score, (batch.times, batch.states)))
    weights = jnp.where(jnp.abs(weights) > negligible, weights, 0)
    if observe is None:
        return weights, objectives, None
    zeros = jnp.zeros((len(rescoring), 2, jax.eval_shape(observe, frames[:1], 0).shape[-1]), frames.dtype)
    return weights, objectives, jax.lax.scan(add, zeros, (batch.times, batch.states, weights))[0].swapaxes(0, 1)
