"""Progress bars, on standard error."""

import sys
from collections.abc import Iterable
from typing import TypeVar

import tqdm

_T = TypeVar("_T")


class _Lines:
    """Puts each drawing of a bar on a line of its own, for a log file."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr)

    def flush(self) -> None:
        sys.stderr.flush()


def bar(items: Iterable[_T], description: str, total: int | None = None) -> Iterable[_T]:
    """Shows a bar once the work has taken a while. Unless on a terminal, it is drawn rarely."""
    if sys.stderr.isatty():
        return tqdm.tqdm(items, description, total, leave=False, delay=1.0)
    return tqdm.tqdm(items, description, total, False, _Lines(), mininterval=15, maxinterval=60, delay=15, position=0)
