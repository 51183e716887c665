"""Steps that change the data under a trained system: another front end, or more copies of the audio."""

import dataclasses

from jaxpmm._src.errors import InputError
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.recogniser.front import FrontOptions
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.flat_start import delta_projection
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, ml
from jaxpmm._src.training.data import Data


@dataclasses.dataclass(frozen=True)
class RetrainOptions:
    """Single-pass retraining (Sim, 2006, section 8.1) onto another front end.

    Attributes:
      features: How samples become static features.
      front: How those are normalised.
      deltas: The highest order of deltas.
      floor: The variance floor, as a fraction of the mean variance.
    """

    features: FeatureOptions = dataclasses.field(default_factory=FeatureOptions)
    front: FrontOptions = dataclasses.field(default_factory=FrontOptions)
    deltas: int = 2
    floor: float = 0.1


@dataclasses.dataclass(frozen=True)
class PerturbOptions:
    """Later steps train on copies of the audio, and each copy is a new speaker.

    Attributes:
      speeds: Of the copies.
    """

    speeds: tuple[float, ...] = (1.0, 0.9, 1.1)

    def __post_init__(self) -> None:
        if not self.speeds or len(set(self.speeds)) < len(self.speeds) or not all(0.5 <= s <= 2 for s in self.speeds):
            raise InputError(f"speeds must be distinct, and between 0.5 and 2: {self.speeds}")


def retrain(system: System, data: Data, options: RetrainOptions) -> tuple[System, Report]:
    front = data.supplies.front_end(options.features, options.front)
    other = data.under(front).replace(transforms={}, origin="")
    new = system.static().replace(front=front, projection=delta_projection(other, front, options.deltas), adaptive=None)
    stats, mixtures = ml.single_pass_statistics(system, data, new, full=False), new.mixtures
    floor = update.variance_floor(stats, None, options.floor)
    gaussians = update.initialise(Diagonal(), stats, floor, states=mixtures.states, num_states=mixtures.num_states)
    return new.with_mixtures(gaussians=gaussians).replace(smoothing=0.0, diagonal_smoothing=0.0), Report(data=other)


def perturb(system: System, data: Data, options: PerturbOptions) -> tuple[System, Report]:
    if data.transforms:
        raise InputError("add copies of the audio before speaker-adaptive training, not after it")
    data = data.replace(speeds=tuple(map(float, options.speeds)), origin="").under(system.front)
    return system, Report(data=alignment.realigned(system, data))
