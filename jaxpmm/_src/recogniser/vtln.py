"""Vocal tract length normalisation: the warp under which a speaker is likeliest.

One mixture over all speech judges the warps, so that no transcript or first pass is needed. Each
warp's frames are scaled to unit variance first, which stands in for the warp's Jacobian.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.features.context import delta_matrix, splice

WARPS = tuple(round(0.84 + 0.02 * i, 2) for i in range(17))
SECONDS = 30  # Of each speaker's speech.
_NEUTRAL = WARPS.index(1.0)
_LEAST_FRAMES = 200


def _observed(frames: np.ndarray) -> np.ndarray:
    """[1, o, o^2] of every other loud frame of [T, s], with deltas: silence says nothing of the vocal tract."""
    loud = np.flatnonzero(frames[:, 0] >= np.quantile(frames[:, 0], 0.35))[::2]
    values = splice(frames, 2)[loud] @ delta_matrix(frames.shape[1], 1).T
    values = (values - values.mean(0)) / (values.std(0) + np.float32(1e-3))
    return np.column_stack([np.ones(len(values), np.float32), values, values * values])


def _posteriors(parameters: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, float]:
    """The components' posteriors [M, T], and the mean log-likelihood."""
    scores = parameters.astype(np.float32) @ observed.T
    peak = scores.max(0)
    shares = np.exp(np.maximum(scores - peak, -50))  # Denormal numbers are very slow.
    total = shares.sum(0)
    return shares / total, float((peak + np.log(total)).mean())


class Warper(NamedTuple):
    """A diagonal mixture, as its natural `parameters` [M, 1 + 2 d]."""

    parameters: np.ndarray

    def best(self, warped: np.ndarray) -> int:
        if warped.shape[1] < _LEAST_FRAMES:
            return _NEUTRAL
        fits = threads.imap(lambda frames: _posteriors(self.parameters, _observed(frames))[1], warped)
        return int(np.argmax(list(fits)))

    def choose(self, warped: np.ndarray) -> float:
        """The best of WARPS, given a speaker's frames under each, [W, T, s]."""
        return WARPS[self.best(warped)]


def train_warper(speakers: Sequence[np.ndarray], components: int = 64, rounds: int = 4) -> Warper | None:
    """Alternates EM on the warped speech with the choice of warps. None if no speaker says enough."""
    speakers = [warped for warped in speakers if warped.shape[1] >= _LEAST_FRAMES]
    warper, rng = None, np.random.default_rng(0)
    for _ in range(rounds if speakers else 0):
        observed = np.concatenate([_observed(x[warper.best(x) if warper else _NEUTRAL]) for x in speakers])
        d = observed.shape[1] // 2
        means = rng.choice(observed[:, 1 : d + 1], components)
        parameters = warper.parameters if warper else np.column_stack([-0.5 * (means**2).sum(1), means, 0 * means])
        for _ in range(5):
            sums = _posteriors(parameters, observed)[0] @ observed + observed.mean(0)
            means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, 1)
            precisions = 1 / np.maximum(squares - means**2, 0.01)
            constants = np.log(sums[:, 0]) + 0.5 * (np.log(precisions) - precisions * means**2).sum(1)
            parameters = np.column_stack([constants, precisions * means, -0.5 * precisions])
        warper = Warper(parameters)
    return warper
