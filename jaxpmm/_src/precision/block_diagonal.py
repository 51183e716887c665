"""Block-diagonal precisions."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.family import Cluster, Family, invert
from jaxpmm._src.precision import clusters, linalg, registry


@registry.register_family("block_diagonal")
@dataclasses.dataclass(frozen=True)
class BlockDiagonal(Family):
    """The coefficients are the upper triangles of the blocks. The basis, ones [d], carries the dimension.

    Attributes:
      blocks: How many runs of dimensions, as equal as can be. Three suits cepstra with two deltas.
    """

    blocks: int = 3

    def __post_init__(self) -> None:
        registry.check_at_least(self, blocks=1)

    def slices(self, dim: int) -> list[slice]:
        """The dimensions of each block."""
        if self.blocks > dim:
            raise InputError(f"{dim} dimensions cannot make {self.blocks} blocks")
        return [slice(*ends) for ends in itertools.pairwise(dim * b // self.blocks for b in range(self.blocks + 1))]

    def _entries(self, basis: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each coefficient's row and column, and how often it stands in the matrix."""
        parts = [np.array(np.triu_indices(s.stop - s.start)) + s.start for s in self.slices(basis.shape[-1])]
        rows, columns = np.concatenate(parts, 1)
        return rows, columns, np.where(rows == columns, 1, 2).astype(basis.dtype)

    def matrices(self, basis: Array) -> Array:
        return self.precision(basis, jnp.eye(len(self._entries(basis)[0]), dtype=basis.dtype))

    def project(self, basis: Array, frames: Array) -> Array:
        rows, columns, times = self._entries(basis)
        return times * frames[..., rows] * frames[..., columns]

    def traces(self, basis: Array, matrices: Array) -> Array:
        rows, columns, times = self._entries(basis)
        return times * matrices[..., rows, columns]

    def precision(self, basis: Array, coefficients: Array) -> Array:
        rows, columns, _ = self._entries(basis)
        place = np.full(2 * basis.shape[-1:], -1)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        return jnp.where(place >= 0, coefficients[..., place], 0)

    def unproject(self, basis: Array, variances: Array) -> Array:
        """The block-diagonal matrices [..., d, d] whose `traces` are these."""
        return self.precision(basis, variances / self._entries(basis)[2])

    def _inverse(self, basis: Array, covariances: Array) -> Array:
        rows, columns, _ = self._entries(basis)
        return invert(covariances)[..., rows, columns]

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        basis = jnp.ones_like(cluster.floor[0])
        within = self.unproject(basis, self.traces(basis, clusters.within_covariance(cluster)))
        return basis, self._inverse(basis, within)

    def floor_covariances(self, covariances: Array, floor: Array) -> Array:
        return covariances  # The projected statistics hold all that the floor needs.

    def floor_variances(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        covariances, floor = self.unproject(basis, variances), self.unproject(basis, self.traces(basis, floor))
        return self.traces(basis, linalg.floor_eigenvalues(covariances, floor))

    def fit_coefficients(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        return self._inverse(basis, self.unproject(basis, variances))

    def num_parameters(self, basis: Array) -> tuple[int, int]:
        return basis.shape[-1] + len(self._entries(basis)[0]), 0
