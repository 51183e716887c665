"""The kinds of step that a config can name."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps import (
    cascade,
    class_sat,
    discriminative,
    families,
    flat_start,
    retraining,
    sat,
    subspace,
    tied_states,
    time_varying,
    untranscribed,
    variable_parameters,
    words,
)
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.data import Data


@dataclasses.dataclass(frozen=True)
class CombinationOptions:
    """A system of several passes: the parent makes lattices, the branches adapt to them, and all are joined.

    Attributes:
      branches: The names of the other systems.
      weights: One for the parent and one for each branch; by default they are equal.
      method: "cnc" joins confusion networks, and "rover" best paths.
      rescore: Whether a branch with the parent's tree rescores its lattices, in place of decoding.
      cross_adapt: Whether the parent is then adapted to the first branch's output, and run again.
      supervise: Whether the branches adapt to the parent's output. If not, each makes all its own passes.
    """

    branches: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()
    method: str = "cnc"
    rescore: bool = False
    cross_adapt: bool = True
    supervise: bool = True

    def __post_init__(self) -> None:
        require_one_of("method", self.method, ("cnc", "rover"))
        if self.weights and (len(self.weights) != len(self.branches) + 1 or min(self.weights) <= 0):
            raise InputError("weights needs a positive number for the parent, and one for each branch")


StepFunction = Callable[[System, Data, Any], tuple[System, Report]]


class Kind(NamedTuple):
    """A step's options and its function. A combination trains nothing, and has none."""

    options: type
    train: StepFunction | None


KINDS = {
    "flat_start": Kind(flat_start.FlatStartOptions, flat_start.flat_start),
    "tree": Kind(tied_states.TreeOptions, tied_states.tied_states),
    "homophones": Kind(words.HomophoneOptions, words.rank_homophones),
    "projection": Kind(tied_states.ProjectionOptions, tied_states.projected),
    "retrain": Kind(retraining.RetrainOptions, retraining.retrain),
    "perturb": Kind(retraining.PerturbOptions, retraining.perturb),
    "family": Kind(families.FamilyOptions, families.family),
    "single": Kind(families.SingleOptions, families.single),
    "mix_up": Kind(families.MixUpOptions, families.mix_up),
    "discriminative": Kind(discriminative.EbwOptions, discriminative.discriminative),
    "gender": Kind(discriminative.GenderOptions, discriminative.gender_dependent),
    "sat": Kind(sat.SatOptions, sat.sat),
    "class_sat": Kind(class_sat.ClassSatOptions, class_sat.class_sat),
    "adaptation": Kind(sat.AdaptationOptions, sat.adaptation),
    "trajectory": Kind(time_varying.TrajectoryTrainingOptions, time_varying.trajectories),
    "weights": Kind(time_varying.WeightOptions, time_varying.varying_weights),
    "splines": Kind(variable_parameters.SplineOptions, variable_parameters.variable_parameters),
    "subspace": Kind(subspace.SubspaceOptions, subspace.subspace),
    "cascade": Kind(cascade.CascadeOptions, cascade.cascade),
    "lattice_free": Kind(cascade.LatticeFreeOptions, cascade.lattice_free),
    "untranscribed": Kind(untranscribed.UntranscribedOptions, untranscribed.untranscribed),
    "consensus": Kind(words.ConsensusOptions, words.consensus),
    "language": Kind(words.LanguageOptions, words.language),
    "combination": Kind(CombinationOptions, None),
}
BUILT_IN = tuple(KINDS)


def register_step(kind: str, options: type) -> Callable[[StepFunction], StepFunction]:
    """Decorates `function(system, data, options) -> (system, report)`, so that `jaxpmm.step(kind)` can name it.

    Args:
      kind: Its name in configs.
      options: A frozen dataclass whose fields all have defaults. They become the step's keys.
    """
    if kind in BUILT_IN:
        raise InputError(f"the kind of step {kind!r} is taken")
    if not dataclasses.is_dataclass(options):
        raise InputError(f"the options of the step {kind!r} must be a dataclass")

    def register(function: StepFunction) -> StepFunction:
        KINDS[kind] = Kind(options, function)
        return function

    return register
