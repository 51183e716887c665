"""Steps that change the data under a trained system: another front end, or more copies of the audio."""

import dataclasses
from typing import Any, TypeVar

from jaxpmm._src.errors import InputError
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.recogniser.front import FrontOptions
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.flat_start import delta_projection
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, ml
from jaxpmm._src.training.data import Data

_T = TypeVar("_T", FeatureOptions, FrontOptions)


def _changes_to(kind: type) -> type:
    """A dataclass with the fields of another, in which None stands for no change."""
    fields = [(field.name, f"{field.type} | None", None) for field in dataclasses.fields(kind)]
    about = {"__doc__": kind.__doc__, "__module__": __name__}
    return dataclasses.make_dataclass(f"{kind.__name__}Changes", fields, namespace=about, frozen=True)


def _changed(options: _T, changes: Any) -> _T:
    given = {name: value for name, value in dataclasses.asdict(changes).items() if value is not None}
    for name, value in given.items():
        if (wanted := type(getattr(options, name))) is not type(value) and (wanted, type(value)) != (float, int):
            raise InputError(f"{name} must be of type {wanted.__name__}, not {value!r}")
    return dataclasses.replace(options, **given)


@dataclasses.dataclass(frozen=True)
class RetrainOptions:
    """Single-pass retraining (Sim, 2006, section 8.1) onto another front end.

    Attributes:
      features: The keys of the config's `features`. Those that are None stay as the parent has them.
      front: The same for `front`.
      deltas: The highest order of deltas.
      floor: The variance floor, as a fraction of the mean variance.
    """

    features: Any = dataclasses.field(default_factory=_changes_to(FeatureOptions))
    front: Any = dataclasses.field(default_factory=_changes_to(FrontOptions))
    deltas: int = 2
    floor: float = 0.1

    def __post_init__(self) -> None:
        _changed(FeatureOptions(), self.features)
        _changed(FrontOptions(), self.front)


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
    old = system.front
    front = data.features.front_end(_changed(old.features, options.features), _changed(old.options, options.front))
    other = data.under(front).without_lattices()
    new = system.replace(front=front, projection=delta_projection(other, front, options.deltas))
    stats, mixtures = ml.single_pass_statistics(system, data, new, full=False), new.mixtures
    floor = variance_floor(stats, None, options.floor)
    gaussians = update.initialise(Diagonal(), stats, floor, states=mixtures.states, num_states=mixtures.num_states)
    return new.with_mixtures(gaussians=gaussians).replace(smoothing=0.0, diagonal_smoothing=0.0), Report(data=other)


def perturb(system: System, data: Data, options: PerturbOptions) -> tuple[System, Report]:
    data = data.replace(speeds=tuple(map(float, options.speeds))).without_lattices().under(system.front)
    return system, Report(data=alignment.realigned(system, data))
