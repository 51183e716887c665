"""Scores and statistics of (frame, state) pairs: the kernels under every training stage.

Each public function lays its pairs out in blocks on the host, then runs one compiled kernel on
batches of a fixed shape, so the number of frames never causes a compilation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array, einsum, logsumexp
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel

_BLOCK = 32
_BATCH = 256


class Batch(NamedTuple):
    """B blocks of N frames: `frames` [B, N, D], `weights` [B, N], `members` [B, K], `groups` [B]."""

    frames: Array
    weights: Array
    members: Array
    groups: Array


def _batches(model: LinearModel, frames: np.ndarray, pairs: Pairs) -> Iterator[tuple[np.ndarray, Batch]]:
    table = blocks.members(np.asarray(model.states), np.asarray(model.live), model.num_states)
    groups = np.asarray(model.groups)[table[:, 0]]
    index, owners = blocks.sort_into_blocks(pairs.states, model.num_states, _BLOCK)
    spare = -len(owners) % _BATCH
    index, owners = np.pad(index, ((0, spare), (0, 0)), constant_values=-1), np.pad(owners, (0, spare))
    for start in range(0, len(owners), _BATCH):
        rows, states = index[start : start + _BATCH], owners[start : start + _BATCH]
        weights = np.where(rows >= 0, pairs.weights[rows], np.float32(0))
        yield rows, Batch(frames.take(pairs.frames[rows], 0), weights, table[states], groups[states])


def _scores(parameters: Array, features: Array, batch: Batch) -> Array:
    scores = einsum("bkf,bnf->bkn", parameters[batch.members], features)
    return jnp.where(batch.members[:, :, None] >= 0, scores, -jnp.inf)


@jax.jit
def _score_kernel(parameters: Array, expand: Partial, batch: Batch) -> Array:
    return logsumexp(_scores(parameters, jax.vmap(expand)(batch.frames, batch.groups), batch), 1)


@jax.jit
def _average_kernel(parameters: Array, expand: Partial, values: Array, batch: Batch) -> Array:
    scores = _scores(parameters, jax.vmap(expand)(batch.frames, batch.groups), batch)
    return einsum("bkn,bkv->bnv", jax.nn.softmax(scores, 1) * batch.weights[:, None], values[batch.members])


@jax.jit
def _sum_kernel(parameters: Array, expand: Partial, observe: Partial, batch: Batch) -> tuple[Array, Array]:
    scores = _scores(parameters, jax.vmap(expand)(batch.frames, batch.groups), batch)
    occupancy = jax.nn.softmax(scores, 1) * batch.weights[:, None]
    sums = einsum("bkn,bnf->bkf", occupancy, jax.vmap(observe)(batch.frames, batch.groups))
    return sums, (logsumexp(scores, 1) * batch.weights).sum()


def score(model: LinearModel, frames: np.ndarray, pairs: Pairs) -> np.ndarray:
    """The log-likelihood of each pair's frame, from `frames` [T, D], in its state: [P]."""
    scores = np.empty(len(pairs.frames) + 1, np.float32)
    for rows, batch in _batches(model, frames, pairs):
        scores[rows] = _score_kernel(model.parameters, model.expand, batch)
    return scores[:-1]


def accumulate(
    model: LinearModel, frames: np.ndarray, pairs: Pairs, observe: Partial | None = None
) -> tuple[np.ndarray, float]:
    """Sums `weight * component posterior * observe(frame)` for each component.

    Args:
      model: Gives the posteriors of the components within each pair's state.
      frames: [T, D].
      pairs: Their weights may have either sign.
      observe: Like `model.expand`, which is its default: `observe(frames [N, D], group) -> [N, V]`.

    Returns:
      The float64 sums [M, V], and the weighted log-likelihood of the pairs.
    """
    observe = model.expand if observe is None else observe
    totals = np.zeros((len(model.parameters), jax.eval_shape(observe, frames[:1], 0).shape[-1]))
    log_likelihood = 0.0
    for _, batch in _batches(model, frames, pairs):
        sums, part = _sum_kernel(model.parameters, model.expand, observe, batch)
        live = batch.members >= 0
        np.add.at(totals, batch.members[live], np.asarray(sums)[live])
        log_likelihood += float(part)
    return totals, log_likelihood


def average(model: LinearModel, frames: np.ndarray, pairs: Pairs, values: Array) -> np.ndarray:
    """Sums `weight * component posterior * values[component]` for each frame: [T, V].

    This is the transpose of `accumulate`. It carries a cotangent of the statistics [M, V] back to
    the frames, and gives the posterior-weighted parameters that CMLLR needs.
    """
    totals = np.zeros((len(frames), values.shape[1]), np.float32)
    for rows, batch in _batches(model, frames, pairs):
        means = np.asarray(_average_kernel(model.parameters, model.expand, values, batch))
        np.add.at(totals, pairs.frames[rows[rows >= 0]], means[rows >= 0])
    return totals
