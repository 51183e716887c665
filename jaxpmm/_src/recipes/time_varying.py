"""Training fMPE, pMPE and time-varying mixture weights (Sim, 2006, chapter 7)."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recipes import cluster
from jaxpmm._src.recipes.dataset import Chunk, Shelf
from jaxpmm._src.recipes.discriminative import model_floor
from jaxpmm._src.recipes.lattice_pass import CriterionOptions, LatticePass
from jaxpmm._src.recipes.selection import Selection
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.varying import centroids, gradient, scaled, step, trajectory, weights


@dataclasses.dataclass(frozen=True)
class TrajectoryTrainingOptions(CriterionOptions):
    """Also:

    Attributes:
      shift: Whether to train the means' shifts (fMPE).
      scale: Whether to train the precisions' scales (pMPE).
      interleaved: Whether to follow the complete gradient, with an ML update of the static parameters
        after each step. If not, they stay fixed, as suits a parent that was trained discriminatively.
      approximate: Whether the static means ignore the scales.
      source: The centroids: "states", "components", or "clusters" of components.
      centroids: The number of clusters; 0 scales it to the amount of speech.
      trajectory: What the projections read.
      step: How they move.
      floor: The variance floor, as a fraction of the mean covariance.
    """

    shift: bool = True
    scale: bool = False
    interleaved: bool = True
    approximate: bool = False
    source: str = "clusters"
    centroids: int = 0
    trajectory: "trajectory.TrajectoryOptions" = dataclasses.field(default_factory=trajectory.TrajectoryOptions)
    step: "step.StepOptions" = dataclasses.field(default_factory=step.StepOptions)
    floor: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("source", self.source, ("states", "components", "clusters"))
        if not self.shift and not self.scale:
            raise InputError("set shift, scale or both")


@dataclasses.dataclass(frozen=True)
class WeightOptions(CriterionOptions):
    """Mixture weights that depend on which of `contexts` clusters the frame `lag` frames back fell in.

    Each state gets `smoothing` frames of its static weights in each context. Unless `discriminative`, they are ML.
    """

    iterations: int = 2
    contexts: int = 15
    lag: int = 3
    smoothing: float = 20.0
    discriminative: bool = False


def _start(trainer: Trainer, options: TrajectoryTrainingOptions) -> trajectory.Trajectory:
    system = trainer.system
    if system.weights or system.splines:
        raise InputError("train fMPE and pMPE before time-varying weights, and not together with splines")
    if system.trajectory:
        return trajectory.extend(system.trajectory, options.shift, options.scale)
    count = options.centroids or max(8, round(128 * (trainer.num_frames / 1.44e6) ** 0.75))
    made = centroids.make_centroids(system.mixtures, trainer.component_occupancy(), options.source, count)
    return trajectory.zero_trajectory(made, options.shift, options.scale, options.trajectory)


def trajectories(trainer: Trainer, options: TrajectoryTrainingOptions) -> None:
    trainer.change(genders={}, adaptation=None)
    lattices, selection = LatticePass(trainer, options), Selection(trainer, options)
    current, floor = _start(trainer, options), model_floor(trainer, options.floor)
    approximate = options.approximate and current.scaled
    gains: dict[str, Any] = {
        "shift_gain": options.step.shift_gain * options.shift,
        "scale_gain": options.step.scale_gain * options.scale,
    }
    optimiser, state = step.make_optimiser(dataclasses.replace(options.step, **gains)), None
    inputs = Shelf(trainer.folder / "scratch" / "inputs")

    def prepare(chunk: Chunk) -> None:
        frames = trainer.frames(chunk)
        inputs[chunk] = frames, trajectory.posteriors_of(current, frames)

    def move_to(new: trajectory.Trajectory) -> None:
        def rows(chunk: Chunk) -> np.ndarray:
            frames, posteriors = inputs[chunk]
            return trajectory.vary(new, frames, chunk.offsets, posteriors)

        trainer.change(trajectory=new)
        trainer.set_rows(rows)

    def sums(signed: bool) -> np.ndarray:
        model = scaled.varying_model(trainer.system.mixtures, current.scaled, approximate)
        return trainer.sums(None, model, None, lattices.signed if signed else None)[0]

    def static_update() -> None:
        stats = (
            scaled.ml_stats(trainer.system.mixtures.gaussians, sums(False), approximate)
            if current.scaled
            else trainer.stats()[0]
        )
        trainer.change(mixtures=trainer.updated(stats, floor)[0])

    def chunk_gradient(cotangent: np.ndarray | None, chunk: Chunk) -> gradient.Gradient:
        (frames, posteriors), pairs = inputs[chunk], (lattices.signed(chunk), trainer.occupancies(chunk))
        mixtures, rows = trainer.system.mixtures, trainer.rows(chunk)
        return gradient.projection_gradient(
            current, mixtures, frames, chunk.offsets, posteriors, rows, *pairs, cotangent
        )

    list(threads.imap(prepare, trainer.chunks, ahead=1))
    move_to(current)
    detail = options.criterion
    for _ in range(options.iterations):
        trainer.log("criterion", lattices(), detail)
        cotangent = None
        if options.interleaved:
            both = sums(False), sums(True)
            cotangent = gradient.statistics_cotangent(
                trainer.system.mixtures, *both, floor, current.scaled, approximate
            )
        parts = threads.imap(functools.partial(chunk_gradient, cotangent), trainer.chunks, ahead=1)
        total = cluster.total(functools.reduce(operator.add, parts))
        current, state, gain = step.step(current, total, state, optimiser, options.acoustic_scale, lattices.headroom)
        current, detail = jax.device_get(current), f"predicted gain {gain:.0%} of what the criterion lacks"
        move_to(current)
        if options.interleaved:
            static_update()
        selection.offer(trainer.system)
    trainer.log("criterion", lattices(), detail)
    trainer.system = selection.best()


def varying_weights(trainer: Trainer, options: WeightOptions) -> None:
    if trainer.system.splines:
        raise InputError("time-varying weights cannot be added to splines")
    trainer.change(genders={}, adaptation=None)
    lattices = LatticePass(trainer, options) if options.discriminative else None
    selection, mixtures = Selection(trainer, options), trainer.system.mixtures
    current = jax.device_get(
        weights.static_weights(mixtures, trainer.component_occupancy(), options.contexts, options.lag)
    )
    trainer.change(weights=current)
    for _ in range(options.iterations):
        counting = weights.observe_contexts(current)
        if lattices:
            trainer.log("criterion", lattices())
            counts = [
                trainer.sums(counting, occupancies=functools.partial(lattices.side, sign=sign))[0] for sign in (1, -1)
            ]
        else:
            numerator, log_likelihood = trainer.sums(counting)
            trainer.log("log_likelihood", log_likelihood / numerator.sum())
            counts = [numerator]
        ratios = weights.update_weights(mixtures, current, *counts, smoothing=options.smoothing).log_ratios
        current = dataclasses.replace(current, log_ratios=np.asarray(ratios))
        trainer.change(weights=current)
        selection.offer(trainer.system)
    if lattices:
        trainer.log("criterion", lattices())
    trainer.system = selection.best()
