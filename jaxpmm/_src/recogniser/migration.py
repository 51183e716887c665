"""Turns what format 1 stored into today's records. No other code knows of that format.

Each function gets the fields of one old record, which have already been turned, and returns the new value.
"""

from typing import Any

import numpy as np

from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.recogniser.front import FrontOptions
from jaxpmm._src.recogniser.refinements import Genders
from jaxpmm._src.recogniser.speaker import ALL_FRAMES, PassOptions
from jaxpmm._src.recogniser.system import Acoustics, Adaptive, Search, System

_SMOOTHING = ("smoothing", "diagonal_smoothing")


def _taken(old: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: old[name] for name in names if name in old}


def _system(**old: Any) -> System:
    transforms = tuple(filter(None, map(old.get, ("projection", "adaptive", "trajectory"))))
    acoustics = Acoustics(**_taken(old, "tree", "loops", "mixtures", *_SMOOTHING))
    search = Search(options=old["search"], **_taken(old, "dictionary", "language", "consensus", "calibration"))
    system = System(old["front"], transforms, acoustics, search)
    genders = Genders(old["genders"]) if old.get("genders") else None
    for part in filter(None, [genders, *map(old.get, ("weights", "adaptation", "splines", "stream", "subspace"))]):
        system = system.with_part(part)
    return system


def _adaptive(basis: np.ndarray | None = None, **old: Any) -> Adaptive:
    d = old["mixtures"].gaussians.means.shape[1]
    return Adaptive(basis=np.zeros((0, d, d + 1), np.float32) if basis is None else basis, **old)


def _passes(most_frames: int = 0, clip_tau: float = 0.0, **old: Any) -> PassOptions:
    return PassOptions(most_frames=most_frames or ALL_FRAMES, clip_tau=clip_tau, **old)


def _dictionary(**old: Any) -> dict[str, Any]:
    """A stage of a work folder may have kept the smoothing beside its system."""
    if isinstance(old.get("system"), System):
        beside = {name: old.pop(name) for name in _SMOOTHING if name in old}
        old["system"] = old["system"].replace(**beside)
    return old


FROM_1: dict[str | None, Any] = {
    "system": _system,
    "adaptive": _adaptive,
    "pass_options": _passes,
    "search_options": lambda look_ahead=None, **old: SearchOptions(**old),
    "front_options": lambda priors=None, **old: FrontOptions(**old),
    None: _dictionary,
}
