"""Turning lattice posteriors, which are too sure of themselves, into probabilities of being right."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

_MARGIN = 1e-4  # A pruned lattice gives posteriors of exactly 1, whose log odds would be infinite.
_PRIOR_PRECISION = 1.0


def _log_odds(probabilities: ArrayLike) -> np.ndarray:
    return scipy.special.logit(np.clip(np.asarray(probabilities, float), _MARGIN, 1 - _MARGIN))


def _cross_entropy(log_odds: np.ndarray, correct: np.ndarray) -> float:
    return float(np.sum(np.logaddexp(0, log_odds) - correct * log_odds))


class Calibration(NamedTuple):
    """A confidence has log odds `slope * (the posterior's log odds) + bias`. The default changes nothing."""

    slope: float = 1.0
    bias: float = 0.0

    @classmethod
    def fit(cls, posteriors: ArrayLike, correct: ArrayLike) -> "Calibration":
        """Logistic regression on held-out words' `posteriors` [n], and whether each was `correct` [n].

        A Gaussian prior about the default keeps the fit finite with few errors or none. The slope
        is not negative, so the order of the words is never reversed.
        """
        odds, right = _log_odds(posteriors), np.asarray(correct, float)
        inputs, default = np.stack([odds, np.ones_like(odds)], axis=1), np.array(cls())

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            outputs, shift = inputs @ parameters, parameters - default
            gradient = (scipy.special.expit(outputs) - right) @ inputs + _PRIOR_PRECISION * shift
            return _cross_entropy(outputs, right) + _PRIOR_PRECISION * float(shift @ shift) / 2, gradient

        return cls(*scipy.optimize.minimize(loss, default, jac=True, bounds=[(0, None), (None, None)]).x.tolist())

    def __call__(self, posteriors: ArrayLike) -> np.ndarray:
        """The confidences of words with these posteriors."""
        return scipy.special.expit(self.slope * _log_odds(posteriors) + self.bias)


def normalised_cross_entropy(confidences: ArrayLike, correct: ArrayLike) -> float | None:
    """NIST's measure of confidences: 1 is perfect, and 0 is no better than giving every word the mean accuracy.

    It is undefined, and None, unless some words are right and some wrong.
    """
    right = np.asarray(correct, float)
    if right.all() or not right.any():
        return None
    baseline = np.full(len(right), scipy.special.logit(right.mean()))
    return 1 - _cross_entropy(_log_odds(confidences), right) / _cross_entropy(baseline, right)
