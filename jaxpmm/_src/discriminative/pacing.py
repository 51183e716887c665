"""Shortens the discriminative steps of those parameters that swing to and fro.

A growth transform treats frames as independent. Where whole utterances pull together, as they do on
silence, it overshoots, and a few Gaussians then diverge while the rest have hardly begun to move.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpmm._src.gaussians.model import Gaussians, Mixtures

_Record = TypeVar("_Record")
_MOST_CUT, _MOST_GROWTH = 4.0, 1.5


class Pace(NamedTuple):
    """The `step` last proposed for an array [M, ...], and the `fraction` of it, [M], that each row took."""

    step: np.ndarray
    fraction: np.ndarray


def paced(old: np.ndarray, proposed: np.ndarray, last: Pace | None) -> tuple[np.ndarray, Pace]:
    """Moves each row of `old` toward `proposed`, by the fraction that the secant through two steps suggests.

    No row passes `proposed`, so precisions stay positive definite, and no fixed point moves.
    """
    step = (proposed - old).reshape(len(old), -1)
    fraction = np.ones(len(step), step.dtype)
    if last is not None:
        left = (step * last.step).sum(1) / np.maximum((last.step**2).sum(1), 1e-20)
        fraction = np.minimum(last.fraction / np.clip(1 - left, 1 / _MOST_GROWTH, _MOST_CUT), 1)
    return old + (fraction[:, None] * step).reshape(old.shape), Pace(step, fraction)


class Pacer:
    """Paces the successive updates of one model."""

    def __init__(self) -> None:
        self._paces: dict[str, Pace] = {}

    def fields(self, old: Any, proposed: _Record, *names: str) -> _Record:
        """The dataclass `proposed`, with those of the named arrays paced that `old` has too."""
        moved = {}
        for name in names:
            if getattr(old, name) is not None:
                arrays = np.asarray(getattr(old, name)), np.asarray(getattr(proposed, name))
                moved[name], self._paces[name] = paced(*arrays, self._paces.get(name))
        return dataclasses.replace(proposed, **moved)  # type: ignore[type-var]

    def mixtures(self, old: Gaussians, proposed: Mixtures) -> Mixtures:
        """Tied coefficients must stay equal, so a family that has any is paced in its means alone."""
        names = ("means",) if old.family.num_tied(old.basis[0]) else ("means", "coefficients")
        return dataclasses.replace(proposed, gaussians=self.fields(old, proposed.gaussians, *names))
