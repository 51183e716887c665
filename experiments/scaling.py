"""The time of one ML iteration, and the peak memory, as copies of the training speech are added.

    python -m experiments.scaling --root=LIBRISPEECH --workdir=DIR [--copies=10] [--system=hlda]

It also times one SPAM coefficient update of the system's Gaussians. Trained stages in the work folder are reused.
"""

import concurrent.futures
import multiprocessing
import pathlib
import resource
import tempfile
import time

from absl import app, flags

from jaxpmm._src.cli import launch

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A work folder.", required=True)
_COPIES = flags.DEFINE_integer("copies", 10, "Of the training speech.")
_SYSTEM = flags.DEFINE_string("system", "hlda", "A speaker-independent system.")


def _measure(root: str, workdir: str, name: str, copies: int) -> str:
    """With no copies, times the SPAM update."""
    launch.prepare()
    import jax

    from jaxpmm import load_config, precision, steps
    from jaxpmm._src.runtime import config, run, stages
    from jaxpmm._src.training.rows import rows_of

    plan = config.plan_of(load_config("librispeech", {"corpus.root": root}))
    experiment = run.Experiment(plan, run.context_of(plan, pathlib.Path(workdir, "cache")))
    stage = [experiment.stages(system) for system in plan.lineage([name])][-1][-1]
    with tempfile.TemporaryDirectory(dir=workdir) as folder:
        system, data = stages.resumed(experiment.context, stage.folder.name, pathlib.Path(folder))
        if not copies:
            stats, mixtures = steps.statistics(system, data, full=True)[0], stage.system.mixtures
            floor, owners = (
                precision.variance_floor(stats),
                {"states": mixtures.states, "num_states": mixtures.num_states},
            )
            gaussians = jax.device_get(precision.initialise(precision.SPAM(order=80), stats, floor, **owners))
            start = time.perf_counter()
            jax.block_until_ready(precision.update(gaussians, stats, floor))
            seconds = time.perf_counter() - start
            return f"One SPAM update of {len(gaussians.means)} Gaussians at order 80, compiled too: {seconds:.1f} s"
        data = data.of([*data.items] * copies)
        rows_of(system, data)
        start = time.perf_counter()
        data = steps.realigned(system, data)
        aligning, times = time.perf_counter() - start, []
        for _ in range(4):
            start = time.perf_counter()
            system, _ = steps.iterate(system, data)
            times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    hours = data.num_frames / 360_000
    return f"{hours:.1f} hours: alignment {aligning:.1f} s, iteration {min(times):.2f} s, peak {peak:.2f} GB"


def main(_: list[str]) -> None:
    for copies in (0, 1, _COPIES.value):  # The first also trains what is missing, which must not count toward a peak.
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(_measure, _ROOT.value, _WORKDIR.value, _SYSTEM.value, copies).result())


if __name__ == "__main__":
    app.run(main)
