"""Semi-tied covariances, also called MLLT (Sim, 2006, section 4.2.1)."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.family import Cluster, invert
from jaxpmm._src.precision import clusters, linalg, registry
from jaxpmm._src.precision.rank_one import RankOne, along_rows

# Revisiting the rows costs little beside a pass over the components.
_VISITS = 3
# How far a row's variance under the floor may grow, before the row is scaled back.
_GROWTH = 1e4


def update_rows(rows: Array, scatters: Array) -> Array:
    """Raises `2 log|A| - sum_i a_i G_i a_i'`, one row of A [d, d] at a time, for G [d, d, d]."""
    inverses = invert(scatters)

    def update_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse = state
        cofactors = inverse[:, i]
        row = einsum("jk,k->j", inverses[i], cofactors)
        ratio = jnp.sqrt((row * cofactors).sum())  # Of the new determinant to the old.
        change = einsum("j,jk->k", row / ratio - rows[i], inverse)
        return rows.at[i].set(row / ratio), inverse - jnp.outer(cofactors, change) / ratio

    def visit(_: Array, rows: Array) -> Array:
        return jax.lax.fori_loop(0, len(rows), update_row, (rows, jnp.linalg.inv(rows)))[0]

    return jax.lax.fori_loop(0, _VISITS, visit, rows)


def estimate_rows(
    rows: Array, cluster: Cluster, sweeps: int, retained: int | None = None, nuisance: Array | None = None
) -> Array:
    """Alternates the variances and the rows of a square transform; returns the best rows met.

    Args:
      rows: [d, d], the start.
      cluster: The components.
      sweeps: Passes over the components.
      retained: For HLDA, how many of the first rows have a variance for each component.
      nuisance: For HLDA, the covariance [d, d] that all components have along the other rows.
    """
    floor = cluster.floor
    sizes = along_rows(rows, floor)

    def restrain(rows: Array) -> Array:
        """A constant dimension can inflate a row without bound, since the objective does not see its scale."""
        grown = along_rows(rows, floor)
        return jnp.where(
            (grown > _GROWTH * jnp.minimum(sizes, 1))[:, None], rows * jnp.sqrt(sizes / grown)[:, None], rows
        )

    def measure(rows: Array) -> tuple[Array, Array]:
        kept = rows[:retained]
        least = along_rows(kept, floor)

        def block(counts: Array, covariances: Array) -> tuple[Array, ...]:
            variances = along_rows(kept, covariances)
            floored, variances = variances < least, jnp.maximum(variances, least)
            weights = counts[:, None] / variances
            scatters = einsum("mi,mjk->ijk", jnp.where(floored, 0, weights), covariances)
            # A floored variance follows F, not W. A trace of F elsewhere keeps G invertible.
            floors = (weights * jnp.where(floored, 1, 1e-4)).sum(0)
            return counts.sum(), scatters, floors, (counts[:, None] * jnp.log(variances)).sum()

        count, scatters, floors, log_variance = cluster.sum(block)
        scatters = (scatters + floors[:, None, None] * floor) / count
        objective = 2 * jnp.linalg.slogdet(rows)[1] - log_variance / count
        if nuisance is None:
            return objective, scatters
        variances = along_rows(rows[retained:], nuisance)
        return objective - jnp.log(variances).sum(), jnp.concatenate([scatters, nuisance / variances[:, None, None]])

    def sweep(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, best, record = state
        objective, scatters = measure(rows)
        # A sweep can lose only through the floor, or by rounding, which is no reason to stop.
        better = objective >= record - 100 * jnp.finfo(rows.dtype).eps
        best, record = jnp.where(better, rows, best), jnp.where(better, objective, record)
        return restrain(update_rows(rows, scatters)), best, record

    return jax.lax.fori_loop(0, sweeps + 1, sweep, (rows, rows, jnp.array(-jnp.inf, rows.dtype)))[1]


def unit_rows(rows: Array, covariance: Array) -> Array:
    """Scales rows [n, d] to unit variance under a covariance [d, d]."""
    return rows / jnp.sqrt((einsum("ij,jk->ik", rows, covariance) * rows).sum(1, keepdims=True))


def semi_tied_rows(cluster: Cluster, within: Array, sweeps: int) -> Array:
    """The cluster's STC transform, started from the identity, with unit variances under `within`."""
    start = unit_rows(jnp.eye(len(within), dtype=within.dtype), within)
    return unit_rows(estimate_rows(start, cluster, sweeps), within)


@registry.register_family("stc")
@dataclasses.dataclass(frozen=True)
class STC(RankOne):
    """P = A' diag(coefficients) A. The basis is the square matrix A.

    Attributes:
      sweeps: Passes over the components in each estimate of A.
    """

    min_count = 3.0

    sweeps: int = 10

    def __post_init__(self) -> None:
        registry.check_at_least(self, sweeps=0)

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        rows = semi_tied_rows(cluster, clusters.within_covariance(cluster), self.sweeps)
        return rows, jnp.ones_like(rows[0])

    def fit_coefficients(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        return 1 / variances

    def fit_basis(self, basis: Array, coefficients: Array, cluster: Cluster) -> Array:
        return estimate_rows(basis, cluster, self.sweeps)

    def covariance(self, basis: Array, coefficients: Array) -> Array:
        return self.precision(jnp.linalg.inv(basis).T, 1 / coefficients)

    def variances(self, basis: Array, coefficients: Array) -> Array:
        return 1 / coefficients

    def log_determinant(self, basis: Array, coefficients: Array) -> Array:
        return jnp.log(coefficients).sum(-1) + 2 * linalg.slogdet(basis)[1]
