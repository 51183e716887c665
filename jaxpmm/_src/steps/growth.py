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
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, ml
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of

Hook = Callable[[int, System, Data, Report], tuple[System, Data, Report]]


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
      size: Multiplies the number of Gaussians, where that follows the amount of speech.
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
    size: float = dataclasses.field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        require_one_of("training", self.training, ("viterbi", "baum_welch"))
        require_positive(self, "iterations", "realign_every", "max_components", "floor", "size")

    def total(self, frames: int) -> int:
        return self.gaussians or scaled_to_data(15_000 * self.size, frames, 0.75, 95)


def scaled_to_data(at_four_hours: float, frames: int, power: float, least_frames: int) -> int:
    """A size that grows as a `power` of the data, but leaves at least `least_frames` for each unit."""
    return max(1, min(round(at_four_hours * (frames / 1.44e6) ** power), frames // least_frames))


def start_single(
    system: System, data: Data, floor: float, states: Callable[[Chunk], np.ndarray] | None = None
) -> System:
    """One diagonal Gaussian for each state, by default from the alignment. An unseen state gets the global one."""
    size, rows = system.tree.num_states, rows_of(system, data)

    def pool(chunk: Chunk) -> Stats:
        owners = states(chunk) if states else data.alignments[chunk].states()
        frames, owners = rows[chunk][owners >= 0], owners[owners >= 0]
        sums = (tying.pool(values, owners, size).astype(float) for values in (frames, frames**2))
        return Stats(np.bincount(owners, minlength=size).astype(float), *sums)

    stats = data.sum(pool)
    stats += jax.tree.map(
        lambda x: np.multiply.outer(stats.count == 0, x.sum(0) * 20 / max(stats.count.sum(), 1)), stats
    )
    gaussians = jax.device_get(update.initialise(Diagonal(), stats, variance_floor(stats, None, floor)))
    mixtures = Mixtures(gaussians, np.zeros(size, np.float32), np.arange(size, dtype=np.int32), size)
    return system.replace(mixtures=mixtures)


def split_to(system: System, data: Data, counts: np.ndarray, total: int, options: GrowthOptions, seed: int) -> System:
    limits = {"power": options.power, "max_components": options.max_components, "min_count": options.min_frames}
    targets = splitting.allocate(data.visits[0], total, **limits)  # type: ignore[arg-type]
    return system.replace(mixtures=jax.device_get(splitting.split(system.mixtures, counts, targets, seed)))


def grow(
    system: System,
    data: Data,
    report: Report,
    options: GrowthOptions,
    total: int,
    before: Hook | None = None,
    diagonal_smoothing: float = 0.0,
) -> tuple[System, Data, Report]:
    """Trains up to `total` Gaussians, calling `before` ahead of each iteration. The caller realigns at the end."""
    start = system.num_gaussians
    total, growing = max(total, start), max(1, options.iterations * 3 // 4)
    mixtures = splitting.resize(system.mixtures, total)
    system = system.replace(mixtures=mixtures, smoothing=options.smoothing, diagonal_smoothing=diagonal_smoothing)
    for i in range(options.iterations):
        if i % options.realign_every == options.realign_every - 1:
            data = (alignment.realigned if options.training == "viterbi" else alignment.softly_aligned)(system, data)
        if before:
            system, data, report = before(i, system, data, report)
        system, iteration = ml.iterate(system, data, options.floor)
        report = report.after(iteration)
        if i < min(growing, options.iterations - 1):
            system = split_to(system, data, iteration.counts, start + (total - start) * (i + 1) // growing, options, i)
    return system.replace(mixtures=splitting.resize(system.mixtures)), data, report
