"""Recorded noise, and synthetic noise of three kinds. Each function returns float [length] of unit power."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.synthetic.generated import SAMPLE_RATE

_RUMBLE_HERTZ = 80.0


def recorded(path: Path) -> np.ndarray:
    """A whole recording, less the rumble below the band of speech, which would count in the SNR and mask nothing."""
    samples = audio.read_audio(Utterance(path.stem, path.stem, str(path)), SAMPLE_RATE)
    if len(samples) < SAMPLE_RATE or not np.ptp(samples):
        raise InputError("a recording of noise must last a second, and not be silent", path)
    hertz = np.fft.rfftfreq(len(samples), 1 / SAMPLE_RATE)
    return _unit(np.fft.irfft(np.fft.rfft(samples) * hertz**2 / np.hypot(hertz**2, _RUMBLE_HERTZ**2), len(samples)))


def car(length: int, corner_hertz: float, rng: np.random.Generator) -> np.ndarray:
    """Steady rumble, which falls by 6 dB an octave above the corner, with the hum of an engine."""
    hertz = np.fft.rfftfreq(length, 1 / SAMPLE_RATE)
    rumble = _coloured(length, hertz / np.hypot(hertz, _RUMBLE_HERTZ) / np.hypot(hertz, corner_hertz), rng)
    phase = 2 * np.pi * np.cumsum(rng.uniform(45, 70) * (1 + 0.1 * _drift(length, 0.2, rng))) / SAMPLE_RATE
    return _unit(rumble + sum(0.3 / harmonic * np.sin(harmonic * phase) for harmonic in range(1, 5)))


def babble(length: int, speech: Sequence[np.ndarray], talkers: int, rng: np.random.Generator) -> np.ndarray:
    """Several talkers at once. Their speech is played backwards, so that the noise holds no words."""
    total = np.zeros(length)
    for _ in range(talkers):
        position = -int(rng.integers(SAMPLE_RATE))
        while position < length:
            piece = _unit(speech[int(rng.integers(len(speech)))][::-1])
            low, high = max(position, 0), min(position + len(piece), length)
            if low < high:
                total[low:high] += piece[low - position : high - position]
            position += len(piece)
    return _unit(total)


def changing(length: int, swing_db: float, rate_hertz: float, rng: np.random.Generator) -> np.ndarray:
    """Four bands whose levels wander apart, each with a deviation of `swing_db`, `rate_hertz` times a second."""
    hertz = np.fft.rfftfreq(length, 1 / SAMPLE_RATE)
    total = np.zeros(length)
    for centre, gain in ((250, 1.0), (700, 0.7), (1500, 0.5), (2900, 0.35)):
        band = _coloured(length, 1 / (1 + ((hertz - centre) / (0.4 * centre)) ** 2), rng)
        total += gain * band * 10 ** (swing_db * _drift(length, rate_hertz, rng) / 20)
    return _unit(total)


def _coloured(length: int, gain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _unit(np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * gain, length))


def _drift(length: int, rate_hertz: float, rng: np.random.Generator) -> np.ndarray:
    """Straight lines between standard normal values."""
    position = np.arange(length) * rate_hertz / SAMPLE_RATE
    knots = int(position[-1]) + 2
    return np.interp(position, np.arange(knots), rng.standard_normal(knots))


def _unit(signal: np.ndarray) -> np.ndarray:
    return signal / max(np.sqrt(np.mean(np.square(signal))), 1e-12)
