"""Progress bars, on standard error."""

import sys
from collections.abc import Iterable
from typing import TypeVar

import tqdm

_T = TypeVar("_T")


def bar(items: Iterable[_T], description: str, total: int | None = None) -> Iterable[_T]:
    """Shows a bar once the work has taken a while. In a log file it is redrawn rarely."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    return tqdm.tqdm(
        items, description, total, leave=False, delay=max(1.0, interval), mininterval=interval, maxinterval=60
    )
