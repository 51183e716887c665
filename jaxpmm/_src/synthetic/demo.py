"""The demo corpus: synthetic speech from a source-filter model, which needs no data.

Each phone is a target for three formants, a voiced source and a band of noise. The tracks between targets are
smoothed, so a phone sounds like its neighbours, and context helps. Each speaker has a vocal-tract length, a pitch
and a channel, so adaptation helps.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpmm._src.corpora.layouts import Layout
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.language import ngram
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import Pronunciation
from jaxpmm._src.synthetic import generated
from jaxpmm._src.synthetic.generated import SAMPLE_RATE

# These set the difficulty.
COARTICULATION_FRAMES = 4.0  # the standard deviation of the window that smooths the formant tracks
TARGET_JITTER = 0.07  # the relative standard deviation of each formant target, from token to token
TRACT_SPREAD = 0.2  # formants are scaled by up to exp(+-this), from speaker to speaker
ACCENT_SPREAD = 0.06  # the relative standard deviation of a speaker's own scale for each formant
CHANNEL_DB = 3.0  # the standard deviation of each ripple in a speaker's channel
SNR_DB = (8.0, 20.0)

# For each set: speakers, and utterances by each.
_SETS = {"train": (16, 14), "dev": (6, 14), "test": (6, 14)}
_WORDS_IN_UTTERANCE = (4, 8)
_PAUSE_CHANCE = 0.15
_HOP, _WINDOW = 80, 256


class _Phone(NamedTuple):
    f1: float
    f2: float
    f3: float
    noise_centre: float
    voicing: float
    noise: float
    frames: float


_PHONES = {
    "IY": _Phone(290, 2200, 2900, 2500, 1.0, 0.0, 11),
    "IH": _Phone(400, 1900, 2550, 2500, 1.0, 0.0, 9),
    "EH": _Phone(540, 1780, 2480, 2500, 1.0, 0.0, 10),
    "AE": _Phone(670, 1660, 2420, 2500, 1.0, 0.0, 12),
    "AA": _Phone(720, 1120, 2450, 2500, 1.0, 0.0, 12),
    "UW": _Phone(320, 920, 2250, 2500, 1.0, 0.0, 11),
    "M": _Phone(260, 1000, 2200, 2500, 0.35, 0.0, 7),
    "N": _Phone(260, 1600, 2600, 2500, 0.35, 0.0, 7),
    "L": _Phone(380, 1100, 2750, 2500, 0.6, 0.0, 7),
    "R": _Phone(400, 1200, 1650, 2500, 0.6, 0.0, 7),
    "S": _Phone(320, 1600, 2650, 3400, 0.0, 0.35, 9),
    "SH": _Phone(320, 1900, 2500, 2500, 0.0, 0.4, 9),
    "T": _Phone(300, 1750, 2650, 3000, 0.0, 0.16, 6),
    "K": _Phone(300, 2000, 2300, 1800, 0.0, 0.16, 6),
}
_SILENCE = _Phone(500, 1500, 2500, 2500, 0.0, 0.0, 16)
_BANDWIDTHS = (90.0, 120.0, 170.0)
_FORMANT_GAINS = (1.0, 0.6, 0.35)

_WORDS = {
    "SEAT": "S IY T",
    "SIT": "S IH T",
    "SET": "S EH T",
    "SAT": "S AE T",
    "SUIT": "S UW T",
    "SHEET": "SH IY T",
    "SHOOT": "SH UW T",
    "SHOCK": "SH AA K",
    "SOCK": "S AA K",
    "MEAN": "M IY N",
    "MEN": "M EH N",
    "MAN": "M AE N",
    "MOON": "M UW N",
    "NOON": "N UW N",
    "NECK": "N EH K",
    "LOCK": "L AA K",
    "ROCK": "R AA K",
    "LEAN": "L IY N",
    "RIM": "R IH M",
    "LIMB": "L IH M",
    "TEAM": "T IY M",
    "KEEN": "K IY N",
    "CASH": "K AE SH",
    "TRACK": "T R AE K",
    "CLASS": "K L AE S",
}


class _Voice(NamedTuple):
    scales: np.ndarray  # [4], of the three formants and the centre of the noise
    pitch: float
    tempo: float
    channel: np.ndarray  # [bins], a gain


def layout(options: CorpusOptions, scratch: Path, problems: Problems) -> Layout:
    """Generates the corpus under `scratch`, unless it is there."""
    del problems  # there is no input
    key = options.seed, options.size, COARTICULATION_FRAMES, TARGET_JITTER, TRACT_SPREAD, ACCENT_SPREAD, CHANNEL_DB
    sets = generated.materialise(scratch, "demo", (key, SNR_DB), [__file__], lambda: _recordings(options))
    lexicon = {word: (Pronunciation(tuple(_WORDS[word].split())),) for word in sorted(_WORDS)}
    genders = {u.speaker: u.speaker[-1] for part in sets.values() for u in part}
    return Layout(
        sets, dict(lexicon), ngram.uniform_loop(lexicon), genders, "the speech is made by a formant synthesiser"
    )


def _recordings(options: CorpusOptions) -> Iterator[generated.Recording]:
    vocabulary = list(_WORDS)
    for set_number, (part, (speakers, utterances)) in enumerate(_SETS.items()):
        for number in range(speakers):
            rng = np.random.default_rng([options.seed, set_number, number])
            shortness = 2 * (number + 0.5) / speakers - 1  # every set spans the range of vocal tracts
            voice = _voice(shortness, rng)
            speaker = f"{part}{number:02d}{'f' if shortness > 0 else 'm'}"
            for take in range(max(1, round(utterances * options.size))):
                length = rng.integers(*_WORDS_IN_UTTERANCE, endpoint=True)
                words = tuple(vocabulary[i] for i in rng.integers(len(vocabulary), size=length))
                samples = _synthesise(_tracks(words, voice, rng), voice, rng)
                yield generated.Recording(part, f"{speaker}-{take:03d}", speaker, words, samples)


def _voice(shortness: float, rng: np.random.Generator) -> _Voice:
    scales = np.exp(TRACT_SPREAD * shortness + ACCENT_SPREAD * rng.standard_normal(4))
    ripples = np.cos(np.outer(np.linspace(0, np.pi, _WINDOW // 2 + 1), np.arange(1, 4)))
    channel = 10 ** (ripples @ rng.normal(0, CHANNEL_DB, 3) / 20)
    return _Voice(scales, 150 * np.exp(0.35 * shortness + rng.normal(0, 0.08)), rng.uniform(0.85, 1.15), channel)


def _tracks(words: tuple[str, ...], voice: _Voice, rng: np.random.Generator) -> np.ndarray:
    """Returns [frames, 6]: the first six fields of `_Phone`, as they move through the utterance."""
    phones = [_SILENCE]
    for word in words:
        phones += [_PHONES[phone] for phone in _WORDS[word].split()]
        phones += [_SILENCE] if rng.random() < _PAUSE_CHANCE else []
    targets = np.array([*phones, _SILENCE])
    targets[:, :4] *= voice.scales * np.exp(rng.normal(0, TARGET_JITTER, (len(targets), 4)))
    targets[:, 4:6] *= np.exp(rng.normal(0, 0.2, (len(targets), 1)))
    frames = np.maximum(4, np.rint(targets[:, 6] * voice.tempo * np.exp(rng.normal(0, 0.2, len(targets)))))
    steps = np.repeat(targets[:, :6], frames.astype(int), axis=0)
    # The tongue moves slowly, but a source turns on and off quickly.
    return np.hstack([_smooth(steps[:, :4], COARTICULATION_FRAMES), _smooth(steps[:, 4:], 0.8)])


def _smooth(tracks: np.ndarray, deviation: float) -> np.ndarray:
    reach = int(3 * deviation) + 1
    window = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    padded = np.pad(tracks, ((reach, reach), (0, 0)), mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, len(window), axis=0) @ (window / window.sum())


def _synthesise(tracks: np.ndarray, voice: _Voice, rng: np.random.Generator) -> np.ndarray:
    """Filters pulses and noise frame by frame in the frequency domain, and overlaps and adds the frames."""
    length = (len(tracks) - 1) * _HOP + _WINDOW
    time = np.arange(length) / SAMPLE_RATE
    pitch = voice.pitch * (1.08 - 0.16 * time / time[-1] + 0.05 * np.sin(rng.uniform(4, 12) * time))
    pulses = np.diff(np.floor(np.cumsum(pitch / SAMPLE_RATE)), prepend=0) * np.sqrt(SAMPLE_RATE / pitch)

    hertz = np.fft.rfftfreq(_WINDOW, 1 / SAMPLE_RATE)
    peaks = zip(tracks.T[:3], _BANDWIDTHS, _FORMANT_GAINS)
    tract = sum(gain / (1 + ((hertz - centre[:, None]) / width) ** 2) for centre, width, gain in peaks)
    frication = 0.6 / (1 + ((hertz - tracks[:, 3:4]) / 450) ** 2)
    index = _HOP * np.arange(len(tracks))[:, None] + np.arange(_WINDOW)
    window = np.hanning(_WINDOW)
    voiced = np.fft.rfft(pulses[index] * window) * tract * tracks[:, 4:5]
    unvoiced = np.fft.rfft(rng.standard_normal(length)[index] * window) * frication * tracks[:, 5:6]
    frames = np.fft.irfft((voiced + unvoiced) * voice.channel) * window
    speech = np.bincount(index.ravel(), frames.ravel())

    noise = rng.standard_normal(length) * 10 ** (-rng.uniform(*SNR_DB) / 20)
    return 2000 * (speech / speech.std() + noise)
