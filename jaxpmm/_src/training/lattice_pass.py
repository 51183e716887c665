"""One pass over the training lattices: rescore them, and reduce them to signed occupancies or to statistics."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxpmm._src import backend, ragged, threads
from jaxpmm._src.arrays import power_of_two
from jaxpmm._src.caching import cluster
from jaxpmm._src.discriminative.criteria import Competitors, Criterion, Weights, arc_weights
from jaxpmm._src.discriminative.smoothing import needs_pseudo
from jaxpmm._src.errors import require_positive
from jaxpmm._src.gaussians import pairs as kernels
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.lattices.competition import Competition
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.splines import spline_scores
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.training import competitors, device_lattices, ml
from jaxpmm._src.training.chunks import Chunk, Item
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.occupancies import Signed
from jaxpmm._src.training.rows import rows_of, scored
from jaxpmm._src.training.stores import ChunkStore
from jaxpmm._src.varying.weights import VaryingWeights

_BATCH = 8  # Utterances
_Job = tuple[int, list[int], list[tuple[Lattice, Lattice]]]  # A fold, some places in a chunk, and their lattices.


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
      folds: Speakers are dealt into this many. Each fold's lattices are made and scored without what ML training
        learnt from that fold, so that their errors are more like a new speaker's. Discriminative training still
        sees every fold, and the logged criterion is a training figure. The papers have 1.
      negligible: Pairs of less weight are dropped.
      iterations: Updates.
      select_on_dev: Whether to keep the update with the fewest errors on `dev`, and not the last.
      lattices: How the competitors are found.
    """

    criterion: str = "mpe"
    acoustic_scale: float = 0.035
    lm_weight: float = 1.0
    boost: float = 0.0
    mce_slope: float = 1 / 60
    soft: bool = False
    folds: int = 4
    negligible: float = 1e-3
    iterations: int = 4
    select_on_dev: bool = True
    lattices: competitors.LatticeOptions = dataclasses.field(default_factory=competitors.LatticeOptions)

    def __post_init__(self) -> None:
        self.build()
        require_positive(self, "iterations", "folds")

    @property
    def reads_lattices(self) -> bool:
        return getattr(self, "discriminative", True)

    def build(self, sharpness: float = 1.0) -> Criterion:
        scale, slope = self.acoustic_scale / sharpness, self.mce_slope / sharpness
        return Criterion(self.criterion, scale, self.lm_weight, self.boost, slope)


class Lattices(NamedTuple):
    """A step's competitors. `held_out` is as `competitors.deal` gives it, and only the items to `keep` count."""

    store: ChunkStore
    options: CriterionOptions
    criterion: Criterion
    fold: Callable[[Item], int]
    held_out: list[Mixtures]
    keep: Callable[[Item], bool] = lambda _: True

    def jobs(self, chunk: Chunk) -> Iterator[_Job]:
        """A chunk's lattices, in batches of one fold and of like size."""
        found = self.store[chunk]
        kept = [i for i, item in enumerate(chunk.items) if found[i] and self.keep(item)]
        for fold in range(max(len(self.held_out) - 1, 1)):
            own = sorted((i for i in kept if self.fold(chunk.items[i]) == fold), key=lambda i: -len(found[i][0].source))
            for start in range(0, len(own), _BATCH):
                yield fold, own[start : start + _BATCH], [found[i] for i in own[start : start + _BATCH]]


class Weighed(NamedTuple):
    """The result of a pass.

    Attributes:
      signed: Each chunk's pairs. Their weights are the criterion's gradient in their scores, less the acoustic scale.
      totals: The objective, and what normalises it.
      sides: The numerator's and the denominator's statistics, after they cancel, if those were asked for.
    """

    signed: ChunkStore
    totals: np.ndarray
    sides: list[Stats]

    @property
    def value(self) -> float:
        return float(self.totals[0] / max(self.totals[1], 1))

    def side(self, data: Data, sign: int) -> Data:
        """The data with the numerator's occupancies (+1) or the denominator's (-1)."""
        return data.replace(weights=Signed(self.signed, sign))


def lattices_for(system: System, data: Data, options: CriterionOptions) -> Lattices:
    """The competitors of a system's training speech: those that came with the data, or else its own."""
    store = data.lattices or competitors.make(system, data, options.lattices, options.folds)
    return Lattices(store, options, options.build(system.sharpness), *competitors.deal(system, data, options.folds))


def fold_offsets(system: System, data: Data, lattices: Lattices) -> list[np.ndarray]:
    """What leaving out each fold does to the ML parameters, in the form that the model now has."""

    def make() -> list[np.ndarray]:
        whole, *parts = (system.replace(mixtures=x).linear().parameters for x in lattices.held_out or [system.mixtures])
        return [np.asarray(part - whole) for part in parts or [whole]]

    return data.scratch.latest("offsets", (lattices.held_out, system.scaled, not system.part(VaryingWeights)), make)


@functools.partial(jax.jit, static_argnames="criterion")
def batch_weights(criterion: Criterion, lattices: Competitors) -> Weights:
    """`arc_weights` of lattices that are stacked. A CPU is quicker taking them in turn."""
    one = functools.partial(arc_weights, criterion)
    return jax.lax.platform_dependent(lattices, cpu=lambda own: jax.lax.map(one, own), default=jax.vmap(one))


def _scorings(system: System, data: Data, lattices: Lattices) -> tuple[list[Callable[..., np.ndarray]], ChunkStore]:
    """Each fold's function from rows and pairs to the pairs' scores, and the rows for it."""
    if splines := system.part(Splines):

        def score(rows: np.ndarray, pairs: Pairs) -> np.ndarray:
            frames, conditioning = np.split(rows, 2, 1)
            return spline_scores.pair_scores(system.mixtures, splines, frames, conditioning, pairs)

        return [score] * max(len(lattices.held_out), 1), rows_of(system, data)
    model, rows = scored(system, data)
    parameters = (np.asarray(model.parameters) + offset for offset in fold_offsets(system, data, lattices))
    return [kernels.pair_scoring(model.replace(parameters=own)) for own in parameters], rows


def _one_by_one(system: System, data: Data, lattices: Lattices) -> tuple[ChunkStore, np.ndarray]:
    (scorings, rows), criterion, options = _scorings(system, data, lattices), lattices.criterion, lattices.options

    def weigh_batch(frames: np.ndarray, offsets: np.ndarray, job: _Job) -> tuple[Pairs, np.ndarray]:
        fold, places, found = job
        each = [Competition(*own, system.tree.labels, system.loops, options.soft) for own in found]
        own_rows = [frames[offsets[i] : offsets[i + 1]] for i in places]
        joined = Pairs.joined([own.pairs for own in each], ragged.offsets_of([len(own) for own in own_rows]))
        ends = np.cumsum([len(own.pairs.frames) for own in each])
        scores = np.split(scorings[fold](np.concatenate(own_rows), joined), ends[:-1])
        arcs = power_of_two(max(len(own.lattice.source) for own in each), 256)
        longest = max(len(own.reference.word) for own in each)
        words = 16 if longest <= 16 else power_of_two(longest, 128)  # MCE's time follows this, and each size compiles.
        laid_out = [own.competitors(criterion, x, arcs, words) for own, x in zip(each, scores)]
        stacked = Competitors(*(np.stack(column + column[:1] * (_BATCH - len(each))) for column in zip(*laid_out)))
        weights = jax.device_get(batch_weights(criterion, stacked))
        signed = Pairs.joined([own.occupancies(*x) for own, *x in zip(each, scores, *weights[:2])], offsets[places])
        totals = weights.objective[: len(each)].sum(dtype=float), sum(own.units(criterion) for own in each)
        return signed.where(np.abs(signed.weights) > options.negligible), np.array(totals)

    def weigh_chunk(chunk: Chunk) -> Pairs:
        results = list(threads.imap(functools.partial(weigh_batch, rows[chunk], chunk.offsets), lattices.jobs(chunk)))
        totals[:] += sum(own for _, own in results)
        return Pairs.joined([own for own, _ in results], np.zeros(len(results), int))

    totals = np.zeros(2)
    return data.map(weigh_chunk, "rescoring"), totals


@backend.kernel(_one_by_one)
def signed_pairs(system: System, data: Data, lattices: Lattices) -> tuple[ChunkStore, np.ndarray]:
    """This process's part of `Weighed.signed` and `Weighed.totals`."""
    if system.part(Splines) or lattices.options.soft:
        return _one_by_one(system, data, lattices)
    return device_lattices.weighed(system, data, lattices, fold_offsets(system, data, lattices))


def weigh(system: System, data: Data, lattices: Lattices, full: bool | None = None) -> Weighed:
    """Weighs the lattices under a system. If `full` is true or false, it also gathers full or projected statistics."""
    signed, totals = signed_pairs(system, data, lattices)
    weighed = Weighed(signed, cluster.total(totals), [])
    if full is None:
        return weighed
    model, rows = scored(system, data)
    what, read = ml.observer(system, model, full, needs_pseudo(system.mixtures.gaussians.family), gradient=True)
    return weighed._replace(sides=[read(ml.sums(weighed.side(data, sign), model, rows, what)[0]) for sign in (1, -1)])
