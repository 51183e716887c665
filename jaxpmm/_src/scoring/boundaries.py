"""How far the boundaries of one alignment lie from those of another."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src.records.timed import Span
from jaxpmm._src.texts import spelling

WITHIN_MS = (10, 20, 50)
_ROUNDING_MS = 0.05


def matched(reference: Sequence[Span], other: Sequence[Span], words: bool = False) -> Iterator[tuple[Span, int]]:
    """Each span of the reference that the other has too, and its place there. A person marks what was really said."""
    right, guess = (
        [spelling.fold(spelling.strip_punctuation(x.text)) if words else x.text for x in own]
        for own in (reference, other)
    )
    for i, j, size in difflib.SequenceMatcher(None, right, guess, autojunk=False).get_matching_blocks():
        yield from zip(reference[i : i + size], range(j, j + size))


class Agreement(NamedTuple):
    """The `errors` in milliseconds at both ends of each matched span, and how many `spans` the reference has."""

    errors: list[float]
    spans: int

    def row(self) -> dict[str, float | None]:
        errors = np.abs(self.errors)
        found = {f"within {ms} ms": 100 * (errors <= ms + _ROUNDING_MS) for ms in WITHIN_MS} | {"mean ms": errors}
        counts = {"boundaries": len(errors), "matched": round(50 * len(errors) / self.spans, 2)}
        return counts | {name: round(float(own.mean()), 2) if len(own) else None for name, own in found.items()}


def agreement(
    reference: Mapping[str, Sequence[Span]], other: Mapping[str, Sequence[Span]], kinds: Mapping[str, str] | None
) -> dict[str, Agreement]:
    """For "all", and for each kind of phone. Without `kinds`, the spans are words."""
    errors, spans = dict[str, list[float]](), dict[str, int]()
    for name, right in reference.items():
        guess = other.get(name, ())
        found = {id(span): guess[j] for span, j in matched(right, guess, kinds is None)}
        for span in right:
            own = found.get(id(span))
            for kind in ("all", kinds[span.text]) if kinds else ("all",):
                spans[kind] = spans.get(kind, 0) + 1
                errors.setdefault(kind, []).extend(
                    [1000 * (own.start - span.start), 1000 * (own.end - span.end)] if own else []
                )
    return {kind: Agreement(errors[kind], spans[kind]) for kind in sorted(spans, key=lambda kind: -spans[kind])}
