"""Choosing the search scales on `dev`, and scoring each set."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Scales
from jaxpmm._src.recogniser import finders, outputs, passes
from jaxpmm._src.recogniser.combination import Model, branches_of
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.refinements import Adaptation, Genders
from jaxpmm._src.recogniser.speaker import Speaker
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.runtime import decodes
from jaxpmm._src.runtime.context import Context
from jaxpmm._src.runtime.decodes import Decoded
from jaxpmm._src.scoring import scoring
from jaxpmm._src.scoring.calibration import Calibration, normalised_cross_entropy
from jaxpmm._src.steps.selection import errors
from jaxpmm._src.training.chunks import Item
from jaxpmm._src.varying.trajectory import Trajectory

_FALLBACK_FRAMES = 120_000  # Enough of `dev` to tune the unadapted system, which few speakers need.


@dataclasses.dataclass(frozen=True)
class TuningOptions:
    """The grid that is tried on the lattices of `dev`. The other sets are then decoded afresh with the best point.

    Attributes:
      lm_scale_factors: Multiples of the search's `lm_scale`.
      insertion_penalties: The penalties for each word.
      smoothing: The width, in steps of the grid, over which a quadratic is fitted to the errors.
    """

    lm_scale_factors: tuple[float, ...] = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.35, 1.5)
    insertion_penalties: tuple[float, ...] = (-0.5, 0.0, 0.5, 1.0, 1.5, 2.0)
    smoothing: float = 1.2


class Evaluation(NamedTuple):
    """The tuned model, and for each set its figures and hypotheses."""

    model: Model
    figures: dict[str, dict[str, Any]]
    hypotheses: dict[str, dict[str, list[str]]]


def smoothed(table: np.ndarray, width: float) -> np.ndarray:
    """Replaces each entry by that of a quadratic fitted around it, with Gaussian weights of `width` steps.

    A weighted mean would raise the floor of a valley more than the table's edge, and so favour the edge.
    """
    points = np.argwhere(np.ones(table.shape))

    def at(point: np.ndarray) -> float:
        x, y = (points - point).T
        weights = np.exp(-(x**2 + y**2) / (4 * width**2))
        terms = np.array([np.ones(len(x)), x, y, x * x, x * y, y * y])
        return np.linalg.lstsq((terms * weights).T, table.ravel() * weights)[0][0]

    return np.array([at(point) for point in points]).round(6).reshape(table.shape) if width > 0 else table


def _tuned(system: System, decoded: Decoded, options: TuningOptions) -> System:
    search = system.search.options
    grid = [Scales(search.lm_scale * f, p) for f in options.lm_scale_factors for p in options.insertion_penalties]
    parts = (errors(h.lattice, system, item.words, grid) for item, (h,), _ in decoded.hypotheses())
    table = cluster.total(sum(parts, np.zeros(len(grid)))).reshape(len(options.lm_scale_factors), -1)
    # A small set's errors are ragged, and the middle of a good region carries over better than its best point.
    best = grid[int(smoothed(table, options.smoothing).argmin())]
    # A lower scale would narrow the beam in acoustic terms, and add search errors that the lattices did not have.
    beam = search.beam * max(1.0, search.lm_scale / best.lm_scale)
    if adaptation := system.part(Adaptation):
        system = system.with_part(adaptation.replace(search=search))
    return system.replace(options=dataclasses.replace(search, beam=beam, **best._asdict()))


def _fit(system: System, score: Callable[[np.ndarray], Scorer], item: Item, speaker: Speaker) -> np.ndarray:
    """The log-likelihood of the aligned reference, in the space that the projection starts from, and its frames."""
    statics = item.statics()
    find = finders.aligning([item.words])(system, system.search.options)
    path = find(0, score(passes.rows_of(system, statics, speaker)))
    if path is None:
        return np.zeros(2)
    jacobian = 0 if speaker.transform is None else len(statics) * np.linalg.slogdet(speaker.transform[:, :-1])[1]
    return np.array(
        [
            path.acoustic.sum() + jacobian + system.projection.remainder(statics),
            len(statics),
        ]
    )


def _score(context: Context, decoded: Decoded, name: str) -> tuple[dict[str, Any], dict[str, list[str]], np.ndarray]:
    """A set's figures, its hypotheses, and each hypothesised word's (posterior, whether it is right)."""
    model, first = decoded.model, branches_of(decoded.model)[0]
    vocabulary, index = first.dictionary.words, first.dictionary.index
    plain = isinstance(model, System) and name == "dev"
    plain = plain and not (first.part(Trajectory) or first.part(CascadeScorer))  # A shift has no Jacobian.
    shared = first.scoring() if plain and not (first.part(Genders) or first.part(Adaptation)) else None

    scorings: dict[str, Callable[[np.ndarray], Scorer]] = {}

    def own(name: str, speaker: Speaker) -> Callable[[np.ndarray], Scorer]:
        return scorings.get(name) or scorings.setdefault(name, first.scoring(speaker))

    def one(job: tuple[Item, tuple[Hypothesis, ...], Speaker]) -> tuple[str, tuple[list[str], list[float]], np.ndarray]:
        item, hypotheses, speaker = job
        said, lattice = outputs.words(model, hypotheses), hypotheses[0].lattice
        oracle = paths.oracle_errors(lattice, [index.get(w, -1) for w in item.words]) if lattice else len(item.words)
        fit = _fit(first, shared or own(item.speaker, speaker), item, speaker) if plain and lattice else np.zeros(2)
        sums = np.array([oracle, item.length * paths.density(lattice) if lattice else 0, item.length, *fit])
        return item.utterance.id, ([vocabulary[w.word] for w in said], [w.posterior for w in said]), sums

    rows = list(threads.imap(one, decoded.hypotheses()))
    found = cluster.merged({key: said for key, said, _ in rows})
    oracle, arcs, frames, log_likelihood, aligned = cluster.total(sum((row[2] for row in rows), np.zeros(5)))
    references = {utterance.id: utterance.words or () for utterance in context.corpus.sets[name]}
    hypotheses = {key: found[key][0] for key in references}
    score = scoring.score(references, hypotheses, {u.id: u.speaker for u in context.corpus.sets[name]})
    right = [
        a == b for key in references for a, b in scoring.align_words(references[key], hypotheses[key]) if b is not None
    ]
    judged = np.array([[p for key in references for p in found[key][1]], right], float)
    figures = {
        key: getattr(score, key) for key in ("wer", "errors", "words", "substitutions", "deletions", "insertions")
    }
    figures |= {
        "speaker_errors": {speaker: counts.errors for speaker, counts in score.by_speaker.items()},
        "decode_seconds": decoded.seconds,
        "oracle_wer": 100 * oracle / max(score.words, 1),
        "density": arcs / max(frames, 1),
    }
    figures |= first.search.scales._asdict() | ({"rescored": True} if decoded.rescored else {})
    return figures | ({"log_likelihood": log_likelihood / aligned} if aligned else {}), hypotheses, judged


def evaluate(
    context: Context, model: Model, sets: Sequence[str], options: TuningOptions, maker: System | None = None
) -> Evaluation:
    """Tunes on `dev`, if there is one, and then decodes the other sets afresh with those settings.

    On `dev`, a system with the graph of `maker` rescores that one's lattices.
    """
    figures, hypotheses, judged = {}, {}, {}
    if "dev" in context.corpus.sets:
        decoded = decodes.decode(context, model, "dev", maker=maker)
        if isinstance(model, System):
            model = _tuned(model, decoded, options)
            if model.adaptive:
                first, frames = (
                    model.adaptive.first,
                    sum(item.length for item in context.features.items(model.front, "dev")),
                )
                first = _tuned(first, decodes.decode(context, first, "dev", 1 + frames // _FALLBACK_FRAMES), options)
                model = model.with_part(model.adaptive.replace(fallback=first.search.options))
        figures["dev"], hypotheses["dev"], judged["dev"] = _score(context, decoded._replace(model=model), "dev")
        model = model.replace(calibration=Calibration.fit(judged["dev"][0], judged["dev"][1] > 0))
    for name in sets:
        if name != "dev":
            figures[name], hypotheses[name], judged[name] = _score(context, decodes.decode(context, model, name), name)
    for name, (posteriors, right) in judged.items():
        figures[name]["confidence_nce"] = normalised_cross_entropy(model.calibration(posteriors), right > 0)
    return Evaluation(model, figures, hypotheses)
