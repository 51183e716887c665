"""Gaussian-mixture HMM speech recognisers with structured precisions, in JAX.

The public interface is the names in `__all__` here and in `jaxpmm.precision`, `jaxpmm.functional`
and `jaxpmm.io`. Everything under `jaxpmm._src` is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxpmm._src.errors import InputError
    from jaxpmm._src.recipes.config import empty_config, load_config, step, system
    from jaxpmm._src.recipes.run import run

__version__ = "0.1.0"
__all__ = ["InputError", "empty_config", "load_config", "run", "step", "system"]

# Names are imported on first use, so that `jaxpmm --help` need not wait for JAX.
_HOMES = {
    "errors": ("InputError",),
    "recipes.config": ("empty_config", "load_config", "step", "system"),
    "recipes.run": ("run",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxpmm._src.{module}"), name)
    raise AttributeError(f"module 'jaxpmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
