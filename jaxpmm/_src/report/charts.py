"""Lays out the report's small charts, which `page.html` draws as SVG.

A page may have a hundred of them. As Matplotlib figures they would take many seconds and megabytes.
"""

import dataclasses
import math
from collections.abc import Sequence

_CHARACTER_WIDTH, _LINE_HEIGHT = 6.4, 12


@dataclasses.dataclass(frozen=True)
class Axis:
    """Maps the values from `low` to `high` onto the pixels from `first` to `last`."""

    low: float
    high: float
    first: float
    last: float
    log: bool
    ticks: tuple[float, ...]

    def __call__(self, value: float) -> float:
        share = ((math.log10(value) if self.log else value) - self.low) / (self.high - self.low)
        return round(self.first + share * (self.last - self.first), 1)


@dataclasses.dataclass(frozen=True)
class Point:
    """A point in the units of its data, with the pixels at which its name starts if there is room for it."""

    name: str
    x: float
    y: float
    label: tuple[float, float] | None = None


@dataclasses.dataclass(frozen=True)
class Chart:
    title: str
    width: int
    height: int
    x: Axis
    y: Axis
    points: Sequence[Point]


def axis(values: Sequence[float], first: float, last: float, log: bool = False, integer: bool = False) -> Axis:
    """An axis with round ticks and a margin around `values`."""
    from matplotlib import ticker

    low, high = (math.log10(value) if log else value for value in (min(values), max(values)))
    flat = math.isclose(low, high, rel_tol=1e-6, abs_tol=1e-12)
    margin = (0.05 * abs(low) or 0.5) if flat else 0.06 * (high - low)
    low, high = low - margin, high + margin
    if log:
        steps = (1, 2, 5) if high - low < 2.5 else (1,)
        powers = range(math.floor(low), math.ceil(high))
        ticks = [step * 10.0**power for power in powers for step in steps if low <= power + math.log10(step) <= high]
    else:
        locator = ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1 if integer else 2)
        lowest = low if min(values) < 0 else max(low, 0)  # A WER of zero gets no negative ticks in its margin.
        ticks = [float(tick) for tick in locator.tick_values(low, high) if lowest <= tick <= high]
    return Axis(low, high, first, last, log, tuple(ticks))


def curve(title: str, values: Sequence[float | None]) -> Chart | None:
    """A value at each iteration; None if there is none to draw."""
    points = [Point("", i, value) for i, value in enumerate(values) if value is not None]
    if not points:
        return None
    x = axis([0, len(values) - 1], 56, 254, integer=True)
    return Chart(title, 262, 130, x, axis([point.y for point in points], 108, 6), points)


def scatter(title: str, points: Sequence[Point]) -> Chart | None:
    """Named points, of which the lowest have first claim on room for a name; None if there are none."""
    if not points:
        return None
    width, height = 540, 330
    xs = [point.x for point in points]
    x = axis(xs, 44, width - 14, log=min(xs) > 0 and max(xs) > 10 * min(xs))
    y = axis([point.y for point in points], height - 24, 6)
    taken = [(x(point.x) - 3, y(point.y) - 3, 6.0, 6.0) for point in points]
    placed = []
    for point in sorted(points, key=lambda point: point.y):
        length = _CHARACTER_WIDTH * len(point.name)
        for left in (x(point.x) + 6, x(point.x) - 6 - length):
            box = (left, y(point.y) - _LINE_HEIGHT / 2, length, _LINE_HEIGHT)
            if x.first < left < width - length and not any(_overlap(box, other) for other in taken):
                taken.append(box)
                point = dataclasses.replace(point, label=(round(left, 1), y(point.y)))
                break
        placed.append(point)
    return Chart(title, width, height, x, y, placed)


def _overlap(a: Sequence[float], b: Sequence[float]) -> bool:
    """Whether two boxes (left, top, width, height) meet."""
    return all(a[i] < b[i] + b[i + 2] and b[i] < a[i] + a[i + 2] for i in (0, 1))
