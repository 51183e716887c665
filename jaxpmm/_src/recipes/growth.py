"""ML training of diagonal mixtures: from one Gaussian a state, splitting and realigning now and then."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxpmm._src.errors import require_one_of, require_positive
from jaxpmm._src.gaussians import splitting
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.hmm import tying
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.recipes import cluster
from jaxpmm._src.recipes.dataset import Chunk
from jaxpmm._src.recipes.trainer import Trainer


@dataclasses.dataclass(frozen=True)
class GrowthOptions:
    """How mixtures grow.

    Attributes:
      gaussians: The most in all; 0 scales it to the amount of speech.
      power: A state's share follows its occupancy to this power (VarMix); 0 gives each the same.
      max_components: The most in one state.
      min_frames: The fewest frames for each component of a state.
      iterations: ML updates. Mixtures grow during the first three quarters.
      realign_every: The iterations between alignments.
      training: "viterbi", or "baum_welch" for a forward-backward pass in place of each alignment.
      floor: The variance floor, as a fraction of the mean variance.
      smoothing: Frames of its state's variance that each component gets.
    """

    gaussians: int = 0
    power: float = 0.2
    max_components: int = 16
    min_frames: float = 20.0
    iterations: int = 16
    realign_every: int = 6
    training: str = "viterbi"
    floor: float = 0.1
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        require_one_of("training", self.training, ("viterbi", "baum_welch"))
        require_positive(self, "iterations", "realign_every", "max_components", "floor")


def scaled_to_data(at_four_hours: int, frames: int, power: float, least_frames: int) -> int:
    """A size that grows as a `power` of the data, but leaves at least `least_frames` for each unit."""
    return max(1, min(round(at_four_hours * (frames / 1.44e6) ** power), frames // least_frames))


def start_single(trainer: Trainer, num_states: int, floor: float, states: Callable[[Chunk], np.ndarray]) -> Mixtures:
    """One diagonal Gaussian for each state, from the state of each frame. An unseen state gets the global one."""
    sums = np.zeros((num_states, 1 + 2 * trainer.system.dimension))
    for chunk in trainer.chunks:
        owners = states(chunk)
        rows, owners = trainer.rows(chunk)[owners >= 0], owners[owners >= 0]
        sums += np.column_stack(
            [np.bincount(owners, minlength=num_states), *(tying.pool(x, owners, num_states) for x in (rows, rows**2))]
        )
    sums = cluster.total(sums)
    stats = Stats(sums[:, 0], *np.split(sums[:, 1:], 2, 1))
    unseen = Stats(
        *(
            np.multiply.outer(stats.count == 0, x.sum(0) * 20 / max(stats.count.sum(), 1))
            for x in jax.tree.leaves(stats)
        )
    )
    gaussians = update.initialise(Diagonal(), stats + unseen, update.variance_floor(stats, None, floor))
    return Mixtures(
        jax.device_get(gaussians), np.zeros(num_states, np.float32), np.arange(num_states, dtype=np.int32), num_states
    )


def split_to(trainer: Trainer, counts: np.ndarray, total: int, options: GrowthOptions, seed: int) -> None:
    targets = splitting.allocate(
        trainer.visits()[0],
        total,
        power=options.power,
        max_components=options.max_components,
        min_count=options.min_frames,
    )
    trainer.change(mixtures=jax.device_get(splitting.split(trainer.system.mixtures, counts, targets, seed)))


def grow(trainer: Trainer, options: GrowthOptions, total: int, before: Callable[[int], None] = lambda _: None) -> None:
    """Trains up to `total` Gaussians, calling `before` ahead of each iteration. The caller realigns at the end."""
    start = trainer.system.num_gaussians
    total, growing = max(total, start), max(1, options.iterations * 3 // 4)
    trainer.smoothing, trainer.diagonal_smoothing = options.smoothing, 0.0
    trainer.change(mixtures=splitting.resize(trainer.system.mixtures, total))
    for iteration in range(options.iterations):
        if iteration % options.realign_every == options.realign_every - 1:
            (trainer.realign if options.training == "viterbi" else trainer.baum_welch)()
        before(iteration)
        stats = trainer.iterate(options.floor)
        if iteration < min(growing, options.iterations - 1):
            split_to(trainer, stats.count, start + (total - start) * (iteration + 1) // growing, options, iteration)
    trainer.change(mixtures=splitting.resize(trainer.system.mixtures))
