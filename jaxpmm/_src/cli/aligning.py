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
from jaxpmm._src.records.timed import Transcript
from jaxpmm._src.report import aligned_folder, subtitles, tables
from jaxpmm._src.report import transcripts as formats

_WORST_SHOWN = 10


def _log_doubts(done: list[Transcript]) -> None:
    worst = aligned_folder.by_fit(done)[:_WORST_SHOWN]
    shown = [row | {"transcript": str(row["transcript"])[:70]} for row in worst]
    logging.info("the transcripts that fit worst:\n%s", tables.text_table(shown, {"fit": ".2f"}).rstrip())
    for transcript in done:
        for kind, start, end, text in map(dataclasses.astuple, transcript.mismatches):
            what = (
                f"these words were not heard: {text[:200]}" if kind == "unsaid" else "the transcript lacks this speech"
            )
            logging.warning("%s, %.2f to %.2f s: %s", transcript.recording or transcript.id, start, end, what)


def align(options: flags.FlagValues, inputs: list[str], overrides: dict[str, str]) -> int:
    form, folder = options.format or "ctm", pathlib.Path(options.output) if options.output else None
    require_one_of("--format", form, ("ctm", "json", *aligned_folder.SUFFIXES))
    require_one_of("--tier", options.tier, formats.TIERS)
    if options.model and (options.config or overrides):
        raise InputError("--config says how to train a model, so it cannot go with --model")
    utterances = read_for_aligning(inputs, options.channel, options.allow_pipes, options.tiers)
    several = len({utterance.recording or utterance.id for utterance in utterances}) > 1
    if not folder and (form in ("textgrid", "eaf") or (form in aligned_folder.SUFFIXES and several)):
        raise InputError(f"--format={form} needs --output=DIR")
    output = folder and aligned_folder.AlignedFolder(folder, form, utterances, [options.lexicon, options.conditioning])
    if options.model:
        aligned, guessed = transcribing.load(options)._aligner(options.conditioning, options.language).align(utterances)
    else:
        from jaxpmm._src.runtime.config import load_config  # These import all of training.
        from jaxpmm._src.runtime.self_training import train_and_align

        config = load_config(options.config or "aligner", overrides)
        with contextlib.nullcontext(folder / "training") if folder else tempfile.TemporaryDirectory() as workdir:
            arguments = options.lexicon, options.language, options.conditioning, pathlib.Path(workdir)
            model, (aligned, guessed) = train_and_align(config, utterances, *arguments)
        if folder:
            logging.info("to align more without training again, give --model=%s", model)
    done = [transcript for _, transcript in aligned]
    if output:
        output.write(aligned, guessed)
    elif form in ("srt", "vtt"):
        sys.stdout.write(subtitles.subtitles(aligned, form))
    else:
        sys.stdout.write(formats.format_json(done) if form == "json" else aligned_folder.ctm(done, options.tier))
    _log_doubts(done)
    return transcribing.status(done)
