"""Reads a work folder's results: `results.json`, checked, and the hypotheses behind its figures."""

import json
import math
import pathlib
from collections.abc import Mapping
from typing import Any

from absl import logging

from jaxpmm._src import errors, work_folder
from jaxpmm._src.scoring import scoring
from jaxpmm._src.texts import transcripts

Systems = Mapping[str, Mapping[str, Any]]
"""The "systems" object of `results.json`."""

_SYSTEM_SIZES = ("gaussians", "parameters", "train_seconds")
_SET_COUNTS = ("wer", "errors", "words")
_SET_DETAILS = ("decode_seconds", "lm_scale", "insertion_penalty", "oracle_wer", "density", "log_likelihood")


def read_results(workdir: pathlib.Path) -> dict[str, Any]:
    """The contents of `results.json`, with absent fields filled in and None for a number that is not finite."""
    path = workdir / "results.json"
    try:
        results = json.loads(path.read_bytes(), parse_float=_finite, parse_constant=_finite)
        _check(results)
    except FileNotFoundError:
        raise errors.InputError("not found; give the work folder of a `jaxpmm run`", path) from None
    except OSError as error:
        raise errors.InputError(f"cannot be read: {error.strerror}", path) from None
    except json.JSONDecodeError as error:
        raise errors.InputError(f"damaged: {error.msg}", path, error.lineno) from None
    except (ValueError, RecursionError) as error:
        raise errors.InputError(f"damaged: {error}", path) from None
    return results


def ancestors(systems: Systems, name: str) -> list[str]:
    """The listed ancestors of a system, nearest first."""
    line = [name]
    while (parent := systems[line[-1]]["parent"]) in systems:
        _require(parent not in line, f"{parent!r} is its own ancestor")
        line.append(parent)
    return line[1:]


def read_scores(workdir: pathlib.Path, systems: Systems, set_name: str) -> tuple[dict[str, scoring.Score], list[str]]:
    """Scores again the hypotheses of each system that has a figure for a set, for their counts by utterance.

    Returns:
      The scores that agree with `results.json`, and why each of the others is left out.
    """
    scores, problems = {}, []
    try:
        references = _read(workdir, f"references/{set_name}.txt")
        speakers = None
        if (workdir / (name := f"references/{set_name}.utt2spk")).exists():
            speakers = {id: " ".join(fields) for id, fields in _read(workdir, name).items()}
    except errors.InputError as error:
        problems.append(str(error))
    else:
        for name, system in systems.items():
            if figures := system["sets"].get(set_name):
                try:
                    path = work_folder.hypotheses(name, set_name).as_posix()
                    scores[name] = _rescore(workdir, path, references, speakers, figures)
                except errors.InputError as error:
                    problems.append(str(error))
    for problem in problems:
        logging.warning("The report has no error analysis for %s", problem)
    return scores, problems


def _rescore(
    workdir: pathlib.Path,
    name: str,
    references: scoring.Texts,
    speakers: Mapping[str, str] | None,
    figures: Mapping[str, Any],
) -> scoring.Score:
    hypotheses = _read(workdir, name)
    recorded = figures["errors"], figures["words"]
    if hypotheses.keys() <= references.keys():
        score = scoring.score(references, hypotheses, speakers)
        if (score.errors, score.words) != recorded:
            score = scoring.score(*scoring.normalise(references, hypotheses), speakers)
        if (score.errors, score.words) == recorded:
            return score
    raise errors.InputError("does not give the errors that results.json records", name)


def _read(workdir: pathlib.Path, name: str) -> scoring.Texts:
    """Errors name the file within the work folder, as they go on a page that may be shared."""
    if not (workdir / name).is_file():
        raise errors.InputError("not found", name)
    try:
        texts = transcripts.read_transcripts(workdir / name)
    except errors.InputError as error:
        raise errors.InputError(error.cause, name, error.line) from None
    if not texts:
        raise errors.InputError("is empty", name)
    return texts


def _check(results: Any) -> None:
    _require(isinstance(results, dict) and isinstance(results.get("systems"), dict), 'it has no "systems" object')
    for name, system in results["systems"].items():
        _check_entry(name, system, _SYSTEM_SIZES)
        _require(isinstance(system.setdefault("parent", None), str | None), f"the parent of {name!r} is not a name")
        for key in ("sets", "curves"):
            system[key] = system.get(key) or {}
            _require(isinstance(system[key], dict), f'"{key}" of {name!r} is not an object')
        for set_name, figures in system["sets"].items():
            _check_entry(set_name, figures, _SET_COUNTS + _SET_DETAILS)
            for key in _SET_COUNTS:
                _require(figures[key] is not None, f'{name!r} has no "{key}" for {set_name!r}')
        system["criterion"] = system.get("criterion") or []
        for values in (system["criterion"], *system["curves"].values()):
            numbers = isinstance(values, list) and all(map(_is_number_or_none, values))
            _require(numbers, f"a curve of {name!r} is not a list of numbers")
    for name in results["systems"]:
        ancestors(results["systems"], name)


def _check_entry(name: str, entry: Any, numbers: tuple[str, ...]) -> None:
    path = pathlib.PurePath(name)
    _require(not path.is_absolute() and ".." not in path.parts, f"{name!r} names a place outside the work folder")
    _require(isinstance(entry, dict), f"{name!r} is not an object")
    for key in numbers:
        _require(_is_number_or_none(entry.setdefault(key, None)), f'"{key}" of {name!r} is not a number')


def _is_number_or_none(value: Any) -> bool:
    return value is None or (isinstance(value, int | float) and abs(value) < 1e300)


def _finite(text: str) -> float | None:
    return value if math.isfinite(value := float(text)) else None


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise ValueError(cause)
