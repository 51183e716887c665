"""Steps that change the data under a trained system: another front end, or more copies of the audio."""

import dataclasses

import jax
import numpy as np

from jaxpmm._src.errors import InputError
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.gaussians import observe
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.recipes import cluster, dataset
from jaxpmm._src.recipes.dataset import Chunk
from jaxpmm._src.recipes.flat_start import delta_projection
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.recogniser.front import FrontOptions
from jaxpmm._src.recogniser.system import System


@dataclasses.dataclass(frozen=True)
class RetrainOptions:
    """Single-pass retraining (Sim, 2006, section 8.1) onto another front end, with deltas up to `deltas`."""

    features: FeatureOptions = dataclasses.field(default_factory=FeatureOptions)
    front: FrontOptions = dataclasses.field(default_factory=FrontOptions)
    deltas: int = 2
    floor: float = 0.1


@dataclasses.dataclass(frozen=True)
class PerturbOptions:
    """Later steps train on a copy of the audio at each of these `speeds`, and each copy is a new speaker."""

    speeds: tuple[float, ...] = (1.0, 0.9, 1.1)

    def __post_init__(self) -> None:
        if not self.speeds or len(set(self.speeds)) < len(self.speeds) or not all(0.5 <= s <= 2 for s in self.speeds):
            raise InputError(f"speeds must be distinct, and between 0.5 and 2: {self.speeds}")


def single_pass_stats(trainer: Trainer, new: System, full: bool) -> Stats:
    """Statistics of the `new` system's frames, with the component posteriors of the trainer's."""
    items = [item for item in trainer.context.items(new.front, "train", trainer.speeds) if item.length]
    if [item.length for item in items] != [item.length for item in trainer.items()]:
        raise InputError("single-pass retraining needs the same frames: keep the frame length and shift")
    twins, model = {chunk.number: chunk for chunk in dataset.chunked(items)}, trainer.system.linear()

    def both(chunk: Chunk) -> np.ndarray:
        return np.column_stack([new.frames(twins[chunk.number].statics(), chunk.lengths), trainer.rows(chunk)])

    width = new.dimension + trainer.rows(trainer.chunks[0]).shape[1]
    model = dataclasses.replace(model, expand=observe.on_columns(model.expand, new.dimension, width))
    sums, _ = trainer.sums(
        observe.on_columns(observe.FULL if full else observe.DIAGONAL, 0, new.dimension), model, both
    )
    return (observe.full_stats if full else observe.projected_stats)(sums, new.dimension)


def retrain(trainer: Trainer, options: RetrainOptions) -> None:
    front = trainer.context.front_end(options.features, options.front)
    items = [item for item in trainer.context.items(front, "train", trainer.speeds) if item.length]
    projection = delta_projection(cluster.share(dataset.chunked(items)), front, options.deltas)
    new = trainer.system.static().replace(front=front, projection=projection, adaptive=None)
    stats, mixtures = single_pass_stats(trainer, new, full=False), new.mixtures
    floor = update.variance_floor(stats, None, options.floor)
    gaussians = update.initialise(Diagonal(), stats, floor, states=mixtures.states, num_states=mixtures.num_states)
    trainer.system = new.replace(mixtures=dataclasses.replace(mixtures, gaussians=jax.device_get(gaussians)))
    trainer.transforms, trainer.origin = {}, trainer.folder.stem
    trainer.smoothing = trainer.diagonal_smoothing = 0.0
    trainer.use(items)


def perturb(trainer: Trainer, options: PerturbOptions) -> None:
    trainer.speeds, trainer.origin = tuple(map(float, options.speeds)), trainer.folder.stem
    items = trainer.items()
    if trainer.transforms:
        raise InputError("add copies of the audio before speaker-adaptive training, not after it")
    trainer.use(items)
    trainer.realign()
