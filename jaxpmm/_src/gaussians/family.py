"""The contract of a precision family (Sim, 2006, section 3.6)."""

import abc
import dataclasses

import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A structure `P = sum_i coefficients[i] * S_i`. Its fields are options; its methods are pure."""

    @abc.abstractmethod
    def matrices(self, basis: Array) -> Array:
        """The basis matrices S, [n, d, d]."""

    def project(self, basis: Array, frames: Array) -> Array:
        """o' S_i o for frames [..., d], as [..., n]."""
        return einsum("...jk,ijk->...i", frames[..., :, None] * frames[..., None, :], self.matrices(basis))

    def precision(self, basis: Array, coefficients: Array) -> Array:
        """Precision matrices [..., d, d] from coefficients [..., n]."""
        return einsum("...i,ijk->...jk", coefficients, self.matrices(basis))

    def multiply(self, basis: Array, coefficients: Array, vectors: Array) -> Array:
        """P v, for coefficients [..., n] and vectors [..., d]."""
        return einsum("...jk,...k->...j", self.precision(basis, coefficients), vectors)

    def log_determinant(self, basis: Array, coefficients: Array) -> Array:
        """log |P| for coefficients [..., n]; NaN where P is not positive definite."""
        factor = jnp.linalg.cholesky(self.precision(basis, coefficients))
        return 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
