"""A stage in progress: the system so far, its rows and alignments, and the passes over them."""

import dataclasses
import operator
import pathlib
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
from absl import logging
from jax.tree_util import Partial

from jaxpmm._src import progress, threads
from jaxpmm._src.data.problems import listing
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear, observe, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.hmm.alignment import Alignment
from jaxpmm._src.hmm.tree import KINDS, Tree
from jaxpmm._src.precision import statistics, update
from jaxpmm._src.precision.conjugate import Superposition
from jaxpmm._src.recipes import cluster, dataset, sharding, workspace
from jaxpmm._src.recipes.context import Context, Trained
from jaxpmm._src.recipes.dataset import Chunk, Item, ScratchShelf, Shelf
from jaxpmm._src.recogniser.passes import transformed
from jaxpmm._src.recogniser.system import System, linear_scoring
from jaxpmm._src.search.baum_welch import forward_backward
from jaxpmm._src.search.decoder import Decoder
from jaxpmm._src.search.graph import Graph
from jaxpmm._src.search.lattice import Lattice
from jaxpmm._src.search.scorer import Scorer
from jaxpmm._src.search.transcript_graph import transcript_graph


class Trainer:
    """A step of a recipe is a function that changes a trainer. Each process handles its own `chunks`."""

    system: System

    def __init__(self, context: Context, folder: pathlib.Path, parent: Trained | None):
        self.context, self.folder, self.parent = context, folder, parent
        self.curves: dict[str, list[float]] = {}
        self.speeds: tuple[float, ...] = parent.speeds if parent else (1.0,)
        self.transforms = dict(parent.transforms) if parent else {}
        self.origin, self.smoothing = (parent.origin, parent.smoothing) if parent else (folder.stem, 0.0)
        self.diagonal_smoothing = parent.diagonal_smoothing if parent else 0.0
        self._alignments = Shelf((parent.folder if parent else folder) / "alignments")
        self._rows = ScratchShelf(folder / "scratch" / "rows")
        self._rows_from: tuple[object, ...] | None = None
        self._expanded = ScratchShelf(folder / "scratch" / "expanded")
        self._expanded_by: np.ndarray | None = None  # The basis, for as long as the rows stay the same.
        self._soft: Shelf | None = None
        self._visits: np.ndarray | None = None
        if parent:
            self.system = parent.system
            self.use(self.items())

    def items(self) -> list[Item]:
        """All the training utterances that have frames."""
        items = [item for item in self.context.items(self.system.front, "train", self.speeds) if item.length]
        if not items:
            raise InputError("no training utterance could be read; see the warnings above")
        return items

    def use(self, items: Sequence[Item]) -> None:
        """Trains on these items from now on. Unless their lengths are the same as before, realign."""
        self.num_frames = sum(item.length for item in items)
        self.speakers = list(dict.fromkeys(item.speaker for item in items))
        self.chunks = cluster.share(dataset.chunked(items))
        if not all(cluster.gather(bool(self.chunks))):
            raise InputError(f"{len(items)} utterances are too few for {cluster.size()} processes")
        self._rows_from = None

    def change(self, **changes: object) -> None:
        self.system = self.system.replace(**changes)

    def each(self, description: str) -> Iterable[Chunk]:
        return progress.bar(self.chunks, description)

    def log(self, name: str, value: float, detail: str = "") -> None:
        """Records an iteration's objective."""
        self.curves.setdefault(name, []).append(float(value))
        logging.info(
            "  %s %d: %.4f%s", name.replace("_", " "), len(self.curves[name]), value, detail and f"  ({detail})"
        )

    def frames(self, chunk: Chunk, statics: np.ndarray | None = None) -> np.ndarray:
        """The chunk's frames, after each speaker's transform."""
        frames = self.system.frames(chunk.statics() if statics is None else statics, chunk.lengths)
        for speaker, span in chunk.spans() if self.transforms else ():
            frames[span] = transformed(frames[span], self.transforms[speaker])
        return frames

    def _sources(self) -> tuple[object, ...]:
        system, contexts = self.system, self.system.weights and self.system.weights.means
        return system.projection, self.transforms, system.trajectory, contexts, system.splines is None

    def set_rows(self, make: Callable[[Chunk], np.ndarray]) -> None:
        """Stores the present system's rows, for a step that has a quicker way to make them."""
        list(threads.imap(lambda chunk: self._rows.__setitem__(chunk, make(chunk)), self.chunks, ahead=1))
        self._rows_from, self._expanded_by = self._sources(), None

    def rows(self, chunk: Chunk) -> np.ndarray:
        """What the model scores. When anything that they come from has been replaced, they are made again."""

        def make(chunk: Chunk) -> np.ndarray:
            statics = chunk.statics()
            return self.system.rows(self.frames(chunk, statics), statics, chunk.lengths)

        if self._rows_from is None or not all(map(operator.is_, self._rows_from, self._sources())):
            self.set_rows(make)
        return self._rows[chunk]

    def scored(self) -> tuple[LinearModel, Callable[[Chunk], np.ndarray]]:
        """The system's linear model, and the rows for it, each of which starts with its frame.

        Projecting frames on a SPAM basis costs more than all the rest of a pass, so it is done once for each basis.
        """
        system, model = self.system, self.system.linear()
        gaussians = system.mixtures.gaussians
        if not isinstance(gaussians.family, Superposition) or model.num_groups > 1 or system.scaled or system.weights:
            return model, self.rows
        self.rows(self.chunks[0])
        if self._expanded_by is None or not np.array_equal(self._expanded_by, gaussians.basis):
            for chunk in self.each("projecting"):
                self._expanded[chunk] = linear.expanded(model, self.rows(chunk))
            self._expanded_by = np.asarray(gaussians.basis)
        return linear.on_expanded(model), self._expanded.__getitem__

    def scoring(self) -> tuple[Callable[[np.ndarray], Scorer], Callable[[Chunk], np.ndarray]]:
        """Like `System.scoring`, with the rows for it."""
        if self.system.splines:
            return self.system.scoring(), self.rows
        model, rows = self.scored()
        return linear_scoring(model), rows

    def alignment(self, chunk: Chunk) -> Alignment:
        return self._alignments[chunk]

    def occupancies(self, chunk: Chunk) -> Pairs:
        """The transcripts' occupancies: of the last Baum-Welch pass if it is the latest, or else the alignment."""
        return self._soft[chunk] if self._soft else Pairs.aligned(self.alignment(chunk).states())

    def only(self, keep: Callable[[Item], bool]) -> Callable[[Chunk], Pairs]:
        """`occupancies`, of some utterances alone."""

        def occupancies(chunk: Chunk) -> Pairs:
            found = self.occupancies(chunk)
            return found.where(np.repeat([keep(item) for item in chunk.items], chunk.lengths)[found.frames])

        return occupancies

    def set_alignments(self, make: Callable[[Chunk], Alignment], description: str) -> None:
        shelf = Shelf(self.folder / "alignments")
        for chunk in self.each(description):
            shelf[chunk] = make(chunk)
        self._alignments, self._soft, self._visits = shelf, None, None

    def adopt(self, tree: Tree) -> None:
        """Converts the alignments to a new tree. The caller then supplies its mixtures."""
        self.set_alignments(lambda chunk: self.alignment(chunk).converted(self.system.tree, tree), "converting")
        self.change(tree=tree)
        self.origin = self.folder.stem

    def transcripts(self, chunk: Chunk) -> Graph:
        dictionary = self.system.dictionary
        return transcript_graph(dictionary, self.system.tree, [dictionary.encode(item.words) for item in chunk.items])

    def best_paths(self, chunk: Chunk) -> Iterator[Lattice | None]:
        """Aligns each utterance with the present system."""
        decoder = Decoder(self.transcripts(chunk), self.system.tree.labels, self.system.loops)
        scoring, rows = self.scoring()
        return threads.imap(lambda job: decoder.align(scoring(job[1]), job[0]), enumerate(chunk.split(rows(chunk))))

    def realign(self) -> None:
        def align(chunk: Chunk) -> Alignment:
            return Alignment.of(
                [path and (path.labels, path.durations) for path in self.best_paths(chunk)], chunk.lengths
            )

        self.set_alignments(align, "aligning")

    def baum_welch(self) -> None:
        """Replaces the occupancies by those of a forward-backward pass."""
        shelf, (scoring, rows), loops = (
            Shelf(self.folder / "scratch" / "occupancies"),
            self.scoring(),
            self.system.loops,
        )
        visits = np.zeros((2, len(loops)))

        def occupy(chunk: Chunk) -> Pairs:
            graph, jobs = self.transcripts(chunk), enumerate(chunk.split(rows(chunk)))
            results = list(threads.imap(lambda job: forward_backward(graph, job[0], scoring(job[1]), loops), jobs))
            found = Pairs.joined([r.pairs for r in results if r], chunk.offsets[:-1][[r is not None for r in results]])
            visits[0] += np.bincount(found.states, found.weights, len(loops))
            visits[1] += sum(r.visits for r in results if r)
            return found

        for chunk in self.each("forward-backward"):
            shelf[chunk] = occupy(chunk)
        self._soft, self._visits = shelf, cluster.total(visits)

    def visits(self) -> np.ndarray:
        """Each state's number of frames and of visits, [2, S]."""
        if self._visits is None:
            size = self.system.tree.num_states
            visits = np.zeros((2, size))
            for labels, durations, *_ in map(self.alignment, self.chunks):
                visits += np.bincount(labels // KINDS, durations, size), np.bincount(labels // KINDS, minlength=size)
            self._visits = cluster.total(visits)
        return self._visits

    def component_occupancy(self) -> np.ndarray:
        """Each component's share of its state's frames, by its weight, [M]."""
        mixtures = self.system.mixtures
        return np.exp(mixtures.log_weights) * self.visits()[0][mixtures.states]

    def sums(
        self,
        what: Partial | None = None,
        model: LinearModel | None = None,
        rows: Callable[[Chunk], np.ndarray] | None = None,
        occupancies: Callable[[Chunk], Pairs] | None = None,
    ) -> tuple[np.ndarray, float]:
        """`pairs.accumulate` over all the data; by default with the trainer's own model, rows and occupancies."""
        model = model or self.system.linear()
        empty = np.zeros((0, (rows or self.rows)(self.chunks[0]).shape[1]), np.float32)
        totals, log_likelihood = pairs.accumulate(model, empty, Pairs.aligned(np.zeros(0, np.int32)), what)
        for chunk in self.each("statistics"):
            found = (occupancies or self.occupancies)(chunk)
            log_likelihood += pairs.accumulate(model, (rows or self.rows)(chunk), found, what, totals)[1]
        return cluster.total((totals, log_likelihood))

    def stats(
        self, full: bool = False, occupancies: Callable[[Chunk], Pairs] | None = None, pseudo: bool = False
    ) -> tuple[Stats, float]:
        """The statistics of a system without pMPE or splines, and their log-likelihood for each frame."""
        (model, rows), dimension = self.scored(), self.system.dimension
        pseudo, what = pseudo or bool(self.diagonal_smoothing), None
        if self.system.weights:
            what = observe.on_columns(self.system.static().linear().expand, 0, dimension)
        if full:
            what = observe.on_columns(observe.FULL, 0, dimension)
        elif pseudo:
            what = observe.with_squares(what or model.expand, dimension)
        sums, log_likelihood = self.sums(what, model, rows, occupancies)
        stats = observe.full_stats(sums, dimension) if full else observe.projected_stats(sums, dimension, pseudo)
        if not occupancies and not stats.count.sum() > 0:
            raise InputError("no training utterance could be aligned; are the transcripts those of the audio?")
        return stats, log_likelihood / max(float(stats.count.sum()), 1)

    def smoothed(self, stats: Stats) -> Stats:
        """ML statistics, smoothed as this system's family was trained."""
        mixtures = self.system.mixtures
        if self.smoothing:
            stats = statistics.smooth_toward_state(
                mixtures.gaussians, stats, mixtures.states, mixtures.num_states, self.smoothing
            )
        if self.diagonal_smoothing and (stats.is_full or stats.pseudo is not None):
            stats = statistics.smooth_toward_diagonal(mixtures.gaussians, stats, self.diagonal_smoothing)
        return stats

    def updated(self, stats: Stats, floor: np.ndarray, basis: bool = False) -> tuple[Mixtures, update.Info]:
        """The ML update of the mixtures."""
        mixtures = self.system.mixtures
        gaussians, info = sharding.by_component(
            update.update, mixtures.gaussians, {"stats": self.smoothed(stats)}, basis, floor=floor
        )
        live = np.isfinite(mixtures.log_weights)
        log_weights = update.update_weights(stats.count, mixtures.states, mixtures.num_states, live)
        return jax.device_get((dataclasses.replace(mixtures, gaussians=gaussians, log_weights=log_weights), info))

    def update_transitions(self) -> None:
        frames, visits = self.visits()
        self.change(loops=np.clip(1 - (visits + 1) / (frames + 3), 0.05, 0.98))

    def iterate(self, floor_fraction: float, full: bool = False, basis: bool = False) -> Stats:
        """One ML iteration at fixed occupancies. Returns the statistics that it used."""
        stats, log_likelihood = self.stats(full or basis)
        floor = update.variance_floor(stats, self.system.mixtures.gaussians, floor_fraction)
        mixtures, info = self.updated(stats, floor, basis)
        self.change(mixtures=mixtures)
        self.update_transitions()
        self.log("log_likelihood", log_likelihood, f"{self.system.num_gaussians} Gaussians, {describe(info)}")
        return stats

    def finish(self, seconds: float) -> None:
        """Stores the stage, and lists the utterances that it could not align."""
        own = self.folder / "alignments"
        own.mkdir(exist_ok=True)
        if self._alignments.folder != own:
            for chunk in self.chunks:
                workspace.link(self._alignments.path(chunk), Shelf(own).path(chunk))
        elif lost := [
            item.utterance.id for c in self.chunks for item, n in zip(c.items, self.alignment(c).sizes) if not n
        ]:
            cause = "too short for their transcripts, or lost by the widest beam"
            logging.warning("%d utterance(s) were left out, as %s: %s", len(lost), cause, listing(lost, 100))
        state = self.speeds, self.transforms, self.origin, self.smoothing, seconds, self.curves, self.diagonal_smoothing
        cluster.on_writer(Trained(self.folder, self.system, *state).save)


def describe(info: update.Info) -> str:
    return f"gain {info.gain / max(info.count, 1):.4f} a frame, {info.floored} floored, {info.skipped} too thin"
