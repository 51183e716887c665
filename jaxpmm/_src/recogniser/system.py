"""A recogniser as four parts: what makes features, what transforms them, what scores them, and what searches."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeVar

import jax
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.adaptation import cmllr
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.arrays import Array
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.decoding.dense import state_scoring
from jaxpmm._src.decoding.scorer import Scorer, all_scores
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.hmm.tree import KINDS, Tree
from jaxpmm._src.language import arpa, ngram
from jaxpmm._src.lattices.lattice import Scales
from jaxpmm._src.pytrees import STATIC, PyTree
from jaxpmm._src.recogniser import refinements
from jaxpmm._src.recogniser.front import FrontEnd
from jaxpmm._src.recogniser.refinements import Adaptation, Scoring
from jaxpmm._src.recogniser.speaker import PassOptions, Speaker
from jaxpmm._src.records.types import Lexicon, NGram, PathLike
from jaxpmm._src.scoring.calibration import Calibration
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.varying import scaled
from jaxpmm._src.varying.trajectory import Trajectory

_Part = TypeVar("_Part")
_ENCODER_SHARPNESS = 2.25  # Chosen on LibriSpeech's dev, with whisper-base.
_POSITIONS = ("between", "begin", "inside", "end", "single")  # As `hmm.labels` numbers them.


class Transform(Protocol):
    """A `Projection`, an `Adaptive` or a `Trajectory`."""

    def apply(self, frames: np.ndarray, lengths: np.ndarray, speakers: Sequence[Speaker]) -> np.ndarray:
        """New frames for utterances of these `lengths` [U], end to end, given the speaker of each or of none."""


class Adaptive(PyTree):
    """Each speaker's CMLLR transform, and what a speaker-adaptively trained system needs in order to find a new one's.

    Attributes:
      first: The speaker-independent system. It also decodes speakers who say too little.
      mixtures: The ML model under which the transform is estimated, as in training.
      basis: [K, d, d + 1], the directions in which the training speakers' transforms lie.
      transform: The form of the transform.
      approximate: Whether to estimate it on a diagonal stand-in for `mixtures`.
      passes: The passes that supervise it. They keep the scales of `first.search`.
      fallback: The search of `first` when its result is final, once that has been tuned.
    """

    first: "System"
    mixtures: Mixtures
    basis: np.ndarray
    transform: TransformOptions = dataclasses.field(metadata=STATIC)
    approximate: bool = dataclasses.field(metadata=STATIC)
    passes: PassOptions = dataclasses.field(metadata=STATIC)
    fallback: SearchOptions | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def unadapted(self) -> "System":
        return self.first.replace(options=self.fallback or self.first.search.options)

    def apply(self, frames: np.ndarray, lengths: np.ndarray, speakers: Sequence[Speaker]) -> np.ndarray:
        frames, offsets = frames.copy(), ragged.offsets_of(lengths)
        for _, group in itertools.groupby(range(len(speakers)), lambda i: id(speakers[i].transform)):
            own = list(group)
            if (transform := speakers[own[0]].transform) is not None:
                span = slice(offsets[own[0]], offsets[own[-1] + 1])
                frames[span] = cmllr.transformed(transform, frames[span])
        return frames


class Acoustics(PyTree):
    """What scores the frames.

    Attributes:
      tree: From phones in context to tied states.
      loops: [S], each tied state's self-loop probability.
      mixtures: The Gaussians of each tied state.
      refinements: Varying weights, MLLR, genders' models, splines, a cascade or a subspace model.
      smoothing: The frames of its state's covariance that each component's ML statistics get.
      diagonal_smoothing: The frames of its own diagonal that they get.
    """

    tree: Tree = dataclasses.field(metadata=STATIC)
    loops: np.ndarray
    mixtures: Mixtures
    refinements: tuple[Any, ...] = ()
    smoothing: float = dataclasses.field(default=0.0, metadata=STATIC)
    diagonal_smoothing: float = dataclasses.field(default=0.0, metadata=STATIC)


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """What finds the words. The graph's own language model is kept beside the system, since training needs none.

    Attributes:
      dictionary: The lexicon, with its probabilities.
      options: The beams and the scales.
      language: A language model that takes the place of the graph's in the lattices.
      consensus: Whether the output is the consensus of the confusion network, not the best path.
      calibration: Turns a word's posterior into a confidence.
    """

    dictionary: Dictionary
    options: SearchOptions = dataclasses.field(default_factory=SearchOptions)
    language: NGram | None = None
    consensus: bool = False
    calibration: Calibration = Calibration()  # noqa: RUF009

    @property
    def scales(self) -> Scales:
        return self.options.scales


class System(PyTree):
    """A trained model. Its leaves are floats, so `jax.grad` and optax take it as it is.

    `mixtures`, `tree`, `loops`, `dictionary` and `projection` are short for those of its parts.

    Attributes:
      front: From audio to static features.
      transforms: From those to the frames: a projection, and then SAT's transform and fMPE's shifts in any order.
      acoustics: From the frames to each state's score.
      search: From the scores to words.
    """

    front: FrontEnd = dataclasses.field(metadata=STATIC)
    transforms: tuple[Transform, ...]
    acoustics: Acoustics
    search: Search = dataclasses.field(metadata=STATIC)

    mixtures = property(lambda self: self.acoustics.mixtures)
    tree = property(lambda self: self.acoustics.tree)
    loops = property(lambda self: self.acoustics.loops)
    dictionary = property(lambda self: self.search.dictionary)
    calibration = property(lambda self: self.search.calibration)
    projection = property(lambda self: self.transforms[0])
    dimension = property(lambda self: self.projection.dimension)

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed: its own, those of its `acoustics` or `search`, or its `projection`."""
        if "projection" in changes:
            changes["transforms"] = changes.pop("projection"), *self.transforms[1:]
        for name, part in (("acoustics", self.acoustics), ("search", self.search)):
            if own := {key: changes.pop(key) for key in list(changes) if key in vars(part)}:
                changes[name] = dataclasses.replace(changes.get(name, part), **own)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def with_mixtures(self, **changes: Any) -> "System":
        """A copy with these fields of its mixtures changed."""
        return self.replace(mixtures=jax.device_get(self.mixtures.replace(**changes)))

    def part(self, kind: type[_Part]) -> _Part | None:
        """Its last transform or its refinement of a kind, such as `varying.Trajectory`."""
        return next((own for own in (*self.transforms[::-1], *self.acoustics.refinements) if type(own) is kind), None)

    def with_part(self, part: Any) -> "System":
        """The system with this refinement, or with this transform in the place of its last of that kind."""
        old, order = self.part(type(part)), list(refinements.KINDS)
        if type(part) not in order:
            return self.replace(transforms=tuple(part if own is old else own for own in self.transforms))
        others = [own for own in self.acoustics.refinements if own is not old]
        return self.replace(refinements=tuple(sorted([*others, part], key=lambda own: order.index(type(own)))))

    def then(self, transform: Transform) -> "System":
        """The system with one more transform, after the others."""
        return self.replace(transforms=(*self.transforms, transform))

    def static(self) -> "System":
        """The system with plain mixtures, and no refinement."""
        return self.replace(refinements=())

    @property
    def adaptive(self) -> Adaptive | None:
        """Its speakers' transform, if it was trained by SAT."""
        return self.part(Adaptive)

    def canonical(self) -> "System":
        """The ML model of a SAT system, whose last transform is the speaker's."""
        assert self.adaptive is not None
        transforms = self.transforms[: self.transforms.index(self.adaptive) + 1]
        return self.static().replace(transforms=transforms, mixtures=self.adaptive.mixtures, language=None)

    def before_speaker(self) -> "System":
        """The plain system, with only those transforms that come before a speaker's."""
        before = itertools.takewhile(lambda own: not isinstance(own, Adaptive), self.transforms)
        return self.static().replace(transforms=tuple(before))

    @property
    def sharpness(self) -> float:
        """How much further apart its scores lie than those of cepstra, for which a config's scales are set."""
        read = self.projection.matrix.shape[1] // (2 * self.projection.context + 1)
        return _ENCODER_SHARPNESS if self.front.encoder and read > self.front.dimension else 1.0

    def tempered(self, scorer: Scorer) -> np.ndarray:
        """Every state's score [T, S], as far apart as those of cepstra, for which the aligner's costs are set."""
        return all_scores(scorer) / np.float32(self.sharpness)

    def searching(self, options: SearchOptions) -> "System":
        """The system with other search options. Its earlier passes get them too, with a scale that suits theirs."""
        system = self.replace(options=options)
        if adaptive := self.adaptive:
            first = adaptive.first.searching(options.sharpened(adaptive.first.sharpness / self.sharpness))
            system = system.with_part(adaptive.replace(first=first))
        return system.with_part(own.replace(search=None)) if (own := self.part(Adaptation)) else system

    def configured(self, options: SearchOptions) -> "System":
        """`searching`, with a config's options."""
        return self.searching(options.sharpened(self.sharpness))

    def with_words(self, lexicon: Lexicon) -> "System":
        """The system with further words, or other pronunciations, in its first pass too."""
        language, new = self.search.language, lexicon.keys() - self.dictionary.index.keys()
        system = self.replace(dictionary=self.dictionary.extended(lexicon))
        if adaptive := self.adaptive:
            system = system.with_part(adaptive.replace(first=adaptive.first.with_words(lexicon)))
        return system.replace(language=language and ngram.with_words(language, new))

    def with_language(self, path: PathLike) -> "System":
        """The system with an ARPA file's model to rescore its lattices."""
        return self.replace(language=arpa.read_arpa(path, dict.fromkeys(self.dictionary.words[2:], ()), rescoring=True))

    def with_encoder(self, name: str) -> "System":
        """The system with its encoder, if it has one, from another folder or name."""
        front = self.front.encoder and dataclasses.replace(self.front, encoder=self.front.encoder.at(name))
        system = self.replace(front=front or self.front)
        return system.with_part(own.replace(first=own.first.with_encoder(name))) if (own := self.adaptive) else system

    def states_of(self, phones: Sequence[str], position: str = "inside") -> np.ndarray:
        """The tied state of each step of the middle one of some phones: three for a triphone.

        Its `position` in its word is "begin", "inside", "end", "single" or, for silence, "between".
        """
        middle, reach = len(phones) // 2, self.tree.reach
        if len(phones) % 2 == 0 or middle < reach:
            raise InputError(f"this tree needs a phone with {reach} more on each side, not {len(phones)} in all")
        require_one_of("position", position, _POSITIONS)
        for phone in phones:
            require_one_of("a phone", phone, self.dictionary.phones)
        window = np.array([[self.dictionary.phones.index(own) for own in phones[middle - reach : middle + reach + 1]]])
        return self.tree.expand(window * KINDS + _POSITIONS.index(position)) // KINDS

    def frames(self, statics: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """What a speaker's transform is given: static features, under all the transforms that come before it."""
        lengths = np.array([len(statics)]) if lengths is None else lengths
        before = self.before_speaker().transforms
        return functools.reduce(lambda frames, own: own.apply(frames, lengths, ()), before, statics)

    def rows(
        self, statics: np.ndarray, lengths: np.ndarray | None = None, speakers: Sequence[Speaker] = ()
    ) -> np.ndarray:
        """What is scored, for utterances end to end. Each row is a frame, then pMPE's scale and any context."""
        rows, lengths = statics, np.array([len(statics)]) if lengths is None else lengths
        for transform in self.transforms:
            given, rows = rows, transform.apply(rows, lengths, speakers)
        observed = given if isinstance(transform, Trajectory) else rows  # A context is read before any last shift.
        inputs = refinements.Inputs(observed, self.front.conditioning(statics), self.front.encoded(statics), lengths)
        more = [x for part in self.acoustics.refinements for x in refinements.columns(part, inputs)]
        return np.column_stack([rows, *more]) if more else rows

    @property
    def scaled(self) -> bool:
        """Whether the rows carry pMPE's precision scale."""
        return isinstance(last := self.transforms[-1], Trajectory) and last.scaled

    def linear(self, speaker: Speaker = Speaker()) -> LinearModel:  # noqa: B008
        """The mixtures as natural parameters, with the features of a row that those multiply."""
        make: refinements.Linear = linear.linearise
        if isinstance(last := self.transforms[-1], Trajectory) and last.scaled:
            make = functools.partial(scaled.varying_model, scaled=True, isotropic=last.options.isotropic)
        for part in self.acoustics.refinements:
            make = refinements.linear(part, make, speaker)
        return make(self.mixtures)

    def log_likelihoods(self, rows: Array) -> Array:
        """Each state's score for rows [T, D] under the mixtures, as [T, S]. It is pure, and can be differentiated."""
        if self.part(Splines):
            raise InputError("this model has splines: score it with varying.spline_log_densities")
        scores = linear.component_scores(self.linear(), rows)
        return linear.state_scores(scores, self.mixtures.states, self.mixtures.num_states)

    def scoring(self, speaker: Speaker = Speaker()) -> Scoring:  # noqa: B008
        """A function from one utterance's rows to the scores that the search reads, with every refinement."""
        scoring = state_scoring(self.linear(speaker))
        for part in self.acoustics.refinements:
            scoring = refinements.scoring(part, scoring, self.mixtures, speaker)
        return scoring

    @property
    def num_gaussians(self) -> int:
        return int(np.isfinite(self.mixtures.log_weights).sum())

    @property
    def num_parameters(self) -> int:
        """The free parameters of the transforms and the output densities."""
        trajectories = [own for own in self.transforms if isinstance(own, Trajectory)]
        matrices = [
            self.projection.matrix[: self.dimension],
            *(x for t in trajectories for x in t.projections.values()),
        ]
        parts = self.mixtures, *self.acoustics.refinements
        return sum(x.size for x in matrices) + sum(refinements.size(part, self.mixtures) for part in parts)
