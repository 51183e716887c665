"""LDA and heteroscedastic LDA: projections of the frames (Sim, 2006, section 3.6.5)."""

import functools

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.family import Cluster, outer
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import clusters, linalg, stc
from jaxpmm._src.precision.rank_one import along_rows

# The least variance of a class along a row, as a fraction of the mean within-class variance.
_FLOOR = 0.01


def class_covariances(class_stats: Stats) -> tuple[Array, Array]:
    """The within-class covariance, made positive definite, and the between-class one; each [D, D]."""
    if not class_stats.is_full:
        raise InputError("LDA needs full second-order statistics")
    count = class_stats.count
    total = jnp.maximum(count.sum(), 1e-10)
    means = class_stats.first / jnp.where(count > 0, count, 1)[:, None]
    second = class_stats.second.sum(0) / total
    within = second - einsum("sj,sk->jk", class_stats.first, means) / total
    means -= class_stats.first.sum(0) / total
    between = einsum("sj,sk->jk", count[:, None] * means, means) / total
    return linalg.regularise(within, jnp.diagonal(second)), between


def discriminants(within: Array, between: Array) -> Array:
    """LDA from its two covariances: rows [D, D] of unit `within` variance, by falling `between` variance."""
    whiten = linalg.roots(within)[1]
    rows = einsum("ji,jk->ik", linalg.eigenvectors(linalg.congruence(whiten, between))[:, ::-1], whiten)
    # An eigenvector's sign differs between back ends; fix it.
    return rows * jnp.sign(jnp.take_along_axis(rows, jnp.abs(rows).argmax(1)[:, None], 1))


@jax.jit
def lda(class_stats: Stats) -> Array:
    """The LDA transform [D, D] of S classes' full statistics, most discriminant row first."""
    return discriminants(*class_covariances(class_stats))


@functools.partial(jax.jit, static_argnames=("dim", "iterations"))
def hlda(class_stats: Stats, dim: int, iterations: int = 10, smoothing: float = 100.0) -> Array:
    """The HLDA transform [D, D], started from LDA.

    Args:
      class_stats: Full statistics of S classes.
      dim: How many rows are retained. Along the others, all classes have one mean and variance.
      iterations: Passes over the classes.
      smoothing: Frames of the mean within-class covariance added to each class.

    Returns:
      The retained rows, then the nuisance rows. Each part is in order of falling between-class
      variance, and every row has unit within-class variance.
    """
    size = class_stats.first.shape[1]
    if not 1 <= dim <= size:
        raise InputError(f"HLDA can retain from 1 to {size} dimensions, not {dim}")
    # Work in the LDA space, where float32 is ample however correlated the frames are.
    within, between = class_covariances(class_stats)
    start = discriminants(within, between)
    between, eye = linalg.congruence(start, between), jnp.eye(size, dtype=start.dtype)
    count = class_stats.count
    divisor = jnp.where(count > 0, count, 1)[:, None, None]
    scatters = linalg.congruence(start, class_stats.second - outer(class_stats.first) / divisor)
    # Give every class what regularising added, or a constant dimension would seem the most useful.
    scatters += count[:, None, None] * (eye - scatters.sum(0) / jnp.maximum(count.sum(), 1e-10))
    scatters = count[:, None, None] * (scatters + smoothing * eye) / (divisor + smoothing)

    def estimate(_: Array, cluster: Cluster) -> Array:
        return stc.estimate_rows(eye, cluster, iterations, dim, eye + between)

    origin, groups = jnp.zeros_like(class_stats.first), jnp.zeros(len(count), int)
    rows = clusters.map_clusters(estimate, Stats(count, origin, scatters), origin, _FLOOR * eye, count > 0, groups, 1)
    kept, rest = stc.unit_rows(rows[0, :dim], eye), rows[0, dim:]
    kept = kept[jnp.argsort(-along_rows(kept, between))]
    if dim < size:
        rest = einsum("ij,jk->ik", discriminants(linalg.congruence(rest, eye), linalg.congruence(rest, between)), rest)
    return einsum("ij,jk->ik", jnp.concatenate([kept, rest]), start)
