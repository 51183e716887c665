"""Frames, their power spectra and mel filters, with Kaldi's conventions."""

import functools
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend
from jaxpmm._src.arrays import Array, einsum, slices
from jaxpmm._src.errors import InputError

# Frames transformed at a time: few enough to stay in the cache.
_BLOCK = 256
_DEVICE_BLOCKS = 8  # An accelerator takes so many in one call.


class Framing(NamedTuple):
    """Windows of `length` samples, `shift` apart. Only whole windows make frames."""

    length: int
    shift: int

    @property
    def fft_size(self) -> int:
        return 1 << (self.length - 1).bit_length()

    def count(self, num_samples: int) -> int:
        return max(0, 1 + (num_samples - self.length) // self.shift)


class MelBank(NamedTuple):
    """B filters: `weights` [B, F] over FFT bins, and `centres` [B] in Hz."""

    weights: np.ndarray
    centres: np.ndarray


def _mel(frequency: np.ndarray | float) -> np.ndarray:
    return 1127 * np.log1p(frequency / 700)


def _hertz(mel: np.ndarray) -> np.ndarray:
    return 700 * np.expm1(mel / 1127)


def warp_frequencies(frequencies: np.ndarray, low: float, high: float, warp: float) -> np.ndarray:
    """The VTLN warp: f / `warp` in the middle, and a straight line at each end that keeps the band [low, high].

    The corners lie 80 Hz above the bottom and 500 Hz below the top, which for the default band is as in Kaldi.
    """
    lower, upper = (low + 80) * max(1, warp), (high - 500) * min(1, warp)
    if not 0 < lower < upper:
        raise InputError(f"a VTLN warp of {warp:g} does not fit the band from {low:g} to {high:g} Hz")
    return np.interp(frequencies, [low, lower, upper, high], [low, lower / warp, upper / warp, high])


@functools.lru_cache(maxsize=256)
def mel_bank(sample_rate: int, fft_size: int, size: int, low: float, high: float, warp: float) -> MelBank:
    """`size` triangles, even on the mel scale from `low` to `high` Hz before the warp."""
    nyquist = sample_rate / 2
    high = high if high > 0 else nyquist + high
    if not low < high <= nyquist:
        raise InputError(
            f"features.low_frequency and features.high_frequency give the band from {low:g} to {high:g} Hz, "
            f"but audio at {sample_rate} Hz holds 0 to {nyquist:g} Hz"
        )
    edges = np.linspace(_mel(low), _mel(high), size + 2)
    if warp != 1:
        edges = _mel(warp_frequencies(_hertz(edges), low, high, warp))
    bins = _mel(np.arange(fft_size // 2 + 1) * sample_rate / fft_size)
    left, centre, right = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    weights = np.maximum(0, np.minimum((bins - left) / (centre - left), (right - bins) / (right - centre)))
    if not (weights > 0).any(1).all():
        raise InputError(f"features.num_mel_bins is too large: one of the {size} filters covers no FFT bin")
    return MelBank(weights.astype(np.float32), _hertz(edges[1:-1]))


def mel_powers(
    samples: np.ndarray, framing: Framing, banks: Sequence[MelBank], dither: float, preemphasis: float
) -> np.ndarray:
    """The power in each filter of W banks, as float32 [W, T, B]."""
    count, weights = framing.count(len(samples)), jax.device_put(np.stack([bank.weights for bank in banks]))
    powers = np.empty((len(banks), count, len(banks[0].weights)), np.float32)
    # A few thousand samples tell utterances apart as well as all of them.
    excerpt = samples[:: 1 + len(samples) // 4096].astype(np.float32)
    rng = np.random.default_rng([len(samples), zlib.crc32(excerpt.tobytes())])
    at_once = 1 if backend.on_cpu() else _DEVICE_BLOCKS
    for start in range(0, count, at_once * _BLOCK):
        stop = min(start + at_once * _BLOCK, count)
        blocks = np.zeros((at_once, (_BLOCK - 1) * framing.shift + framing.length), np.float32)
        for block, first in zip(blocks, range(start, stop, _BLOCK)):
            own = samples[first * framing.shift : (min(first + _BLOCK, stop) - 1) * framing.shift + framing.length]
            block[: len(own)] = own
            if dither:
                # Uniform noise is the quickest to draw, and is just as white.
                block[: len(own)] += (rng.random(len(own), np.float32) - np.float32(0.5)) * np.float32(dither * 12**0.5)
        powers[:, start:stop] = np.asarray(_block_powers(blocks, framing, weights, preemphasis))[:, : stop - start]
    return powers


@functools.partial(jax.jit, static_argnames="framing")
def _block_powers(blocks: Array, framing: Framing, weights: Array, preemphasis: float) -> Array:
    return jnp.concatenate([filtered_powers(own, framing, weights, preemphasis) for own in blocks], 1)


@functools.partial(jax.jit, static_argnames="framing")
def filtered_powers(samples: Array, framing: Framing, weights: Array, preemphasis: float) -> Array:
    """The power of each window of `samples` in filters with `weights` [..., B, F], as [..., T, B]."""
    starts = np.arange(framing.count(len(samples))) * framing.shift
    if not len(starts):
        return jnp.zeros((*weights.shape[:-2], 0, weights.shape[-2]))
    # The window is zero at its first sample, so all the samples can be pre-emphasised before they are cut.
    emphasised = slices(samples - preemphasis * jnp.roll(samples, 1), starts, framing.length)
    frames = emphasised - (1 - preemphasis) * slices(samples, starts, framing.length).mean(1, keepdims=True)
    spectrum = jnp.fft.rfft(frames * _povey_window(framing.length), framing.fft_size)
    return einsum("tf,...bf->...tb", spectrum.real**2 + spectrum.imag**2, weights)


@functools.cache
def _povey_window(length: int) -> np.ndarray:
    return (np.hanning(length) ** 0.85).astype(np.float32)
