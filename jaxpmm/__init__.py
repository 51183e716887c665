"""Gaussian-mixture HMM speech recognisers with structured precisions, in JAX.

The public interface is the names in `__all__` here and in the modules beside this file, all of which
docs/reference.md lists. Everything under `jaxpmm._src` is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxpmm._src.errors import InputError
    from jaxpmm._src.estimators.hmm import HMM, fit_hmm
    from jaxpmm._src.estimators.mixture import Mixture, fit_mixture
    from jaxpmm._src.recogniser.recogniser import Recogniser
    from jaxpmm._src.recogniser.speakers import Speakers
    from jaxpmm._src.records.timed import Mismatch, Span, Transcript
    from jaxpmm._src.report.page import write_report
    from jaxpmm._src.runtime.config import by_hours, empty_config, load_config, step, system, variant
    from jaxpmm._src.runtime.run import run
    from jaxpmm._src.runtime.sweep import sweep
    from jaxpmm._src.scoring.scoring import score

__version__ = "0.1.0"
__all__ = [
    "HMM",
    "InputError",
    "Mismatch",
    "Mixture",
    "Recogniser",
    "Span",
    "Speakers",
    "Transcript",
    "by_hours",
    "empty_config",
    "fit_hmm",
    "fit_mixture",
    "load_config",
    "run",
    "score",
    "step",
    "sweep",
    "system",
    "variant",
    "write_report",
]

# Names are imported on first use, so that `jaxpmm --help` need not wait for JAX.
_HOMES = {
    "errors": ("InputError",),
    "estimators.hmm": ("HMM", "fit_hmm"),
    "estimators.mixture": ("Mixture", "fit_mixture"),
    "runtime.config": ("by_hours", "empty_config", "load_config", "step", "system", "variant"),
    "runtime.run": ("run",),
    "runtime.sweep": ("sweep",),
    "recogniser.recogniser": ("Recogniser",),
    "recogniser.speakers": ("Speakers",),
    "report.page": ("write_report",),
    "scoring.scoring": ("score",),
    "records.timed": ("Mismatch", "Span", "Transcript"),
}
_MODULES = "adaptation discriminative features functional hmm io precision steps varying verification"


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxpmm._src.{module}"), name)
    if name in _MODULES.split():
        return importlib.import_module(f"jaxpmm.{name}")
    raise AttributeError(f"module 'jaxpmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
