"""Diagonal precisions."""

import dataclasses

import jax.numpy as jnp

from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians.family import Family


@dataclasses.dataclass(frozen=True)
class Diagonal(Family):
    """The coefficients are the inverse variances. The basis, ones [d], only carries the dimension."""

    def matrices(self, basis: Array) -> Array:
        eye = jnp.eye(basis.shape[-1], dtype=basis.dtype)
        return eye[:, :, None] * eye[:, None, :]

    def project(self, basis: Array, frames: Array) -> Array:
        return frames * frames

    def multiply(self, basis: Array, coefficients: Array, vectors: Array) -> Array:
        return coefficients * vectors

    def log_determinant(self, basis: Array, coefficients: Array) -> Array:
        return jnp.log(coefficients).sum(-1)
