"""Choosing a discriminative stage's iteration on `dev`, by rescoring lattices made once."""

import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.recipes import cluster, competitors, decodes, evaluation
from jaxpmm._src.recipes.context import Trained
from jaxpmm._src.recipes.dataset import Item
from jaxpmm._src.recipes.lattice_pass import CriterionOptions
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.recogniser import finders, passes
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.system import Speaker, System
from jaxpmm._src.search.lattice import Scales

# The errors are averaged over these multiples of the language-model scale, which steadies them.
_FACTORS = (0.8, 0.9, 1.0, 1.1, 1.2)


class Selection:
    """Keeps the first of the best systems offered. Without `dev` or `select_on_dev`, that is the last."""

    def __init__(self, trainer: Trainer, options: CriterionOptions):
        self._trainer, context = trainer, trainer.context
        self._best: tuple[float, int, System] = (np.inf, 0, trainer.system)
        self._offers = 0
        self._decoded = None
        if options.select_on_dev and "dev" in context.corpus.sets:
            origin = Trained.load(context.cache.folder / competitors.maker(trainer, options.lattices)).system
            self._decoded = decodes.decode(context, origin.searching(context.search), "dev")
            self._speakers = decodes.transforms(context, trainer.system, "dev")[0]
            self.measure(trainer.system)

    def measure(self, system: System) -> float:
        if self._decoded is None:
            return 0.0
        search, scoring = self._trainer.context.search, system.scoring()
        grid, origin = [Scales(search.lm_scale * f, search.insertion_penalty) for f in _FACTORS], self._decoded.model

        def one(job: tuple[Item, tuple[Hypothesis, ...], Speaker]) -> np.ndarray:
            item, ((lattice, source),), _ = job
            if lattice is not None and source is origin:
                rows = passes.rows_of(system, item.statics(), self._speakers[item.speaker])
                lattice = finders.rescored(lattice, system, scoring(rows))
            return np.array([evaluation.errors(lattice, system, item.words, grid).mean(), len(item.words)])

        errors, words = cluster.total(sum(threads.imap(one, self._decoded.hypotheses()), np.zeros(2)))
        self._trainer.log("dev_wer", 100 * errors / max(words, 1), "rescored lattices")
        return errors

    def offer(self, system: System) -> None:
        self._offers += 1
        if (errors := self.measure(system)) < self._best[0] or self._decoded is None:
            self._best = errors, self._offers, system

    def best(self) -> System:
        logging.info("  keeping update %d of %d", self._best[1], self._offers)
        self._trainer.curves["kept_update"] = [self._best[1]]
        return self._best[2]
