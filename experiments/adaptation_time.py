"""Plots WER against the seconds of speech that a speaker's transform is estimated from.

    python -m experiments.adaptation_time --root=LIBRISPEECH --workdir=DIR --output=docs/figures/adaptation.svg

Each speaker of `dev` is adapted to from their first seconds, without transcripts, and then all
their speech is decoded. Mean normalisation uses all of it at every point.
"""

import pathlib

import numpy as np
from absl import app, flags

from jaxpmm._src.cli import launch

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A work folder. Its trained stages are reused.", required=True)
_OUTPUT = flags.DEFINE_string("output", None, "The picture, SVG or PNG.", required=True)
_SECONDS = flags.DEFINE_list("seconds", "3,8,15,30,120,600", "The amounts of speech.")


def main(_: list[str]) -> None:
    from experiments.plots import plot_lines
    from jaxpmm import load_config, score
    from jaxpmm._src import ragged
    from jaxpmm._src.recogniser import finders, outputs, passes
    from jaxpmm._src.recogniser.combination import branches_of
    from jaxpmm._src.runtime import run
    from jaxpmm._src.runtime.plan import plan_of

    plan = plan_of(load_config("librispeech", {"corpus.root": _ROOT.value}))
    experiment = run.Experiment(plan, run.context_of(plan, pathlib.Path(_WORKDIR.value, "cache")))
    for name in plan.lineage(["hlda_sat"]):
        experiment.stages(name)
    (system,), finder = branches_of(experiment.model("hlda_sat")), finders.decoding(experiment.context.graphs)
    items = experiment.context.features.items(system.front, "dev")
    names, statics = [item.speaker for item in items], [item.statics() for item in items]
    starts = ragged.offsets_of([item.length for item in items])
    before = [starts[i] - starts[names.index(name)] for i, name in enumerate(names)]

    def wer(seconds: float) -> float:
        heard = [x[: max(0, round(100 * seconds) - start)] for x, start in zip(statics, before)]
        speakers = passes.adapt(system, passes.Speech(names, lambda _: heard), finder)
        found = outputs.search(system, passes.Speech(names, lambda _: statics), finder, speakers)
        said = [[system.dictionary.words[w.word] for w in outputs.words(system, row, False)] for row in found]
        result = score(
            {i.utterance.id: i.words for i in items}, {i.utterance.id: words for i, words in zip(items, said)}
        ).wer
        print(f"{seconds:5.0f} s: {result:.2f}%", flush=True)
        return result

    seconds = np.array(_SECONDS.value, float)
    lines = {
        "hlda_sat": (seconds, np.array([wer(x) for x in seconds])),
        "hlda, unadapted": (seconds, np.full(len(seconds), wer(0))),
    }
    plot_lines(_OUTPUT.value, lines, "seconds of adaptation speech", "dev WER (%)", log_x=True)


if __name__ == "__main__":
    launch.prepare()
    app.run(main)
