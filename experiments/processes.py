"""Two processes under `jax.distributed` against one, with a core each; and then the two again, with one killed.

    python -m experiments.processes --root=LIBRISPEECH14 --workdir=DIR

Each run starts from `hlda`. It trains SAT, makes lattices, has two updates of MPE, and decodes `dev`. Stages up to
`hlda` in the work folder are reused. The compilation cache should be warm, as it is on a second call.
"""

import json
import os
import pathlib
import shutil
import socket
import tempfile

import numpy as np
from absl import app, flags
from scipy.spatial import KDTree

from experiments import measure
from jaxpmm._src.recogniser.files import MODEL_FILE
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.report.tables import text_table

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A work folder.", required=True)
_CONFIG = flags.DEFINE_string("config", "librispeech14_fast", "A config with the system `hlda_sat_mpe`.")
_SYSTEM = "hlda_sat_mpe"


def _words(workdir: pathlib.Path, system: str) -> list[object]:
    settings = {"corpus.root": _ROOT.value, "sets": "dev", "mpe.iterations": 2, "mpe.select_on_dev": False}
    overrides = {f"config.{key}": value for key, value in settings.items()}
    return measure.module("jaxpmm", "run", config=_CONFIG.value, workdir=workdir, systems=system, **overrides)


def _start(workdir: pathlib.Path, count: int) -> list[measure.Running]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", f"--num_processes={count}"]
    words, cores = _words(workdir, _SYSTEM), sorted(os.sched_getaffinity(0))
    own = [[*cluster, f"--process_id={i}"] for i in range(count)] if count > 1 else [[]]
    return [measure.Running(words + more, {"GLOO_SOCKET_IFNAME": "lo"}, core) for more, core in zip(own, cores)]


def _forked(source: pathlib.Path, target: pathlib.Path, *without: str) -> pathlib.Path:
    ignored = shutil.ignore_patterns("locks", *without)
    shutil.copytree(source / "cache", target / "cache", copy_function=os.link, ignore=ignored)
    return target


def _row(name: str, workdir: pathlib.Path, runs: list[measure.Running], first: pathlib.Path) -> dict[str, object]:
    """`difference` is the largest from a mean to the nearest of the `first` run's: a tie may renumber states."""
    done = [run.finished() for run in runs]
    systems = json.loads((workdir / "results.json").read_text())["systems"]
    own, other = (FORMAT.load(x / _SYSTEM / MODEL_FILE)["model"].mixtures.gaussians.means for x in (workdir, first))
    return {
        "run": name,
        "SAT": systems["hlda_sat"]["train_seconds"],
        "lattices, MPE": systems[_SYSTEM]["train_seconds"],
        "decoding": systems[_SYSTEM]["sets"]["dev"]["decode_seconds"],
        "seconds": max(run.seconds for run in done),
        "gigabytes": max(run.peak_gigabytes for run in done),
        "criterion": systems[_SYSTEM]["criterion"][-1],
        "WER": systems[_SYSTEM]["sets"]["dev"]["wer"],
        "difference": KDTree(other).query(own, p=np.inf)[0].max() if own.shape == other.shape else np.inf,
    }


def main(_: list[str]) -> None:
    if len(os.sched_getaffinity(0)) < 2:
        raise app.UsageError("this needs two cores")
    work = pathlib.Path(_WORKDIR.value)
    measure.program(_words(work, "hlda"))
    later = "sat-*", "transforms-*", "lattices-*", "discriminative-*", "decode-*"
    with tempfile.TemporaryDirectory(dir=work) as folder:
        one, two = (_forked(work, pathlib.Path(folder, name), *later) for name in ("one", "two"))
        rows = [_row("one", one, _start(one, 1), one), _row("two", two, _start(two, 2), one)]
        formats = dict.fromkeys(rows[0], ".0f") | {"gigabytes": ".1f", "criterion": ".7f", "WER": ".2f"}
        formats["difference"] = ".1g"
        print(text_table(rows, formats), flush=True)

        broken = _forked(two, pathlib.Path(folder, "broken"), "discriminative-*")
        writer, other = _start(broken, 2)
        writer.until("criterion 1")
        other.process.kill()
        other.finished(succeeds=False)
        print("With process 1 killed in MPE, process 0 said:", writer.finished(succeeds=False).log.splitlines()[-1])
        resumed = _row("resumed", broken, _start(broken, 2), two)
        print(text_table([{key: resumed[key] for key in ("run", "seconds", "WER", "difference")}], formats), end="")


if __name__ == "__main__":
    app.run(main)
