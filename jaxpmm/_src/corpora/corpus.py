"""Loads and validates a corpus of any kind."""

import collections
import dataclasses
import difflib
import itertools
import math
import statistics
from collections.abc import Callable
from pathlib import Path

from absl import logging

from jaxpmm._src.annotations import turns
from jaxpmm._src.corpora import checks, inputs, layouts
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import arpa, ngram
from jaxpmm._src.language.lexicon import letter_lexicon, read_lexicon
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problem, Problems, collecting, listing
from jaxpmm._src.records.types import UNTRANSCRIBED, Corpus, Lexicon, NGram, Utterance
from jaxpmm._src.sound import channels
from jaxpmm._src.synthetic import demo, digits
from jaxpmm._src.texts import spelling

__all__ = ["CorpusOptions", "Problem", "check_corpus", "load_corpus"]

_ON_DISK = {"an4": layouts.an4, "librispeech": layouts.librispeech, "custom": layouts.custom}
_GENERATED = {"demo": demo.layout, "digits": digits.layout}
_LEAST_KNOWN = 0.6  # A tier of speech has at least this share of the known words that its file's best tier has.

Guess = Callable[[list[str], Lexicon], Lexicon]


def load_corpus(options: CorpusOptions, scratch: Path, guess: Guess | None = None) -> Corpus:
    """Reads and checks a corpus, opening only the headers of its audio.

    Args:
      options: The corpus.
      scratch: The folder in which generated audio is kept.
      guess: Gives pronunciations to the training words that a lexicon lacks.

    Raises:
      InputError: Lists the errors that were found. Warnings are logged.
    """
    with collecting(None) as problems:
        corpus = _read(options, Path(scratch), problems, decode=False, guess=guess)
    assert corpus is not None  # an error has been raised otherwise
    return corpus


def check_corpus(options: CorpusOptions, scratch: Path) -> list[Problem]:
    """Returns all that `load_corpus` would raise or log, and the faults that only decoding the audio shows."""
    problems = Problems()
    with problems.catching():
        _read(options, Path(scratch), problems, decode=True, guess=None)
    return list(problems)


def _read(
    options: CorpusOptions, scratch: Path, problems: Problems, decode: bool, guess: Guess | None
) -> Corpus | None:
    """Goes on past each error for as long as it can. Returns None if a part of the corpus is missing."""
    _check_options(options)
    if options.kind in _GENERATED:
        layout = _GENERATED[options.kind](options, scratch, problems)
    else:
        layout = _ON_DISK[options.kind](options, problems)
    lexicon_source = Path(options.lexicon).expanduser() if options.lexicon else layout.lexicon
    lm_source = Path(options.lm).expanduser() if options.lm else layout.lm
    sets = {
        name: inputs.in_order(channels.with_own_channels(inputs.with_channel(part, options.channel)))
        for name, part in layout.sets.items()
    }

    lexicon: Lexicon = {}
    if lexicon_source is None:
        sets = {name: turns.of_speech(part, turns.by_words(bool), 0.0) for name, part in sets.items()}
    with problems.catching():
        lexicon = _lexicon(lexicon_source, lm_source, sets["train"], problems)
    if lexicon:
        speller = spelling.Speller(lexicon)
        known = turns.by_words(speller.lookup)
        sets = {name: inputs.respell(turns.of_speech(x, known, 0.0, _LEAST_KNOWN), speller) for name, x in sets.items()}
        path = str(lexicon_source) if isinstance(lexicon_source, Path) else None
        checks.check_vocabulary(sets, lexicon, options.max_unknown, path, problems)
    _check_overlap(sets, problems)
    sets["train"], sample_rate = checks.check_recordings(sets, lexicon, decode, problems)

    held_out = "dev" not in sets
    if held_out and len(sets["train"]) > 1:
        sets["train"], sets["dev"] = layouts.hold_out(sets["train"], layout.genders, layout.dev_share, options.seed)
    guessed = _guessed(sets["train"], lexicon, guess) if guess and not problems.failed else {}
    if guessed:  # Only now, since the words of "dev" must not reach the lexicon.
        speller = spelling.Speller(lexicon := lexicon | guessed)
        sets = {name: inputs.respell(part, speller) for name, part in sets.items()}
    if isinstance(lm_source, Path):
        lm = arpa.read_arpa(lm_source, lexicon or None, problems)
    elif lm_source is not None and not options.lexicon:
        lm = lm_source
    else:
        logging.info("There is no language model: estimating one from the training transcripts.")
        lm = ngram.estimate_ngram((u.words or () for u in sets["train"]), lexicon, options.lm_order)
    if problems.failed:
        return None
    if not sets.get("dev") or not sets["train"]:
        raise InputError("there are too few utterances for a training set and a development set", options.root)

    speakers = {utterance.speaker for part in sets.values() for utterance in part}
    corpus = Corpus(
        {"train": sets["train"], "dev": sets["dev"]} | sets, lexicon, lm, options.sample_rate or sample_rate
    )
    genders = {speaker: gender for speaker, gender in layout.genders.items() if speaker in speakers}
    return dataclasses.replace(corpus, genders=genders, held_out=held_out, synthetic=layout.synthetic, guessed=guessed)


def _check_options(options: CorpusOptions) -> None:
    kinds = sorted([*_ON_DISK, *_GENERATED])
    if options.kind not in kinds:
        nearest = difflib.get_close_matches(options.kind, kinds, 1, 0)[0]
        raise InputError(f"corpus.kind is {options.kind!r}, not one of {listing(kinds)}; did you mean {nearest!r}?")
    ranges = {
        "channel": (-1, math.inf),
        "seed": (0, math.inf),
        "size": (0.001, 100),
        "lm_order": (1, limits.NGRAM_ORDER),
        "max_unknown": (0, 1),
        "sample_rate": limits.SAMPLE_RATES if options.sample_rate else (0, 0),
    }
    for name, (low, high) in ranges.items():
        if not low <= getattr(options, name) <= high:
            raise InputError(f"corpus.{name} is {getattr(options, name)}; it must be from {low} to {high}")


def _lexicon(
    source: Lexicon | Path | None, lm: NGram | Path | None, train: list[Utterance], problems: Problems
) -> Lexicon:
    if isinstance(source, Path):
        return read_lexicon(source, problems)
    if source is not None:
        return source
    problems.warn("there is no lexicon, so letters serve as phones")
    words = [word for utterance in inputs.respell(train, spelling.Speller(())) for word in utterance.words or ()]
    if isinstance(lm, Path):
        words += arpa.read_arpa(lm, None, problems).words
    lexicon = letter_lexicon(words)
    if train and not lexicon:
        raise InputError("the training transcripts hold no words")
    return lexicon


def _guessed(train: list[Utterance], lexicon: Lexicon, guess: Guess) -> Lexicon:
    """Each in its commonest spelling. A lexicon whose units are whole words says nothing of a new one."""
    unknown = collections.Counter(word for own in train for word in own.words or () if word not in lexicon)
    words = {spelling.fold(word): word for word, _ in unknown.most_common()[::-1] if not spelling.is_tag(word)}
    spelt = words and statistics.fmean(len(entries[0].phones) for entries in lexicon.values()) > 1.5
    return guess(sorted(words.values()), lexicon) if spelt else {}


def _check_overlap(sets: dict[str, list[Utterance]], problems: Problems) -> None:
    places = {name: {(u.source, u.start, u.channel): u.id for u in part} for name, part in sets.items()}
    trained = "train", UNTRANSCRIBED
    for name, other in itertools.product(sets, trained):
        if name not in trained and (shared := [own for at, own in places[name].items() if at in places.get(other, ())]):
            problems.warn(
                f"{len(shared)} utterances of {name} are also in {other}, which flatters it: {listing(shared)}"
            )
