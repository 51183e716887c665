"""Training by hand: a corpus's speech for a model, its lattices and statistics, and any step."""

import os
import pathlib
import shutil
import tempfile
import weakref
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from jaxpmm._src import threads
from jaxpmm._src.errors import InputError
from jaxpmm._src.lattices.competition import Competition
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.runtime import run
from jaxpmm._src.runtime.plan import plan_of, step_of
from jaxpmm._src.steps import compatibility, sat
from jaxpmm._src.steps.registry import KINDS
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, competitors
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.lattice_pass import CriterionOptions
from jaxpmm._src.training.rows import rows_of


@threads.single_blas
def training_data(config: ConfigDict, system: System, cache: str | os.PathLike[str]) -> Data:
    """The training speech of a config's corpus, aligned by a system and, if that has SAT, adapted to it.

    The features are kept in the folder `cache`, which may be a work folder's.
    """
    context = run.context_of(plan_of(config), pathlib.Path(cache))
    folder = pathlib.Path(tempfile.mkdtemp(prefix="scratch-", dir=cache))
    data = context.data(folder).under(system.front)
    weakref.finalize(data.scratch, shutil.rmtree, folder, ignore_errors=True)
    if adaptive := system.adaptive:
        options = sat.SatOptions(approximate=adaptive.approximate, transform=adaptive.transform, passes=adaptive.passes)
        for _ in range(3):  # The alignments and the transforms improve each other.
            data = alignment.realigned(system.canonical(), data)
            data = sat.with_transforms(system.canonical(), data, Report(), options)[0]
    return alignment.realigned(system, data)


@threads.single_blas
def apply(step: ConfigDict, system: System, data: Data) -> tuple[System, Report]:
    """Runs a step, such as `jaxpmm.step("sat")` or `config.mpe`. Give the report's `data` to the next.

    A discriminative step keeps its last update, since there is no `dev` here.
    """
    if "kind" not in step:
        raise InputError("a variant needs its config: give the step that it is like, with those options changed")
    name, kind, options, *_ = step_of(step.kind, step.to_dict(), data.features.hours(), bool(system.front.encoder))
    compatibility.after(compatibility.methods_of(system), name, kind, options)
    if (train := KINDS[kind].train) is None:
        raise InputError("a combination trains nothing, and needs a run")
    system, report = train(system, data, options)
    return system, report.leaving(report.data or data)


@threads.single_blas
def with_lattices(system: System, data: Data, folds: int = 1) -> Data:
    """The data with a system's training lattices, which later steps then share. `folds` is as for a step."""
    return data.replace(lattices=competitors.make(system, data, CriterionOptions().lattices, folds))


def lattices(system: System, data: Data) -> Iterator[tuple[np.ndarray, Competition]]:
    """Each training utterance's rows and lattice. Unless the data come `with_lattices`, the system makes them."""
    store, rows = data.lattices or with_lattices(system, data).lattices, rows_of(system, data)
    assert store is not None
    for chunk in data.chunks:
        for own, found in zip(chunk.split(rows[chunk]), store[chunk]):
            if found:
                yield own, Competition(found[0], found[1], system.tree.labels, system.loops)
