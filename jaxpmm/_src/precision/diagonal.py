"""Diagonal precisions."""

import dataclasses

import jax.numpy as jnp

from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians.family import Cluster, Family, outer
from jaxpmm._src.precision.registry import register_family


@register_family("diagonal")
@dataclasses.dataclass(frozen=True)
class Diagonal(Family):
    """The coefficients are the inverse variances. The basis, ones [d], only carries the dimension."""

    semidefinite = True
    min_count = 3.0
    diagonal = True

    def project(self, basis: Array, frames: Array) -> Array:
        return frames * frames

    def matrices(self, basis: Array) -> Array:
        return outer(jnp.diag(jnp.ones_like(basis)))

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        return jnp.ones_like(cluster.floor[0]), 1 / jnp.diagonal(cluster.floor)

    def fit_coefficients(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        return 1 / variances

    def num_parameters(self, basis: Array) -> tuple[int, int]:
        return 2 * basis.shape[-1], 0

    def traces(self, basis: Array, matrices: Array) -> Array:
        return jnp.diagonal(matrices, axis1=-2, axis2=-1)

    def precision(self, basis: Array, coefficients: Array) -> Array:
        return coefficients[..., None] * jnp.diag(jnp.ones_like(basis))

    def covariance(self, basis: Array, coefficients: Array) -> Array:
        return self.precision(basis, 1 / coefficients)

    def variances(self, basis: Array, coefficients: Array) -> Array:
        return 1 / coefficients

    def multiply(self, basis: Array, coefficients: Array, vectors: Array) -> Array:
        return coefficients * vectors

    def log_determinant(self, basis: Array, coefficients: Array) -> Array:
        return jnp.log(coefficients).sum(-1)
