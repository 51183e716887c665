"""Praat's TextGrids, read and written by praatio."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from praatio.utilities import errors, textgrid_io

from jaxpmm._src.annotations.tiers import Row, Tier, free_suffix
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import PathLike
from jaxpmm._src.texts import text

_NUMBER_OF_TIERS = re.compile(r"(<exists>\D*)(\d+)")
_SIZE_OF_TIER = re.compile(r'"(?:Interval|Text)Tier"\s*\n(?:.*\n){3}\D*(\d+)')


class TextGrid(NamedTuple):
    """A file's `tiers`, the times that it spans, and its whole `text`."""

    tiers: list[Tier]
    start: float
    end: float
    text: str

    def extended(self, new: Mapping[str, Sequence[Row]]) -> str:
        """The file with further tiers. praatio would round and trim the user's own, so their text is kept as it is."""
        count, short = len(self.tiers), "item [" not in self.text
        inside = {name: [(max(a, self.start), min(b, self.end), x) for a, b, x in rows] for name, rows in new.items()}
        before: list[tuple[str, Sequence[Row]]] = [] if short else [("", [])] * count  # To number the new ones rightly
        made = _formatted([*before, *inside.items()], self.start, self.end, "short" if short else "long")
        added = made[made.index('"IntervalTier"' if short else f"    item [{count + 1}]:") :] if new else ""
        return _NUMBER_OF_TIERS.sub(rf"\g<1>{count + len(new)}", self.text, count=1).rstrip("\n") + "\n" + added


def _formatted(tiers: Sequence[tuple[str, Sequence[Row]]], start: float, end: float, form: str) -> str:
    span = {"xmin": start, "xmax": end}
    own = [{"class": "IntervalTier", "name": name, "entries": list(rows), **span} for name, rows in tiers]
    return textgrid_io.getTextgridAsStr({"tiers": own, **span}, f"{form}_textgrid", includeBlankSpaces=True)


def new(tiers: Mapping[str, Sequence[Row]], end: float) -> str:
    """A TextGrid from 0 to `end`, or further if a tier runs on. Praat refuses one of no length."""
    ends = [end, 0.001, *(rows[-1][1] for rows in tiers.values() if rows)]
    return _formatted(list(tiers.items()), 0.0, max(ends), "long")


def _tier(found: dict[str, Any], start: float, taken: list[str]) -> Tier:
    name = found["name"] + free_suffix([found["name"]], taken)  # Praat allows two of one name.
    rows = [(float(entry[0]), float(entry[-2]), entry[-1]) for entry in found["entries"]]
    if rows and rows[0][0] == -start:  # praatio drops the sign.
        rows[0] = (start, *rows[0][1:])
    if any(b < a for a, b, _ in rows):
        raise ValueError(f"an interval of {name!r} ends before it starts")
    rows = [row for row in rows if row[2] or found["class"] != "IntervalTier"]
    return Tier(name, rows, rows if found["class"] == "IntervalTier" else (), name)


def read(path: PathLike, problems: Problems) -> TextGrid:
    content = text.read_text(path, problems)
    try:
        found, tiers = textgrid_io.parseTextgridStr(content + "\n", includeEmptyIntervals=True), list[Tier]()
        for tier in found["tiers"]:
            tiers.append(_tier(tier, min(found["xmin"], 0), [own.name for own in tiers]))
        # praatio takes what is left of a file for the whole of it.
        promised = [_NUMBER_OF_TIERS.findall(content)[0][1], *_SIZE_OF_TIER.findall(content)]
        if list(map(int, promised)) != [len(tiers), *(len(tier["entries"]) for tier in found["tiers"])]:
            raise ValueError("it does not have as many tiers and intervals as it says")
    except (errors.PraatioException, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = "is cut short, has a boundary before 0 s, or is not a TextGrid in one of Praat's text formats"
        raise InputError(f"{cause} ({error})", path) from None
    return TextGrid(tiers, found["xmin"], found["xmax"], content)
