"""The contract of a precision family (Sim, 2006, section 3.6).

A family sees one basis at a time, and components a block at a time. Multiple bases, thin
components, the criterion and the checks on an update are all handled outside it.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians import derivatives
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.pytrees import STATIC, PyTree


class Cluster(PyTree):
    """The components that share one basis: what a family estimates that basis from.

    Attributes:
      index: [blocks, B], the components of every cluster. Padding repeats a real component.
      counts: [blocks, B], their occupancies; zero in the padding.
      begin: This cluster's first block.
      end: One past its last.
      stats: The full statistics of all M components.
      means: [M, d], about which the covariances are taken.
      floor: [d, d], the variance floor.
      states: [M], the state of each component.
      silence: [M] or None, true for a component of a silence model.
      num_states: S.
    """

    index: Array
    counts: Array
    begin: Array
    end: Array
    stats: Stats
    means: Array
    floor: Array
    states: Array
    silence: Array | None
    num_states: int = dataclasses.field(metadata=STATIC)

    def _block(self, block: Array, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        index = self.index[block]
        stats = self.stats.take(index)
        sample = stats.first / stats.count[:, None]
        shift = sample - self.means[index]
        covariances = stats.second / stats.count[:, None, None] - outer(sample) + outer(shift)
        return self.counts[block], covariances, *(array[index] for array in arrays)

    def fold(self, function: Callable[..., Any], total: Any, *arrays: Array) -> Any:
        """Runs `total = function(total, counts [B], covariances [B, d, d], *rows)` over the blocks.

        `rows` are the block's rows of `arrays`, each [M, ...].
        """

        def step(block: Array, total: Any) -> Any:
            return function(total, *self._block(block, arrays))

        return derivatives.loop(self.begin, self.end, len(self.index), step, total)

    def sum(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Adds up `function(counts [B], covariances [B, d, d], *rows)` over the blocks."""
        function = jax.jit(function)  # So that it is traced once.
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *self._block(0, arrays)))
        return self.fold(lambda total, *block: jax.tree.map(jnp.add, total, function(*block)), zeros, *arrays)

    def where(self, keep: Array) -> "Cluster":
        """The same cluster, with no occupancy where `keep` [M] is false."""
        return dataclasses.replace(self, counts=self.counts * keep[self.index])


def outer(vectors: Array) -> Array:
    """v v' for vectors [..., d]."""
    return vectors[..., :, None] * vectors[..., None, :]


def matrixwise(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Makes a LAPACK function of matrices [..., d, d] take them one at a time on a CPU, even under vmap.

    jaxlib 0.10 hands a batch to its thread pool and blocks a thread of that pool to wait. As many
    independent batches as there are cores therefore deadlock. A loop is about as fast.
    """

    @jax.custom_batching.custom_vmap
    def looped(matrices: Array) -> Any:
        if matrices.ndim == 2:
            return function(matrices)
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        results = jax.lax.platform_dependent(flat, cpu=lambda flat: jax.lax.map(function, flat), default=function)
        return jax.tree.map(lambda result: result.reshape(matrices.shape[:-2] + result.shape[1:]), results)

    @looped.def_vmap
    def _(size: int, batched: Any, matrices: Array) -> tuple[Any, Any]:
        results = looped(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return functools.wraps(function)(jax.jit(derivatives.differentiated_as(looped, function)))


@matrixwise
def whitener(matrices: Array) -> Array:
    """L^-1, where L L' are positive definite matrices [..., d, d]; NaN for any other matrix."""
    factor = jnp.linalg.cholesky(matrices)
    eye = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return jax.lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)


@matrixwise
def _log_determinant(matrices: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrices), axis1=-2, axis2=-1)).sum(-1)


def invert(matrices: Array) -> Array:
    """The inverses of positive definite matrices [..., d, d]; NaN for any other matrix."""
    root = whitener(matrices)
    return einsum("...ij,...ik->...jk", root, root)


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A structure `P = sum_i coefficients[i] * S_i`. Its fields are options; its methods are pure.

    Scoring needs `matrices`; training also needs `start` and `fit_coefficients`. The rest have
    defaults. The last axis of a basis has length d. *Variances* are the projected covariances
    tr(S_i W), [..., n].

    Attributes:
      semidefinite: Whether every S_i is positive semi-definite. Each variance is then a true one:
        it can be floored, and it bounds the EBW smoothing constant.
      min_count: The occupancy below which, by default, a component is not updated.
      costly: Whether an update costs so much that it should be divided among threads.
      diagonal: Whether the coefficients are the diagonal of the precision.
    """

    semidefinite: ClassVar[bool] = False
    min_count: ClassVar[float] = 10.0
    costly: ClassVar[bool] = False
    diagonal: ClassVar[bool] = False

    @abc.abstractmethod
    def matrices(self, basis: Array) -> Array:
        """The basis matrices S, [n, d, d]."""

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        """A first basis, and coefficients [n] that make a positive definite precision of it."""
        raise NotImplementedError(f"{type(self).__name__} needs a `start` method to be trained")

    def fit_coefficients(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        """Raises `log|P| - coefficients . variances` for a block, [B, n].

        The variances are already floored. `floor` [d, d] has the shape of a typical covariance, so
        an iterative method can take its metric from it.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a `fit_coefficients` method to be trained")

    @property
    def learns_basis(self) -> bool:
        """Whether training re-estimates the basis, unless it is told otherwise."""
        return False

    def fit_basis(self, basis: Array, coefficients: Array, cluster: Cluster) -> Array:
        """A better basis for the cluster, under which its rows of `coefficients` [M, n] stay valid."""
        return basis

    def fit_means(self, basis: Array, coefficients: Array, sample_means: Array) -> Array:
        """The best means [B, d] that the family allows."""
        return sample_means

    def num_tied(self, basis: Array) -> int:
        """How many of the last coefficients are common to all components of a basis."""
        return 0

    def num_parameters(self, basis: Array) -> tuple[int, int]:
        """The free parameters of each Gaussian, and those that the Gaussians of one basis share."""
        return basis.shape[-1] + jax.eval_shape(self.matrices, basis).shape[0], basis.size

    def floor_variances(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        """Raises variances [B, n] to the floor F, [d, d], as far as projected statistics can show it."""
        least = self.traces(basis, floor)
        if self.semidefinite:
            return jnp.maximum(variances, least)
        # Of all that W >= F implies, only tr(P W) >= tr(P F) is in sight. Add enough of F to meet it.
        shortfall = 1 - (coefficients * variances).sum(-1) / (coefficients * least).sum(-1)
        return variances + jnp.maximum(shortfall, 0)[..., None] * least

    def floor_covariances(self, covariances: Array, floor: Array) -> Array:
        """Floors full covariances [B, d, d] before they are projected, if that is too late to do it."""
        if self.semidefinite:
            return covariances
        shortfall = jnp.maximum(jnp.diagonal(floor) - jnp.diagonal(covariances, axis1=-2, axis2=-1), 0)
        return covariances + shortfall[..., None] * jnp.eye(len(floor), dtype=floor.dtype)

    def project(self, basis: Array, frames: Array) -> Array:
        """o' S_i o for frames [..., d], as [..., n]."""
        return self.traces(basis, outer(frames))

    def traces(self, basis: Array, matrices: Array) -> Array:
        """tr(S_i W) for symmetric matrices [..., d, d], as [..., n]."""
        return einsum("...jk,ijk->...i", matrices, self.matrices(basis))

    def precision(self, basis: Array, coefficients: Array) -> Array:
        """Precision matrices [..., d, d] from coefficients [..., n]."""
        return einsum("...i,ijk->...jk", coefficients, self.matrices(basis))

    def covariance(self, basis: Array, coefficients: Array) -> Array:
        """Covariance matrices [..., d, d] from coefficients [..., n]."""
        return invert(self.precision(basis, coefficients))

    def variances(self, basis: Array, coefficients: Array) -> Array:
        """The model's own variances tr(S_i P^-1), [..., n]."""
        return self.traces(basis, self.covariance(basis, coefficients))

    def multiply(self, basis: Array, coefficients: Array, vectors: Array) -> Array:
        """P v, for coefficients [..., n] and vectors [..., d]."""
        return einsum("...jk,...k->...j", self.precision(basis, coefficients), vectors)

    def log_determinant(self, basis: Array, coefficients: Array) -> Array:
        """log |P| for coefficients [..., n]; NaN where P is not positive definite."""
        return _log_determinant(self.precision(basis, coefficients))
