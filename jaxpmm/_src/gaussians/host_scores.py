"""Scores of the few pairs on an utterance's lattice, on the host.

A state stays for a few frames there, so the search's windows of sixteen would be mostly wasted. Here the features lie
along the lanes, and each score is one dot product.
"""

import numba
import numpy as np

from jaxpmm._src import vectors
from jaxpmm._src.gaussians.blocks import Pairs, by_state
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.observe import Form
from jaxpmm._src.vectors import LANES

_compiled = numba.njit(cache=True, nogil=True, _nrt=False)


@_compiled
def _components(
    theta: np.ndarray, first: int, end: int, later: int, features: np.ndarray, frames: np.ndarray, out: np.ndarray
) -> None:
    """Scores the components from `first` to `end` on at most LANES frames, three by two, into `out` [K + 2, LANES]."""
    width = theta.shape[1]
    for m in range(first, end, 3):
        row0, row1, row2 = m * width, min(m + 1, end - 1) * width, min(m + 2, end - 1) * width
        ahead = (m + 3 if m + 3 < end else later) * width
        for j in range(0, len(frames), 2):
            left, right = frames[j] * width, frames[min(j + 1, len(frames) - 1)] * width
            left0 = left1 = left2 = right0 = right1 = right2 = vectors.zeros()
            for f in range(0, width, LANES):
                vectors.prefetch(theta, ahead + f)  # A large model is not in the cache.
                x, y = vectors.load(features, left + f), vectors.load(features, right + f)
                own = vectors.load(theta, row0 + f)
                left0, right0 = vectors.add_product(left0, own, x), vectors.add_product(right0, own, y)
                own = vectors.load(theta, row1 + f)
                left1, right1 = vectors.add_product(left1, own, x), vectors.add_product(right1, own, y)
                own = vectors.load(theta, row2 + f)
                left2, right2 = vectors.add_product(left2, own, x), vectors.add_product(right2, own, y)
            ahead, k = ahead + width, m - first
            out[k, j], out[k, j + 1] = vectors.total(left0), vectors.total(right0)
            out[k + 1, j], out[k + 1, j + 1] = vectors.total(left1), vectors.total(right1)
            out[k + 2, j], out[k + 2, j + 1] = vectors.total(left2), vectors.total(right2)


@_compiled
def _score(
    theta: np.ndarray, first: np.ndarray, features: np.ndarray, pairs: Pairs, room: np.ndarray, scores: np.ndarray
) -> None:
    start, states = 0, pairs.states
    while start < len(states):
        state, stop = states[start], start + 1
        while stop < min(len(states), start + LANES) and states[stop] == state:
            stop += 1
        later = first[states[min(stop, len(states) - 1)]]
        _components(theta, first[state], first[state + 1], later, features, pairs.frames[start:stop], room)
        places = range(0, (first[state + 1] - first[state]) * LANES, LANES)
        peak, total = vectors.load(room, 0), vectors.zeros()
        for at in places:
            peak = vectors.maximum(peak, vectors.load(room, at))
        for at in places:
            total = vectors.add_exp(total, vectors.load(room, at), peak)
        vectors.store(scores, start, vectors.add_log(peak, total))
        start = stop


class PairModel:
    """A model laid out for scoring pairs."""

    def __init__(self, model: LinearModel):
        order, self._first = by_state(model.states, model.live, model.num_states)
        size = model.parameters.shape[1]
        self._parameters = vectors.aligned_zeros((len(order), size + -size % LANES))
        self._parameters[:, :size] = np.asarray(model.parameters)[order]
        self._widest = int(np.diff(self._first).max())

    def __call__(self, form: Form, rows: np.ndarray, pairs: Pairs) -> np.ndarray:
        """The log-likelihood of each pair, from that form of the rows. It is quickest with states in order."""
        form.fill(features := vectors.aligned_zeros((len(rows), self._parameters.shape[1])), rows)
        room, scores = vectors.aligned_zeros((self._widest + 2, LANES)), np.empty(len(pairs.frames) + LANES, np.float32)
        _score(self._parameters, self._first, features, pairs, room, scores)
        return scores[:-LANES]
