"""The mixtures of S states, K components each, in the units of the user's data. A lone mixture has S = 1."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.estimators import checks, kernels
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal


@dataclasses.dataclass(frozen=True, eq=False)
class Emissions:
    """`gaussians` [S K] model `(frames - centre) / scale`, with `log_weights` [S, K]."""

    gaussians: Gaussians
    log_weights: Array
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def from_arrays(cls, weights: Any, means: np.ndarray, covariances: Any) -> "Emissions":
        """From weights [..., K], means [..., K, d], and variances like the means or covariances [..., K, d, d]."""
        weights = checks.probabilities(weights, "weights", means.shape[:-1]).reshape(-1, means.shape[-2])
        covariances, dimension = checks.numbers(covariances, "covariances"), means.shape[-1]
        if covariances.shape not in (means.shape, (*means.shape, dimension)):
            raise InputError(
                f"covariances must have shape {means.shape} or {(*means.shape, dimension)}, not {covariances.shape}"
            )
        family = checks.family("diagonal" if covariances.shape == means.shape else "full")
        covariances = covariances[..., None] * np.eye(dimension) if isinstance(family, Diagonal) else covariances
        means, covariances = means.reshape(-1, dimension), covariances.reshape(-1, dimension, dimension)
        variances = np.einsum("mjj->mj", covariances)
        centre, scale = means.mean(0, np.float64), np.sqrt(np.abs(variances).mean(0) + means.var(0) + 1e-300)
        covariances = covariances / np.outer(scale, scale)
        if not np.allclose(covariances, covariances.mT, atol=1e-5) or np.linalg.eigvalsh(covariances).min() <= 0:
            raise InputError("covariances must be symmetric and positive definite")
        # Statistics about a mean of zero hold the covariances without cancellation.
        stats = Stats(np.ones(len(means)), np.zeros(means.shape), covariances).scaled(1e6)
        gaussians = update.initialise(family, stats, np.zeros((dimension, dimension)))
        gaussians = dataclasses.replace(gaussians, means=jnp.asarray((means - centre) / scale))
        return cls(gaussians, jnp.asarray(np.log(np.maximum(weights, 1e-300))), centre, scale)

    @property
    def family(self) -> Family:
        return self.gaussians.family

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def log_jacobian(self) -> float:
        """What a frame's log-likelihood gains on going back to the data's units."""
        return -float(np.log(self.scale).sum())

    @property
    def weights(self) -> np.ndarray:
        weights = np.exp(np.asarray(self.log_weights, np.float64))
        return weights / weights.sum(1, keepdims=True)

    @property
    def means(self) -> np.ndarray:
        return (np.asarray(self.gaussians.means) * self.scale + self.centre).reshape(*self.log_weights.shape, -1)

    @property
    def precisions(self) -> np.ndarray:
        precisions = np.asarray(self.gaussians.precisions()) / np.outer(self.scale, self.scale)
        return precisions.reshape(*self.log_weights.shape, self.dimension, self.dimension)

    @property
    def num_parameters(self) -> int:
        return update.num_parameters(self.gaussians) + self.log_weights.size - len(self.log_weights)

    def tiles(self, frames: np.ndarray, full: bool = False) -> kernels.Tiles:
        full = full or not isinstance(self.family, Diagonal)
        return kernels.Tiles(frames, self.centre, self.scale, self.log_weights.size, full)

    def parameters(self, tiles: kernels.Tiles) -> Array:
        return kernels.parameters(self.gaussians, self.log_weights, tiles.full)

    def scores(self, frames: np.ndarray, shares: bool = False) -> np.ndarray:
        """`Tiles.scores` of frames [T, d]. Log-likelihoods lack `log_jacobian`."""
        tiles = self.tiles(frames)
        return tiles.scores(self.parameters(tiles), shares)

    def sample(self, key: Array, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A frame [T, d] from each of `states` [T], and its component within the state."""
        choice_key, noise_key = jax.random.split(key)
        components = np.asarray(jax.random.categorical(choice_key, jnp.asarray(self.log_weights)[states]))
        frames = np.array(jax.random.normal(noise_key, (len(states), self.dimension)), np.float64)
        means, factors = self.means, np.linalg.cholesky(self.precisions)
        for state, component in np.unique(np.stack([states, components], 1), axis=0):
            own = (states == state) & (components == component)
            coloured = scipy.linalg.solve_triangular(factors[state, component], frames[own].T, trans=1, lower=True)
            frames[own] = means[state, component] + coloured.T
        return frames, components
