"""Subspace for precision and mean (SPAM) models (Sim, 2006, sections 3.6.3 and 4.3.2.2)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.family import Cluster, invert, outer
from jaxpmm._src.precision import clusters, hlda, linalg, newton, registry, subspace
from jaxpmm._src.precision.conjugate import Superposition


def _state_precisions(cluster: Cluster, within: Array, whiten: Array) -> tuple[Array, Array]:
    shares, covariances = subspace.state_covariances(cluster, within, whiten)
    # A little of the floor makes up for rounding in a constant dimension.
    return shares, invert(covariances + 1e-2 * linalg.congruence(whiten, cluster.floor))


def _mean_and_shapes(cluster: Cluster, within: Array, order: int) -> tuple[Array, Array]:
    """The papers' basis, and the coefficients of the mean precision."""
    dim, whiten = len(within), linalg.roots(within)[1]
    (shares, precisions), eye = _state_precisions(cluster, within, whiten), jnp.eye(dim, dtype=within.dtype)
    factor, unscale = linalg.roots(einsum("s,sjk->jk", shares, precisions) + (1 - shares.sum()) * eye)
    precisions = linalg.congruence(unscale, precisions)
    # The first coefficient sets the scale, so the other matrices are left to describe shapes alone.
    shapes = precisions / jnp.trace(precisions, axis1=1, axis2=2)[:, None, None]
    matrices = jnp.concatenate([eye[None], subspace.principal_matrices(dim * shapes, shares, order - 1)[1]])
    basis = linalg.symmetrise(linalg.congruence(einsum("ji,jk->ik", whiten, factor), matrices))
    return basis, jnp.zeros(order, basis.dtype).at[0].set(1)


def _axes_and_correlations(cluster: Cluster, within: Array, order: int) -> tuple[Array, Array]:
    """A basis that holds every diagonal matrix, and the coefficients of the mean variances."""
    dim, eye = len(within), jnp.eye(len(within), dtype=within.dtype)
    whiten = eye / jnp.sqrt(jnp.diagonal(within))
    shares, precisions = _state_precisions(cluster, within, whiten)
    correlations = precisions / outer(jnp.sqrt(jnp.diagonal(precisions, axis1=1, axis2=2))) - eye
    matrices = jnp.concatenate([outer(eye), subspace.principal_matrices(correlations, shares, order - dim)[1]])
    return linalg.symmetrise(linalg.congruence(whiten, matrices)), (jnp.arange(order) < dim).astype(within.dtype)


@registry.register_family("spam")
@dataclasses.dataclass(frozen=True)
class SPAM(Superposition):
    """Any symmetric basis matrices. The basis is [n, d, d], and starts with the mean precision.

    With a subspace for the means, the basis has one more matrix. Its first rows span that subspace,
    and its last row is the origin.

    Attributes:
      order: n, from 1 to d(d + 1)/2; 0 means 2d.
      learn_basis: Whether training re-estimates the matrices. The papers keep them fixed.
      basis_steps: Steps on the matrices in each such estimate.
      mean_dim: The dimension of the means' subspace, below d; 0 leaves the means free.
      keep_diagonal: Whether the first d matrices are the axes, so that every diagonal model is one of
        the family. The others are then the principal patterns of partial correlations.
    """

    order: int = 0
    learn_basis: bool = False
    basis_steps: int = 1
    mean_dim: int = 0
    keep_diagonal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        registry.check_at_least(self, order=0, basis_steps=1, mean_dim=0)

    @property
    def learns_basis(self) -> bool:
        return self.learn_basis

    def matrices(self, basis: Array) -> Array:
        return basis[:-1] if self.mean_dim else basis

    def project(self, basis: Array, frames: Array) -> Array:
        # Products of a frame with its first d/2 rotations hold every pair once: half of o o', with no gather.
        dim = frames.shape[-1]
        shifts, axis = np.arange(dim // 2 + 1)[:, None], np.arange(dim)
        twice = jnp.asarray(np.where(2 * shifts % dim == 0, 1, 2), basis.dtype)
        weights = twice * self.matrices(basis)[:, axis, (axis + shifts) % dim]
        doubled = jnp.concatenate([frames, frames], -1)
        products = jnp.concatenate([frames * doubled[..., shift : shift + dim] for shift in range(len(shifts))], -1)
        return einsum("...p,pi->...i", products, weights.reshape(len(weights), -1).T)

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        dim = len(cluster.floor)
        order = subspace.resolve_order("SPAM", self.order, dim, dim + 1 if self.keep_diagonal else 1)
        if self.mean_dim >= dim:
            raise InputError(f"SPAM's mean_dim must be below the dimension {dim}, not {self.mean_dim}")
        within = clusters.within_covariance(cluster)
        basis, coefficients = (_axes_and_correlations if self.keep_diagonal else _mean_and_shapes)(
            cluster, within, order
        )
        if self.mean_dim:
            origin, between = clusters.spread_of_means(cluster)
            directions = einsum("ij,jk->ik", hlda.discriminants(within, between)[: self.mean_dim], within)
            subspace_rows = jnp.zeros_like(within).at[: self.mean_dim].set(directions).at[-1].set(origin)
            basis = jnp.concatenate([basis, subspace_rows[None]])
        return basis, coefficients

    def fit_means(self, basis: Array, coefficients: Array, sample_means: Array) -> Array:
        if not self.mean_dim:
            return sample_means
        directions, origin = basis[-1, : self.mean_dim], basis[-1, -1]
        pulls = einsum("bi,ijk->bjk", coefficients, einsum("jl,ilk->ijk", directions, self.matrices(basis)))
        normal = invert(einsum("bjk,lk->bjl", pulls, directions))
        position = einsum("bjl,bl->bj", normal, einsum("bjk,bk->bj", pulls, sample_means - origin))
        return origin + einsum("bj,jk->bk", position, directions)

    def fit_basis(self, basis: Array, coefficients: Array, cluster: Cluster) -> Array:
        """Newton steps, with the Hessian that would hold if all covariances had the cluster's shape."""
        metric = invert(clusters.within_covariance(cluster))

        def step(_: Array, basis: Array) -> Array:
            def block(counts: Array, covariances: Array, coefficients: Array) -> tuple[Array, Array]:
                model = self.covariance(basis, coefficients)
                residual = model - self.floor_covariances(covariances, cluster.floor)
                scaled = coefficients * einsum("bjk,jk->b", model, metric)[:, None] / len(metric)
                gradient = einsum("bi,bjk->ijk", counts[:, None] * coefficients, residual)
                return gradient, einsum("bi,bj->ij", counts[:, None] * scaled, scaled)

            gradient, gram = cluster.sum(block, coefficients)
            # The ridge holds still those matrices that few components use.
            gram += 1e-3 * jnp.diagonal(gram).mean() * jnp.eye(len(gram), dtype=gram.dtype)
            move = linalg.solve_gram(gram, linalg.congruence(metric, gradient).reshape(len(gram), -1))
            move = jnp.zeros_like(basis).at[: len(gram)].set(linalg.symmetrise(move.reshape(gradient.shape)))
            return newton.backtrack(self, basis, move, coefficients, cluster)

        return jax.lax.fori_loop(0, self.basis_steps, step, basis)

    def num_parameters(self, basis: Array) -> tuple[int, int]:
        order, dim = len(self.matrices(basis)), basis.shape[-1]
        subspace_size = (self.mean_dim + 1) * dim if self.mean_dim else 0
        return order + (self.mean_dim or dim), order * dim * (dim + 1) // 2 + subspace_size
