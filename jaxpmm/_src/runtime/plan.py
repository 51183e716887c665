"""A checked config, whose systems are composed from their names."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from jaxpmm._src import backend, work_folder
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.errors import InputError, nearest, require_one_of
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.recogniser.front import FrontOptions
from jaxpmm._src.runtime import config as configs
from jaxpmm._src.runtime.config import SECTIONS, VALUES
from jaxpmm._src.runtime.evaluation import TuningOptions
from jaxpmm._src.steps import compatibility
from jaxpmm._src.steps.registry import KINDS, CombinationOptions

_AFTER = ("discriminative", "family")  # The first that a chain has decides.


class Step(NamedTuple):
    """A section of a config. One that `stands_for` another, `after` some method, is no word of a name."""

    name: str
    kind: str
    options: Any
    stands_for: str = ""
    after: str = ""


class Systems(dict[str, tuple[str, list[Step]]]):
    """Each system's parent and steps. A name that the config lacks is read as a system's, followed by a step's."""

    def __init__(self, named: Mapping[str, tuple[str, list[Step]]], steps: Mapping[str, Step], baseline: str):
        super().__init__(named)
        self._steps, self._baseline = steps, baseline

    def _readings(self, name: str) -> Iterator[tuple[str, Step]]:
        """The ways to part a name into a parent and a last step, longest step first."""
        words = name.split("_")
        for start in range(not self._baseline, len(words)):
            if (last := self._steps.get("_".join(words[start:]))) and not last.after:
                yield "_".join(words[:start]) or self._baseline, last

    def _can_read(self, name: str) -> bool:
        return name in self or any(parent != name and self._can_read(parent) for parent, _ in self._readings(name))

    def __missing__(self, name: str) -> tuple[str, list[Step]]:
        if not self._can_read(name):
            words, start = [own.name for own in self._steps.values() if not own.after], name.rpartition("_")[0]
            near = nearest(name, [*self, *(f"{start}_{word}" for word in words if start and self._can_read(start))])
            raise InputError(
                f"the config has no system {name!r}{near} A name joins these steps by _: {', '.join(words)}"
            )
        parent, last = next(own for own in self._readings(name) if self._can_read(own[0]))
        if parent not in self and parent in self._steps and self._steps[parent].kind in ("discriminative", "sat"):
            parent = f"{self._baseline}_{parent}"  # The name that it usually has.
        methods = self.methods(parent)
        others = [own for own in self._steps.values() if own.stands_for == last.name and own.after in methods]
        last = min(others, key=lambda own: _AFTER.index(own.after), default=last)
        self._after(methods, name, last, chain=True)
        return parent, [last]

    @staticmethod
    def _after(methods: compatibility.Methods, name: str, step: Step, chain: bool = False) -> compatibility.Methods:
        try:
            return compatibility.after(methods, step.name, step.kind, step.options, chain)
        except InputError as error:
            raise InputError(f"there can be no system {name}: {error}") from None

    def methods(self, name: str, path: tuple[str, ...] = ()) -> compatibility.Methods:
        """What a system will have. It is an error if one of its steps cannot follow those before."""
        if name in path:
            raise InputError(f"the system {name} is its own ancestor: {' <- '.join([*path, name])}")
        parent, steps = self[name]
        methods = self.methods(parent, (*path, name)) if parent else frozenset()
        for own in steps:
            methods = self._after(methods, name, own)
        return methods


class Plan(NamedTuple):
    """A checked config.

    Attributes:
      schedule: The systems that run by default.
      sets: The sets to score; by default all.
      train_on_dev: Whether to train on `dev` too. Nothing is tuned then, and each step keeps its last update.
      conditioning: For splines: a file of `id value ...` lines, or an `.ark`. The default is `features.snr`.
      backend: "jax", "host", or "auto" for the host on a CPU and JAX on an accelerator.
      rescore: A system whose lattices of `dev` are rescored, in place of a search, by all that share its graph.
      baseline: The system from which a chain starts, if its name does not start with a system's.
      systems: Each one's parent and steps.
      config: What it was made from.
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
    baseline: str
    systems: Systems
    config: ConfigDict

    def combination(self, name: str) -> CombinationOptions | None:
        return next((s.options for s in self.systems[name][1] if s.kind == "combination"), None)

    def lineage(self, names: Sequence[str], path: tuple[str, ...] = ()) -> list[str]:
        """These systems and all that they need, each after what it needs."""
        order: list[str] = []
        for name in names:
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
            self.systems.methods(name)
        return list(dict.fromkeys(order))


def step_of(name: str, section: Mapping[str, Any], hours: float, encoder: bool) -> Step:
    """From a section that has its `kind`."""
    options = {key: value for key, value in section.items() if key != "kind"}
    configs.step(section["kind"])
    return Step(name, section["kind"], configs.build(KINDS[section["kind"]].options(), options, name, hours, encoder))


def plan_of(config: ConfigDict, hours: float = 4.0) -> Plan:
    """Checks every key and value, before any work. The rules among them are applied to so many hours of speech."""
    values, steps, systems = configs.empty_config().to_dict() | config.to_dict(), {}, {}
    sections = {name: configs.build(default, values[name], name) for name, default in SECTIONS.items()}

    def depth(name: str, seen: tuple[str, ...] = ()) -> int:
        like = values[name].get("like") if isinstance(values.get(name), dict) and name not in seen else None
        return 1 + depth(like, (*seen, name)) if isinstance(like, str) else 0

    # A variant comes after what it is like, so that a mistake is named where it was made.
    for name, section in sorted(values.items(), key=lambda item: depth(item[0])):
        if name not in (*SECTIONS, *VALUES, "systems", "sweep"):
            if not isinstance(section, dict) or "kind" not in (whole := configs.resolved(values, name)):
                raise InputError(f"the config has no key {name}{nearest(name, [*SECTIONS, *VALUES])}")
            steps[name], word = step_of(name, whole, hours, bool(sections["features"].encoder)), name
            if "after" in section:
                require_one_of(f"config.{name}.after", section["after"], _AFTER)
                while "after" in values[word]:
                    word = values[word]["like"]
                steps[name] = steps[name]._replace(stands_for=word, after=section["after"])
    require_one_of("config.backend", values["backend"], backend.NAMES)
    for name, entry in values["systems"].items():
        if not re.fullmatch(r"\w[\w+-]*", name) or name in work_folder.RESERVED:
            taken = ", ".join(work_folder.RESERVED)
            raise InputError(f"{name!r} cannot name a system: use letters, digits, _, + and -, and none of {taken}")
        for missing in set(entry["steps"]) - set(steps):
            raise InputError(
                f"the system {name} names the step {missing!r}, which the config lacks{nearest(missing, steps)}"
            )
        systems[name] = entry["parent"], [steps[part] for part in entry["steps"]]
    sections |= {name: configs.like(default, values[name], name) for name, default in VALUES.items()}
    plan = Plan(**sections, systems=Systems(systems, dict(sorted(steps.items())), values["baseline"]), config=config)
    plan.lineage([plan.rescore] if plan.rescore else [])
    return plan
