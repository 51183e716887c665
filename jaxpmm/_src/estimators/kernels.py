"""Scores and statistics of every component on every frame, as matrix products on tiles of one shape.

Frames lie along the last axis, so that sums over components vectorise. The features are
`[1, o, o^2]` for diagonal statistics, and the packed products of `[1, o]` for full ones.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians import linear, products
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats

# A tile's features and scores should stay in the cache.
_TILE_VALUES = 1 << 20


@functools.partial(jax.jit, static_argnames="full")
def parameters(gaussians: Gaussians, log_weights: Array, full: bool) -> Array:
    """The weights of the features, [S, K, F], for components with `log_weights` [S, K]."""
    natural, size = linear.natural_parameters(gaussians, log_weights.ravel()), gaussians.means.shape[1] + 1
    if full:
        positions = products.positions(size)
        packed = jnp.zeros((len(natural), (size // 2 + 1) * size), natural.dtype)
        natural = packed.at[:, positions[0]].set(natural[:, :size])
        natural = natural.at[:, positions[1:, 1:]].add(-0.5 * gaussians.precisions())
    return natural.reshape(*log_weights.shape, -1)


def _features(tile: Array, full: bool) -> Array:
    return products.packed(tile) if full else jnp.concatenate([tile, tile[1:] ** 2])


def _score(parameters: Array, tile: Array, full: bool) -> tuple[Array, Array, Array]:
    """The features [F, N], the states' scores [S, N], and the components' shares of them [S, K, N]."""
    features = _features(tile, full)
    scores = einsum("mf,fn->mn", parameters.reshape(-1, len(features)), features).reshape(*parameters.shape[:2], -1)
    if scores.shape[1] == 1:
        return features, scores[:, 0], jnp.ones_like(scores)
    peak = scores.max(1, keepdims=True)
    # Shares this small change no sum, and their products would be denormal, which is slow.
    shares = jnp.exp(jnp.maximum(scores - peak, -50))
    total = shares.sum(1, keepdims=True)
    return features, (jnp.log(total) + peak)[:, 0], shares * (1 / total)


@functools.partial(jax.jit, static_argnames=("full", "shares"))
def _score_kernel(parameters: Array, tile: Array, full: bool, shares: bool) -> Array:
    _, scores, posteriors = _score(parameters, tile, full)
    return jnp.moveaxis(posteriors if shares else scores, -1, 0)


@functools.partial(jax.jit, static_argnames="full")
def _sum_kernel(parameters: Array, tile: Array, occupancy: Array | None, full: bool) -> tuple[Array, Array]:
    # Padding is all zeros, the row of ones included, so it adds nothing to the sums.
    if occupancy is not None and parameters.shape[1] == 1:
        return einsum("fn,nm->fm", _features(tile, full), occupancy).T, 0.0
    features, scores, shares = _score(parameters, tile, full)
    weights = shares if occupancy is None else shares * occupancy.T[:, None]
    total = (scores * tile[0]).sum() if occupancy is None else 0.0
    return einsum("mn,fn->mf", weights.reshape(-1, tile.shape[1]), features), total


class Tiles:
    """Frames [T, d], centred, scaled and cut into tiles [1 + d, N] on the device, for M components."""

    def __init__(self, frames: np.ndarray, centre: np.ndarray, scale: np.ndarray, components: int, full: bool):
        (self.count, self.dimension), self.full = frames.shape, full
        self.dtype = jnp.result_type(float)
        width = max(components, self.dimension**2 // 2 if full else 2 * self.dimension)
        wanted = max(64, min(_TILE_VALUES // width, 4096, max(2 * self.count, 256)))
        # Rows a power of two apart collide in the cache, which makes a transpose several times slower.
        self.size = (1 << wanted.bit_length() - 1) - 16

        def cut(start: int) -> Array:
            part, tile = frames[start : start + self.size], np.zeros((1 + self.dimension, self.size), self.dtype)
            tile[0, : len(part)], tile[1:, : len(part)] = 1, ((part - centre) / scale).T
            return jax.device_put(tile)

        self.tiles = [cut(start) for start in range(0, self.count, self.size)]

    def scores(self, parameters: Array, shares: bool = False) -> np.ndarray:
        """Each state's log-likelihood [T, S], or with `shares` its components' posteriors [T, S, K]."""
        parts = parallel(lambda tile: _score_kernel(parameters, tile, self.full, shares), self.tiles)
        return np.concatenate(list(parts))[: self.count]

    def statistics(self, parameters: Array, occupancy: np.ndarray | None = None) -> tuple[Stats, float]:
        """Component statistics given the states' `occupancy` [T, S]; for a lone mixture, also its log-likelihood."""

        def one(index: int) -> tuple[Array, Array]:
            part = None if occupancy is None else occupancy[index * self.size : (index + 1) * self.size]
            if part is not None and len(part) < self.size:
                part = np.pad(part, ((0, self.size - len(part)), (0, 0)))
            return _sum_kernel(parameters, self.tiles[index], part, self.full)

        sums, total = np.zeros((parameters.shape[0] * parameters.shape[1], parameters.shape[2])), 0.0
        for part, score in parallel(one, range(len(self.tiles))):
            sums += part
            total += float(score)
        size = self.dimension + 1
        if not self.full:
            return Stats(sums[:, 0], sums[:, 1:size], sums[:, size:]), total
        moments = sums.take(products.positions(size), 1)
        return Stats(moments[:, 0, 0], moments[:, 0, 1:], moments[:, 1:, 1:]), total


def parallel(kernel: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Runs a compiled kernel on each item, on every core, and brings the results to the host in order."""
    x64 = jnp.result_type(float) == np.float64

    def one(item: Any) -> Any:
        with jax.enable_x64(x64):  # The caller's setting may be local to its thread.
            return jax.tree.map(np.asarray, kernel(item))

    return threads.imap(one, items)
