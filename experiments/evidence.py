"""Where a gain is lost on its way to the WER: likelihood and frame accuracy, on training speech and on `dev`.

    python -m experiments.evidence --root=LIBRISPEECH14 --workdir=DIR --systems=hlda,spam,hlda_mpe

The systems must be unadapted and share the tree of the first, which aligns the transcripts. Each is judged on the
same sample of frames. A frame is wrong if its aligned state is not the likeliest, under the states' training priors.
"""

import collections
import pathlib

import numpy as np
from absl import app, flags

from jaxpmm._src.cli import launch

_CONFIG = flags.DEFINE_string("config", "librispeech14", "A named config, or a file.")
_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A work folder. Its trained stages are reused.", required=True)
_SYSTEMS = flags.DEFINE_list("systems", None, "The baseline, and then the others.", required=True)
_FRAMES = flags.DEFINE_integer("frames", 20_000, "About how many frames of each set are judged.", lower_bound=1)
_STRIDE = 6  # Neighbouring frames say much the same.


def main(_: list[str]) -> None:
    from jaxpmm import load_config
    from jaxpmm._src.decoding.scorer import all_scores
    from jaxpmm._src.lattices import paths
    from jaxpmm._src.recogniser import finders
    from jaxpmm._src.recogniser.combination import branches_of
    from jaxpmm._src.report.tables import text_table
    from jaxpmm._src.runtime import run, stages
    from jaxpmm._src.runtime.plan import plan_of
    from jaxpmm._src.scoring.significance import relative_change

    plan, names = plan_of(load_config(_CONFIG.value, {"corpus.root": _ROOT.value})), _SYSTEMS.value
    context = run.context_of(plan, pathlib.Path(_WORKDIR.value, "cache"))
    experiment = run.Experiment(plan, context)
    for name in plan.lineage(names):
        experiment.stages(name)
    systems = {name: branches_of(experiment.model(name))[0] for name in names}
    first, scorings = systems[names[0]], {name: system.scoring() for name, system in systems.items()}
    for name, own in systems.items():
        if len(own.transforms) > 1 or own.acoustics.refinements or not own.tree.equals(first.tree):
            raise app.UsageError(f"{name} must be static, unadapted, and on the tree of {names[0]}")
    data = stages.resumed(context, experiment.keys(names[0])[-1].name, context.cache.folder)[1]
    log_priors = np.log(data.visits[0] + 1)

    table = {name: {"system": name} for name in names}
    for subset in ("train", "dev"):
        items = context.features.items(first.front, subset)
        items = items[:: max(1, sum(item.length for item in items) // (_STRIDE * _FRAMES.value))]
        align = finders.aligning([item.words for item in items])(first, first.search.options)
        # For each system and speaker: frames, wrong ones, and log-likelihood.
        sums = {name: collections.defaultdict(lambda: np.zeros(3)) for name in names}
        for i, item in enumerate(items):
            statics = item.statics()
            if not (path := align(i, scorings[names[0]](first.frames(statics)))):
                continue
            states = first.tree.labels.state[paths.frame_labels(path)][::_STRIDE]
            for name, own in systems.items():
                scores = all_scores(scorings[name](own.rows(statics)[::_STRIDE]))
                rest = own.projection.remainder(statics) / len(statics)
                fit = (scores[np.arange(len(states)), states] + rest).sum()
                sums[name][item.speaker] += len(states), ((scores + log_priors).argmax(1) != states).sum(), fit
        columns = {name: np.array(list(own.values())).T for name, own in sums.items()}
        for name, (frames, wrong, fit) in columns.items():
            table[name][f"{subset} log-likelihood"] = round(fit.sum() / frames.sum(), 2)
            table[name][f"{subset} wrong frames %"] = round(100 * wrong.sum() / frames.sum(), 1)
            table[name][f"{subset} change"] = None if name == names[0] else relative_change(wrong, columns[names[0]][1])
    print(text_table(list(table.values())), end="")


if __name__ == "__main__":
    launch.prepare()
    app.run(main)
