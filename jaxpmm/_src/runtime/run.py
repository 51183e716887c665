"""Running a config: train each system once, score those asked for, and keep the work folder's results."""

import dataclasses
import functools
import json
import operator
import os
import pathlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from absl import logging
from ml_collections import ConfigDict

from jaxpmm._src import backend, threads, work_folder
from jaxpmm._src.caching import cluster, fingerprint, workspace
from jaxpmm._src.corpora.conditioning import read_conditioning
from jaxpmm._src.corpora.corpus import load_corpus
from jaxpmm._src.errors import InputError, nearest
from jaxpmm._src.language import guessing
from jaxpmm._src.precision import registry
from jaxpmm._src.recogniser import aligner, files
from jaxpmm._src.recogniser.combination import Combination, Model, branches_of
from jaxpmm._src.recogniser.files import MODEL_FILE
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.types import UNTRANSCRIBED, Corpus
from jaxpmm._src.runtime import decodes, evaluation, long_recordings, preparation, stages
from jaxpmm._src.runtime.config import flattened
from jaxpmm._src.runtime.context import Context
from jaxpmm._src.runtime.plan import Plan, Step, plan_of
from jaxpmm._src.runtime.stages import Stage
from jaxpmm._src.steps.registry import KINDS
from jaxpmm._src.training import extraction
from jaxpmm._src.training.lattice_pass import CriterionOptions
from jaxpmm._src.writer import Writer

Results = dict[str, Any]

_JUDGED = 30  # Utterances of `dev`


def _corpus(plan: Plan, cache: workspace.Cache) -> Corpus:
    with cache.lock("corpus"):
        if not cluster.is_writer():
            cluster.barrier()  # The writer goes first, as a corpus may have to be generated.
        corpus = load_corpus(plan.corpus, cache.folder / "corpus", functools.partial(preparation.guesses, cache))
        if cluster.is_writer():
            cluster.barrier()
    if plan.train_on_dev:
        sets = dict(corpus.sets)
        sets["train"] = sorted(sets["train"] + sets.pop("dev"), key=lambda utterance: (utterance.speaker, utterance.id))
        corpus = dataclasses.replace(corpus, sets=sets)
    for name in set(plan.sets) - {"train", *corpus.scored}:
        raise InputError(f"the corpus has no set {name!r}{nearest(name, corpus.scored)}")
    if corpus.synthetic:
        logging.info("Synthetic data: %s", corpus.synthetic)
    return corpus


def context_of(plan: Plan, cache: pathlib.Path, corpus: Corpus | None = None) -> Context:
    store = workspace.Cache(cache)
    corpus = corpus or _corpus(plan, store)
    if not plan.conditioning:  # A user's values are for whole utterances.
        corpus = long_recordings.in_pieces(corpus, store)
    corpus = preparation.by_voice(corpus, store)
    ids = [utterance.id for members in corpus.sets.values() for utterance in members]
    conditioning = read_conditioning(plan.conditioning, ids) if plan.conditioning else None
    features = extraction.Features(corpus, store, plan.features, plan.front, conditioning)
    return Context(corpus, features, store, Graphs(corpus.lm, store.folder / "graphs"), plan.search)


class _Key(NamedTuple):
    """A stage's `name` in the cache joins a `recipe` of data and settings with its own and its ancestors' `code`."""

    name: str
    recipe: str
    code: fingerprint.Manifest


def _code(step: Step) -> fingerprint.Manifest:
    """What a step can run: its function, what wraps it and, as its options say, a family and a criterion."""
    options = step.options
    roots: list[Any] = [KINDS[step.kind].train or type(options), type(options), stages.train]
    if isinstance(getattr(options, "family", None), dict):
        roots.append(type(registry.family_from_spec(options.family)))
    if isinstance(options, CriterionOptions):
        roots.append(options.build().definition.objective)
    return workspace.code_of(*roots)


def _files_named(options: Any) -> list[Any]:
    """The stamp of each file that a step's options name."""
    values = flattened(dataclasses.asdict(options)).values()
    names = [name for value in values for name in (value if isinstance(value, tuple) else [value])]
    return [extraction.stamps(name) for name in names if isinstance(name, str) and os.path.isfile(name)]


class Experiment:
    """The systems of a plan. Each is named by a key that changes whenever anything that went into it does."""

    def __init__(self, plan: Plan, context: Context):
        self.plan, self.context = plan_of(plan.config, context.features.hours()), context
        self.sets = plan.sets or context.corpus.scored
        lexicon = {
            word: [[list(p.phones), p.probability] for p in entries] for word, entries in context.corpus.lexicon.items()
        }
        speech, front = context.features.set_key("train"), context.features.front_end()
        weights = [front.encoder] if front.encoder else []  # Its name may come to mean others.
        self._root = FORMAT.digest(speech, json.dumps(lexicon, sort_keys=True), plan.features, plan.front, *weights)
        self._dev = FORMAT.digest(
            "dev" in context.corpus.sets and context.features.set_key("dev"), context.graphs.key, plan.search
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
                "files": _files_named(step.options),
                "criterion": isinstance(step.options, CriterionOptions) and list(step.options.build().definition[1:]),
            }
            if step.kind == UNTRANSCRIBED and UNTRANSCRIBED in self.context.corpus.sets:
                needs["speech"] = self.context.features.fingerprints[UNTRANSCRIBED], self.context.graphs.key
                needs["search"] = self.plan.search
            recipe = f"{step.kind}-{FORMAT.digest(keys[-1].recipe, step.options, needs)}"
            earlier, own = [keys[-1], *branches], _code(step)
            code = functools.reduce(operator.or_, (key.code for key in earlier)) | own
            keys.append(_Key(workspace.name_of(step.kind, [recipe, *(key.name for key in earlier)], own), recipe, code))
        return keys

    def result_key(self, name: str) -> str:
        tests = [self.context.features.set_key(s) for s in sorted(self.context.corpus.sets)]
        scoring = workspace.code_of(Experiment)
        maker = [self.keys(self.plan.rescore)[-1].name] if self.plan.rescore else []
        return FORMAT.digest(self.keys(name)[-1].name, self._dev, tests, self.plan.tuning, scoring, *maker)

    def _side_jobs(self, step: Step, parent: _Key) -> list[Callable[[], object]]:
        """What scoring will need, and can be made beside a step that often leaves a core idle."""
        features = self.context.features
        if step.kind not in ("flat_start", "tree", "family") or threads.count() == 1 or cluster.size() > 1:
            return []
        if step.kind == "family":  # It keeps its parent's graphs.
            return decodes.graph_jobs(self.context, Stage.load(self.context.cache.folder / parent.name).system)
        front, sets = features.front_end(), ("dev",) if step.kind == "flat_start" else self.sets
        # An encoder takes far longer than the step, and needs its progress bar.
        return [features.job(front, name) for name in sets if name in features.corpus.sets and not front.encoder]

    def _train(self, name: str, step: Step, parent: _Key, key: _Key, folder: pathlib.Path) -> None:
        logging.info("%s: %s", name, step.name)
        self.context.cache.explain(f"  {step.name}", key.recipe, key.code)
        function = KINDS[step.kind].train
        assert function is not None
        with threads.meanwhile(self._side_jobs(step, parent)):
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
            return Stage.load(self.context.cache.folder / self.keys(name)[-1].name).system.configured(self.plan.search)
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


def _lines(lines: dict[str, Sequence[str]]) -> str:
    return "".join(" ".join([key, *words]) + "\n" for key, words in lines.items())


def _corpus_files(corpus: Corpus) -> dict[str, str]:
    """The text of the references and of the guessed words, by their names in the work folder."""
    found = {"guessed.txt": guessing.as_text(corpus.guessed)} if corpus.guessed else {}
    for name in corpus.scored:
        found[f"references/{name}.txt"] = _lines({u.id: u.words or () for u in corpus.sets[name]})
        found[f"references/{name}.utt2spk"] = _lines({u.id: [u.speaker] for u in corpus.sets[name]})
    return found


def _writer(plan: Plan, corpus: Corpus, workdir: pathlib.Path, systems: Sequence[str]) -> Writer:
    """A writer that has found nothing in the way of these systems' files."""
    names = ["results.json", *_corpus_files(corpus), *(f"{system}/{MODEL_FILE}" for system in systems)]
    names += [str(work_folder.hypotheses(system, name)) for system in systems for name in corpus.sets]
    writer = Writer([plan.corpus.lexicon, plan.corpus.lm, plan.conditioning])
    writer.require(workdir / name for name in names if cluster.is_writer())
    return writer


def _publish(
    context: Context, workdir: pathlib.Path, name: str, done: evaluation.Evaluation, graphs: Sequence[str]
) -> None:
    """Makes a system's folder a whole recogniser, and removes what we wrote for an earlier model."""
    folder, writer = workdir / name, Writer()
    writer.remove([*files.remade(folder), *workdir.glob(str(work_folder.hypotheses(name, "*")))])
    writer.write(folder / MODEL_FILE, FORMAT.dumps({"model": done.model, "lm": context.corpus.lm}))
    for graph in graphs:
        writer.link(context.cache.folder / "graphs" / graph, folder / graph)
    for set_name, lines in done.hypotheses.items():
        writer.write(workdir / work_folder.hypotheses(name, set_name), _lines(dict(lines)))


def _earlier_results(workdir: pathlib.Path, plan: Plan) -> Results:
    """Those systems of earlier runs that this config has too."""

    def is_known(name: str) -> bool:
        try:
            return (workdir / name / MODEL_FILE).exists() and bool(plan.lineage([name]))
        except InputError:
            return False

    try:
        systems = json.loads((workdir / "results.json").read_bytes())["systems"]
        return {name: dict(own) for name, own in systems.items() if is_known(name)}
    except (OSError, ValueError, KeyError, TypeError):
        return {}  # They can all be made again from the cache.


def _require_fit(context: Context, system: System) -> None:
    """Stops a run at its first system if the transcripts of `dev` do not fit their sound."""
    known = context.corpus.lexicon
    some = [
        dataclasses.replace(own, words=tuple(word if word in known else "[unknown]" for word in own.words or ()))
        for own in aligner.spread(context.corpus.sets["dev"], _JUDGED)
    ]
    with backend.using("host"):
        evidence = aligner.Aligner(system, context.features.conditioning, "").evidence(some)
    aligner.require_fit(evidence)


def _build(experiment: Experiment, workdir: pathlib.Path, name: str, scored: bool, earlier: Results | None) -> Results:
    context, stages = experiment.context, experiment.stages(name)
    sets = dict.fromkeys([*(experiment.sets if scored else ()), *(earlier["sets"] if earlier else ())])
    written = all((workdir / work_folder.hypotheses(name, s)).exists() for s in sets)
    if earlier and set(sets) <= set(earlier["sets"]) and written:
        return earlier
    done, graphs = evaluation.Evaluation(experiment.model(name), {}, {}), []
    if not earlier and not experiment.plan.systems[name][0] and "dev" in context.corpus.sets:
        _require_fit(context, branches_of(done.model)[0])
    if sets:
        done = evaluation.evaluate(context, done.model, list(sets), experiment.plan.tuning, experiment.maker())
        graphs = decodes.build_graphs(context, done.model)
        logging.info("%s: %s", name, ", ".join(f"{s} WER {f['wer']:.2f}%" for s, f in done.figures.items()))
    cluster.on_writer(lambda: _publish(context, workdir, name, done, graphs))
    model, figures = done.model, done.figures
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
    named = [*plan.systems, *plan.schedule] if list(systems or ()) == ["all"] else list(systems or plan.schedule)
    order = plan.lineage(named)
    with workspace.claim(workdir), backend.using(plan.backend):
        logging.info("Running with the %s", backend.describe())
        store = workspace.Cache(pathlib.Path(cache or workdir / "cache"))
        corpus = corpus or _corpus(plan, store)
        writer = _writer(plan, corpus, workdir, order)
        context = context_of(plan, store.folder, corpus)
        experiment, corpus = Experiment(plan, context), context.corpus
        earlier = cluster.on_writer(lambda: _earlier_results(workdir, plan))
        done = {name: own for name, own in earlier.items() if own.get("key") == experiment.result_key(name)}
        results = {
            "format": work_folder.VERSION,
            "corpus": plan.corpus.kind,
            "synthetic": corpus.synthetic,
            "systems": done,
        }

        def write_results() -> None:
            writer.write(workdir / "results.json", json.dumps(results, indent=1) + "\n")

        if cluster.is_writer():
            write_results()
            for name, text in _corpus_files(corpus).items():
                writer.write(workdir / name, text)
        for name in order:
            done[name] = _build(experiment, workdir, name, name in named, done.get(name))
            cluster.on_writer(write_results)
            context.graphs.release()
    return results
