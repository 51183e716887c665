"""What the training speakers say of a new one's warp, means and deviations, before much of the new one is heard."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.features.normalise import Normaliser
from jaxpmm._src.recogniser import vtln

_PIECE = 300  # Frames. Pieces of a speaker's speech show how noisy a short estimate is.
_LEAST_SPEAKERS = 5


class Prior(NamedTuple):
    """The `centre` of some values over speakers, and the `frames` of a speaker's own that say as much of each."""

    centre: np.ndarray
    frames: np.ndarray

    @classmethod
    def fit(cls, wholes: np.ndarray, pieces: Sequence[np.ndarray]) -> "Prior":
        """From each speaker's values [S, V], and those [P, V] of each speaker's pieces."""
        noise = np.concatenate([(own - whole) ** 2 for whole, own in zip(wholes, pieces)]).mean(0)
        return cls(wholes.mean(0), _PIECE * noise / np.maximum(wholes.var(0, ddof=1), 0.1 * noise + 1e-12))

    def shrunk(self, values: np.ndarray | float, frames: int) -> np.ndarray:
        return self.centre + (values - self.centre) * frames / (frames + self.frames + 1e-6)


class Priors(NamedTuple):
    """Of the warp, and of the static features' means and log deviations."""

    warp: Prior
    mean: Prior
    spread: Prior

    def chosen(self, warper: vtln.Warper, warped: np.ndarray) -> float:
        """`warper.choose`, drawn toward the prior."""
        warp = float(self.warp.shrunk(warper.choose(warped), warped.shape[1]).item())
        return min(vtln.WARPS, key=lambda own: abs(own - warp))

    def normaliser(self, own: Normaliser, frames: int, method: str) -> Normaliser:
        """A normaliser that was fitted to so many frames, drawn toward the prior."""
        if method not in ("mean", "variance"):
            return own
        scale = np.exp(-self.spread.shrunk(-np.log(own.scale), frames)).astype(np.float32)
        return Normaliser(self.mean.shrunk(own.mean, frames).astype(np.float32), scale if method == "variance" else 1.0)


def train_priors(speakers: Sequence[np.ndarray], warper: vtln.Warper | None) -> Priors | None:
    """From each speaker's frames under every warp, [W, T, s]. None if too few speakers say enough."""

    def measured(warped: np.ndarray) -> np.ndarray:
        warp = warper.choose(warped) if warper else 1.0
        frames = warped[vtln.WARPS.index(warp) if warper else len(warped) // 2]
        return np.concatenate([[warp], frames.mean(0), np.log(np.maximum(frames.std(0), 1e-4))])

    def in_pieces(warped: np.ndarray) -> np.ndarray:
        return np.array([measured(x) for x in np.array_split(warped, warped.shape[1] // _PIECE, 1)])

    speakers = [warped for warped in speakers if warped.shape[1] >= 3 * _PIECE]
    if len(speakers) < _LEAST_SPEAKERS:
        return None
    wholes, pieces = (list(threads.imap(function, speakers)) for function in (measured, in_pieces))
    every, d = Prior.fit(np.array(wholes), pieces), speakers[0].shape[2]
    return Priors(*map(Prior, *(np.split(x, [1, 1 + d]) for x in every)))
