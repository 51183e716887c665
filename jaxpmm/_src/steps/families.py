"""Giving trained mixtures another precision family, or another size."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from absl import logging

from jaxpmm._src.adaptation.regression import build_regression_tree
from jaxpmm._src.arrays import padded
from jaxpmm._src.errors import require_one_of, require_positive
from jaxpmm._src.gaussians import splitting
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import registry, update
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps import growth, sat
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, ml
from jaxpmm._src.training.data import Data


@dataclasses.dataclass(frozen=True)
class FamilyOptions:
    """ML training of a precision family, starting from the parent's components.

    Attributes:
      family: Its name and options.
      extra_dimensions: Nuisance rows of the parent's projection to take back, as STC and HLDA-PMM do in the thesis.
        After SAT or fMPE none are, since those transforms do not cover them.
      bases: The number of bases, each for a leaf of a regression tree.
      cluster_by: What that tree clusters: "states", by their means; or, as in the thesis, the parent's Gaussians by
        their "means" or their "coefficients". Those are as slow to score as full covariances, and cannot be adapted.
      size: The number of Gaussians, as a multiple of the parent's. Close ones are merged, or heavy ones split.
      matched: Whether `size` is a multiple of the number that has as many parameters as the parent.
      smoothing: Frames of its state's covariance that each component gets.
      diagonal_smoothing: Frames of its own diagonal that each component gets, which shrinks its correlations.
      iterations: ML updates after the start. The data are realigned before the second.
      basis_iterations: How many of the first re-estimate the basis, if the family learns one.
      full_statistics: Whether coefficient updates read full statistics, which can be floored, or projected ones.
      floor: The variance floor, as a fraction of the mean covariance.
    """

    family: dict[str, Any] = dataclasses.field(default_factory=lambda: {"name": "diagonal"})
    extra_dimensions: int = 0
    bases: int = 1
    cluster_by: str = dataclasses.field(default="states", kw_only=True)
    size: float = 1.0
    matched: bool = False
    smoothing: float = 0.0
    diagonal_smoothing: float = 0.0
    iterations: int = 3
    basis_iterations: int = 2
    full_statistics: bool = False
    floor: float = 0.1

    def __post_init__(self) -> None:
        registry.family_from_spec(self.family)
        require_one_of("cluster_by", self.cluster_by, ("states", "means", "coefficients"))
        require_positive(self, "bases", "size", "floor")


@dataclasses.dataclass(frozen=True)
class SingleOptions(growth.GrowthOptions):
    """One diagonal Gaussian for each of the parent's states; with `gaussians`, mixtures grown from those."""

    iterations: int = 4
    realign_every: int = 2


@dataclasses.dataclass(frozen=True)
class MixUpOptions(growth.GrowthOptions):
    """More Gaussians in the parent's states and family, by ML. fMPE and pMPE are kept (Sim, 2006, section 9.2.5)."""

    iterations: int = 8
    realign_every: int = 4


def _matching_size(system: System, kind: Family, extra: int, bases: int) -> int:
    """The number of the family's Gaussians that have as many parameters as the system."""
    wider = system.projection.keeping(system.dimension + extra)
    d = wider.dimension
    stats = Stats(*(jax.ShapeDtypeStruct(shape, np.float32) for shape in [(1,), (1, d), (1, d, d)]))
    start = functools.partial(update.initialise, kind, silence=np.zeros(1, bool))
    each, shared = kind.num_parameters(np.zeros(jax.eval_shape(start, stats, np.eye(d)).basis.shape[1:], np.float32))
    fixed = shared * bases + wider.matrix[:d].size - system.tree.num_states
    budget = system.static().replace(transforms=(system.projection,)).num_parameters
    return max((budget - fixed) // (each + 1), system.tree.num_states)


def _shrunk(system: System, data: Data, report: Report, total: int) -> tuple[System, Report]:
    mixtures = system.mixtures
    targets = splitting.allocate(data.visits[0], total, max_components=np.bincount(mixtures.states).max())
    system = system.replace(mixtures=splitting.resize(splitting.merge(mixtures, targets)))
    for _ in range(3):
        system, iteration = ml.iterate(system, data)
        report = report.after(iteration)
    return system, report


def _sharing(system: System, data: Data, options: FamilyOptions) -> dict[str, Any]:
    """Which components share a basis, and which a state to fall back on, as `update.initialise` takes them."""
    mixtures, silence = system.mixtures, system.tree.silence[system.mixtures.states]
    found = {"states": mixtures.states, "num_states": mixtures.num_states, "silence": silence}
    if options.bases == 1:
        return found
    if options.cluster_by == "states":
        tree = sat.regression_tree(system, data, options.bases)
        return found | {"groups": tree.leaf_of_state[mixtures.states].astype(np.int32), "num_groups": tree.num_leaves}
    points = Mixtures.single(mixtures.gaussians.replace(means=getattr(mixtures.gaussians, options.cluster_by)))
    apart = silence & (options.cluster_by == "means")
    tree = build_regression_tree(points, ml.component_occupancy(system, data), apart, options.bases)
    return {"groups": tree.leaf_of_state, "num_groups": tree.num_leaves, "silence": silence}


def _started(system: System, data: Data, kind: Family, extra: int, options: FamilyOptions) -> tuple[System, np.ndarray]:
    """The system in the family, and its components' counts."""
    wider = system.replace(projection=system.projection.keeping(system.dimension + extra))
    stats = ml.single_pass_statistics(system, data, wider, True) if extra else ml.statistics(system, data, True)[0]
    wider = wider.replace(smoothing=options.smoothing, diagonal_smoothing=options.diagonal_smoothing)
    floor = variance_floor(stats, None, options.floor)
    gaussians = update.initialise(kind, ml.smoothed(wider, stats), floor, **_sharing(system, data, options))
    return wider.with_mixtures(gaussians=gaussians), stats.count.copy()


def family(system: System, data: Data, options: FamilyOptions) -> tuple[System, Report]:
    kind, report = registry.family_from_spec(options.family), Report()
    extra, before = options.extra_dimensions if len(system.transforms) == 1 else 0, system.num_gaussians
    if extra != options.extra_dimensions:
        logging.info("  the transforms after the projection fix the dimension at %d", system.dimension)
    total = round(options.size * (_matching_size(system, kind, extra, options.bases) if options.matched else before))
    if total < before:
        system, report = _shrunk(system, data, report, total)
    system, counts = _started(system, data, kind, extra, options)
    if total > before:
        system = system.replace(mixtures=splitting.resize(system.mixtures, total))
        system = growth.split_to(system, data, padded(counts, total), total, growth.GrowthOptions(max_components=32), 0)
        system = system.replace(mixtures=splitting.resize(system.mixtures))
    for i in range(options.iterations):
        data = alignment.realigned(system, data) if i == 1 else data
        basis = kind.learns_basis and i < options.basis_iterations
        system, iteration = ml.iterate(system, data, options.floor, options.full_statistics, basis)
        report = report.after(iteration)
    return system, report.leaving(data)


def single(system: System, data: Data, options: SingleOptions) -> tuple[System, Report]:
    system = growth.start_single(system, data, options.floor)
    system, data, report = growth.grow(system, data.without_lattices(), Report(), options, options.gaussians)
    return system, report.leaving(alignment.realigned(system, data))


def mix_up(system: System, data: Data, options: MixUpOptions) -> tuple[System, Report]:
    smoothing = system.acoustics.diagonal_smoothing
    system, data, report = growth.grow(system, data, Report(), options, options.total(data.num_frames), None, smoothing)
    return system, report.leaving(alignment.realigned(system, data))
