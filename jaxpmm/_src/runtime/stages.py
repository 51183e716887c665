"""Running one step: what it is given, and how its result is stored."""

import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from absl import logging

from jaxpmm._src.caching import cluster, workspace
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.problems import listing
from jaxpmm._src.runtime import decodes
from jaxpmm._src.runtime.context import Context
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import competitors
from jaxpmm._src.training.data import Data, Development
from jaxpmm._src.training.lattice_pass import CriterionOptions
from jaxpmm._src.training.stores import ChunkStore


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
        return cls(folder, **FORMAT.load(folder / "stage.safetensors"))

    def save(self) -> None:
        FORMAT.save(self.folder / "stage.safetensors", {k: v for k, v in self._asdict().items() if k != "folder"})


def _keep(store: ChunkStore, data: Data, folder: pathlib.Path) -> None:
    folder.mkdir(exist_ok=True)
    for chunk in data.chunks:
        workspace.link(store.path(chunk), ChunkStore(folder).path(chunk))


def resumed(context: Context, name: str, folder: pathlib.Path) -> tuple[System, Data]:
    """The system and the data that a stage left, for work in `folder`. With no stage, there is no system yet."""
    data = context.data(folder / "scratch")
    if not name:
        return None, data  # type: ignore[return-value]
    stage = Stage.load(context.cache.folder / name)
    data = data.replace(speeds=stage.speeds, transforms=stage.transforms, origin=stage.origin)
    alignments = ChunkStore(stage.folder / "alignments")
    data = data.under(stage.system.front).aligned_by(alignments, stage.system.tree.num_states)
    return stage.system, data


def with_lattices(context: Context, system: System, data: Data, maker: str, options: CriterionOptions) -> Data:
    """The data with what a discriminative step reads of the stage `maker`'s lattices, which its relatives share."""

    def build(folder: pathlib.Path) -> None:
        own, given = resumed(context, maker, folder)
        _keep(competitors.make(own, given, options.lattices, options.folds), given, folder)

    if options.reads_lattices:
        inputs = maker, options.lattices, options.folds
        data = data.replace(lattices=ChunkStore(context.cache.made_by("lattices", inputs, build)))
    if options.select_on_dev and "dev" in context.corpus.sets:
        first = Stage.load(context.cache.folder / maker).system.configured(context.search)
        found = decodes.decode(context, first, "dev")
        speakers = decodes.transforms(context, system, "dev")[0]
        data = data.replace(dev=Development(found.chunks, ChunkStore(found.folder), speakers, first.search.scales))
    return data


def train(
    context: Context,
    function: Callable[[System, Data, Any], tuple[System, Report]],
    options: Any,
    parent: str,
    folder: pathlib.Path,
) -> float:
    """Runs a step on what the stage `parent` left, stores the result, and returns its seconds."""
    start = context.features.clock()
    system, given = resumed(context, parent, folder)
    if isinstance(options, CriterionOptions):
        given = with_lattices(context, system, given, parent if options.lattices.fresh else given.origin, options)
    system, report = function(system, given, options)
    data, seconds = report.data or given, context.features.clock() - start
    _keep(data.alignments, data, folder / "alignments")
    chunks = data.chunks if data.alignments is not given.alignments else ()
    if lost := [item.utterance.id for c in chunks for item, n in zip(c.items, data.alignments[c].sizes) if not n]:
        cause = "too short for their transcripts, or lost by the widest beam"
        logging.warning("%d utterance(s) were left out, as %s: %s", len(lost), cause, listing(lost, 100))
    state = data.speeds, dict(data.transforms), data.origin or folder.stem, seconds, dict(report.curves)
    cluster.on_writer(Stage(folder, system, *state).save)
    return seconds
