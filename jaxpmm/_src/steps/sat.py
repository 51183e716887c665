"""Speaker-adaptive training, and adaptation to test speakers (Sim, 2006, chapter 6)."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxpmm._src import devices
from jaxpmm._src.adaptation import speakers as cmllr
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.adaptation.basis import basis_of
from jaxpmm._src.adaptation.regression import RegressionTree, build_regression_tree
from jaxpmm._src.adaptation.stack import AdaptOptions
from jaxpmm._src.caching import cluster
from jaxpmm._src.cascade.cascade_ascent import Ascent
from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.recogniser.refinements import Adaptation
from jaxpmm._src.recogniser.speaker import ALL_FRAMES, PassOptions
from jaxpmm._src.recogniser.system import Adaptive, System
from jaxpmm._src.steps import growth, tied_states
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import ml
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.speaker_stats import Sample, speaker_stats


@dataclasses.dataclass(frozen=True)
class SatOptions(tied_states.TreeOptions):
    """Speaker-adaptive training, with a CMLLR transform for each speaker in training and in test.

    Attributes:
      rebuild: Whether to grow a new tree and diagonal mixtures on the adapted frames. If not, the
        parent's mixtures, of any family, are updated `iterations` times.
      keep: Whether to keep what discriminative training taught the parent, as its difference from an ML model.
        It needs the parent's own mixtures, so no `rebuild`.
      transform_iterations: The iterations before which the transforms are estimated again.
      speaker_frames: At most about this many of a speaker's frames estimate the transform.
      approximate: Whether to estimate transforms on a diagonal stand-in for the model.
      transform: The form of the transforms.
      passes: How a test speaker's transform is supervised.
    """

    rebuild: bool = True
    keep: bool = False
    transform_iterations: tuple[int, ...] = (2, 6, 12)
    speaker_frames: int = 30_000
    approximate: bool = False
    transform: TransformOptions = dataclasses.field(default_factory=TransformOptions)
    passes: PassOptions = dataclasses.field(default_factory=PassOptions)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.keep and self.rebuild:
            raise InputError("a new tree cannot keep what the parent learnt: set keep or rebuild, not both")


@dataclasses.dataclass(frozen=True)
class AdaptationOptions:
    """Transforms of a test speaker, over a regression tree. The training speech only shapes the tree.

    Attributes:
      leaves: The tree's classes.
      transform: What is adapted, and how.
      passes: How the transforms are supervised.
      cascade: With any `epochs`, the parent's cascade is trained further on each speaker's own speech.
    """

    leaves: int = 16
    transform: AdaptOptions = dataclasses.field(default_factory=lambda: AdaptOptions(steps="mllr", min_count=2000.0))
    passes: PassOptions = dataclasses.field(
        default_factory=lambda: PassOptions(passes=1, min_frames=500.0, most_frames=ALL_FRAMES)
    )
    cascade: Ascent = Ascent(epochs=0.0, batch=16, weight_decay=0.0)  # noqa: RUF009

    def __post_init__(self) -> None:
        require_positive(self, "leaves")


def _speakers_stats(data: Data, by_chunk: Iterator[list[cmllr.CmllrStats]]) -> Iterator[dict[str, cmllr.CmllrStats]]:
    """Joins the statistics of the chunks' spans. They are large, so each speaker's leave as soon as they are whole."""
    unread, totals = collections.Counter[str](), dict[str, cmllr.CmllrStats]()
    for item in data.items:
        unread[item.speaker] += item.length

    def add(speaker: str, stats: cmllr.CmllrStats) -> None:
        totals[speaker] = jax.tree.map(np.add, totals[speaker], stats) if speaker in totals else stats

    for chunk, found in zip(data.chunks, by_chunk):
        for (speaker, span), stats in zip(chunk.spans(), found):
            add(speaker, stats)
            unread[speaker] -= span.stop - span.start
        yield {speaker: totals.pop(speaker) for speaker in list(totals) if not unread[speaker]}
    divided = cluster.gather([(speaker, jax.tree.leaves(totals.pop(speaker))) for speaker in list(totals)])
    for speaker, leaves in itertools.chain(*divided) if cluster.is_writer() else ():
        add(speaker, jax.tree.unflatten(jax.tree.structure(stats), leaves))
    yield totals


@devices.patiently
def with_transforms(system: System, data: Data, report: Report, options: SatOptions) -> tuple[Data, Report]:
    """Gives every training speaker a new CMLLR transform, under the present mixtures."""
    weights, mixtures = np.where(system.tree.silence, options.passes.silence_weight, 1), system.mixtures
    names = dict.fromkeys(item.speaker for item in data.items)
    stride = max(1, round(data.num_frames / len(names) / options.speaker_frames))
    by_chunk = speaker_stats(system, data, Sample(stride, weights), options.approximate)
    solved: dict[str, tuple[np.ndarray, float, float, str]] = {}
    for totals in filter(None, _speakers_stats(data, by_chunk)):
        current = np.array([data.transforms[name] for name in totals]) if data.transforms else None
        found, info = cmllr.estimate_cmllr(mixtures, list(totals.values()), options.transform, current)
        solved |= dict(zip(totals, zip(np.asarray(found, np.float32), info.gain, info.count, info.form)))
    transforms, gains, counts, forms = zip(*map(cluster.merged(solved).__getitem__, names))
    simpler = sum(form != options.transform.form for form in forms)
    detail = f"{len(names)} speakers, {simpler} with too little speech for a {options.transform.form} transform"
    report = report.add("transform_gain", np.dot(gains, counts) / max(sum(counts), 1), detail)
    return data.replace(transforms=dict(zip(names, transforms))), report


def sat(parent: System, data: Data, options: SatOptions) -> tuple[System, Report]:
    first, settings = parent.adaptive.first if parent.adaptive else parent, (options.approximate, options.passes)
    adaptive = Adaptive(first, parent.mixtures, np.zeros(0), options.transform, *settings)
    system = plain = ml.iterate(parent, data, options.floor)[0] if options.keep else parent
    system = system.with_part(adaptive) if parent.adaptive else system.then(adaptive)
    data, report = with_transforms(system, data, Report(), options)

    def before(iteration: int, system: System, data: Data, report: Report) -> tuple[System, Data, Report]:
        due = iteration in options.transform_iterations
        return system, *(with_transforms(system, data, report, options) if due else (data, report))

    if options.rebuild:
        system, data = tied_states.rebuilt(system, data, options)
        system, data, report = growth.grow(system, data, report, options, options.total(data.num_frames), before)
    for i in range(0 if options.rebuild else options.iterations):
        system, data, report = before(i, system, data, report)
        system, iteration = ml.iterate(system, data, options.floor)
        report = report.after(iteration)
    system, report = tied_states.concluded(system, data.without_lattices(), report, options)
    basis = basis_of(np.array(list(data.transforms.values())))
    system = system.with_part(adaptive.replace(mixtures=system.mixtures, basis=basis))
    return ml.moved(system, plain.mixtures, parent.mixtures) if options.keep else system, report


def regression_tree(system: System, data: Data, leaves: int) -> RegressionTree:
    return jax.device_get(build_regression_tree(system.mixtures, data.visits[0], system.tree.silence, leaves))


def adaptation(system: System, data: Data, options: AdaptationOptions) -> tuple[System, Report]:
    tree, ascent = regression_tree(system, data, options.leaves), options.cascade if options.cascade.epochs else None
    return system.with_part(Adaptation(tree, options.transform, options.passes, ascent)), Report()
