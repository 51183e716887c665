"""Families by name, as configs and saved models refer to them."""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from jaxpmm._src import precision
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.gaussians.family import Family

_F = TypeVar("_F", bound=type[Family])
_FAMILIES: dict[str, type[Family]] = {}


def register_family(name: str) -> Callable[[_F], _F]:
    """A class decorator that makes a family known as `name`."""

    def register(cls: _F) -> _F:
        known = _FAMILIES.get(name, cls)
        # The same class may be defined again, as when a notebook's cell is run twice.
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise InputError(f"the family name {name!r} is taken by {known.__module__}.{known.__qualname__}")
        _FAMILIES[name] = cls
        return cls

    return register


def family_names() -> list[str]:
    """The registered names. Every file of this package is imported, so a new one needs no listing."""
    for module in pkgutil.iter_modules(precision.__path__):
        importlib.import_module(f"{precision.__name__}.{module.name}")
    return sorted(_FAMILIES)


def check_at_least(family: Family, **least: int) -> None:
    """Raises an `InputError` if one of the family's options is below its least value."""
    for option, bound in least.items():
        if getattr(family, option) < bound:
            raise InputError(
                f"{type(family).__name__}'s {option} must be at least {bound}, not {getattr(family, option)}"
            )


def family_from_spec(spec: Mapping[str, Any]) -> Family:
    """Builds a family from its name and options, such as `{"name": "spam", "order": 80}`."""
    options = dict(spec)
    if "name" not in options:
        raise InputError(f"a family needs a 'name', one of {', '.join(family_names())}")
    name = options.pop("name")
    require_one_of("the family", name, family_names())
    defaults = {field.name: field.default for field in dataclasses.fields(_FAMILIES[name])}
    for option, value in options.items():
        require_one_of(f"an option of {name}", option, list(defaults))
        wanted = type(defaults[option])
        if wanted in (bool, int, float, str) and type(value) is not wanted and (type(value), wanted) != (int, float):
            raise InputError(f"the {name} option {option!r} must be of type {wanted.__name__}, not {value!r}")
    return _FAMILIES[name](**options)


def family_spec(family: Family) -> dict[str, Any]:
    """The inverse of `family_from_spec`, fit for JSON."""
    for name, cls in _FAMILIES.items():
        if type(family) is cls:
            return {"name": name, **dataclasses.asdict(family)}
    raise InputError(f"{type(family).__name__} has no name; decorate it with register_family")
