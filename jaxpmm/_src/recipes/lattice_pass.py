"""One pass over the training lattices: rescore them, and reduce them to signed (frame, state) pairs."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpmm._src import ragged, threads
from jaxpmm._src.errors import require_one_of, require_positive
from jaxpmm._src.gaussians import pairs as kernels
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.recipes import cluster, competitors
from jaxpmm._src.recipes.dataset import Chunk, Item, Shelf
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.search import accuracy, criteria, paths, rescore
from jaxpmm._src.search.criteria import Criterion
from jaxpmm._src.search.lattice import Lattice
from jaxpmm._src.search.pair_index import PairIndex, lattice_pairs
from jaxpmm._src.search.scorer import HostModel, score_pairs

_BATCH = 32  # Utterances scored together in JAX.


@dataclasses.dataclass(frozen=True)
class CriterionOptions:
    """What discriminative training maximises.

    Attributes:
      criterion: "mpe", "mwe", "smbr", "mmi" or "mce".
      acoustic_scale: Of the lattices' acoustic scores.
      lm_weight: Of their graph scores.
      boost: Favours competitors with more errors.
      mce_slope: Of MCE's sigmoid.
      soft: Whether to run forward-backward inside each phone, in place of keeping its state alignment.
      scoring: Where lattices are rescored: "jax", "host", or "auto" for the host on a CPU.
      held_out: If above 1, speakers are dealt into this many folds, and each fold's lattices are scored
        without what ML training learnt from that fold. They then show the errors made on new speakers.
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
        require_one_of("scoring", self.scoring, ("auto", "jax", "host"))
        require_positive(self, "iterations")

    def build(self) -> Criterion:
        return Criterion(self.criterion, self.acoustic_scale, self.lm_weight, self.boost, self.mce_slope)


_Raw = tuple[np.ndarray, tuple[Lattice, Lattice]]  # An utterance's rows, its competitors and its reference.
_Result = tuple[list[Pairs], np.ndarray]  # Its pairs for each criterion, and the first's objective and normaliser.


class _Job(NamedTuple):
    rows: np.ndarray
    lattice: Lattice
    reference: Lattice
    lattice_index: PairIndex
    reference_index: PairIndex

    @property
    def pairs(self) -> Pairs:
        return Pairs.joined([self.lattice_index.pairs, self.reference_index.pairs], np.zeros(2, int))


class LatticePass:
    """Calling it stores each chunk's pairs for each criterion, and returns the first one's normalised value."""

    def __init__(self, trainer: Trainer, options: CriterionOptions, extra: Sequence[Criterion] = ()):
        self._trainer, self._options, self._criteria = trainer, options, [options.build(), *extra]
        self._lattices = competitors.competitors(trainer, options.lattices)
        folds = competitors.usable_folds(trainer, options.held_out)
        self._fold, self._held_out = competitors.fold_of(trainer, folds), list[Mixtures]()
        self._offsets: list[np.ndarray] = []
        self.headroom = 1.0  # What the last pass's criterion lacked of perfection, for each frame.
        if folds > 1:
            static = Trainer(trainer.context, trainer.folder / "scratch" / "folds", trainer.parent)
            static.system = trainer.system.static()
            self._held_out = competitors.held_out_mixtures(static, folds)
        self._pairs = Shelf(trainer.folder / "scratch" / "pairs")

    def signed(self, chunk: Chunk, criterion: int = 0) -> Pairs:
        """The gradient of the criterion in the pairs' scores, less the acoustic scale."""
        return self._pairs[chunk][criterion]

    def side(self, chunk: Chunk, sign: int, criterion: int = 0) -> Pairs:
        """The numerator's pairs (+1) or the denominator's (-1), with positive weights, after they cancel."""
        pairs = self.signed(chunk, criterion)
        return pairs._replace(weights=pairs.weights * np.float32(sign)).where(pairs.weights * sign > 0)

    def _prepare(self, raw: _Raw) -> _Job:
        (rows, (lattice, reference)), labels = raw, self._trainer.system.tree.labels
        return _Job(
            rows,
            lattice,
            reference,
            lattice_pairs(lattice, labels, self._options.soft),
            lattice_pairs(reference, labels),
        )

    def _weigh(self, job: _Job, scores: np.ndarray) -> _Result:
        labels, loops = self._trainer.system.tree.labels, self._trainer.system.loops
        scores, reference_scores = np.split(scores, [len(job.lattice_index.pairs.frames)])
        lattice = rescore.rescore_acoustic(job.lattice, labels, job.lattice_index, scores, loops)
        reference = rescore.rescore_acoustic(job.reference, labels, job.reference_index, reference_scores, loops)
        found, values = [], []
        for criterion in self._criteria:
            accuracies = accuracy.arc_accuracies(lattice, labels, reference, criterion.unit)
            weights = criteria.arc_weights(criterion, lattice, accuracies, reference)
            pairs = job.lattice_index.pairs._replace(
                weights=rescore.pair_weights(lattice, labels, job.lattice_index, weights.arcs, scores, loops)
            )
            if weights.reference:
                aligned = Pairs.aligned(paths.frame_labels(reference) // KINDS)
                shared = aligned.states[pairs.frames] == pairs.states
                aligned.weights[:] = weights.reference
                aligned.weights[pairs.frames[shared]] += pairs.weights[shared]
                pairs = Pairs.joined([aligned, pairs.where(~shared)], np.zeros(2, int))
            found.append(pairs.where(np.abs(pairs.weights) > self._options.negligible))
            sizes = {"mmi": len(job.rows), "mce": 1}
            values.append(
                [
                    weights.objective,
                    sizes.get(criterion.name) or accuracy.reference_count(reference, labels, criterion.unit),
                ]
            )
        return found, np.array(values[0], float)

    def _in_jax(self, score: Callable[[np.ndarray, Pairs], np.ndarray], jobs: list[_Raw]) -> Iterator[_Result]:
        for start in range(0, len(jobs), _BATCH):
            prepared = list(threads.imap(self._prepare, jobs[start : start + _BATCH]))
            parts, rows = [job.pairs for job in prepared], [job.rows for job in prepared]
            scores = score(np.concatenate(rows), Pairs.joined(parts, ragged.offsets_of([len(x) for x in rows])))
            pieces = np.split(scores, ragged.offsets_of([len(part.frames) for part in parts])[1:-1])
            yield from threads.imap(lambda pair: self._weigh(*pair), zip(prepared, pieces))

    def _on_host(self, model: HostModel, jobs: list[_Raw]) -> Iterator[_Result]:
        def one(raw: _Raw) -> _Result:
            job = self._prepare(raw)
            return self._weigh(job, score_pairs(model(job.rows), job.pairs))

        return threads.imap(one, jobs)

    def _rescorers(self) -> tuple[list[Callable[[list[_Raw]], Iterator[_Result]]], Callable[[Chunk], np.ndarray]]:
        """For each fold, a function that weighs its utterances under the present system; and their rows."""
        system, where = self._trainer.system, self._options.scoring
        if system.splines is not None:
            return [functools.partial(self._in_jax, system.spline_pair_scores)], self._trainer.rows
        model, rows = self._trainer.scored()
        if self._held_out and not (self._offsets and self._offsets[0].shape == model.parameters.shape):
            # What leaving out each fold does to the ML parameters, in the form that the model now has.
            whole, *parts = (system.replace(mixtures=mixtures).linear().parameters for mixtures in self._held_out)
            self._offsets = [np.asarray(part - whole) for part in parts]
        models = [dataclasses.replace(model, parameters=model.parameters + offset) for offset in self._offsets] or [
            model
        ]
        if where == "host" or (where == "auto" and jax.default_backend() == "cpu"):
            return [functools.partial(self._on_host, HostModel(model)) for model in models], rows
        return [functools.partial(self._in_jax, functools.partial(kernels.score, model)) for model in models], rows

    def __call__(self, keep: Callable[[Item], bool] = lambda _: True) -> float:
        trainer, (rescorers, rows), totals = self._trainer, self._rescorers(), np.zeros(2)
        for chunk in trainer.each("rescoring"):
            jobs = list(zip(chunk.split(rows(chunk)), self._lattices[chunk]))
            offsets, results = list[int](), list[_Result]()
            for fold, rescorer in enumerate(rescorers):
                own = [
                    i
                    for i, item in enumerate(chunk.items)
                    if jobs[i][1] and keep(item) and self._fold(item) % len(rescorers) == fold
                ]
                offsets += chunk.offsets[own].tolist()
                results += rescorer([jobs[i] for i in own])
            self._pairs[chunk] = [
                Pairs.joined([r[0][i] for r in results], np.array(offsets)) for i in range(len(self._criteria))
            ]
            totals += sum(r[1] for r in results)
        objective, size = cluster.total(totals)
        perfect = 0 if self._criteria[0].name == "mmi" else size
        self.headroom = max(float(perfect - objective), 1.0) / trainer.num_frames
        return float(objective / max(size, 1))
