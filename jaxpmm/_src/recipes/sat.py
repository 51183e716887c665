"""Speaker-adaptive training, and adaptation to test speakers (Sim, 2006, chapter 6)."""

import dataclasses

import jax
import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.adaptation import speakers as cmllr
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.adaptation.regression import RegressionTree, build_regression_tree
from jaxpmm._src.adaptation.stack import AdaptOptions
from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.recipes import cluster, growth, tied_states
from jaxpmm._src.recipes.dataset import Chunk
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.recogniser.system import Adaptation, Adaptive, PassOptions


@dataclasses.dataclass(frozen=True)
class SatOptions(tied_states.TreeOptions):
    """Also:

    Attributes:
      rebuild: Whether to grow a new tree and diagonal mixtures on the adapted frames. If not, the
        parent's mixtures, of any family, are updated `iterations` times.
      transform_iterations: The iterations before which the transforms are estimated again.
      speaker_frames: At most about this many of a speaker's frames estimate the transform.
      approximate: Whether to estimate transforms on a diagonal stand-in for the model.
      transform: The form of the transforms.
      passes: How a test speaker's transform is supervised.
    """

    rebuild: bool = True
    transform_iterations: tuple[int, ...] = (2, 6, 12)
    speaker_frames: int = 30_000
    approximate: bool = False
    transform: TransformOptions = dataclasses.field(default_factory=TransformOptions)
    passes: PassOptions = dataclasses.field(default_factory=PassOptions)


@dataclasses.dataclass(frozen=True)
class AdaptationOptions:
    """Transforms of a test speaker, over a regression tree of `leaves` classes. Nothing else is trained."""

    leaves: int = 16
    transform: AdaptOptions = dataclasses.field(default_factory=lambda: AdaptOptions(steps="mllr", min_count=2000.0))
    passes: PassOptions = dataclasses.field(default_factory=lambda: PassOptions(passes=1))

    def __post_init__(self) -> None:
        require_positive(self, "leaves")


def estimate_transforms(trainer: Trainer, options: SatOptions) -> None:
    """Gives every training speaker a new CMLLR transform, under the present mixtures."""
    system = trainer.system
    weights = np.where(system.tree.silence, options.passes.silence_weight, 1)
    stride = max(1, round(trainer.num_frames / len(trainer.speakers) / options.speaker_frames))

    def gather(chunk: Chunk) -> list[tuple[str, cmllr.CmllrStats]]:
        frames, pairs, found = (
            system.frames(chunk.statics(), chunk.lengths),
            trainer.occupancies(chunk).weighted(weights),
            [],
        )
        for speaker, span in chunk.spans():
            own = pairs.where((pairs.frames >= span.start) & (pairs.frames < span.stop) & (pairs.frames % stride == 0))
            own = own._replace(frames=(own.frames - span.start) // stride)
            kept = np.ascontiguousarray(frames[span][-span.start % stride :: stride])
            found.append(
                (
                    speaker,
                    cmllr.gather_cmllr(
                        system.mixtures, kept, own, trainer.transforms.get(speaker), options.approximate
                    ),
                )
            )
        return found

    parts = [pair for found in threads.imap(gather, trainer.chunks, ahead=1) for pair in found]
    structure, totals = jax.tree.structure(parts[0][1]), dict[str, cmllr.CmllrStats]()
    for share in cluster.gather([(speaker, jax.tree.leaves(stats)) for speaker, stats in parts]):
        for speaker, leaves in share:
            stats = jax.tree.unflatten(structure, leaves)
            totals[speaker] = totals[speaker] + stats if speaker in totals else stats
    current = np.array([trainer.transforms[name] for name in totals]) if trainer.transforms else None
    transforms, info = cmllr.estimate_cmllr(system.mixtures, list(totals.values()), options.transform, current)
    trainer.transforms = dict(zip(totals, np.asarray(transforms, np.float32)))
    simpler = sum(form != options.transform.form for form in info.form)
    detail = f"{len(totals)} speakers, {simpler} with too little speech for a {options.transform.form} transform"
    trainer.log("transform_gain", info.gain @ info.count / max(info.count.sum(), 1), detail)


def sat(trainer: Trainer, options: SatOptions) -> None:
    parent = trainer.system
    if parent.trajectory or parent.splines:
        logging.warning("SAT trains a static model: the parent's time-varying parameters serve only the first pass")
    trainer.system = parent.static()
    estimate_transforms(trainer, options)

    def before(iteration: int) -> None:
        if iteration in options.transform_iterations:
            estimate_transforms(trainer, options)

    if options.rebuild:
        tied_states.rebuild(trainer, options)
        growth.grow(trainer, options, options.total(trainer.num_frames), before)
    else:
        for iteration in range(options.iterations):
            before(iteration)
            trainer.iterate(options.floor)
    tied_states.conclude(trainer, options)
    first = parent.adaptive.first if parent.adaptive else parent
    trainer.change(
        adaptive=Adaptive(first, trainer.system.mixtures, options.transform, options.approximate, options.passes)
    )


def regression_tree(trainer: Trainer, leaves: int) -> RegressionTree:
    system = trainer.system
    return jax.device_get(build_regression_tree(system.mixtures, trainer.visits()[0], system.tree.silence, leaves))


def adaptation(trainer: Trainer, options: AdaptationOptions) -> None:
    system = trainer.system
    if system.splines or ((system.scaled or system.weights) and options.transform.order != ["mllr"]):
        raise InputError(
            'of the test-time transforms, pMPE and varying weights take only steps="mllr", and splines take none'
        )
    trainer.change(adaptation=Adaptation(regression_tree(trainer, options.leaves), options.transform, options.passes))
