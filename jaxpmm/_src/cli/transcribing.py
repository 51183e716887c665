"""The command `decode`, and what `align` shares with it."""

import contextlib
import functools
import pathlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from absl import flags, logging

from jaxpmm._src import backend
from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.recogniser.recogniser import Recogniser
from jaxpmm._src.recogniser.speakers import Speakers, writer_of_speakers
from jaxpmm._src.records.timed import Transcript
from jaxpmm._src.report import transcripts as formats
from jaxpmm._src.writer import Writer


@contextlib.contextmanager
def chosen_backend(options: flags.FlagValues) -> Iterator[None]:
    require_one_of("--backend", options.backend, backend.NAMES)
    with backend.using(options.backend):
        if backend.current() == "jax":
            logging.info("Running with the %s", backend.describe())
        yield


def load(options: flags.FlagValues, **search: Any) -> Recogniser:
    if options.definitions:
        from jaxpmm._src.runtime.config import load_config  # It imports all of training.

        load_config(options.definitions)
    return Recogniser(options.model, lexicon=options.lexicon, encoder=options.encoder, **search)


def status(done: Sequence[Transcript]) -> int:
    """Warns of each utterance that failed. It is an error if they all did."""
    for transcript in done:
        if transcript.problem and len(done) > 1:
            logging.warning("%s: %s", transcript.id, transcript.problem)
    if done and all(transcript.problem for transcript in done):
        raise InputError(str(done[0].problem) if len(done) == 1 else "no utterance could be used")
    return 0


def decode(options: flags.FlagValues, inputs: list[str]) -> int:
    form, kaldi = options.format or "text", options.lattice_format == "kaldi"
    require_one_of("--format", form, ("text", "ctm", "json"))
    require_one_of("--lattice_format", options.lattice_format, ("slf", "kaldi"))
    recogniser = load(options, beam=options.beam, max_active=options.max_active)
    utterances = read_inputs(inputs, allow_pipes=options.allow_pipes, channel=options.channel)
    read = [options.lexicon, options.lm, options.speakers, options.conditioning, *(own.source for own in utterances)]
    writer, taken = Writer(read), set[str]()

    @functools.cache
    def lattice_file(name: str) -> pathlib.Path:
        return pathlib.Path(options.lattices, formats.file_stem(name, taken) + (".lat.txt" if kaldi else ".slf"))

    output = [pathlib.Path(options.output, f"hypotheses.{'txt' if form == 'text' else form}")] if options.output else []
    symbols = [pathlib.Path(options.lattices, "words.txt")] if options.lattices and kaldi else []
    writer.require([*output, *symbols, *(lattice_file(own.id) for own in utterances if options.lattices)])
    writer_of_speakers(read).require([pathlib.Path(options.save_speakers)] if options.save_speakers else [])

    speakers = Speakers.load(options.speakers) if options.speakers else None
    if options.save_speakers:
        speakers = recogniser._adapt(utterances, options.conditioning, options.voices)
        speakers.save(options.save_speakers)
    for path in symbols:
        writer.write(path, "".join(f"{word} {i}\n" for i, word in enumerate(recogniser.vocabulary)))
    on_lattice = (lambda name, text: writer.write(lattice_file(name), text)) if options.lattices else None
    settings = options.lattice_format, options.conditioning, options.voices
    done = recogniser._decode(utterances, speakers, options.lm, on_lattice, *settings)
    text = {"text": formats.format_text, "ctm": formats.format_ctm, "json": formats.format_json}[form](done)  # type: ignore[operator]
    if output:
        writer.write(output[0], text)
    else:
        sys.stdout.write(text)
    return status(done)
