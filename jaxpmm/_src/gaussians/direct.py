"""Densities and statistics of every component at once, for frames and occupancies from anywhere."""

import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.gaussians.stats import Stats


def log_densities(gaussians: Gaussians, frames: Array) -> Array:
    """log N_m(o_t) for frames [T, d], as [T, M]. Centre the frames first: squares cancel badly far from zero."""
    return linear.component_scores(linear.linearise(Mixtures.single(gaussians)), frames)


def diagonal_stats(frames: Array, occupancy: Array) -> Stats:
    """The statistics of frames [T, d] with occupancies [T, M], with sums of squares [M, d]."""
    return Stats(occupancy.sum(0), einsum("tm,td->md", occupancy, frames), einsum("tm,td->md", occupancy, frames**2))


def full_stats(frames: Array, occupancy: Array) -> Stats:
    """The same, with sums of outer products [M, d, d]."""
    second = einsum("tm,tjk->mjk", occupancy, frames[:, :, None] * frames[:, None, :])
    return Stats(occupancy.sum(0), einsum("tm,td->md", occupancy, frames), second)


def projected_stats(gaussians: Gaussians, frames: Array, occupancy: Array) -> Stats:
    """The same, with sums of o' S_i o [M, n] over each component's own basis."""
    projections = jnp.stack([gaussians.family.project(basis, frames) for basis in gaussians.basis])
    second = einsum("tm,gtn->gmn", occupancy, projections)[gaussians.groups, jnp.arange(occupancy.shape[1])]
    return Stats(occupancy.sum(0), einsum("tm,td->md", occupancy, frames), second)
