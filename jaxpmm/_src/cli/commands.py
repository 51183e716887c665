"""The commands. Each imports what it needs, so that `score` and `report` start without JAX."""

import contextlib
import pathlib
import tempfile

from absl import flags

from jaxpmm._src.cli import launch
from jaxpmm._src.recogniser import files

Overrides = dict[str, str]


def run(options: flags.FlagValues, _: list[str], overrides: Overrides) -> None:
    with launch.rehearsing():
        with launch.importing():
            from jaxpmm._src.cli import training
        training.run(options, overrides)


def sweep(options: flags.FlagValues, _: list[str], overrides: Overrides) -> int:
    from jaxpmm._src.cli import training

    return training.sweep(options, overrides)


def _reading_ahead(model: str | None, graphs: bool) -> contextlib.AbstractContextManager[None]:
    """Reads a system's model, and its own `graphs` if they will be searched, while JAX is imported."""
    from jaxpmm._src import storage

    if not model:
        return contextlib.nullcontext()
    folder = files.folder_of(model)
    return storage.reading_ahead([folder / files.MODEL_FILE, *(files.own_graphs(folder) if graphs else ())])


def decode(options: flags.FlagValues, inputs: list[str], _: Overrides) -> int:
    with launch.rehearsing(), _reading_ahead(options.model, graphs=not options.lexicon):
        with launch.importing():
            from jaxpmm._src.cli import transcribing
        with transcribing.chosen_backend(options):
            return transcribing.decode(options, inputs)


def align(options: flags.FlagValues, inputs: list[str], overrides: Overrides) -> int:
    with _reading_ahead(options.model, graphs=False):
        with launch.importing():
            from jaxpmm._src.cli import aligning, transcribing
        with transcribing.chosen_backend(options):
            return aligning.align(options, inputs, overrides)


def score(options: flags.FlagValues, paths: list[str], _: Overrides) -> None:
    from jaxpmm._src.cli import scoring

    scoring.score(options, paths)


def validate(options: flags.FlagValues, _: list[str], overrides: Overrides) -> int:
    from jaxpmm._src.corpora.corpus import check_corpus
    from jaxpmm._src.errors import InputError
    from jaxpmm._src.runtime.config import load_config
    from jaxpmm._src.runtime.plan import plan_of

    plan = plan_of(load_config(options.config, overrides))
    plan.lineage([*plan.schedule, *plan.systems])
    with tempfile.TemporaryDirectory() as scratch:
        problems = check_corpus(plan.corpus, pathlib.Path(scratch))
    for severity, path, line, cause in problems:
        print(f"{severity}: {InputError(cause, path, line)}")
    errors = sum(problem.severity == "error" for problem in problems)
    print(f"{errors} error(s), {len(problems) - errors} warning(s)")
    return int(errors > 0)


def config(options: flags.FlagValues, _: list[str], overrides: Overrides) -> None:
    from jaxpmm._src.report.tables import text_table
    from jaxpmm._src.runtime.config import flattened, load_config
    from jaxpmm._src.runtime.plan import plan_of

    loaded = load_config(options.config, overrides)
    plan, values = plan_of(loaded), loaded.to_dict()
    systems = [(name, plan.systems[name]) for name in plan.lineage([*plan.systems, *plan.schedule])]
    rows = [
        {"system": name, "parent": up or None, "steps": ", ".join(s.name for s in own)} for name, (up, own) in systems
    ]
    print(text_table(rows))
    print("\n".join(f"{key} = {value!r}" for key, value in flattened(values).items() if not key.startswith("systems.")))


def report(_: flags.FlagValues, paths: list[str], __: Overrides) -> None:
    from jaxpmm._src.report.page import write_report

    print(write_report(pathlib.Path(paths[0])))
