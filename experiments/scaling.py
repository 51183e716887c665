"""The time and the peak memory of training on one copy of the speech, and on many. The copies are synthetic.

    python -m experiments.scaling --root=LIBRISPEECH14 --workdir=DIR [--copies=10]

Each copy is the audio at another speed, and has speakers of its own. A process of its own makes their features, aligns
them with `wide`, and trains that model by SAT. The model keeps its size. Stages up to `wide` in the work folder are
reused, and a trial on the original speech fills the compilation cache.
"""

import concurrent.futures
import multiprocessing
import pathlib
import resource
import shutil
import tempfile
import time

from absl import app, flags

from jaxpmm._src.cli import launch
from jaxpmm._src.report.tables import text_table

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A work folder.", required=True)
_CONFIG = flags.DEFINE_string("config", "librispeech14", "A config with the system `wide`.")
_COPIES = flags.DEFINE_integer("copies", 10, "Of the training speech.")


def _megabytes(folder: pathlib.Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def _train(name: str, root: str, cache: pathlib.Path, speeds: tuple[float, ...]) -> dict[str, float]:
    """With no `speeds`, it trains `wide` and compiles. What it adds to the cache for any others is removed again."""
    launch.prepare()
    from jaxpmm import load_config, step, system
    from jaxpmm._src.runtime import run, stages
    from jaxpmm._src.runtime.plan import plan_of

    start, settings = time.perf_counter(), load_config(name, {"corpus.root": root})
    settings.copies = step("perturb", speeds=speeds or (1.0,))
    settings.systems.scaled = system("wide", "copies", "sat_refit")
    plan = plan_of(settings)
    experiment = run.Experiment(plan, run.context_of(plan, cache))
    for parent in plan.lineage(["wide"]):
        experiment.stages(parent)
    before, (aligned, adapted) = set(cache.iterdir()), experiment.stages("scaled")
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with tempfile.TemporaryDirectory() as scratch:
        data = stages.resumed(experiment.context, adapted.folder.name, pathlib.Path(scratch))[1]
    hours, made = data.num_frames / 360_000, set(cache.iterdir()) - before
    stored = sum(map(_megabytes, made - {aligned.folder, adapted.folder})) + _megabytes(adapted.folder / "alignments")
    for folder in made if speeds else ():
        shutil.rmtree(folder)
    parts = {
        "features": experiment.context.features.seconds,
        "aligning": aligned.seconds,
        "SAT": adapted.seconds,
    }
    return {"hours": hours, **parts, "seconds": seconds, "gigabytes": peak, "MB stored": stored}


def main(_: list[str]) -> None:
    rows, cache = [], pathlib.Path(_WORKDIR.value, "cache")
    for copies in (0, 1, _COPIES.value):
        speeds = tuple(round(1.01 + 0.02 * (i - copies // 2), 2) for i in range(copies))  # None is the original's.
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(_train, _CONFIG.value, _ROOT.value, cache, speeds).result())
    one, many = rows[1:]
    table = [{"": "one", **one}, {"": "many", **many}, {"": "ratio", **{key: many[key] / one[key] for key in one}}]
    print(text_table(table, dict.fromkeys(one, ".2f")), end="")


if __name__ == "__main__":
    app.run(main)
