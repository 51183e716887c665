"""Constrained MLLR, o' = A o + b, for any precision family (Sim, 2006, section 6.3)."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend
from jaxpmm._src.adaptation import rows
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians import pairs as pair_kernels
from jaxpmm._src.gaussians import products
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.family import invert
from jaxpmm._src.gaussians.linear import LinearModel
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


@jax.jit
def speaker_pass(model: LinearModel, members: Array, transform: Array, frames: Array, pairs: Pairs) -> TransformStats:
    """The compiled pass of SAT: the statistics of a speaker's padded frames and pairs, given the present transform."""
    features = model.features(apply_transform(transform, frames))
    occupancy = jnp.zeros_like(frames[:, 0]).at[pairs.frames].add(pairs.weights)
    return of_groups(frames, occupancy, pair_kernels.expected(model, members, features, pairs, model.parameters))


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


def apply_transform(transform: Array, frames: Array) -> Array:
    """A o + b for a transform [d, D] and frames [..., d]. NumPy frames give NumPy's."""
    if isinstance(frames, np.ndarray) and frames.ndim == 2 and not isinstance(transform, jax.core.Tracer):
        transform = np.asarray(transform, np.result_type(frames, np.float32))
        return backend.product(frames, transform[:, :-1].T) + transform[:, -1]
    return einsum("...k,jk->...j", frames, transform[:, :-1]) + transform[:, -1]
