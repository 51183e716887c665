"""Starts for a basis, from the ways in which the states' covariances differ (Sim, 2006, section 4.3.2.2)."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.derivatives import refused
from jaxpmm._src.gaussians.family import Cluster
from jaxpmm._src.precision import linalg

ARBITRARY = "the start of this family's basis picks among eigenvectors, whose signs and ties are arbitrary"
_RESTARTS = 4
_POWER_ITERATIONS = 20


def resolve_order(name: str, order: int, dim: int, least: int) -> int:
    """Checks a basis order against the dimension. 0 means 2d, or the full order if that is less."""
    most = dim * (dim + 1) // 2
    order = order or min(2 * dim, most)
    if not least <= order <= most:
        raise InputError(f"in {dim} dimensions, the order of {name} must be from {least} to {most}, not {order}")
    return order


def state_covariances(cluster: Cluster, within: Array, whiten: Array) -> tuple[Array, Array]:
    """Each state's share of the cluster [S], and its pooled covariance [S, d, d] after `whiten`.

    Each has d frames of `within` added, so that a thin state is invertible and is no outlier.
    """

    def add(totals: tuple[Array, Array], counts: Array, covariances: Array, states: Array) -> tuple[Array, Array]:
        return totals[0].at[states].add(counts), totals[1].at[states].add(counts[:, None, None] * covariances)

    size, dim = cluster.num_states, len(within)
    zeros = jnp.zeros(size, within.dtype), jnp.zeros((size, dim, dim), within.dtype)
    counts, scatters = cluster.fold(add, zeros, cluster.states)
    covariances = linalg.congruence(whiten, (scatters + dim * within) / (counts[:, None, None] + dim))
    return counts / jnp.maximum(counts.sum(), 1e-10), covariances


def principal_matrices(matrices: Array, shares: Array, number: int) -> tuple[Array, Array]:
    """The leading singular values [number] and orthonormal matrices [number, d, d] of symmetric [S, d, d].

    All are orthogonal to the identity. Past the rank of the input, diagonal matrices come first.
    """
    dim = matrices.shape[-1]
    rows, columns = np.triu_indices(dim)
    diagonal = jnp.asarray(rows == columns, matrices.dtype)
    scale = diagonal + (1 - diagonal) * 2**0.5
    vectors = matrices[:, rows, columns] * scale
    vectors -= (vectors * diagonal).sum(1, keepdims=True) * diagonal / dim
    scatter = einsum("sx,sy->xy", shares[:, None] * vectors, vectors)
    size = jnp.trace(scatter) + 1e-6
    scatter += size * (1e-5 * jnp.diag(diagonal) - jnp.outer(diagonal, diagonal) / dim)
    values, vectors = jnp.linalg.eigh(refused(scatter, ARBITRARY))
    values, vectors = values[::-1][:number], vectors.T[::-1][:number] / scale
    place = np.zeros((dim, dim), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return jnp.sqrt(jnp.maximum(values, 0)), vectors[:, place]


def pursue_rows(cluster: Cluster, within: Array, transform: Array, number: int, rank: int, key: Array) -> Array:
    """Rows [number, rank, d] whose matrices explain the correlations that an STC transform leaves.

    It is greedy: each matrix takes as much as it can of what those before it left.
    """
    dim = len(within)
    if number == 0:
        return jnp.zeros((0, rank, dim), within.dtype)
    shares, covariances = state_covariances(cluster, within, transform)
    deviations = jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))
    off_diagonal = 1 - jnp.eye(dim, dtype=within.dtype)
    correlations = off_diagonal * covariances / (deviations[:, :, None] * deviations[:, None, :])
    values, matrices = principal_matrices(correlations, shares, min(2 * number, dim * (dim + 1) // 2 - 1))

    def unit(array: Array) -> Array:
        return array / jnp.sqrt((array**2).sum((-2, -1), keepdims=True) + 1e-30)

    def pursue(state: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (residuals, found), (i, starts) = state, item

        def shares_of(rows: Array) -> Array:
            return einsum("cjk,xjk->cx", unit(einsum("crj,crk->cjk", rows, rows)), residuals)

        def climb(_: Array, rows: Array) -> Array:
            pull = unit(einsum("cx,xjk->cjk", shares_of(rows), residuals))
            return unit(rows + einsum("crj,cjk->crk", rows, pull))

        candidates = jax.lax.fori_loop(0, _POWER_ITERATIONS, climb, unit(starts))
        rows = candidates[(shares_of(candidates) ** 2).sum(1).argmax()]
        new = off_diagonal * einsum("rj,rk->jk", rows, rows)
        new = unit(new - einsum("x,xjk->jk", einsum("xjk,jk->x", found, new), found))
        return (residuals - einsum("xjk,jk->x", residuals, new)[:, None, None] * new, found.at[i].set(new)), rows

    starts = jax.random.normal(key, (number, _RESTARTS, rank, dim), within.dtype)
    state = values[:, None, None] * matrices * off_diagonal, jnp.zeros((number, dim, dim), within.dtype)
    return einsum("irj,jk->irk", jax.lax.scan(pursue, state, (jnp.arange(number), starts))[1], transform)
