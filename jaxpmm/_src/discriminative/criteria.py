"""The discriminative criteria. Each is a function of one utterance's competitors, and its gradient is the weights."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array
from jaxpmm._src.discriminative import lattice_weights
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.hmm.labels import UNITS


class Competitors(NamedTuple):
    """One utterance's lattice of A arcs, and its reference. The arcs are laid out as `mpe_weights` says.

    Attributes:
      source: [A].
      target: [A].
      word: [A], with 0 for no word.
      scores: [A], scaled and boosted.
      accuracies: [A], in the criterion's unit.
      reference: The score of the aligned transcript, scaled and boosted alike.
      words: [K], the transcript, padded with 0.
    """

    source: Array
    target: Array
    word: Array
    scores: Array
    accuracies: Array
    reference: Array
    words: Array


class Weights(NamedTuple):
    """An objective, and its gradient in the scores. MCE's is divided by the slope of its sigmoid in them.

    Attributes:
      arcs: [A], signed. Positive weights belong to the numerator and negative ones to the denominator.
      reference: The weight on every frame of the reference.
      objective: To be maximised. It is summed over the utterance, not normalised.
    """

    arcs: Array
    reference: Array
    objective: Array


Objective = Callable[[Competitors, "Criterion"], Array]


class Definition(NamedTuple):
    objective: Objective
    unit: str
    perfect: float
    per_utterance: bool


_DEFINITIONS: dict[str, Definition] = {}


def register_criterion(
    name: str, unit: str = "phone", perfect: float = 1.0, per_utterance: bool = False
) -> Callable[[Objective], Objective]:
    """Decorates `objective(competitors, criterion)`, a differentiable scalar, so that a step can name it.

    Args:
      name: The value of a step's `criterion`.
      unit: Of the accuracies: "phone" or "word" for Povey's approximation; "state" or "frame_phone" to count frames.
      perfect: The normalised objective of a model that makes no errors.
      per_utterance: Whether to normalise by the number of utterances, and not of the reference's units.
    """
    require_one_of("a criterion's unit", unit, UNITS)

    def register(objective: Objective) -> Objective:
        known = _DEFINITIONS[name].objective if name in _DEFINITIONS else objective
        if known.__module__ == __name__ and known is not objective:
            raise InputError(f"the criterion name {name!r} is taken")
        _DEFINITIONS[name] = Definition(objective, unit, perfect, per_utterance)
        return objective

    return register


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A criterion and its settings. An arc scores `acoustic_scale * acoustic + lm_weight * graph - boost * accuracy`.

    Attributes:
      name: "mpe", "mwe", "smbr", "mmi", "mce", or one from `register_criterion`.
      acoustic_scale: About one over the language-model scale.
      lm_weight: The weight of the graph scores.
      boost: Favours competitors with more errors, which asks for a margin.
      mce_slope: The slope of MCE's sigmoid, on unscaled log-likelihoods.
    """

    name: str
    acoustic_scale: float = 1.0
    lm_weight: float = 1.0
    boost: float = 0.0
    mce_slope: float = 1 / 60
    definition: Definition = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.name not in _DEFINITIONS:
            raise InputError(f"there is no criterion {self.name!r}; choose from {', '.join(sorted(_DEFINITIONS))}")
        if not self.acoustic_scale > 0:
            raise InputError(f"the acoustic scale must be positive, not {self.acoustic_scale}")
        object.__setattr__(self, "definition", _DEFINITIONS[self.name])

    def scores(self, acoustic: Array, graph: Array, accuracies: Array) -> Array:
        """The reference is boosted like any path, with all its frames right. So only errors make a margin."""
        return self.acoustic_scale * acoustic + self.lm_weight * graph - self.boost * accuracies


@register_criterion("mpe")
@register_criterion("mwe", "word")
@register_criterion("smbr", "state")
def minimum_risk(lattice: Competitors, _: Criterion) -> Array:
    """The expected accuracy (Povey and Woodland, 2002)."""
    return lattice_weights.expected_accuracy(lattice.source, lattice.target, lattice.scores, lattice.accuracies)


@register_criterion("mmi", "frame_phone", perfect=0.0)
def mutual_information(lattice: Competitors, _: Criterion) -> Array:
    """The log posterior of the reference."""
    return lattice.reference - lattice_weights.log_total(lattice.source, lattice.target, lattice.scores)


@register_criterion("mce", "frame_phone", per_utterance=True)
def classification(lattice: Competitors, criterion: Criterion) -> Array:
    """A sigmoid of the reference's lead over its best rival."""
    rival = lattice_weights.best_rival(lattice.source, lattice.target, lattice.scores, lattice.word, lattice.words)
    return jax.nn.sigmoid(criterion.mce_slope / criterion.acoustic_scale * (lattice.reference - rival))


def takes_rows(criterion: Criterion) -> bool:
    """Whether a lattice's arrays may be the rows [L, G] that `lattice_weights` describes."""
    return criterion.definition.objective in (minimum_risk, mutual_information)


def arc_weights(criterion: Criterion, lattice: Competitors) -> Weights:
    """A criterion's objective for one utterance, and the weights of its arcs and its reference."""

    def objective(scores: Array, reference: Array) -> Array:
        return criterion.definition.objective(lattice._replace(scores=scores, reference=reference), criterion)

    value, (arcs, own) = jax.value_and_grad(objective, (0, 1))(lattice.scores, jnp.asarray(lattice.reference, float))
    # MCE's weights are its gradient in the sigmoid's argument, so that they count frames as the others' do.
    unit = criterion.acoustic_scale / criterion.mce_slope if criterion.name == "mce" else 1
    return Weights(unit * arcs, unit * own, value)
