"""An annotation's tiers, whichever program made it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

Row = tuple[float, float, str]  # Start, end and text. A point ends as it starts.


class Tier(NamedTuple):
    """A tier, in the annotation's own time.

    Attributes:
      name: Unique in its file.
      rows: Its labelled intervals or points, in order.
      turns: The same text, joined into the stretches whose times can be trusted. A tier of points has none.
      root: The independent tier that it hangs from, which may be itself.
    """

    name: str
    rows: Sequence[Row]
    turns: Sequence[Row] = ()
    root: str = ""


def free_suffix(names: Collection[str], taken: Collection[str]) -> str:
    """What to add to all the names so that none is taken: nothing, or else " 2", " 3" and so on."""
    suffixes = ("", *(f" {number}" for number in range(2, len(taken) + 2)))
    return next(suffix for suffix in suffixes if not any(name + suffix in taken for name in names))
