"""Giving trained mixtures another precision family, or another size."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.gaussians import splitting
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import registry, update
from jaxpmm._src.recipes import growth, retraining, sat
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.recogniser.system import System


@dataclasses.dataclass(frozen=True)
class FamilyOptions:
    """ML training of a precision family, starting from the parent's components.

    Attributes:
      family: Its name and options.
      extra_dimensions: Nuisance rows of the parent's projection to take back, as STC and HLDA-PMM do in the thesis.
      bases: The number of bases, each for a leaf of a regression tree.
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
        require_positive(self, "bases", "size", "floor")


@dataclasses.dataclass(frozen=True)
class SingleOptions(growth.GrowthOptions):
    """One diagonal Gaussian for each of the parent's states; with `gaussians`, mixtures grown from those."""

    iterations: int = 4
    realign_every: int = 2


def _matching_size(system: System, kind: Family, options: FamilyOptions) -> int:
    """The number of the family's Gaussians that have as many parameters as the system."""
    wider = system.projection.keeping(system.dimension + options.extra_dimensions)
    d = wider.dimension
    stats = Stats(*(jax.ShapeDtypeStruct(shape, np.float32) for shape in [(1,), (1, d), (1, d, d)]))
    start = functools.partial(update.initialise, kind, silence=np.zeros(1, bool))
    each, shared = kind.num_parameters(np.zeros(jax.eval_shape(start, stats, np.eye(d)).basis.shape[1:], np.float32))
    fixed = shared * options.bases + wider.matrix[:d].size - system.tree.num_states
    return max((system.num_parameters - fixed) // (each + 1), system.tree.num_states)


def _shrink(trainer: Trainer, total: int) -> None:
    mixtures = trainer.system.mixtures
    targets = splitting.allocate(trainer.visits()[0], total, max_components=np.bincount(mixtures.states).max())
    trainer.change(mixtures=splitting.resize(splitting.merge(mixtures, targets)))
    for _ in range(3):
        trainer.iterate(0.1)


def family(trainer: Trainer, options: FamilyOptions) -> None:
    trainer.system = trainer.system.static()
    kind, before = registry.family_from_spec(options.family), trainer.system.num_gaussians
    total = round(options.size * (_matching_size(trainer.system, kind, options) if options.matched else before))
    if total < before:
        _shrink(trainer, total)
    system, mixtures = trainer.system, trainer.system.mixtures
    if options.extra_dimensions and system.adaptive:
        raise InputError("extra_dimensions must be taken before speaker-adaptive training, not after it")
    wider = system.replace(projection=system.projection.keeping(system.dimension + options.extra_dimensions))
    stats = retraining.single_pass_stats(trainer, wider, True) if options.extra_dimensions else trainer.stats(True)[0]
    floor = update.variance_floor(stats, None, options.floor)
    trainer.smoothing, trainer.diagonal_smoothing = options.smoothing, options.diagonal_smoothing
    tree = sat.regression_tree(trainer, options.bases) if options.bases > 1 else None
    gaussians = update.initialise(
        kind,
        trainer.smoothed(stats),
        floor,
        states=mixtures.states,
        num_states=mixtures.num_states,
        groups=tree and tree.leaf_of_state[mixtures.states].astype(np.int32),
        num_groups=tree.num_leaves if tree else 1,
        silence=system.tree.silence[mixtures.states],
    )
    counts = stats.count
    del stats
    trainer.system = wider.replace(mixtures=dataclasses.replace(mixtures, gaussians=jax.device_get(gaussians)))
    if total > before:
        trainer.change(mixtures=splitting.resize(trainer.system.mixtures, total))
        growth.split_to(
            trainer, np.pad(counts, (0, total - len(counts))), total, growth.GrowthOptions(max_components=32), 0
        )
        trainer.change(mixtures=splitting.resize(trainer.system.mixtures))
    for iteration in range(options.iterations):
        if iteration == 1:
            trainer.realign()
        trainer.iterate(
            options.floor, options.full_statistics, kind.learns_basis and iteration < options.basis_iterations
        )


def single(trainer: Trainer, options: SingleOptions) -> None:
    trainer.system, trainer.origin = trainer.system.static(), trainer.folder.stem
    size = trainer.system.tree.num_states
    trainer.change(mixtures=growth.start_single(trainer, size, options.floor, lambda c: trainer.alignment(c).states()))
    growth.grow(trainer, options, options.gaussians)
    trainer.realign()
