"""Names the code that a piece of work can reach, so that an edit makes that work run again.

It reads bytecode, so comments, docstrings and layout do not count. From the given functions and classes it follows
every global that they name, within jaxpmm and the user's own files. It cannot know which object a method is called
on, so it takes that method of every class that it has met. It may thus reach too much, which costs only time.

Every system's scoring names the code of adaptation, subspaces and varying parameters, though few systems run it. So
those packages count only from the step that first names them.
"""

import dis
import functools
import hashlib
import inspect
import re
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.training.chunks import Chunk, Item
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.shelves import Scratch

Manifest = dict[str, str]  # A hash for each function and constant, by name.

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PASSED_IN = (*FORMAT.records.values(), Data, Scratch, Chunk, Item)  # Their methods are called without naming them.
_OPTIONAL = ("jaxpmm._src.adaptation", "jaxpmm._src.subspace", "jaxpmm._src.varying")
_MAKING = ("__init__", "__new__", "__post_init__")
_OPERATORS = ("__call__", "__add__", "__sub__", "__getitem__", "__setitem__")


def _is_ours(module: str) -> bool:
    """Whether a module is jaxpmm's or the user's. A config file's is not in `sys.modules`."""
    if module.startswith("jaxpmm") or module == "__main__" or module not in sys.modules:
        return True
    return not (getattr(sys.modules[module], "__file__", None) or _LIBRARIES[0]).startswith(_LIBRARIES)


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "")).rpartition(".")[0]


def _text(value: Any) -> str:
    """A constant as text that is the same in every process. A registry or a cache is not a constant."""
    if isinstance(value, tuple | frozenset):
        return str((sorted if isinstance(value, frozenset) else list)(map(_text, value)))
    if isinstance(value, re.Pattern):
        return value.pattern
    if isinstance(value, dict):
        return repr(value) if all(isinstance(item, str | int | float) for item in value.values()) else ""
    plain = isinstance(value, str | bytes | int | float | None) or hasattr(type(value), "__dataclass_fields__")
    return repr(value) if plain and " at 0x" not in repr(value) else ""


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname not in ("NOP", "EXTENDED_ARG"):
            yield instruction


class _Walk:
    def __init__(self, locked: set[str]) -> None:
        self.manifest: Manifest = {}
        self.locked, self.wanted = locked, set[str]()
        self._seen: dict[int, Any] = {}
        self._names: set[str] = set(_OPERATORS)
        self._classes = [kind for kind in _PASSED_IN if _package(kind) not in locked]

    def _record(self, name: str, text: str) -> None:
        hashes = {*self.manifest.get(name, "").split(), hashlib.sha256(ascii(text).encode()).hexdigest()[:12]}
        self.manifest[name] = " ".join(sorted(hashes))  # Lambdas share a name.

    def _function(self, function: types.FunctionType) -> None:
        parts, value, owner = [_text(function.__defaults__), _text(function.__kwdefaults__)], None, ""
        for step in _instructions(function.__code__):
            jump = step.opcode in dis.hasjrel
            parts.append(f"{step.opname} {step.argval > step.offset if jump else _text(step.argval)}")
            if step.opname == "LOAD_GLOBAL":
                value, owner = function.__globals__.get(step.argval), function.__module__
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and inspect.ismodule(value):
                owner = vars(value)["__name__"]
                value = getattr(value, step.argval, None) if _is_ours(owner) else None
            else:
                value = None
                self._names |= {step.argval} if step.opname in ("LOAD_ATTR", "LOAD_METHOD") else set()
            if value is not None and (text := _text(value)):
                self._record(f"{owner}.{step.argval}", text)
            self.visit(value, _package(function) == "jaxpmm._src.steps" or not _package(function).startswith("jaxpmm"))
        self._record(f"{function.__module__}.{function.__qualname__}", "\n".join(parts))
        for held in (*(function.__defaults__ or ()), *(cell.cell_contents for cell in function.__closure__ or ())):
            self.visit(held)

    def visit(self, value: Any, by_step: bool = False) -> None:
        if by_step:
            self.wanted.add(_package(value))
        if value is None or id(value) in self._seen or inspect.ismodule(value) or _package(value) in self.locked:
            return
        self._seen[id(value)] = value
        if inspect.isclass(value):
            if _is_ours(value.__module__):
                self._classes.append(value)
                self._members(value, _MAKING)
        elif isinstance(value, types.FunctionType) and _is_ours(value.__globals__.get("__name__", "")):
            self._function(value)
        else:  # What jit, Numba, partial, property and their like have wrapped.
            for name in ("__wrapped__", "py_func", "func", "fget", "__func__", "fun", "jvp", "_defn"):
                self.visit(getattr(value, name, None) if callable(value) or hasattr(value, "__get__") else None)

    def _members(self, kind: type, names: Any) -> None:
        for base in (base for base in kind.__mro__ if _is_ours(base.__module__)):
            for name in vars(base).keys() & names:
                if text := _text(vars(base)[name]):
                    self._record(f"{base.__module__}.{base.__qualname__}.{name}", text)
                self.visit(vars(base)[name])

    def finish(self) -> Manifest:
        size = -1
        while size < (size := len(self._seen) + len(self._names)):
            for kind in list(self._classes):
                self._members(kind, set(self._names))
        return dict(sorted(self.manifest.items()))


@functools.cache
def reached(*roots: Any, unlocked: frozenset[str] = frozenset()) -> Manifest:
    """The code that these functions and classes can run, with that of the optional packages that are `unlocked`."""
    walk = _Walk(set(_OPTIONAL) - unlocked)
    for root in roots:
        walk.visit(root, True)
    manifest = walk.finish()
    return reached(*roots, unlocked=unlocked | more) if (more := walk.wanted & walk.locked) else manifest


def unlocked_in(manifest: Manifest) -> frozenset[str]:
    return frozenset(package for package in _OPTIONAL if any(name.startswith(package) for name in manifest))


def changes(old: Manifest, new: Manifest) -> list[str]:
    """The names that differ, without their packages."""
    differing = [name for name in new if old.get(name, new[name]) != new[name]] or sorted(old.keys() ^ new.keys())
    return [name.removeprefix("jaxpmm._src.").removeprefix("<run_path>.") for name in differing]
