"""Discriminative training of the static parameters by EBW, and gender-dependent models (Sim, 2006, chapter 5)."""

import dataclasses

import jax
import numpy as np
from absl import logging

from jaxpmm._src.discriminative import ebw
from jaxpmm._src.discriminative.criteria import Criterion
from jaxpmm._src.discriminative.pacing import Pacer
from jaxpmm._src.discriminative.smoothing import needs_pseudo
from jaxpmm._src.errors import InputError, require_one_of, require_positive
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.precision import update
from jaxpmm._src.precision.conjugate import Superposition
from jaxpmm._src.precision.statistics import moments
from jaxpmm._src.recogniser.refinements import Gendered, Genders
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.steps.selection import Selection
from jaxpmm._src.training import lattice_pass, ml, sharding
from jaxpmm._src.training.chunks import Item
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.lattice_pass import Lattices


@dataclasses.dataclass(frozen=True)
class EbwOptions(lattice_pass.CriterionOptions):
    """Discriminative training of the Gaussians and their weights, by extended Baum-Welch.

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
      search_steps: The conjugate-gradient steps of a family that needs them, in the place of its own `iterations`;
        also in the updates that hold out folds. An update moves little, so one is nearly as good as many.
    """

    iterations: int = 6
    tau: float = 60.0
    prior: str = "fixed"
    mmi_tau: float = 100.0
    e: float = 6.0
    damping: float = 0.0
    paced: bool = False
    statistics: str = "projected"
    basis: bool = False
    weight_tau: float = 100.0
    floor: float = 0.1
    search_steps: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "search_steps")
        require_one_of("prior", self.prior, ("ml", "mmi", "fixed"))
        if self.paced and self.basis:
            raise InputError("paced steps need a fixed basis: set paced or basis, not both")
        require_one_of("statistics", self.statistics, ("projected", "full"))


@dataclasses.dataclass(frozen=True)
class GenderOptions(EbwOptions):
    """A model for each gender: by MAP, or by MPE-MAP.

    Attributes:
      discriminative: Whether to use MPE-MAP.
      map_tau: The frames of the parent that MAP gives each component.
    """

    iterations: int = 2
    tau: float = 200.0
    e: float = 4.0
    select_on_dev: bool = False
    discriminative: bool = False
    map_tau: float = 25.0


def with_search_steps(system: System, options: EbwOptions) -> System:
    """The system, with `search_steps` in its family."""
    gaussians = system.mixtures.gaussians
    if not isinstance(gaussians.family, Superposition):
        return system
    family = dataclasses.replace(gaussians.family, iterations=options.search_steps)
    return system.with_mixtures(gaussians=dataclasses.replace(gaussians, family=family))


def ebw_iteration(
    system: System, data: Data, lattices: Lattices, options: EbwOptions, fixed: Mixtures, floor: np.ndarray
) -> tuple[System, float, str]:
    """One update. Also returns the criterion before it, and a detail for the log."""
    mixtures, gaussians = system.mixtures, system.mixtures.gaussians
    full = options.basis or options.statistics == "full"
    weighed = lattice_pass.weigh(system, data, lattices, full)
    numerator, denominator = weighed.sides
    if options.prior == "fixed":
        sources = fixed, numerator.is_full, numerator.pseudo is None
        prior = data.scratch.latest("prior", sources, lambda: moments(fixed.gaussians, numerator))
        prior_counts = np.exp(fixed.log_weights)
    else:
        prior = ml.smoothed(system, ml.statistics(system, data, full, needs_pseudo(gaussians.family))[0])
        prior_counts = prior.count
    if options.prior == "mmi":
        mmi = lattice_pass.weigh(
            system, data, lattices._replace(criterion=Criterion("mmi", lattices.criterion.acoustic_scale)), full
        )
        prior = ebw.ebw_stats(gaussians, *mmi.sides, prior, options.mmi_tau, options.e)
    damped = ebw.map_stats(gaussians, numerator, options.damping) if options.damping else numerator
    stats, settings = (
        {"numerator": damped, "denominator": denominator, "prior": prior},
        {"tau": options.tau, "e": options.e},
    )
    family, gaussians = gaussians.family, with_search_steps(system, options).mixtures.gaussians
    gaussians, info = sharding.by_component(ebw.ebw_update, gaussians, stats, options.basis, floor=floor, **settings)
    gaussians = dataclasses.replace(gaussians, family=family)
    counts = numerator.count, denominator.count, prior_counts
    log_weights = ebw.ebw_weights(
        mixtures.log_weights, mixtures.states, mixtures.num_states, *counts, options.weight_tau
    )
    detail = f"{float(numerator.count.sum()):.0f} numerator frames, {ml.describe(jax.device_get(info))}"
    return system.with_mixtures(gaussians=gaussians, log_weights=log_weights), weighed.value, detail


def discriminative(system: System, data: Data, options: EbwOptions) -> tuple[System, Report]:
    selection = Selection.of(system, data, options)
    report, pacer = Report(), Pacer()
    lattices = lattice_pass.lattices_for(with_search_steps(system, options), data, options)
    fixed, floor = system.mixtures, ml.model_floor(system, data, options.floor)
    for _ in range(options.iterations):
        new, value, detail = ebw_iteration(system, data, lattices, options, fixed, floor)
        system = new.replace(mixtures=pacer.mixtures(system.mixtures.gaussians, new.mixtures)) if options.paced else new
        report, selection = report.add("criterion", value, detail), selection.offered(system)
    return selection.result(report.add("criterion", lattice_pass.weigh(system, data, lattices).value))


def gender_dependent(parent: System, data: Data, options: GenderOptions) -> tuple[System, Report]:
    genders, report = data.corpus.genders, Report()
    names = sorted({genders.get(item.utterance.speaker, "") for item in data.items} - {""})
    if len(names) < 2:
        raise InputError("gender-dependent models need training speakers of both genders")
    lattices = lattice_pass.lattices_for(parent, data, options) if options.discriminative else None
    base, floor, models = parent.mixtures, ml.model_floor(parent, data, options.floor), {}
    for name in names:

        def belongs(item: Item, name: str = name) -> bool:
            return genders.get(item.utterance.speaker) == name

        stats = ml.statistics(parent, data.only(belongs), pseudo=needs_pseudo(base.gaussians.family))[0]
        gaussians, info = update.update(base.gaussians, ebw.map_stats(base.gaussians, stats, options.map_tau), floor)
        log_weights = ebw.map_weights(base.log_weights, base.states, base.num_states, stats.count, options.weight_tau)
        system = selector = parent.with_mixtures(gaussians=gaussians, log_weights=log_weights)
        logging.info("  MAP for %s: %s", name, ml.describe(jax.device_get(info)))
        if lattices:
            system, own = parent, lattices._replace(keep=belongs)
            for _ in range(options.iterations):
                system, value, detail = ebw_iteration(system, data, own, options, base, floor)
                report = report.add(f"criterion_{name}", value, detail)
            report = report.add(f"criterion_{name}", lattice_pass.weigh(system, data, own).value)
        models[name] = Gendered(system.mixtures, selector.mixtures)
    return parent.with_part(Genders(models)), report
