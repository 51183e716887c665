"""Training splines (Yu et al., "A Novel Framework and Training Algorithm for Variable-Parameter HMMs")."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxpmm._src.caching import cluster
from jaxpmm._src.discriminative.pacing import Pacer
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.recogniser import refinements
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.splines import spline_sharing, spline_update, splines
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.steps.report import Report
from jaxpmm._src.steps.selection import Selection
from jaxpmm._src.training import ml
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.lattice_pass import CriterionOptions, Lattices, lattices_for, weigh
from jaxpmm._src.training.rows import rows_of


@dataclasses.dataclass(frozen=True)
class SplineOptions(CriterionOptions):
    """Variable-parameter HMMs: means and variances that are splines of a conditioning value.

    Attributes:
      discriminative: Whether to train by the criterion, and not by ML.
      variances: Whether the variances vary too, and not only the means.
      knots: Of each spline.
      categorical: Whether each distinct conditioning value gets its own knot.
      shared: The number of splines in each dimension, clustered from the parent's; 0 for no sharing.
      e: A frame's damping is this times its denominator occupancy.
      ml_weight: The weight of the transcripts' frames added to the numerator, which is I-smoothing.
      anchor: The weight of the transcripts' frames added to both sides. They cancel, but damp each spline wherever
        its own frames lie, as the reference does in the denominator of the paper's growth transform.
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
    anchor: float = dataclasses.field(default=0.0, kw_only=True)
    ridge: float = 0.01
    smoothing: float = 1.0
    paced: bool = False
    floor: float = 0.1


def _splines(system: System) -> Splines:
    found = system.part(Splines)
    assert found is not None
    return found


def _with_splines(system: System, data: Data, options: SplineOptions) -> System:
    if system.front.width == system.front.observed:
        raise InputError("splines need a conditioning value: set features.snr, or give conditioning")
    if not isinstance(system.mixtures.gaussians.family, Diagonal):
        raise InputError("splines need diagonal mixtures")
    if system.part(Splines):
        return system
    stride = 1 if options.categorical else 1 + data.num_frames // 100_000
    sample = np.concatenate(cluster.gather(np.concatenate([chunk.statics()[::stride].copy() for chunk in data.chunks])))
    values = refinements.for_each_dimension(system.front.conditioning(sample), system.dimension)
    flat = splines.initialise_splines(system.mixtures, values, options.knots, options.categorical)
    return system.with_part(jax.device_get(flat))


def _plus(pairs: Pairs, others: Pairs, weight: float) -> Pairs:
    more = others._replace(weights=np.float32(weight) * others.weights)
    return Pairs.joined([pairs, more], np.zeros(2, int)) if weight else pairs


def _iterate(
    system: System, data: Data, report: Report, lattices: Lattices | None, floor: np.ndarray, options: SplineOptions
) -> tuple[System, Report]:
    weighed, rows = weigh(system, data, lattices) if lattices else None, rows_of(system, data)

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray, Pairs, Pairs | None]]:
        for chunk in data.each("splines"):
            (frames, conditioning), aligned = np.split(rows[chunk], 2, 1), data.occupancies(chunk)
            if weighed is None:
                yield frames, conditioning, aligned, None
            else:
                numerator, denominator = (weighed.side(data, sign).occupancies(chunk) for sign in (1, -1))
                numerator = _plus(numerator, aligned, options.anchor + options.ml_weight)
                yield frames, conditioning, numerator, _plus(denominator, aligned, options.anchor)

    settings = {name: getattr(options, name) for name in ("e", "variances", "ridge", "smoothing")}
    mixtures, curves, info = spline_update.update_splines(
        system.mixtures, _splines(system), batches, floor, total=cluster.total, **settings
    )
    name, value = ("criterion", weighed.value) if weighed else ("log_likelihood", info.log_likelihood / info.count)
    detail = f"gain {info.gain / max(info.count, 1):.4f} a frame, {info.floored} floored"
    return system.replace(mixtures=mixtures).with_part(curves), report.add(name, value, detail)


def variable_parameters(system: System, data: Data, options: SplineOptions) -> tuple[System, Report]:
    lattices = lattices_for(system, data, options) if options.discriminative else None
    selection, floor = Selection.of(system, data, options), np.diagonal(ml.model_floor(system, data, options.floor))
    system, report, pacer = _with_splines(system, data, options), Report(), Pacer()
    if options.shared:
        if not np.any(_splines(system).offsets):
            system, report = _iterate(system, data, report, lattices, floor, options)  # Flat splines are all alike.
        arguments = options.shared, jax.random.key(0), ml.component_occupancy(system, data)
        mixtures, curves = jax.device_get(spline_sharing.share_splines(system.mixtures, _splines(system), *arguments))
        system = system.replace(mixtures=mixtures).with_part(curves.replace())
    for _ in range(options.iterations):
        old, (system, report) = system, _iterate(system, data, report, lattices, floor, options)
        if options.paced:
            mixtures = pacer.mixtures(old.mixtures.gaussians, system.mixtures)
            curves = pacer.fields(_splines(old), _splines(system), "offsets", "scales")
            system = system.replace(mixtures=mixtures).with_part(curves)
        selection = selection.offered(system)
    return selection.result(report.add("criterion", weigh(system, data, lattices).value) if lattices else report)
