"""Static features from samples. Any number of threads may make them at once."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxpmm._src.arrays import Array, einsum, tiled
from jaxpmm._src.errors import InputError
from jaxpmm._src.features import noise, pitch, plp, spectrum

# Kaldi's floor on a mel power, which keeps digital silence finite.
_LEAST_POWER = np.finfo(np.float32).eps
_TILE = 1024


@dataclasses.dataclass(frozen=True)
class FeatureOptions:
    """How samples become static features. Names and defaults follow Kaldi's, with C0 for the energy.

    Attributes:
      kind: "mfcc" or "plp".
      num_ceps: The number of cepstra, C0 included.
      num_mel_bins: The number of triangular filters.
      low_frequency: The bottom of the first filter, in Hz.
      high_frequency: The top of the last filter, in Hz; if not positive, an offset from the Nyquist frequency.
      frame_length_ms: The length of the window.
      frame_shift_ms: The step between windows.
      dither: The standard deviation of added noise, on the 16-bit scale. The samples seed it.
      preemphasis: The coefficient of the first-order high-pass filter.
      lifter: The length of the sine lifter; 0 for none.
      lpc_order: The order of PLP's all-pole model.
      pitch: Whether to add voicing, normalised log pitch and its slope.
      min_pitch: The lowest pitch sought, in Hz.
      max_pitch: The highest pitch sought, in Hz.
      suppress_noise: Whether to apply the MMSE noise suppressor to the mel powers.
      max_suppression_db: The most that the suppressor takes from a mel power.
      snr: Whether to add the instantaneous SNR of each cepstral dimension, after the static features.
      snr_window_ms: If positive, `snr` adds one column instead: the SNR of C0, averaged over a window this long.
      encoder: A pretrained Whisper or wav2vec 2.0, by its name on the Hugging Face hub or its folder. Its vectors
        follow the cepstra, and are read from the first `projection` step on.
      encoder_layer: The layer that gives them, from 1. With 0, it is the one that did best for that kind.
    """

    kind: str = "mfcc"
    num_ceps: int = 13
    num_mel_bins: int = 23
    low_frequency: float = 20.0
    high_frequency: float = 0.0
    frame_length_ms: float = 25.0
    frame_shift_ms: float = 10.0
    dither: float = 1.0
    preemphasis: float = 0.97
    lifter: float = 22.0
    lpc_order: int = 12
    pitch: bool = False
    min_pitch: float = 50.0
    max_pitch: float = 400.0
    suppress_noise: bool = False
    max_suppression_db: float = 10.0
    snr: bool = False
    snr_window_ms: float = 0.0
    encoder: str = ""
    encoder_layer: int = 0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, kind = getattr(self, field.name), type(field.default)
            fits = isinstance(value, (int, float) if kind is float else kind)
            self._require(field.name, fits and isinstance(value, bool) == (kind is bool), f"of type {kind.__name__}")
            self._require(field.name, kind is not float or math.isfinite(value), "finite")
        self._require("kind", self.kind in ("mfcc", "plp"), "'mfcc' or 'plp'")
        self._require("num_mel_bins", self.num_mel_bins >= 3, "at least 3")
        self._require("num_ceps", 1 <= self.num_ceps <= self.num_mel_bins, "between 1 and num_mel_bins")
        for name in ("low_frequency", "dither", "lifter", "max_suppression_db", "snr_window_ms", "encoder_layer"):
            self._require(name, getattr(self, name) >= 0, "at least 0")
        for name in ("frame_length_ms", "frame_shift_ms"):
            self._require(name, getattr(self, name) >= 1, "at least 1")
        self._require("high_frequency", not 0 < self.high_frequency <= self.low_frequency, "above low_frequency")
        self._require("preemphasis", 0 <= self.preemphasis <= 1, "between 0 and 1")
        if self.kind == "plp":
            self._require("lpc_order", 1 <= self.lpc_order <= self.num_mel_bins, "between 1 and num_mel_bins")
        self._require("min_pitch", 20 <= self.min_pitch < self.max_pitch, "at least 20, and below max_pitch")
        self._require("max_pitch", self.max_pitch <= 1000, "at most 1000")

    def _require(self, name: str, holds: bool, what: str) -> None:
        if not holds:
            raise InputError(f"features.{name} must be {what}, but is {getattr(self, name)!r}")

    def framing(self, sample_rate: int) -> spectrum.Framing:
        """The window and its step, in samples."""
        return spectrum.Framing(*(int(sample_rate * ms / 1000) for ms in (self.frame_length_ms, self.frame_shift_ms)))

    def bank(self, sample_rate: int, warp: float) -> spectrum.MelBank:
        """The mel filters, under a VTLN warp."""
        size, band = self.framing(sample_rate).fft_size, (self.low_frequency, self.high_frequency)
        return spectrum.mel_bank(sample_rate, size, self.num_mel_bins, *band, float(warp))


_DEFAULTS = FeatureOptions()


def static_dim(options: FeatureOptions) -> int:
    """The number of columns that the model observes: cepstra, then pitch."""
    return options.num_ceps + (pitch.DIM if options.pitch else 0)


def snr_dim(options: FeatureOptions) -> int:
    """The number of SNR columns, which follow the static ones."""
    if not options.snr:
        return 0
    return 1 if options.snr_window_ms else options.num_ceps


def extract(samples: np.ndarray, sample_rate: int, options: FeatureOptions, warp: float = 1.0) -> np.ndarray:
    """Features of mono `samples` on the 16-bit scale, as float32 [T, static_dim + snr_dim]. T may be 0."""
    return extract_warped(samples, sample_rate, options, [warp])[0]


def extract_warped(
    samples: np.ndarray, sample_rate: int, options: FeatureOptions, warps: Sequence[float]
) -> np.ndarray:
    """`extract` under each of W VTLN warps, as [W, T, dim]. The warps share one FFT."""
    samples = np.asarray(samples)
    if samples.ndim != 1:
        raise InputError(f"the front end needs one channel of samples, but got an array of shape {samples.shape}")
    if sample_rate < 2000:
        raise InputError(f"a sample rate of {sample_rate} Hz is too low for speech")
    framing = options.framing(sample_rate)
    banks = [options.bank(sample_rate, warp) for warp in warps]
    powers = spectrum.mel_powers(samples, framing, banks, options.dither, options.preemphasis)
    if not np.isfinite(powers).all():
        raise InputError("the audio has samples that are not finite, or are far beyond the 16-bit scale")
    np.maximum(powers, _LEAST_POWER, out=powers)

    static = static_dim(options)
    features = np.empty((*powers.shape[:2], static + snr_dim(options)), np.float32)
    if not features.size:
        return features
    if options.pitch:
        track = pitch.track(samples, sample_rate, framing, options.min_pitch, options.max_pitch)
        features[..., options.num_ceps : static] = pitch.features(*track, options.frame_shift_ms)
    for out, power, warp in zip(features, powers, warps, strict=True):
        if options.snr or options.suppress_noise:
            noise_power = noise.track(power, options.frame_shift_ms)
            if options.snr:
                out[:, static:] = _snr(power / noise_power, options)
            if options.suppress_noise:
                power = noise.suppress(power, noise_power, options.max_suppression_db)
        out[:, : options.num_ceps] = tiled(
            functools.partial(cepstra, sample_rate=sample_rate, options=options, warp=warp), _TILE, power
        )
    return features


def mel_spectrum(samples: Array, sample_rate: int, options: FeatureOptions = _DEFAULTS, warp: float = 1.0) -> Array:
    """The mel powers [T, B] of samples [N] on the 16-bit scale, under a VTLN warp. All but the samples is static."""
    weights = options.bank(sample_rate, warp).weights
    powers = spectrum.filtered_powers(samples, options.framing(sample_rate), weights, options.preemphasis)
    return jnp.maximum(powers, _LEAST_POWER)


@functools.partial(jax.jit, static_argnames="options")
def _cepstra(powers: Array, centres: Array, options: FeatureOptions) -> Array:
    if options.kind == "plp":
        plain = plp.cepstra(powers, centres, options.lpc_order, options.num_ceps)
    else:
        cosines = scipy.fft.dct(np.eye(powers.shape[1]), norm="ortho")[:, : options.num_ceps]
        plain = einsum("tb,bc->tc", jnp.log(powers), cosines)
    return plain * _lifter(options.num_ceps, options.lifter)


def cepstra(powers: Array, sample_rate: int, options: FeatureOptions = _DEFAULTS, warp: float = 1.0) -> Array:
    """MFCCs or PLP cepstra [T, num_ceps], from `mel_spectrum` with the same arguments."""
    return _cepstra(powers, options.bank(sample_rate, warp).centres, options)


def _snr(ratios: np.ndarray, options: FeatureOptions) -> np.ndarray:
    snr = scipy.fft.dct(np.log(ratios), norm="ortho")[:, : snr_dim(options)]
    if not options.snr_window_ms:
        return snr
    reach, frames = int(min(options.snr_window_ms / options.frame_shift_ms / 2, len(snr))), np.arange(len(snr))
    first, end = np.maximum(frames - reach, 0), np.minimum(frames + reach + 1, len(snr))
    sums = np.concatenate([[0], np.cumsum(snr, dtype=float)])
    return ((sums[end] - sums[first]) / (end - first))[:, None]


@functools.cache
def _lifter(size: int, length: float) -> np.ndarray:
    return (1 + 0.5 * length * np.sin(np.pi * np.arange(size) / (length or 1))).astype(np.float32)
