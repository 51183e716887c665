"""What an iteration on the JAX back end leaves to the host, and what it moves. It needs no accelerator.

    python -m experiments.traffic --root=LIBRISPEECH --workdir=DIR [--gigabytes=60]

The shards' kernels are stubbed, and the host's time is the processor time of the thread that drives them. Bytes that
go up are those that `jax.transfer_guard` logs. On a CPU it logs none that come down, so those are counted where the
package fetches an array. Stages and lattices in the work folder are reused. The first iteration never counts.
"""

from jaxpmm._src.cli import launch

if __name__ == "__main__":
    launch.prepare()  # Before NumPy is imported.

import argparse
import contextlib
import dataclasses
import math
import os
import pathlib
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from jaxpmm import load_config
from jaxpmm._src import backend, devices, threads
from jaxpmm._src.report.tables import text_table
from jaxpmm._src.runtime import run, stages
from jaxpmm._src.runtime.plan import plan_of
from jaxpmm._src.steps import discriminative
from jaxpmm._src.training import lattice_pass, ml
from jaxpmm._src.training.stores import Scratch
from jaxpmm.steps import Data, System, iterate, realigned

_REPEATS = 3


@contextlib.contextmanager
def stubbed() -> Iterator[None]:
    """Each kernel takes its arguments, and then gives ones for its sums and unset arrays for the rest."""
    real, results = devices._jitted, dict[Any, Any]()

    def stub(kernel: Callable[..., Any], shared: Any, own: Any, static: Any) -> Any:
        leaves = jax.tree.leaves((shared, own))
        jax.device_put([x for x in leaves if not isinstance(x, jax.Array)])
        if (key := (kernel, static, tuple(map(np.shape, leaves)))) not in results:
            kept, summed = real.eval_shape(kernel, shared, own, static)
            results[key] = (
                devices.divided(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), kept)),
                devices.replicated(jax.tree.map(lambda x: np.ones(x.shape, x.dtype), summed)),
            )
        return results[key]

    with mock.patch.object(devices, "_jitted", stub):
        yield


def bytes_moved(work: Callable[[], Any]) -> tuple[int, int]:
    """Up and down. The guard names an array only on a function's slow path, so JAX is kept to that."""
    down, fetch, convert = [0], jax.device_get, np.asarray

    def counting(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(given: Any, *others: Any, **keywords: Any) -> Any:
            leaves = jax.tree.leaves(given) if function is fetch else [given]
            down[0] += sum(x.nbytes for x in leaves if isinstance(x, jax.Array))
            return function(given, *others, **keywords)

        return call

    with mock.patch("jax._src.pjit._get_fastpath_data", return_value=None), tempfile.TemporaryFile("w+") as log:
        jax.clear_caches()
        work()
        errors = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            with (
                jax.transfer_guard("log_explicit"),
                mock.patch.object(jax, "device_get", counting(fetch)),
                mock.patch.object(np, "asarray", counting(convert)),
            ):
                work()
        finally:
            os.dup2(errors, 2)
            os.close(errors)
        log.seek(0)
        lines = re.findall(r"host-to-device transfer: (.*)", log.read())
    jax.clear_caches()
    arrays = (re.findall(r"ShapedArray\((\w+)\[([\d,]*)\]", line)[0] for line in lines)
    up = sum(np.dtype(kind).itemsize * math.prod(map(int, filter(None, shape.split(",")))) for kind, shape in arrays)
    return up, down[0]


def iteration(name: str, system: System, data: Data, options: discriminative.EbwOptions) -> Callable[[], Any]:
    """Each call has a new copy of the model, so nothing that is derived from it can be reused."""

    def model() -> System:
        return system.replace(loops=system.loops.copy())

    if name == "ml":
        return lambda: iterate(own := model(), realigned(own, data))
    lattices, floor = lattice_pass.lattices_for(system, data, options), ml.model_floor(system, data, options.floor)
    return lambda: discriminative.ebw_iteration(model(), data, lattices, options, system.mixtures, floor)


def _least(work: Callable[[], Any], clock: Callable[[], float]) -> float:
    work()
    return float(np.diff([clock(), *((work(), clock())[1] for _ in range(_REPEATS))]).min())


@threads.single_blas
def measured(name: str, system: System, data: Data, options: discriminative.EbwOptions) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:

        def fresh(side: str) -> Callable[[], Any]:
            return iteration(name, system, data.replace(scratch=Scratch(pathlib.Path(folder, side))), options)

        with backend.using("host"):
            whole = _least(fresh("host"), time.perf_counter)
        with backend.using("jax"), stubbed():
            left, (up, down) = _least(work := fresh("jax"), time.thread_time), bytes_moved(work)
    seconds = {"host back end": whole, "left to the host": left, "share": left / whole}
    return {"work": name, "frames": data.num_frames, **seconds, "MB up": up / 1e6, "MB down": down / 1e6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--root", required=True, help="A LibriSpeech folder.")
    parser.add_argument("--workdir", required=True, type=pathlib.Path, help="A work folder.")
    parser.add_argument("--gigabytes", type=int, default=60, help="What JAX may use of the imagined device.")
    given, rows = parser.parse_args(), []
    plan = plan_of(load_config("librispeech", {"corpus.root": given.root}))
    experiment = run.Experiment(plan, run.context_of(plan, given.workdir / "cache"))
    options = dataclasses.replace(experiment.plan.systems["hlda_mpe"][1][0].options, select_on_dev=False)
    stage = [experiment.stages(own) for own in plan.lineage(["hlda"])][-1][-1]
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(devices, "memory", lambda: given.gigabytes << 30):
        system, data = stages.resumed(experiment.context, stage.folder.name, pathlib.Path(folder))
        data = stages.with_lattices(experiment.context, system, data, data.origin, options)
        half = data.chunks[: len(data.chunks) // 2]
        for own in (data.replace(chunks=half, items=[item for chunk in half for item in chunk.items]), data):
            rows += [measured(name, system, own, options) for name in ("ml", "mpe")]
    formats = {"host back end": ".2f", "left to the host": ".3f", "share": ".4f", "MB up": ".2f", "MB down": ".2f"}
    print(f"The model has {sum(x.nbytes for x in jax.tree.leaves(system.mixtures)) / 1e6:.1f} MB.")
    print(text_table(rows, formats), end="")


if __name__ == "__main__":
    main()
