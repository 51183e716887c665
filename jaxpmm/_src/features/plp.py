"""Perceptual linear prediction from mel powers, in the form that HTK and Kaldi use."""

import jax.numpy as jnp
import numba
import numpy as np
import scipy

from jaxpmm._src.arrays import Array, einsum


def _equal_loudness(centres: np.ndarray) -> np.ndarray:
    squared = centres**2
    return (squared / (squared + 1.6e5)) ** 2 * (squared + 1.44e6) / (squared + 9.61e6)


def _to_lags(bins: int) -> np.ndarray:
    """From loudness [B] to autocorrelations. The end filters also stand in for 0 Hz and the Nyquist frequency."""
    return scipy.fft.idct(np.eye(bins)[:, [0, *range(bins), -1]], type=1)


def cepstra(powers: Array, centres: np.ndarray, order: int, size: int) -> Array:
    """The cepstra [T, size] of an all-pole fit to the loudness spectrum. C0 is the log of the residual power.

    Args:
      powers: [T, B], positive mel powers.
      centres: [B], the filters' centre frequencies in Hz.
      order: The number of poles, at most B.
      size: The number of cepstra.
    """
    lags = einsum("tb,bl->lt", jnp.cbrt(powers * _equal_loudness(centres)), _to_lags(len(centres)))
    predictor, residual = lags[:0], lags[0]
    for i in range(1, order + 1):  # Durbin's recursion.
        reflection = (lags[i] - (predictor * lags[i - 1 : 0 : -1]).sum(0)) / residual
        predictor = jnp.concatenate([predictor - reflection * predictor[::-1], reflection[None]])
        residual *= jnp.maximum(1 - reflection**2, 1e-5)
    predictor, found = jnp.pad(predictor, ((0, size), (0, 0))), lags[:0]
    for n in range(1, size):
        earlier = (np.arange(1, n)[:, None] * found * predictor[: n - 1][::-1]).sum(0)
        found = jnp.concatenate([found, (predictor[n - 1] + earlier / n)[None]])
    return jnp.concatenate([jnp.log(residual)[None], found]).T


def cepstra_on_host(powers: np.ndarray, centres: np.ndarray, order: int, size: int) -> np.ndarray:
    loudness = np.cbrt(powers * _equal_loudness(centres).astype(np.float32))
    return all_pole_cepstra(loudness @ _to_lags(len(centres)), order, size)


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
