"""Configs: making, loading and overriding them.

A config is an `ml_collections.ConfigDict`. A section with a `kind` is a *step*, and one that is `like` another is a
*variant* of it. `plan` checks a config, and composes its systems.
"""

import ast
import dataclasses
import importlib
import pathlib
import runpy
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.errors import InputError, nearest
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.precision import registry
from jaxpmm._src.recogniser.front import FrontOptions
from jaxpmm._src.runtime.evaluation import TuningOptions
from jaxpmm._src.steps.registry import KINDS

SECTIONS = {
    "corpus": CorpusOptions(""),
    "features": FeatureOptions(),
    "front": FrontOptions(),
    "search": SearchOptions(),
    "tuning": TuningOptions(),
}
VALUES = {
    "schedule": (),
    "sets": (),
    "train_on_dev": False,
    "conditioning": "",
    "backend": "auto",
    "rescore": "",
    "baseline": "",
}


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
    values = dataclasses.asdict(build(KINDS[kind].options(), options, kind))
    values = merged(values, _rules(options))
    if isinstance(values.get("family"), dict):
        values["family"] = registry.family_spec(registry.family_from_spec(values["family"]))
    return ConfigDict({"kind": kind, **values}, type_safe=False)  # `build` checks the types, and allows a rule.


def variant(like: str, after: str = "", **changes: Any) -> ConfigDict:
    """A config's section for a step that has every option of the section `like`, however that is set, but these.

    With `after`, it takes that step's place in a chain whose earlier steps gave a "family" or were "discriminative".
    """
    return ConfigDict({"like": like, **({"after": after} if after else {}), **changes}, type_safe=False)


@dataclasses.dataclass(frozen=True)
class _Rule:
    hours: tuple[float, ...]
    values: tuple[float, ...]
    encoder: float | None

    def __repr__(self) -> str:
        more = "" if self.encoder is None else f", encoder={self.encoder}"
        return f"by_hours({dict(zip(self.hours, self.values))}{more})"

    def at(self, hours: float, encoder: bool) -> float:
        if encoder and self.encoder is not None:
            return self.encoder
        value = float(np.interp(np.log(max(hours, 1e-3)), np.log(self.hours), self.values))
        return round(value) if all(type(own) is int for own in self.values) else round(value, 4)


def by_hours(values: Mapping[float, float], encoder: float | None = None) -> Any:
    """A step's option that follows the hours of training speech, such as `by_hours({4: 6.0, 14: 3.0})`.

    Between the given hours it is interpolated in their logarithm, and beyond them it is held.
    With `features.encoder` set, it is `encoder`, if that is given.
    """
    if not values or min(values) <= 0:
        raise InputError(f"by_hours needs a value for each of some positive hours, not {values}")
    return _Rule(tuple(sorted(values)), tuple(values[hours] for hours in sorted(values)), encoder)


def _rules(options: Mapping[str, Any]) -> dict[str, Any]:
    nested = {name: _rules(own) for name, own in options.items() if isinstance(own, Mapping)}
    return nested | {name: own for name, own in options.items() if isinstance(own, _Rule)}


def merged(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    both = {name for name, own in changes.items() if isinstance(own, Mapping) and isinstance(old.get(name), Mapping)}
    return {**old, **changes, **{name: merged(old[name], changes[name]) for name in both}}


def resolved(values: Mapping[str, Any], name: str, path: tuple[str, ...] = ()) -> dict[str, Any]:
    """A section of a config's `values`, with all that it takes from those that it is like."""
    own = {key: value for key, value in values[name].items() if key not in ("like", "after")}
    if (other := values[name].get("like")) is None:
        return own
    if other in (*path, name) or not isinstance(values.get(other), Mapping):
        raise InputError(f"config.{name} cannot be like {other!r}{nearest(other, set(values) - {name, *path})}")
    return merged(resolved(values, other, (*path, name)), own)


def system(parent: str | None, *steps: str) -> ConfigDict:
    """An entry of `config.systems`: the parent, followed by the steps in the sections of these names."""
    return ConfigDict({"parent": parent or "", "steps": steps})


def build(default: Any, values: Mapping[str, Any], place: str, hours: float = 4.0, encoder: bool = False) -> Any:
    """The options `default`, with the `values` in place of its own."""
    names, changes = [field.name for field in dataclasses.fields(default)], {}
    for name, value in values.items():
        if name not in names:
            raise InputError(f"the config has no key {place}.{name}{nearest(name, names)}")
        old = getattr(default, name)
        value = value.to_dict() if isinstance(value, ConfigDict) else value
        nested = dataclasses.is_dataclass(old) and isinstance(value, Mapping)
        if isinstance(value, _Rule):
            value = value.at(hours, encoder)
        key = f"{place}.{name}"
        changes[name] = build(old, value, key, hours, encoder) if nested else like(old, value, key)
    try:
        return dataclasses.replace(default, **changes)
    except InputError as error:
        raise InputError(f"config.{place}: {error}") from None


def like(old: Any, value: Any, key: str) -> Any:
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
    old = values = config.to_dict()
    if path and isinstance(values.get(path[0]), dict):
        values[path[0]] = resolved(values, path[0])
    for depth, name in enumerate([*path, last]):
        known = list(old) if isinstance(old, dict) else []
        if name not in known:
            prefix = "".join(f"{part}." for part in path[:depth])
            raise InputError(
                f"the config has no key {prefix}{name}{nearest(prefix + name, [prefix + k for k in known])}"
            )
        old = old[name]
    if isinstance(old, dict):
        raise InputError(f"config.{key} is a section; set one of its keys: {', '.join(old)}")
    node, old = config, old.values[0] if isinstance(old, _Rule) else old
    for name in path:  # A variant may not yet have the section.
        if name not in node:
            node[name] = ConfigDict(type_safe=False)
        node = node[name]
    node[last] = (
        value if isinstance(value, _Rule) else like(old, _parse(old, value) if isinstance(value, str) else value, key)
    )


def load_config(name: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """A named config, or that of a Python file with a `get_config()`, with `overrides` such as {"mpe.tau": 100}.

    `NAME:TEXT` gives `get_config` that text as its argument.
    """
    folder = pathlib.Path(importlib.import_module("jaxpmm.configs").__path__[0])
    named = {path.stem: path.stem for path in sorted(folder.glob("[!_]*.py"))}
    named |= {f"study_{path.stem}": f"studies.{path.stem}" for path in sorted(folder.glob("studies/[!_]*.py"))}
    source, *arguments = [name] if pathlib.Path(name).is_file() else name.rsplit(":", 1)
    if source not in named and not pathlib.Path(source).is_file():
        raise InputError(f"is neither a file nor one of the configs {', '.join(named)}{nearest(source, named)}", name)
    try:
        module = f"jaxpmm.configs.{named.get(source)}"
        found = vars(importlib.import_module(module)) if source in named else runpy.run_path(source)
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
