"""Perceptual linear prediction from mel powers, in the form that HTK and Kaldi use."""

import numba
import numpy as np
import scipy.fft


def cepstra(powers: np.ndarray, centres: np.ndarray, order: int, size: int) -> np.ndarray:
    """The cepstra [T, size] of an all-pole fit to the loudness spectrum. C0 is the log of the residual power.

    Args:
      powers: [T, B], positive mel powers.
      centres: [B], the filters' centre frequencies in Hz.
      order: The number of poles, at most B.
      size: The number of cepstra.
    """
    squared = centres**2
    equal_loudness = (squared / (squared + 1.6e5)) ** 2 * (squared + 1.44e6) / (squared + 9.61e6)
    loudness = np.cbrt(powers * equal_loudness.astype(np.float32))
    # The end filters stand in for 0 Hz and the Nyquist frequency. A real, even spectrum inverts by the DCT-I.
    loudness = np.concatenate([loudness[:, :1], loudness, loudness[:, -1:]], 1, dtype=np.float64)
    return all_pole_cepstra(scipy.fft.idct(loudness, type=1, overwrite_x=True), order, size)


@numba.njit(cache=True, nogil=True)
def all_pole_cepstra(autocorrelations: np.ndarray, order: int, size: int) -> np.ndarray:
    """Durbin's recursion on each row of `autocorrelations` [T, > order], then the cepstra [T, size] of its poles."""
    out = np.empty((len(autocorrelations), size), np.float32)
    predictor, previous, cepstrum = np.zeros(max(order + 1, size)), np.zeros(order + 1), np.zeros(size)
    for t in range(len(out)):
        lags = autocorrelations[t]
        residual = lags[0]
        for i in range(1, order + 1):
            error = lags[i]
            for j in range(1, i):
                previous[j] = predictor[j]
                error -= predictor[j] * lags[i - j]
            reflection = error / residual
            predictor[i] = reflection
            for j in range(1, i):
                predictor[j] -= reflection * previous[i - j]
            residual *= max(1 - reflection * reflection, 1e-5)
        out[t, 0] = np.log(residual)
        for n in range(1, size):
            total = 0.0
            for k in range(1, n):
                total += k * cepstrum[k] * predictor[n - k]
            cepstrum[n] = predictor[n] + total / n
            out[t, n] = cepstrum[n]
    return out
