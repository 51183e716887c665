"""Checks a corpus's recordings and vocabulary before any training."""

import collections
import concurrent.futures
import functools
import os
from typing import NamedTuple

from jaxpmm._src.corpora import archives
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems, listing
from jaxpmm._src.records.types import UNTRANSCRIBED, Lexicon, Utterance
from jaxpmm._src.sound import audio

_HIGHEST_RATE = 16_000  # speech has little above 8 kHz, and the front end's filters are better spent below
_SECONDS_PER_PHONE = 0.03  # three states, a frame each


class _Finding(NamedTuple):
    header: audio.Header | None = None
    dimension: int | None = None
    fault: str | None = None
    error: InputError | None = None


def check_recordings(
    sets: dict[str, list[Utterance]], lexicon: Lexicon, decode: bool, problems: Problems
) -> tuple[list[Utterance], int]:
    """Opens every recording, and returns the usable training utterances and the rate at which to read them.

    Unreadable utterances stay in the other sets, because leaving them out would flatter the error rate.

    Args:
      sets: The corpus.
      lexicon: Gives the least time that a transcript needs.
      decode: Whether to read all the samples, and not the headers alone.
      problems: Where to record what is wrong.
    """
    usable: list[Utterance] = []
    rates: collections.Counter[int] = collections.Counter()
    dimensions: dict[int, Utterance] = {}
    if len({u.kind == "features" for utterances in sets.values() for u in utterances}) > 1:
        problems.error("the corpus mixes audio with ready-made features; give every set the same kind")
    for name, utterances in sets.items():
        findings = _examine_all(utterances, decode)
        trains = name in ("train", UNTRANSCRIBED)
        outcome = "it is left out of training" if trains else f"its words count as errors in {name}"
        for utterance, (header, dimension, fault, error) in zip(utterances, findings):
            if error:
                problems.warn(f"{error.cause}; {outcome}", error.path)
                continue
            if fault:
                problems.warn(f"{fault} ({utterance.id})", utterance.source)
            if dimension:
                dimensions.setdefault(dimension, utterance)
            if name != "train":
                continue
            # Only a warning: the states in a phone are the model's choice, and the aligner lists what it cannot fit.
            if header and header.seconds < (needed := _least_seconds(utterance, lexicon)):
                cause = f"{utterance.id!r} lasts {header.seconds:.2f} s, but its transcript needs {needed:.2f} s"
                problems.warn(cause, utterance.source)
            usable.append(utterance)
            rates.update([header.sample_rate] if header else [])
        errors = [finding.error for finding in findings if finding.error]
        if len(errors) > len(utterances) / 2:
            cause = f"{len(errors)} of the {len(utterances)} utterances of {name} are unreadable; this is the first"
            problems.error(f"{cause}: {errors[0].cause}", errors[0].path)
    if len(dimensions) > 1:
        problems.error(
            f"the features differ in dimension: {listing([f'{u.id} has {d}' for d, u in dimensions.items()])}"
        )
    # The lowest rate that a tenth of the audio has, so that one odd file does not narrow the whole model.
    common = [rate for rate, count in rates.items() if count >= rates.total() / 10]
    return usable, min([*common, _HIGHEST_RATE])


def check_vocabulary(
    sets: dict[str, list[Utterance]], lexicon: Lexicon, max_unknown: float, path: str | None, problems: Problems
) -> None:
    """Lists the words that the lexicon lacks. In "train", more than the share `max_unknown` is an error."""
    for name, utterances in sets.items():
        words = [word for utterance in utterances for word in utterance.words or ()]
        unknown = collections.Counter(word for word in words if word not in lexicon)
        if name == "train" and utterances and not words:
            problems.error("every training transcript is empty")
        if not unknown:
            continue
        share = unknown.total() / len(words)
        counts = listing([f"{word} ({count})" for word, count in unknown.most_common()])
        cause = f"the lexicon lacks {len(unknown)} words, {share:.1%} of the text of {name}: {counts}"
        if name == "train" and share > max_unknown:
            advice = "or raise --config.corpus.max_unknown"
            problems.error(f"{cause}. {_likely_cause(unknown, utterances, lexicon)}, {advice}", path)
        else:
            outcome = "Their pronunciations are guessed" if name == "train" else "They count as errors"
            problems.warn(f"{cause}. {outcome}", path)


def _likely_cause(unknown: collections.Counter[str], utterances: list[Utterance], lexicon: Lexicon) -> str:
    phones = {phone for entries in lexicon.values() for entry in entries for phone in entry.phones}
    ids = {utterance.id for utterance in utterances}
    suspects = {
        "The transcripts seem to hold utterance ids: remove them": lambda word: word in ids,
        "The transcripts seem to hold numerals or times: spell out or remove them": lambda word: word[0].isdigit(),
        "The transcripts seem to be phones: give words": lambda word: word in phones,
        "The files may differ in encoding or script: save both as UTF-8": lambda word: not word.isascii(),
    }
    for advice, explains in suspects.items():
        if sum(count for word, count in unknown.items() if explains(word)) > unknown.total() / 2:
            return advice
    return f"The lexicon, with words such as {listing(list(lexicon)[:3])}, may be for other speech: add the words"


def _least_seconds(utterance: Utterance, lexicon: Lexicon) -> float:
    known = (lexicon[word] for word in utterance.words or () if word in lexicon)
    return _SECONDS_PER_PHONE * sum(min(len(entry.phones) for entry in entries) for entries in known)


def _examine_all(utterances: list[Utterance], decode: bool) -> list[_Finding]:
    if decode:
        with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(functools.partial(_examine, decode=True), utterances))
    # Commands and feature matrices have no header to read cheaply, so a few of them stand for the rest.
    sampled = set(range(0, len(utterances), max(1, len(utterances) // 5)))
    findings = [_examine(u, False) if u.kind == "audio" or i in sampled else None for i, u in enumerate(utterances)]
    if any(u.kind != "audio" and finding and finding.error for u, finding in zip(utterances, findings)):
        return _examine_all(utterances, decode=True)
    return [finding or _Finding() for finding in findings]


def _examine(utterance: Utterance, decode: bool) -> _Finding:
    try:
        if utterance.kind == "features":
            return _Finding(dimension=archives.read_features(utterance).shape[1])
        return _Finding(audio.read_header(utterance), fault=audio.signal_fault(utterance) if decode else None)
    except InputError as error:
        return _Finding(error=error)
