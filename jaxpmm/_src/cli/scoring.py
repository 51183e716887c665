"""The command `score`. It needs no JAX."""

import json
import pathlib
import sys

from absl import flags, logging

from jaxpmm._src.annotations import alignments
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.language import phonetics
from jaxpmm._src.records.problems import listing
from jaxpmm._src.report import tables
from jaxpmm._src.scoring import boundaries
from jaxpmm._src.scoring.scoring import score_files
from jaxpmm._src.texts.transcripts import read_speakers


def _boundaries(options: flags.FlagValues, paths: list[str]) -> str:
    of_words = any(pathlib.Path(path).name == "words.ctm" for path in paths)
    require_one_of("--tier", tier := options.tier or ("words" if of_words else "phones"), ("words", "phones"))
    reference, other = (alignments.read(path, tier) for path in paths)
    if not (found := alignments.paired(reference, other)):
        raise InputError(f"has none of the reference's recordings, which are {listing(list(reference), 5)}", paths[1])
    if absent := [name for name in reference if name not in found]:
        logging.warning(
            "%s lacks %d recording(s), which count as not matched: %s", paths[1], len(absent), listing(absent)
        )
    kinds = phonetics.kinds(sorted({x.text for own in reference.values() for x in own})) if tier == "phones" else None
    rows = {kind: own.row() for kind, own in boundaries.agreement(reference, found, kinds).items()}
    if not rows or not rows["all"]["boundaries"]:
        raise InputError(
            f"no label of {paths[0]} is in {paths[1]}; are both alignments of {tier}, in the same alphabet?"
        )
    if options.json:
        return json.dumps(rows, indent=1) + "\n"
    formats = {column: ".1f" for column in rows["all"] if column != "boundaries"}
    return tables.text_table([{tier: kind} | row for kind, row in rows.items()], formats)


def _errors(options: flags.FlagValues, paths: list[str]) -> str:
    speakers = read_speakers(options.utt2spk) if options.utt2spk else None
    result = score_files(paths[0], paths[1], speakers, options.exact)
    return json.dumps(result.as_dict(cer=True), indent=1) + "\n" if options.json else result.table(cer=True)


def score(options: flags.FlagValues, paths: list[str]) -> None:
    timed = [alignments.is_alignment(path) for path in paths]
    if any(timed) and not all(timed):
        for path in paths:
            pathlib.Path(path).stat()
        raise InputError(
            "is an alignment or a folder, and the other is not: give two of one kind", paths[timed.index(True)]
        )
    sys.stdout.write((_boundaries if all(timed) else _errors)(options, paths))
