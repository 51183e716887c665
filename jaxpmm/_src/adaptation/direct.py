"""Adaptation as pure functions, for frames [T, d] and occupancies [T, M] from anywhere (Sim, 2006, chapter 6)."""

import jax.numpy as jnp

from jaxpmm._src.adaptation import cmllr as constrained
from jaxpmm._src.adaptation import mllr as unconstrained
from jaxpmm._src.adaptation import rows
from jaxpmm._src.adaptation.prepared import basis_matrices
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.adaptation.transforms import times_precision
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.linear import natural_parameters
from jaxpmm._src.gaussians.model import Gaussians


def _by_basis(gaussians: Gaussians, values: Array) -> Array:
    """Values [M, k] as [M, G, k], with zeros under the other bases."""
    return (gaussians.groups[:, None] == jnp.arange(len(gaussians.basis)))[..., None] * values[:, None]


def _components(gaussians: Gaussians, frames: Array, occupancy: Array) -> tuple[Array, Array, Array, Array]:
    coefficients = _by_basis(gaussians, gaussians.coefficients).reshape(len(gaussians.means), -1)
    return occupancy.sum(0), einsum("tm,td->md", occupancy, frames), gaussians.means, coefficients


def cmllr_stats(gaussians: Gaussians, frames: Array, occupancy: Array) -> TransformStats:
    """The statistics for `cmllr`, of untransformed frames [T, d] with occupancies [T, M]."""
    parameters = einsum("tm,mgf->gtf", occupancy, _by_basis(gaussians, natural_parameters(gaussians)))
    return constrained.of_groups(frames, occupancy.sum(1), parameters)


def mllr_stats(gaussians: Gaussians, frames: Array, occupancy: Array) -> TransformStats:
    """The statistics for `mllr`."""
    count, first, *model = _components(gaussians, frames, occupancy)
    return unconstrained.mean_statistics(count, times_precision(gaussians, first), *model)


def variance_stats(gaussians: Gaussians, frames: Array, occupancy: Array) -> TransformStats:
    """The statistics for `mllr_variance`."""
    centring = unconstrained.centring_statistics(*_components(gaussians, frames, occupancy))
    return unconstrained.variance_statistics(cmllr_stats(gaussians, frames, occupancy), centring)


def _maximise(gaussians: Gaussians, stats: TransformStats, form: str, sweeps: int, jacobian: bool, bias: bool) -> Array:
    d = gaussians.means.shape[1]
    free = rows.free_entries(form, d)
    free[:, -1] &= bias
    start = rows.identity(d).astype(stats.first.dtype)
    return rows.maximise(start, stats, basis_matrices(gaussians), jnp.asarray(free), sweeps * d, jacobian)


def cmllr(gaussians: Gaussians, stats: TransformStats, form: str = "full", sweeps: int = 20) -> Array:
    """The transform [A, b], [d, d + 1], under which `A o + b` is likeliest, counting its Jacobian.

    `form` is "full", "block", "diagonal" or "bias", and `sweeps` counts passes over the rows. Both are static.
    """
    return _maximise(gaussians, stats, form, sweeps, True, True)


def mllr(gaussians: Gaussians, stats: TransformStats, form: str = "full", sweeps: int = 20) -> Array:
    """The transform [A, b], [d, d + 1], whose means `A mean + b` make the frames likeliest."""
    return _maximise(gaussians, stats, form, sweeps, False, True)


def mllr_variance(gaussians: Gaussians, stats: TransformStats, form: str = "full", sweeps: int = 20) -> Array:
    """The matrix H, [d, d], whose precisions `H' P H` make the frames likeliest."""
    return _maximise(gaussians, stats, form, sweeps, True, False)[:, :-1]
