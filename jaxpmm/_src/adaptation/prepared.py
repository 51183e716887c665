"""What adaptation derives from a model once, and then uses for every speaker."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.adaptation import cmllr
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.family import invert
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision.diagonal import Diagonal

SCHEMES = ("exact", "identity", "covariance", "precision")
_PRIOR_COMPONENTS = 512


@functools.partial(jax.jit, static_argnames="scheme")
def diagonal_stand_in(gaussians: Gaussians, scheme: str) -> Gaussians:
    """Puts I, diag(covariance)^-1 or diag(P) in the place of each precision P (Sim, 2006, section 6.1.2)."""

    def diagonal(index: Array) -> Array:
        basis = gaussians.basis[0 if len(gaussians.basis) == 1 else jnp.asarray(gaussians.groups)[index]]
        precision = gaussians.family.precision(basis, gaussians.coefficients[index])
        return {
            "identity": lambda: jnp.ones_like(precision[0]),
            "covariance": lambda: 1 / jnp.diagonal(invert(precision)),
            "precision": lambda: jnp.diagonal(precision),
        }[scheme]()

    coefficients = jax.lax.map(diagonal, jnp.arange(len(gaussians.means)), batch_size=256)
    basis = jnp.ones_like(gaussians.means[:1])
    return Gaussians(Diagonal(), gaussians.means, coefficients, basis, np.zeros(len(coefficients), np.int32))


def _is_diagonal(gaussians: Gaussians) -> bool:
    return isinstance(gaussians.family, Diagonal) and len(gaussians.basis) == 1


def basis_matrices(gaussians: Gaussians) -> Array | None:
    """The matrices of all G bases, [G * n, d, d]; None for one diagonal basis."""
    if _is_diagonal(gaussians):
        return None
    return jnp.concatenate(jax.vmap(gaussians.family.matrices)(gaussians.basis))


_expected_statistics = jax.jit(cmllr.expected_statistics)


class Prepared:
    """Mixtures, with their costly by-products, each made when it is first needed."""

    def __init__(self, mixtures: Mixtures):
        if mixtures.mixed_bases:
            raise InputError("adaptation needs the components of each state to share a basis")
        self.mixtures = mixtures
        self.gaussians: Gaussians = jax.tree.map(np.asarray, mixtures.gaussians)
        self.dimension = self.gaussians.means.shape[1]
        self.states = np.asarray(mixtures.states)
        self._weights = np.exp(np.asarray(mixtures.log_weights, np.float64))
        live = np.isfinite(mixtures.log_weights)
        self.group_of_state = np.zeros(mixtures.num_states, np.int32)
        self.group_of_state[self.states[live]] = self.gaussians.groups[live]
        self._stand_ins: dict[str, Prepared] = {}

    @functools.cached_property
    def model(self) -> linear.LinearModel:
        return linear.linearise(self.mixtures)

    @functools.cached_property
    def matrices(self) -> Array | None:
        return basis_matrices(self.gaussians)

    def prior(self, means: np.ndarray) -> TransformStats:
        """`cmllr.expected_statistics` with these means [M, d], of components drawn evenly by weight."""
        cumulative = np.cumsum(self._weights)
        index = np.searchsorted(cumulative, (np.arange(_PRIOR_COMPONENTS) + 0.5) / _PRIOR_COMPONENTS * cumulative[-1])
        return jax.device_get(_expected_statistics(dataclasses.replace(self.gaussians, means=means).take(index)))

    def stand_in(self, scheme: str) -> "Prepared":
        """The model on which a scheme estimates its transforms."""
        if scheme == "exact" or (self.matrices is None and scheme != "identity"):
            return self
        if scheme not in self._stand_ins:
            gaussians = diagonal_stand_in(self.mixtures.gaussians, scheme)
            self._stand_ins[scheme] = Prepared(dataclasses.replace(self.mixtures, gaussians=gaussians))
        return self._stand_ins[scheme]


_latest: list[Prepared] = []


def prepare(mixtures: Mixtures) -> Prepared:
    """Remembers the latest mixtures, since factorising every precision costs more than a speaker's statistics."""
    found = [prepared for prepared in _latest if prepared.mixtures is mixtures] or [Prepared(mixtures)]
    _latest[:] = found
    return found[0]
