"""Choosing a discriminative step's update on `dev`, by rescoring lattices made once."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Lattice, Scales
from jaxpmm._src.recogniser import finders, passes
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.scoring import scoring
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.chunks import Item
from jaxpmm._src.training.data import Data, Development
from jaxpmm._src.training.lattice_pass import CriterionOptions


def errors(lattice: Lattice | None, system: System, reference: Sequence[str], scales: Sequence[Scales]) -> np.ndarray:
    """The word errors of the best path under each of `scales`."""
    if lattice is None:
        return np.full(len(scales), len(reference))
    found = [tuple(word for word in lattice.word[paths.best_path(lattice, s)].tolist() if word) for s in scales]
    counts = {
        words: scoring.count_errors(reference, [system.dictionary.words[w] for w in words]).errors
        for words in set(found)
    }
    return np.array([counts[words] for words in found])


def rescored_wer(dev: Development, system: System) -> float:
    """A system's WER on lattices that another has found. It is the mean over a few scales, which is steadier."""
    grid = [dev.scales._replace(lm_scale=dev.scales.lm_scale * factor) for factor in (0.8, 0.9, 1.0, 1.1, 1.2)]
    score = system.scoring()

    def one(job: tuple[Item, list[tuple[Lattice | None, bool]]]) -> np.ndarray:
        item, ((lattice, of_first_pass),) = job
        if lattice is not None and not of_first_pass:
            rows = passes.rows_of(system, item.statics(), dev.speakers[item.speaker])
            lattice = finders.rescored(lattice, system, score(rows))
        return np.array([errors(lattice, system, item.words, grid).mean(), len(item.words)])

    jobs = (job for chunk in dev.chunks for job in zip(chunk.items, dev.lattices[chunk][0]))
    wrong, words = cluster.total(sum(threads.imap(one, jobs), np.zeros(2)))
    return 100 * wrong / max(words, 1)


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
        if data.dev is None or not options.select_on_dev:
            return cls(None, parent, Report())
        judge = functools.partial(rescored_wer, data.dev)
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
