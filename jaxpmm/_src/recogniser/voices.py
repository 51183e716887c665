"""Telling the voices of a folder or of a long recording apart, so that each is normalised and adapted on its own.

Clips, and pieces of recordings, are clustered by the Bayesian information criterion (Chen and Gopalakrishnan, "Speaker,
environment and channel change detection and clustering via the Bayesian information criterion", 1998).
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.annotations import turns
from jaxpmm._src.corpora.inputs import in_order
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.features.zeros import Clock
from jaxpmm._src.recogniser import batches
from jaxpmm._src.recogniser.front import FrontEnd, FrontOptions
from jaxpmm._src.records.timed import Transcript
from jaxpmm._src.records.types import Utterance

_LONG, _PIECE = 4000, (150, 500)  # Frames. A shorter utterance is taken to have one voice.
_PENALTY = 2.0  # Of each parameter, as a multiple of the criterion's own: neighbouring frames are not independent.
# The criterion also parts one voice by what it says. A voice needs this many loud frames, and this squared distance
# between its mean and any other's, before it gains by being normalised alone.
_LEAST_FRAMES, _LEAST_DISTANCE = 800, 1.0
_AT_ONCE = 400  # Work grows as the square of this.


def _moments(frames: np.ndarray) -> np.ndarray:
    """The sum of [o, 1] [o, 1]' over the louder frames, [d + 1, d + 1]."""
    loud = frames[frames[:, 0] >= np.quantile(frames[:, 0], 0.2)] if len(frames) else frames
    extended = np.column_stack([loud, np.ones(len(loud))])
    return extended.T @ extended


def _sums(moments: np.ndarray, owners: np.ndarray) -> np.ndarray:
    sums = np.zeros((owners.max() + 1, *moments.shape[1:]))
    np.add.at(sums, owners, moments)
    return sums


def _agglomerate(moments: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Joins the pair that loses least, for as long as the criterion gains. Returns a number for each one's cluster."""
    moments, d, owners = moments.copy(), moments.shape[1] - 1, np.arange(len(moments))

    def cost(sums: np.ndarray) -> np.ndarray:
        counts = sums[..., -1:, -1:]
        return counts[..., 0, 0] * np.linalg.slogdet((sums + ridge) / np.maximum(counts, 1))[1] / 2

    def losses(i: int, others: np.ndarray) -> np.ndarray:
        both = moments[i] + moments[others]
        return cost(both) - costs[i] - costs[others] - _PENALTY * d * (d + 3) / 4 * np.log(both[:, -1, -1] + 2)

    costs, table = cost(moments), np.full((len(moments),) * 2, np.inf)
    for i in range(1, len(moments)):
        table[i, :i] = table[:i, i] = losses(i, np.arange(i))
    while table.min() < 0:
        i, j = sorted(divmod(int(table.argmin()), len(table)))
        moments[i] += moments[j]
        owners[owners == j], costs[i], table[j], table[:, j] = i, cost(moments[i]), np.inf, np.inf
        others = np.setdiff1d(owners, i)
        table[i, others] = table[others, i] = losses(i, others)
    return np.unique(owners, return_inverse=True)[1]


def cluster(moments: np.ndarray) -> np.ndarray:
    """The voice of each of N stretches of speech, numbered as they first come, from their moments [N, d + 1, d + 1]."""
    total = moments.sum(0) / max(moments[:, -1, -1].sum(), 1)
    ridge, owners = np.diag(np.append((total.diagonal() - total[-1] ** 2)[:-1] + 1e-6, 1e-6)), list[int]()
    for start in range(0, len(moments), _AT_ONCE):
        owners += (max(owners, default=-1) + 1 + _agglomerate(moments[start : start + _AT_ONCE], ridge)).tolist()
    if len(moments) > _AT_ONCE and max(owners) < 0.9 * len(moments):
        return cluster(_sums(moments, np.array(owners)))[owners]
    return np.array(owners)


def _merged(moments: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The voices, once each that is too small or too like another has been joined with its nearest."""
    sums = _sums(moments, owners)
    counts, totals, owners = np.maximum(sums[:, -1, -1], 1e-3), sums[:, -1, :-1], owners.copy()
    within = (sums.sum(0)[:-1, :-1] - totals.T @ (totals / counts[:, None])) / counts.sum()
    totals = np.linalg.solve(np.linalg.cholesky(within + 1e-4 * np.eye(len(within))), totals.T).T
    while len(live := np.unique(owners)) > 1:
        means = totals[live] / counts[live, None]
        distances = scipy.spatial.distance.cdist(means, means, "sqeuclidean") + np.diag(np.full(len(live), np.inf))
        small = counts[live].min() < _LEAST_FRAMES
        if not small and distances.min() >= _LEAST_DISTANCE:
            break
        first = counts[live].argmin() if small else distances.min(1).argmin()
        i, j = sorted(live[[first, distances[first].argmin()]])
        owners[owners == j], counts[i], totals[i] = i, counts[i] + counts[j], totals[i] + totals[j]
    return np.unique(owners, return_inverse=True)[1]


def _nearest(moments: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each of N stretches, the one of K `known` voices under whose Gaussian it is likeliest."""
    known = known / np.maximum(known[:, -1:, -1:], 1) + 1e-4 * np.eye(known.shape[1])
    costs = np.einsum("nij,kij->nk", moments, np.linalg.inv(known)) + moments[:, -1, -1:] * np.linalg.slogdet(known)[1]
    return costs.argmin(1)


def _turns(whole: Utterance, bounds: list[int], voices: list[str], clock: Clock, shift: float) -> Iterator[Utterance]:
    runs = [(voice, len(list(run))) for voice, run in itertools.groupby(voices)]
    edges = [bounds[i] * shift for i in itertools.accumulate(size for _, size in runs[:-1])]
    starts = [whole.start, *(round(whole.start + clock.span(edge, edge)[0], 3) for edge in edges)]
    for number, ((voice, _), start, end) in enumerate(zip(runs, starts, [*starts[1:], whole.end]), 1):
        own = dataclasses.replace(whole, speaker=voice, start=start, end=end, pooled=False)
        named = dataclasses.replace(own, id=f"{whole.id}:{number:04d}", recording=whole.recording or whole.id)
        yield named if edges else own


def by_voice(
    utterances: Sequence[Utterance],
    front: FrontEnd,
    every: bool = False,
    cut: bool = True,
    known: Mapping[str, Mapping[str, np.ndarray]] | None = None,
) -> tuple[list[Utterance], dict[str, np.ndarray]]:
    """The utterances under the names of their voices, and the moments of each voice that was told apart.

    Args:
      utterances: Sorted by speaker.
      front: The model's. Only features that were made elsewhere are clustered as it has them.
      every: Whether to look for voices in every speaker, and not only where nothing says who speaks.
      cut: Whether a long utterance with several voices is replaced by its turns.
      known: For some speakers, the moments of the voices to choose among. With none, the speaker is one voice.
    """
    cut, known = cut and not front.given and not front.external, known or {}
    front = front if front.external else FrontEnd(FeatureOptions(), FrontOptions(), front.sample_rate)

    def measure(utterance: Utterance) -> tuple[list[int], list[np.ndarray], Clock]:
        frames, _, clock, _ = front.plain(utterance)
        bounds = batches.cut(frames, _PIECE, sum(_PIECE)) if cut and len(frames) > _LONG else [0, len(frames)]
        return bounds, [_moments(frames[a:b, : front.dimension]) for a, b in itertools.pairwise(bounds)], clock

    found, told = list[Utterance](), dict[str, np.ndarray]()
    for speaker, group in itertools.groupby(utterances, lambda utterance: utterance.speaker):
        own, saved = list(group), known.get(speaker)
        alone = len(own) == 1 and not (cut and turns.seconds_of(own[0]) > _LONG * front.frame_shift)
        if not saved and (saved is not None or not (every or (own[0].pooled and not alone))):
            found += own
            continue
        measured = list(threads.imap(measure, own))
        # Each piece is a stretch, but all the turns of a tier are one.
        keys = [u.source if u.tier else (u.id, i) for u, (_, parts, _) in zip(own, measured) for i in range(len(parts))]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        stretches = np.array([numbers[key] for key in keys])
        moments = _sums(np.array([x for _, parts, _ in measured for x in parts]), stretches)
        voices = _nearest(moments, np.array(list(saved.values()))) if saved else _merged(moments, cluster(moments))
        names = list(saved or (f"{speaker}:{i + 1}" for i in range(voices.max() + 1)))
        if len(names) == 1 and not every and not saved:
            names = [speaker]
        else:
            logging.info("%s has %d voice(s)", speaker, len(set(voices)))
            told |= {name: moments[voices == i].sum(0) for i, name in enumerate(names)}
        rest = (names[i] for i in voices[stretches])
        for utterance, (bounds, parts, clock) in zip(own, measured):
            found += _turns(utterance, bounds, list(itertools.islice(rest, len(parts))), clock, front.frame_shift)
    return in_order(found), told


def whole_of(name: str, wholes: Mapping[str, object]) -> str:
    """The id of the utterance that `by_voice` may have cut this one from."""
    return name if name in wholes else name.rpartition(":")[0]


def rejoined(wholes: Sequence[Utterance], done: Sequence[Transcript]) -> list[Transcript]:
    """A transcript for each of the utterances, from those of their turns."""
    parts: dict[str, list[Transcript]] = {whole.id: [] for whole in wholes}
    for transcript in sorted(done, key=lambda own: own.start):
        parts[whole_of(transcript.id, parts)].append(transcript)

    def joined(whole: Utterance, own: list[Transcript]) -> Transcript:
        spans = {tier: tuple(span for turn in own for span in getattr(turn, tier)) for tier in ("words", "phones")}
        names = {"id": whole.id, "speaker": whole.speaker, "recording": whole.recording}
        problem = own[0].problem if all(turn.problem for turn in own) else None
        return dataclasses.replace(own[0], end=own[-1].end, problem=problem, **names, **spans)  # type: ignore[arg-type]

    return [parts[whole.id][0] if len(parts[whole.id]) == 1 else joined(whole, parts[whole.id]) for whole in wholes]
