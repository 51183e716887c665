"""How far a word error rate can be trusted, and whether two systems differ.

The units that are resampled must be independent, which one speaker's utterances are not. So pass each speaker's
totals, unless there are too few speakers; the results then hold only for more speech from those speakers.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxpmm._src.errors import InputError

LEAST_SPEAKERS = 5  # With fewer, resampling them says nothing.
_DRAWS_AT_ONCE = 1_000_000


class Change(NamedTuple):
    """A change in errors and its interval, in per cent of the baseline's."""

    estimate: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.estimate:+.1f}% ({self.low:+.1f} to {self.high:+.1f})"


def wer_interval(
    errors: npt.ArrayLike, words: npt.ArrayLike, level: float = 0.95, replicates: int = 2000, seed: int = 0
) -> tuple[float, float]:
    """The percentile bootstrap interval of a WER, in per cent.

    Bisani and Ney, "Bootstrap estimates for confidence intervals in ASR performance evaluation", 2004.

    Args:
      errors: The errors in each unit [N].
      words: The reference words in each unit [N].
      level: The interval's coverage.
      replicates: How many times to resample the units.
      seed: Fixes the resampling.
    """
    errors, words = _paired(errors, words)
    if not 0 < level < 1 or replicates < 1:
        raise InputError(f"needs a level between 0 and 1 and some replicates, not {level} and {replicates}")
    rng = np.random.default_rng(seed)
    batch = max(_DRAWS_AT_ONCE // len(words), 1)
    rates = []
    for done in range(0, replicates, batch):
        drawn = rng.integers(len(words), size=(min(batch, replicates - done), len(words)))
        rates.append(100 * errors[drawn].sum(1) / np.maximum(words[drawn].sum(1), 1))
    low, high = np.quantile(np.concatenate(rates), [(1 - level) / 2, (1 + level) / 2])
    return float(low), float(high)


def relative_change(errors: npt.ArrayLike, baseline: npt.ArrayLike) -> Change:
    """The change from a baseline's errors in the same units, each [N], with its 95% paired bootstrap interval."""
    errors, baseline = _paired(errors, baseline)
    return Change(
        float(100 * (errors - baseline).sum() / max(baseline.sum(), 1)), *wer_interval(errors - baseline, baseline)
    )


def paired_p_value(errors: npt.ArrayLike, other_errors: npt.ArrayLike) -> float:
    """The exact two-sided permutation test of two systems' errors in the same units, each [N].

    If the systems are alike, each unit's difference is as likely to have the opposite sign. This is the chance
    that such signs give a total as far from zero as the one seen. Counts are whole, so no sampling is needed.
    """
    first, second = _paired(errors, other_errors)
    differences = first - second
    sizes = np.abs(differences[differences != 0])
    # chance[k] is the chance that the differences given a plus sign add up to k.
    chance = np.ones(1)
    for size in np.sort(sizes):
        gap = np.zeros(size)
        chance = (np.concatenate([chance, gap]) + np.concatenate([gap, chance])) / 2
    totals = 2 * np.arange(len(chance)) - sizes.sum()
    return min(float(chance[np.abs(totals) >= abs(differences.sum())].sum()), 1.0)


def _paired(first: npt.ArrayLike, second: npt.ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(first), np.asarray(second)
    if first.ndim != 1 or first.shape != second.shape or not first.size:
        raise InputError(f"needs two counts for each of some units, not shapes {first.shape} and {second.shape}")
    if np.any(first % 1) or np.any(second % 1):
        raise InputError("needs whole counts, not rates")
    return first.astype(np.int64), second.astype(np.int64)
