"""Writes alignments as Praat TextGrids and ELAN files, with the user's own tiers kept, and as subtitles."""

import html
import pathlib
from collections.abc import Iterable, Iterator, Sequence

import pympi
from praatio import textgrid

from jaxpmm._src import storage
from jaxpmm._src.data import elan
from jaxpmm._src.data import textgrid as reader
from jaxpmm._src.data.problems import Problems
from jaxpmm._src.data.timed import Span, Transcript
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.report.transcripts import TIERS, file_stem, intervals_of

SUFFIXES = {"textgrid": "TextGrid", "eaf": "eaf", "srt": "srt", "vtt": "vtt"}
_CUE_CHARACTERS, _CUE_SECONDS, _CUE_PAUSE = 84, 7.0, 1.0

Aligned = Sequence[tuple[Utterance, Transcript]]


def _new_tiers(aligned: Aligned) -> dict[str, list[tuple[float, float, str]]]:
    spans: dict[str, list[Span]] = {}
    for utterance, transcript in aligned:
        for tier in TIERS:
            name = tier if utterance.tier is None else f"{utterance.tier} - {tier}"
            spans.setdefault(name, []).extend(getattr(transcript, tier))
    return {name: intervals_of(sorted(own, key=lambda span: span.start)) for name, own in spans.items()}


def _own_tiers(source: str | None) -> list[reader.Tier]:
    if source is None:
        return []
    if not source.lower().endswith(".eaf"):
        return reader.read_tiers(source, Problems())
    document = elan.load(source)
    own = {name: elan.intervals(document, name) for name in document.tiers}
    return [
        reader.Tier(name, [(a, b, " ".join(words)) for a, b, words in rows], False, 0.0) for name, rows in own.items()
    ]


def _write_textgrid(path: pathlib.Path, aligned: Aligned) -> None:
    own = {tier.name: tier for tier in _own_tiers(aligned[0][0].annotation)}
    tiers = own | {name: reader.Tier(name, rows, False, 0.0) for name, rows in _new_tiers(aligned).items()}
    rows = {
        name: tier.rows if tier.points else intervals_of(Span(text, a, b) for a, b, text in tier.rows)
        for name, tier in tiers.items()
    }
    ends = [0.001, *(t.end for _, t in aligned), *(tier.end for tier in tiers.values())]
    grid = textgrid.Textgrid(0.0, end := max(*ends, *(row[1] for own in rows.values() for row in own)))
    for name, tier in tiers.items():
        if tier.points:
            grid.addTier(textgrid.PointTier(name, [row[1:] for row in tier.rows], 0.0, end))
        else:
            grid.addTier(textgrid.IntervalTier(name, rows[name], 0.0, end))
    grid.save(str(path), format="long_textgrid", includeBlankSpaces=True)


def _write_elan(path: pathlib.Path, aligned: Aligned) -> None:
    first, tiers = aligned[0][0], _new_tiers(aligned)
    if (first.annotation or "").lower().endswith(".eaf"):
        document = elan.load(first.annotation or "")
    else:
        document = pympi.Eaf(author="")
        document.remove_tier("default")
        if first.kind == "audio":
            kind = "audio/x-wav" if first.source.lower().endswith(".wav") else "unknown"
            document.add_linked_file(pathlib.Path(first.source).absolute().as_uri(), mimetype=kind)
        tiers = {tier.name: tier.rows for tier in _own_tiers(first.annotation)} | tiers
    document.add_linguistic_type("alignment")
    for name, rows in tiers.items():
        if name in document.tiers:
            document.remove_tier(name)
        document.add_tier(name, "alignment")
        for start, end, text in rows:
            document.add_annotation(name, round(1000 * start), max(round(1000 * end), round(1000 * start) + 1), text)
    document.to_file(str(path))


def _cues(words: Iterable[Span]) -> Iterator[list[Span]]:
    """Breaks after a sentence, at a pause, and before a cue grows too long to read."""
    cue: list[Span] = []
    for word in words:
        full = sum(len(own.text) + 1 for own in cue) + len(word.text) > _CUE_CHARACTERS
        ended = cue and (cue[-1].text.rstrip('"”’»)').endswith(tuple(".!?…")) or word.start - cue[-1].end > _CUE_PAUSE)
        if cue and (full or ended or word.end - cue[0].start > _CUE_SECONDS):
            yield cue
            cue = []
        cue.append(word)
    yield from [cue] if cue else ()


def subtitles(aligned: Aligned, form: str) -> str:
    """SubRip or WebVTT. Where a recording has several speakers, each cue names its own."""

    def clock(seconds: float) -> str:
        whole, thousandths = divmod(round(1000 * seconds), 1000)
        point = "." if form == "vtt" else ","
        return f"{whole // 3600:02d}:{whole // 60 % 60:02d}:{whole % 60:02d}{point}{thousandths:03d}"

    several, blocks = len({utterance.tier for utterance, _ in aligned}) > 1, ["WEBVTT\n"] * (form == "vtt")
    cues = sorted(
        ((cue, u.tier or "") for u, t in aligned for cue in _cues(t.words)), key=lambda pair: pair[0][0].start
    )
    for number, (cue, speaker) in enumerate(cues, 1):
        text = " ".join(word.text for word in cue)
        if form == "vtt":
            text = f"<v {html.escape(speaker, False)}>" * several + html.escape(text, False)
        else:
            text = f"{speaker}: " * several + text.replace("-->", "->")
        blocks.append(f"{number}\n{clock(cue[0].start)} --> {clock(cue[-1].end)}\n{text}\n")
    return "\n".join(blocks)


def by_file(aligned: Aligned) -> dict[str, Aligned]:
    """The turns of an annotated recording go together, and every other utterance alone."""
    files: dict[str, list[tuple[Utterance, Transcript]]] = {}
    for utterance, transcript in aligned:
        files.setdefault((utterance.annotation and utterance.recording) or utterance.id, []).append(
            (utterance, transcript)
        )
    return dict(files)


def write_files(aligned: Aligned, form: str, folder: pathlib.Path) -> None:
    """Writes one file in a form of SUFFIXES for each recording or utterance."""
    folder.mkdir(parents=True, exist_ok=True)
    taken: set[str] = set()
    for name, own in by_file(aligned).items():
        with storage.replacing(folder / f"{file_stem(name, taken)}.{SUFFIXES[form]}") as partial:
            if form in ("srt", "vtt"):
                partial.write_bytes(subtitles(own, form).encode())
            else:
                (_write_textgrid if form == "textgrid" else _write_elan)(partial, own)
