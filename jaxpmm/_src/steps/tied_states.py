"""Context-dependent tied-state systems, on the parent's frames or on a new projection."""

import collections
import dataclasses
import functools
import operator

import jax
import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.errors import InputError, require_one_of, require_positive
from jaxpmm._src.features.context import delta_matrix
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.hmm import tying
from jaxpmm._src.precision import update
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.precision.stc import STC
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps import growth
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, discriminant, ml
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of

_FRAMES_FOR_STC = 500_000  # Enough for one square matrix; beyond it, frames are skipped evenly.


@dataclasses.dataclass(frozen=True)
class TreeOptions(growth.GrowthOptions):
    """A new tree of tied states, with diagonal mixtures.

    Attributes:
      leaves: The most tied states; 0 scales it to the amount of speech.
      reach: Phones of context on each side: 1 for triphones, 2 for quinphones.
      word_position: Whether the tree may ask where a phone stands in its word.
      min_leaf_frames: The fewest frames in a tied state.
      pronunciations: Whether to re-estimate the probabilities of pronunciations and silence at the end.
      tree_size: Multiplies the number of tied states, where that follows the amount of speech.
    """

    leaves: int = 0
    reach: int = 1
    word_position: bool = True
    min_leaf_frames: float = 100.0
    pronunciations: bool = False
    tree_size: float = dataclasses.field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "tree_size")
        if self.reach not in (0, 1, 2):
            raise InputError(f"reach must be 0, 1 or 2, not {self.reach}")


@dataclasses.dataclass(frozen=True)
class ProjectionOptions(TreeOptions):
    """A new tree and diagonal mixtures, on frames that LDA or HLDA projects.

    Attributes:
      method: "lda" or "hlda", with the parent's states as classes.
      splice: Frames on each side to project from. With 0, `deltas` is used. With an encoder, neither is.
      deltas: The highest order of deltas to project from, as in the thesis.
      dimension: The rows kept.
      stc_iterations: The iterations before which an STC transform is folded into the projection.
    """

    method: str = "hlda"
    splice: int = 4
    deltas: int = 3
    dimension: int = 40
    stc_iterations: tuple[int, ...] = (2, 6)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("method", self.method, ("lda", "hlda"))
        require_positive(self, "dimension")


def rebuilt(system: System, data: Data, options: TreeOptions) -> tuple[System, Data]:
    """Grows a new tree on the present rows, and gives each of its states one diagonal Gaussian."""
    old, rows = system.tree, rows_of(system, data)
    parts = threads.imap(lambda c: data.alignments[c].context_stats(old, options.reach, rows[c]), data.chunks, ahead=1)
    stats = functools.reduce(operator.add, cluster.gather(functools.reduce(operator.add, parts)))
    mean, square = np.split(stats.sums[:, 1:].sum(0) / stats.sums[:, 0].sum(), 2)
    leaves = options.leaves or growth.scaled_to_data(2000 * options.tree_size, data.num_frames, 0.6, 600)
    floor = 0.01 * (square - mean**2) + 1e-6
    tree = tying.grow_tree(stats, old.steps, leaves, floor, options.min_leaf_frames, options.word_position)
    logging.info("  tree: %d tied states for %d contexts", tree.num_states, len(stats.keys))
    data = alignment.converted(data, old, tree)
    return ml.with_transitions(growth.start_single(system.replace(tree=tree), data, options.floor), data), data


def concluded(system: System, data: Data, report: Report, options: TreeOptions) -> tuple[System, Report]:
    """The last alignment, and the probabilities that come from it."""
    data = alignment.realigned(system, data)
    if not options.pronunciations:
        return system, report.leaving(data)
    dictionary, joins = system.dictionary, collections.Counter[tuple[int, bool, int]]()
    for chunk in data.chunks:
        units, owners = data.alignments[chunk].units(system.tree)
        for item, said in zip(chunk.items, np.split(units, np.searchsorted(owners, range(1, len(chunk.items))))):
            if len(said):
                usage = dictionary.usage(dictionary.encode(item.words), said.tolist())
                joins.update((left, pause, right) for (left, _), (right, pause) in zip([(-1, False), *usage], usage))
    counts = (collections.Counter(dict(part)) for part in cluster.gather(list(joins.items())))
    return system.replace(dictionary=dictionary.estimated(functools.reduce(operator.add, counts))), report.leaving(data)


def tied_states(system: System, data: Data, options: TreeOptions) -> tuple[System, Report]:
    system, data = rebuilt(system, data, options)
    system, data, report = growth.grow(system, data, Report(), options, options.total(data.num_frames))
    if system.adaptive:
        system = system.with_part(system.adaptive.replace(mixtures=system.mixtures))
    return concluded(system, data, report, options)


def with_stc(system: System, data: Data, floor: float) -> System:
    """Estimates an STC transform and moves it into the projection, so that the mixtures stay diagonal."""
    mixtures, stride = system.mixtures, 1 + data.num_frames // _FRAMES_FOR_STC

    def sample(chunk: Chunk) -> Pairs:
        pairs = data.occupancies(chunk)
        return pairs.where(pairs.frames % stride == 0)

    live, old = np.isfinite(mixtures.log_weights), mixtures.gaussians
    stats = ml.statistics(system, data.replace(weights=sample), full=True)[0]
    owners = {"states": mixtures.states, "num_states": mixtures.num_states}
    stc = jax.device_get(update.initialise(STC(), stats, variance_floor(stats, None, floor), **owners))
    # Rows of unit mean variance keep the frames well scaled.
    scale = np.sqrt(np.average(1 / stc.coefficients[live], 0, stats.count[live]))
    matrix = stc.basis[0] / scale[:, None]
    gaussians = dataclasses.replace(old, means=old.means @ matrix.T, coefficients=stc.coefficients * scale**2)
    return system.with_mixtures(gaussians=gaussians).replace(projection=system.projection.then(matrix))


def projected(system: System, data: Data, options: ProjectionOptions) -> tuple[System, Report]:
    size = system.front.dimension
    if system.front.encoder:  # Its vectors have their own context.
        inputs = discriminant.spliced(system.front.observed, 0)
    elif options.splice:
        inputs = discriminant.spliced(size, options.splice)
    else:
        inputs = discriminant.linear(2 * options.deltas, delta_matrix(size, options.deltas))
    projection = discriminant.estimate(system, data, inputs, options.dimension, options.method)
    if projection is None:
        logging.warning(
            "%d frames are too few for %s: keeping the parent's features", data.num_frames, options.method.upper()
        )
    new = system.replace(projection=projection or system.projection)
    system, data = rebuilt(new.searching(new.search.options.sharpened(new.sharpness / system.sharpness)), data, options)

    def before(iteration: int, system: System, data: Data, report: Report) -> tuple[System, Data, Report]:
        due = projection and iteration in options.stc_iterations
        return with_stc(system, data, options.floor) if due else system, data, report

    return concluded(*growth.grow(system, data, Report(), options, options.total(data.num_frames), before), options)
