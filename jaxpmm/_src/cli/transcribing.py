"""The command `decode`, and what `align` shares with it."""

import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

from absl import flags, logging

from jaxpmm._src import storage
from jaxpmm._src.data.timed import Transcript
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recogniser.recogniser import Recogniser, Speakers
from jaxpmm._src.report import transcripts as formats


def _reading(options: flags.FlagValues) -> dict[str, Any]:
    return {name: options[name].value for name in ("channel", "allow_pipes", "conditioning", "voices")}


def load(options: flags.FlagValues, **search: Any) -> Recogniser:
    if options.definitions:
        from jaxpmm._src.runtime.config import load_config  # It imports all of training.

        load_config(options.definitions)
    return Recogniser(options.model, lexicon=options.lexicon, **search)


def _emit(options: flags.FlagValues, name: str, text: str) -> None:
    if options.output:
        storage.write_text(pathlib.Path(options.output, name), text)
    else:
        sys.stdout.write(text)


def status(done: Sequence[Transcript]) -> int:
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
    recogniser = load(options, beam=options.beam, max_active=options.max_active)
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
    return status(done)
