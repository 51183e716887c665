"""Log-likelihoods under Gaussians that vary by splines: of every state, or of (frame, state) pairs."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, logsumexp, tiled
from jaxpmm._src.gaussians import blocks, linear
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.splines.splines import Curves, Splines, basis, curves, interpolate

# Dimensions that share one loop and one logarithm. With more, the loop runs out of registers.
_GROUP = 5
_TILE = 256
_BLOCK = 64
_BATCH = 32


def component_scores(model: Curves, frames: Array, phi: Array) -> Array:
    """log c_m N_m(o), [..., M, N], for `frames` [d, ..., N] with the basis `phi` [K, d, ..., N].

    A direct sum over dimensions. As a matrix product, four knots would need 15 features a dimension
    for varying means, and 65 with varying variances, and the log determinant would still be left.
    """
    dim = len(frames)

    def grouped(array: Array, fill: float = 0.0) -> Array:
        """[K, d, ...] as [groups, _GROUP, K, ...], with spare dimensions that add nothing to the score."""
        padding = [(0, -dim % _GROUP)] + [(0, 0)] * (array.ndim - 1)
        array = jnp.pad(jnp.swapaxes(array, 0, 1), padding, constant_values=fill)
        return array.reshape(-1, _GROUP, *array.shape[1:])

    def add_group(total: Array, means: Array, roots: Array, frames: Array, phi: Array) -> Array:
        distance, determinant = 0.0, 1.0
        for i in range(_GROUP):
            root = interpolate(roots[i], phi[i])
            distance += (root * (frames[i, 0][..., None, :] - interpolate(means[i], phi[i]))) ** 2
            determinant *= root
        return total - 0.5 * distance + (jnp.log(jnp.abs(determinant)) if roots.shape[1] > 1 else 0.0)

    def step(total: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        # The branch is always taken. It stops XLA's CPU back end from fusing the scan's slices into
        # the loop, which could then not be vectorised and would be many times slower.
        return jax.lax.cond(group[1].ravel()[0] < jnp.inf, add_group, lambda total, *_: total, total, *group), None

    roots = model.scales * jnp.sqrt(model.precisions)
    constant = model.log_weights - 0.5 * dim * math.log(2 * math.pi)
    if len(roots) == 1:
        constant += jnp.log(roots[0]).sum(0)
    start = constant[..., None] + jnp.zeros_like(frames[0])[..., None, :]
    return jax.lax.scan(step, start, (grouped(model.means), grouped(roots, 1), grouped(frames[None]), grouped(phi)))[0]


@functools.partial(jax.jit, static_argnames="num_states")
def tile_scores(
    model: Curves, splines: Splines, states: Array, num_states: int, frames: Array, conditioning: Array
) -> Array:
    """The pure core of `state_scores`: [N, S], given the state of each component [M]."""
    return linear.state_scores(component_scores(model, frames.T, basis(splines, conditioning)).T, states, num_states)


def state_members(mixtures: Mixtures) -> np.ndarray:
    """Each state's live components, [S, W], with -1 as padding."""
    return blocks.members(np.asarray(mixtures.states), np.isfinite(mixtures.log_weights), mixtures.num_states)


def state_scores(mixtures: Mixtures, splines: Splines, frames: np.ndarray, conditioning: np.ndarray) -> np.ndarray:
    """The log-likelihood of `frames` [T, d] in every state, [T, S], given `conditioning` [T, d] or [T, 1].

    It works in tiles of one shape, so the number of frames never causes a compilation.
    """
    model, splines, states = jax.device_put((curves(mixtures, splines), splines, mixtures.states))
    return tiled(
        functools.partial(tile_scores, model, splines, states, mixtures.num_states), _TILE, frames, conditioning
    )


class Blocks(NamedTuple):
    """B blocks of N pairs, each of one state: `frames` and `conditioning` [B, N, d], and its `members` [B, W]."""

    frames: Array
    conditioning: Array
    members: Array


def pair_blocks(
    members: np.ndarray, frames: np.ndarray, conditioning: np.ndarray, pairs: Pairs
) -> Iterator[tuple[np.ndarray, Blocks]]:
    """Lays pairs out in batches of one shape. Each comes with its pairs' indices [B, N], with -1 as padding."""
    index, owners = blocks.sort_into_blocks(pairs.states, len(members), _BLOCK)
    spare = -len(owners) % _BATCH
    index, owners = np.pad(index, ((0, spare), (0, 0)), constant_values=-1), np.pad(owners, (0, spare))
    for start in range(0, len(owners), _BATCH):
        rows, states = index[start : start + _BATCH], owners[start : start + _BATCH]
        times = pairs.frames[rows]
        yield rows, Blocks(frames[times], conditioning[times], members[states])  # `take` would copy a whole view.


@jax.jit
def _block_scores(model: Curves, splines: Splines, batch: Blocks) -> Array:
    frames, phi = jnp.moveaxis(batch.frames, -1, 0), basis(splines, batch.conditioning)
    return logsumexp(component_scores(model.take(batch.members), frames, phi), 1)


def pair_scores(
    mixtures: Mixtures, splines: Splines, frames: np.ndarray, conditioning: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """The log-likelihood of each pair's frame in its state, [P]. No other Gaussian is scored."""
    model = curves(mixtures, splines)
    scores = np.empty(len(pairs.frames) + 1, model.means.dtype)
    for rows, batch in pair_blocks(state_members(mixtures), frames, conditioning, pairs):
        scores[rows] = _block_scores(model, splines, batch)
    return scores[:-1]
