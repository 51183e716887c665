"""Sufficient statistics: the only thing that an update sees of the data."""

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array
from jaxpmm._src.pytrees import PyTree


class Stats(PyTree):
    """Occupancy-weighted sums for M components. They add, and hold NumPy or JAX arrays alike.

    Attributes:
      count: [M], the sum of occupancies.
      first: [M, d], the sum of frames.
      second: Full, [M, d, d], the sum of outer products; or projected, [M, n], the sum of
        o' S_i o over the basis. For a diagonal model the projected form is the sum of squares.
      pseudo: [M, d] or None, the sum of squares along the rows of a pseudo-transform. Only the
        EBW smoothing constant of a family without rows reads it.
    """

    count: Array
    first: Array
    second: Array
    pseudo: Array | None = None

    @property
    def is_full(self) -> bool:
        return bool(self.second.ndim == self.first.ndim + 1)

    def __add__(self, other: "Stats") -> "Stats":
        return jax.tree.map(lambda a, b: a + b, self, other)

    def __sub__(self, other: "Stats") -> "Stats":
        return jax.tree.map(lambda a, b: a - b, self, other)

    def scaled(self, factor: Array) -> "Stats":
        """Multiplies by a scalar, or by one factor [M] for each component."""
        if jnp.ndim(factor) == 0:
            return jax.tree.map(lambda a: a * factor, self)
        return jax.tree.map(lambda a: a * factor.reshape(factor.shape + (1,) * (a.ndim - factor.ndim)), self)

    def take(self, index: Array) -> "Stats":
        """The statistics of the components `index`."""
        return jax.tree.map(lambda a: a[index], self)

    def pooled(self, owners: Array, size: int) -> "Stats":
        """Sums the components that share an owner [M], such as a state, into `size` rows."""
        return jax.tree.map(lambda a: jax.ops.segment_sum(a, owners, size), self)
