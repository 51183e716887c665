"""Cuts long runs of digital silence out of audio. They hold no speech, but would wreck its normalisation."""

import bisect
import itertools
from typing import NamedTuple

import numpy as np

_LEAST_SECONDS = 0.4
_LEVEL = 1.01  # On the 16-bit scale: dither or a lossy coder may leave one step.


class Clock(NamedTuple):
    """What was cut: at each of the times `joins` in the shortened audio, so many `seconds`."""

    joins: tuple[float, ...] = ()
    seconds: tuple[float, ...] = ()

    def span(self, start: float, end: float, whole: bool = False) -> tuple[float, float]:
        """A stretch in the recording's own time. Unless wanted `whole`, one across a join keeps its longest side."""
        if self.joins and not whole:
            edges = [start, *(join for join in self.joins if start < join < end), end]
            start, end = max(itertools.pairwise(edges), key=lambda side: side[1] - side[0])
        early, late = bisect.bisect_right(self.joins, start), bisect.bisect_left(self.joins, end)
        return start + sum(self.seconds[:early]), end + sum(self.seconds[: max(early, late)])


def without_zeros(samples: np.ndarray, sample_rate: int) -> tuple[np.ndarray, Clock]:
    """The rest of the samples, moved up in place, and the clock that restores their times."""
    size = round(_LEAST_SECONDS * sample_rate / 2)
    blocks = samples[: len(samples) // size * size].reshape(-1, size)
    still = (blocks.max(1) <= _LEVEL) & (blocks.min(1) >= -_LEVEL)
    runs = []
    for start, end in size * np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2):
        sides = samples[max(start - size, 0) : start][::-1], samples[end : end + size]
        before, after = (int(np.append(np.abs(side) > _LEVEL, True).argmax()) for side in sides)
        runs += [(start - before, end + after)] if end + after - start + before >= 2 * size else []
    joins, kept = [], runs[0][0] if runs else len(samples)
    for (_, end), (following, _) in zip(runs, [*runs[1:], (len(samples), 0)]):
        joins.append(float(kept / sample_rate))
        samples[kept : kept + following - end] = samples[end:following]
        kept += following - end
    return samples[:kept], Clock(tuple(joins), tuple(float((end - start) / sample_rate) for start, end in runs))
