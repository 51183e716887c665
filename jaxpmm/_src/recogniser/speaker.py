"""What a system learns of a speaker, and how the passes that supervise it are run."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxpmm._src.adaptation.transforms import SpeakerTransforms
from jaxpmm._src.cascade.cascade import Cascade
from jaxpmm._src.errors import require_one_of, require_positive


class Speaker(NamedTuple):
    """What a system has learnt of a speaker: a SAT `transform` [d, d + 1], a gender, further transforms, a cascade."""

    transform: np.ndarray | None = None
    gender: str | None = None
    adaptation: SpeakerTransforms | None = None
    cascade: Cascade | None = None


@dataclasses.dataclass(frozen=True)
class PassOptions:
    """How the passes before the last supervise adaptation.

    Attributes:
      passes: How often to decode and then estimate.
      supervision: "path" for the best path, or "lattice" for the posteriors of all paths.
      silence_weight: The weight of silent frames.
      min_frames: A speaker with fewer frames of speech is not adapted to.
      beam: Of these passes, which need not be as good as the last.
      max_active: Their cap on active states.
      most_frames: The last pass reads about this many frames of a speaker, and those before it a third.
      clip_tau: The SAT transform of a speaker with under five times this many frames starts among the
        training speakers' transforms, and a prior of this many frames holds it near there.
    """

    passes: int = 2
    supervision: str = "lattice"
    silence_weight: float = 0.05
    min_frames: float = 30.0
    beam: float = 12.0
    max_active: int = 400
    most_frames: int = 18_000
    clip_tau: float = 1000.0

    def __post_init__(self) -> None:
        require_one_of("supervision", self.supervision, ("path", "lattice"))
        require_positive(self, "most_frames")


ALL_FRAMES = 10**9
