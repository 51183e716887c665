"""Pitch for tonal languages: normalised cross-correlation, smoothed by a Viterbi search over lags."""

import functools

import numba
import numpy as np
import scipy
import soxr

from jaxpmm._src.features.spectrum import Framing

DIM = 3

_RATE = 4000
# Pitch lies in the low harmonics. Without the others, the correlation is smooth enough to interpolate.
# The lower edge weakens mains hum; a voice below it still shows its period in its harmonics.
_BAND = (90, 1000)  # Hz
_WINDOW = 100
_LAG_RATIO = 1.01
# A multiple of the period correlates as well as the period, so a lag costs this much a second.
_LAG_COST = 10.0
_JUMP_COST = 4.0
_LONGEST_JUMP = 24
_VOICED = 0.6
# Enough of the search's ballast that a faint hum in a pause does not count as voiced.
_VOICING_BALLAST = 0.03
# Frames searched at a time, and how many more on each side let the path settle.
_BLOCK, _MARGIN = 4000, 100
_MEAN_WINDOW_MS = 1500.0


def track(
    samples: np.ndarray, sample_rate: int, framing: Framing, lowest: float, highest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's pitch in Hz [T], and the normalised correlation [T] at that lag, which is near 1 if voiced."""
    count = framing.count(len(samples))
    whole, lags, interpolation = _lag_grid(lowest, highest)
    signal = _low_band(samples, sample_rate)
    # Damps the correlation of quiet frames, so that the path crosses them without being drawn aside.
    ballast = (0.05 * _WINDOW * float(signal.var())) ** 2 + 1
    margin = _WINDOW + whole[-1] + 1
    signal = np.pad(signal, margin)
    centres = margin + (np.arange(count) * framing.shift + framing.length // 2) * _RATE // sample_rate
    frequency, voicing = np.empty(count), np.empty(count)
    for start in range(0, count, _BLOCK):
        first = max(0, start - _MARGIN)
        products, energies = _correlate(signal, centres[first : start + _BLOCK + _MARGIN], whole)
        damped = (products / np.sqrt(energies + ballast)) @ interpolation
        path = _best_path(damped * (_LAG_COST * lags / _RATE - 1).astype(np.float32))
        correlation = (products / np.sqrt(energies + _VOICING_BALLAST * ballast) * interpolation.T[path]).sum(1)
        keep = slice(start - first, start - first + _BLOCK)
        frequency[start : start + _BLOCK] = _RATE / lags[path[keep]]
        voicing[start : start + _BLOCK] = np.clip(correlation[keep], -1, 1)
    return frequency, voicing


def features(frequency: np.ndarray, voicing: np.ndarray, frame_shift_ms: float) -> np.ndarray:
    """Voicing, log pitch less its local mean, and the slope of log pitch, as [T, 3].

    Log pitch is interpolated across unvoiced frames, so that one Gaussian stream can model every frame.
    """
    times = np.arange(len(frequency))
    voiced = voicing > _VOICED
    log_pitch = np.interp(times, times[voiced], np.log(frequency[voiced])) if voiced.any() else np.zeros(len(times))
    weights = np.where(voiced, 1, 1e-3)
    window = int(_MEAN_WINDOW_MS / frame_shift_ms) | 1
    total, mass = scipy.ndimage.uniform_filter1d(np.stack([weights * log_pitch, weights]), window, mode="constant")
    slope = scipy.ndimage.correlate1d(log_pitch, np.arange(-2, 3) / 10, mode="nearest")
    # The power spreads the correlations that crowd just under 1. The scales bring each column near unit range.
    return np.stack([2 * (1 - (1.0001 - voicing) ** 0.15), 2 * (log_pitch - total / mass), 10 * slope], 1)


def _low_band(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    stream = soxr.ResampleStream(sample_rate, _RATE, 1, dtype="float32")
    step = 1 << 20
    parts = [
        stream.resample_chunk(samples[start : start + step].astype(np.float32), start + step >= len(samples))
        for start in range(0, len(samples), step)
    ]
    return scipy.signal.sosfilt(_band_pass(), np.concatenate(parts))


@functools.cache
def _lag_grid(lowest: float, highest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whole lags that are measured [J], the geometric ones searched [L], and the map between them [J, L]."""
    whole = np.arange(int(_RATE / highest) - 2, int(_RATE / lowest) + 4)
    lags = np.geomspace(_RATE / highest, _RATE / lowest, 2 + int(np.log(highest / lowest) / np.log(_LAG_RATIO)))
    return whole, lags, scipy.interpolate.CubicSpline(whole, np.eye(len(whole)))(lags).T.astype(np.float32)


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _correlate(signal: np.ndarray, centres: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For two windows a lag apart about each centre: their inner product and the product of their energies, [T, J]."""
    products = np.empty((len(centres), len(lags)), np.float32)
    energies = np.empty((len(centres), len(lags)), np.float32)
    for t in range(len(centres)):
        for j in range(len(lags)):
            start = centres[t] - (_WINDOW + lags[j]) // 2
            early, late = signal[start:], signal[start + lags[j] :]
            product = early_energy = late_energy = np.float32(0)
            for i in range(_WINDOW):
                product += early[i] * late[i]
                early_energy += early[i] * early[i]
                late_energy += late[i] * late[i]
            products[t, j], energies[t, j] = product, early_energy * late_energy
    return products, energies


@numba.njit(cache=True, nogil=True)
def _best_path(costs: np.ndarray) -> np.ndarray:
    """The path [T] through `costs` [T, L], which it overwrites, when a step costs its squared change in log lag."""
    count, size = costs.shape
    unit = _JUMP_COST * np.log(_LAG_RATIO) ** 2
    best = np.empty(size, np.float32)
    for t in range(1, count):
        last = costs[t - 1]
        least = last.min()
        for j in range(size):
            best[j] = last[j]
        for jump in range(1, min(_LONGEST_JUMP + 1, size)):
            penalty = np.float32(unit * jump * jump)
            last_above, best_above = last[jump:], best[jump:]
            for j in range(size - jump):
                best[j] = min(best[j], last_above[j] + penalty)
            for j in range(size - jump):
                best_above[j] = min(best_above[j], last[j] + penalty)
        for j in range(size):
            costs[t, j] += best[j] - least
    path = np.empty(count, np.int64)
    path[-1] = costs[-1].argmin()
    for t in range(count - 2, -1, -1):
        lowest = np.inf
        for j in range(max(0, path[t + 1] - _LONGEST_JUMP), min(size, path[t + 1] + _LONGEST_JUMP + 1)):
            cost = costs[t, j] + unit * (j - path[t + 1]) ** 2
            if cost < lowest:
                lowest, path[t] = cost, j
    return path


@functools.cache
def _band_pass() -> np.ndarray:
    return scipy.signal.butter(3, _BAND, "bandpass", fs=_RATE, output="sos").astype(np.float32)
