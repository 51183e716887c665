"""Writes the manual's reference from the source. A test fails if the page differs.

python -m experiments.reference > docs/reference.md
"""

import dataclasses
import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from typing import Any

import jaxpmm
from jaxpmm._src.cli.main import COMMANDS, FLAGS
from jaxpmm._src.runtime import config
from jaxpmm._src.runtime.plan import Plan
from jaxpmm._src.steps.registry import BUILT_IN, KINDS

_HEAD = """# Reference

Every command, step, option and public name. `python -m experiments.reference` writes this page from the source, so
change the docstrings and not the page. Defaults are a step's own; `jaxpmm config --config=NAME` prints a config's.
"""


def _entries(doc: str | None) -> dict[str, str]:
    """The `name: meaning` entries of a docstring's Args and Attributes."""
    found = re.findall(r"^  (\w+): (.*(?:\n    .*)*)", inspect.cleandoc(doc or ""), re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in found}


def _summary(value: Any) -> str:
    return re.split(r"\n\n(?:Args|Attributes):", inspect.cleandoc(value.__doc__))[0]


def _options(options: Any, prefix: str = "") -> Iterator[str]:
    meanings = {k: v for kind in reversed(type(options).__mro__) for k, v in _entries(kind.__doc__).items()}
    for field in dataclasses.fields(options):
        value = getattr(options, field.name)
        if field.name not in meanings:
            raise ValueError(f"{type(options).__name__}.{field.name} has no meaning in its docstring")
        nested = dataclasses.is_dataclass(value)
        yield f"| `{prefix}{field.name}` | {'' if nested else f'`{value!r}`'} | {meanings[field.name]} |"
        yield from _options(value, f"{prefix}{field.name}.") if nested else ()


def _table(title: str, options: Any) -> Iterator[str]:
    yield from (f"### `{title}`", "", _summary(type(options)), "")
    if rows := list(_options(options)):
        yield from ("| option | default | meaning |", "| --- | --- | --- |", *rows, "")


def _signature(value: Any) -> str:
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values() if p.name[0] != "_"]
    return re.sub(
        r"FeatureOptions\(.*?\)", "FeatureOptions()", str(inspect.Signature([p for p in plain if p.name != "self"]))
    )


def _public(name: str, value: Any, level: str = "###") -> Iterator[str]:
    yield from (
        f"{level} `{name}{_signature(value)}`",
        "",
        re.sub(r"^  (\w+):", r"- `\1`:", inspect.cleandoc(value.__doc__), flags=re.MULTILINE),
        "",
    )
    for key, member in vars(value).items() if inspect.isclass(value) else ():
        if key[0] != "_" and inspect.isroutine(member := getattr(value, key)) and member.__doc__:
            yield from _public(f"{name}.{key}", member, "####")


def _lines() -> Iterator[str]:
    yield from (_HEAD, "## Commands", "")
    for name, command in COMMANDS.items():
        yield from (f"### `jaxpmm {name} {command.usage}`", "", command.summary, "")
        yield from (f"- `--{flag}`: {FLAGS[flag][2]}" for flag in command.flags)
        yield ""
    yield from ("## Sections of a config", "")
    for name, options in config.SECTIONS.items():
        yield from _table(name, options)
    yield from ("### Other keys", "", "| key | default | meaning |", "| --- | --- | --- |")
    yield from (f"| `{key}` | `{value!r}` | {_entries(Plan.__doc__)[key]} |" for key, value in config.VALUES.items())
    yield from ("", "## Steps", "")
    for kind in BUILT_IN:
        yield from _table(kind, KINDS[kind].options())
    for name in [
        "",
        *(f".{m.name}" for m in pkgutil.iter_modules(jaxpmm.__path__) if m.name[0] != "_" and not m.ispkg),
    ]:
        module = importlib.import_module(f"jaxpmm{name}")
        yield from (f"## `jaxpmm{name}`", "", str(module.__doc__).splitlines()[0], "")
        for member in module.__all__:
            yield from _public(member, getattr(module, member))


def page() -> str:
    return re.sub(r"\n{3,}", "\n\n", "\n".join(_lines()))


if __name__ == "__main__":
    print(page(), end="")
