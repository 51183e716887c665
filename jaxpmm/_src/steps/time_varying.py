"""Training fMPE, pMPE and time-varying mixture weights (Sim, 2006, chapter 7)."""

import dataclasses

import jax
import numpy as np

from jaxpmm._src.arrays import padded
from jaxpmm._src.caching import cluster
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.steps.selection import Selection
from jaxpmm._src.training import ml
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.lattice_pass import CriterionOptions, Lattices, fold_offsets, lattices_for, weigh
from jaxpmm._src.training.occupancies import Signed
from jaxpmm._src.training.rows import rows_of, scored, survivors, varied_rows
from jaxpmm._src.training.stores import ChunkStore
from jaxpmm._src.training.trajectory_pass import Speech, Term, trajectory_gradient
from jaxpmm._src.varying import centroids, gradient, scaled, step, trajectory, weights


@dataclasses.dataclass(frozen=True)
class TrajectoryTrainingOptions(CriterionOptions):
    """fMPE and pMPE, under any criterion.

    Attributes:
      shift: Whether to train the means' shifts (fMPE).
      scale: Whether to train the precisions' scales (pMPE).
      interleaved: Whether to follow the complete gradient, with an ML update of the static parameters
        after each step. If not, they stay fixed, as suits a parent that was trained discriminatively.
      approximate: Whether the static means ignore the scales.
      cheap_scale: Whether a family that is not diagonal gets an isotropic scale. One for each dimension makes it
        about four times as slow as a full covariance.
      source: The centroids: "states", "components", or "clusters" of components.
      centroids: The number of clusters; 0 scales it to the amount of speech.
      trajectory: What the projections read.
      step: How they move.
      floor: The variance floor, as a fraction of the mean covariance.
      keep: Whether interleaved training keeps what discriminative training taught the parent. It then trains with an ML
        model, and adds the parent's difference from that to the result.
    """

    shift: bool = True
    scale: bool = False
    interleaved: bool = True
    approximate: bool = False
    cheap_scale: bool = False
    source: str = "clusters"
    centroids: int = 0
    trajectory: "trajectory.TrajectoryOptions" = dataclasses.field(default_factory=trajectory.TrajectoryOptions)
    step: "step.StepOptions" = dataclasses.field(default_factory=step.StepOptions)
    floor: float = 0.1
    keep: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("source", self.source, ("states", "components", "clusters"))
        if not self.shift and not self.scale:
            raise InputError("set shift, scale or both")
        if self.keep and not self.interleaved:
            raise InputError("direct training always keeps the parent's model: set keep only with interleaved")


@dataclasses.dataclass(frozen=True)
class WeightOptions(CriterionOptions):
    """Mixture weights that depend on which cluster an earlier frame fell in.

    Attributes:
      contexts: The number of clusters.
      lag: How many frames back the context lies.
      smoothing: The frames of its static weights that each state gets in each context.
      discriminative: Whether to train by the criterion, and not by ML.
    """

    iterations: int = 2
    contexts: int = 15
    lag: int = 3
    smoothing: float = 20.0
    discriminative: bool = False


def _start(system: System, data: Data, options: TrajectoryTrainingOptions) -> trajectory.Trajectory:
    """The parent's own trajectory if that is its last transform, and otherwise a new one."""
    current = last if isinstance(last := system.transforms[-1], trajectory.Trajectory) else None
    if current is None:
        count = options.centroids or max(8, round(128 * (data.num_frames / 1.44e6) ** 0.75))
        made = centroids.make_centroids(system.mixtures, ml.component_occupancy(system, data), options.source, count)
        current = trajectory.zero_trajectory(made, False, False, options.trajectory)
    if options.cheap_scale and not current.scaled and not isinstance(system.mixtures.gaussians.family, Diagonal):
        current = dataclasses.replace(current, options=dataclasses.replace(current.options, isotropic=True))
    if options.approximate and current.options.isotropic:
        raise InputError("an isotropic scale has no approximate update")
    return trajectory.extend(current, options.shift, options.scale)


def _gradient(
    system: System,
    data: Data,
    inputs: ChunkStore,
    known: ChunkStore,
    lattices: Lattices,
    signed: ChunkStore,
    floor: np.ndarray | None,
    approximate: bool,
) -> gradient.Gradient:
    """The gradient in the projections of the criterion that `weigh` gave these `signed` pairs.

    With a variance `floor` it is the complete gradient, in which the static parameters follow their ML update.
    """
    current, rows = system.part(trajectory.Trajectory), rows_of(system, data)
    approximate = approximate and system.scaled
    assert current is not None
    model = scaled.varying_model(system.mixtures, current.scaled, approximate, current.options.isotropic)
    scoring, features = (model, rows) if approximate else scored(system, data)
    terms = list[Term]()
    for fold, offset in enumerate(fold_offsets(system, data, lattices)):
        own = np.asarray(model.parameters) + padded(offset, model.parameters.shape)
        weights = Signed(signed, keep=lambda item, fold=fold: lattices.fold(item) == fold)  # type: ignore[misc]
        terms.append(Term(data.replace(weights=weights), own, own))
    if floor is not None:
        slope = sum(ml.sums(side, dataclasses.replace(scoring, parameters=own), features)[0] for side, own, _ in terms)
        sums = ml.sums(data, scoring, features)[0]
        cotangent = gradient.statistics_cotangent(
            system.mixtures, sums, slope, floor, approximate, diagonal_smoothing=system.acoustics.diagonal_smoothing
        )
        terms.append(Term(data, cotangent))
    return cluster.total(trajectory_gradient(current, model, data, Speech(inputs, known, rows, features), terms))


def _static_update(system: System, data: Data, floor: np.ndarray, approximate: bool) -> System:
    if not (approximate and system.scaled):
        return ml.updated(system, ml.statistics(system, data)[0], floor)[0]
    sums, _ = ml.sums(data, scaled.varying_model(system.mixtures, True, True), rows_of(system, data))
    return ml.updated(system, scaled.ml_stats(system.mixtures.gaussians, sums, True), floor)[0]


def trajectories(system: System, data: Data, options: TrajectoryTrainingOptions) -> tuple[System, Report]:
    selection = Selection.of(system, data, options)
    report, current, floor = Report(), _start(system, data, options), ml.model_floor(system, data, options.floor)
    lattices = lattices_for(system, data, options)
    gains = options.step.shift_gain * options.shift, options.step.scale_gain * options.scale
    optimiser = step.make_optimiser(dataclasses.replace(options.step, shift_gain=gains[0], scale_gain=gains[1]))
    beneath = system.transforms[: -1 if isinstance(system.transforms[-1], trajectory.Trajectory) else None]
    inputs = rows_of(system.static().replace(transforms=beneath), data)
    known = survivors(data, current, inputs)

    def moved(system: System, new: trajectory.Trajectory) -> System:
        system = system.replace(transforms=(*beneath, new))
        rows_of(system, data, lambda: varied_rows(data, new, inputs, known))
        return system

    system, state, parent = moved(system, current), None, system
    system = plain = _static_update(system, data, floor, options.approximate) if options.keep else system
    for _ in range(options.iterations):
        weighed = weigh(system, data, lattices)
        through = floor if options.interleaved else None
        slope = _gradient(system, data, inputs, known, lattices, weighed.signed, through, options.approximate)
        objective, size = weighed.totals
        headroom = max(lattices.criterion.definition.perfect * size - objective, 1.0) / data.num_frames
        current, state, gain = jax.device_get(
            step.step(current, slope, state, optimiser, lattices.criterion.acoustic_scale, headroom)
        )
        system = moved(system, current)
        if options.interleaved:
            system = _static_update(system, data, floor, options.approximate)
        report = report.add("criterion", weighed.value, f"predicted gain {gain:.0%} of what it lacks")
        selection = selection.offered(ml.moved(system, plain.mixtures, parent.mixtures) if options.keep else system)
    return selection.result(report.add("criterion", weigh(system, data, lattices).value))


def varying_weights(system: System, data: Data, options: WeightOptions) -> tuple[System, Report]:
    selection = Selection.of(system, data, options)
    report, mixtures = Report(), system.mixtures
    lattices = lattices_for(system, data, options) if options.discriminative else None
    current = weights.static_weights(mixtures, ml.component_occupancy(system, data), options.contexts, options.lag)
    system, counting = system.with_part(current), weights.observe_contexts(current)
    for _ in range(options.iterations):
        if lattices:
            weighed = weigh(system, data, lattices)
            counts = [ml.sums(weighed.side(data, sign), *scored(system, data), counting)[0] for sign in (1, -1)]
            report = report.add("criterion", weighed.value)
        else:
            numerator, log_likelihood = ml.sums(data, *scored(system, data), counting)
            counts, report = [numerator], report.add("log_likelihood", log_likelihood / numerator.sum())
        ratios = weights.update_weights(mixtures, current, *counts, smoothing=options.smoothing).log_ratios
        current = dataclasses.replace(current, log_ratios=np.asarray(ratios))
        system = system.with_part(current)
        selection = selection.offered(system)
    return selection.result(report.add("criterion", weigh(system, data, lattices).value) if lattices else report)
