"""Perturbed copies of training audio."""

import numpy as np
import soxr

from jaxpmm._src.errors import InputError


def change_speed(samples: np.ndarray, factor: float) -> np.ndarray:
    """Plays `samples` [N] `factor` times as fast, so that tempo and pitch both change: float32 [N / factor]."""
    if not 0.1 <= factor <= 10:
        raise InputError(f"a speed factor must be between 0.1 and 10, but is {factor}")
    samples = np.asarray(samples, np.float32)
    return samples if factor == 1 else soxr.resample(samples, factor, 1.0)
