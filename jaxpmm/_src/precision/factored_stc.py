"""Factored STC: each component chooses d rows from a pool (Sim, 2006, section 3.6.6)."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.derivatives import refused
from jaxpmm._src.gaussians.family import Cluster
from jaxpmm._src.precision import clusters, linalg, newton, registry, stc, subspace
from jaxpmm._src.precision.rank_one import RankOne


def row_variants(cluster: Cluster, within: Array, transform: Array, number: int) -> Array:
    """Alternatives [number, d] to the rows of an STC transform.

    A row far from all of those would never be swapped in. So each is a row moved one standard
    deviation along a principal axis of the corrections that the states would make to it.
    """
    dim = len(within)
    shares, covariances = subspace.state_covariances(cluster, within, transform)
    eye = jnp.eye(dim, dtype=within.dtype)
    corrections = eye - covariances / jnp.diagonal(covariances, axis1=1, axis2=2)[:, None, :]
    scatters = einsum("sij,sik->ijk", shares[:, None, None] * corrections, corrections)
    values, vectors = linalg.eigh(refused(scatters, subspace.ARBITRARY))
    values, best = jax.lax.top_k(values.ravel(), number)
    moves = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors[best // dim, :, best % dim]
    return einsum("ij,jk->ik", eye[best // dim] + moves, transform)


def exchange_rows(chosen: Array, expansions: Array, exchanges: int) -> Array:
    """Greedily swaps rows for the largest determinant.

    Args:
      chosen: [d], the rows in use.
      expansions: [n, d], every row in terms of those. Putting row i in place j multiplies the
        determinant by element (i, j).
      exchanges: The most swaps to make.
    """

    def exchange(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, expansions = state
        row = jnp.abs(expansions).max(1).argmax()
        place = jnp.abs(expansions[row]).argmax()
        pivot = expansions[row, place]
        gains = jnp.abs(pivot) > 1.001
        change = jnp.where(gains, expansions[row].at[place].add(-1) / pivot, 0)
        chosen = chosen.at[place].set(jnp.where(gains, row.astype(chosen.dtype), chosen[place]))
        return chosen, expansions - jnp.outer(expansions[:, place], change)

    return jax.lax.fori_loop(0, exchanges, exchange, (chosen, expansions))[0]


@registry.register_family("factored_stc")
@dataclasses.dataclass(frozen=True)
class FactoredSTC(RankOne):
    """EMLLT in which each component has d positive coefficients, and zeros for the rest.

    Attributes:
      order: The rows in the pool, from d to d(d + 1)/2; 0 means 2d.
      exchanges: The most rows that a component swaps in one update.
      basis_steps: Newton steps in each estimate of the rows.
    """

    order: int = 0
    exchanges: int = 16
    basis_steps: int = 2

    def __post_init__(self) -> None:
        registry.check_at_least(self, order=0, exchanges=0, basis_steps=1)

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        dim = len(cluster.floor)
        order = subspace.resolve_order("factored STC", self.order, dim, dim)
        within = clusters.within_covariance(cluster)
        square = stc.semi_tied_rows(cluster, within, stc.STC().sweeps)
        rows = stc.unit_rows(jnp.concatenate([square, row_variants(cluster, within, square, order - dim)]), within)
        return rows, jnp.zeros(order, rows.dtype).at[:dim].set(1)

    def fit_coefficients(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        # At the best coefficients, the auxiliary function is the log volume of the chosen unit-variance rows.
        chosen = jax.lax.top_k(coefficients, basis.shape[1])[1]
        rows = basis / jnp.sqrt(variances)[:, :, None]
        covariances = self.covariance(basis, (coefficients > 0) / variances)
        inverses = einsum("bjk,blk->bjl", covariances, jnp.take_along_axis(rows, chosen[:, :, None], 1))
        expansions = einsum("bij,bjl->bil", rows, inverses)
        chosen = jax.vmap(exchange_rows, (0, 0, None))(chosen, expansions, self.exchanges)
        return (chosen[:, :, None] == jnp.arange(len(basis))).any(1) / variances

    def fit_basis(self, basis: Array, coefficients: Array, cluster: Cluster) -> Array:
        return newton.newton_rows(self, basis, coefficients, cluster, self.basis_steps)

    def num_parameters(self, basis: Array) -> tuple[int, int]:
        return 2 * basis.shape[1], basis.size
