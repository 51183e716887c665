"""What is needed to write a step of your own. See docs/extending.md."""

from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.registry import register_step
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.alignment import realigned
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.ml import iterate, statistics, updated

__all__ = ["Data", "Report", "System", "iterate", "realigned", "register_step", "statistics", "updated"]
