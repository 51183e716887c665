"""Word and character error rates, and the alignments behind them."""

import collections
import dataclasses
import functools
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import kaldialign
import numpy as np
from absl import logging

from jaxpmm._src import errors
from jaxpmm._src.scoring.normalising import Texts, normalise
from jaxpmm._src.texts import transcripts

Pair = tuple[str | None, str | None]
"""A reference word and a hypothesis word. The first is None in an insertion, the second in a deletion."""

# kaldialign keeps the whole table of distances to trace an alignment back, at four bytes a cell.
_MAX_CELLS = 4_000_000


@dataclasses.dataclass(frozen=True)
class Counts:
    """The number of reference words and of each kind of error. Counts add."""

    words: int = 0
    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.words + other.words,
            self.substitutions + other.substitutions,
            self.deletions + other.deletions,
            self.insertions + other.insertions,
        )

    @property
    def errors(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def wer(self) -> float:
        """Per cent. With no reference words, each insertion counts as 100%, as in jiwer."""
        return 100 * self.errors / max(self.words, 1)

    def as_dict(self) -> dict[str, Any]:
        kinds = ("wer", "errors", "words", "substitutions", "deletions", "insertions")
        return {kind: getattr(self, kind) for kind in kinds}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Score(Counts):
    """The counts of a whole set, with those of its parts.

    Attributes:
      by_utterance: Counts by utterance id, in the references' order.
      by_speaker: Counts by speaker, sorted; empty if no speakers were given.
      missing: The utterances that had no hypothesis.
      references: The words that were scored against.
      hypotheses: The words that were scored.
    """

    by_utterance: Mapping[str, Counts] = dataclasses.field(repr=False)
    by_speaker: Mapping[str, Counts] = dataclasses.field(repr=False)
    missing: tuple[str, ...] = dataclasses.field(repr=False)
    references: Texts = dataclasses.field(repr=False)
    hypotheses: Texts = dataclasses.field(repr=False)

    @functools.cached_property
    def cer(self) -> float:
        """The character error rate, per cent, computed on first use.

        Spaces are left out, so that the rate does not depend on how Chinese or Thai was cut into words.
        """
        pairs = (("".join(words), "".join(self.hypotheses.get(id, ()))) for id, words in self.references.items())
        return sum((count_errors(*pair) for pair in pairs), Counts()).wer

    def as_dict(self, cer: bool = False) -> dict[str, Any]:
        """The figures as plain data for JSON; with `cer`, the character error rate too."""
        figures = super().as_dict() | {"utterances": len(self.by_utterance), "missing": len(self.missing)}
        if cer:
            figures["cer"] = self.cer
        if self.by_speaker:
            figures["speakers"] = {speaker: counts.as_dict() for speaker, counts in self.by_speaker.items()}
        return figures

    def table(self, cer: bool = False) -> str:
        """A text table with a row for each speaker and one for the set; with `cer`, a line for characters."""
        rows = [*self.by_speaker.items(), ("all", self)]
        width = max(len("speaker"), *(len(name) for name, _ in rows))
        lines = [f"{'speaker':{width}}    words     sub     del     ins  errors   WER %"]
        lines += [
            f"{name:{width}} {c.words:8}{c.substitutions:8}{c.deletions:8}{c.insertions:8}{c.errors:8} {c.wer:7.2f}"
            for name, c in rows
        ]
        if cer:
            lines.append(f"character error rate: {self.cer:.2f}%")
        return "\n".join(lines) + "\n"


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> Counts:
    """The fewest edits that turn one sequence into the other, in memory linear in their lengths."""
    if reference == hypothesis:
        return Counts(len(reference))
    edits = kaldialign.edit_distance(reference, hypothesis)
    return Counts(len(reference), int(edits["sub"]), int(edits["del"]), int(edits["ins"]))


def score(references: Texts, hypotheses: Texts, speakers: Mapping[str, str] | None = None) -> Score:
    """Scores hypotheses against references, comparing words exactly as they are spelt.

    Args:
      references: The true words of each utterance.
      hypotheses: The recognised words. An utterance that is absent counts as deleted, with a warning.
      speakers: The speaker of each utterance. One that is absent is its own speaker, as in Kaldi.

    Raises:
      InputError: A hypothesis has no reference.
    """
    if unknown := [id for id in hypotheses if id not in references]:
        known = f"the references have ids such as {_some(references)}" if references else "there are no references"
        raise errors.InputError(f"no reference for {len(unknown)} of the hypotheses ({_some(unknown)}); {known}")
    if missing := tuple(id for id in references if id not in hypotheses):
        logging.warning(
            "No hypothesis for %d of %d utterances (%s); their words count as deletions.",
            len(missing),
            len(references),
            _some(missing),
        )
    by_utterance = {id: count_errors(words, hypotheses.get(id, ())) for id, words in references.items()}
    by_speaker: dict[str, Counts] = collections.defaultdict(Counts)
    if speakers is not None:
        for id, counts in by_utterance.items():
            by_speaker[speakers.get(id, id)] += counts
    return Score(
        *dataclasses.astuple(sum(by_utterance.values(), Counts())),
        by_utterance=by_utterance,
        by_speaker=dict(sorted(by_speaker.items())),
        missing=missing,
        references=dict(references),
        hypotheses=dict(hypotheses),
    )


def score_files(
    reference_path: str | os.PathLike[str],
    hypothesis_path: str | os.PathLike[str],
    speakers: Mapping[str, str] | None = None,
    exact: bool = False,
) -> Score:
    """Scores two files of transcripts: after `normalise`, or with `exact` as they are spelt."""
    references: Texts = transcripts.read_transcripts(reference_path)
    hypotheses: Texts = transcripts.read_transcripts(hypothesis_path)
    if not references:
        raise errors.InputError("holds no transcripts", reference_path)
    if not exact:
        references, hypotheses = normalise(references, hypotheses)
    try:
        return score(references, hypotheses, speakers)
    except errors.InputError as error:
        raise errors.InputError(error.cause, hypothesis_path) from None


def align_words(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Pair]:
    """An alignment with the fewest errors, in memory linear in the lengths."""
    words: list[str | None] = [None, *dict.fromkeys([*reference, *hypothesis])]
    index = {word: i for i, word in enumerate(words)}
    first, second = (np.array([index[word] for word in side], np.int32) for side in (reference, hypothesis))
    return [(words[i], words[j]) for i, j in _align(first, second)]


def _align(reference: np.ndarray, hypothesis: np.ndarray) -> list[tuple[int, int]]:
    """Halves a long problem where a best path crosses the middle of the reference (Hirschberg's method)."""
    if len(reference) < 2 or len(reference) * len(hypothesis) <= _MAX_CELLS:
        return kaldialign.align(reference.tolist(), hypothesis.tolist(), 0)
    head, tail = np.array_split(reference, 2)
    cut = np.argmin(_prefix_distances(head, hypothesis) + _prefix_distances(tail[::-1], hypothesis[::-1])[::-1])
    return _align(head, hypothesis[:cut]) + _align(tail, hypothesis[cut:])


def _prefix_distances(reference: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    """The edit distance from `reference` to each prefix of `hypothesis` [N], as [N + 1]."""
    # Less the prefix's length, an insertion is free, so a running minimum accounts for a whole row of them.
    row = np.zeros(len(hypothesis) + 1, np.int32)
    for word in reference:
        row[1:] = np.minimum(row[1:] + 1, row[:-1] - (hypothesis == word))
        row[0] += 1
        np.minimum.accumulate(row, out=row)
    return row + np.arange(len(row))


def _some(ids: Collection[str]) -> str:
    return ", ".join(repr(id) for id in list(ids)[:3]) + (", ..." if len(ids) > 3 else "")
