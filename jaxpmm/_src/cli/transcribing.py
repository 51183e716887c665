"""The commands that use a trained system: `decode` and `align`."""

import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

from absl import flags, logging

from jaxpmm._src import storage
from jaxpmm._src.data.timed import Transcript
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recogniser.recogniser import Recogniser, Speakers
from jaxpmm._src.report import tables
from jaxpmm._src.report import transcripts as formats
from jaxpmm._src.runtime.config import load_config

_WORST_SHOWN = 10


def _reading(options: flags.FlagValues) -> dict[str, Any]:
    return {name: options[name].value for name in ("channel", "allow_pipes", "conditioning")}


def _recogniser(options: flags.FlagValues, **search: Any) -> Recogniser:
    if options.definitions:
        load_config(options.definitions)
    return Recogniser(options.model, **search)


def _emit(options: flags.FlagValues, name: str, text: str) -> None:
    if options.output:
        storage.write_text(pathlib.Path(options.output, name), text)
    else:
        sys.stdout.write(text)


def _status(done: Sequence[Transcript]) -> int:
    """Warns of each utterance that failed. It is an error if they all did."""
    for transcript in done:
        if transcript.problem and len(done) > 1:
            logging.warning("%s: %s", transcript.id, transcript.problem)
    if done and all(transcript.problem for transcript in done):
        raise InputError(str(done[0].problem) if len(done) == 1 else "no utterance could be used")
    return 0


def _lattice_writer(folder: pathlib.Path, form: str, vocabulary: Sequence[str]) -> Callable[[str, str], None]:
    taken: set[str] = set()
    if form == "kaldi":
        storage.write_text(folder / "words.txt", "".join(f"{word} {i}\n" for i, word in enumerate(vocabulary)))
    suffix = ".slf" if form == "slf" else ".lat.txt"
    return lambda name, text: storage.write_text(folder / (formats.file_stem(name, taken) + suffix), text)


def decode(options: flags.FlagValues, inputs: list[str]) -> int:
    form = options.format or "text"
    require_one_of("--format", form, ("text", "ctm", "json"))
    recogniser = _recogniser(options, beam=options.beam, max_active=options.max_active)
    speakers = Speakers.load(options.speakers) if options.speakers else None
    if options.save_speakers:
        speakers = recogniser.adapt(inputs, **_reading(options))
        speakers.save(options.save_speakers)
    writer = (
        _lattice_writer(pathlib.Path(options.lattices), options.lattice_format, recogniser.vocabulary)
        if options.lattices
        else None
    )
    done = recogniser.decode(
        inputs,
        speakers=speakers,
        lm=options.lm,
        on_lattice=writer,
        lattice_format=options.lattice_format,
        **_reading(options),
    )
    text = {"text": formats.format_text, "ctm": formats.format_ctm, "json": formats.format_json}[form](done)  # type: ignore[operator]
    _emit(options, f"hypotheses.{'txt' if form == 'text' else form}", text)
    return _status(done)


def align(options: flags.FlagValues, inputs: list[str]) -> int:
    form = options.format or "ctm"
    require_one_of("--format", form, ("ctm", "textgrid", "json"))
    require_one_of("--tier", options.tier, ("words", "phones"))
    if form == "textgrid" and not options.output:
        raise InputError("--format=textgrid needs --output=DIR")
    done = _recogniser(options).align(inputs, **_reading(options))
    good = [transcript for transcript in done if not transcript.problem]
    if form == "textgrid":
        formats.write_textgrids(good, options.output)
    elif form == "json":
        _emit(options, "alignments.json", formats.format_json(done))
    else:
        for tier in ("words", "phones") if options.output else (options.tier,):
            _emit(options, f"{tier}.ctm", formats.format_ctm(good, tier))  # type: ignore[arg-type]
    ranked = sorted(done, key=lambda transcript: -float("inf") if transcript.fit is None else transcript.fit)
    rows = [{"utterance": t.id, "fit": t.fit, "transcript": t.problem or t.text} for t in ranked]
    if options.output:
        with storage.replacing(pathlib.Path(options.output, "fit.csv")) as partial:
            tables.write_csv(partial, rows)
    shown = [row | {"transcript": str(row["transcript"])[:70]} for row in rows[:_WORST_SHOWN]]
    logging.info("the transcripts that fit worst:\n%s", tables.text_table(shown, {"fit": ".2f"}).rstrip())
    return _status(done)
