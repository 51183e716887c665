"""Training lattices: made once with a weak language model, and shared by all systems of one origin."""

import dataclasses
import functools
import itertools
import operator
import pathlib
from collections.abc import Callable, Sequence

import numpy as np
from absl import logging

from jaxpmm._src import progress, threads
from jaxpmm._src.data.ngram import estimate_ngram
from jaxpmm._src.data.types import NGram
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.precision import update
from jaxpmm._src.recipes import cluster
from jaxpmm._src.recipes.context import Trained
from jaxpmm._src.recipes.dataset import Item, Shelf
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.search import paths
from jaxpmm._src.search.decoder import Decoder, SearchOptions
from jaxpmm._src.search.lattice import Lattice

_SEARCH = SearchOptions(beam=10.0, max_active=800, lattice_beam=6.0, lm_scale=22.0, insertion_penalty=0.0)


@dataclasses.dataclass(frozen=True)
class LatticeOptions:
    """How the competitors are found.

    Attributes:
      order: Of the language model, which is estimated from the training transcripts: 1 or 2.
      search: Its `lattice_beam` is the lattices' depth.
      folds: If above 1, speakers are dealt into this many folds, and each fold is decoded by a
        model whose last update left it out.
      fresh: Whether the step's own parent makes them, and those of `dev` that choose the update. If not, the
        last system to build a tree does, and all its descendants share them.
    """

    order: int = 1
    search: SearchOptions = _SEARCH
    folds: int = 0
    fresh: bool = False

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise InputError(f"the order of the training lattices' language model must be 1 or 2, not {self.order}")


def _sentence_scorer(lm: NGram) -> Callable[[Sequence[str]], float]:
    """The log probability of a sentence under a unigram or a bigram."""
    table = {
        tuple(lm.words[i] for i in gram): (probability, backoff)
        for order in zip(lm.grams, lm.log_probabilities, lm.backoffs)
        for gram, probability, backoff in zip(*(array.tolist() for array in order))
    }

    def after(before: str, word: str) -> float:
        return table[before, word][0] if (before, word) in table else table[before,][1] + table[word,][0]

    return lambda words: sum(itertools.starmap(after, itertools.pairwise(["<s>", *words, "</s>"])))


def usable_folds(trainer: Trainer, folds: int) -> int:
    """At least one, and no more than there are speakers."""
    return max(1, min(folds, len({utterance.speaker for utterance in trainer.context.corpus.sets["train"]})))


def fold_of(trainer: Trainer, folds: int) -> Callable[[Item], int]:
    """Deals the speakers into folds. A speaker's copies at other speeds go with the original."""
    speakers = dict.fromkeys(utterance.speaker for utterance in trainer.context.corpus.sets["train"])
    numbers = {speaker: i % folds for i, speaker in enumerate(speakers)}
    return lambda item: numbers[item.utterance.speaker]


def held_out_mixtures(trainer: Trainer, folds: int) -> list[Mixtures]:
    """A static system's mixtures after an ML update on all the data, and then on all but each fold."""
    fold, parts = fold_of(trainer, folds), []
    for number in range(folds):
        parts.append(trainer.stats(occupancies=trainer.only(lambda item, number=number: fold(item) == number))[0])  # type: ignore[misc]
    everything = functools.reduce(operator.add, parts)
    floor = update.variance_floor(everything, trainer.system.mixtures.gaussians)
    return [trainer.updated(stats, floor)[0] for stats in (everything, *(everything - part for part in parts))]


def _make(trainer: Trainer, options: LatticeOptions) -> None:
    system, shelf = trainer.system, Shelf(trainer.folder)
    dictionary, search = system.dictionary, options.search

    def spelt(words: Sequence[str] | None) -> list[str]:
        return [dictionary.words[word] for word in dictionary.encode(words or ())]

    sentences = [spelt(utterance.words) for utterance in trainer.context.corpus.sets["train"]]
    lm = estimate_ngram(sentences, sorted(set(itertools.chain(*sentences))), options.order)
    log_probability, decoder = _sentence_scorer(lm), Decoder(Graphs(lm, None)(system), system.tree.labels, system.loops)
    folds = usable_folds(trainer, options.folds)
    fold, models = fold_of(trainer, folds), held_out_mixtures(trainer, folds)[1:] if folds > 1 else [system.mixtures]
    scorings = [system.replace(mixtures=mixtures).scoring() for mixtures in models]
    totals = np.zeros(2)
    for chunk in progress.bar(trainer.chunks, "lattices"):
        aligner = Decoder(trainer.transcripts(chunk), system.tree.labels, system.loops)

        def one(job: tuple[int, Item, np.ndarray], aligner: Decoder = aligner) -> tuple[Lattice, Lattice] | None:
            i, item, rows = job
            scorer = scorings[fold(item)](rows)
            reference = aligner.align(scorer, i)
            if reference is None:
                return None
            reference.graph[0] += log_probability(spelt(item.words))
            lattice = decoder.decode(scorer, search, partial=False)
            return (paths.add_path(lattice, reference) if lattice else reference), reference

        shelf[chunk] = found = list(
            threads.imap(one, zip(itertools.count(), chunk.items, chunk.split(trainer.rows(chunk))))
        )
        totals += sum(paths.density(pair[0]) * n for pair, n in zip(found, chunk.lengths) if pair), chunk.lengths.sum()
    arcs, frames = cluster.total(totals)
    logging.info("  lattices: %.1f arcs cross a frame", arcs / frames)


def maker(trainer: Trainer, options: LatticeOptions) -> str:
    """The cache entry of the system that makes the lattices."""
    return trainer.parent.folder.name if options.fresh and trainer.parent else trainer.origin


def competitors(trainer: Trainer, options: LatticeOptions) -> Shelf:
    """For each chunk, each utterance's (lattice, reference), or None if it cannot be aligned."""
    context, source = trainer.context, maker(trainer, options)

    def build(folder: pathlib.Path) -> None:
        _make(Trainer(context, folder, Trained.load(context.cache.folder / source)), options)

    return Shelf(context.cache.entry("lattices", FORMAT.digest(source, options), build))
