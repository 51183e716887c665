"""The least EBW smoothing constant that keeps a covariance positive definite (Sim, 2006, section 5.3)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.derivatives import root
from jaxpmm._src.gaussians.family import Family, outer, whitener
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import linalg, statistics
from jaxpmm._src.precision.block_diagonal import BlockDiagonal
from jaxpmm._src.precision.clusters import map_components


def needs_pseudo(family: Family) -> bool:
    """Whether the family's projected statistics need `Stats.pseudo` beside them for EBW."""
    return not family.semidefinite and not isinstance(family, BlockDiagonal)


def _least_from_matrices(count: Array, first: Array, second: Array, covariance: Array) -> Array:
    """The exact constant [B], from statistics centred on the current mean: [B], [B, d], [B, d, d].

    Whitening turns the papers' quadratic eigenvalue problem into a symmetric one.
    """
    whiten = whitener(covariance)
    first = einsum("bij,bj->bi", whiten, first)
    second = einsum("bik,blk->bil", einsum("bij,bjk->bik", whiten, second), whiten)
    return -linalg.eigvalsh(jnp.block([[count[:, None, None], first[:, None]], [first[:, :, None], second]]))[:, 0]


def _least_from_variances(count: Array, squared_first: Array, second: Array, variances: Array) -> Array:
    """The same along each of n directions, where it is 2 by 2; the largest is returned. Arrays are [B, n]."""
    count, second = count[:, None], second / variances
    return (root((count - second) ** 2 + 4 * jnp.maximum(squared_first / variances, 0)) - count - second).max(1) / 2


def least_constant(gaussians: Gaussians, stats: Stats, current: Stats, transform: Array | None) -> Array:
    """The least D, [M], for which `stats` plus D frames of the current Gaussian have a valid covariance.

    It is exact for full statistics, and for the projected ones of diagonal, block-diagonal, full and
    semi-tied models. Otherwise it is a lower bound: it makes the variance positive along each of
    the family's rows and, if `stats.pseudo` is there, each row of the pseudo-transform.

    Args:
      gaussians: The current M components.
      stats: Numerator less denominator statistics, after any I-smoothing.
      current: `statistics.moments` of the Gaussians, in the form of `stats`.
      transform: [d, d], the pseudo-transform; by default the identity.
    """
    family = gaussians.family
    if not stats.is_full and stats.pseudo is None and needs_pseudo(family):
        raise InputError(f"EBW for {type(family).__name__} needs full statistics, or projected ones with `pseudo`")

    def block(basis: Array, coefficients: Array, stats: Stats, current: Stats) -> Array:
        count, means = stats.count, current.first
        first = stats.first - count[:, None] * means

        def centred(square: Callable[[Array], Array], second: Array, expected: Array) -> tuple[Array, Array]:
            """The second-order sums, and the model's own, about the current mean."""
            at_mean, cross = jax.jvp(square, (means,), (first,))
            return second - count.reshape(-1, *(1,) * (second.ndim - 1)) * at_mean - cross, expected - at_mean

        def project(vectors: Array) -> Array:
            return family.project(basis, vectors)

        def pseudo(vectors: Array) -> Array:
            return statistics.pseudo_squares(vectors, transform)

        if stats.is_full:
            return _least_from_matrices(count, first, *centred(outer, stats.second, current.second))
        second, variances = centred(project, stats.second, current.second)
        if isinstance(family, BlockDiagonal):
            second, covariance = family.unproject(basis, second), family.unproject(basis, variances)
            parts = family.slices(means.shape[1])
            return jnp.stack(
                [_least_from_matrices(count, first[:, s], second[:, s, s], covariance[:, s, s]) for s in parts]
            ).max(0)
        # Whatever the basis, the precision itself is one more direction along which variance is positive.
        directions = project(first), second, variances
        least = _least_from_variances(count, *((coefficients * x).sum(1, keepdims=True) for x in directions))
        if family.semidefinite:
            least = jnp.maximum(least, _least_from_variances(count, *directions))
        if stats.pseudo is not None:
            along = centred(pseudo, stats.pseudo, current.pseudo)
            least = jnp.maximum(least, _least_from_variances(count, pseudo(first), *along))
        return least

    stats = jax.tree.map(lambda array: array.astype(current.first.dtype), stats)
    return jnp.maximum(map_components(block, gaussians, gaussians.coefficients, stats, current), 0)
