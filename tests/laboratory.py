"""Small end-to-end runs on the synthetic demo speech, laid out as a user's corpus."""

import os
import shutil
import subprocess
import sys

import filelock

import jaxpmm
from jaxpmm._src.corpora.corpus import load_corpus
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.runtime import run, stages
from jaxpmm._src.runtime.plan import plan_of

SMALL = {
    "front.vtln": False,
    "search.beam": 26.0,
    "search.lm_scale": 14.0,
    "sat.passes.min_frames": 500.0,
    "sat.passes.beam": 24.0,
    "mllr.passes.beam": 24.0,
    "hlda.method": "hlda",
    "front.normalise": "mean",
    "spam.extra_dimensions": 0,
    "features.num_ceps": 8,
    "mono.iterations": 6,
    "mono.gaussians": 100,
    "mono.max_components": 4,
    "hlda.dimension": 12,
    "hlda.splice": 2,
    "hlda.stc_iterations": (1,),
    "sat.transform_iterations": (2,),
    "spam.family.order": 14,
    **{
        f"{step}.{key}": value
        for step in ("tri", "hlda", "sat")
        for key, value in [("iterations", 4), ("leaves", 70), ("gaussians", 160), ("max_components", 4)]
    },
    **{f"{step}.iterations": 2 for step in ("mpe", "mmi", "spam", "fmpe")},
    "pmpe_keep.iterations": 1,
}


class Laboratory:
    def __init__(self, folder):
        self.folder, self.root, self.cache = folder, folder / "corpus", folder / "cache"
        folder.mkdir(exist_ok=True)
        with filelock.FileLock(folder / "lock"):
            if not (self.root / "lexicon.txt").exists():
                self._write_corpus()

    def _write_corpus(self):
        corpus = load_corpus(CorpusOptions("demo", size=0.6), self.folder / "generated")
        for name, utterances in corpus.sets.items():
            for utterance in utterances:
                path = self.root / name / utterance.speaker / f"{utterance.id}.wav"
                path.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(utterance.source, path)
                path.with_suffix(".txt").write_text(" ".join(utterance.words))
        lines = [" ".join([word, *entry.phones]) for word, entries in corpus.lexicon.items() for entry in entries]
        (self.root / "lexicon.txt").write_text("\n".join(lines))

    def config(self, overrides=()):
        return jaxpmm.load_config("custom", {"corpus.root": str(self.root), **SMALL, **dict(overrides)})

    def run(self, workdir, *systems, config=None):
        """The results of these systems. Stages that any test has trained are reused."""
        return jaxpmm.run(config or self.config(), workdir, systems, cache=self.cache)["systems"]

    def model(self, name):
        """The folder of a trained, scored system."""
        with filelock.FileLock(self.folder / f"{name}.lock"):
            self.run(self.folder / f"work-{name}", name)
        return self.folder / f"work-{name}" / name

    def hypotheses(self, name):
        return self.model(name).parent / "hypotheses" / name / "test.hyp"

    def resumed(self, name, folder):
        """A trained system and its data, as a further step would get them."""
        self.model(name)
        plan = plan_of(self.config())
        experiment = run.Experiment(plan, run.context_of(plan, self.cache))
        return stages.resumed(experiment.context, experiment.keys(name)[-1].name, folder)

    def flags(self, workdir, systems):
        settings = [f"--config.{key}={value}" for key, value in {"corpus.root": self.root, **SMALL}.items()]
        return ["run", "--config=custom", f"--workdir={workdir}", f"--systems={systems}", *settings]

    def start(self, words, environment=(), **options):
        """The command in a process of its own, with a compilation cache that these processes share."""
        variables = {
            **os.environ,
            "JAX_COMPILATION_CACHE_DIR": str(self.folder / "jax"),
            **dict(environment),
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-m", "jaxpmm", *map(str, words)], env=variables, **pipes, **options)

    @property
    def speaker(self):
        """The folder of one test speaker."""
        return min((self.root / "test").iterdir())
