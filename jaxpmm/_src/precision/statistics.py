"""Between Gaussians and statistics, full or projected: moments, floors, smoothing, the auxiliary function."""

import functools
import math

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.family import outer
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import linalg
from jaxpmm._src.precision.clusters import map_components
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.rank_one import along_rows

# Less occupancy than this is none: dividing by it would overflow.
NO_COUNT = 1e-10


def per_frame(stats: Stats) -> Stats:
    """The statistics scaled to unit count, or to zero where there is no count."""
    seen = stats.count > NO_COUNT
    return stats.scaled(seen / jnp.where(seen, stats.count, 1))


def check_shapes(gaussians: Gaussians, stats: Stats) -> None:
    """Raises an `InputError` unless the statistics are those of these Gaussians, in either form."""
    full = (*gaussians.means.shape, gaussians.means.shape[-1])
    if stats.first.shape != gaussians.means.shape or stats.second.shape not in (full, gaussians.coefficients.shape):
        raise InputError(
            f"statistics of shapes {stats.first.shape} and {stats.second.shape} do not fit the model, which needs "
            f"{gaussians.means.shape} and either {gaussians.coefficients.shape} or {full}"
        )


def pseudo_squares(vectors: Array, transform: Array | None) -> Array:
    """The squares of vectors [..., d] along the rows of a pseudo-transform, by default the identity."""
    return (vectors if transform is None else einsum("...j,ij->...i", vectors, transform)) ** 2


def sample_variances(gaussians: Gaussians, stats: Stats, floor: Array | None = None) -> Array:
    """tr(S_i W) about the sample means, [M, n]. Given a floor, full statistics are floored first."""
    family = gaussians.family

    def block(basis: Array, stats: Stats) -> Array:
        stats = per_frame(stats)
        if not stats.is_full:
            return stats.second - family.project(basis, stats.first)
        covariances = stats.second - outer(stats.first)
        return family.traces(basis, covariances if floor is None else family.floor_covariances(covariances, floor))

    return map_components(block, gaussians, stats)


@jax.jit
def covariances(gaussians: Gaussians) -> Array:
    """The covariance matrices, [M, d, d]."""
    return map_components(gaussians.family.covariance, gaussians, gaussians.coefficients)


@jax.jit
def moments(gaussians: Gaussians, like: Stats, transform: Array | None = None) -> Stats:
    """The statistics that each Gaussian expects of one frame, in the same form as `like`.

    `transform` [d, d] is the pseudo-transform of `like.pseudo`, if that is not the identity.
    """
    family = gaussians.family

    def block(basis: Array, means: Array, coefficients: Array) -> Stats:
        covariance, pseudo = family.covariance(basis, coefficients), None
        if like.is_full:
            second = covariance + outer(means)
        elif like.pseudo is None:
            second = family.variances(basis, coefficients) + family.project(basis, means)
        else:
            second = family.traces(basis, covariance) + family.project(basis, means)
        if like.pseudo is not None:
            rows = jnp.eye(means.shape[1], dtype=means.dtype) if transform is None else transform
            pseudo = along_rows(rows, covariance) + pseudo_squares(means, transform)
        return Stats(jnp.ones_like(means[:, 0]), means, second, pseudo)

    return map_components(block, gaussians, gaussians.means, gaussians.coefficients)


@jax.jit
def auxiliary(gaussians: Gaussians, stats: Stats) -> Array:
    """Each component's `sum_t occupancy * log N(o_t)`, [M]. The occupancies may have either sign."""
    check_shapes(gaussians, stats)
    family = gaussians.family

    def block(basis: Array, means: Array, coefficients: Array, stats: Stats) -> Array:
        second = family.traces(basis, stats.second) if stats.is_full else stats.second
        pull = family.multiply(basis, coefficients, means)
        constant = family.log_determinant(basis, coefficients) - means.shape[1] * math.log(2 * math.pi)
        linear = (pull * (2 * stats.first - stats.count[:, None] * means)).sum(1)
        return 0.5 * (stats.count * constant + linear - (coefficients * second).sum(1))

    return map_components(block, gaussians, gaussians.means, gaussians.coefficients, stats)


@jax.jit
def _within_and_squares(stats: Stats, gaussians: Gaussians | None) -> tuple[Array, Array]:
    total = jnp.maximum(stats.count.sum(), NO_COUNT)
    explained = einsum("mj,mk->jk", stats.first, per_frame(stats).first) / total
    if stats.is_full:
        within = stats.second.sum(0) / total - explained
    elif gaussians is not None and not isinstance(gaussians.family, Diagonal):
        within = einsum("m,mjk->jk", stats.count / total, covariances(gaussians))
    elif stats.second.shape == stats.first.shape:
        within = jnp.diag(stats.second.sum(0) / total - jnp.diagonal(explained))
    else:
        raise InputError("a variance floor from projected statistics needs their Gaussians")
    return within, jnp.diagonal(within + explained)


@jax.jit
def _floor(within: Array, squares: Array, fraction: float) -> Array:
    """It is slow to compile, so it does not see the number of components."""
    return fraction * linalg.regularise(within, squares)


def variance_floor(stats: Stats, gaussians: Gaussians | None = None, fraction: float = 0.1) -> Array:
    """The floor F, [d, d]: a fraction of the occupancy-weighted mean covariance within the rows of `stats`.

    Args:
      stats: Full or diagonal statistics, of states or components.
      gaussians: Needed for projected statistics. These hold no covariance, so the model's stand in.
      fraction: F is positive definite for any positive fraction, even if a dimension is constant.
    """
    return _floor(*_within_and_squares(stats, gaussians), fraction)


@functools.partial(jax.jit, static_argnames="num_states")
def smooth_toward_state(
    gaussians: Gaussians, stats: Stats, states: Array, num_states: int, tau: Array, transform: Array | None = None
) -> Stats:
    """Moves each component's covariance `tau / (count + tau)` of the way to its state's pooled one.

    Counts and means are kept. `gaussians` is read only to centre projected statistics, and
    `transform` only to centre `stats.pseudo`.
    """
    means = per_frame(stats).first
    squares = outer(means) if stats.is_full else map_components(gaussians.family.project, gaussians, means)
    pseudo = None if stats.pseudo is None else pseudo_squares(means, transform)
    centred = stats - Stats(jnp.zeros_like(stats.count), means, squares, pseudo).scaled(stats.count)
    target = per_frame(centred.pooled(states, num_states)).take(states).scaled(stats.count)
    smoothed = stats + (target - centred).scaled(tau / jnp.maximum(stats.count + tau, NO_COUNT))
    return Stats(stats.count, stats.first, smoothed.second, smoothed.pseudo)


@jax.jit
def smooth_toward_diagonal(gaussians: Gaussians, stats: Stats, tau: Array) -> Stats:
    """Shrinks each component's correlations by `tau / (count + tau)`, and keeps its variances, mean and count.

    Projected statistics need `stats.pseudo`, along the identity. `gaussians` is read only for those.
    """
    unit, family = per_frame(stats), gaussians.family
    if stats.is_full:
        off_diagonal = (unit.second - outer(unit.first)) * (1 - jnp.eye(stats.first.shape[1]))
    elif unit.pseudo is None:
        raise InputError("smoothing projected statistics toward the diagonal needs their sums of squares, as `pseudo`")
    else:

        def block(basis: Array, means: Array, variances: Array) -> Array:
            diagonals = family.project(basis, jnp.eye(means.shape[1], dtype=means.dtype))
            return family.project(basis, means) + einsum("bj,ji->bi", variances, diagonals)

        off_diagonal = unit.second - map_components(block, gaussians, unit.first, unit.pseudo - unit.first**2)
    share = stats.count * tau / jnp.maximum(stats.count + tau, NO_COUNT)
    return Stats(stats.count, stats.first, stats.second - einsum("m,m...->m...", share, off_diagonal), stats.pseudo)
