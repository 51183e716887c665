"""The distinct (frame, state) pairs on a lattice's arcs, which are all that rescoring has to score."""

from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.hmm.labels import Labels
from jaxpmm._src.lattices.lattice import Lattice


class Phones(NamedTuple):
    """The Q distinct phones of a lattice. Two are the same if they have the same states and times.

    Attributes:
      segment: [Q], the first segment of one instance.
      steps: [Q], the number of segments.
      width: [Q], the number of frames at which each step can be: frames - steps + 1.
      arcs: [instances], the arc that holds each instance.
      instances: [instances], which of the Q phones it is.
    """

    segment: np.ndarray
    steps: np.ndarray
    width: np.ndarray
    arcs: np.ndarray
    instances: np.ndarray


class PairIndex(NamedTuple):
    """Where a lattice's segments lie among its pairs.

    Attributes:
      pairs: The P distinct pairs, by state and then by frame, so each segment is a run. Weights are 1.
      starts: [segments], the first pair of each run.
      phones: None if the state alignment is fixed.
    """

    pairs: Pairs
    starts: np.ndarray
    phones: Phones | None


@numba.njit(cache=True, nogil=True)
def _first_frames(arc_times: np.ndarray, offsets: np.ndarray, durations: np.ndarray) -> np.ndarray:
    frames = np.empty(len(durations), np.int32)
    for arc in range(len(arc_times)):
        frame = arc_times[arc]
        for segment in range(offsets[arc], offsets[arc + 1]):
            frames[segment] = frame
            frame += durations[segment]
    return frames


@numba.njit(cache=True, nogil=True)
def _free_states(lattice: Lattice, last: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Widens each segment to all the frames that its step can reach within its phone, moving `frames` in place.

    Returns:
      The segments' new lengths; each phone's first segment, and then the number of segments; each phone's arc.
    """
    lengths = np.empty(len(frames), np.int32)
    bounds = np.zeros(len(frames) + 1, np.int32)
    arcs = np.empty(len(frames), np.int32)
    count = 0
    for arc in range(len(lattice.source)):
        for end in range(lattice.offsets[arc], lattice.offsets[arc + 1]):
            if last[lattice.labels[end]] or end + 1 == lattice.offsets[arc + 1]:
                first = bounds[count]
                width = frames[end] + lattice.durations[end] - frames[first] - (end - first)
                for segment in range(first, end + 1):
                    frames[segment] = frames[first] + segment - first
                    lengths[segment] = width
                arcs[count] = arc
                count += 1
                bounds[count] = end + 1
    return lengths, bounds[: count + 1], arcs[:count]


@numba.njit(cache=True, nogil=True)
def _count_bits(bits: np.int64) -> int:
    """The ones among 32 bits."""
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return int(((((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24) & 0xFF)


@numba.njit(cache=True, nogil=True)
def _cover(
    states: np.ndarray, frames: np.ndarray, lengths: np.ndarray, num_states: int, num_frames: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frames and states of the pairs that the runs cover, and each run's first pair."""
    # One bit for each (state, frame), 32 to a cell. A pair's index is the number of ones before it: no sorting.
    row = (num_frames >> 5) + 1
    cells = np.zeros(num_states * row, np.uint32)
    for run in range(len(states)):
        cell, low = states[run] * row + (frames[run] >> 5), frames[run] & 31
        high = low + lengths[run]
        while high > 32:
            cells[cell] |= (1 << 32) - (1 << low)
            cell, low, high = cell + 1, 0, high - 32
        cells[cell] |= (1 << high) - (1 << low)
    num_pairs = 0
    for cell in range(len(cells)):
        num_pairs += _count_bits(np.int64(cells[cell]))
    pair_frames, pair_states = np.empty(num_pairs, np.int32), np.empty(num_pairs, np.int32)
    ranks = np.empty(len(cells), np.int32)
    pair = 0
    for state in range(num_states):
        for column in range(row):
            ranks[state * row + column] = pair
            bits = np.int64(cells[state * row + column])
            while bits:
                pair_states[pair], pair_frames[pair] = state, 32 * column + _count_bits((bits & -bits) - 1)
                pair, bits = pair + 1, bits & (bits - 1)
    starts = np.empty(len(states), np.int32)
    for run in range(len(states)):
        cell = states[run] * row + (frames[run] >> 5)
        starts[run] = ranks[cell] + _count_bits(cells[cell] & ((1 << (frames[run] & 31)) - 1))
    return pair_frames, pair_states, starts


@numba.njit(cache=True, nogil=True)
def _distinct_phones(
    bounds: np.ndarray, starts: np.ndarray, lengths: np.ndarray, num_pairs: int
) -> tuple[np.ndarray, np.ndarray]:
    """One instance of each distinct phone, and the distinct phone of each instance."""
    latest = np.full(num_pairs, -1, np.int32)  # Phones that start on the same pair form a linked list.
    earlier = np.empty(len(bounds) - 1, np.int32)
    examples = np.empty(len(bounds) - 1, np.int32)
    instances = np.empty(len(bounds) - 1, np.int32)
    count = 0
    for i in range(len(instances)):
        first, steps = bounds[i], bounds[i + 1] - bounds[i]
        phone = latest[starts[first]]
        while phone >= 0:
            other = bounds[examples[phone]]
            same = lengths[other] == lengths[first] and bounds[examples[phone] + 1] - other == steps
            for step in range(1, steps):
                same = same and starts[other + step] == starts[first + step]
            if same:
                break
            phone = earlier[phone]
        if phone < 0:
            phone, count = count, count + 1
            examples[phone], earlier[phone] = i, latest[starts[first]]
            latest[starts[first]] = phone
        instances[i] = phone
    return examples[:count], instances


def lattice_pairs(lattice: Lattice, labels: Labels, soft: bool = False) -> PairIndex:
    """Finds the pairs to score. If `soft`, only the phone times are fixed, and states are free within each phone."""
    frames = _first_frames(lattice.times[lattice.source], lattice.offsets, lattice.durations)
    lengths = lattice.durations
    if soft:
        lengths, bounds, arcs = _free_states(lattice, labels.last, frames)
    size = int(labels.state.max()) + 1, int(lattice.times[-1])
    frames, states, starts = _cover(labels.state.take(lattice.labels), frames, lengths, *size)
    pairs = Pairs(frames, states, np.ones(len(frames), np.float32))
    if not soft:
        return PairIndex(pairs, starts, None)
    examples, instances = _distinct_phones(bounds, starts, lengths, len(frames))
    first = bounds[examples]
    return PairIndex(pairs, starts, Phones(first, bounds[examples + 1] - first, lengths[first], arcs, instances))
