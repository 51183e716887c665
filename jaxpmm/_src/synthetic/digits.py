"""The digits corpus: real recordings of single digits, joined into synthetic strings, with noise added.

The recordings are the Free Spoken Digit Dataset's. The three synthetic test sets follow the idea of Aurora-3's
well-matched, medium-mismatch and high-mismatch conditions.
"""

import collections
import functools
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpmm._src.corpora import folders, layouts
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import ngram
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import Lexicon, Pronunciation, Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.synthetic import generated, noise
from jaxpmm._src.synthetic.generated import SAMPLE_RATE

WORDS = ("ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")


class Condition(NamedTuple):
    """The noise of a set. Each utterance has one of the SNRs, and one of the three kinds of noise."""

    snrs_db: tuple[float, ...]
    car_corner_hertz: float
    talkers: int
    swing_db: float
    rate_hertz: float


class Design(NamedTuple):
    takes: range
    tokens: int
    condition: Condition
    noise_folder: str = ""  # Where `corpus.noise` has the recordings that take the place of the three kinds.


_TRAINING = Condition((math.inf, 20, 15, 10, 5, 0), 200, 8, 5, 1)
SETS = {
    "train": Design(range(10, 1000), 9000, _TRAINING, "train"),
    "dev": Design(range(5, 10), 4000, _TRAINING, "dev"),
    "matched": Design(range(5), 9000, _TRAINING),
    "mid": Design(range(5), 2000, Condition((12, 7, 2), 400, 5, 7, 2)),
    "high": Design(range(5), 2000, Condition((5, 0, -5), 800, 3, 9, 3)),
    "real": Design(range(5), 9000, _TRAINING, "test"),
}

_LONGEST_STRING = 7
_GAP_SECONDS = (0.0, 0.12)
_MARGIN_SECONDS = (0.2, 0.35)  # before and after the string; a noise tracker starts from the first
_SPEECH_LEVEL = 1500.0  # root mean square, which leaves room for the loudest noise
_FLOOR_DB = 45.0  # white noise under everything, so that clean gaps are not digital silence
_NOISE_SAMPLES = 2**20  # of each kind, for each set: about two minutes
_FADE_SAMPLES = 40
_NAME = re.compile(r"([0-9])_(\w+)_([0-9]+)")


class _Token(NamedTuple):
    digit: int
    speaker: str
    take: int
    path: Path


def layout(options: CorpusOptions, scratch: Path, problems: Problems) -> layouts.Layout:
    """Generates the corpus under `scratch`, unless it is there."""
    root = layouts.find_root(options, "recordings", "fsdd")
    tokens = [
        _Token(int(match[1]), match[2], int(match[3]), file)
        for file in folders.walk(root, problems)
        if file.suffix.lower() in audio.SUFFIXES and (match := _NAME.fullmatch(file.stem)) and file.is_file()
    ]
    for name, design in SETS.items():
        if not any(token.take in design.takes for token in tokens):
            cause = f"no recordings named DIGIT_SPEAKER_TAKE for {name}, whose takes start at {design.takes.start}"
            raise InputError(f"not the Free Spoken Digit Dataset: {cause}", root)
    recorded = _noise_files(options, problems)
    files = itertools.chain((token.path for token in tokens), *recorded.values())
    stamps = [(file.parent.name, file.name, (stat := file.stat()).st_size, stat.st_mtime_ns) for file in files]
    key, sources = (options.seed, options.size, SETS, stamps), [__file__, noise.__file__]
    generate = functools.partial(_recordings, tokens, recorded, options, problems)
    sets = generated.materialise(scratch, "digits", key, sources, generate)
    lexicon: Lexicon = {word: (Pronunciation((word.lower(),)),) for word in sorted(WORDS)}
    synthetic = "the digits are real recordings, but the strings and the noise are synthetic"
    if recorded:
        synthetic = "the digits are real recordings, as is the noise of train, dev and real, but the rest is synthetic"
    return layouts.Layout(sets, lexicon, ngram.uniform_loop(lexicon), synthetic=synthetic)


def _noise_files(options: CorpusOptions, problems: Problems) -> dict[str, list[Path]]:
    """The recordings of noise for each set that has any."""
    found = {}
    for part, design in SETS.items():
        if options.noise and design.noise_folder:
            folder = Path(options.noise, design.noise_folder).expanduser()
            files = folders.walk(folder, problems) if folder.is_dir() else ()
            found[part] = [file for file in files if file.suffix.lower() in audio.SUFFIXES and file.is_file()]
            if not found[part]:
                raise InputError("there are no recordings here; corpus.noise needs some in train, dev and test", folder)
    return found


def _recordings(
    tokens: list[_Token], recorded: dict[str, list[Path]], options: CorpusOptions, problems: Problems
) -> Iterator[generated.Recording]:
    for set_number, (part, (takes, total, condition, _)) in enumerate(SETS.items()):
        if part == "real" and not recorded:
            continue
        rng = np.random.default_rng([options.seed, set_number])
        pools = _read_pools([token for token in tokens if token.take in takes], problems)
        speech = [samples for pool in pools.values() for _, samples in pool]
        noises = [(folders.to_id(file.stem), noise.recorded(file)) for file in recorded.get(part, ())] or [
            ("car", noise.car(_NOISE_SAMPLES, condition.car_corner_hertz, rng)),
            ("babble", noise.babble(_NOISE_SAMPLES, speech, condition.talkers, rng)),
            ("changing", noise.changing(_NOISE_SAMPLES, condition.swing_db, condition.rate_hertz, rng)),
        ]
        decks = {speaker: _deal(pool, rng) for speaker, pool in pools.items()}
        cells = _deal(list(itertools.product(decks, noises, condition.snrs_db)), rng)
        remaining = max(1, round(total * options.size))
        for number, (speaker, (kind, source), snr) in enumerate(cells):
            length = min(remaining, int(rng.integers(_LONGEST_STRING)) + 1)
            words, pieces = zip(*itertools.islice(decks[speaker], length))
            samples = _add_noise(_join(pieces, rng), source, snr, rng)
            key = f"{part}{number:05d}_{speaker}_" + ("clean" if snr == math.inf else f"{kind}_{snr:g}dB")
            yield generated.Recording(part, key, key, words, samples)
            if not (remaining := remaining - length):
                break


def _read_pools(tokens: list[_Token], problems: Problems) -> dict[str, list[tuple[str, np.ndarray]]]:
    """Each speaker's words and samples, with the ends faded so that the joins do not click."""
    pools = collections.defaultdict(list)
    for token in tokens:
        try:
            samples = audio.read_audio(Utterance(token.path.stem, token.speaker, str(token.path)), SAMPLE_RATE)
        except InputError as error:
            problems.warn(f"{error.cause}; it is left out", error.path)
            continue
        fade = np.minimum(np.arange(1, len(samples) + 1, dtype=np.float32) / _FADE_SAMPLES, 1)
        pools[token.speaker].append((WORDS[token.digit], (samples - samples.mean()) * fade * fade[::-1]))
    if not pools:
        raise InputError("none of the recordings for one of the sets can be read", tokens[0].path.parent)
    return pools


def _deal(items: list, rng: np.random.Generator) -> Iterator:
    """Yields the items in random order, over and over, so that all are used equally often."""
    while True:
        yield from (items[i] for i in rng.permutation(len(items)))


def _join(pieces: tuple[np.ndarray, ...], rng: np.random.Generator) -> np.ndarray:
    """Makes a string whose digits, without the gaps, have unit power."""
    level = max(np.sqrt(np.mean(np.concatenate(pieces) ** 2)), 1e-6)
    seconds = [rng.uniform(*_MARGIN_SECONDS), *rng.uniform(*_GAP_SECONDS, len(pieces) - 1)]
    parts = [part for gap, piece in zip(seconds, pieces) for part in (np.zeros(int(gap * SAMPLE_RATE)), piece / level)]
    return np.concatenate([*parts, np.zeros(int(rng.uniform(*_MARGIN_SECONDS) * SAMPLE_RATE))])


def _add_noise(speech: np.ndarray, source: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    excerpt = source.take(rng.integers(len(source)) + np.arange(len(speech)), mode="wrap")
    excerpt *= 10 ** (-snr_db / 20) / max(np.sqrt(np.mean(excerpt**2)), 1e-6)
    mixed = _SPEECH_LEVEL * (speech + excerpt + 10 ** (-_FLOOR_DB / 20) * rng.standard_normal(len(speech)))
    return mixed * min(1.0, 0.95 * audio.FULL_SCALE / np.abs(mixed).max())
