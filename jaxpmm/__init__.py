"""Gaussian-mixture HMM speech recognisers with structured precisions, in JAX.

The public interface is the names in `__all__` here and in `jaxpmm.precision`, `jaxpmm.functional`
and `jaxpmm.io`. Everything under `jaxpmm._src` is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxpmm._src.errors import InputError
    from jaxpmm._src.estimators.hmm import HMM, fit_hmm
    from jaxpmm._src.estimators.mixture import Mixture, fit_mixture
    from jaxpmm._src.recipes.config import empty_config, load_config, step, system
    from jaxpmm._src.recipes.run import run
    from jaxpmm._src.recipes.sweep import sweep
    from jaxpmm._src.recogniser.recogniser import Recogniser, Speakers
    from jaxpmm._src.report.page import write_report
    from jaxpmm._src.search.scoring import score
    from jaxpmm._src.search.transcript import Span, Transcript

__version__ = "0.1.0"
__all__ = [
    "HMM",
    "InputError",
    "Mixture",
    "Recogniser",
    "Span",
    "Speakers",
    "Transcript",
    "empty_config",
    "fit_hmm",
    "fit_mixture",
    "load_config",
    "run",
    "score",
    "step",
    "sweep",
    "system",
    "write_report",
]

# Names are imported on first use, so that `jaxpmm --help` need not wait for JAX.
_HOMES = {
    "errors": ("InputError",),
    "estimators.hmm": ("HMM", "fit_hmm"),
    "estimators.mixture": ("Mixture", "fit_mixture"),
    "recipes.config": ("empty_config", "load_config", "step", "system"),
    "recipes.run": ("run",),
    "recipes.sweep": ("sweep",),
    "recogniser.recogniser": ("Recogniser", "Speakers"),
    "report.page": ("write_report",),
    "search.scoring": ("score",),
    "search.transcript": ("Span", "Transcript"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxpmm._src.{module}"), name)
    if name in ("functional", "io", "precision"):
        return importlib.import_module(f"jaxpmm.{name}")
    raise AttributeError(f"module 'jaxpmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
