"""Many utterances' training lattices as flat arrays, which a device rescores and weighs in one compiled pass."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.arrays import Array, added, padded
from jaxpmm._src.discriminative import criteria
from jaxpmm._src.discriminative.criteria import Competitors, Criterion
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.lattices.competition import Competition

_ABREAST = 16  # Arcs in a row.


class Sheaf(NamedTuple):
    """A arcs, among which each reference is one. Arc 0 is on no path, so any array may be padded with zeros.

    Attributes:
      pairs: The P distinct pairs of each lattice, with weights of 1.
      entries: [E], a pair for each frame of each arc.
      holders: [E], that arc.
      source: [A].
      target: [A].
      word: [A].
      transitions: [A], the part of an arc's acoustic score that no Gaussian gives.
      graph: [A].
      accuracies: For each unit, [A].
      rows: [U, L, _ABREAST], each utterance's arcs. No arc leads to one in its own row, or in an earlier one.
      references: [U], an arc.
      words: [U, K], the transcripts.
    """

    pairs: Pairs
    entries: Array
    holders: Array
    source: Array
    target: Array
    word: Array
    transitions: Array
    graph: Array
    accuracies: dict[str, Array]
    rows: Array
    references: Array
    words: Array


@numba.njit(cache=True, nogil=True)
def _rows(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Puts each arc in the first row that has room, after those of all the arcs that lead to it. They count from 1."""
    earliest, filled = np.zeros(len(source) + 1, np.int32), np.zeros(len(source), np.int32)
    rows = np.zeros((len(source), _ABREAST), np.int32)
    for arc in range(len(source)):
        row = earliest[source[arc]]
        while filled[row] == _ABREAST:
            row += 1
        rows[row, filled[row]] = arc + 1
        filled[row] += 1
        earliest[target[arc]] = max(earliest[target[arc]], row + 1)
    return rows[: earliest.max()].copy()


def single(competition: Competition, units: Sequence[str]) -> Sheaf:
    """Of one utterance."""
    lattice, both, said = competition.lattice, competition.both, competition.reference.word
    size, (segments, ranks) = len(lattice.source), ragged.spread(both.durations)

    def by_arc(values: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        return np.concatenate([[0], values[:size], [values[size:].sum()]]).astype(dtype)

    return Sheaf(
        competition.pairs,
        (competition.index.starts[segments] + ranks).astype(np.int32),
        1 + ragged.spread(np.diff(both.offsets))[0].clip(0, size).astype(np.int32)[segments],
        by_arc(lattice.source, np.int32),
        by_arc(lattice.target, np.int32),
        by_arc(lattice.word, np.int32),
        by_arc(competition.acoustic(np.zeros(len(competition.pairs.frames)))),
        by_arc(both.graph),
        {unit: by_arc(competition.accuracies(unit)) for unit in units},
        _rows(lattice.source, lattice.target)[None],
        np.array([size + 1], np.int32),
        said[said > 0][None],
    )


def joined(sheaves: Sequence[Sheaf], frames: np.ndarray, units: Sequence[str]) -> Sheaf:
    """Of the utterances of some sheaves, whose frames start at `frames`."""
    whole, real = np.zeros(1, np.int32), np.zeros(1, np.float32)
    arcs = whole, whole, whole, real, real, dict.fromkeys(units, real)
    sheaves = [Sheaf(Pairs(whole, whole, real), whole, whole, *arcs, whole[None, None], whole, whole[None]), *sheaves]
    first_pairs, first_arcs = np.cumsum([(0, 0), *((len(x.pairs[0]), len(x.word)) for x in sheaves)], 0, np.int32).T

    def moved(own: Sheaf, frame: int, pair: np.int32, arc: np.int32) -> Sheaf:
        numbers = {name: (x := getattr(own, name)) + arc * (x > 0) for name in ("holders", "rows", "references")}
        return own._replace(pairs=Pairs.joined([own.pairs], np.array([frame])), entries=own.entries + pair, **numbers)

    def join(*arrays: np.ndarray) -> np.ndarray:
        shape = np.max([own.shape[1:] for own in arrays], 0)
        return np.concatenate([padded(own, (len(own), *shape)) if len(shape) else own for own in arrays])

    return jax.tree.map(join, *map(moved, sheaves, [0, *frames], first_pairs, first_arcs))


def weigh(criterion: Criterion, sheaf: Sheaf, scores: Array) -> tuple[Array, Array]:
    """The signed weights [P] of the pairs, given their log-likelihoods [P]; and the summed objective."""
    acoustic = sheaf.transitions + _by_arc(scores[sheaf.entries], sheaf.holders, len(sheaf.word))
    accuracies = sheaf.accuracies[criterion.definition.unit]
    scores, real = criterion.scores(acoustic, sheaf.graph, accuracies), sheaf.references > 0
    rows = sheaf.rows if criteria.takes_rows(criterion) else sheaf.rows.reshape(len(real), -1)
    columns = sheaf.source, sheaf.target, sheaf.word, scores.at[0].set(-jnp.inf), accuracies
    lattices = Competitors(*(own[rows] for own in columns), scores[sheaf.references], sheaf.words)  # type: ignore[call-arg]
    found = jax.vmap(lambda own: criteria.arc_weights(criterion, own))(lattices)
    arcs = _by_arc(found.arcs, rows, len(scores)) + _by_arc(found.reference, sheaf.references, len(scores))
    pairs = jnp.where(sheaf.holders > 0, sheaf.entries, -1)
    weights = added(arcs[sheaf.holders], pairs, len(sheaf.pairs.frames))
    return weights, jnp.where(real, found.objective, 0).sum()


def _by_arc(values: Array, arcs: Array, count: int) -> Array:
    """Sums by arc, which leave out arc 0."""
    return added(values, jnp.where(arcs > 0, arcs, -1), count)
