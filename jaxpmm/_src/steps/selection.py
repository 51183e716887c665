"""Choosing a discriminative step's update on `dev`, by rescoring lattices made once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from absl import logging

from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.lattice_pass import CriterionOptions, maker


class Selection(NamedTuple):
    """Keeps the first of the best updates offered, or the parent if that is better than them all.

    Without `dev` or `select_on_dev`, it keeps the last.
    """

    judge: Callable[[System], float] | None
    best: System
    report: Report
    wer: float = np.inf
    kept: int = 0
    offers: int = 0

    @classmethod
    def of(cls, parent: System, data: Data, options: CriterionOptions) -> "Selection":
        stage = maker(data, options)
        judge = data.supplies.judge(stage, parent) if options.select_on_dev and stage else None
        if judge is None:
            return cls(None, parent, Report())
        return cls(judge, parent, Report().add("dev_wer", wer := judge(parent), "rescored lattices"), wer)

    def offered(self, system: System) -> "Selection":
        wer = self.judge(system) if self.judge else np.inf
        report = self.report.add("dev_wer", wer, "rescored lattices") if self.judge else self.report
        new = self._replace(report=report, offers=self.offers + 1)
        better = wer < self.wer if self.kept else wer <= self.wer
        return new._replace(best=system, wer=wer, kept=new.offers) if better or not self.judge else new

    def result(self, report: Report) -> tuple[System, Report]:
        if self.kept:
            logging.info("  keeping update %d of %d", self.kept, self.offers)
        else:
            logging.warning("  every update has more errors on dev than the parent, so the parent is kept")
        return self.best, Report({**self.report.curves, **report.curves, "kept_update": [self.kept]}, report.data)
