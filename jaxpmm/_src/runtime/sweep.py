"""Running a config at many points, which share the stages that they have in common.

`config.sweep.grid` holds (key, values) pairs, whose product is taken. `config.sweep.points` holds
dictionaries of overrides. With both, each of the points is crossed with the grid. `config.sweep.baseline` names a
system that runs before them, with no overrides, as the row that the others are compared with.
"""

import copy
import itertools
import json
import os
import pathlib
from collections.abc import Sequence
from typing import Any

from absl import logging
from ml_collections import ConfigDict

from jaxpmm._src import sources, work_folder
from jaxpmm._src.errors import InputError
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.runtime.config import override
from jaxpmm._src.runtime.plan import plan_of
from jaxpmm._src.runtime.run import run
from jaxpmm._src.scoring import significance
from jaxpmm._src.writer import Writer

Row = dict[str, Any]


def points_of(config: ConfigDict) -> list[dict[str, Any]]:
    try:
        grid = dict(config.sweep.grid)
        crossed = [dict(zip(grid, values)) for values in itertools.product(*grid.values())]
        points = [{**point, **cell} for point in config.sweep.points or [{}] for cell in crossed]
    except (TypeError, ValueError) as error:
        raise InputError(f"sweep.grid must hold (key, values) pairs, and sweep.points dictionaries: {error}") from None
    if points in ([], [{}]):
        raise InputError("the config declares no sweep: set sweep.grid or sweep.points")
    return [{"schedule": (baseline,)}, *points] if (baseline := config.sweep.get("baseline")) else points


def _run_point(
    config: ConfigDict, folder: pathlib.Path, systems: Sequence[str] | None, cache: pathlib.Path
) -> list[Row]:
    try:
        results = run(config, folder, systems, cache=cache)["systems"]
    except Exception as error:  # One point's fault must not cost the others.
        logging.warning("%s failed: %s", folder.name, error)
        return [{"status": f"failed: {type(error).__name__}: {error}"}]
    rows = []
    for name in results if list(systems or ()) == ["all"] else systems or config.schedule:
        sizes = {key: results[name][key] for key in ("gaussians", "parameters", "train_seconds")}
        sets = results[name]["sets"]
        figures = {f"{set_name}_wer": sets[set_name]["wer"] for set_name in sets}
        if "log_likelihood" in sets.get("dev", {}):
            figures["dev_log_likelihood"] = sets["dev"]["log_likelihood"]
        errors = {set_name: sets[set_name].get("speaker_errors", {}) for set_name in sets}
        rows.append({"system": name, **sizes, **figures, "status": "done", "speaker_errors": errors})
    return rows


def _compared(table: list[Row]) -> list[Row]:
    """Gives each row its change from the first, with a paired bootstrap interval over speakers."""
    counts = [row.pop("speaker_errors", {}) for row in table]
    for row, own in zip(table[1:], counts[1:]):
        for name, errors in own.items():
            baseline = counts[0].get(name, {})
            if errors.keys() == baseline.keys() and len(errors) >= significance.LEAST_SPEAKERS:
                row[f"{name}_change"] = str(
                    significance.relative_change(list(errors.values()), list(baseline.values()))
                )
    return table


def sweep(
    config: ConfigDict,
    workdir: str | os.PathLike[str],
    systems: Sequence[str] | None = None,
    *,
    job: int = 0,
    num_jobs: int = 1,
    cache: str | os.PathLike[str] | None = None,
) -> list[Row]:
    """Runs every `num_jobs`-th point from `job`, each in `workdir/points`. Returns the rows of all jobs so far."""
    if not 0 <= job < num_jobs:
        raise InputError(f"job must be from 0 to {num_jobs - 1}, not {job}")
    workdir, points = pathlib.Path(workdir), points_of(config)
    plan_of(config).lineage([name for name in systems or config.schedule if name != "all"])
    configs = [copy.deepcopy(config) for _ in points]
    for point, own in zip(points, configs):
        for key, value in point.items():
            override(own, key, value)
    folders = [workdir / "points" / FORMAT.digest(json.dumps(point, sort_keys=True))[:8] for point in points]
    common = list(systems or ()), sources.digest(__name__)
    stamps = [FORMAT.digest({k: v for k, v in own.to_dict().items() if k != "sweep"}, common) for own in configs]
    mine, writer = range(job, len(points), num_jobs), Writer()
    for folder in (workdir, *(folders[i] for i in mine)):
        work_folder.upgrade(folder)
    writer.require(folders[i] / "point.json" for i in mine)
    for i in mine:
        logging.info("point %d of %d: %s", i + 1, len(points), points[i])
        rows = _run_point(configs[i], folders[i], systems, pathlib.Path(cache or workdir / "cache"))
        record = {"format": 1, "point": points[i], "config": stamps[i], "rows": rows}
        writer.write(folders[i] / "point.json", json.dumps(record))
    table, keys = [], {key: None for point in points for key in point}  # Every setting comes before the figures.
    for point, folder, stamp in zip(points, folders, stamps):
        stored = json.loads((folder / "point.json").read_bytes()) if (folder / "point.json").exists() else {}
        table += [
            {"point": folder.name, **keys, **point, **row}
            for row in (stored["rows"] if stored.get("config") == stamp else [{"status": "waiting"}])
        ]
    return _compared(table)
