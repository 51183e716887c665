"""State scores on demand, for the search on the host.

Each frame's feature vector phi is made first, by JAX. When the search first asks for a state, that
state is scored for the next 16 frames, which it will usually need too; a state outside the beam costs nothing. Scores
that JAX has already computed in full, on an accelerator say, can stand in instead.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import vectors
from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians.blocks import Pairs, by_state
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.observe import form_of
from jaxpmm._src.vectors import LANES

TILE = 496  # Frames; a multiple of LANES but not a power of two, whose rows would collide in the cache.
_STATES_AT_ONCE = 8  # Their parameters stay in the first-level cache while the frames go by.


class Scorer(NamedTuple):
    """One utterance under one model.

    Attributes:
      features: [tiles, G, F, TILE].
      parameters: [M, F], sorted by state. With no rows, feature s is itself the score of state s.
      first: [S + 1], each state's rows of `parameters`.
      groups: [S], which feature vector each state reads.
      length: The number of frames.
      stream: [tiles, E, TILE], the features of a second stream. E is a multiple of 4.
      stream_parameters: [S, E + 1]: a state's parameters in it, then the weight of its first score. With no rows,
        there is no second stream.
    """

    features: np.ndarray
    parameters: np.ndarray
    first: np.ndarray
    groups: np.ndarray
    length: int
    stream: np.ndarray = np.zeros((0, 0, TILE), np.float32)
    stream_parameters: np.ndarray = np.zeros((0, 1), np.float32)

    @classmethod
    def given(cls, scores: np.ndarray, length: int) -> "Scorer":
        """Of log-likelihoods [tiles, S, TILE]."""
        zeros = np.zeros(scores.shape[1] + 1, np.int64)
        return cls(scores[:, None], np.zeros((0, 1), np.float32), zeros, zeros[1:], length)


def tiles_of(frames: np.ndarray) -> list[np.ndarray]:
    """The last is filled with copies of the last frame."""
    tiles = [frames[start : start + TILE] for start in range(0, len(frames), TILE)]
    return tiles[:-1] + [tile.take(np.arange(TILE), 0, mode="clip") for tile in tiles[-1:]]


def _by_tile(values: np.ndarray) -> np.ndarray:
    """[T, N] as [tiles, N, TILE]."""
    return np.array([tile.T for tile in tiles_of(values)], np.float32, order="C").reshape(-1, values.shape[1], TILE)


def given_scores(scores: np.ndarray) -> Scorer:
    """Wraps log-likelihoods [T, S]."""
    return Scorer.given(_by_tile(scores), len(scores))


def with_stream(parameters: np.ndarray, weight: float) -> Callable[[Scorer, np.ndarray], Scorer]:
    """Gives a scorer a second stream of features [T, E]: `weight * score + features @ parameters.T`."""
    spare = (0, 0), (0, -parameters.shape[1] % 4)
    rows = np.column_stack([np.pad(parameters, spare), np.full(len(parameters), weight)]).astype(np.float32, order="C")
    return lambda scorer, features: scorer._replace(stream=_by_tile(np.pad(features, spare)), stream_parameters=rows)


@jax.jit
def _expand_tile(expand: Partial, groups: Array, frames: Array) -> Array:
    if len(groups) == 1:
        return expand(frames, 0).T[None].astype(jnp.float32)
    return jax.lax.map(lambda group: expand(frames, group).T.astype(jnp.float32), groups)


class HostModel:
    """A model laid out for scoring on demand. Calling it on frames [T, D] gives their `Scorer`."""

    def __init__(self, model: LinearModel):
        order, self._first = by_state(model.states, model.live, model.num_states)
        self._parameters = np.asarray(model.parameters, np.float32)[order]
        self._groups = np.asarray(model.groups)[order[self._first[:-1]]].astype(np.int64)
        self._expand, self._all_groups = jax.device_put((model.expand, np.arange(model.num_groups)))

    def __call__(self, frames: np.ndarray) -> Scorer:
        tiles = tiles_of(frames)
        features = np.empty((len(tiles), len(self._all_groups), self._parameters.shape[1], TILE), np.float32)
        form = form_of(self._expand, frames.shape[1]) if len(self._all_groups) == 1 else None
        for out, tile in zip(features, tiles):
            if form:
                form.fill(out[0].T, tile)
            else:
                out[:] = _expand_tile(self._expand, self._all_groups, tile)
        return Scorer(features, self._parameters, self._first, self._groups, len(frames))


@numba.njit(cache=True)
def new_windows(scorer: Scorer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each state's latest scores [S, LANES], their first frame [S], and room for one state's components."""
    size, widest = len(scorer.groups), 0
    for state in range(size):
        widest = max(widest, scorer.first[state + 1] - scorer.first[state])
    return (
        np.empty((size, LANES), np.float32),
        np.full(size, -LANES, np.int32),
        np.empty((widest + 4) * LANES, np.float32),
    )


@numba.njit(cache=True, nogil=True, _nrt=False)
def _add_stream(scorer: Scorer, state: int, tile: int, column: int, windows: np.ndarray) -> None:
    features, theta, size = scorer.stream, scorer.stream_parameters, scorer.stream.shape[1]
    origin, row = tile * size * TILE + column, state * (size + 1)
    sum0 = vectors.multiply_add(theta, row + size, vectors.load(windows, state * LANES), vectors.zeros())
    sum1 = sum2 = sum3 = vectors.zeros()
    for f in range(0, size, 4):
        sum0 = vectors.multiply_add(theta, row + f, vectors.load(features, origin + f * TILE), sum0)
        sum1 = vectors.multiply_add(theta, row + f + 1, vectors.load(features, origin + (f + 1) * TILE), sum1)
        sum2 = vectors.multiply_add(theta, row + f + 2, vectors.load(features, origin + (f + 2) * TILE), sum2)
        sum3 = vectors.multiply_add(theta, row + f + 3, vectors.load(features, origin + (f + 3) * TILE), sum3)
    vectors.store(windows, state * LANES, vectors.add(vectors.add(sum0, sum1), vectors.add(sum2, sum3)))


@numba.njit(cache=True, nogil=True, _nrt=False)
def _score_linear(scorer: Scorer, state: int, following: int, origin: int, scratch: np.ndarray) -> None:
    features, theta, size = scorer.features, scorer.parameters, scorer.features.shape[2]
    first, last = scorer.first[state], scorer.first[state + 1] - 1
    for m in range(first, last + 1, 4):
        # Four independent sums keep the multiply-add units busy.
        row0, row1, row2, row3 = m * size, min(m + 1, last) * size, min(m + 2, last) * size, min(m + 3, last) * size
        sum0 = sum1 = sum2 = sum3 = vectors.zeros()
        later = (m + 4 if m + 4 <= last else scorer.first[following]) * size
        for f in range(size):
            vectors.prefetch(theta, later + 4 * f)  # A large model is not in the cache.
            x = vectors.load(features, origin + f * TILE)
            sum0 = vectors.multiply_add(theta, row0 + f, x, sum0)
            sum1 = vectors.multiply_add(theta, row1 + f, x, sum1)
            sum2 = vectors.multiply_add(theta, row2 + f, x, sum2)
            sum3 = vectors.multiply_add(theta, row3 + f, x, sum3)
        at = (m - first) * LANES
        vectors.store(scratch, at, sum0)
        vectors.store(scratch, at + LANES, sum1)
        vectors.store(scratch, at + 2 * LANES, sum2)
        vectors.store(scratch, at + 3 * LANES, sum3)


@numba.njit(cache=True, nogil=True, _nrt=False)
def _mix(scorer: Scorer, state: int, following: int, origin: int, windows: np.ndarray, scratch: np.ndarray) -> None:
    _score_linear(scorer, state, following, origin, scratch)
    peak, total, count = vectors.load(scratch, 0), vectors.zeros(), scorer.first[state + 1] - scorer.first[state]
    for k in range(1, count):
        peak = vectors.maximum(peak, vectors.load(scratch, k * LANES))
    for k in range(count):
        total = vectors.add_exp(total, vectors.load(scratch, k * LANES), peak)
    vectors.store(windows, state * LANES, vectors.add_log(peak, total))


@numba.njit(cache=True, nogil=True, _nrt=False)
def fill_window(
    scorer: Scorer, state: int, frame: int, windows: np.ndarray, scratch: np.ndarray, following: int
) -> int:
    """Scores `state` on LANES frames that include `frame`, and returns the first of them.

    The parameters of the `following` state are fetched meanwhile.
    """
    features, tile = scorer.features, frame // TILE
    column = min(frame - tile * TILE, TILE - LANES)
    origin = (tile * features.shape[1] + scorer.groups[state]) * features.shape[2] * TILE + column
    if len(scorer.parameters):
        _mix(scorer, state, following, origin, windows, scratch)
    else:
        vectors.store(windows, state * LANES, vectors.load(features, origin + state * TILE))
    if len(scorer.stream_parameters):
        _add_stream(scorer, state, tile, column, windows)
    return tile * TILE + column


@numba.njit(cache=True, nogil=True)
def _score_pairs(scorer: Scorer, frames: np.ndarray, states: np.ndarray) -> np.ndarray:
    windows, begins, scratch = new_windows(scorer)
    scores = np.empty(len(frames), np.float32)
    for i in range(len(frames)):
        frame, state = np.int64(frames[i]), np.int64(states[i])
        if not 0 <= frame - begins[state] < LANES:
            begins[state] = fill_window(scorer, state, frame, windows, scratch, state)
        scores[i] = windows[state, frame - begins[state]]
    return scores


def score_pairs(scorer: Scorer, pairs: Pairs) -> np.ndarray:
    """The log-likelihood of each pair. It is quickest when each state's frames come in order."""
    return _score_pairs(scorer, pairs.frames, pairs.states)


@numba.njit(cache=True, nogil=True)
def _score_all(scorer: Scorer, start: int, scores: np.ndarray) -> None:
    windows, _, scratch = new_windows(scorer)
    states, width = scores.shape
    for first in range(0, states, _STATES_AT_ONCE):
        for offset in range(0, width, LANES):
            for state in range(first, min(first + _STATES_AT_ONCE, states)):
                fill_window(scorer, state, start + offset, windows, scratch, state)
                vectors.store(scores, state * width + offset, vectors.load(windows, state * LANES))


def _tile_scores(scorer: Scorer) -> Iterator[np.ndarray]:
    for start in range(0, scorer.length, TILE):
        frames = min(TILE, scorer.length - start)
        scores = np.empty((len(scorer.groups), frames + -frames % LANES), np.float32)
        _score_all(scorer, start, scores)
        yield scores[:, :frames]


def all_scores(scorer: Scorer) -> np.ndarray:
    """Every state's log-likelihood at every frame, [T, S]."""
    if not len(scorer.parameters) and not len(scorer.stream_parameters):
        return scorer.features[:, 0].swapaxes(1, 2).reshape(-1, len(scorer.groups))[: scorer.length]
    return np.concatenate(list(_tile_scores(scorer)), 1).T
