"""Synthetic statistics, of one small shape so that the tests share their compiled updates."""

import dataclasses

import numpy as np
import pytest

from jaxpmm import precision


@dataclasses.dataclass
class Synthetic:
    """24 components in 4 dimensions: 8 states in 2 groups. Slot 5 is spare, and slot 7 has one frame."""

    frames: np.ndarray
    weights: np.ndarray
    states = np.arange(24) // 3
    groups = np.arange(24) // 3 % 2
    thin = (5, 7)

    @property
    def stats(self):
        return self.gather(self.frames)

    @property
    def floor(self):
        return precision.variance_floor(self.stats, fraction=1e-3)

    def gather(self, frames):
        weighted = self.weights[..., None] * frames
        return precision.Stats(self.weights.sum(1), weighted.sum(1), weighted.mT @ frames)

    def start(self, family, stats=None, floor=None, num_groups=2):
        return precision.initialise(
            family,
            self.stats if stats is None else stats,
            self.floor if floor is None else floor,
            states=self.states,
            num_states=8,
            groups=self.groups % num_groups,
            num_groups=num_groups,
            silence=self.states < 3,
        )


@pytest.fixture(scope="session")
def data():
    rng = np.random.default_rng(0)
    mixing = np.eye(4) + 0.25 * rng.normal(size=(8, 4, 4)).repeat(3, 0) + 0.08 * rng.normal(size=(24, 4, 4))
    frames = rng.normal(size=(24, 200, 4)) * rng.uniform(0.6, 1.5, (24, 1, 4)) @ mixing + rng.normal(size=(24, 1, 4))
    weights = rng.uniform(size=(24, 200))
    weights[5], weights[7] = 0, np.arange(200) == 0
    return Synthetic(frames, weights)
