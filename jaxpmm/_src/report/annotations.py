"""Alignments as Praat TextGrids and ELAN files. We add tiers to the user's own file, and change nothing else."""

import pathlib
from collections.abc import Sequence

from jaxpmm._src.annotations import alignments, elan, textgrid, turns
from jaxpmm._src.annotations.tiers import Row, free_suffix
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.timed import Aligned, Span
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.report.transcripts import TIERS, intervals_of


def _names(speaker: str | None, taken: Sequence[str]) -> list[str]:
    """Of the tiers that we add for a speaker's tier, or for the whole file."""
    names = [tier if speaker is None else f"{speaker} - {tier}" for tier in TIERS]
    return [name + free_suffix(names, taken) for name in names]


def _new_tiers(aligned: Aligned, taken: Sequence[str]) -> dict[str, list[Row]]:
    """In the annotation's own time, and under names that it does not have."""
    found, offset = {}, aligned[0][0].offset
    speakers = {utterance.tier for utterance, _ in aligned}
    for speaker in (name for name in (None, *taken) if name in speakers):
        for tier, name in zip(TIERS, _names(speaker, taken)):
            spans = [span for utterance, own in aligned if utterance.tier == speaker for span in getattr(own, tier)]
            moved = [Span(x.text, x.start - offset, x.end - offset) for x in sorted(spans, key=lambda x: x.start)]
            found[name] = intervals_of(moved, min(-offset, 0))
    return found


def _own(utterance: Utterance) -> tuple[textgrid.TextGrid | elan.Document | None, dict[str, Sequence[Row]]]:
    """The user's annotation, if there is one, and the rows of its tiers."""
    source = utterance.annotation
    own = turns.read_annotation(source, Problems()) if source else None
    return own, {tier.name: tier.rows for tier in own.tiers} if own else {}


def read_back(path: pathlib.Path, utterance: Utterance) -> list[list[Span]]:
    """The words and the phones that we wrote for the utterance's speaker, as they now are, in the recording's time."""
    found = turns.read_annotation(str(path), Problems())
    offset = found.origin(utterance.source) if isinstance(found, elan.Document) else utterance.offset
    tiers, names = {tier.name: tier for tier in found.tiers}, _names(utterance.tier, list(_own(utterance)[1]))
    if absent := [name for name in names if name not in tiers]:
        raise InputError(f"has no tier named {absent[0]!r}", path)
    return [alignments.spans_of(tiers[name].turns and tiers[name].rows, offset) for name in names]


def as_textgrid(aligned: Aligned) -> str:
    """One recording's file."""
    own, tiers = _own(aligned[0][0])
    new = _new_tiers(aligned, list(tiers))
    if isinstance(own, textgrid.TextGrid):
        return own.extended(new)
    kept = {name: intervals_of(Span(text, a, b) for a, b, text in rows) for name, rows in tiers.items()}
    first = aligned[0][0]
    return textgrid.new(kept | new, (turns.seconds_of(first) or max(t.end for _, t in aligned)) - first.offset)


def as_elan(aligned: Aligned, folder: pathlib.Path) -> bytes:
    """One recording's file, to be kept in `folder`."""
    (own, tiers), first = _own(aligned[0][0]), aligned[0][0]
    new = _new_tiers(aligned, list(tiers))
    if isinstance(own, elan.Document):
        return own.extended(new)
    # ELAN's time cannot start after the recording's, so a TextGrid's later start is taken out.
    rows = {name: [(a + first.offset, b + first.offset, x) for a, b, x in own] for name, own in (tiers | new).items()}
    return elan.new(first.source if first.kind == "audio" else None, folder).extended(rows)
