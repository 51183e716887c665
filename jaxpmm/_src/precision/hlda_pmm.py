"""HLDA as a precision model: nuisance rows keep their means (Sim, 2006, section 3.6.5)."""

import dataclasses

import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.family import Cluster
from jaxpmm._src.precision import clusters, registry, stc


@registry.register_family("hlda_pmm")
@dataclasses.dataclass(frozen=True)
class HLDAPMM(stc.STC):
    """STC whose last rows have one variance for all the components of a basis.

    Attributes:
      retained: How many rows have a variance for each component; 0 means three quarters of them.
    """

    retained: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        registry.check_at_least(self, retained=0)

    def num_tied(self, basis: Array) -> int:
        dim = basis.shape[-1]
        if self.retained > dim:
            raise InputError(f"HLDA-PMM cannot retain {self.retained} of {dim} dimensions")
        return dim - self.retained if self.retained else dim // 4

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        """Ties those rows of an STC transform that lose least by it."""
        rows, coefficients = super().start(cluster, key)

        def log_variances(counts: Array, covariances: Array) -> Array:
            variances = jnp.maximum(self.traces(rows, covariances), self.traces(rows, cluster.floor))
            return einsum("b,bi->i", counts, jnp.log(variances))

        # The tied variances are all one, so the rows with the least log variance gain most from being free.
        return self.fit_basis(rows[jnp.argsort(cluster.sum(log_variances))], coefficients, cluster), coefficients

    def fit_basis(self, basis: Array, coefficients: Array, cluster: Cluster) -> Array:
        retained = len(basis) - self.num_tied(basis)
        return stc.estimate_rows(basis, cluster, self.sweeps, retained, clusters.within_covariance(cluster))

    def num_parameters(self, basis: Array) -> tuple[int, int]:
        return 2 * len(basis) - self.num_tied(basis), basis.size + self.num_tied(basis)
