"""Finding the stretch of an alignment in which a word is most likely wrong, missing or extra.

Such a stretch scores far below the best state of each frame, or its phones are squeezed into too little time.
"""

from typing import NamedTuple

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.aligning.best_path import Path
from jaxpmm._src.hmm.tree import Tree

_MOST_NATS = 10.0  # A frame's deficit counts for no more, since a right word too may have a few very odd frames.
_ALLOWED = 1.8  # Times the speaker's usual deficit
_SQUEEZING = 0.025  # Seconds of that deficit, for each squared log of the factor by which a phone is too short
SUSPECT = 0.4  # About one right sentence in twenty has a stretch of this many.


class Phones(NamedTuple):
    """For each phone or pause of a path.

    Attributes:
      deficits: How far it falls short of the best states, in nats for each frame, times its seconds.
      seconds: Its length.
      squeezes: The log of the factor by which that is too short, or 0.
      spoken: Whether it is no pause.
    """

    deficits: np.ndarray
    seconds: np.ndarray
    squeezes: np.ndarray
    spoken: np.ndarray

    @classmethod
    def of(cls, path: Path, tree: Tree, loops: np.ndarray, scores: np.ndarray, rate: float) -> "Phones":
        first = path.edges(tree)[:-1]
        deficits = scores.max(1) - scores[np.arange(len(scores)), np.repeat(path.states, path.durations)]
        frames, usual = (np.add.reduceat(x, first) for x in (path.durations, 1 / (1 - loops[path.states])))
        spoken = ~tree.silence[path.states[first]]
        deficits = np.add.reduceat(deficits.clip(max=_MOST_NATS), ragged.offsets_of(frames)[:-1])
        return cls(deficits / rate, frames / rate, spoken * np.log(usual / frames).clip(0), spoken)


def usual_deficit(pieces: list[Phones], strong: bool) -> float:
    """Of a frame of one speaker's speech. It has a floor, or a model that fits closely would doubt every ripple.

    A `strong` recogniser has no deficit in most frames, but errs as far as any in the rest. So its floor is higher.
    """
    deficit, seconds = sum(np.array([own.deficits, own.seconds]) @ own.spoken for own in pieces)  # type: ignore[misc]
    return max(float(deficit / seconds), 2.5 if strong else 1.0)


def excesses(phones: Phones, usual: float) -> np.ndarray:
    """How far each exceeds what is allowed, in seconds of `usual` deficit."""
    return phones.deficits / usual - _ALLOWED * phones.seconds + _SQUEEZING * phones.squeezes**2


def worst(phones: Phones, usual: float) -> tuple[float, int, int]:
    """The stretch whose excesses have the greatest sum: that sum, its first phone and its end."""
    totals = np.append(0, np.cumsum(excesses(phones, usual)))
    end = int((totals - np.minimum.accumulate(totals)).argmax())
    first = int(totals[: end + 1].argmin())
    return float(totals[end] - totals[first]), first, end


def trust(excess: float) -> float:
    """From 1 where nothing is amiss, through 0.8 at SUSPECT, to 0. Steeper, it would hide all else in a fit."""
    return 1 / (1 + (excess / SUSPECT / 2) ** 2)
