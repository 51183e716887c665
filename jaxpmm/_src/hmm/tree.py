"""Decision trees that tie the states of context-dependent phones.

A *unit* is a phone at a place in its word, numbered `phone * KINDS + kind`. A *label* is a tied
state at such a place, numbered `state * KINDS + kind`. The kinds are the word positions, and PAUSE.
"""

import dataclasses
import functools

import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.hmm.labels import BETWEEN, SILENCE, Labels

PAUSE = 5  # The short pause `sp`: the middle step of silence, alone.
KINDS = 6
SILENCE_UNIT = SILENCE * KINDS + BETWEEN
PAUSE_UNIT = SILENCE * KINDS + PAUSE


@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """A binary tree for each step of each phone. Nodes below `sum(steps)` are the roots, in order.

    A context is a row of `2 * reach + 1` phones followed by the middle one's position in its word.

    Attributes:
      reach: Phones of context on each side: 0 for monophones, 1 for triphones, 2 for quinphones.
      steps: [P], the length of each phone's left-to-right model.
      column: [N], the column of the context that a node asks about; -1 at a leaf.
      answers: [N, V] bool, the values that lead to the second child.
      child: [N], the first of a node's two children; at a leaf, its tied state.
      root: [S], the root above each tied state.
    """

    reach: int
    steps: np.ndarray
    column: np.ndarray
    answers: np.ndarray
    child: np.ndarray
    root: np.ndarray

    @classmethod
    def monophones(cls, steps: np.ndarray) -> "Tree":
        roots = np.arange(steps.sum(), dtype=np.int32)
        return cls(0, steps, np.full_like(roots, -1), np.zeros((len(roots), 1), bool), roots, roots)

    @property
    def num_states(self) -> int:
        return len(self.root)

    @functools.cached_property
    def labels(self) -> Labels:
        phones, steps = ragged.spread(self.steps)
        state, kind = np.divmod(np.arange(self.num_states * KINDS), KINDS)
        phone, step, pause = phones[self.root[state]], steps[self.root[state]], kind == PAUSE
        last = pause | (step == self.steps[phone] - 1)
        columns = state, phone, np.where(pause, BETWEEN, kind), np.where(pause, 0, step), last
        return Labels(*(column.astype(np.int32) for column in columns))

    @property
    def silence(self) -> np.ndarray:
        """Which tied states belong to silence, [S]."""
        return self.labels.phone[::KINDS] == SILENCE

    def equals(self, other: "Tree") -> bool:
        fields = (field.name for field in dataclasses.fields(self))
        return other is self or all(np.array_equal(getattr(self, name), getattr(other, name)) for name in fields)

    def lengths(self, units: np.ndarray) -> np.ndarray:
        """The number of steps in each unit's model."""
        return np.where(units == PAUSE_UNIT, 1, self.steps[units // KINDS])

    def contexts(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root and the context of every step of the middle units of `windows` [W, 2 r + 1]."""
        middle = windows[:, windows.shape[1] // 2]
        owner, step = ragged.spread(self.lengths(middle))
        phone, kind = np.divmod(middle[owner], KINDS)
        step = np.where(kind == PAUSE, self.steps[SILENCE] // 2, step)
        contexts = np.column_stack([windows[owner] // KINDS, np.where(kind == PAUSE, BETWEEN, kind)])
        return ragged.offsets_of(self.steps)[phone] + step, contexts

    def expand(self, windows: np.ndarray) -> np.ndarray:
        """The labels of the middle units of `windows` [W, 2 * reach + 1], end to end."""
        nodes, contexts = self.contexts(windows)
        asking = np.flatnonzero(self.column[nodes] >= 0)
        while len(asking):
            at = nodes[asking]
            nodes[asking] = self.child[at] + self.answers[at, contexts[asking, self.column[at]]]
            asking = asking[self.column[nodes[asking]] >= 0]
        middle = windows[:, self.reach]
        return (self.child[nodes] * KINDS + np.repeat(middle % KINDS, self.lengths(middle))).astype(np.int32)
