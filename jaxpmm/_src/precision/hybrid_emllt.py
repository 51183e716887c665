"""Hybrid EMLLT: basis matrices of low rank (Sim, 2006, section 3.6.4)."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.family import Cluster
from jaxpmm._src.precision import clusters, newton, registry, stc, subspace
from jaxpmm._src.precision.conjugate import Superposition


@registry.register_family("hybrid_emllt")
@dataclasses.dataclass(frozen=True)
class HybridEMLLT(Superposition):
    """EMLLT with one coefficient for each group of R rows. The basis is [n, R, d].

    Attributes:
      order: n, from d / R to d(d + 1)/2; 0 means 2d.
      rank: R.
      basis_steps: Newton steps in each estimate of the rows.
    """

    semidefinite = True

    order: int = 0
    rank: int = 2
    basis_steps: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        registry.check_at_least(self, order=0, rank=1, basis_steps=1)

    @property
    def learns_basis(self) -> bool:
        return True

    def matrices(self, basis: Array) -> Array:
        return einsum("irj,irk->ijk", basis, basis)

    def project(self, basis: Array, frames: Array) -> Array:
        return (einsum("...j,irj->...ri", frames, basis) ** 2).sum(-2)

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        """Deals the rows of an STC transform among the first matrices, and pursues the rest."""
        dim = len(cluster.floor)
        order = subspace.resolve_order("hybrid EMLLT", self.order, dim, -(-dim // self.rank))
        within, first = clusters.within_covariance(cluster), min(order, dim)
        square = stc.semi_tied_rows(cluster, within, stc.STC().sweeps)
        keys = jax.random.split(key)
        # A row of zeros has no gradient, so the places that are left get small random rows.
        noise = jax.random.normal(keys[0], (first * self.rank - dim, dim), within.dtype)
        rows = jnp.concatenate([square, 0.1 * stc.unit_rows(einsum("ij,jk->ik", noise, square), within)])
        extra = subspace.pursue_rows(cluster, within, square, order - first, self.rank, keys[1])
        basis = jnp.concatenate([rows.reshape(self.rank, first, dim).swapaxes(0, 1), extra])
        return basis, jnp.zeros(order, basis.dtype).at[:first].set(1)

    def fit_basis(self, basis: Array, coefficients: Array, cluster: Cluster) -> Array:
        return newton.newton_rows(self, basis, coefficients, cluster, self.basis_steps)
