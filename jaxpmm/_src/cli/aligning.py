"""The command `align`."""

import contextlib
import dataclasses
import pathlib
import sys
import tempfile
from typing import Literal

from absl import flags, logging

from jaxpmm._src import storage
from jaxpmm._src.cli import transcribing
from jaxpmm._src.data.inputs import read_for_aligning
from jaxpmm._src.data.timed import Span, Transcript
from jaxpmm._src.data.types import Lexicon
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recogniser.recogniser import Recogniser
from jaxpmm._src.report import annotations, review, tables
from jaxpmm._src.report import transcripts as formats

_WORST_SHOWN = 10


def _ctm(done: list[Transcript], tier: Literal["words", "phones"]) -> str:
    """With five columns; the confidences are in the JSON."""

    def plain(spans: tuple[Span, ...]) -> tuple[Span, ...]:
        return tuple(dataclasses.replace(span, confidence=None) for span in spans)

    return formats.format_ctm(
        (dataclasses.replace(t, words=plain(t.words), phones=plain(t.phones)) for t in done), tier
    )


def _write_folder(folder: pathlib.Path, aligned: annotations.Aligned, form: str, guessed: Lexicon) -> None:
    done = [transcript for _, transcript in aligned]
    storage.write_text(folder / "alignments.json", formats.format_json(done))
    for tier in formats.TIERS if form == "ctm" else ():
        storage.write_text(folder / f"{tier}.ctm", _ctm(done, tier))
    if form in annotations.SUFFIXES:
        annotations.write_files([(u, t) for u, t in aligned if u.annotation or not t.problem], form, folder)
    lines = [f"{word}\t{' '.join(entry.phones)}\n" for word, entries in guessed.items() for entry in entries]
    storage.write_text(folder / "guessed.txt", "".join(lines))
    with storage.replacing(folder / "fit.csv") as partial:
        tables.write_csv(partial, _by_fit(done))
    review.write_review(folder / "review.html", aligned, guessed)
    logging.info("open %s to check the doubtful stretches", folder / "review.html")


def _by_fit(done: list[Transcript]) -> list[dict[str, object]]:
    ranked = sorted(done, key=lambda transcript: -float("inf") if transcript.fit is None else transcript.fit)
    return [{"utterance": t.id, "fit": t.fit, "transcript": t.problem or t.text} for t in ranked]


def _log_doubts(done: list[Transcript]) -> None:
    shown = [row | {"transcript": str(row["transcript"])[:70]} for row in _by_fit(done)[:_WORST_SHOWN]]
    logging.info("the transcripts that fit worst:\n%s", tables.text_table(shown, {"fit": ".2f"}).rstrip())
    for transcript in done:
        for kind, start, end, text in map(dataclasses.astuple, transcript.mismatches):
            what = (
                f"these words were not heard: {text[:200]}" if kind == "unsaid" else "the transcript lacks this speech"
            )
            logging.warning("%s, %.2f to %.2f s: %s", transcript.recording or transcript.id, start, end, what)


def align(options: flags.FlagValues, inputs: list[str], overrides: dict[str, str]) -> int:
    form, folder = options.format or "ctm", pathlib.Path(options.output) if options.output else None
    require_one_of("--format", form, ("ctm", "json", *annotations.SUFFIXES))
    require_one_of("--tier", options.tier, formats.TIERS)
    if options.model and (options.config or overrides):
        raise InputError("--config says how to train a model, so it cannot go with --model")
    recogniser = transcribing.load(options) if options.model else None
    utterances = read_for_aligning(inputs, options.channel, options.allow_pipes, options.tiers)
    if (
        not folder
        and form in annotations.SUFFIXES
        and (form in ("textgrid", "eaf") or len({u.recording or u.id for u in utterances}) > 1)
    ):
        raise InputError(f"--format={form} needs --output=DIR")
    for own in {u.annotation for u in utterances if u.annotation and folder and form in ("textgrid", "eaf")}:
        if pathlib.Path(own).parent.resolve() == pathlib.Path(options.output).resolve():
            raise InputError("the output would replace this file; choose another folder for --output", own)
    with contextlib.ExitStack() as stack:
        guessed: Lexicon = {}
        if recogniser is None:
            from jaxpmm._src.runtime.config import load_config  # These import all of training.
            from jaxpmm._src.runtime.self_training import train_aligner

            workdir = (
                folder / "training" if folder else pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
            )
            config = load_config(options.config or "aligner", overrides)
            model, guessed = train_aligner(config, utterances, options.lexicon, options.language, workdir)
            recogniser = Recogniser(model)
            if folder:
                logging.info("to align more without training again, give --model=%s", model)
        done, more = recogniser._align(utterances, options.conditioning, options.language)
    aligned = list(zip(utterances, done))
    if folder:
        _write_folder(folder, aligned, form, guessed | more)
    elif form in ("srt", "vtt"):
        sys.stdout.write(annotations.subtitles(aligned, form))
    else:
        sys.stdout.write(formats.format_json(done) if form == "json" else _ctm(done, options.tier))
    _log_doubts(done)
    return transcribing.status(done)
