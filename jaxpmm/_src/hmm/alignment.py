"""State alignments of many utterances, and their conversion from one tree to another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.hmm import tying
from jaxpmm._src.hmm.tree import KINDS, SILENCE_UNIT, Tree


class Alignment(NamedTuple):
    """U utterances end to end, cut into segments: stays in one step of a phone.

    Attributes:
      labels: [segments].
      durations: [segments], in frames.
      sizes: [U], each utterance's number of segments; 0 if it could not be aligned.
      lengths: [U], each utterance's number of frames.
    """

    labels: np.ndarray
    durations: np.ndarray
    sizes: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, paths: Sequence[tuple[np.ndarray, np.ndarray] | None], lengths: np.ndarray) -> "Alignment":
        """Joins each utterance's (labels, durations)."""
        none = np.zeros(0, np.int32)
        parts = [path or (none, none) for path in paths]
        labels, durations = (np.concatenate([none, *(part[i] for part in parts)]) for i in range(2))
        return cls(labels, durations, np.array([len(part[0]) for part in parts], np.int32), np.asarray(lengths))

    @classmethod
    def whole_phones(cls, labels: np.ndarray, durations: np.ndarray, tree: Tree) -> "Alignment":
        """One utterance, less any last phone that the end of the audio cut short."""
        size = np.flatnonzero(tree.labels.last[labels]).max(initial=-1) + 1
        return cls.of([(labels[:size], durations[:size])], np.array([durations[:size].sum()]))

    def by_frame(self, values: np.ndarray) -> np.ndarray:
        """Repeats a value of each segment over its frames, [T]; -1 in utterances with no alignment."""
        frames = np.full(self.lengths.sum(), -1, np.int32)
        frames[np.repeat(self.sizes > 0, self.lengths)] = np.repeat(values, self.durations)
        return frames

    def states(self) -> np.ndarray:
        """The tied state of each frame."""
        return self.by_frame(self.labels // KINDS)

    def units(self, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
        """The sequence of units, and the utterance of each."""
        starts = tree.labels.step[self.labels] == 0
        first = self.labels[starts]
        return tree.labels.phone[first] * KINDS + first % KINDS, ragged.spread(self.sizes)[0][starts]

    def windows(self, tree: Tree, reach: int) -> np.ndarray:
        """Each unit with `reach` neighbours on either side. Beyond an utterance lies silence."""
        units, owners = self.units(tree)
        index = np.arange(len(units))[:, None] + np.arange(-reach, reach + 1)
        inside = np.clip(index, 0, len(units) - 1)
        return np.where((index == inside) & (owners[inside] == owners[:, None]), units[inside], SILENCE_UNIT)

    def converted(self, old: Tree, new: Tree) -> "Alignment":
        """The same times under another tree of the same phones."""
        return self._replace(labels=new.expand(self.windows(old, new.reach)))

    def context_stats(self, tree: Tree, reach: int, frames: np.ndarray) -> tying.ContextStats:
        """The statistics of `frames` [T, d] that growing a new tree needs."""
        keys = np.column_stack(tree.contexts(self.windows(tree, reach)))
        segments = self.by_frame(np.arange(len(keys)))
        frames, segments = frames[segments >= 0], segments[segments >= 0]
        sums = [tying.pool(values, segments, len(keys)) for values in (frames, frames * frames)]
        return tying.ContextStats(keys, np.column_stack([self.durations.astype(float), *sums])).merged()
