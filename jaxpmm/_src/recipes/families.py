"""Giving trained mixtures another precision family, or another size."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.gaussians import blocks, splitting
from jaxpmm._src.precision import registry, update
from jaxpmm._src.recipes import growth, retraining, sat
from jaxpmm._src.recipes.trainer import Trainer


@dataclasses.dataclass(frozen=True)
class FamilyOptions:
    """ML training of a precision family, starting from the parent's components.

    Attributes:
      family: Its name and options.
      extra_dimensions: Nuisance rows of the parent's projection to take back, as STC and HLDA-PMM do in the thesis.
      bases: The number of bases, each for a leaf of a regression tree.
      size: The number of Gaussians, as a multiple of the parent's. Light ones are dropped, or heavy ones split.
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


def _shrink(trainer: Trainer, total: int) -> None:
    """Keeps each state's heaviest components, and lets them take over the others' frames."""
    mixtures = trainer.system.mixtures
    table = blocks.members(mixtures.states, np.isfinite(mixtures.log_weights), mixtures.num_states)
    ranks = np.where(table >= 0, -mixtures.log_weights[table], np.inf).argsort(1).argsort(1)
    targets = splitting.allocate(trainer.visits()[0], total, max_components=table.shape[1])
    log_weights = mixtures.log_weights.copy()
    log_weights[table[(table >= 0) & (ranks >= targets[:, None])]] = -np.inf
    trainer.change(mixtures=splitting.resize(dataclasses.replace(mixtures, log_weights=log_weights)))
    for _ in range(3):
        trainer.iterate(0.1)


def family(trainer: Trainer, options: FamilyOptions) -> None:
    trainer.system = trainer.system.static()
    kind, total = registry.family_from_spec(options.family), round(options.size * trainer.system.num_gaussians)
    if options.size < 1:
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
    if options.size > 1:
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
