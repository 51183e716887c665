"""The time of one MPE iteration for each of some systems: the pass over the lattices, the statistics and the update.

    python -m experiments.mpe_iteration --root=LIBRISPEECH14 --workdir=DIR [--systems=hlda,spam]

Stages and lattices in the work folder are reused. `before` is what a step does once: holding out the folds, and
projecting the frames on a basis. The first iteration compiles, and the mean of the others counts.
"""

import dataclasses
import pathlib
import tempfile
import time

from absl import app, flags

from jaxpmm._src.cli import launch
from jaxpmm._src.report.tables import text_table

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A work folder.", required=True)
_CONFIG = flags.DEFINE_string("config", "librispeech14", "Its step `mpe` is timed.")
_SYSTEMS = flags.DEFINE_list("systems", "hlda,spam", "The first is the baseline.")
_ITERATIONS = flags.DEFINE_integer("iterations", 2, "How many follow the first.")


def main(_: list[str]) -> None:
    launch.prepare()
    from jaxpmm import load_config
    from jaxpmm._src.runtime import run, stages
    from jaxpmm._src.runtime.plan import plan_of
    from jaxpmm._src.steps import discriminative
    from jaxpmm._src.training import lattice_pass, ml

    plan, rows = plan_of(load_config(_CONFIG.value, {"corpus.root": _ROOT.value})), list[dict[str, object]]()
    experiment = run.Experiment(plan, run.context_of(plan, pathlib.Path(_WORKDIR.value, "cache")))
    options, baseline = dataclasses.replace(experiment.plan.systems["hlda_mpe"][1][0].options, select_on_dev=False), 0.0
    for name in _SYSTEMS.value:
        stage = [experiment.stages(own) for own in plan.lineage([name])][-1][-1]
        with tempfile.TemporaryDirectory(dir=_WORKDIR.value) as scratch:
            system, data = stages.resumed(experiment.context, stage.folder.name, pathlib.Path(scratch))
            data = stages.with_lattices(experiment.context, system, data, data.origin, options)
            times = [time.perf_counter()]
            lattices = lattice_pass.lattices_for(discriminative.with_search_steps(system, options), data, options)
            fixed, floor = system.mixtures, ml.model_floor(system, data, options.floor)
            times.append(time.perf_counter())
            for _iteration in range(1 + _ITERATIONS.value):
                system = discriminative.ebw_iteration(system, data, lattices, options, fixed, floor)[0]
                times.append(time.perf_counter())
        later = (times[-1] - times[2]) / _ITERATIONS.value
        baseline = baseline or later
        seconds = {"before": times[1] - times[0], "first": times[2] - times[1], "later": later}
        rows.append({"system": name, "Gaussians": system.num_gaussians, **seconds, "ratio": later / baseline})
    print(text_table(rows, {"before": ".1f", "first": ".1f", "later": ".1f", "ratio": ".2f"}), end="")


if __name__ == "__main__":
    app.run(main)
