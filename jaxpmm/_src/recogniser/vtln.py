"""Vocal tract length normalisation: the warp under which a speaker is likeliest.

One mixture over all speech judges the warps, so that no transcript or first pass is needed. Each
warp's frames are scaled to unit variance first, which stands in for the warp's Jacobian.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.features.context import delta_matrix

WARPS = tuple(round(0.84 + 0.02 * i, 2) for i in range(17))
SECONDS = 30  # Of each speaker's speech.
_NEUTRAL = WARPS.index(1.0)
_LEAST_FRAMES = 200


def _observed(warped: np.ndarray) -> np.ndarray:
    """[1, o, o^2] of every other loud frame of [W, T, s], with deltas: silence says nothing of the vocal tract."""
    warps, count, size = warped.shape
    quiet = math.ceil(0.35 * (count - 1))
    loud = np.sort(np.argpartition(warped[..., 0], quiet)[:, quiet:])[:, ::2]
    windows = (loud[..., None] + np.arange(-2, 3)).clip(0, count - 1) + count * np.arange(warps)[:, None, None]
    values = delta_matrix(size, 1) @ warped.reshape(-1, size).take(windows, 0).reshape(*loud.shape, -1).mT
    values = (values - values.mean(2, keepdims=True)) / (values.std(2, keepdims=True) + np.float32(1e-3))
    return np.concatenate([np.ones_like(values[:, :1]), values, values * values], 1).mT


def _densities(parameters: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The components' densities [..., M, T] as shares of each frame's highest, and the log of that, [..., T]."""
    scores = parameters.astype(np.float32) @ observed.mT
    scores -= (peak := scores.max(-2))[..., None, :]
    return np.exp(scores.clip(-50, 0, out=scores), out=scores), peak  # Denormal numbers are very slow.


class Warper(NamedTuple):
    """A diagonal mixture, as its natural `parameters` [M, 1 + 2 d]."""

    parameters: np.ndarray

    def best(self, warped: np.ndarray) -> int:
        if warped.shape[1] < _LEAST_FRAMES:
            return _NEUTRAL
        shares, peak = _densities(self.parameters, _observed(warped))
        return int((peak + np.log(shares.sum(1))).mean(1).argmax())

    def choose(self, warped: np.ndarray) -> float:
        """The best of WARPS, given a speaker's frames under each, [W, T, s]."""
        return WARPS[self.best(warped)]


def train_warper(speakers: Sequence[np.ndarray], components: int = 64, rounds: int = 4) -> Warper | None:
    """Alternates EM on the warped speech with the choice of warps. None if no speaker says enough."""
    speakers = [warped for warped in speakers if warped.shape[1] >= _LEAST_FRAMES]
    warper, rng = None, np.random.default_rng(0)
    for _ in range(rounds if speakers else 0):
        chosen = threads.imap(warper.best, speakers) if warper else [_NEUTRAL] * len(speakers)
        observed = np.concatenate([_observed(x[i, None])[0] for x, i in zip(speakers, chosen)])
        d = observed.shape[1] // 2
        means = rng.choice(observed[:, 1 : d + 1], components)
        parameters = warper.parameters if warper else np.column_stack([-0.5 * (means**2).sum(1), means, 0 * means])
        for _ in range(5):
            shares = _densities(parameters, observed)[0]
            sums = shares / shares.sum(0) @ observed + observed.mean(0)
            means, squares = np.split(sums[:, 1:] / sums[:, :1], 2, 1)
            precisions = 1 / np.maximum(squares - means**2, 0.01)
            constants = np.log(sums[:, 0]) + 0.5 * (np.log(precisions) - precisions * means**2).sum(1)
            parameters = np.column_stack([constants, precisions * means, -0.5 * precisions])
        warper = Warper(parameters)
    return warper
