"""A Gaussian mixture of any precision family, fitted to a plain array."""

import dataclasses
from typing import Any

import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.estimators import checks
from jaxpmm._src.estimators.emissions import Emissions
from jaxpmm._src.estimators.training import Training
from jaxpmm._src.gaussians.family import Family


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """K Gaussians in d dimensions. Everything is in the units of the data.

    Attributes:
      history: The mean log-likelihood of a training frame before each EM update.
      converged: Whether EM stopped because that had settled.
    """

    _emissions: Emissions = dataclasses.field(repr=False)
    history: tuple[float, ...] = ()
    converged: bool = False

    @classmethod
    def from_arrays(cls, weights: Any, means: Any, covariances: Any) -> "Mixture":
        """From weights [K], means [K, d], and either variances [K, d] or covariances [K, d, d]."""
        means = checks.numbers(means, "means")
        if means.ndim != 2 or not means.size:
            raise InputError(f"means must have shape [components, d], not {means.shape}")
        return cls(Emissions.from_arrays(weights, means, covariances))

    @property
    def family(self) -> Family:
        return self._emissions.family

    @property
    def weights(self) -> np.ndarray:
        """[K]."""
        return self._emissions.weights[0]

    @property
    def means(self) -> np.ndarray:
        """[K, d]."""
        return self._emissions.means[0]

    @property
    def precisions(self) -> np.ndarray:
        """[K, d, d], whatever the family."""
        return self._emissions.precisions[0]

    @property
    def covariances(self) -> np.ndarray:
        """[K, d, d], whatever the family."""
        return np.linalg.inv(self.precisions)

    @property
    def num_parameters(self) -> int:
        """The free parameters, as an information criterion counts them."""
        return self._emissions.num_parameters

    def score(self, frames: Any) -> np.ndarray:
        """The log density of each of `frames` [T, d], as [T]."""
        scores = self._emissions.scores(checks.frames(frames, self._emissions.dimension))
        return scores[:, 0].astype(np.float64) + self._emissions.log_jacobian

    def posteriors(self, frames: Any) -> np.ndarray:
        """The probability of each component given each frame, [T, K]."""
        return self._emissions.scores(checks.frames(frames, self._emissions.dimension), shares=True)[:, 0]

    def predict(self, frames: Any) -> np.ndarray:
        """The most probable component of each frame, [T]."""
        return self.posteriors(frames).argmax(1)

    def sample(self, key: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Frames [count, d] and their components [count], drawn with a JAX random key."""
        return self._emissions.sample(key, np.zeros(checks.count(count, "count"), np.int32))


@threads.single_blas
def fit_mixture(
    frames: Any,
    components: int | None = None,
    family: checks.FamilyLike | None = None,
    *,
    iterations: int = 100,
    tolerance: float = 1e-3,
    floor: float = 1e-4,
    init: Mixture | None = None,
    seed: int = 0,
) -> Mixture:
    """Fits a Gaussian mixture by EM.

    Args:
      frames: [T, d].
      components: K. It may be left out if `init` is given.
      family: A name such as "full", a mapping such as `{"name": "spam", "order": 20}`, or a `Family`.
        The default is that of `init`, or else "diagonal".
      iterations: The most EM updates.
      tolerance: EM stops once the mean log-likelihood of a frame changes by less.
      floor: The least variance, as a fraction of each dimension's variance over all frames.
      init: A mixture of any family to start from, in place of k-means.
      seed: Of k-means, and of a family's random start.
    """
    if init is not None and not isinstance(init, Mixture):
        raise InputError(f"init must be a Mixture, not {type(init).__name__}")
    start = None if init is None else init._emissions
    frames = checks.frames(frames, start.dimension if start else None)
    shape = start.log_weights.shape if start else (1, checks.count(components, "components"))
    checks.agrees(components, shape[1], "components")
    training = Training(frames, shape, family, start, floor, seed)
    for _ in range(checks.count(iterations, "iterations")):
        if converged := training.step(*training.tiles.statistics(training.parameters()), tolerance):
            break
    return Mixture(training.emissions, tuple(training.history), converged)
