"""What may be added to a system's mixtures, and the one interface through which each acts.

A refinement answers those of `columns`, `linear`, `scoring` and `size` that concern it. A system holds at most one of
each kind, in the order of `KINDS`, and each wraps those before it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpmm._src.adaptation import transforms
from jaxpmm._src.adaptation.regression import RegressionTree
from jaxpmm._src.adaptation.stack import AdaptOptions
from jaxpmm._src.cascade.cascade_ascent import Ascent
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.decoding.scorer import Scorer, given_scores, with_stream
from jaxpmm._src.gaussians import observe
from jaxpmm._src.gaussians.linear import LinearModel, linearise
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.precision import update
from jaxpmm._src.pytrees import STATIC, PyTree
from jaxpmm._src.recogniser.speaker import PassOptions, Speaker
from jaxpmm._src.splines import spline_scores
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.subspace.passes import Subspace
from jaxpmm._src.varying import weights
from jaxpmm._src.varying.weights import VaryingWeights

Linear = Callable[[Mixtures], LinearModel]
Scoring = Callable[[np.ndarray], Scorer]  # From one utterance's rows to its scores.


class Adaptation(PyTree):
    """Transforms over a regression tree, estimated last of all for each test speaker; and how a cascade is adapted.

    Once the system's own search has been tuned, `search` keeps the one that supervised `dev`. An adapted model repeats
    its supervision under any scales, so its lattices cannot say which are good for supervising.

    The mixtures were `trained` under such transforms if the system has SAT with classes.
    """

    tree: RegressionTree
    options: AdaptOptions = dataclasses.field(metadata=STATIC)
    passes: PassOptions = dataclasses.field(metadata=STATIC)
    cascade: Ascent | None = dataclasses.field(default=None, metadata=STATIC)
    search: SearchOptions | None = dataclasses.field(default=None, metadata=STATIC)
    trained: bool = dataclasses.field(default=False, metadata=STATIC)


class Gendered(NamedTuple):
    """A gender's model, and the ML model by whose likelihood it is chosen."""

    mixtures: Mixtures
    selector: Mixtures


class Genders(PyTree):
    """The models of each gender, by its name."""

    models: dict[str, Gendered]


KINDS: dict[type, str] = {
    VaryingWeights: "weights",
    Adaptation: "mllr",
    Genders: "genders",
    Splines: "splines",
    CascadeScorer: "cascade",
    Subspace: "subspace",  # It is too slow to search with, so `passes` has it rescore the lattices.
}


class Inputs(NamedTuple):
    """Utterances of these `lengths`: their frames, and the front end's conditioning values and encoder's vectors."""

    frames: np.ndarray
    conditioning: np.ndarray
    encoded: np.ndarray
    lengths: np.ndarray


@functools.singledispatch
def columns(part: Any, inputs: Inputs) -> list[np.ndarray]:
    """What it appends to the rows."""
    return []


@functools.singledispatch
def linear(part: Any, inner: Linear, speaker: Speaker) -> Linear:
    """How mixtures become the linear model of the rows."""
    return inner


@functools.singledispatch
def scoring(part: Any, inner: Scoring, mixtures: Mixtures, speaker: Speaker) -> Scoring:
    """How the rows become the states' scores."""
    return inner


@functools.singledispatch
def size(part: Any, mixtures: Mixtures) -> int:
    """Its free parameters."""
    return 0


@size.register
def _(part: Mixtures, _: Mixtures) -> int:
    live = np.isfinite(part.log_weights)
    return int(update.num_parameters(part.gaussians, live) + live.sum()) - part.num_states


@columns.register
def _(part: VaryingWeights, inputs: Inputs) -> list[np.ndarray]:
    return [weights.contexts_of(part, inputs.frames, inputs.lengths).astype(inputs.frames.dtype)]


@linear.register
def _(part: VaryingWeights, inner: Linear, speaker: Speaker) -> Linear:
    return lambda mixtures: weights.weighted_model(inner(mixtures), mixtures, part)


@size.register
def _(part: VaryingWeights, mixtures: Mixtures) -> int:
    return part.log_ratios[np.isfinite(mixtures.log_weights)].size


@linear.register
def _(part: Adaptation, inner: Linear, speaker: Speaker) -> Linear:
    if (own := speaker.adaptation) is None:
        return inner
    if inner is linearise:
        return lambda mixtures: transforms.adapted_model(mixtures, part.tree, own)
    return lambda mixtures: inner(transforms.adapted_means(mixtures, part.tree, own))


@linear.register
def _(part: Genders, inner: Linear, speaker: Speaker) -> Linear:
    return lambda mixtures: inner(part.models[speaker.gender].mixtures if speaker.gender else mixtures)


@size.register
def _(part: Genders, mixtures: Mixtures) -> int:
    return len(part.models) * size(mixtures, mixtures)


def for_each_dimension(conditioning: np.ndarray, dimension: int) -> np.ndarray:
    """Conditioning values as [T, d]. A delta takes that of its static."""
    return conditioning[:, np.arange(dimension) % conditioning.shape[1]]


@columns.register
def _(part: Splines, inputs: Inputs) -> list[np.ndarray]:
    return [for_each_dimension(inputs.conditioning, inputs.frames.shape[1])]


@scoring.register
def _(part: Splines, inner: Scoring, mixtures: Mixtures, speaker: Speaker) -> Scoring:
    return lambda rows: given_scores(spline_scores.state_scores(mixtures, part, *np.split(rows, 2, 1)))


@size.register
def _(part: Splines, mixtures: Mixtures) -> int:
    return part.offsets.size * (1 + (part.scales is not None))


@columns.register
def _(part: CascadeScorer, inputs: Inputs) -> list[np.ndarray]:
    return [inputs.encoded] if part.encoded else []


@linear.register
def _(part: CascadeScorer, inner: Linear, speaker: Speaker) -> Linear:
    def make(mixtures: Mixtures) -> LinearModel:
        model = inner(mixtures)
        return dataclasses.replace(model, expand=observe.without_last(model.expand, part.encoded))

    return make if part.encoded else inner


@scoring.register
def _(part: CascadeScorer, inner: Scoring, mixtures: Mixtures, speaker: Speaker) -> Scoring:
    part = part.replace(cascade=speaker.cascade) if speaker.cascade else part
    joined = with_stream(part.parameters, 1 - part.weight)
    return lambda rows: joined(inner(rows), part.features(part.inputs(rows)))


@size.register
def _(part: CascadeScorer, mixtures: Mixtures) -> int:
    return part.cascade.num_parameters


@size.register
def _(part: Subspace, mixtures: Mixtures) -> int:
    return part.background.num_parameters + part.model.num_parameters
