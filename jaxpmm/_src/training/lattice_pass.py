"""One pass over the training lattices: rescore them, and reduce them to signed occupancies or to statistics."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmm._src import backend, threads
from jaxpmm._src.arrays import bucket, padded
from jaxpmm._src.decoding.scorer import HostModel, Scorer, score_pairs
from jaxpmm._src.discriminative import lattice_kernel
from jaxpmm._src.discriminative.criteria import Competitors, Criterion
from jaxpmm._src.discriminative.lattice_kernel import LatticeBatch
from jaxpmm._src.discriminative.smoothing import needs_pseudo
from jaxpmm._src.errors import InputError, require_one_of, require_positive
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.host_scores import PairModel
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.observe import form_of
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.lattices import accuracy, host_criteria, paths, rescore
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.pair_index import lattice_pairs
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.training import cluster, competitors, lattice_batches, ml
from jaxpmm._src.training.chunks import Chunk, Item
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of, scored
from jaxpmm._src.training.shelves import Shelf
from jaxpmm._src.varying import spline_scores


@dataclasses.dataclass(frozen=True)
class CriterionOptions:
    """What discriminative training maximises.

    Attributes:
      criterion: "mpe", "mwe", "smbr", "mmi", "mce", or one from `register_criterion`.
      acoustic_scale: Of the lattices' acoustic scores.
      lm_weight: Of their graph scores.
      boost: Favours competitors with more errors.
      mce_slope: Of MCE's sigmoid.
      soft: Whether to run forward-backward inside each phone, in place of keeping its state alignment.
        It runs on the host.
      scoring: The back end of the passes over the lattices: "jax", "host", or "auto" for the config's.
      held_out: If above 1, speakers are dealt into this many folds, and each fold's lattices are scored
        without what ML training learnt from that fold, so that their errors are more like a new speaker's.
        Discriminative training still sees every fold, and the logged criterion is a training figure.
      negligible: Pairs of less weight are dropped.
      iterations: Updates.
      select_on_dev: Whether to keep the update with the fewest errors on `dev`, and not the last.
      lattices: How the competitors are found.
    """

    criterion: str = "mpe"
    acoustic_scale: float = 0.05
    lm_weight: float = 1.0
    boost: float = 0.0
    mce_slope: float = 1 / 60
    soft: bool = False
    scoring: str = "auto"
    held_out: int = 0
    negligible: float = 1e-3
    iterations: int = 4
    select_on_dev: bool = True
    lattices: competitors.LatticeOptions = dataclasses.field(default_factory=competitors.LatticeOptions)

    def __post_init__(self) -> None:
        self.build()
        require_one_of("scoring", self.scoring, backend.NAMES)
        require_positive(self, "iterations")

    def build(self) -> Criterion:
        return Criterion(self.criterion, self.acoustic_scale, self.lm_weight, self.boost, self.mce_slope)


class Lattices(NamedTuple):
    """A step's competitors. `held_out` is as `competitors.deal` gives it, and only the items to `keep` count."""

    shelf: Shelf
    options: CriterionOptions
    criterion: Criterion
    fold: Callable[[Item], int]
    held_out: list[Mixtures]
    keep: Callable[[Item], bool] = lambda _: True

    def folds(self, chunk: Chunk) -> Iterator[tuple[int, list[int], list[tuple[Lattice, Lattice]]]]:
        """Each fold that a chunk has lattices of: its number, its items' places, and their (lattice, reference)."""
        found = self.shelf[chunk]
        for number in range(max(len(self.held_out) - 1, 1)):
            if own := [i for i, item in enumerate(chunk.items) if found[i] and self.fold(item) == number]:
                yield number, own, [found[i] for i in own]


class Weighed(NamedTuple):
    """The result of a pass.

    Attributes:
      signed: Each chunk's pairs. Their weights are the criterion's gradient in their scores, less the acoustic scale.
      totals: The objective, and what normalises it.
      sides: The numerator's and the denominator's statistics, after they cancel, if those were asked for.
    """

    signed: Shelf
    totals: np.ndarray
    sides: list[Stats]

    @property
    def value(self) -> float:
        return float(self.totals[0] / max(self.totals[1], 1))

    def side(self, data: Data, sign: int) -> Data:
        """The data with the numerator's occupancies (+1) or the denominator's (-1)."""

        def weights(chunk: Chunk) -> Pairs:
            pairs = self.signed[chunk]
            return pairs._replace(weights=pairs.weights * np.float32(sign)).where(pairs.weights * sign > 0)

        return data.replace(weights=weights)


def maker(data: Data, options: CriterionOptions) -> str:
    """The stage whose system makes the lattices, or "" for the present system."""
    return data.origin and (data.parent if options.lattices.fresh else data.origin)


def lattices_for(system: System, data: Data, options: CriterionOptions) -> Lattices:
    """The competitors of a system's training speech. They are made once, and shared with its relatives."""
    make, stage = competitors.make, maker(data, options)
    shelf = data.supplies.shared(stage, make, options.lattices) if stage else make(system, data, options.lattices)
    return Lattices(shelf, options, options.build(), *competitors.deal(system, data, options.held_out))


def fold_offsets(system: System, data: Data, lattices: Lattices) -> list[np.ndarray]:
    """What leaving out each fold does to the ML parameters, in the form that the model now has."""

    def make() -> list[np.ndarray]:
        whole, *parts = (system.replace(mixtures=x).linear().parameters for x in lattices.held_out or [system.mixtures])
        return [np.asarray(part - whole) for part in parts or [whole]]

    return data.scratch.latest("offsets", (lattices.held_out, system.scaled, system.weights is None), make)


def _of_pairs(scoring: Callable[[np.ndarray], Scorer]) -> Callable[[np.ndarray, Pairs], np.ndarray]:
    return lambda rows, pairs: score_pairs(scoring(rows), pairs)


def _weigh_on_host(system: System, data: Data, lattices: Lattices, full: bool | None) -> Weighed:
    criterion, options, labels, totals = lattices.criterion, lattices.options, system.tree.labels, np.zeros(2)
    if criterion.name not in host_criteria.NAMES:
        raise InputError(f"soft lattices work only with the built-in criteria, not with {criterion.name}")
    if system.splines:
        scorings, rows = [_of_pairs(system.scoring())] * max(len(lattices.held_out), 1), rows_of(system, data)
    else:
        model, rows = scored(system, data)
        form, theta = form_of(model.expand, rows[data.chunks[0]].shape[1]), np.asarray(model.parameters)
        models = (dataclasses.replace(model, parameters=theta + x) for x in fold_offsets(system, data, lattices))
        scorings = [PairModel(x, form) if form and not form.packed else _of_pairs(HostModel(x)) for x in models]

    def one(job: tuple[int, np.ndarray, tuple[Lattice, Lattice]]) -> tuple[Pairs, tuple[float, float]]:
        fold, frames, (lattice, reference) = job
        both, size = paths.side_by_side(lattice, reference), len(lattice.source)
        index = lattice_pairs(both, labels, options.soft)
        scores = scorings[fold](frames, index.pairs)
        acoustic = rescore.rescore_acoustic(both, labels, index, scores, system.loops).acoustic.astype(float)
        right = accuracy.arc_accuracies(both, labels, reference, criterion.definition.unit)
        total, words = criterion.scores(acoustic, both.graph, right), reference.word[reference.word > 0]
        arcs = lattice.source, lattice.target, lattice.word, total[:size], right[:size]
        found = host_criteria.arc_weights(criterion, Competitors(*arcs, total[size:].sum(), words))
        weights = np.append(found.arcs, np.full(len(reference.source), found.reference))
        pairs = index.pairs._replace(weights=rescore.pair_weights(both, labels, index, weights, scores, system.loops))
        count = 1 if criterion.definition.per_utterance else right[size:].sum()
        return pairs.where(np.abs(pairs.weights) > options.negligible), (found.objective, count)

    def weigh(chunk: Chunk) -> Pairs:
        frames, folds = chunk.split(rows[chunk]), lattices.folds(chunk)
        jobs = {
            i: (fold, frames[i], x)
            for fold, own, found in folds
            for i, x in zip(own, found)
            if lattices.keep(chunk.items[i])
        }
        results = list(threads.imap(one, jobs.values()))
        totals[:] += sum(np.array(result[1]) for result in results)
        return Pairs.joined([result[0] for result in results], chunk.offsets[list(jobs)])

    weighed = Weighed(data.map(weigh, "rescoring"), cluster.total(totals), [])
    if full is None:
        return weighed
    what, read = ml.observer(system, model, full, needs_pseudo(system.mixtures.gaussians.family), gradient=True)
    return weighed._replace(sides=[read(ml.sums(weighed.side(data, sign), model, rows, what)[0]) for sign in (1, -1)])


def _batches(system: System, data: Data, lattices: Lattices) -> Callable[[Chunk], Iterator[tuple[int, LatticeBatch]]]:
    """Each chunk's folds, as batches of one shape."""
    unit, shapes = lattices.criterion.definition.unit, list[list[tuple[int, ...]]]()

    def lay_out(chunk: Chunk) -> list[tuple[int, list[int], list[np.ndarray]]]:
        folds = lattices.folds(chunk)
        made = [
            (fold, own, list(lattice_batches.lay_out(system, unit, x, chunk.offsets[own]))) for fold, own, x in folds
        ]
        shapes.extend([array.shape for array in arrays] for _, _, arrays in made)
        return made

    def make() -> tuple[Shelf, LatticeBatch]:
        return data.map(lay_out, "laying out lattices"), lattice_batches.common_shapes(shapes)

    shelf, common = data.scratch.latest(f"batches of {unit}", (lattices.shelf, lattices.fold), make)

    def load(chunk: Chunk) -> Iterator[tuple[int, LatticeBatch]]:
        for fold, own, arrays in shelf[chunk]:
            used = np.array([lattices.keep(chunk.items[i]) for i in own])
            yield fold, LatticeBatch(*map(padded, [*arrays[:-1], used], common))

    return load


@backend.twin(_weigh_on_host)
def weigh_lattices(system: System, data: Data, lattices: Lattices, full: bool | None) -> Weighed:
    criterion, negligible, batches = lattices.criterion, lattices.options.negligible, _batches(system, data, lattices)
    totals, sums, what = np.zeros(2), np.zeros(()), None
    if system.splines:
        rows = rows_of(system, data)
    else:
        model, rows = scored(system, data)
        offsets, members = fold_offsets(system, data, lattices), model.members()
    if full is not None:
        what, read = ml.observer(system, model, full, needs_pseudo(system.mixtures.gaussians.family), gradient=True)
    length = bucket(int(max(chunk.lengths.sum() for chunk in data.chunks)))

    def weigh(chunk: Chunk) -> Pairs:
        frames = padded(rows[chunk], length, 1)

        def one(job: tuple[int, LatticeBatch]) -> tuple[Any, ...]:
            fold, batch = job
            if not system.splines:
                arguments = model, offsets[fold], members, what, frames, batch, negligible
                return batch, *jax.device_get(lattice_kernel.lattice_pass(criterion, *arguments))
            slots, (own, values) = lattice_batches.pairs_of(batch), np.split(frames, 2, 1)
            scores = spline_scores.pair_scores(system.mixtures, system.splines, own, values, slots)
            weights, objectives = lattice_kernel.slot_weights(criterion, batch, scores.reshape(batch.times.shape))
            return batch, np.where(np.abs(weights) > negligible, weights, 0), np.asarray(objectives), None

        nonlocal sums
        parts = []
        for batch, weights, objectives, own in threads.imap(one, batches(chunk), ahead=1):
            counts = batch.used if criterion.definition.per_utterance else batch.accuracies[:, 0]
            totals[:] += objectives[batch.used].sum(dtype=float), counts[batch.used].sum(dtype=float)
            sums = sums if own is None else sums + own.astype(float)
            parts.append(lattice_batches.pairs_of(batch, weights))
        return Pairs.joined(parts, np.zeros(len(parts), int))

    signed = data.map(weigh, "rescoring")
    return Weighed(signed, cluster.total(totals), [] if full is None else [read(side) for side in cluster.total(sums)])


def weigh(system: System, data: Data, lattices: Lattices, full: bool | None = None) -> Weighed:
    """Weighs the lattices under a system. If `full` is true or false, it also gathers full or projected statistics."""
    # Only the host has soft lattices. Only JAX has a user's criterion.
    compiled = lattices.criterion.name not in host_criteria.NAMES
    with backend.using("host" if lattices.options.soft else "jax" if compiled else lattices.options.scoring):
        return weigh_lattices(system, data, lattices, full)
