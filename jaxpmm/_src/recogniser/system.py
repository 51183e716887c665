"""Everything that training makes: one immutable record, which each stage extends."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpmm._src import backend, ragged
from jaxpmm._src.adaptation import transforms as speaker_transforms
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.adaptation.regression import RegressionTree
from jaxpmm._src.adaptation.stack import AdaptOptions
from jaxpmm._src.data import arpa, ngram
from jaxpmm._src.data.types import Lexicon, NGram, PathLike
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.decoding.dense import DenseModel
from jaxpmm._src.decoding.scorer import HostModel, Scorer, with_stream
from jaxpmm._src.decoding.spline_scorer import spline_scoring
from jaxpmm._src.errors import require_one_of
from jaxpmm._src.gaussians.linear import LinearModel, model_of
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.hmm.tree import Tree
from jaxpmm._src.precision import update
from jaxpmm._src.recogniser.front import FrontEnd
from jaxpmm._src.recogniser.projection import Projection
from jaxpmm._src.scoring.calibration import Calibration
from jaxpmm._src.subspace.passes import Subspace
from jaxpmm._src.varying import scaled, splines, trajectory, weights
from jaxpmm._src.varying.cascade import Cascade
from jaxpmm._src.varying.cascade_ascent import Ascent
from jaxpmm._src.varying.stream import Stream


@dataclasses.dataclass(frozen=True)
class PassOptions:
    """How the passes before the last supervise adaptation.

    Attributes:
      passes: How often to decode and then estimate.
      supervision: "path" for the best path, or "lattice" for the posteriors of all paths.
      silence_weight: The weight of silent frames.
      min_frames: A speaker with fewer frames of speech is not adapted to.
      beam: Of these passes, which need not be as good as the last.
      max_active: Their cap on active states.
      most_frames: If positive, the last pass reads about this many frames of a speaker, and those before it a third.
      clip_tau: If positive, the SAT transform of a speaker with under five times this many frames starts among the
        training speakers' transforms, and a prior of this many frames holds it near there. Lower `min_frames` too.
    """

    passes: int = 2
    supervision: str = "lattice"
    silence_weight: float = 0.05
    min_frames: float = 500.0
    beam: float = 10.0
    max_active: int = 1000
    most_frames: int = 0
    clip_tau: float = 0.0

    def __post_init__(self) -> None:
        require_one_of("supervision", self.supervision, ("path", "lattice"))


class Adaptive(NamedTuple):
    """What a speaker-adaptively trained system needs in order to meet a new speaker.

    Attributes:
      first: The speaker-independent system. It also decodes speakers who say too little.
      mixtures: The ML model under which the CMLLR transform is estimated, as in training.
      transform: The form of the transform.
      approximate: Whether to estimate it on a diagonal stand-in for `mixtures`.
      passes: The passes that supervise it. They keep the scales of `first.search`.
      fallback: The search of `first` when its result is final, once that has been tuned.
      basis: [K, d, d + 1], the directions in which the training speakers' transforms lie, if `passes` asks for them.
    """

    first: "System"
    mixtures: Mixtures
    transform: TransformOptions
    approximate: bool
    passes: PassOptions
    fallback: SearchOptions | None = None
    basis: np.ndarray | None = None

    @property
    def unadapted(self) -> "System":
        return self.first.replace(search=self.fallback or self.first.search)


class Adaptation(NamedTuple):
    """Transforms over a regression tree, estimated last of all for each test speaker; and how a cascade is adapted.

    Once the system's own search has been tuned, `search` keeps the one that supervised `dev`. An adapted model repeats
    its supervision under any scales, so its lattices cannot say which are good for supervising.
    """

    tree: RegressionTree
    options: AdaptOptions
    passes: PassOptions
    cascade: Ascent | None = None
    search: SearchOptions | None = None


class Gendered(NamedTuple):
    """A gender's model, and the ML model by whose likelihood it is chosen."""

    mixtures: Mixtures
    selector: Mixtures


class Speaker(NamedTuple):
    """What a system has learnt of a speaker: a SAT `transform` [d, d + 1], a gender, further transforms, a cascade."""

    transform: np.ndarray | None = None
    gender: str | None = None
    adaptation: speaker_transforms.SpeakerTransforms | None = None
    cascade: Cascade | None = None


@backend.twin(HostModel)
def linear_scoring(model: LinearModel) -> Callable[[np.ndarray], Scorer]:
    """A function from rows to their scores: of every state or, on the host, of those that the search asks for."""
    return DenseModel(model)


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A recogniser, but for its language model.

    Static features go through `projection` and a speaker's transform to become *frames*. The parts
    that vary in time turn those into *rows*, which are what the model scores.

    Attributes:
      front: From audio to static features.
      projection: From those to frames.
      dictionary: The lexicon, with its probabilities.
      tree: From phones in context to tied states.
      mixtures: The Gaussians of each tied state.
      loops: [S], each tied state's self-loop probability.
      consensus: Whether the output is the consensus of the confusion network, not the best path.
      calibration: Turns a word's posterior into a confidence.
      smoothing: The frames of its state's covariance that each component's ML statistics get.
      diagonal_smoothing: The frames of its own diagonal that they get.
      language: A language model that takes the place of the graph's in the lattices.
      subspace: A second acoustic model, which rescores the lattices.
      stream: A second model of the states, on shifted frames, whose scores are interpolated with the mixtures'.
    """

    front: FrontEnd
    projection: Projection
    dictionary: Dictionary
    tree: Tree
    loops: np.ndarray
    mixtures: Mixtures
    search: SearchOptions = dataclasses.field(default_factory=SearchOptions)
    adaptive: Adaptive | None = None
    trajectory: "trajectory.Trajectory | None" = None
    weights: "weights.VaryingWeights | None" = None
    splines: "splines.Splines | None" = None
    genders: dict[str, Gendered] = dataclasses.field(default_factory=dict)
    adaptation: Adaptation | None = None
    consensus: bool = False
    calibration: Calibration = Calibration()  # noqa: RUF009
    smoothing: float = 0.0
    diagonal_smoothing: float = 0.0
    language: NGram | None = None
    subspace: Subspace | None = None
    stream: Stream | None = None

    def replace(self, **changes: object) -> "System":
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def searching(self, search: SearchOptions) -> "System":
        """The system with another search, in its earlier passes too."""
        adaptive = self.adaptive and self.adaptive._replace(first=self.adaptive.first.searching(search))
        adaptation = self.adaptation and self.adaptation._replace(search=None)
        return self.replace(search=search, adaptive=adaptive, adaptation=adaptation)

    def with_words(self, lexicon: Lexicon) -> "System":
        """The system with further words, or other pronunciations, in its first pass too."""
        adaptive = self.adaptive and self.adaptive._replace(first=self.adaptive.first.with_words(lexicon))
        language = self.language and ngram.with_words(self.language, lexicon.keys() - self.dictionary.index.keys())
        return self.replace(dictionary=self.dictionary.extended(lexicon), adaptive=adaptive, language=language)

    def with_language(self, path: PathLike) -> "System":
        """The system with an ARPA file's model to rescore its lattices."""
        return self.replace(language=arpa.read_arpa(path, dict.fromkeys(self.dictionary.words[2:], ()), rescoring=True))

    def static(self) -> "System":
        """The system with plain mixtures: nothing varies in time or rescores, and only the SAT transform adapts."""
        optional = dict.fromkeys(("trajectory", "weights", "splines", "adaptation", "language", "subspace", "stream"))
        return self.replace(genders={}, **optional)

    @property
    def dimension(self) -> int:
        return self.projection.dimension

    @property
    def scaled(self) -> bool:
        """Whether the rows carry pMPE's precision scale."""
        return self.trajectory is not None and self.trajectory.scaled

    def frames(self, statics: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """The projected frames, before any speaker's transform."""
        return self.projection(statics[:, : self.front.dimension], lengths)

    def rows(self, frames: np.ndarray, statics: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
        """What the model scores, from the (transformed) `frames` of utterances end to end."""
        offsets = ragged.offsets_of([len(frames)] if lengths is None else lengths)
        rows = frames if self.trajectory is None else trajectory.vary(self.trajectory, frames, offsets)
        if self.weights is not None:
            rows = weights.with_contexts(self.weights, frames, offsets, rows)
        return rows if self.splines is None else np.column_stack([rows, self.conditioning(statics)])

    def conditioning(self, statics: np.ndarray) -> np.ndarray:
        """The conditioning value of each frame and dimension. A delta takes that of its static."""
        values = statics[:, -self.front.given :] if self.front.given else statics[:, self.front.dimension :]
        return values[:, np.arange(self.dimension) % values.shape[1]]

    def with_mixtures(self, **changes: object) -> "System":
        """A copy with these fields of its mixtures changed."""
        return self.replace(mixtures=jax.device_get(dataclasses.replace(self.mixtures, **changes)))  # type: ignore[arg-type]

    def mixtures_for(self, speaker: Speaker) -> Mixtures:
        return self.genders[speaker.gender].mixtures if speaker.gender else self.mixtures

    def linear(self, speaker: Speaker = Speaker()) -> LinearModel:  # noqa: B008
        """The model of the rows. It does not serve splines, which are quicker scored directly."""
        mixtures = self.mixtures_for(speaker)
        if self.adaptation and speaker.adaptation is not None:
            if not self.scaled and self.weights is None:
                return speaker_transforms.adapted_model(mixtures, self.adaptation.tree, speaker.adaptation)
            mixtures = speaker_transforms.adapted_means(mixtures, self.adaptation.tree, speaker.adaptation)
        isotropic = self.trajectory is not None and self.trajectory.options.isotropic
        model = scaled.varying_model(mixtures, True, isotropic=isotropic) if self.scaled else model_of(mixtures)
        return model if self.weights is None else weights.weighted_model(model, mixtures, self.weights)

    def scoring(self, speaker: Speaker = Speaker()) -> Callable[[np.ndarray], Scorer]:  # noqa: B008
        """A function from one utterance's rows to its scores."""
        if self.splines is not None:
            return spline_scoring(self.mixtures, self.splines)
        first, stream = linear_scoring(self.linear(speaker)), self.stream
        if stream is None:
            return first
        if speaker.cascade and self.adaptation and self.adaptation.cascade:
            stream = dataclasses.replace(stream, cascade=speaker.cascade)
        joined = with_stream(stream.parameters, 1 - stream.weight)
        return lambda rows: joined(first(rows), stream.features(rows[:, : self.dimension]))

    @property
    def num_gaussians(self) -> int:
        return int(np.isfinite(self.mixtures.log_weights).sum())

    @property
    def num_parameters(self) -> int:
        """The free parameters of the projection and the output densities."""
        live = np.isfinite(self.mixtures.log_weights)
        static = int(update.num_parameters(self.mixtures.gaussians, live)) + self.num_gaussians - self.tree.num_states
        total = static * (1 + len(self.genders)) + self.projection.matrix[: self.dimension].size
        total += sum(x.size for x in self.trajectory.projections.values()) if self.trajectory else 0
        total += self.weights.log_ratios[live].size if self.weights else 0
        total += self.subspace.background.num_parameters + self.subspace.model.num_parameters if self.subspace else 0
        total += self.stream.cascade.num_parameters if self.stream else 0
        return total + (self.splines.offsets.size * (1 + (self.splines.scales is not None)) if self.splines else 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Combination:
    """Several systems whose outputs are joined (Sim, 2006, section 8.5).

    Attributes:
      branches: The first is adapted by its own passes.
      weights: Of the branches.
      method: "cnc" joins confusion networks, and "rover" best paths.
      rescore: Whether a branch with the first's tree rescores its lattices, in place of decoding.
      cross_adapt: Whether the first branch is then adapted to the second's output, and run again.
      calibration: As for `System`.
      supervise: Whether the others are adapted to the first's output, or by passes of their own.
    """

    branches: tuple[System, ...]
    weights: tuple[float, ...]
    method: str = "cnc"
    rescore: bool = False
    cross_adapt: bool = True
    calibration: Calibration = Calibration()  # noqa: RUF009
    supervise: bool = True


Model = System | Combination


def branches_of(model: Model) -> tuple[System, ...]:
    return model.branches if isinstance(model, Combination) else (model,)


def with_branches(model: Model, branches: Sequence[System]) -> Model:
    return dataclasses.replace(model, branches=tuple(branches)) if isinstance(model, Combination) else branches[0]
