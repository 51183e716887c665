"""The posterior of each boundary of an alignment, which gives it a time between frames and a confidence."""

from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.decoding.scorer import Scorer, score_pairs
from jaxpmm._src.gaussians.blocks import Pairs

TOLERANCE = 0.02  # Seconds. A boundary's confidence is its posterior within this of the time given.
_REACH = 0.12  # Seconds that a boundary may move from the best path's.
_ACOUSTIC_SCALE = 0.05  # At 100 frames a second.
_CHANGE_WEIGHT, _CHANGE_SECONDS = 1.5, 0.03


class Boundaries(NamedTuple):
    """The `times` [N + 1] about N segments, in frames but not whole ones, and their `confidences`."""

    times: np.ndarray
    confidences: np.ndarray


@numba.njit(cache=True, nogil=True)
def posteriors(places: np.ndarray, leaving: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Forward-backward over the boundaries of a chain, each of which may fall at any of its `places` [N + 1, K].

    Places must rise along the chain. A choice scores the sum of its `leaving` and `entering` values, [N + 1, K].
    """
    own, width = leaving + entering, places.shape[1]
    forward, backward = own.copy(), np.zeros_like(own)
    for n in range(1, len(places)):
        total, j = -np.inf, 0
        for k in range(width):
            while j < width and places[n - 1, j] < places[n, k]:
                total, j = np.logaddexp(total, forward[n - 1, j]), j + 1
            forward[n, k] += total
    for n in range(len(places) - 2, -1, -1):
        total, j = -np.inf, width - 1
        for k in range(width - 1, -1, -1):
            while j >= 0 and places[n + 1, j] > places[n, k]:
                total, j = np.logaddexp(total, backward[n + 1, j] + own[n + 1, j]), j - 1
            backward[n, k] = total
    found = forward + backward
    for row in found:
        row[:] = np.exp(row - row.max())
        row /= row.sum()
    return found


def change(statics: np.ndarray, rate: float) -> np.ndarray:
    """How far the static features [T, d] move across each of the T + 1 boundaries between frames."""
    size = max(1, round(_CHANGE_SECONDS * rate))
    padded = np.pad(statics, ((size, size), (0, 0)), "edge")
    means = np.lib.stride_tricks.sliding_window_view(padded, size, 0).mean(2)
    return np.linalg.norm(means[size : len(statics) + size + 1] - means[: len(statics) + 1], axis=1)


def refined(
    states: np.ndarray,
    durations: np.ndarray,
    opens: np.ndarray,
    scorer: Scorer,
    loops: np.ndarray,
    moves: np.ndarray,
    rate: float,
) -> Boundaries:
    """Weighs all timings of a best path's segments, which have `states` and `durations` [N].

    Where a segment `opens` a phone, a time at which the features move, by `change`, is favoured.
    """
    reach, bounds = round(_REACH * rate), ragged.offsets_of(durations)
    places = bounds[:, None] + np.arange(-reach, reach + 1)
    # Each segment's running score, from the first place of its start to the last of its end.
    owner, rank = ragged.spread(durations + 2 * reach)
    frames = (places[owner, 0] + rank).clip(0, scorer.length - 1).astype(np.int32)
    scores = score_pairs(scorer, Pairs(frames, states[owner], frames)).astype(float)
    sums = np.append(0, np.cumsum(_ACOUSTIC_SCALE * 100 / rate * scores + np.log(loops[states[owner]])))
    starts = ragged.offsets_of(durations + 2 * reach)[:-1, None] + np.arange(2 * reach + 1)
    leaving, entering = (
        np.pad(sums[starts + durations[:, None]], ((1, 0), (0, 0))),
        np.pad(-sums[starts], ((0, 1), (0, 0))),
    )
    entering[:-1] += _CHANGE_WEIGHT * opens[:, None] * moves[places[:-1].clip(0, scorer.length)]
    entering[0, places[0] != 0] = leaving[-1, places[-1] != scorer.length] = -np.inf
    shares = posteriors(places, leaving, entering)
    # The median, of a density that is even within each frame. Medians keep the order of the boundaries.
    below = np.cumsum(shares, 1)
    rows, middle = np.arange(len(shares)), (below < 0.5).sum(1)
    times = places[rows, middle] + 0.5 - (below[rows, middle] - 0.5) / shares[rows, middle]
    near = np.clip(TOLERANCE * rate + 0.5 - np.abs(places - times[:, None]), 0, 1)
    return Boundaries(times, np.minimum((shares * near).sum(1), 1))
