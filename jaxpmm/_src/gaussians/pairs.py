"""Scores and statistics of (frame, state) pairs: the kernels under every training stage.

Each public function lays its pairs out in blocks on the host, then runs one compiled kernel on
batches of a fixed shape, so the number of frames never causes a compilation. On the host,
`host_scores` and `host_sums` take their place. `device_pairs` runs the same kernels on a corpus that a device holds.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import backend, threads
from jaxpmm._src.arrays import Array, einsum, logsumexp
from jaxpmm._src.gaussians import blocks, host_sums, linear
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.host_scores import PairModel
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.observe import Form, form_of

_BLOCK = 32
WIDE = 400  # More features than this are too many to keep for each frame, and need smaller batches.


class Batch(NamedTuple):
    """B blocks of N frames: `frames` [B, N, D], `weights` [B, N], `members` [B, K], `groups` [B]."""

    frames: Array
    weights: Array
    members: Array
    groups: Array


def _run(
    kernel: Callable[[Batch], Array], model: LinearModel, frames: np.ndarray, pairs: Pairs, features: int
) -> Iterator[tuple[np.ndarray, np.ndarray, Array]]:
    """Yields each batch's pair indices [B, N], its components [B, K], and the kernel's result."""
    table = model.members()
    groups = np.asarray(model.groups)[table[:, 0]]
    wide = max(features, model.parameters.shape[1]) > WIDE
    size = (32 if wide else 256) * (1 if backend.on_cpu() else 8)
    index, owners = blocks.sort_into_blocks(pairs.states, model.num_states, _BLOCK)
    spare = -len(owners) % size
    index, owners = np.pad(index, ((0, spare), (0, 0)), constant_values=-1), np.pad(owners, (0, spare))

    def one(start: int) -> tuple[np.ndarray, np.ndarray, Array]:
        rows, states = index[start : start + size], owners[start : start + size]
        weights = np.where(rows >= 0, pairs.weights[rows], np.float32(0))
        batch = Batch(frames[pairs.frames[rows]], weights, table[states], groups[states])
        return rows, batch.members, jax.device_get(kernel(batch))

    return threads.imap(one, range(0, len(owners), size))


def block_scores(parameters: Array, expand: Partial, batch: Batch) -> Array:
    """log c_m N_m(o) of each block's components and frames, [B, K, N]."""
    scores = einsum("bkf,bnf->bkn", parameters[batch.members], block_features(expand, batch))
    return jnp.where(batch.members[:, :, None] >= 0, scores, -jnp.inf)


def block_features(expand: Partial, batch: Batch) -> Array:
    return jax.vmap(expand)(batch.frames, batch.groups)


def _occupancy(scores: Array, batch: Batch) -> Array:
    return jax.nn.softmax(scores, 1) * batch.weights[:, None]


@jax.jit
def score_kernel(parameters: Array, expand: Partial, batch: Batch) -> Array:
    """The log-likelihood of each frame of a batch, [B, N]."""
    return logsumexp(block_scores(parameters, expand, batch), 1)


@jax.jit
def average_kernel(parameters: Array, expand: Partial, values: Array, batch: Batch) -> Array:
    """The occupancy-weighted sum of `values` [M, V] for each frame of a batch, [B, N, V]."""
    return einsum("bkn,bkv->bnv", _occupancy(block_scores(parameters, expand, batch), batch), values[batch.members])


@jax.jit
def sum_kernel(parameters: Array, expand: Partial, observe: Partial | None, batch: Batch) -> tuple[Array, Array]:
    """The sums of each block of a batch, [B, K, V], and the batch's weighted log-likelihood."""
    scores = block_scores(parameters, expand, batch)
    sums = einsum("bkn,bnf->bkf", _occupancy(scores, batch), block_features(observe or expand, batch))
    return sums, (logsumexp(scores, 1) * batch.weights).sum()


def _scored_form(model: LinearModel, frames: np.ndarray) -> Form:
    return form_of(model.expand, frames.shape[1]) or Form(0, model.parameters.shape[1] - 1)


def _by_group(model: LinearModel, frames: np.ndarray, pairs: Pairs) -> Iterator[tuple[Any, Any, np.ndarray, Pairs]]:
    """For each group: which pairs are its own, their frames, rows of those for `_scored_form`, and the pairs there."""
    if form_of(model.expand, frames.shape[1]):
        yield slice(None), slice(None), frames, pairs
        return
    by_state, live = np.zeros(model.num_states, np.int32), np.asarray(model.live)
    by_state[np.asarray(model.states)[live]] = np.asarray(model.groups)[live]
    groups = by_state[pairs.states]
    for group in np.flatnonzero(np.bincount(groups)):
        own = pairs.where(chosen := groups == group)
        used = np.bincount(own.frames, minlength=len(frames)) > 0
        own = own._replace(frames=np.cumsum(used, dtype=np.int32)[own.frames] - 1)
        yield chosen, used, linear.expanded(model, frames[used], int(group)), own


def _scoring_on_host(model: LinearModel) -> Callable[[np.ndarray, Pairs], np.ndarray]:
    laid_out = PairModel(model)

    def score(frames: np.ndarray, pairs: Pairs) -> np.ndarray:
        scores = np.empty(len(pairs.frames), np.float32)
        for chosen, _, rows, own in _by_group(model, frames, pairs):
            scores[chosen] = laid_out(_scored_form(model, frames), rows, own)
        return scores

    return score


@backend.kernel(_scoring_on_host)
def pair_scoring(model: LinearModel) -> Callable[[np.ndarray, Pairs], np.ndarray]:
    """A function from frames [T, D] and P pairs to the log-likelihood of each pair's frame in its state, [P]."""
    kernel = functools.partial(score_kernel, *jax.device_put((model.parameters, model.expand)))

    def score(frames: np.ndarray, pairs: Pairs) -> np.ndarray:
        scores = np.empty(len(pairs.frames) + 1, np.float32)
        for rows, _, result in _run(kernel, model, frames, pairs, 0):
            scores[rows] = result
        return scores[:-1]

    return score


def _add_on_host(
    model: LinearModel, frames: np.ndarray, pairs: Pairs, observe: Partial | None, out: np.ndarray
) -> float:
    scored, own_features = _scored_form(model, frames), (observe or model.expand) is model.expand
    observed = scored if own_features else form_of(observe or model.expand, frames.shape[1])
    if frames.dtype != np.float32 or observed is None or scored.linear > WIDE:
        return add_sums(model, frames, pairs, observe, out)
    total = 0.0
    for _, used, rows, own in _by_group(model, frames, pairs):
        form = observed
        if rows is not frames and not own_features:
            rows, form = np.hstack([rows, frames[used]]), observed._replace(start=scored.linear + observed.start)
        total += host_sums.accumulate(model, (scored, form), rows, own, out)
    return total


def add_sums(model: LinearModel, frames: np.ndarray, pairs: Pairs, observe: Partial | None, out: np.ndarray) -> float:
    shared = jax.device_put((model.parameters, model.expand, observe))
    log_likelihood, kernel = 0.0, functools.partial(sum_kernel, *shared)
    for _, members, (sums, part) in _run(kernel, model, frames, pairs, out.shape[1]):
        blocks.scatter_add(out, members, sums)
        log_likelihood += float(part)
    return log_likelihood


_add = backend.kernel(_add_on_host)(add_sums)


def accumulate(
    model: LinearModel, frames: np.ndarray, pairs: Pairs, observe: Partial | None = None, out: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """Sums `weight * component posterior * observe(frame)` for each component.

    Args:
      model: Gives the posteriors of the components within each pair's state.
      frames: [T, D].
      pairs: Their weights may have either sign.
      observe: Like `model.expand`, which is its default: `observe(frames [N, D], group) -> [N, V]`.
      out: Earlier sums to add to, in place.

    Returns:
      The float64 sums [M, V], and the weighted log-likelihood of the pairs.
    """
    if out is None:
        row = jax.ShapeDtypeStruct((1, frames.shape[1]), frames.dtype)
        size = jax.eval_shape(observe, row, 0).shape[-1] if observe else model.parameters.shape[1]
        out = np.zeros((len(model.parameters), size))
    return out, _add(model, frames, pairs, observe, out)


def _average_on_host(model: LinearModel, frames: np.ndarray, pairs: Pairs, values: Array) -> np.ndarray:
    if frames.dtype != np.float32:
        return weighted_values(model, frames, pairs, values)
    totals = np.zeros((len(frames), values.shape[1]), np.float32)
    for _, used, rows, own in _by_group(model, frames, pairs):
        totals[used] += host_sums.average(model, _scored_form(model, frames), rows, own, values)
    return totals


def weighted_values(model: LinearModel, frames: np.ndarray, pairs: Pairs, values: Array) -> np.ndarray:
    kernel = functools.partial(average_kernel, *jax.device_put((model.parameters, model.expand, values)))
    totals = np.zeros((len(frames), values.shape[1]), np.result_type(frames, np.float32))
    for rows, _, means in _run(kernel, model, frames, pairs, values.shape[1]):
        blocks.scatter_add(totals, np.where(rows >= 0, pairs.frames[rows], -1), means)
    return totals


_average = backend.kernel(_average_on_host)(weighted_values)


def average(model: LinearModel, frames: np.ndarray, pairs: Pairs, values: Array) -> np.ndarray:
    """Sums `weight * component posterior * values[component]` for each frame: [T, V].

    This is the transpose of `accumulate`. It carries a cotangent of the statistics [M, V] back to
    the frames, and gives the posterior-weighted parameters that CMLLR needs.
    """
    return _average(model, frames, pairs, values)
