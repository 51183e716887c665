"""Speaker-adaptive training with a CMLLR transform for each regression class (Sim, 2006, sections 2.2.3 and 6.3)."""

import dataclasses
import functools

import numpy as np

from jaxpmm._src.adaptation import stack, transforms
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.errors import require_positive
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.recogniser.refinements import Adaptation
from jaxpmm._src.recogniser.speaker import ALL_FRAMES, PassOptions
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps import sat
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import ml
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of, stored
from jaxpmm._src.training.stores import ChunkStore


@dataclasses.dataclass(frozen=True)
class ClassSatOptions:
    """SAT in which a speaker has a transform for each class of states, after any that a `sat` step gave them.

    A training frame takes the transform of its aligned state, so the alignment stays, and no later step may train
    the Gaussians. A test speaker's transforms need one more pass.

    Attributes:
      leaves: The regression tree's classes.
      iterations: How often the transforms, and then the Gaussians, are estimated.
      keep: Whether to keep what discriminative training taught the parent, as its difference from an ML model.
      floor: The variance floor, as a fraction of the mean covariance.
      transform: The form of the transforms. A class with under `min_count` frames takes its parent's.
      passes: How a test speaker's are supervised.
    """

    leaves: int = 4
    iterations: int = 2
    keep: bool = False
    floor: float = 0.1
    transform: TransformOptions = dataclasses.field(default_factory=lambda: TransformOptions(min_count=4000.0))
    passes: PassOptions = dataclasses.field(
        default_factory=lambda: PassOptions(passes=1, min_frames=500.0, most_frames=ALL_FRAMES)
    )

    def __post_init__(self) -> None:
        require_positive(self, "leaves", "iterations", "floor")


def _adapted(system: System, data: Data, inputs: ChunkStore, adaptation: Adaptation, chunk: Chunk) -> np.ndarray:
    """A chunk's frames, each under its speaker's transform for its class. Only this chunk's speech estimates those."""
    frames, pairs = np.array(inputs[chunk]), data.occupancies(chunk)
    weights, tree = np.where(system.tree.silence, adaptation.passes.silence_weight, 1), adaptation.tree
    for _, span in chunk.spans():
        own, aligned = frames[span], pairs.between(span.start, span.stop)
        (found,) = stack.adapt(system.mixtures, tree, [(own, aligned.weighted(weights))], adaptation.options)
        leaves = tree.leaf_of_state[aligned.states]
        own[aligned.frames] = transforms.apply_by_leaf(found.features, leaves, own[aligned.frames])
    return frames


def class_sat(parent: System, data: Data, options: ClassSatOptions) -> tuple[System, Report]:
    system = plain = ml.iterate(parent, data, options.floor)[0] if options.keep else parent
    form, report = stack.AdaptOptions(**dataclasses.asdict(options.transform), steps="cmllr"), Report()
    adaptation = Adaptation(sat.regression_tree(system, data, options.leaves), form, options.passes, trained=True)
    inputs = rows_of(system, data)
    for _ in range(options.iterations):
        model, rows = system.linear(), stored(data, functools.partial(_adapted, system, data, inputs, adaptation))
        what, read = ml.observer(system, model, False, False)
        stats = read(ml.sums(data, model, rows, what)[0])
        system, info = ml.updated(system, stats, variance_floor(stats, system.mixtures.gaussians, options.floor))
        report = report.add("update_gain", info.gain / max(info.count, 1), ml.describe(info))
    return (ml.moved(system, plain.mixtures, parent.mixtures) if options.keep else system).with_part(adaptation), report
