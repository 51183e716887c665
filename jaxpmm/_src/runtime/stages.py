"""Running one step: what it is given, what it may borrow from the cache, and how its result is stored."""

import dataclasses
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from absl import logging

from jaxpmm._src.data.problems import listing
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.runtime import evaluation, workspace
from jaxpmm._src.runtime.context import Context
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import cluster
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.shelves import Scratch, Shelf

_SMOOTHING = ("smoothing", "diagonal_smoothing")


class Stage(NamedTuple):
    """A finished step, in its `folder` of the cache with the training alignments. See `Data` and `Report`."""

    folder: pathlib.Path
    system: System
    speeds: tuple[float, ...]
    transforms: dict[str, np.ndarray]
    origin: str
    seconds: float
    curves: dict[str, list[float]]

    @classmethod
    def load(cls, folder: pathlib.Path) -> "Stage":
        stored = FORMAT.load(folder / "stage.safetensors")
        beside = {name: stored.pop(name) for name in _SMOOTHING if name in stored}  # As the first release kept them.
        return cls(folder, **stored | {"system": stored["system"].replace(**beside)})

    def save(self) -> None:
        FORMAT.save(self.folder / "stage.safetensors", {k: v for k, v in self._asdict().items() if k != "folder"})


@dataclasses.dataclass(frozen=True)
class _Supplies:
    """`training.data.Supplies`."""

    context: Context

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context, name)  # It has `corpus`, `front_end` and `items`.

    def shared(self, stage: str, make: Callable[[System, Data, Any], Shelf], options: Any) -> Shelf:
        def build(folder: pathlib.Path) -> None:
            system, data = resumed(self.context, stage, folder)
            _keep(make(system, data, options), data, folder)

        return Shelf(self.context.cache.made_by("lattices", (stage, options), build, make))

    def judge(self, stage: str, system: System) -> Callable[[System], float] | None:
        if "dev" not in self.context.corpus.sets:
            return None
        return evaluation.rescoring_judge(self.context, Stage.load(self.context.cache.folder / stage).system, system)


def _keep(shelf: Shelf, data: Data, folder: pathlib.Path) -> None:
    folder.mkdir(exist_ok=True)
    for chunk in data.chunks:
        workspace.link(shelf.path(chunk), Shelf(folder).path(chunk))


def resumed(context: Context, name: str, folder: pathlib.Path) -> tuple[System, Data]:
    """The system and the data that a stage left, for work in `folder`. With no stage, there is no system yet."""
    data = Data(_Supplies(context), Scratch(folder / "scratch"))
    if not name:
        return None, data  # type: ignore[return-value]
    stage = Stage.load(context.cache.folder / name)
    data = data.replace(speeds=stage.speeds, transforms=stage.transforms, parent=name, origin=stage.origin)
    data = data.under(stage.system.front).aligned_by(Shelf(stage.folder / "alignments"), stage.system.tree.num_states)
    return stage.system, data


def train(
    context: Context,
    function: Callable[[System, Data, Any], tuple[System, Report]],
    options: Any,
    parent: str,
    folder: pathlib.Path,
) -> float:
    """Runs a step on what the stage `parent` left, stores the result, and returns its seconds."""
    start = context.clock()
    system, given = resumed(context, parent, folder)
    system, report = function(system, given, options)
    data, seconds = report.data or given, context.clock() - start
    _keep(data.alignments, data, folder / "alignments")
    chunks = data.chunks if data.alignments is not given.alignments else ()
    if lost := [item.utterance.id for c in chunks for item, n in zip(c.items, data.alignments[c].sizes) if not n]:
        cause = "too short for their transcripts, or lost by the widest beam"
        logging.warning("%d utterance(s) were left out, as %s: %s", len(lost), cause, listing(lost, 100))
    state = data.speeds, dict(data.transforms), data.origin or folder.stem, seconds, dict(report.curves)
    cluster.on_writer(Stage(folder, system, *state).save)
    return seconds
