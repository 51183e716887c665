"""Scores and statistics of (frame, state) pairs under a subspace model. Only a frame's few likeliest Gaussians count.

A pair and one of its frame's Gaussians make a row. Rows are sorted into blocks of one Gaussian, as `gaussians.pairs`
sorts them by state, and a compiled kernel of one shape takes a batch of blocks.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, threads
from jaxpmm._src.arrays import Array, einsum, padded, tiled
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.pytrees import STATIC, PyTree
from jaxpmm._src.subspace.model import Sums, Tied, factored

_BLOCK, _BATCH, _TILE = 64, 64, 256
_CANDIDATES = 2.5  # For each Gaussian selected, by their variances alone.
_NEGLIGIBLE = 0.005


def _residuals(factors: Array, vectors: Array, frames: Array, states: Array) -> tuple[Array, Array]:
    rows = jnp.concatenate([frames, vectors[states]], -1)
    return rows, einsum("bna,bad->bnd", rows, factors)


@jax.jit
def score_kernel(factors: Array, vectors: Array, gaussians: Array, frames: Array, states: Array) -> Array:
    """The exponents [B, N] of B blocks' `gaussians` [B], at `frames` [B, N, d] in `states` [B, N]."""
    return -0.5 * jnp.square(_residuals(factors[gaussians], vectors, frames, states)[1]).sum(-1)


@jax.jit
def sum_kernel(
    factors: Array, vectors: Array, gaussians: Array, frames: Array, states: Array, weights: Array
) -> tuple[Array, Array]:
    """Each block's moments [B, d + S, d + S], and each row's slope in its state's vector, [B, N, S]."""
    rows, residuals = _residuals(factors[gaussians], vectors, frames, states)
    slopes = einsum("bnd,bsd->bns", -weights[..., None] * residuals, factors[gaussians, frames.shape[-1] :])
    return einsum("bna,bnc->bac", weights[..., None] * rows, rows), slopes


@functools.partial(jax.jit, static_argnames="count")
def _candidates(background: Tied, frames: Array, count: int) -> Array:
    means, variances = background.projections[:, :, 0], jnp.diagonal(background.covariances, axis1=1, axis2=2)
    constants = background.log_weights()[0] - 0.5 * (jnp.log(variances) + means**2 / variances).sum(1)
    scores = einsum("td,id->ti", jnp.hstack([frames, frames**2]), jnp.hstack([means / variances, -0.5 / variances]))
    return jax.lax.top_k(scores + constants, count)[1]


class Factored:
    """A model, ready for frames [T, d] with their `selected` Gaussians [T, G]."""

    def __init__(self, model: Tied):
        self.model = jax.device_put(model)
        self._factors, constants = factored(self.model)
        self._constants = np.asarray(constants)

    def _run(
        self, kernel: Callable[..., Any], gaussians: np.ndarray, inputs: Callable[[np.ndarray], tuple[np.ndarray, ...]]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """Yields each batch's rows [B, N], with -1 as padding, its Gaussians [B], and the kernel's result."""
        index, owners = blocks.sort_into_blocks(gaussians, len(self._factors), _BLOCK)
        size = _BATCH * (1 if backend.on_cpu() else 64)

        def one(start: int) -> tuple[np.ndarray, np.ndarray, Any]:
            rows, own = padded(index[start : start + size], size, -1), padded(owners[start : start + size], size)
            return rows, own, jax.device_get(kernel(self._factors, self.model.vectors, own, *inputs(rows)))

        return threads.imap(one, range(0, len(owners), size))

    def joint(self, frames: np.ndarray, selected: np.ndarray, pairs: Pairs) -> np.ndarray:
        """log p(frame, Gaussian | state) for each pair and each of its frame's Gaussians, [P, G]."""
        gaussians, width = selected[pairs.frames].astype(np.int32), selected.shape[1]
        scores = np.empty(gaussians.size + 1, np.float32)

        def inputs(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            return frames[pairs.frames[rows // width]], pairs.states[rows // width]

        for rows, _, found in self._run(score_kernel, gaussians.ravel(), inputs):
            scores[rows] = found
        return scores[:-1].reshape(gaussians.shape) + self._constants[pairs.states[:, None], gaussians]

    def select(self, frames: np.ndarray, count: int) -> np.ndarray:
        """Each frame's likeliest Gaussians [T, count], by a background model."""
        first = min(round(_CANDIDATES * count), len(self._factors))
        candidates = tiled(lambda tile: _candidates(self.model, tile, first), _TILE, frames)
        scores = self.joint(frames, candidates, Pairs.aligned(np.zeros(len(frames), np.int32)))
        return np.take_along_axis(candidates, np.argsort(-scores, 1)[:, :count], 1).astype(np.int16)

    def sums(self, frames: np.ndarray, selected: np.ndarray, pairs: Pairs) -> tuple[Sums, float]:
        """The statistics of weighted pairs, in float64, and their weighted log-likelihood."""
        shares, totals = _normalised(self.joint(frames, selected, pairs))
        shares[shares < _NEGLIGIBLE] = 0
        kept, places = np.nonzero(shares)
        own, gaussians = pairs.where(kept), selected[pairs.frames[kept], places].astype(np.int32)
        weights = np.append(own.weights * shares[kept, places] / shares.sum(1)[kept], np.float32(0))
        (states, count), width = self._constants.shape, self._factors.shape[1]
        counts = np.bincount(own.states * np.int64(count) + gaussians, weights[:-1], states * count)
        moments, slopes = np.zeros((count, width * width)), np.zeros(self.model.vectors.shape)

        def inputs(rows: np.ndarray) -> tuple[np.ndarray, ...]:
            return frames[own.frames[rows]], own.states[rows], weights[rows]

        for rows, owners, (squares, pulls) in self._run(sum_kernel, gaussians, inputs):
            blocks.scatter_add(moments, owners[:, None], squares.reshape(len(owners), 1, -1))
            blocks.scatter_add(slopes, own.states[rows], pulls)
        sums = Sums(counts.reshape(states, count), moments.reshape(count, width, width), slopes)
        return sums, float(totals.astype(float) @ pairs.weights)


def _normalised(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The softmax of each row, and its log total."""
    peak = scores.max(1, keepdims=True)
    shares = np.exp(np.maximum(scores - peak, -50))
    total = shares.sum(1, keepdims=True)
    return shares / total, (peak + np.log(total))[:, 0]


class Subspace(PyTree):
    """A second model of a system's states, which rescores its lattices.

    Attributes:
      background: Of one state. It selects each frame's Gaussians.
      model: Of the system's states.
      selected: The Gaussians that count for a frame.
      weight: Its share of an arc's acoustic score. The rest is the system's own.
    """

    background: Tied
    model: Tied
    selected: int = dataclasses.field(metadata=STATIC)
    weight: float = dataclasses.field(metadata=STATIC)

    @functools.cached_property
    def _factored(self) -> tuple[Factored, Factored]:
        return Factored(self.background), Factored(self.model)

    def scores(self, frames: np.ndarray, pairs: Pairs) -> np.ndarray:
        """The log-likelihood of each pair, [P]."""
        background, model = self._factored
        return _normalised(model.joint(frames, background.select(frames, self.selected), pairs))[1]
