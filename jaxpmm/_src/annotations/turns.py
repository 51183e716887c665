"""From the tiers of a TextGrid or an ELAN file to utterances: which tiers are speech, and where their turns lie."""

import contextlib
import dataclasses
import os
import re
import statistics
import unicodedata
from collections.abc import Callable, Sequence

from absl import logging

from jaxpmm._src.annotations import elan, textgrid
from jaxpmm._src.annotations.tiers import Tier
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems, listing
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.texts import sentences, text

_PAUSES = ("sil", "sp")
# The names of tiers that hold no speaker's words: notes of any kind, and the results of an alignment.
_NOT_SPEECH = re.compile(
    r"(?<![a-z])(notes?|comments?|remarks?|translations?|gloss(es)?|topics?|events?|noises?|phones?)(?![a-z])"
    r"| - words( \d+)?$|^(ft|ge|gl|nt|ps)@",
    re.IGNORECASE,
)
_ID = re.compile(r"\S*\d\S*")  # Such as story.001
_NEARLY = 0.9  # Of the best fit among a tier and its dependents. The first that has this much is taken.


def read_annotation(path: str, problems: Problems) -> textgrid.TextGrid | elan.Document:
    return (elan if path.lower().endswith(".eaf") else textgrid).read(path, problems)


def seconds_of(utterance: Utterance) -> float:
    """The length of the recording that an utterance lies in, or 0 if that cannot be read."""
    with contextlib.suppress(InputError):  # It is reported when the audio is read.
        return audio.read_header(dataclasses.replace(utterance, start=0.0, end=None)).seconds
    return 0.0


def _offset(whole: Utterance, annotation: textgrid.TextGrid | elan.Document) -> float:
    if isinstance(annotation, elan.Document):
        return annotation.origin(whole.source)
    # A TextGrid of an extract keeps the long recording's times. Beside it may be the extract, or the long recording.
    start, end = annotation.start, annotation.end
    return -start if start and abs((seconds := seconds_of(whole)) - (end - start)) < abs(seconds - end) else 0.0


def _nfc(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip()


def _are_ids(labels: list[str]) -> bool:
    return len(set(labels)) == len(labels) and all(map(_ID.fullmatch, labels))


def _numbered(turns: Sequence[Utterance]) -> list[Utterance]:
    """One recording's turns, with ids in order of time."""
    ordered = sorted(turns, key=lambda turn: (turn.start, turn.end or 0))
    suffixes = [f"-{number:04d}" for number in range(1, len(turns) + 1)] if len(turns) > 1 else [""]
    return [dataclasses.replace(turn, id=f"{turn.recording}{suffix}") for turn, suffix in zip(ordered, suffixes)]


class Reader:
    """Reads annotations. `names` are the tiers that hold speech, if the user has said."""

    def __init__(self, names: Sequence[str] = ()):
        self._names, self._seen = list(map(_nfc, names)), dict[str, bool]()  # Whether each tier ever has text

    def _may_be_speech(self, tiers: list[Tier], path: str, problems: Problems) -> list[Tier]:
        self._seen |= {_nfc(t.name): bool(t.turns) or self._seen.get(_nfc(t.name), False) for t in tiers}
        if self._names:
            if not (named := [tier for tier in tiers if _nfc(tier.name) in self._names]):
                cause = (
                    f"has none of the tiers {listing(self._names)}; its tiers are {listing([t.name for t in tiers])}"
                )
                raise InputError(cause, path)
            return [tier._replace(root="") for tier in named if tier.turns]
        tiers = [tier for tier in tiers if tier.turns]
        notes = [tier.name for tier in tiers if _NOT_SPEECH.search(tier.name)]
        # Sentence numbers. Alone in their file, they may be what is said.
        numbers = [tier.name for tier in tiers if len(tiers) > 1 and _are_ids([row[2].strip() for row in tier.rows])]
        if passed := list(dict.fromkeys(notes + numbers)):
            problems.warn(
                f"these tiers are not taken for speech: {listing(passed)}; --tiers names those that are", path
            )
        return [tier for tier in tiers if tier.name not in passed]

    def turns(self, whole: Utterance, path: str, problems: Problems) -> list[Utterance]:
        """The turns of every tier that may be speech. A tier named `words` transcribes the whole file."""
        annotation = read_annotation(path, problems)
        tiers, offset = self._may_be_speech(annotation.tiers, path, problems), _offset(whole, annotation)
        whole = dataclasses.replace(whole, annotation=path, offset=offset)
        for tier in tiers if len(self._names) < 2 else ():
            if tier.name.lower() in ("word", "words") and tier.root in ("", tier.name):
                words = tuple(
                    word for *_, label in tier.rows for word in text.visible(label).split() if word not in _PAUSES
                )
                start, end = (
                    (annotation.start, annotation.end) if isinstance(annotation, textgrid.TextGrid) else (0, None)
                )
                end = end + offset if end is not None and end + offset < seconds_of(whole) else None
                return [dataclasses.replace(whole, words=words, start=max(start + offset, 0.0), end=end)]
        several = len({tier.root or tier.name for tier in tiers}) > 1

        def speaker(tier: Tier) -> str:
            return (
                os.path.join(whole.speaker, re.sub(r"[/\\]", "_", tier.root or tier.name)) if several else whole.speaker
            )

        turns = [
            dataclasses.replace(
                whole,
                speaker=speaker(tier),
                words=sentences.spoken_words(text.visible(label).splitlines()),
                start=max(start + offset, 0.0),
                end=end + offset,
                recording=whole.id,
                tier=tier.name,
                rivals=tuple(own.name for own in tiers if own.root == tier.root)
                if tier.root and len(tiers) > 1
                else (),
                pooled=whole.pooled and not several,
            )
            for tier in tiers
            for start, end, label in tier.turns
        ]
        return _numbered(turns) or [dataclasses.replace(whole, words=())]

    def check(self, problems: Problems) -> None:
        """Call it once all are read. A tier need not be in every file, but one that is in none is a slip."""
        if (absent := [name for name in self._names if not self._seen.get(name)]) and not problems.failed:
            found = listing([name for name, has_text in self._seen.items() if has_text]) or "none"
            problems.error(f"no file has text in a tier named {listing(absent)}; the tiers with text are {found}")


def by_words(known: Callable[[str], object]) -> Callable[[list[Utterance]], float]:
    """A `fit` for when there is no model to listen with: the share of the words that are `known`."""
    return lambda turns: statistics.fmean([bool(known(word)) for turn in turns for word in turn.words or ()] or [0])


def of_speech(
    utterances: Sequence[Utterance],
    fit: Callable[[list[Utterance]], float],
    least: float,
    share: float = 0.0,
    tell: bool = True,
) -> list[Utterance]:
    """Keeps the tiers that hold speech: of a tier and its dependents at most one, and only if its turns `fit`.

    The fit must be at `least` so much, and that `share` of the best in its file.
    If none of a file's tiers fits, the best are kept, so that the fault is told as that of any other transcript.
    """
    kept, files = list[Utterance](), dict[str, dict[str, list[Utterance]]]()
    for utterance in utterances:
        if utterance.rivals:
            files.setdefault(utterance.source, {}).setdefault(utterance.tier or "", []).append(utterance)
        else:
            kept.append(utterance)
    for tiers in files.values():
        fits, best = {name: fit(turns) for name, turns in tiers.items()}, []
        for rivals in dict.fromkeys(turns[0].rivals for turns in tiers.values()):
            most = max(fits[name] for name in rivals)
            best.append(next(name for name in rivals if fits[name] >= min(most, _NEARLY * most)))
        speech = [name for name in best if fits[name] >= max(least, share * max(fits.values()))] or best
        if (others := [name for name in tiers if name not in speech]) and tell:
            told = tiers[speech[0]][0].annotation, listing(speech), listing(others)
            logging.warning("%s: the speech is in %s, and not in %s; --tiers overrules this", *told)
        kept += _numbered([dataclasses.replace(turn, rivals=()) for name in speech for turn in tiers[name]])
    return sorted(kept, key=lambda utterance: (utterance.speaker, utterance.id))
