"""The folder that `align` writes: which files it gets, and what becomes of those that are already there."""

import dataclasses
import os
import pathlib
from collections.abc import Iterable, Sequence
from typing import Literal

from absl import logging

from jaxpmm._src.errors import InputError
from jaxpmm._src.language import guessing
from jaxpmm._src.recogniser.corrections import Correction
from jaxpmm._src.records.problems import listing
from jaxpmm._src.records.timed import Aligned, Span, Transcript, linked
from jaxpmm._src.records.types import Lexicon, Utterance
from jaxpmm._src.report import annotations, review, subtitles, tables
from jaxpmm._src.report import transcripts as formats
from jaxpmm._src.report.phone_table import phone_table
from jaxpmm._src.writer import Clash, Writer

SUFFIXES = {
    "textgrid": "TextGrid",
    "eaf": "eaf",
    "srt": "srt",
    "vtt": "vtt",
}  # The forms with a file for each recording
RESULTS = {"ctm": ["words.ctm", "phones.ctm"], "json": ["alignments.json"], "csv": ["phones.csv"]}  # The others


def ctm(done: Sequence[Transcript], tier: Literal["words", "phones"]) -> str:
    """With five columns; the confidences are in the JSON."""

    def plain(spans: tuple[Span, ...]) -> tuple[Span, ...]:
        return tuple(dataclasses.replace(span, confidence=None) for span in spans)

    return formats.format_ctm(
        (dataclasses.replace(t, words=plain(t.words), phones=plain(t.phones)) for t in done), tier
    )


def by_fit(done: Sequence[Transcript]) -> list[dict[str, object]]:
    return [{"utterance": t.id, "fit": t.fit, "transcript": t.problem or t.text} for t in sorted(done, key=review.rank)]


def _file_of(utterance: Utterance) -> tuple[bool, str]:
    """The turns of a recording go together, but those of a Kaldi data directory each alone."""
    return bool(utterance.name), utterance.name or utterance.id


class AlignedFolder:
    """Finds every clash when it is made, which is before the work.

    A recording's own file that has been changed is taken for a correction, and is kept. So is a report that has been
    changed or is being read, and the new one goes beside it. Anything else in the way is an error.

    Args:
      folder: Where the files go.
      form: One of RESULTS or of SUFFIXES.
      utterances: All that will be aligned.
      inputs: The other files that the command reads.
    """

    def __init__(
        self,
        folder: pathlib.Path,
        form: str,
        utterances: Sequence[Utterance],
        inputs: Iterable[str | os.PathLike[str] | None],
    ):
        read = [path for own in utterances for path in (own.source, own.transcript, own.annotation)]
        self._folder, self._form, self._writer, taken = folder, form, Writer([*inputs, *read]), set[str]()
        keys = dict.fromkeys(map(_file_of, utterances))
        self._stems = {(named, key): key if named else formats.file_stem(key, taken) for named, key in keys}
        self._files = {
            key: folder / f"{stem}.{SUFFIXES[form]}" for key, stem in self._stems.items() if form in SUFFIXES
        }
        self._results, self._tiers = RESULTS.get(form, []), dict[tuple[object, ...], list[list[Span]]]()
        self._reports = [
            name for name in ("alignments.json", "guessed.txt", "fit.csv", "review.html") if name not in self._results
        ]
        kept = {path for path in self._files.values() if self._writer.clash(path) is Clash.CHANGED}
        reports = {folder / name: self._place(name) for name in self._reports}
        own = [path for path in self._files.values() if path not in kept]
        self._writer.require([*(folder / name for name in self._results), *reports.values(), *own])
        if kept:
            cause = "%d file(s) have been changed, and stay as they are: %s. Delete one to have it written again"
            logging.warning(cause, len(kept), listing(sorted(str(path.relative_to(folder)) for path in kept)))
        for path, place in reports.items():
            if path != place:
                logging.warning(
                    "%s has been changed or is an input, and stays as it is. The new one is %s", path, place.name
                )

    def _place(self, report: str) -> pathlib.Path:
        path = self._folder / report
        return (
            path.with_suffix(f".new{path.suffix}") if self._writer.clash(path) in (Clash.CHANGED, Clash.INPUT) else path
        )

    def _corrected_tiers(self, utterance: Utterance) -> list[list[Span]]:
        paths = [self._folder / f"{self._stems[_file_of(utterance)]}.{SUFFIXES[form]}" for form in ("textgrid", "eaf")]
        if changed := [path for path in paths if self._writer.clash(path) is Clash.CHANGED]:
            try:
                return annotations.read_back(max(changed, key=lambda path: path.stat().st_mtime), utterance)
            except InputError as error:
                logging.warning("nothing is learnt from %s", error)
        return [[], []]

    def corrected(self, utterance: Utterance) -> Correction | None:
        """What a changed TextGrid or ELAN file has within an utterance, whatever form is now being written."""
        if (key := (_file_of(utterance), utterance.tier)) not in self._tiers:
            self._tiers[key] = self._corrected_tiers(utterance)
        low, high = utterance.start, utterance.end or float("inf")
        words, phones = ([x for x in tier if low <= (x.start + x.end) / 2 < high] for tier in self._tiers[key])
        return Correction(tuple(words), linked(words, phones)) if words else None

    def _content(self, aligned: Aligned, path: pathlib.Path) -> str | bytes:
        if self._form == "eaf":
            return annotations.as_elan(aligned, path.parent)
        return (
            annotations.as_textgrid(aligned) if self._form == "textgrid" else subtitles.subtitles(aligned, self._form)
        )

    def write(self, aligned: Aligned, guessed: Lexicon) -> None:
        files: dict[pathlib.Path, list[tuple[Utterance, Transcript]]] = {}
        for utterance, transcript in aligned if self._files else ():
            usable = utterance.annotation or not transcript.problem
            files.setdefault(self._files[_file_of(utterance)], []).extend([(utterance, transcript)] * bool(usable))
        for path, own in files.items():
            if not own:
                self._writer.remove([path])  # An earlier run's would pass for this one's.
            elif self._writer.clash(path) is not Clash.CHANGED:  # It may have been corrected during the work.
                self._writer.write(path, self._content(own, path))
        done = [transcript for _, transcript in aligned]
        texts = {
            "words.ctm": lambda: ctm(done, "words"),
            "phones.ctm": lambda: ctm(done, "phones"),
            "alignments.json": lambda: formats.format_json(done),
            "phones.csv": lambda: phone_table(aligned),
            "guessed.txt": lambda: guessing.as_text(guessed),
            "fit.csv": lambda: tables.csv_table(by_fit(done)),
            "review.html": lambda: review.page(aligned, guessed),
        }
        for name in (*self._results, *self._reports):
            self._writer.write(self._folder / name if name in self._results else self._place(name), texts[name]())
        logging.info("open %s to check the doubtful stretches", self._place("review.html"))
