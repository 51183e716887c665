"""Discriminative training of the static parameters by EBW, and gender-dependent models (Sim, 2006, chapter 5)."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from absl import logging

from jaxpmm._src.discriminative import ebw
from jaxpmm._src.discriminative.pacing import Pacer
from jaxpmm._src.discriminative.smoothing import needs_pseudo
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import update
from jaxpmm._src.recipes import lattice_pass, sharding
from jaxpmm._src.recipes.dataset import Chunk, Item
from jaxpmm._src.recipes.lattice_pass import LatticePass
from jaxpmm._src.recipes.selection import Selection
from jaxpmm._src.recipes.trainer import Trainer, describe
from jaxpmm._src.recogniser.system import Gendered
from jaxpmm._src.search.criteria import Criterion
from jaxpmm._src.varying import scaled


@dataclasses.dataclass(frozen=True)
class EbwOptions(lattice_pass.CriterionOptions):
    """Also:

    Attributes:
      tau: The I-smoothing weight, in frames.
      prior: "ml" or "mmi" for this iteration's estimate of that kind, or "fixed" for the parent's model.
      mmi_tau: The I-smoothing of the MMI prior, toward ML.
      e: The smoothing constant is at least this times the denominator count.
      damping: Frames of the present model that each component also gets. They shorten the steps, which
        can swing to and fro where errors are few, and move no fixed point.
      paced: Whether to shorten the steps of those Gaussians that swing to and fro. It needs a fixed basis.
      statistics: "projected", with a pseudo-transform where the family has no rows; or "full", for the exact constant.
      basis: Whether to update the basis too, from full statistics.
      weight_tau: The frames of the prior that each state's mixture weights get.
      floor: The variance floor, as a fraction of the mean covariance.
    """

    tau: float = 50.0
    prior: str = "ml"
    mmi_tau: float = 100.0
    e: float = 2.0
    damping: float = 0.0
    paced: bool = False
    statistics: str = "projected"
    basis: bool = False
    weight_tau: float = 100.0
    floor: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("prior", self.prior, ("ml", "mmi", "fixed"))
        if self.paced and self.basis:
            raise InputError("paced steps need a fixed basis: set paced or basis, not both")
        require_one_of("statistics", self.statistics, ("projected", "full"))


@dataclasses.dataclass(frozen=True)
class GenderOptions(EbwOptions):
    """A model for each gender: by MAP with `map_tau` frames of the parent or, if `discriminative`, by MPE-MAP."""

    prior: str = "fixed"
    iterations: int = 2
    discriminative: bool = False
    map_tau: float = 25.0


def _gather(trainer: Trainer, occupancies: Callable[[Chunk], Pairs], full: bool, ml: bool = False) -> Stats:
    """Statistics that EBW can use, whatever varies in time. With `ml`, their moments are the ML estimates."""
    system = trainer.system
    gaussians = system.mixtures.gaussians
    if not system.scaled:
        return trainer.stats(full, occupancies, needs_pseudo(gaussians.family))[0]
    sums = trainer.sums(occupancies=occupancies)[0]
    sums = sums[:, : -system.weights.log_ratios.shape[1]] if system.weights else sums
    return (scaled.ml_stats if ml else scaled.equivalent_stats)(gaussians, sums, full=full)


def _update(trainer: Trainer, lattices: LatticePass, options: EbwOptions, fixed: Mixtures, floor: np.ndarray) -> str:
    mixtures, full = trainer.system.mixtures, options.basis or options.statistics == "full"
    gaussians = mixtures.gaussians

    def sides(criterion: int) -> list[Stats]:
        return [
            _gather(trainer, functools.partial(lattices.side, sign=sign, criterion=criterion), full) for sign in (1, -1)
        ]

    numerator, denominator = sides(0)
    if options.prior == "fixed":
        prior, prior_counts = update.moments(fixed.gaussians, numerator), np.exp(fixed.log_weights)
    else:
        prior = trainer.smoothed(_gather(trainer, trainer.occupancies, full, ml=True))
        prior_counts = prior.count
    if options.prior == "mmi":
        prior = ebw.ebw_stats(gaussians, *sides(1), prior, options.mmi_tau, options.e)
    damped = ebw.map_stats(gaussians, numerator, options.damping) if options.damping else numerator
    stats = {"numerator": damped, "denominator": denominator, "prior": prior}
    gaussians, info = sharding.by_component(
        ebw.ebw_update, gaussians, stats, options.basis, floor=floor, tau=options.tau, e=options.e
    )
    counts = numerator.count, denominator.count, prior_counts
    log_weights = ebw.ebw_weights(
        mixtures.log_weights, mixtures.states, mixtures.num_states, *counts, options.weight_tau
    )
    trainer.change(mixtures=jax.device_get(dataclasses.replace(mixtures, gaussians=gaussians, log_weights=log_weights)))
    return f"{float(numerator.count.sum()):.0f} numerator frames, {describe(jax.device_get(info))}"


def model_floor(trainer: Trainer, fraction: float) -> np.ndarray:
    """The variance floor, from the model's own covariances."""
    mixtures, occupancy = trainer.system.mixtures, trainer.component_occupancy()
    return fraction * np.tensordot(occupancy / occupancy.sum(), update.covariances(mixtures.gaussians), 1).astype(
        np.float32
    )


def _lattices(trainer: Trainer, options: EbwOptions) -> LatticePass:
    if trainer.system.splines:
        raise InputError('a system with splines is trained further by a step of kind "splines"')
    return LatticePass(trainer, options, [Criterion("mmi", options.acoustic_scale)] if options.prior == "mmi" else [])


def discriminative(trainer: Trainer, options: EbwOptions) -> None:
    trainer.change(genders={}, adaptation=None)
    lattices, selection = _lattices(trainer, options), Selection(trainer, options)
    fixed, floor, detail = trainer.system.mixtures, model_floor(trainer, options.floor), options.criterion
    pacer = Pacer()
    for _ in range(options.iterations):
        trainer.log("criterion", lattices(), detail)
        old, detail = trainer.system.mixtures.gaussians, _update(trainer, lattices, options, fixed, floor)
        if options.paced:
            trainer.change(mixtures=pacer.mixtures(old, trainer.system.mixtures))
        selection.offer(trainer.system)
    trainer.log("criterion", lattices(), detail)
    trainer.system = selection.best()


def gender_dependent(trainer: Trainer, options: GenderOptions) -> None:
    genders, parent = trainer.context.corpus.genders, trainer.system.replace(genders={}, adaptation=None)
    names = sorted({genders[u.speaker] for u in trainer.context.corpus.sets["train"] if u.speaker in genders})
    if len(names) < 2 or parent.scaled or parent.splines:
        raise InputError(
            "gender-dependent models need training speakers of both genders, and a system without pMPE or splines"
        )
    lattices = _lattices(trainer, options) if options.discriminative else None
    base, floor, models = parent.mixtures, model_floor(trainer, options.floor), {}
    for name in names:

        def belongs(item: Item, name: str = name) -> bool:
            return genders.get(item.utterance.speaker) == name

        trainer.system = parent
        stats = _gather(trainer, trainer.only(belongs), full=False)
        gaussians, info = update.update(base.gaussians, ebw.map_stats(base.gaussians, stats, options.map_tau), floor)
        log_weights = ebw.map_weights(base.log_weights, base.states, base.num_states, stats.count, options.weight_tau)
        selector = jax.device_get(dataclasses.replace(base, gaussians=gaussians, log_weights=log_weights))
        logging.info("  MAP for %s: %s", name, describe(jax.device_get(info)))
        if lattices:
            for _ in range(options.iterations):
                trainer.log(f"criterion_{name}", lattices(belongs))
                _update(trainer, lattices, options, base, floor)
            trainer.log(f"criterion_{name}", lattices(belongs))
        models[name] = Gendered(trainer.system.mixtures if lattices else selector, selector)
    trainer.system = parent.replace(genders=models)
