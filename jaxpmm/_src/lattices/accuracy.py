"""How much of the reference each arc of a lattice gets right."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.arrays import Array, tiled
from jaxpmm._src.hmm.labels import GARBAGE, SILENCE, UNITS, Labels
from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Lattice


@jax.jit
def approximate_accuracy(overlap: Array, same: Array) -> Array:
    """Of a phone that covers this share of a reference phone, which is the `same` or not (Povey and Woodland, 2002)."""
    return -1 + jnp.where(same, 2 * overlap, overlap)


def _approximate(
    names: np.ndarray, starts: np.ndarray, ends: np.ndarray, truth: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Each timed unit's best accuracy against the units `truth` that it meets, which lie between the `bounds`."""
    truth, bounds = truth[np.diff(bounds) > 0], np.unique(bounds)  # A unit of no length meets nothing.
    covering = np.repeat(np.arange(len(truth)), np.diff(bounds))
    first, last = (covering.take(frames, mode="clip") for frames in (starts, np.maximum(ends - 1, starts)))
    unit, ranks = ragged.spread(last - first + 1)
    met = first[unit] + ranks
    shared = np.minimum(ends[unit], bounds[met + 1]) - np.maximum(starts[unit], bounds[met])
    each = tiled(approximate_accuracy, 4096, shared / np.diff(bounds)[met], names[unit] == truth[met])
    return np.maximum.reduceat(each, np.flatnonzero(ranks == 0))


@numba.njit(cache=True, nogil=True)
def _timed_phones(lattice: Lattice, labels: Labels) -> np.ndarray:
    offsets, rows, durations, last = lattice.offsets, lattice.labels, lattice.durations, labels.last
    table = np.empty((4, len(rows)), np.int32)
    count = 0
    for arc in range(len(lattice.source)):
        start = end = lattice.times[lattice.source[arc]]
        for segment in range(offsets[arc], offsets[arc + 1]):
            end += durations[segment]
            if last[rows[segment]] or segment + 1 == offsets[arc + 1]:
                table[0, count], table[1, count] = arc, labels.phone[rows[segment]]
                table[2, count], table[3, count] = start, end
                start, count = end, count + 1
    return table[:, :count]


def timed_phones(lattice: Lattice, labels: Labels) -> tuple[np.ndarray, ...]:
    """The arc, phone, start frame and end frame of every phone in the lattice, in the order of the arcs."""
    return tuple(_timed_phones(lattice, labels))


def _timed_words(lattice: Lattice) -> tuple[np.ndarray, ...]:
    return np.arange(len(lattice.word)), lattice.word, lattice.times[lattice.source], lattice.times[lattice.target]


@numba.njit(cache=True, nogil=True)
def _matching_frames(lattice: Lattice, classes: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Counts each arc's frames at which its label's class, of `classes` [L], is that of `truth` [T]."""
    run_ends = np.full(len(truth), len(truth), np.int32)
    for frame in range(len(truth) - 2, -1, -1):
        run_ends[frame] = run_ends[frame + 1] if truth[frame] == truth[frame + 1] else frame + 1
    offsets, rows, durations = lattice.offsets, lattice.labels, lattice.durations
    matches = np.zeros(len(lattice.source))
    for arc in range(len(matches)):
        frame = lattice.times[lattice.source[arc]]
        for segment in range(offsets[arc], offsets[arc + 1]):
            own, end = classes[rows[segment]], frame + durations[segment]
            while frame < end:
                stop = min(end, run_ends[frame])
                matches[arc] += (stop - frame) * (truth[frame] == own)
                frame = stop
    return matches


def arc_accuracies(lattice: Lattice, labels: Labels, reference: Lattice, unit: str) -> np.ndarray:
    """Each arc's accuracy, float64 [A]. It depends on times alone, so rescoring does not change it.

    Where the reference has garbage, nobody knows what was said. Those frames count for nothing, whatever lies on them.

    Args:
      lattice: The competitors.
      labels: What the labels of both lattices stand for.
      reference: The aligned transcript, as a linear lattice.
      unit: "phone" or "word" sums the approximate accuracy of the arc's phones or word; its
        silences score 0. "state" or "frame_phone" counts the frames whose tied state or phone is right.
    """
    if unit not in UNITS:
        raise ValueError(f"The unit of accuracy is {unit!r}, not one of {', '.join(UNITS)}.")
    if lattice.times[-1] != reference.times[-1]:
        raise ValueError(f"The lattice has {lattice.times[-1]} frames but the reference has {reference.times[-1]}.")
    aligned = paths.frame_labels(reference)
    known = labels.phone[aligned] != GARBAGE
    if unit in ("state", "frame_phone"):
        classes = labels.state if unit == "state" else labels.phone
        return _matching_frames(lattice, classes, np.where(known, classes[aligned], np.int32(-1)))
    if unit == "phone":
        silence, guess, truth = SILENCE, timed_phones(lattice, labels), timed_phones(reference, labels)
    else:
        silence, guess, truth = 0, _timed_words(lattice), _timed_words(reference)
    arcs, names, starts, ends = guess
    _, reference_names, _, reference_ends = truth
    accuracies = _approximate(names, starts, ends, reference_names, np.append(0, reference_ends))
    if not known.all():
        unknown = ragged.offsets_of(~known)
        accuracies = accuracies * (1 - (unknown[ends] - unknown[starts]) / np.maximum(ends - starts, 1))
    return np.bincount(arcs, accuracies * (names != silence), len(lattice.source))
