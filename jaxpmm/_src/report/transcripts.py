"""Writes decoded and aligned utterances as text, CTM, JSON and Praat TextGrids."""

import dataclasses
import hashlib
import json
import math
import os
import pathlib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, Literal

from jaxpmm._src import errors
from jaxpmm._src.annotations import textgrid
from jaxpmm._src.records import timed
from jaxpmm._src.writer import Writer

Transcripts = Iterable[timed.Transcript]

TIERS: tuple[Literal["words", "phones"], ...] = ("words", "phones")
_MAX_NAME_BYTES = 200
_ONLY_IF_ANY = ("start_confidence", "end_confidence", "word", "mismatches", "side")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def format_text(transcripts: Transcripts) -> str:
    """One `id word word ...` line for each utterance, even for one without words."""
    return "".join(f"{_field(t.id)} {t.text}".rstrip() + "\n" for t in transcripts)


def format_ctm(transcripts: Transcripts, tier: Literal["words", "phones"] = "words") -> str:
    """`recording channel start duration text [confidence]` lines, sorted by recording and time as sclite needs."""
    if tier not in TIERS:
        raise errors.InputError(f"the tier must be 'words' or 'phones', not {tier!r}")
    sides = ((t, t.side or (t.recording or t.id, "1")) for t in transcripts)
    spans = [((_field(file), channel), span) for t, (file, channel) in sides for span in getattr(t, tier)]
    lines = []
    for (recording, channel), span in sorted(spans, key=lambda item: (item[0], item[1].start)):
        # Rounding both ends, not the duration, keeps neighbours from overlapping.
        start, end = round(span.start, 3), round(span.end, 3)
        confidence = "" if span.confidence is None else f" {span.confidence:.3f}"
        lines.append(f"{recording} {channel} {start:.3f} {end - start:.3f} {_field(span.text)}{confidence}\n")
    return "".join(lines)


def format_json(transcripts: Transcripts) -> str:
    """A JSON list with an object for each utterance: the fields of `Transcript`, and `text`."""
    records = [{"id": t.id, "text": t.text} | dataclasses.asdict(t, dict_factory=_record) for t in transcripts]
    return json.dumps(records, ensure_ascii=False, indent=2) + "\n"


def write_textgrids(transcripts: Transcripts, folder: str | os.PathLike[str]) -> dict[str, pathlib.Path]:
    """Writes `folder/ID.TextGrid` for each utterance, with the tiers `words` and `phones`.

    Times run from the start of the recording, so that Praat shows them against the original audio. An id that is not a
    safe file name on every system, or that differs from an earlier one only in case, is respelt and given a hash.
    A file that jaxpmm did not write, or that has been changed since, is an `InputError`, and nothing is written.

    Returns:
      The file of each id.
    """
    done, paths, taken, writer = list(transcripts), dict[str, pathlib.Path](), set[str](), Writer()
    for t in done:
        if t.id in paths:
            raise errors.InputError(f"two utterances have the id {t.id!r}")
        paths[t.id] = pathlib.Path(folder, f"{file_stem(t.id, taken)}.TextGrid")
    writer.require(paths.values())
    for t in done:
        writer.write(paths[t.id], textgrid.new({tier: intervals_of(getattr(t, tier)) for tier in TIERS}, float(t.end)))
    return paths


def _field(text: str) -> str:
    """White space in an id would read back as the start of the next field."""
    return re.sub(r"\s", "_", text)


def _record(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    """Turns NumPy's numbers into short plain ones, and those that JSON cannot hold into null."""
    record = {key: value for key, value in fields if key not in _ONLY_IF_ANY or value not in (None, ())}
    for key in ("start", "end", "confidence", "fit"):
        if record.get(key) is not None:
            record[key] = round(float(record[key]), 6) if math.isfinite(record[key]) else None
    return record


def intervals_of(spans: Iterable[timed.Span], first: float = 0.0) -> list[tuple[float, float, str]]:
    """Intervals of a tier may neither overlap nor be empty, as words from a confusion network can; none is dropped."""
    intervals, end = [], first
    for span in spans:
        start = max(round(float(span.start), 4), end)
        end = round(max(float(span.end), start + 0.001), 4)
        intervals.append((start, end, span.text))
    return intervals


def file_stem(id: str, taken: set[str]) -> str:
    """A file name for `id` that is not in `taken`, even where names ignore case or Unicode form; adds it there."""
    safe = "".join(c if c.isprintable() and c not in '/\\:*?"<>|' else "_" for c in id)
    safe = safe.encode()[:_MAX_NAME_BYTES].decode(errors="ignore").lstrip(".")
    if not safe or _WINDOWS_DEVICE.match(safe):
        safe = "_" + safe
    digest = hashlib.sha256(id.encode(errors="surrogatepass"))
    name = id if safe == id else f"{safe}-{digest.hexdigest()[:8]}"
    while (key := unicodedata.normalize("NFD", name).casefold()) in taken:
        digest.update(b"+")
        name = f"{safe}-{digest.hexdigest()[:8]}"
    taken.add(key)
    return name
