"""Perceptual linear prediction from mel powers, in the form that HTK and Kaldi use."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxpmm._src.arrays import Array, einsum


def _equal_loudness(centres: Array) -> Array:
    squared = centres**2
    return (squared / (squared + 1.6e5)) ** 2 * (squared + 1.44e6) / (squared + 9.61e6)


def _to_lags(bins: int) -> np.ndarray:
    """From loudness [B] to autocorrelations. The end filters also stand in for 0 Hz and the Nyquist frequency."""
    return scipy.fft.idct(np.eye(bins)[:, [0, *range(bins), -1]], type=1)


def cepstra(powers: Array, centres: Array, order: int, size: int) -> Array:
    """The cepstra [T, size] of an all-pole fit to the loudness spectrum. C0 is the log of the residual power.

    Args:
      powers: [T, B], positive mel powers.
      centres: [B], the filters' centre frequencies in Hz.
      order: The number of poles, at most B.
      size: The number of cepstra.
    """
    lags = einsum("tb,bl->lt", jnp.cbrt(powers * _equal_loudness(centres)), _to_lags(len(centres)))
    places = jnp.arange(max(order + 1, size))

    def mirrored(values: Array, n: Array) -> Array:
        """`values[n - k]` for each k from 1 to n - 1, and zero elsewhere."""
        return jnp.where(((places > 0) & (places < n))[:, None], values.take(n - places, 0, mode="clip"), 0)

    def durbin(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        predictor, residual = state
        reflection = (lags[i] - (predictor * mirrored(lags, i)).sum(0)) / residual
        predictor = (predictor - reflection * mirrored(predictor, i)).at[i].set(reflection)
        return predictor, residual * jnp.maximum(1 - reflection**2, 1e-5)

    def cepstrum(n: Array, found: Array) -> Array:
        return found.at[n].set(predictor[n] + (places[:, None] * found * mirrored(predictor, n)).sum(0) / n)

    zeros = jnp.zeros((len(places), len(powers)), lags.dtype)
    predictor, residual = jax.lax.fori_loop(1, order + 1, durbin, (zeros, lags[0]))
    return jax.lax.fori_loop(1, size, cepstrum, zeros).at[0].set(jnp.log(residual))[:size].T
