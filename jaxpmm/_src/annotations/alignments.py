"""Reads an alignment, ours or a person's: a CTM, a TextGrid, an ELAN file, or a folder of them."""

import collections
import math
import pathlib
import re
import unicodedata
from collections.abc import Iterable

from jaxpmm._src.annotations import turns
from jaxpmm._src.annotations.tiers import Row
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import collecting, listing
from jaxpmm._src.records.timed import Span
from jaxpmm._src.records.types import PathLike
from jaxpmm._src.texts import text

_ANNOTATIONS = (".textgrid", ".eaf")
_PAUSES = ("", "sil", "sp", "<sil>", "<eps>")
Alignment = dict[str, list[Span]]


def is_alignment(path: PathLike) -> bool:
    return (own := pathlib.Path(path)).is_dir() or own.suffix.lower() in (".ctm", *_ANNOTATIONS)


def spans_of(rows: Iterable[Row], offset: float = 0.0) -> list[Span]:
    """Those that are not pauses, in order of time."""
    labelled = ((start, end, unicodedata.normalize("NFC", label.strip())) for start, end, label in sorted(rows))
    return [Span(label, start + offset, end + offset) for start, end, label in labelled if label.lower() not in _PAUSES]


def _ctm(path: pathlib.Path) -> Alignment:
    rows = collections.defaultdict(list)
    with collecting(None) as problems:
        for line, record in text.records(text.read_lines(path, problems)):
            name, _, start, length, label = [*record.split(), *[""] * 4][:5]
            if label and math.isfinite(end := text.to_number(start) + text.to_number(length)):
                rows[name].append((text.to_number(start), end, label))
            elif not name.startswith(";;"):
                raise InputError("a line of a CTM must be: recording, channel, start, duration and label", path, line)
    return {name: spans_of(own) for name, own in rows.items()}


def _annotation(path: pathlib.Path, tier: str) -> list[Span]:
    """Each speaker's tier of that kind. Of `words` and `words 2`, the later is the one that `align` added."""
    with collecting(None) as problems:
        tiers = turns.read_annotation(str(path), problems).tiers
    matches = [(re.fullmatch(rf"(.* - )?{tier}?( \d+)?", own.name.strip(), re.IGNORECASE), own) for own in tiers]
    if not (chosen := {match[1] or "": own for match, own in matches if match}):
        raise InputError(f"has no tier named {tier}; its tiers are {listing([own.name for own in tiers])}", path)
    return spans_of(row for own in chosen.values() for row in own.rows)


def read(path: PathLike, tier: str) -> Alignment:
    """The "words" or the "phones" of each recording, by its name. In a folder, that includes its subfolders."""
    path = pathlib.Path(path)
    if not path.is_dir():
        return _ctm(path) if path.suffix.lower() == ".ctm" else {path.stem: _annotation(path, tier)}
    files = sorted(own for own in path.rglob("[!.]*") if own.suffix.lower() in _ANNOTATIONS)
    if not files and not (path / f"{tier}.ctm").exists():
        raise InputError(f"holds no TextGrid, no ELAN file and no {tier}.ctm", path)
    names = collections.Counter(own.relative_to(path).with_suffix("").as_posix() for own in files)
    if twice := [name for name, count in names.items() if count > 1]:
        raise InputError(f"has both a TextGrid and an ELAN file for {listing(twice)}", path)
    return {name: _annotation(own, tier) for name, own in zip(names, files)} or _ctm(path / f"{tier}.ctm")


def paired(reference: Alignment, other: Alignment) -> Alignment:
    """The other's recordings under the reference's names. Where folders differ, a recording's own name must tell."""
    if len(reference) == len(other) == 1:
        return dict(zip(reference, other.values()))

    def forms(name: str) -> list[str]:
        parts = re.sub(r"\s", "_", unicodedata.normalize("NFC", name)).split("/")
        return list(dict.fromkeys("-".join(parts[i:]) for i in range(len(parts))))

    def by_form(names: Iterable[str]) -> dict[str, list[str]]:
        found = collections.defaultdict(list)
        for name in names:
            for form in forms(name):
                found[form].append(name)
        return found

    ours, theirs = by_form(reference), by_form(other)
    twins = {name: [theirs[x][0] for x in forms(name) if len(ours[x]) == len(theirs[x]) == 1] for name in reference}
    return {name: other[name if name in other else own[0]] for name, own in twins.items() if own or name in other}
