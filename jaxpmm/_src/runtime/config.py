"""Configs: making, loading, overriding and checking them.

A config is an `ml_collections.ConfigDict`. A section with a `kind` is a *step*. `config.systems`
is the graph: each system names its parent, and the steps that lead from the parent to it.
"""

import ast
import dataclasses
import importlib
import pathlib
import pkgutil
import re
import runpy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from jaxpmm._src import backend, work_folder
from jaxpmm._src.data.options import CorpusOptions
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.errors import InputError, nearest, require_one_of
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.precision import registry
from jaxpmm._src.recogniser.front import FrontOptions
from jaxpmm._src.runtime.evaluation import TuningOptions
from jaxpmm._src.steps.registry import KINDS, CombinationOptions

SECTIONS = {
    "corpus": CorpusOptions(""),
    "features": FeatureOptions(),
    "front": FrontOptions(),
    "search": SearchOptions(),
    "tuning": TuningOptions(),
}
VALUES = {"schedule": (), "sets": (), "train_on_dev": False, "conditioning": "", "backend": "auto", "rescore": ""}


def empty_config() -> ConfigDict:
    """A config with default settings, and no steps or systems."""
    sections = {name: dataclasses.asdict(default) for name, default in SECTIONS.items()}  # type: ignore[call-overload]
    return ConfigDict(sections | VALUES | {"systems": {}, "sweep": {"grid": (), "points": (), "baseline": ""}})


def step(kind: str, **options: Any) -> ConfigDict:
    """A config's section for a step of this kind: every option, at its default unless given.

    A nested option is given as a dictionary of what changes, as in `lattices={"order": 2}`.
    """
    if kind not in KINDS:
        raise InputError(f"there is no kind of step {kind!r}{nearest(kind, KINDS)}")
    values = dataclasses.asdict(_build(KINDS[kind].options(), options, kind))
    if isinstance(values.get("family"), dict):
        values["family"] = registry.family_spec(registry.family_from_spec(values["family"]))
    return ConfigDict({"kind": kind, **values})


def system(parent: str | None, *steps: str) -> ConfigDict:
    """An entry of `config.systems`: the parent, followed by the steps in the sections of these names."""
    return ConfigDict({"parent": parent or "", "steps": steps})


def _build(default: Any, values: Mapping[str, Any], place: str) -> Any:
    """The options `default`, with the `values` in place of its own."""
    names, changes = [field.name for field in dataclasses.fields(default)], {}
    for name, value in values.items():
        if name not in names:
            raise InputError(f"the config has no key {place}.{name}{nearest(name, names)}")
        old = getattr(default, name)
        value = value.to_dict() if isinstance(value, ConfigDict) else value
        nested = dataclasses.is_dataclass(old) and isinstance(value, Mapping)
        changes[name] = _build(old, value, f"{place}.{name}") if nested else _like(old, value, f"{place}.{name}")
    try:
        return dataclasses.replace(default, **changes)
    except InputError as error:
        raise InputError(f"config.{place}: {error}") from None


def _like(old: Any, value: Any, key: str) -> Any:
    """`value` in the type of `old`, so that equal settings name the same cache entry."""
    if isinstance(old, tuple):
        values = tuple(value) if isinstance(value, list | tuple) else (value,)
        if old and isinstance(old[0], int | float) and not all(isinstance(item, int | float) for item in values):
            raise InputError(f"config.{key} must hold numbers, not {value!r}")
        return values
    if isinstance(old, float) and type(value) is int:
        return float(value)
    if isinstance(old, bool | int | float | str) and type(value) is not type(old):
        raise InputError(f"config.{key} must be of type {type(old).__name__}, not {value!r}")
    return value


def _parse(old: Any, text: str) -> Any:
    if isinstance(old, str):
        return text
    if isinstance(old, bool) or (old is None and text.lower() in ("true", "false")):
        return {"true": True, "1": True, "false": False, "0": False}.get(text.lower(), text)
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return tuple(filter(None, text.split(","))) if isinstance(old, tuple) else text


def override(config: ConfigDict, key: str, value: Any) -> None:
    """Sets `key`, such as "mpe.tau", which must exist. Text is read as the type that the key has."""
    *path, last = key.split(".")
    node = config
    for depth, name in enumerate([*path, last]):
        known = list(node.keys()) if isinstance(node, ConfigDict) else []
        if name not in known:
            prefix = "".join(f"{part}." for part in path[:depth])
            raise InputError(
                f"the config has no key {prefix}{name}{nearest(prefix + name, [prefix + k for k in known])}"
            )
        node = node[name] if depth < len(path) else node
    if isinstance(node[last], ConfigDict):
        raise InputError(f"config.{key} is a section; set one of its keys: {', '.join(node[last].keys())}")
    node[last] = _like(node[last], _parse(node[last], value) if isinstance(value, str) else value, key)


def load_config(name: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """A named config, or that of a Python file with a `get_config()`, with `overrides` such as {"mpe.tau": 100}.

    `NAME:TEXT` gives `get_config` that text as its argument.
    """
    package = importlib.import_module("jaxpmm.configs")
    named = [module.name for module in pkgutil.iter_modules(package.__path__) if module.name != "base"]
    source, *arguments = [name] if pathlib.Path(name).is_file() else name.rsplit(":", 1)
    if source not in named and not pathlib.Path(source).is_file():
        raise InputError(f"is neither a file nor one of the configs {', '.join(named)}{nearest(source, named)}", name)
    try:
        found = vars(importlib.import_module(f"jaxpmm.configs.{source}")) if source in named else runpy.run_path(source)
        config = found["get_config"](*arguments)
    except Exception as error:
        raise InputError(f"get_config() failed: {type(error).__name__}: {error}", name) from error
    for key, value in (overrides or {}).items():
        override(config, key, value)
    return config


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as one dictionary, whose keys are joined by dots."""
    parts = (flattened(v, f"{prefix}{k}.") if isinstance(v, Mapping) else {prefix + k: v} for k, v in values.items())
    return {key: value for part in parts for key, value in part.items()}


class Step(NamedTuple):
    name: str
    kind: str
    options: Any


class Plan(NamedTuple):
    """A checked config.

    Attributes:
      schedule: The systems that run by default.
      sets: The sets to score; by default all.
      train_on_dev: Whether to train on `dev` too. Nothing is tuned then, and each step keeps its last update.
      conditioning: For splines: a file of `id value ...` lines, or an `.ark`. The default is `features.snr`.
      backend: "jax", "host", or "auto" for the host on a CPU and JAX on an accelerator.
      rescore: A system whose lattices of `dev` are rescored, in place of a search, by all that share its graph.
      systems: Each one's parent and steps.
    """

    corpus: CorpusOptions
    features: FeatureOptions
    front: FrontOptions
    search: SearchOptions
    tuning: TuningOptions
    schedule: tuple[str, ...]
    sets: tuple[str, ...]
    train_on_dev: bool
    conditioning: str
    backend: str
    rescore: str
    systems: dict[str, tuple[str, list[Step]]]

    def combination(self, name: str) -> CombinationOptions | None:
        return next((s.options for s in self.systems[name][1] if s.kind == "combination"), None)

    def lineage(self, names: Sequence[str], path: tuple[str, ...] = ()) -> list[str]:
        """These systems and all that they need, each after what it needs."""
        order: list[str] = []
        for name in names:
            if name not in self.systems:
                raise InputError(f"the config has no system {name!r}{nearest(name, self.systems)}")
            if name in path:
                raise InputError(f"the system {name} is its own ancestor: {' <- '.join([*path, name])}")
            (parent, steps), combination = self.systems[name], self.combination(name)
            if bool(parent) == any(s.kind == "flat_start" for s in steps[:1]) or any(
                s.kind == "flat_start" for s in steps[1:]
            ):
                raise InputError(f"the system {name} needs either a parent or a first step of kind flat_start")
            needs = [parent] * bool(parent) + list(combination.branches if combination else ())
            order += [*self.lineage(needs, (*path, name)), name]
            if (combination and (len(steps) > 1 or not combination.branches)) or any(map(self.combination, needs)):
                raise InputError(
                    f"{name}: a combination is a system's only step, needs branches, and can have no children"
                )
        return list(dict.fromkeys(order))


def plan_of(config: ConfigDict) -> Plan:
    """Checks every key and value, before any work."""
    values, steps = empty_config().to_dict() | config.to_dict(), {}
    for name, section in values.items():
        if name not in (*SECTIONS, *VALUES, "systems", "sweep"):
            if not isinstance(section, dict) or "kind" not in section:
                raise InputError(f"the config has no key {name}{nearest(name, [*SECTIONS, *VALUES])}")
            kind = section.pop("kind")
            step(kind)
            steps[name] = Step(name, kind, _build(KINDS[kind].options(), section, name))
    require_one_of("config.backend", values["backend"], backend.NAMES)
    systems = {}
    for name, entry in values["systems"].items():
        if not re.fullmatch(r"\w[\w+-]*", name) or name in work_folder.RESERVED:
            taken = ", ".join(work_folder.RESERVED)
            raise InputError(f"{name!r} cannot name a system: use letters, digits, _, + and -, and none of {taken}")
        for missing in set(entry["steps"]) - set(steps):
            raise InputError(
                f"the system {name} names the step {missing!r}, which the config lacks{nearest(missing, steps)}"
            )
        systems[name] = entry["parent"], [steps[part] for part in entry["steps"]]
    if (maker := values["rescore"]) and maker not in systems:
        raise InputError(f"config.rescore names the system {maker!r}, which the config lacks{nearest(maker, systems)}")
    sections = {name: _build(default, values[name], name) for name, default in SECTIONS.items()}
    return Plan(
        **sections, **{name: _like(default, values[name], name) for name, default in VALUES.items()}, systems=systems
    )
