"""Telling the voices of a folder or of a long recording apart, so that each is normalised and adapted on its own.

Clips, and pieces of recordings, are clustered by the Bayesian information criterion (Chen and Gopalakrishnan, "Speaker,
environment and channel change detection and clustering via the Bayesian information criterion", 1998).
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.data.inputs import in_order
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.features.zeros import Clock
from jaxpmm._src.recogniser import batches
from jaxpmm._src.recogniser.front import FrontEnd

_LONG, _PIECE = 4000, (150, 500)  # Frames. A shorter utterance is taken to have one voice.
_PENALTY = 2.0  # Of each parameter, as a multiple of the criterion's own: neighbouring frames are not independent.
_AT_ONCE = 400  # Work grows as the square of this.


def _moments(frames: np.ndarray) -> np.ndarray:
    """The sum of [o, 1] [o, 1]' over the louder frames, [d + 1, d + 1]."""
    loud = frames[frames[:, 0] >= np.quantile(frames[:, 0], 0.2)] if len(frames) else frames
    extended = np.column_stack([loud, np.ones(len(loud))])
    return extended.T @ extended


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
        joined = np.zeros((max(owners) + 1, *moments.shape[1:]))
        np.add.at(joined, owners, moments)
        return cluster(joined)[owners]
    return np.array(owners)


def _turns(whole: Utterance, bounds: list[int], voices: list[int], clock: Clock, shift: float) -> Iterator[Utterance]:
    runs = [(voice, len(list(run))) for voice, run in itertools.groupby(voices)]
    edges = [bounds[i] * shift for i in itertools.accumulate(size for _, size in runs[:-1])]
    starts = [whole.start, *(round(whole.start + clock.span(edge, edge)[0], 3) for edge in edges)]
    for number, ((voice, _), start, end) in enumerate(zip(runs, starts, [*starts[1:], whole.end]), 1):
        own = dataclasses.replace(whole, speaker=f"{whole.speaker}:{voice + 1}", start=start, end=end)
        named = dataclasses.replace(own, id=f"{whole.id}:{number:04d}", recording=whole.recording or whole.id)
        yield named if edges else own


def by_voice(utterances: Sequence[Utterance], front: FrontEnd) -> list[Utterance]:
    """Each speaker's utterances under the names of their voices. A long one with several is replaced by its turns."""

    def measure(utterance: Utterance) -> tuple[list[int], list[np.ndarray], Clock]:
        frames, _, clock = front.plain(utterance)
        may_cut = len(frames) > _LONG and utterance.kind != "features" and not front.given
        bounds = batches.cut(frames, _PIECE, sum(_PIECE)) if may_cut else [0, len(frames)]
        return bounds, [_moments(frames[a:b, : front.dimension]) for a, b in itertools.pairwise(bounds)], clock

    found: list[Utterance] = []
    for speaker, group in itertools.groupby(utterances, lambda utterance: utterance.speaker):
        measured = list(threads.imap(measure, own := list(group)))
        voices = cluster(np.array([x for _, moments, _ in measured for x in moments])).tolist()
        logging.info("%s has %d voice(s)", speaker, max(voices) + 1)
        rest = iter(voices)
        for utterance, (bounds, moments, clock) in zip(own, measured):
            found += _turns(utterance, bounds, list(itertools.islice(rest, len(moments))), clock, front.frame_shift)
    return in_order(found)
