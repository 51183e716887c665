"""Running a config: train each system once, score those asked for, and keep the work folder's results."""

import dataclasses
import functools
import json
import operator
import os
import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from absl import logging
from ml_collections import ConfigDict

from jaxpmm._src import backend, storage, threads
from jaxpmm._src.data.conditioning import read_conditioning
from jaxpmm._src.data.corpus import load_corpus
from jaxpmm._src.data.types import Corpus
from jaxpmm._src.errors import InputError, nearest
from jaxpmm._src.precision import registry
from jaxpmm._src.recogniser.files import MODEL_FILE
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import FrontEnd
from jaxpmm._src.recogniser.system import Combination, Model, System, branches_of
from jaxpmm._src.runtime import decodes, evaluation, extraction, fingerprint, long_recordings, stages, workspace
from jaxpmm._src.runtime.config import Plan, Step, plan_of
from jaxpmm._src.runtime.context import Context
from jaxpmm._src.runtime.stages import Stage
from jaxpmm._src.steps.registry import KINDS
from jaxpmm._src.training import cluster
from jaxpmm._src.training.lattice_pass import CriterionOptions

Results = dict[str, Any]


def _corpus(plan: Plan, cache: workspace.Cache) -> Corpus:
    with cache.lock("corpus"):
        if not cluster.is_writer():
            cluster.barrier()  # The writer goes first, as a corpus may have to be generated.
        corpus = load_corpus(plan.corpus, cache.folder / "corpus")
        if cluster.is_writer():
            cluster.barrier()
    if plan.train_on_dev:
        sets = dict(corpus.sets)
        sets["train"] = sorted(sets["train"] + sets.pop("dev"), key=lambda utterance: (utterance.speaker, utterance.id))
        corpus = dataclasses.replace(corpus, sets=sets)
    for name in set(plan.sets) - set(corpus.sets):
        raise InputError(f"the corpus has no set {name!r}{nearest(name, corpus.sets)}")
    if corpus.synthetic:
        logging.info("Synthetic data: %s", corpus.synthetic)
    return corpus


def context_of(plan: Plan, cache: pathlib.Path, corpus: Corpus | None = None) -> Context:
    store = workspace.Cache(cache)
    corpus = corpus or _corpus(plan, store)
    if not plan.conditioning:  # A user's values are for whole utterances.
        corpus = long_recordings.in_pieces(corpus, store)
    ids = [utterance.id for members in corpus.sets.values() for utterance in members]
    conditioning = read_conditioning(plan.conditioning, ids) if plan.conditioning else None
    return Context(corpus, store, plan.features, plan.front, plan.search, conditioning)


class _Key(NamedTuple):
    """A stage's `name` in the cache joins a `recipe` of data and settings with its own and its ancestors' `code`."""

    name: str
    recipe: str
    code: fingerprint.Manifest


def _code(step: Step, unlocked: frozenset[str] = frozenset()) -> fingerprint.Manifest:
    """What a step can run: its function and, as its options say, a family, a criterion and the search of `dev`."""
    options = step.options
    roots: list[Any] = [KINDS[step.kind].train, type(options)]
    if step.kind == "flat_start":
        roots += [FrontEnd.extract, Context.front_end]
    if isinstance(getattr(options, "family", None), dict):
        roots.append(type(registry.family_from_spec(options.family)))
    if isinstance(options, CriterionOptions):
        roots.append(options.build().definition.objective)
        roots += [evaluation.rescoring_judge, *decodes.SEARCH] if options.select_on_dev else []
    return fingerprint.reached(*roots, unlocked=unlocked)


class Experiment:
    """The systems of a plan. Each is named by a key that changes whenever anything that went into it does."""

    def __init__(self, plan: Plan, context: Context):
        self.plan, self.context = plan, context
        self.sets = plan.sets or tuple(name for name in context.corpus.sets if name != "train")
        lexicon = {
            word: [[list(p.phones), p.probability] for p in entries] for word, entries in context.corpus.lexicon.items()
        }
        self._root = FORMAT.digest(
            context.set_key("train"), json.dumps(lexicon, sort_keys=True), plan.features, plan.front
        )
        self._dev = FORMAT.digest(
            "dev" in context.corpus.sets and context.set_key("dev"), context.graphs.key, plan.search
        )
        self.keys = functools.cache(self._keys)

    def _keys(self, name: str) -> list[_Key]:
        """The key of the system's parent, and of each of its steps."""
        parent, steps = self.plan.systems[name]
        keys = [self.keys(parent)[-1] if parent else _Key("", self._root, {})]
        for step in steps:
            branches = [self.keys(branch)[-1] for branch in getattr(step.options, "branches", ())]
            needs = {
                "dev": getattr(step.options, "select_on_dev", False) and self._dev,
                "genders": step.kind == "gender" and self.context.corpus.genders,
                "branches": [branch.recipe for branch in branches],
            }
            needs |= {"file": extraction.stamps(step.options.path)} if step.kind == "language" else {}
            recipe = f"{step.kind}-{FORMAT.digest(keys[-1].recipe, step.options, needs)}"
            code = functools.reduce(operator.or_, (key.code for key in (keys[-1], *branches)))
            code = code | _code(step, fingerprint.unlocked_in(code))
            keys.append(_Key(workspace.name_of(step.kind, recipe, code), recipe, code))
        return keys

    def result_key(self, name: str) -> str:
        tests = [self.context.set_key(s) for s in sorted(self.context.corpus.sets)]
        unlocked = fingerprint.unlocked_in(self.keys(name)[-1].code)
        scoring = fingerprint.reached(evaluation.evaluate, *decodes.SEARCH, unlocked=unlocked)
        maker = [self.keys(self.plan.rescore)[-1].name] if self.plan.rescore else []
        return FORMAT.digest(self.keys(name)[-1].name, self._dev, tests, self.plan.tuning, scoring, *maker)

    def _train(self, name: str, step: Step, parent: _Key, key: _Key, folder: pathlib.Path) -> None:
        logging.info("%s: %s", name, step.name)
        self.context.cache.explain(f"  {step.name}", key.recipe, key.code)
        function = KINDS[step.kind].train
        assert function is not None
        seconds = stages.train(self.context, function, step.options, parent.name, folder)
        logging.info("%s: %s took %.1f s", name, step.name, seconds)

    def stages(self, name: str) -> list[Stage]:
        """Trains what is missing of a system's own steps. Its ancestors must be there."""
        keys = self.keys(name)
        return [
            Stage.load(self.context.cache.entry(key.name, functools.partial(self._train, name, step, parent, key)))
            for step, parent, key in zip(self.plan.systems[name][1], keys, keys[1:])
            if step.kind != "combination"
        ]

    def maker(self) -> System | None:
        """The system whose lattices of `dev` others rescore, trained if need be."""
        if not self.plan.rescore:
            return None
        for name in self.plan.lineage([self.plan.rescore]):
            self.stages(name)
        return branches_of(self.model(self.plan.rescore))[0]

    def model(self, name: str) -> Model:
        """A trained system, with the config's search; or a combination, of branches tuned on `dev`."""
        options = self.plan.combination(name)
        if options is None:
            return Stage.load(self.context.cache.folder / self.keys(name)[-1].name).system.searching(self.plan.search)
        names = [self.plan.systems[name][0], *options.branches]
        branches = [
            branches_of(evaluation.evaluate(self.context, self.model(n), (), self.plan.tuning).model)[0] for n in names
        ]
        return Combination(
            tuple(branches),
            options.weights or (1.0,) * len(names),
            options.method,
            options.rescore,
            options.cross_adapt,
            supervise=options.supervise,
        )


def _write_lines(path: pathlib.Path, lines: dict[str, Sequence[str]]) -> None:
    storage.write_text(path, "".join(" ".join([key, *words]) + "\n" for key, words in lines.items()))


def _publish(
    context: Context, folder: pathlib.Path, model: Model, graphs: Sequence[str], hypotheses: dict[str, Any]
) -> None:
    """Makes `folder` a whole recogniser, and removes what an earlier model left there."""
    for path in [path for name in ("*.hyp", "graph-*", "grammar-*", "spelling-*") for path in folder.glob(name)]:
        path.unlink()
    FORMAT.save(folder / MODEL_FILE, {"model": model, "lm": context.corpus.lm})
    for name in graphs:
        workspace.link(context.cache.folder / "graphs" / name, folder / name)
    for name, lines in hypotheses.items():
        _write_lines(folder / f"{name}.hyp", lines)


def _earlier_results(experiment: Experiment, workdir: pathlib.Path) -> Results:
    """The systems of earlier runs that this config and corpus would make again."""
    try:
        systems = json.loads((workdir / "results.json").read_bytes())["systems"]
        known = [name for name in systems if name in experiment.plan.systems and (workdir / name / MODEL_FILE).exists()]
        return {
            name: systems[name]
            for name in known
            if experiment.plan.lineage([name]) and systems[name]["key"] == experiment.result_key(name)
        }
    except (OSError, ValueError, KeyError, TypeError):
        return {}  # They can all be made again from the cache.


def _build(experiment: Experiment, workdir: pathlib.Path, name: str, scored: bool, earlier: Results | None) -> Results:
    context, stages = experiment.context, experiment.stages(name)
    sets = dict.fromkeys([*(experiment.sets if scored else ()), *(earlier["sets"] if earlier else ())])
    if earlier and set(sets) <= set(earlier["sets"]) and all((workdir / name / f"{s}.hyp").exists() for s in sets):
        return earlier
    (model, figures, hypotheses), graphs = evaluation.Evaluation(experiment.model(name), {}, {}), []
    if sets:
        model, figures, hypotheses = evaluation.evaluate(
            context, model, list(sets), experiment.plan.tuning, experiment.maker()
        )
        graphs = decodes.build_graphs(context, model)
        logging.info("%s: %s", name, ", ".join(f"{s} WER {f['wer']:.2f}%" for s, f in figures.items()))
    cluster.on_writer(lambda: _publish(context, workdir / name, model, graphs, hypotheses))
    curves = {key: values for stage in stages for key, values in stage.curves.items()}
    for step, stage in zip(experiment.plan.systems[name][1], stages[:-1]):
        curves |= {f"{step.name}/{key}": values for key, values in stage.curves.items()}
    return {
        "parent": experiment.plan.systems[name][0] or None,
        "gaussians": sum(branch.num_gaussians for branch in branches_of(model)),
        "parameters": sum(branch.num_parameters for branch in branches_of(model)),
        "train_seconds": sum(stage.seconds for stage in stages),
        "sets": figures,
        **({"criterion": curves["criterion"]} if "criterion" in curves else {}),
        "curves": {key: values for key, values in curves.items() if not key.endswith("kept_update")},
        **({"kept_update": curves["kept_update"][0]} if "kept_update" in curves else {}),
        "states": branches_of(model)[0].tree.num_states,
        "key": experiment.result_key(name),
    }


def run(
    config: ConfigDict,
    workdir: str | os.PathLike[str],
    systems: Sequence[str] | None = None,
    *,
    cache: str | os.PathLike[str] | None = None,
) -> Results:
    """Builds systems and their ancestors in `workdir`, scores the named ones, and returns `results.json`.

    Args:
      config: From `load_config`.
      workdir: Finished stages in it are reused.
      systems: Their names, or ["all"]. The default is the config's schedule.
      cache: Where to keep the stages, if not in the work folder. Runs may share one.
    """
    return run_plan(plan_of(config), pathlib.Path(workdir), systems, cache)


@threads.single_blas
def run_plan(
    plan: Plan,
    workdir: pathlib.Path,
    systems: Sequence[str] | None,
    cache: str | os.PathLike[str] | None,
    corpus: Corpus | None = None,
) -> Results:
    """`run`, on the plan's own corpus unless one is given."""
    named = list(plan.systems) if list(systems or ()) == ["all"] else list(systems or plan.schedule)
    order = plan.lineage(named)
    with workspace.claim(workdir), backend.using(plan.backend):
        context = context_of(plan, pathlib.Path(cache or workdir / "cache"), corpus)
        experiment, corpus = Experiment(plan, context), context.corpus
        done = cluster.on_writer(lambda: _earlier_results(experiment, workdir))
        results = {
            "format": workspace.VERSION,
            "corpus": plan.corpus.kind,
            "synthetic": corpus.synthetic,
            "systems": done,
        }

        def write_results() -> None:
            storage.write_text(workdir / "results.json", json.dumps(results, indent=1) + "\n")

        if cluster.is_writer():
            write_results()
            for name in set(corpus.sets) - {"train"}:
                _write_lines(workdir / "references" / f"{name}.txt", {u.id: u.words or () for u in corpus.sets[name]})
                _write_lines(workdir / "references" / f"{name}.utt2spk", {u.id: [u.speaker] for u in corpus.sets[name]})
        for name in order:
            done[name] = _build(experiment, workdir, name, name in named, done.get(name))
            cluster.on_writer(write_results)
            context.graphs.release()
    return results
