"""Training splines (Yu et al., "A Novel Framework and Training Algorithm for Variable-Parameter HMMs")."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxpmm._src.discriminative.pacing import Pacer
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.recipes import cluster
from jaxpmm._src.recipes.discriminative import model_floor
from jaxpmm._src.recipes.lattice_pass import CriterionOptions, LatticePass
from jaxpmm._src.recipes.selection import Selection
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.varying import spline_sharing, spline_update, splines


@dataclasses.dataclass(frozen=True)
class SplineOptions(CriterionOptions):
    """Also:

    Attributes:
      discriminative: Whether to train by the criterion, and not by ML.
      variances: Whether the variances vary too, and not only the means.
      knots: Of each spline.
      categorical: Whether each distinct conditioning value gets its own knot.
      shared: The number of splines in each dimension, clustered from the parent's; 0 for no sharing.
      e: A frame's damping is this times its denominator occupancy.
      ml_weight: The weight of the transcripts' frames added to the numerator, which is I-smoothing.
      ridge: Frames at each knot of a prior that the spline is flat.
      smoothing: Further damping, in frames for each component.
      paced: Whether to shorten the steps of those splines and Gaussians that swing to and fro.
      floor: The variance floor, as a fraction of the mean variance.
    """

    criterion: str = "mce"
    discriminative: bool = False
    variances: bool = False
    knots: int = 4
    categorical: bool = False
    shared: int = 0
    e: float = 2.0
    ml_weight: float = 0.0
    ridge: float = 0.01
    smoothing: float = 1.0
    paced: bool = False
    floor: float = 0.1


def _start(trainer: Trainer, options: SplineOptions) -> None:
    system = trainer.system
    if system.front.width == system.front.dimension:
        raise InputError("splines need a conditioning value: set features.snr, or give conditioning")
    if (
        not isinstance(system.mixtures.gaussians.family, Diagonal)
        or system.trajectory
        or system.weights
        or system.adaptive
    ):
        raise InputError("splines need diagonal mixtures, without SAT or other time-varying parameters")
    if system.splines is None:
        stride = 1 if options.categorical else 1 + trainer.num_frames // 100_000
        sample = np.concatenate(cluster.gather(np.concatenate([chunk.statics()[::stride] for chunk in trainer.chunks])))
        flat = splines.initialise_splines(
            system.mixtures, system.conditioning(sample), options.knots, options.categorical
        )
        trainer.change(splines=jax.device_get(flat), genders={}, adaptation=None)


def _share(trainer: Trainer, count: int) -> None:
    mixtures, curves = trainer.system.mixtures, trainer.system.splines
    assert curves is not None
    occupancy = trainer.component_occupancy()
    mixtures, curves = jax.device_get(
        spline_sharing.share_splines(mixtures, curves, count, jax.random.key(0), occupancy)
    )
    trainer.change(mixtures=mixtures, splines=curves)


def variable_parameters(trainer: Trainer, options: SplineOptions) -> None:
    lattices = LatticePass(trainer, options) if options.discriminative else None
    selection, floor = Selection(trainer, options), np.diagonal(model_floor(trainer, options.floor))
    _start(trainer, options)

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray, Pairs, Pairs | None]]:
        for chunk in trainer.each("splines"):
            frames, conditioning = np.split(trainer.rows(chunk), 2, 1)
            aligned = trainer.occupancies(chunk)
            if lattices is None:
                yield frames, conditioning, aligned, None
            else:
                prior = aligned.weighted(np.full(trainer.system.tree.num_states, options.ml_weight))
                yield (
                    frames,
                    conditioning,
                    Pairs.joined([lattices.side(chunk, 1), prior], np.zeros(2, int)),
                    lattices.side(chunk, -1),
                )

    def iterate(pacer: Pacer | None = None) -> None:
        assert trainer.system.splines is not None
        settings = {name: getattr(options, name) for name in ("e", "variances", "ridge", "smoothing")}
        criterion = lattices() if lattices else None
        mixtures, curves, info = jax.device_get(
            spline_update.update_splines(
                trainer.system.mixtures, trainer.system.splines, batches, floor, total=cluster.total, **settings
            )
        )
        value = info.log_likelihood / info.count if criterion is None else criterion
        detail = f"gain {info.gain / max(info.count, 1):.4f} a frame, {info.floored} floored"
        trainer.log("criterion" if lattices else "log_likelihood", value, detail)
        if pacer:
            mixtures = pacer.mixtures(trainer.system.mixtures.gaussians, mixtures)
            curves = pacer.fields(trainer.system.splines, curves, "offsets", "scales")
        trainer.change(mixtures=mixtures, splines=curves)

    if options.shared:
        if not np.any(trainer.system.splines.offsets):  # type: ignore[union-attr]
            iterate()  # Flat splines are all alike, and so cannot be clustered.
        _share(trainer, options.shared)
    pacer = Pacer() if options.paced else None
    for _ in range(options.iterations):
        iterate(pacer)
        selection.offer(trainer.system)
    if lattices:
        trainer.log("criterion", lattices())
    trainer.system = selection.best()
