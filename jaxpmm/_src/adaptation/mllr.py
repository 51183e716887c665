"""MLLR of means and of variances, for any precision family (Sim, 2006, sections 6.1 and 6.2).

Each function takes M components that share a basis: `count` [M] and `first` [M, d], the sums of
their occupancies and frames, and their `means` [M, d] and `coefficients` [M, n].
"""

import jax.numpy as jnp

from jaxpmm._src.adaptation import rows
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians import products


def mean_statistics(count: Array, pull: Array, means: Array, coefficients: Array) -> TransformStats:
    """The statistics of mean' = A mean + b, whose Q has no Jacobian. `pull` [M, d] is P times `first`."""
    extended = rows.extend(means)
    second = products.weighted_sum(count[:, None] * coefficients, extended)
    return TransformStats(count.sum(), einsum("mj,ma->ja", pull, extended), second)


def mean_prior(frame_prior: TransformStats) -> TransformStats:
    """Turns CMLLR's prior into one for means, by putting the slope of log|A| at the identity into K."""
    slope = frame_prior.count * rows.identity(len(frame_prior.first))
    return TransformStats(frame_prior.count, frame_prior.first + slope, frame_prior.second)


def centring_statistics(count: Array, first: Array, means: Array, coefficients: Array) -> TransformStats:
    """What moves CMLLR's `second` from sums over frames o to sums over residuals o - mean."""
    average = first / jnp.where(count > 0, count, 1)[:, None]
    weights = count[:, None] * coefficients
    second = products.weighted_sum(weights, rows.extend(average - means))
    second -= products.weighted_sum(weights, rows.extend(average))
    return TransformStats(jnp.zeros_like(count.sum()), jnp.zeros_like(second[0, :-1]), second)


def variance_statistics(frame_stats: TransformStats, centring: TransformStats) -> TransformStats:
    """The statistics of P' = H' P H, which turns each basis matrix S into H' S H.

    This is CMLLR of the residuals toward a mean of zero, without a bias.
    """
    return TransformStats(frame_stats.count, centring.first, frame_stats.second + centring.second)
