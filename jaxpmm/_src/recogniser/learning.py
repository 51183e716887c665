"""What an aligner learns from the speech that it aligns: MAP for the language, and CMLLR for each speaker and room."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src import progress, ragged, threads
from jaxpmm._src.adaptation import speakers as cmllr
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.aligning import boundaries
from jaxpmm._src.aligning.best_path import Path, best_path
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.discriminative import ebw
from jaxpmm._src.gaussians import observe, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.precision import update
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.recogniser.speaker import PassOptions, Speaker
from jaxpmm._src.recogniser.system import Adaptive, System

# The weights of the priors, in seconds of speech: for each Gaussian, and for a speaker's transform.
_MAP_SECONDS, _CMLLR_SECONDS = 0.15, 10.0
_CORRECTED = 3.0  # A frame that a person has placed counts as so many.
_ITERATIONS, _SPEAKER_SECONDS, _LEAST_SECONDS, _SILENCE_WEIGHT = 3, 120, 1.0, 0.05


class Stretch(NamedTuple):
    """Static features and the `words` that are said in them, or else a `path` whose phones a person has placed."""

    statics: np.ndarray
    words: Sequence[str] = ()
    path: Path | None = None


def is_plain(system: System) -> bool:
    """Whether it is mixtures on projected frames. Other systems bring their own ways to adapt."""
    return len(system.transforms) == 1 and not system.acoustics.refinements


def _aligned(
    system: System, scoring: Callable[[np.ndarray], Scorer], stretches: Sequence[Stretch]
) -> tuple[np.ndarray, Pairs]:
    """The frames end to end, and their states."""

    def one(stretch: Stretch) -> tuple[np.ndarray, Pairs]:
        rows, fixed = system.rows(stretch.statics), stretch.path is not None
        scores, rate = system.tempered(scoring(rows)), 1 / system.front.frame_shift
        if not (path := stretch.path or best_path(system.dictionary, system.tree, system.loops, stretch.words, scores)):
            return rows, Pairs.aligned(np.full(len(rows), -1))
        found = boundaries.refined(path, system.tree, system.loops, scores, stretch.statics, rate, fixed)
        aligned = Pairs.aligned(np.repeat(path.states, boundaries.in_frames(path, found.times).durations))
        return rows, aligned._replace(weights=aligned.weights * np.float32(_CORRECTED if fixed else 1))

    rows, found = zip(*threads.imap(one, stretches))
    return np.concatenate(rows), Pairs.joined(found, ragged.offsets_of([len(own) for own in rows]))


def for_language(system: System, stretches: Sequence[Stretch]) -> System:
    """The MAP estimate of a plain system's mixtures (Gauvain and Lee, 1994), with itself as the prior."""
    prior, tau = system.mixtures, _MAP_SECONDS / system.front.frame_shift
    live = np.isfinite(prior.log_weights)
    prior_counts = tau * np.exp(prior.log_weights) * np.bincount(prior.states, live)[prior.states]
    for _ in progress.bar(range(_ITERATIONS if any(own.words for own in stretches) else 1), "adapting"):
        sums = pairs.accumulate(system.linear(), *_aligned(system, system.scoring(), stretches))[0]
        stats = observe.projected_stats(sums, system.dimension)
        smoothed = ebw.map_stats(prior.gaussians, stats, tau)
        gaussians = update.update(prior.gaussians, smoothed, variance_floor(smoothed, prior.gaussians))[0]
        log_weights = update.update_weights(stats.count + prior_counts, prior.states, prior.num_states, live)
        system = system.with_mixtures(gaussians=gaussians, log_weights=log_weights)
    return system


def for_speakers(system: System, speech: Mapping[str, Sequence[Stretch]]) -> tuple[System, dict[str, Speaker]]:
    """A plain system that now takes a CMLLR transform, and each speaker's."""
    rate, scoring, speakers = 1 / system.front.frame_shift, system.scoring(), {}
    least = dict.fromkeys(("min_count", "min_count_block", "min_count_diagonal"), _LEAST_SECONDS * rate)
    options = TransformOptions(tau=_CMLLR_SECONDS * rate, **least)  # type: ignore[arg-type]
    for name, own in speech.items():
        step = 1 + int(sum(len(stretch.statics) for stretch in own) / rate / _SPEAKER_SECONDS)
        frames, found = _aligned(system, scoring, own[::step])
        found = found.weighted(np.where(system.tree.silence, _SILENCE_WEIGHT, 1))
        stats = cmllr.gather_cmllr(system.mixtures, frames, found, approximate=True)
        speakers[name] = Speaker(cmllr.estimate_cmllr(system.mixtures, [stats], options)[0][0])
    basis = np.zeros((0, system.dimension, system.dimension + 1), np.float32)
    return system.then(Adaptive(system, system.mixtures, basis, options, True, PassOptions())), speakers
