"""Whether transcripts fit their sound as a whole, judged against wrong ones."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.aligning.matching import Chain

_LEAST_TO_REORDER = 4  # Words


class Evidence(NamedTuple):
    """How much better than the filler some sound is explained, in nats.

    Attributes:
      own: By its transcript.
      control: By that transcript's `control`.
      most: By the best state of each frame, where the transcript's words were heard.
      words: The transcript's length.
    """

    own: float = 0.0
    control: float = 0.0
    most: float = 0.0
    words: int = 0

    @classmethod
    def total(cls, parts: Iterable["Evidence"]) -> "Evidence":
        return cls(*map(sum, zip(*parts)))

    @property
    def fit(self) -> float:
        """About 0 for words that are no better than their control, and 1 for those that nothing could better."""
        return (self.own - self.control) / max(self.most - self.control, 1.0) if self.own > self.control else 0.0


def control(chain: Chain, other: Chain | None) -> Chain:
    """A wrong transcript that is otherwise like this one: its words from last to first.

    Where that would change little, it is as many of an `other`'s words or else its states, backwards.
    """
    words = np.split(chain.states, chain.first[1:-1])
    same = sum(np.array_equal(a, b) for a, b in zip(words, words[::-1]))
    step = -1 if len(words) < _LEAST_TO_REORDER or 2 * same >= len(words) else 1
    if step < 0 and other and len(other.first) >= len(chain.first):
        instead = other.part(0, len(words))
        if not any(np.array_equal(a, b) for a in words for b in np.split(instead.states, instead.first[1:-1])):
            return instead
    states = np.concatenate([word[::step] for word in words[::-1]])
    first = ragged.offsets_of(np.diff(chain.first)[::-1])
    return Chain(states, first, chain.remark[::-1].copy(), np.full(len(first), -1))
