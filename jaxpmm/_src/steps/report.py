"""What a step hands back beside its system."""

import dataclasses
from collections.abc import Mapping

from absl import logging

from jaxpmm._src.training.data import Data
from jaxpmm._src.training.ml import Iteration


@dataclasses.dataclass(frozen=True)
class Report:
    """A step's account of its work.

    Attributes:
      curves: Its objectives, by name and iteration.
      data: The data as it leaves them, if it changed their alignments, transforms or speeds.
    """

    curves: Mapping[str, list[float]] = dataclasses.field(default_factory=dict)
    data: Data | None = None

    def add(self, name: str, value: float, detail: str = "") -> "Report":
        """The report with one more value of a curve, which is also logged."""
        values = [*self.curves.get(name, ()), float(value)]
        logging.info("  %s %d: %.4f%s", name.replace("_", " "), len(values), value, detail and f"  ({detail})")
        return dataclasses.replace(self, curves={**self.curves, name: values})

    def after(self, iteration: Iteration) -> "Report":
        """The report with one more ML iteration."""
        return self.add("log_likelihood", iteration.log_likelihood, iteration.detail)

    def leaving(self, data: Data) -> "Report":
        """The report of a step that leaves these data to the next."""
        return dataclasses.replace(self, data=data)
