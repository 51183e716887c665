"""Synthetic models and speech for the adaptation tests."""

import dataclasses

import numpy as np
import pytest

from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision.diagonal import Diagonal


@dataclasses.dataclass(frozen=True)
class Superposed(Family):
    """Any symmetric matrices. Adaptation may lean on nothing but the contract's defaults."""

    def matrices(self, basis):
        return basis

    start = fit_coefficients = None  # Adaptation never trains the family.


class Synthetic:
    """12 states of 2 components in 4 dimensions, and a spare slot."""

    def __init__(self, kind):
        rng = np.random.default_rng(0)
        states = np.append(np.repeat(np.arange(12), 2), 0).astype(np.int32)
        if kind == "diagonal":
            family, basis, groups = Diagonal(), np.ones((1, 4)), states * 0
        else:
            count = 2 if kind == "two bases" else 1
            roots = rng.normal(size=(count, 3, 4, 2)) * 0.5
            family, basis, groups = Superposed(), roots @ roots.swapaxes(-1, -2) + 0.2 * np.eye(4), states % count
        coefficients = rng.uniform(0.5, 2, (25, basis.shape[1]))
        arrays = (a.astype(np.float32) for a in (rng.normal(size=(25, 4)) * 2, coefficients, basis))
        self.gaussians = Gaussians(family, *arrays, groups)
        log_weights = np.append(np.log(np.full(24, 0.5)), -np.inf).astype(np.float32)
        self.mixtures = Mixtures(self.gaussians, log_weights, states, 12)
        self.precisions = np.asarray(self.gaussians.precisions(), np.float64)

    def draw(self, size, seed=0):
        """The components' means, the residuals, and the pairs of `size` frames."""
        rng = np.random.default_rng(seed)
        components = rng.integers(24, size=size)
        roots = np.linalg.cholesky(np.linalg.inv(self.precisions))[components]
        residuals = np.einsum("tjk,tk->tj", roots, rng.normal(size=(size, 4)))
        return self.gaussians.means[components], residuals.astype(np.float32), Pairs.aligned(components // 2)

    @staticmethod
    def transform(seed=0):
        return (np.eye(4, 5) + 0.12 * np.random.default_rng(seed).normal(size=(4, 5))).astype(np.float32)

    @staticmethod
    def undo(transform, frames):
        return (frames - transform[:, -1]) @ np.linalg.inv(transform[:, :-1]).T


@pytest.fixture(scope="session", params=["diagonal", "two bases"])
def synthetic(request):
    return Synthetic(request.param)


@pytest.fixture(scope="session")
def structured():
    return Synthetic("one basis")
