"""Constrained MLLR, o' = A o + b, for any precision family (Sim, 2006, section 6.3)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.adaptation import rows
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.arrays import Array, einsum, tiled
from jaxpmm._src.gaussians import products
from jaxpmm._src.gaussians.family import invert
from jaxpmm._src.gaussians.model import Gaussians


def statistics(frames: Array, occupancy: Array, parameters: Array) -> TransformStats:
    """The statistics of frames whose components share one basis.

    Args:
      frames: [T, d], untransformed.
      occupancy: [T], each frame's total.
      parameters: [T, 1 + d + n], the components' natural parameters, `[constant, P mean,
        -coefficients / 2]`, summed with the frame's occupancies as weights.
    """
    extended = rows.extend(frames)
    pull, coefficients = parameters[:, 1 : extended.shape[1]], -2 * parameters[:, extended.shape[1] :]
    return TransformStats(
        occupancy.sum(), einsum("tj,ta->ja", pull, extended), products.weighted_sum(coefficients, extended)
    )


def of_groups(frames: Array, occupancy: Array, parameters: Array) -> TransformStats:
    """`statistics` of the frames under G bases, from `parameters` [G, T, 1 + d + n]. `second` is [G * n, D, D]."""
    parts = jax.lax.map(lambda own: statistics(frames, occupancy, own), parameters)
    return TransformStats(occupancy.sum(), parts.first.sum(0), jnp.concatenate(parts.second))


def expected_statistics(gaussians: Gaussians) -> TransformStats:
    """The statistics of one frame drawn evenly from the Gaussians: a prior whose optimum is the identity.

    With G bases, `second` is [G * n, D, D], basis by basis.
    """
    precisions, extended = gaussians.precisions(), rows.extend(gaussians.means)
    moments = jnp.pad(invert(precisions), ((0, 0), (0, 1), (0, 1))) + extended[:, :, None] * extended[:, None]
    own = gaussians.groups[:, None] == jnp.arange(len(gaussians.basis))
    coefficients = (own[:, :, None] * gaussians.coefficients[:, None]).reshape(len(extended), -1)
    first = einsum("mjk,mk,ma->ja", precisions, gaussians.means, extended)
    second = einsum("mi,mab->iab", coefficients, moments)
    return TransformStats(jnp.ones((), first.dtype), first / len(extended), second / len(extended))


@jax.jit
def apply_transform(transform: Array, frames: Array) -> Array:
    """A o + b for a transform [d, D] and frames [..., d]."""
    return einsum("...k,jk->...j", frames, transform[:, :-1]) + transform[:, -1]


def transformed(transform: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """`apply_transform` for any number of frames [T, d], with one compilation."""
    return tiled(functools.partial(apply_transform, jax.device_put(np.asarray(transform, np.float32))), 1024, frames)
