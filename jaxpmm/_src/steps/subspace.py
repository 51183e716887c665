"""Training a subspace Gaussian mixture model, as a second opinion on a system's lattices."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.growth import scaled_to_data
from jaxpmm._src.steps.report import Report
from jaxpmm._src.subspace import model as tied
from jaxpmm._src.subspace.passes import Factored, Subspace
from jaxpmm._src.training import ml
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of
from jaxpmm._src.varying.centroids import make_centroids

_BACKGROUND_ITERATIONS, _BACKGROUND_SELECTED, _FRAMES_FOR_EACH = 3, 3, 1000
_SILENCE_SHARE = 5  # The background hears one silent frame in so many, or silence would take many of its Gaussians.


@dataclasses.dataclass(frozen=True)
class SubspaceOptions:
    """A subspace Gaussian mixture model (Povey and others, 2011) of the parent's states, which rescores its lattices.

    Attributes:
      gaussians: The full covariances that all states share; 0 scales it to the amount of speech.
      dimension: Of each state's vector. It is at most one more than the frames'.
      selected: The Gaussians that count for a frame.
      iterations: ML updates, at the parent's alignment.
      weight: Its share of the acoustic score. The rest is the parent's.
    """

    gaussians: int = 0
    dimension: int = 48
    selected: int = 8
    iterations: int = 7
    weight: float = 0.6

    def __post_init__(self) -> None:
        require_positive(self, "dimension", "selected", "iterations")
        if not (0 < self.weight <= 1 and 0 <= self.gaussians < 2**15):
            raise InputError("the weight must be above 0 and at most 1, and the Gaussians from 0 to 32,767")


def _iterate(
    model: tied.Tied, data: Data, inputs: Callable[[Chunk], tuple[np.ndarray, np.ndarray, Pairs]], **parts: bool
) -> tuple[tied.Tied, float]:
    """One update, and the log-likelihood of a frame before it."""
    factored = Factored(model)
    sums, log_likelihood = data.sum(lambda chunk: factored.sums(*inputs(chunk)))
    return jax.device_get(tied.update(model, sums, **parts)), log_likelihood / sums.counts.sum()


def _background(system: System, data: Data, frames: Callable[[Chunk], np.ndarray], count: int) -> tied.Tied:
    """One mixture of full covariances over all speech, from clusters of the system's Gaussians."""
    silent, stride = system.tree.silence, 1 + data.num_frames // (_FRAMES_FOR_EACH * count)
    occupancy = ml.component_occupancy(system, data) / np.where(silent[system.mixtures.states], _SILENCE_SHARE, 1)
    start = make_centroids(system.mixtures, occupancy, count=count)
    model = tied.Tied.of_mixture(start.means, np.eye(system.dimension, dtype=np.float32) / start.precisions[:, None])
    for _ in range(_BACKGROUND_ITERATIONS):
        chooser = Factored(model)

        def sample(chunk: Chunk, chooser: Factored = chooser) -> tuple[np.ndarray, np.ndarray, Pairs]:
            times, states, _ = data.occupancies(chunk)
            own = frames(chunk)[times[times % (stride * np.where(silent[states], _SILENCE_SHARE, 1)) == 0]]
            return own, chooser.select(own, _BACKGROUND_SELECTED), Pairs.aligned(np.zeros(len(own), np.int32))

        model, _ = _iterate(model, data, sample, vectors=False)
    return model


def subspace(system: System, data: Data, options: SubspaceOptions) -> tuple[System, Report]:
    rows, report, d = rows_of(system, data), Report(), system.dimension

    def frames(chunk: Chunk) -> np.ndarray:
        return np.ascontiguousarray(rows[chunk][:, :d])

    background = _background(system, data, frames, options.gaussians or scaled_to_data(400, data.num_frames, 0.3, 2000))
    chooser, model = (
        Factored(background),
        tied.spread(background, system.tree.num_states, min(options.dimension, d + 1)),
    )
    selected = data.map(lambda chunk: chooser.select(frames(chunk), options.selected), "selecting")
    for i in range(options.iterations):
        model, value = _iterate(model, data, lambda c: (frames(c), selected[c], data.occupancies(c)), projections=i > 0)
        report = report.add("log_likelihood", value)
    return system.with_part(Subspace(background, model, options.selected, options.weight)), report
