"""Index arithmetic for lists of unequal length that are stored end to end."""

import numpy as np
from numpy.typing import ArrayLike


def offsets_of(lengths: ArrayLike) -> np.ndarray:
    """Where each list starts, and last of all the total: [N + 1]."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def spread(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each element, the list that it belongs to and its rank there."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - offsets_of(lengths)[owners]
