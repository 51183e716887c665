"""Several systems as one model."""

import dataclasses
from collections.abc import Sequence

from jaxpmm._src.pytrees import STATIC, PyTree
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.scoring.calibration import Calibration


class Combination(PyTree):
    """Several systems whose outputs are joined (Sim, 2006, section 8.5).

    Attributes:
      branches: The first is adapted by its own passes.
      weights: Of the branches.
      method: "cnc" joins confusion networks, and "rover" best paths.
      rescore: Whether a branch with the first's tree rescores its lattices, in place of decoding.
      cross_adapt: Whether the first branch is then adapted to the second's output, and run again.
      calibration: Turns a word's posterior into a confidence.
      supervise: Whether the others are adapted to the first's output, or by passes of their own.
    """

    branches: tuple[System, ...]
    weights: tuple[float, ...] = dataclasses.field(metadata=STATIC)
    method: str = dataclasses.field(default="cnc", metadata=STATIC)
    rescore: bool = dataclasses.field(default=False, metadata=STATIC)
    cross_adapt: bool = dataclasses.field(default=True, metadata=STATIC)
    calibration: Calibration = dataclasses.field(default=Calibration(), metadata=STATIC)
    supervise: bool = dataclasses.field(default=True, metadata=STATIC)


Model = System | Combination


def branches_of(model: Model) -> tuple[System, ...]:
    return model.branches if isinstance(model, Combination) else (model,)


def with_branches(model: Model, branches: Sequence[System]) -> Model:
    return model.replace(branches=tuple(branches)) if isinstance(model, Combination) else branches[0]
