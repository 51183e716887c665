"""Trains on the default device and on the host, checks that the two agree, and times both.

    python -m experiments.accelerator --output=DIR [--librispeech=DIR] [--an4=DIR]

The speech is synthetic by default. Every stage starts from one model on both sides, so no difference is inherited. The
figures go to `DIR/accelerator.json` after each stage. The exit status is 1 if a check fails.
"""

from jaxpmm._src.cli import launch

if __name__ == "__main__":
    launch.prepare()

import argparse
import contextlib
import dataclasses
import functools
import json
import os
import pathlib
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import logging as log
from ml_collections import ConfigDict

import jaxpmm
from experiments.watching import measuring
from jaxpmm._src import backend, threads
from jaxpmm._src.cascade.cascade import STRIDE
from jaxpmm._src.cascade.cascade_ascent import ROUND
from jaxpmm._src.decoding.scorer import score_pairs
from jaxpmm._src.report.tables import text_table
from jaxpmm._src.steps import cascade, discriminative, families, sat, time_varying
from jaxpmm._src.training import competitors
from jaxpmm._src.training.stores import Scratch
from jaxpmm._src.writer import Writer
from jaxpmm.steps import Data, Report, System, iterate, realigned, register_step
from jaxpmm.varying import TrajectoryOptions

FILE = "accelerator.json"
STAGES = ("ml", "spam", "mpe", "sat", "fmpe", "cascade")
SIDES = ("host", "device")
TOLERANCE = 0.01  # Of the difference between the sides, as a share of what the stage changed.
MOST_AN4_WER = 6.0
_ITERATIONS = 4
_DIMENSION, _SMALL_DIMENSION = 40, 8
_SMALL_CASCADE: dict[str, Any] = {"layers": 1, "width": 16, "units": 16, "dimension": 8, "batch": 16}


def _ml(system: System, data: Data) -> tuple[System, Report]:
    """Each iteration aligns, gathers statistics and updates."""
    report = Report()
    for _ in range(_ITERATIONS):
        system, iteration = iterate(system, realigned(system, data))
        report = report.after(iteration)
    return system, report


class Stage(NamedTuple):
    """A step of training, and the name of its objective's curve."""

    train: Callable[[System, Data], tuple[System, Report]]
    curve: str


def stages_for(system: System, data: Data) -> dict[str, Stage]:
    """No stage splits, merges or selects, since rounding could tip such a choice either way."""
    updates: dict[str, Any] = {"iterations": _ITERATIONS, "select_on_dev": False}
    # Past the rank of the states' precisions, the start of a basis is arbitrary.
    spam = {"name": "spam", "order": min(system.dimension, system.tree.num_states // 4), "learn_basis": True}
    plain: dict[str, Any] = {"source": "states", "trajectory": TrajectoryOptions(offset_features=False)}
    layers = cascade.CascadeOptions(**({} if system.dimension == _DIMENSION else _SMALL_CASCADE))
    epochs = _ITERATIONS * ROUND * STRIDE * layers.window * layers.batch / data.num_frames
    steps = {
        "spam": (families.family, families.FamilyOptions(spam, iterations=_ITERATIONS, basis_iterations=1)),
        "mpe": (discriminative.discriminative, discriminative.EbwOptions(prior="mmi", **updates)),
        "sat": (sat.sat, sat.SatOptions(rebuild=False, iterations=_ITERATIONS, transform_iterations=(1, 2, 3))),
        "fmpe": (time_varying.trajectories, time_varying.TrajectoryTrainingOptions(**plain, **updates)),
        "cascade": (cascade.cascade, dataclasses.replace(layers, epochs=epochs)),
    }
    return {"ml": Stage(_ml, "log_likelihood")} | {
        name: Stage(
            functools.partial(step, options=options), "log_likelihood" if name in ("spam", "sat") else "criterion"
        )
        for name, (step, options) in steps.items()
    }


def on(side: str) -> contextlib.AbstractContextManager[None]:
    return backend.using("host" if side == "host" else "jax")


def _scores(system: System, data: Data, aligned: Data) -> np.ndarray:
    """The log-likelihoods of the first chunk's frames in their `aligned` states, always by the host."""
    chunk = data.chunks[0]
    with on("host"):
        rows = system.rows(chunk.statics(), chunk.lengths, data.speakers(chunk))
        return score_pairs(system.scoring()(rows), aligned.occupancies(chunk))


def _share(device: np.ndarray, host: np.ndarray, start: np.ndarray) -> float | None:
    """How far the device is from the host, over how far the host moved. None if that is no number."""
    with np.errstate(all="ignore"):
        share = np.abs(device - host).mean() / np.abs(host - start).mean() if device.shape == host.shape else np.nan
    return float(share) if np.isfinite(share) else None


def compare(stage: Stage, system: System, data: Data) -> dict[str, Any]:
    """Runs a stage on each side. They agree if their curves do, and the scores of the models that they make.

    The device then runs it `again`, with nothing to compile, which shows what its unordered sums change.
    """
    found, scores = dict[str, Any](), dict[str, np.ndarray]()
    for side in (*SIDES, "again"):
        with tempfile.TemporaryDirectory() as folder:
            own = data.replace(scratch=Scratch(pathlib.Path(folder)))  # None may reuse another's work.
            with on(side), measuring(stage.curve) as figures:
                trained, report = stage.train(system, own)
                trained = jax.device_get(trained)
            found[side] = figures | {"curve": report.curves[stage.curve]}
            scores[side] = _scores(trained, report.data or own, data)
    host, device, start = (
        np.array(found["host"]["curve"]),
        np.array(found["device"]["curve"]),
        _scores(system, data, data),
    )
    differences = {
        "curve": _share(device, host, host[0]),
        "scores": _share(scores["device"], scores["host"], start),
        "between_runs": _share(scores["again"], scores["device"], start),
    }
    passed = all(share is not None and share <= TOLERANCE for share in differences.values())
    return found | {"differences": differences, "passed": passed}


def _read(output: pathlib.Path) -> dict[str, Any]:
    return json.loads((output / FILE).read_bytes())


def _write(output: pathlib.Path, figures: dict[str, Any]) -> None:
    Writer().write(output / FILE, json.dumps(figures, indent=1) + "\n")


@dataclasses.dataclass(frozen=True)
class ComparisonOptions:
    """The `stages` to compare, and the `output` folder whose figures they join."""

    stages: tuple[str, ...] = ()
    output: str = ""


@register_step("comparison", ComparisonOptions)
def comparison(system: System, data: Data, options: ComparisonOptions) -> tuple[System, Report]:
    """A step that leaves its parent as it was."""
    output = pathlib.Path(options.output)
    figures, stages = _read(output), stages_for(system, data)
    size = {"states": system.tree.num_states, "gaussians": system.num_gaussians, "dimension": system.dimension}
    amount = {"frames": int(data.num_frames), "utterances": len(data.items)}
    figures["speech"] = {"synthetic": bool(data.corpus.synthetic), **amount, **size}
    if {"mpe", "fmpe"} & set(options.stages):
        data = data.replace(lattices=competitors.make(system, data, competitors.LatticeOptions(), 4))
    for name in options.stages:
        log.info("Comparing %s", name)
        figures["stages"][name] = compare(stages[name], system, data)
        _write(output, figures)
    return system, Report()


def synthetic(size: float) -> ConfigDict:
    """The host trains a first model briefly, so that each stage has something to gain. Below size 1 it is small."""
    config = jaxpmm.load_config("demo", {"corpus.size": size, "train_on_dev": True})
    config.mono.update(iterations=8, max_frames=100_000)
    config.hlda.update(iterations=6, realign_every=3, stc_iterations=(), dimension=_DIMENSION)
    if size < 1:
        config.mono.update(iterations=4, gaussians=100, max_components=4)
        config.hlda.update(iterations=4, dimension=_SMALL_DIMENSION, splice=1, method="lda", max_components=4)
    config.systems.hlda = jaxpmm.system("mono", "hlda")
    return config


def compare_stages(config: ConfigDict, output: pathlib.Path, stages: Sequence[str]) -> None:
    """Each starts from the config's `hlda`."""
    config.comparison = jaxpmm.step("comparison", stages=tuple(stages), output=str(output))
    config.systems.compared = jaxpmm.system("hlda", "comparison")
    with tempfile.TemporaryDirectory() as folder, on("host"):
        jaxpmm.run(config, folder, ["compared"])


def on_an4(root: str, side: str) -> dict[str, Any]:
    config = jaxpmm.load_config("an4", {"corpus.root": root})
    with tempfile.TemporaryDirectory() as folder, on(side), measuring() as figures:
        systems = jaxpmm.run(config, folder, ["schedule"])["systems"]
    wers = {name: own["wer"] for name, own in systems["schedule"]["sets"].items()}
    seconds = {name: own["train_seconds"] for name, own in systems.items()}
    return figures | {"train_seconds": seconds, "wer": wers, "passed": bool(wers["test"] <= MOST_AN4_WER)}


def summary(figures: dict[str, Any]) -> str:
    def times(own: dict[str, Any]) -> dict[str, Any]:
        return {"seconds": own["seconds"], "compiling": own["compiling_seconds"], "iteration": own["iteration_seconds"]}

    def verdict(own: dict[str, Any]) -> dict[str, str]:
        return {"check": "passed" if own["passed"] else "FAILED"}

    rows = []
    for name, own in figures["stages"].items():
        rows.append({"work": name, "side": "host", **times(own["host"])})
        rows.append({"work": name, "side": "device", **times(own["device"]), **own["differences"], **verdict(own)})
        rows.append({"work": name, "side": "again", **times(own["again"])})
    for side, own in figures["an4"].items():
        rows.append({"work": "an4", "side": side, **times(own), **verdict(own), "WER": own["wer"]["test"]})
    formats = {"seconds": ".1f", "compiling": ".1f", "iteration": ".3f", "WER": ".2f"}
    formats |= dict.fromkeys(("curve", "scores", "between_runs"), ".1e")
    return f"device: {figures['device']}\n{text_table(rows, formats)}"


def _arguments(words: Sequence[str] | None) -> argparse.Namespace:
    def some_of(*choices: str) -> dict[str, Any]:
        def names(text: str) -> list[str]:
            if set(found := list(filter(None, text.split(",")))) - set(choices):
                raise argparse.ArgumentTypeError(f"choose from {', '.join(choices)}")
            return found

        return {"type": names, "metavar": ",".join(choices)}

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", required=True, type=pathlib.Path, help=f"The folder for {FILE}.")
    parser.add_argument("--size", type=float, default=8.0, help="Of the synthetic speech; 1 is about 11 minutes.")
    parser.add_argument("--librispeech", help="A LibriSpeech folder, to take the place of the synthetic speech.")
    parser.add_argument("--stages", default=STAGES, help="Those to run on it: all by default.", **some_of(*STAGES))
    parser.add_argument("--an4", help="The AN4 corpus, on which to train and score `schedule`.")
    parser.add_argument("--an4_sides", default=["device"], help="Where: by default the device.", **some_of(*SIDES))
    arguments = parser.parse_args(words)
    if not arguments.size >= 0.1:
        parser.error("--size must be at least 0.1")
    if arguments.an4 is None:
        arguments.an4_sides = []
    for name in ("an4", "librispeech"):
        if (folder := getattr(arguments, name)) is not None and not os.path.isdir(folder):
            parser.error(f"--{name}: {folder} is not a folder")
    if not arguments.stages and not arguments.an4_sides:
        parser.error("there is nothing to check")
    if clash := Writer().clash(arguments.output / FILE):
        parser.error(f"{arguments.output / FILE} {clash.value}")
    return arguments


def main(words: Sequence[str] | None = None) -> int:
    arguments, start = _arguments(words), time.perf_counter()
    output, device = arguments.output.absolute(), jax.devices()[0]
    machine = {
        "device": device.device_kind,
        "devices": jax.local_device_count(),
        "platform": device.platform,
        "cores": threads.count(),
        "jax": jax.__version__,
    }
    _write(output, machine | {"tolerance": TOLERANCE, "passed": None, "stages": {}, "an4": {}})
    if arguments.stages:
        real = {"corpus.root": arguments.librispeech, "train_on_dev": True}
        config = jaxpmm.load_config("librispeech", real) if arguments.librispeech else synthetic(arguments.size)
        compare_stages(config, output, arguments.stages)
    figures = _read(output)
    for side in arguments.an4_sides:
        figures["an4"][side] = on_an4(arguments.an4, side)
        _write(output, figures)
    checks = [figures["stages"][name] for name in arguments.stages] + list(figures["an4"].values())
    figures |= {"passed": all(own["passed"] for own in checks), "seconds": time.perf_counter() - start}
    _write(output, figures)
    print(summary(figures), end="")
    return 0 if figures["passed"] else 1


if __name__ == "__main__":
    sys.exit(main())
