"""Cuts long recordings into pieces for training, with no model to start from.

A flat start needs to know roughly where each word is, which in a long recording is so only near its two ends. So
one Gaussian for each phone is trained by Baum-Welch on the first and last few seconds of every recording, and then
on longer and longer stretches, until it is good enough to match the whole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np
import scipy

from jaxpmm._src import progress, ragged, threads
from jaxpmm._src.aligning import matching
from jaxpmm._src.features.context import delta_matrix, splice

RATE = 100 / 3  # Frames in a second. A phone is one state, so this is also its least length.
_SECONDS = (5, 10, 15, 20, 30, 45, 60, 90, 120)  # The stretches, in turn.
_ITERATIONS, _MOST_SECONDS, _ACOUSTIC_SCALE, _PRIOR_FRAMES = 5, 1800, 0.35, 10.0


class Recording(NamedTuple):
    """`frames` [T, d] from `coarse`, and the phones of each word, numbered from 1: silence is 0."""

    frames: np.ndarray
    words: Sequence[Sequence[int]]


def coarse(statics: np.ndarray, rate: float) -> np.ndarray:
    """Statics and deltas at RATE, normalised over half a minute, since the voice may change."""
    frames = splice(statics, 2) @ delta_matrix(statics.shape[1], 1).T
    frames = scipy.ndimage.uniform_filter1d(frames, max(1, round(rate / RATE)), 0)
    frames = frames[
        ((np.arange(max(1, int(len(frames) * RATE / rate))) + 0.5) * rate / RATE).astype(int).clip(0, len(frames) - 1)
    ]
    frames -= scipy.ndimage.uniform_filter1d(frames, round(30 * RATE), 0)
    return frames / np.sqrt(scipy.ndimage.uniform_filter1d(frames**2, round(30 * RATE), 0) + np.float32(1e-3))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _occupancy(phones: np.ndarray, likelihoods: np.ndarray, stay: np.ndarray) -> np.ndarray:
    """Each phone's posterior [T, P], in a chain that may end anywhere and whose silences may be passed over."""
    size, loop = len(phones), stay[phones]
    pause = np.where(np.append(phones[1:], 1) == 0, 0.2, 1.0)
    onward, over = (1 - loop) * pause, (1 - loop) * (1 - pause)
    forward = np.zeros((len(likelihoods) + 1, size + 2))  # Two columns of zeros come first.
    forward[0, 2] = 1
    for t in range(len(likelihoods)):
        before, now = forward[t], forward[t + 1]
        for n in range(min(size, 2 * t + 3)):
            arriving = before[n + 2] * loop[n] + before[n + 1] * onward[n - 1] + before[n] * over[n - 2]
            now[n + 2] = arriving * likelihoods[t, phones[n]] if arriving > 1e-250 else 0.0
        now /= now.sum() + 1e-300
    found, backward = np.zeros(likelihoods.shape), np.append(np.ones(size), np.zeros(2))
    for t in range(len(likelihoods) - 1, -1, -1):
        total = (forward[t + 1, 2:] * backward[:size]).sum() + 1e-300
        for n in range(size):
            found[t, phones[n]] += forward[t + 1, n + 2] * backward[n] / total
            backward[n] *= likelihoods[t, phones[n]] / total if forward[t + 1, n + 2] > 0 else 0.0
        for n in range(size):
            backward[n] = backward[n] * loop[n] + backward[n + 1] * onward[n] + backward[n + 2] * over[n]
    return found


class _Model(NamedTuple):
    """The natural `parameters` [1 + 2 d, P] of one diagonal Gaussian for each phone."""

    parameters: np.ndarray

    @classmethod
    def fit(cls, sums: np.ndarray) -> "_Model":
        """From sums [P, 1 + 2 d] of `_observed`. Each phone also gets a few frames of all speech."""
        sums = sums + _PRIOR_FRAMES * sums[1:].sum(0) / max(sums[1:, 0].sum(), 1e-6) + 1e-6
        means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, 1)
        precisions = 1 / np.maximum(squares - means**2, 0.05)
        constants = 0.5 * (np.log(precisions) - precisions * means**2).sum(1)
        return cls(np.column_stack([constants, precisions * means, -0.5 * precisions]).T.astype(np.float32))


def _observed(frames: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(frames), np.float32), frames, frames**2])


def _train(recordings: Sequence[Recording], num_phones: int) -> _Model:
    ends, sums, phones = [], np.zeros((num_phones, 1 + 2 * recordings[0].frames.shape[1])), 0
    for frames, words in recordings:
        chain = np.array([0, *(phone for word in words for phone in (*word, 0))])
        ends += [(frames, chain), (frames[::-1], chain[::-1].copy())][: 1 + (len(frames) > 20 * RATE)]
        level = scipy.ndimage.uniform_filter1d(frames[:, 0], 3)
        low, high = np.quantile(level, [0.03, 0.97])
        loud, phones = level > low + 0.25 * (high - low), phones + int(np.count_nonzero(chain))
        sums[:2] += np.stack([~loud, loud]).astype(np.float32) @ _observed(frames)
    stay = np.append(0.9, np.full(num_phones - 1, np.clip(1 - phones / max(sums[1, 0], 1), 0.3, 0.9)))
    sums[1:] = sums[1] / num_phones
    model = _Model.fit(sums)

    def gather(job: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        observed, chain = _observed(job[0]), job[1]
        scores = _ACOUSTIC_SCALE * (observed @ model.parameters).astype(float)
        likelihoods = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -12))
        return _occupancy(chain[: len(observed)], likelihoods, stay).T @ observed

    for seconds in progress.bar(_SECONDS, "finding the words"):
        jobs = [(frames[: round(seconds * RATE)], chain) for frames, chain in ends]
        jobs = jobs[:: 1 + int(sum(len(frames) for frames, _ in jobs) / RATE / _MOST_SECONDS)]
        for _ in range(_ITERATIONS):
            model = _Model.fit(np.sum(list(threads.imap(gather, jobs)), 0))
    return model


def matches(recordings: Sequence[Recording], long: Sequence[int], num_phones: int) -> list[matching.Match]:
    """Trains on all the recordings, and matches those numbered in `long`. An empty word is of unknown sound."""
    known = [Recording(frames, [word or (1,) * 5 for word in words]) for frames, words in recordings]
    model, states = _train(known, num_phones), np.arange(num_phones)

    def one(recording: Recording) -> matching.Match:
        words = [word or (matching.FILLER,) for word in recording.words]
        first = ragged.offsets_of([len(word) for word in words])
        spelt = np.array([phone for word in words for phone in word], np.int32)
        chain = matching.Chain(spelt, first, np.zeros(len(first), bool), np.full(len(first), -1))
        scores = _observed(recording.frames) @ model.parameters
        return matching.match(chain, lambda a, b: scores[a:b], len(scores), states, states == 0, RATE)

    return list(threads.imap(one, [recordings[i] for i in long]))
