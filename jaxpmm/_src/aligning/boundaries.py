"""The posterior of each boundary of an alignment, which gives it a time between frames and a confidence."""

from typing import NamedTuple

import numba
import numpy as np
import scipy

from jaxpmm._src import ragged
from jaxpmm._src.aligning.best_path import Path
from jaxpmm._src.hmm.tree import Tree

TOLERANCE = 0.02  # Seconds. A boundary's confidence is the chance that a person would put it within this.
_REACH = 0.12  # Seconds that a boundary may move from the best path's.
_ACOUSTIC_SCALE = 0.1  # At 100 frames a second.
_CHANGE_WEIGHT, _CHANGE_SECONDS, _CHANGING = 1.5, 0.02, 8  # The last is the number of cepstra that are watched.
_BIAS, _SLOPE, _AT_PAUSE = -0.38, 0.72, -0.55  # A logistic regression, from the posterior's log odds to that chance's.


class Boundaries(NamedTuple):
    """The `times` [N + 1] about N segments, in frames but not whole ones, and their `confidences`."""

    times: np.ndarray
    confidences: np.ndarray


@numba.njit(cache=True, nogil=True)
def _forward(places: np.ndarray, own: np.ndarray, before: np.ndarray) -> None:
    """Fills `before` with the log of the sum over all choices for the earlier boundaries."""
    width = places.shape[1]
    for n in range(1, len(places)):
        total, j = -np.inf, 0
        for k in range(width):
            while j < width and places[n - 1, j] < places[n, k]:
                total, j = np.logaddexp(total, before[n - 1, j] + own[n - 1, j]), j + 1
            before[n, k] = total


def posteriors(places: np.ndarray, leaving: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Forward-backward over the boundaries of a chain, each of which may fall at any of its `places` [N + 1, K].

    Places must rise along the chain. A choice scores the sum of its `leaving` and `entering` values, [N + 1, K].
    """
    own, (before, after) = leaving + entering, np.zeros((2, *places.shape))
    _forward(places, own, before)
    _forward(-np.flip(places), np.flip(own).copy(), after)
    return scipy.special.softmax(before + own + np.flip(after), 1)


def change(statics: np.ndarray, rate: float) -> np.ndarray:
    """How far the static features [T, d] move across each of the T + 1 boundaries between frames."""
    size = max(1, round(_CHANGE_SECONDS * rate))
    padded = np.pad(statics, ((size, size), (0, 0)), "edge")
    means = np.lib.stride_tricks.sliding_window_view(padded, size, 0).mean(2)
    return np.linalg.norm(means[size : len(statics) + size + 1] - means[: len(statics) + 1], axis=1)


def refined(
    path: Path, tree: Tree, loops: np.ndarray, scores: np.ndarray, statics: np.ndarray, rate: float, fixed: bool = False
) -> Boundaries:
    """Weighs all timings of a path's segments, under log-likelihoods [T, S].

    Where a segment opens a phone, a time at which the `statics` move is favoured. If `fixed`, those times stay.
    """
    (states, durations), opens = (path.states, path.durations), tree.labels.step[path.labels] == 0
    reach, bounds, length = round(_REACH * rate), ragged.offsets_of(durations), len(scores)
    places = bounds[:, None] + np.arange(-reach, reach + 1)
    # Each segment's running score, from the first place of its start to the last of its end.
    owner, rank = ragged.spread(durations + 2 * reach)
    own = scores[(places[owner, 0] + rank).clip(0, length - 1), states[owner]].astype(float)
    sums = np.append(0, np.cumsum(_ACOUSTIC_SCALE * 100 / rate * own + np.log(loops[states[owner]])))
    starts = ragged.offsets_of(durations + 2 * reach)[:-1, None] + np.arange(2 * reach + 1)
    leaving = np.pad(sums[starts + durations[:, None]], ((1, 0), (0, 0)))
    entering = np.pad(-sums[starts], ((0, 1), (0, 0)))
    entering[:-1] += _CHANGE_WEIGHT * opens[:, None] * change(statics[:, :_CHANGING], rate)[places[:-1].clip(0, length)]
    pinned = np.concatenate([[True], fixed & opens[1:], [True]])
    entering[pinned[:, None] & (places != bounds[:, None])] = -np.inf
    shares = posteriors(places, leaving, entering)
    # The median, of a density that is even within each frame. Medians keep the order of the boundaries.
    below = np.cumsum(shares, 1)
    rows, middle = np.arange(len(shares)), (below < 0.5).sum(1)
    times = places[rows, middle] + 0.5 - (below[rows, middle] - 0.5) / shares[rows, middle]
    near = (shares * np.clip(TOLERANCE * rate + 0.5 - np.abs(places - times[:, None]), 0, 1)).sum(1).clip(0.01, 0.999)
    silent = np.pad(tree.silence[states], 1, constant_values=True)
    odds = np.exp(_BIAS + _SLOPE * np.log(near / (1 - near)) + _AT_PAUSE * (silent[:-1] | silent[1:]))
    return Boundaries(times, odds / (1 + odds))


def in_frames(path: Path, times: np.ndarray) -> Path:
    """The path with its segments at these times, as nearly as whole frames allow. Each keeps at least one."""
    ranks = np.arange(len(times))
    spare = np.maximum.accumulate(np.round(times).astype(int) - ranks).clip(0, path.durations.sum() - ranks[-1])
    return Path(path.labels, np.diff(spare + ranks))
