"""The kinds of step that a config can name."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recipes import (
    discriminative,
    families,
    flat_start,
    retraining,
    sat,
    tied_states,
    time_varying,
    variable_parameters,
)
from jaxpmm._src.recipes.trainer import Trainer


@dataclasses.dataclass(frozen=True)
class ConsensusOptions:
    """Outputs the consensus of each lattice's confusion network, in place of its best path."""


@dataclasses.dataclass(frozen=True)
class HomophoneOptions:
    """Where the language model cannot choose between homophones, takes the commoner in the training transcripts."""


def _rank_homophones(trainer: Trainer, _: HomophoneOptions) -> None:
    dictionary, train = trainer.system.dictionary, trainer.context.corpus.sets["train"]
    counts = dictionary.count(utterance.words or () for utterance in train)
    trainer.change(dictionary=dictionary.with_homophones_ranked(counts))


@dataclasses.dataclass(frozen=True)
class CombinationOptions:
    """Combines the parent with the systems `branches`. See `Combination`; no `weights` means equal ones."""

    branches: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()
    method: str = "cnc"
    rescore: bool = False
    cross_adapt: bool = True

    def __post_init__(self) -> None:
        require_one_of("method", self.method, ("cnc", "rover"))
        if self.weights and (len(self.weights) != len(self.branches) + 1 or min(self.weights) <= 0):
            raise InputError("weights needs a positive number for the parent, and one for each branch")


class Kind(NamedTuple):
    """A step's options, and the function that changes a trainer. A combination trains nothing, and has none."""

    options: type
    train: Callable[[Trainer, Any], None] | None


KINDS = {
    "flat_start": Kind(flat_start.FlatStartOptions, flat_start.flat_start),
    "tree": Kind(tied_states.TreeOptions, tied_states.tied_states),
    "homophones": Kind(HomophoneOptions, _rank_homophones),
    "projection": Kind(tied_states.ProjectionOptions, tied_states.projected),
    "retrain": Kind(retraining.RetrainOptions, retraining.retrain),
    "perturb": Kind(retraining.PerturbOptions, retraining.perturb),
    "family": Kind(families.FamilyOptions, families.family),
    "single": Kind(families.SingleOptions, families.single),
    "discriminative": Kind(discriminative.EbwOptions, discriminative.discriminative),
    "gender": Kind(discriminative.GenderOptions, discriminative.gender_dependent),
    "sat": Kind(sat.SatOptions, sat.sat),
    "adaptation": Kind(sat.AdaptationOptions, sat.adaptation),
    "trajectory": Kind(time_varying.TrajectoryTrainingOptions, time_varying.trajectories),
    "weights": Kind(time_varying.WeightOptions, time_varying.varying_weights),
    "splines": Kind(variable_parameters.SplineOptions, variable_parameters.variable_parameters),
    "consensus": Kind(ConsensusOptions, lambda trainer, _: trainer.change(consensus=True)),
    "combination": Kind(CombinationOptions, None),
}
