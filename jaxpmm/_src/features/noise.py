"""A noise tracker and an MMSE noise suppressor, both on mel powers."""

import numba
import numpy as np
import scipy

_SMOOTHING_MS = 70.0
_MINIMUM_WINDOW_MS = 2000.0
_NOISE_MEMORY_MS = 250.0
# Speech is taken to be present where the smoothed power is this many times its local minimum.
_PRESENCE_RATIO = 3.0
_PRIOR_SNR_MEMORY = 0.9

# Numba has no exponential integral, so exp(E1(v)) is tabulated. Times v it is smooth down to 0.
_STEP = 0.01
_GRID = np.maximum(np.arange(0, 12, _STEP), 1e-12)
_SCALED_EXP_E1 = _GRID * np.exp(scipy.special.exp1(_GRID))


def track(powers: np.ndarray, frame_shift_ms: float) -> np.ndarray:
    """The noise power [T, B] under positive `powers` [T, B], by minima-controlled recursive averaging (MCRA).

    The estimate is a recursive mean of the power over the frames in which speech is absent. The whole
    utterance is at hand, so the mean and the search for minima look both ways, and no leading silence is needed.
    """
    smoothing, window = (int(ms / frame_shift_ms) | 1 for ms in (_SMOOTHING_MS, _MINIMUM_WINDOW_MS))
    # Not a running sum, whose rounding errors from loud frames would swamp silent ones.
    smoothed = scipy.ndimage.correlate1d(powers, np.full(smoothing, 1 / smoothing), axis=0)
    minimum = scipy.ndimage.minimum_filter1d(smoothed, window, axis=0)
    absent = smoothed <= _PRESENCE_RATIO * minimum
    # The minimum stands in where no pause is near.
    weights = np.where(absent, np.float32(1), np.float32(1e-4))
    memory = np.exp(-frame_shift_ms / _NOISE_MEMORY_MS)
    return _decaying_sum(weights * np.where(absent, powers, minimum), memory) / _decaying_sum(weights, memory)


@numba.njit(cache=True, nogil=True)
def _decaying_sum(values: np.ndarray, memory: float) -> np.ndarray:
    """Replaces `values` [T, B] by sums in which a frame k steps away, on either side, counts about `memory`^k."""
    for t in range(1, len(values)):
        for b in range(values.shape[1]):
            values[t, b] += memory * values[t - 1, b]
    for t in range(len(values) - 2, -1, -1):
        for b in range(values.shape[1]):
            values[t, b] += memory * values[t + 1, b]
    return values


def suppress(powers: np.ndarray, noise: np.ndarray, max_suppression_db: float) -> np.ndarray:
    """The estimate of the clean powers [T, B] that has the least mean square error in the log, and so in MFCCs.

    With posterior SNR `g` and prior SNR `x`, the gain on the power is `(x / (1 + x))^2 exp(E1(g x / (1 + x)))`.
    The prior SNR is decision-directed: mostly the last frame's clean power over the noise.
    """
    return _suppress(powers, noise, 10 ** (-max_suppression_db / 10), _SCALED_EXP_E1)


@numba.njit(cache=True, nogil=True)
def _suppress(powers: np.ndarray, noise: np.ndarray, least_gain: float, table: np.ndarray) -> np.ndarray:
    clean = np.empty(powers.shape, np.float32)
    for t in range(len(powers)):
        for b in range(powers.shape[1]):
            posterior = powers[t, b] / noise[t, b]
            prior = max(posterior - 1.0, 0.0)
            if t:
                prior += _PRIOR_SNR_MEMORY * (clean[t - 1, b] / noise[t, b] - prior)
            wiener = prior / (1 + prior)
            gain = wiener * wiener
            place = wiener * posterior / _STEP
            if place < len(table) - 1:
                i = int(place)
                gain = wiener / posterior * (table[i] + (place - i) * (table[i + 1] - table[i]))
            clean[t, b] = powers[t, b] * min(max(gain, least_gain), 1.0)
    return clean
