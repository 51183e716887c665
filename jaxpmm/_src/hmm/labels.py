"""What a label on a graph, an alignment or a lattice stands for."""

from typing import NamedTuple

import numpy as np

SILENCE = 0  # The silence phone.
GARBAGE = 1  # The phone that stands in training for a whole word with no pronunciation.

# Where a phone stands in its word. Silence stands between words.
BETWEEN, BEGIN, INSIDE, END, SINGLE = range(5)

UNITS = ("phone", "word", "state", "frame_phone")  # In which a path's accuracy can be counted.


class Labels(NamedTuple):
    """One row for each label: a tied state as one step of one phone. All are int32 arrays [L].

    Attributes:
      state: The tied state, whose mixture scores the frames.
      phone: The phone, whatever its place in the word.
      position: BETWEEN, BEGIN, INSIDE, END or SINGLE.
      step: The index within the phone's left-to-right model; 0 starts a phone.
      last: 1 where the step ends its phone.
    """

    state: np.ndarray
    phone: np.ndarray
    position: np.ndarray
    step: np.ndarray
    last: np.ndarray
