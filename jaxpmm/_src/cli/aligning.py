"""The command `align`."""

import contextlib
import dataclasses
import pathlib
import sys
import tempfile

from absl import flags, logging

from jaxpmm._src.cli import transcribing
from jaxpmm._src.corpora.inputs import read_for_aligning
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recogniser.aligner import Alignments, Misfit
from jaxpmm._src.recogniser.corrections import Corrections
from jaxpmm._src.records.timed import Transcript
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.report import aligned_folder, subtitles, tables
from jaxpmm._src.report import transcripts as formats
from jaxpmm._src.report.phone_table import phone_table
from jaxpmm._src.runtime import from_english

_WORST_SHOWN = 10
_MISMATCHES = {
    "unsaid": "these words were not heard: ",
    "doubtful": "a word may be wrong, missing or extra at: ",
    "untranscribed": "the transcript lacks this speech",
}


def _log_doubts(done: list[Transcript]) -> None:
    worst = aligned_folder.by_fit(done)[:_WORST_SHOWN]
    shown = [row | {"transcript": str(row["transcript"])[:70]} for row in worst]
    logging.info("the transcripts that fit worst:\n%s", tables.text_table(shown, {"fit": ".2f"}).rstrip())
    for transcript in done:
        for kind, start, end, text in map(dataclasses.astuple, transcript.mismatches):
            name = transcript.recording or transcript.id
            logging.warning("%s, %.2f to %.2f s: %s%s", name, start, end, _MISMATCHES[kind], text[:200])


def _without_model(
    options: flags.FlagValues,
    overrides: dict[str, str],
    utterances: list[Utterance],
    workdir: pathlib.Path | None,
    corrected: Corrections,
) -> tuple[pathlib.Path, Alignments]:
    """Also gives the folder in which the model is left, if there is a `workdir`."""
    misfit = None
    if not (options.config or overrides or any(utterance.kind == "features" for utterance in utterances)):
        try:
            return from_english.align(utterances, options.lexicon, options.language, workdir, corrected)
        except Misfit as error:
            logging.info("the English model does not hear these transcripts, so a model is now trained from nothing")
            misfit = error

    from jaxpmm._src.runtime.config import load_config  # These import all of training.
    from jaxpmm._src.runtime.self_training import TooLittle, train_and_align

    config = load_config(options.config or "aligner", overrides)
    with contextlib.nullcontext(workdir) if workdir else tempfile.TemporaryDirectory() as folder:
        arguments = options.lexicon, options.language, options.conditioning, pathlib.Path(folder), corrected
        try:
            return train_and_align(config, utterances, *arguments)
        except TooLittle as error:
            raise misfit or error from None  # With too little speech to try again, the misfit stands.


def align(options: flags.FlagValues, inputs: list[str], overrides: dict[str, str]) -> int:
    form, folder = options.format or "ctm", pathlib.Path(options.output) if options.output else None
    require_one_of("--format", form, (*aligned_folder.RESULTS, *aligned_folder.SUFFIXES))
    require_one_of("--tier", tier := options.tier or "words", formats.TIERS)
    if options.model and (options.config or overrides):
        raise InputError("--config says how to train a model, so it cannot go with --model")
    if options.encoder and not options.model:
        raise InputError("--encoder says where a --model's encoder is. To train with one, set config.features.encoder")
    utterances = read_for_aligning(inputs, options.channel, options.allow_pipes, options.tiers)
    several = len({utterance.recording or utterance.id for utterance in utterances}) > 1
    if not folder and (form in ("textgrid", "eaf") or (form in aligned_folder.SUFFIXES and several)):
        raise InputError(f"--format={form} needs --output=DIR")
    output = folder and aligned_folder.AlignedFolder(folder, form, utterances, [options.lexicon, options.conditioning])
    corrected: Corrections = output.corrected if output else lambda _: None
    if options.model:
        found = transcribing.load(options)._aligner(options.conditioning, options.language).align(utterances, corrected)
    else:
        model, found = _without_model(options, overrides, utterances, folder and folder / "training", corrected)
        if folder:
            logging.info("to align more with what was learnt here, give --model=%s", model)
    aligned, done = found.aligned, [transcript for _, transcript in found.aligned]
    if output:
        output.write(aligned, found.guessed)
    elif form in ("srt", "vtt"):
        sys.stdout.write(subtitles.subtitles(aligned, form))
    elif form == "csv":
        sys.stdout.write(phone_table(aligned))
    else:
        sys.stdout.write(formats.format_json(done) if form == "json" else aligned_folder.ctm(done, tier))  # type: ignore[arg-type]
    _log_doubts(done)
    return transcribing.status(done)
