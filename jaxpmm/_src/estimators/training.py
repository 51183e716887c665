"""The part of EM that mixtures and HMMs share: the start, the update of the emissions, and when to stop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging

from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.estimators import checks, kmeans
from jaxpmm._src.estimators.emissions import Emissions
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.statistics import auxiliary

_POINTS_PER_CLUSTER = 100
_WILD, _FRAMES_FOR_EACH_WILD = 10, 500  # A wild value is this many times the others' range beyond it, and this rare.
# In units of the data's variance: narrow enough that each frame goes to its nearest k-means centre.
_CLUSTER_VARIANCE = 1e-3


def without_outliers(frames: np.ndarray) -> np.ndarray:
    """Clips the few values that lie far beyond all others. One would set the floor, and ruin its state's variance."""
    few = max(1, len(frames) // _FRAMES_FOR_EACH_WILD)
    if len(frames) < 20:
        return frames
    sample = frames[:: 1 + len(frames) // 20_000]  # Most data pass this quick look.
    low, high = np.quantile(sample, [0.05, 0.95], axis=0)
    if (np.maximum(frames.max(0) - high, low - frames.min(0)) <= _WILD * (high - low)).all():
        return frames
    low, high = np.partition(frames, [few, len(frames) - 1 - few], 0)[[few, -1 - few]]
    wild = (np.maximum(frames - high, low - frames) > _WILD * (high - low)) & (high > low)
    if wild.any():
        logging.warning(
            "%d wild value(s) are clipped for training; the first is at %s", wild.sum(), np.argwhere(wild)[0].tolist()
        )
    return np.where(wild, frames.clip(low, high), frames)


def _spread(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each dimension's mean, and its standard deviation, or 1 if it is constant."""
    centre = frames.mean(0, np.float64)
    blocks = (frames[start : start + 4096] - centre for start in range(0, len(frames), 4096))
    deviation = np.sqrt(sum(np.einsum("td,td->d", block, block) for block in blocks) / len(frames))
    return centre, np.where((frames != frames[0]).any(0) & (deviation > 0), deviation, 1)


def _clusters(
    frames: np.ndarray, centre: np.ndarray, scale: np.ndarray, shape: tuple[int, int], seed: int
) -> Emissions:
    """One narrow Gaussian at each k-means centre, all in one state."""
    rng, size = np.random.default_rng(seed), shape[0] * shape[1]
    sample = rng.choice(len(frames), min(len(frames), max(5000, _POINTS_PER_CLUSTER * size)), replace=False)
    means = jnp.asarray(kmeans.nested((frames[sample] - centre) / scale, *shape, rng).reshape(size, -1))
    coefficients, basis = np.full(means.shape, 1 / _CLUSTER_VARIANCE), np.ones((1, len(centre)))
    gaussians = Gaussians(Diagonal(), means, coefficients, basis, np.zeros(size, np.int32))
    return Emissions(gaussians, np.zeros((1, size)), centre, scale)


class Training:
    """Emissions in the course of EM, with the frames that they are fitted to.

    Attributes:
      emissions: The current ones. Those of `init` keep their own family until the first update.
      tiles: The frames.
      history: The mean log-likelihood of a frame before each update.
    """

    def __init__(
        self,
        frames: np.ndarray,
        shape: tuple[int, int],
        family: checks.FamilyLike | None,
        init: Emissions | None,
        floor: float,
        seed: int,
    ):
        if not 0 < floor < np.inf:
            raise InputError(f"floor must be positive, not {floor!r}")
        self._family = checks.family(family) if family is not None else init.family if init else Diagonal()
        self._shape, self._key = shape, jax.random.key(checks.count(seed, "seed", 0))
        self._states = np.repeat(np.arange(shape[0], dtype=np.int32), shape[1])
        frames = without_outliers(frames)
        centre, deviation = _spread(frames)
        if init is None:
            self.emissions = _clusters(frames, centre, deviation, shape, seed)
        else:  # A basis depends on the scale, so that stays. Only the centre matters to precision.
            means = np.asarray(init.gaussians.means) + (init.centre - centre) / init.scale
            gaussians = dataclasses.replace(init.gaussians, means=jnp.asarray(means))
            self.emissions = dataclasses.replace(init, gaussians=gaussians, centre=centre)
        self._floor = np.diag(floor * (deviation / self.emissions.scale) ** 2)
        self.tiles = self.emissions.tiles(frames, not isinstance(self._family, Diagonal))
        self.history: list[float] = []
        if init is None:
            self._adopt(self.tiles.statistics(self.parameters())[0], afresh=True)

    def parameters(self) -> Array:
        return self.emissions.parameters(self.tiles)

    def _start(self, stats: Stats) -> Gaussians:
        return update.initialise(self._family, stats, self._floor, key=self._key)

    def _update(self, gaussians: Gaussians, stats: Stats) -> Gaussians:
        return update.update(gaussians, stats, self._floor, basis=self._family.learns_basis)[0]

    def _adopt(self, stats: Stats, afresh: bool) -> None:
        if afresh:
            gaussians = self._start(stats)
        else:
            gaussians = self._update(self.emissions.gaussians, stats)
            # A fixed basis is only as good as the clusters that it came from, and those are still moving.
            if not self._family.learns_basis and self._family.num_parameters(gaussians.basis[0])[1]:
                rival = self._update(self._start(stats), stats)
                gaussians = max(gaussians, rival, key=lambda one: float(auxiliary(one, stats).sum()))
        log_weights = update.update_weights(stats.count, self._states, self._shape[0], self._states >= 0)
        self.emissions = dataclasses.replace(
            self.emissions, gaussians=gaussians, log_weights=log_weights.reshape(self._shape)
        )

    def step(self, stats: Stats, log_likelihood: float, tolerance: float) -> bool:
        """Updates the emissions, and says whether the log-likelihood of a frame has settled to within `tolerance`."""
        self.history.append(log_likelihood / self.tiles.count + self.emissions.log_jacobian)
        self._adopt(stats, afresh=self.emissions.family != self._family)
        return len(self.history) > 1 and abs(self.history[-1] - self.history[-2]) < tolerance
