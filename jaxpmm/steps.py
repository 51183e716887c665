"""Training a model by hand, and writing a step of your own. See docs/extending.md."""

from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.lattices.competition import Competition
from jaxpmm._src.recogniser.projection import Projection
from jaxpmm._src.recogniser.system import Acoustics, Adaptive, Search, System
from jaxpmm._src.runtime.notebook import apply, lattices, training_data, with_lattices
from jaxpmm._src.steps.registry import register_step
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.alignment import realigned
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.ml import PairReader, iterate, statistics, updated

__all__ = [
    "Acoustics",
    "Adaptive",
    "Competition",
    "Data",
    "PairReader",
    "Pairs",
    "Projection",
    "Report",
    "Search",
    "System",
    "apply",
    "iterate",
    "lattices",
    "realigned",
    "register_step",
    "statistics",
    "training_data",
    "updated",
    "with_lattices",
]
