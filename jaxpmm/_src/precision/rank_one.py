"""What STC, EMLLT and their kin share: basis matrices of rank one."""

import dataclasses

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.family import Family, outer


def along_rows(rows: Array, matrices: Array) -> Array:
    """a_i W a_i' for rows [n, d] and matrices [..., d, d], as [..., n]."""
    return einsum("...jk,ijk->...i", matrices, outer(rows))


@dataclasses.dataclass(frozen=True)
class RankOne(Family):
    """S_i = a_i' a_i. The basis is the matrix of rows a_i, [n, d]."""

    semidefinite = True

    @property
    def learns_basis(self) -> bool:
        return True

    def matrices(self, basis: Array) -> Array:
        return outer(basis)

    def project(self, basis: Array, frames: Array) -> Array:
        return einsum("...j,ij->...i", frames, basis) ** 2

    def precision(self, basis: Array, coefficients: Array) -> Array:
        if coefficients.ndim == 1:  # Building the basis matrices pays only when a batch shares them.
            return einsum("ij,ik->jk", coefficients[:, None] * basis, basis)
        return super().precision(basis, coefficients)

    def multiply(self, basis: Array, coefficients: Array, vectors: Array) -> Array:
        return einsum("...i,ij->...j", coefficients * einsum("...j,ij->...i", vectors, basis), basis)
