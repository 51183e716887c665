"""Gaussians of one family, and the mixtures that states make of them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.pytrees import INDICES, STATIC, PyTree


class Gaussians(PyTree):
    """M Gaussians whose precisions superpose one of G bases. Most models have G = 1.

    Attributes:
      family: The structure of the precisions.
      means: [M, d].
      coefficients: [M, n].
      basis: [G, ...], in the family's own form.
      groups: [M], the basis that each component uses. Scoring is quickest if the components of a state share one.
    """

    family: Family = dataclasses.field(metadata=STATIC)
    means: Array
    coefficients: Array
    basis: Array
    groups: Array = dataclasses.field(metadata=INDICES)

    def take(self, index: Array) -> "Gaussians":
        """The components `index`."""
        groups = jnp.asarray(self.groups) if isinstance(index, jax.core.Tracer) else self.groups
        return Gaussians(self.family, self.means[index], self.coefficients[index], self.basis, groups[index])

    def map(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Calls `function(basis, *arrays)` so that row m of each array [M, ...] meets its own basis."""
        if self.basis.shape[0] == 1:
            return function(self.basis[0], *arrays)
        basis = jnp.asarray(self.basis)
        return jax.lax.map(lambda row: function(basis[row[0]], *row[1:]), (self.groups, *arrays), batch_size=128)

    def precisions(self) -> Array:
        """The precision matrices, [M, d, d]."""
        return self.map(self.family.precision, self.coefficients)


class Mixtures(PyTree):
    """One mixture for each state, in M slots. Spare slots keep shapes fixed while mixtures grow.

    Attributes:
      gaussians: The M components. A spare slot holds any valid Gaussian.
      log_weights: [M], normalised within each state; -inf marks a spare slot.
      states: [M], the state of each component, in any order.
      num_states: S. Every state has at least one component.
    """

    gaussians: Gaussians
    log_weights: Array
    states: Array = dataclasses.field(metadata=INDICES)
    num_states: int = dataclasses.field(metadata=STATIC)

    @property
    def mixed_bases(self) -> bool:
        """Whether the components of some state have different bases."""
        if len(self.gaussians.basis) == 1:
            return False
        return np.unique(np.array([self.states, self.gaussians.groups]), axis=1).shape[1] > self.num_states

    @classmethod
    def single(cls, gaussians: Gaussians) -> "Mixtures":
        """A state for each Gaussian."""
        size = len(gaussians.means)
        return cls(gaussians, jnp.zeros(size), np.arange(size, dtype=np.int32), size)
