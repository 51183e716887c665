"""Names the code behind a piece of work, so that a change makes that work run again.

jaxpmm's own code is named by the source of all that it imports. A user's is too, and also by the values that it holds:
they may come from a notebook, an argument or a file. What cannot be named gets a new name each time.
"""

import ast
import functools
import hashlib
import importlib.util
import inspect
import io
import os
import pathlib
import pickle
import secrets
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

from jaxpmm._src import sources
from jaxpmm._src.sources import Manifest

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__annotations__", "__slotnames__", "_abc_impl", "__builtins__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__loader__", "__spec__"}


def _is_installed(path: str) -> bool:
    return path.startswith(_LIBRARIES) or "site-packages" in path


def _is_users(module: str) -> bool:
    """A config file's module is not in `sys.modules`."""
    if module.partition(".")[0] in ("jaxpmm", *sys.stdlib_module_names):
        return False
    found = sys.modules.get(module)
    return not found or module == "__main__" or not _is_installed(getattr(found, "__file__", None) or _LIBRARIES[0])


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(own) for own in code.co_consts if inspect.iscode(own)))


class _Values(pickle.Pickler):
    """Writes out a value, with the user's functions, classes and modules by what they hold and not by their names."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.fast, self.files, self.modules, self._seen = True, set[str](), set[str](), list[Any]()

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if inspect.iscode(value):
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
        if isinstance(value, property | functools.cached_property):
            return [getattr(value, name, None) for name in ("fget", "func")]
        if not (inspect.isfunction(value) or inspect.isclass(value) or inspect.ismodule(value)):
            wrapped = getattr(value, "__dict__", {}).get("__wrapped__", getattr(value, "__func__", None))
            parts = [own for own in getattr(value, "__dict__", {}).values() if callable(own)]  # As of `jax.jit`.
            return wrapped and (wrapped, getattr(value, "__self__", None), parts)
        if known := [number for number, own in enumerate(self._seen) if own is value]:
            return known
        self._seen.append(value)
        return self._function(value) if inspect.isfunction(value) else self._namespace(value)

    def _function(self, function: types.FunctionType) -> Any:
        code, scope = function.__code__, function.__globals__
        held = [cell.cell_contents for cell in function.__closure__ or ()], function.__defaults__
        if not _is_users(module := scope.get("__name__", "__main__")):
            return module, code.co_qualname, held if "<locals>" in code.co_qualname else None
        self.files.add(code.co_filename)
        self.modules.add(module)
        named = {name: scope[name] for name in sorted(_names(code) & scope.keys())}
        return code, held, function.__kwdefaults__, vars(function), named

    def _namespace(self, value: Any) -> Any:
        if not _is_users(module := value.__name__ if inspect.ismodule(value) else value.__module__):
            return module, value.__name__
        self.modules.add(module)
        return getattr(value, "__bases__", ()), {k: v for k, v in vars(value).items() if k not in _BOOKKEEPING}


def _imports(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level and node.module:
            yield node.module


def _users_sources(files: set[str], modules: set[str]) -> list[str]:
    """The files, the whole packages of the modules, and all that those import. An installed one gives its date."""
    found, pending, names = [], sorted(filter(os.path.isfile, files)), sorted(modules)
    done = {"jaxpmm", "__main__", *sys.stdlib_module_names}
    while pending or names:
        if pending and (path := pending.pop()) not in done:
            done.add(path)
            found.append(ast.dump(tree := ast.parse(pathlib.Path(path).read_bytes())))
            names += _imports(tree)
        elif names and (name := names.pop().partition(".")[0]) not in done and name.isidentifier():
            done.add(name)
            spec = importlib.util.find_spec(name)
            folders, origin = list(spec.submodule_search_locations or ()) if spec else [], spec and spec.origin
            if origin and (_is_installed(origin) or not origin.endswith(".py")):
                found.append(f"{name} {os.path.isfile(origin) and os.stat(origin).st_mtime_ns}")
            else:
                inside = (str(own) for folder in folders for own in pathlib.Path(folder).rglob("*.py"))
                pending += sorted(inside) or [origin] * bool(origin)  # type: ignore[list-item]
    return sorted(found)


def _users(root: Any) -> str:
    values = _Values(written := io.BytesIO())
    try:
        values.dump(root)
        return hashlib.sha256(
            written.getvalue() + ascii(_users_sources(values.files, values.modules)).encode()
        ).hexdigest()
    except Exception:  # Any object may refuse to be pickled, in a way of its own.
        return secrets.token_hex()


def of(*roots: Any) -> Manifest:
    """The code of these functions, classes and other callables. A user's may call any of jaxpmm."""
    manifest: Manifest = {}
    for root in roots:
        module = root.__globals__.get("__name__", "") if inspect.isfunction(root) else getattr(root, "__module__", "")
        if module.startswith("jaxpmm._src."):
            manifest |= sources.imported_by(module)
        else:
            name = getattr(root, "__name__", type(root).__name__)
            manifest |= sources.everything() | {name: manifest.get(name, "") + _users(root)}
    return dict(sorted(manifest.items()))


def changes(old: Manifest, new: Manifest) -> list[str]:
    """The names that differ."""
    return [name for name in new if old.get(name, new[name]) != new[name]] or sorted(old.keys() ^ new.keys())
