"""Training lattices: made once with a weak language model, and shared by all systems of one origin."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Sequence

import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.decoding.decoder import Decoder, SearchOptions
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.language import ngram
from jaxpmm._src.lattices import paths
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.splicing import with_reference
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.types import NGram
from jaxpmm._src.training import alignment, ml
from jaxpmm._src.training.chunks import Chunk, Item
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of
from jaxpmm._src.training.stores import ChunkStore

_SEARCH = SearchOptions(beam=12.0, max_active=400, lattice_beam=6.0, lm_scale=22.0, insertion_penalty=0.0)


@dataclasses.dataclass(frozen=True)
class LatticeOptions:
    """How the competitors are found.

    Attributes:
      order: Of the language model, which is estimated from the training transcripts: 1 or 2.
      search: Its `lattice_beam` is the lattices' depth.
      fresh: Whether the step's own parent makes them, and those of `dev` that choose the update. If not, the
        last system to build a tree does, and all its descendants share them.
    """

    order: int = 1
    search: SearchOptions = _SEARCH
    fresh: bool = False

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise InputError(f"the order of the training lattices' language model must be 1 or 2, not {self.order}")


def _sentence_scorer(lm: NGram, vocabulary: Sequence[str]) -> Callable[[np.ndarray], float]:
    """The log probability of a path's words under a unigram or a bigram."""
    tables, index = ngram.to_tables(lm), {word: i for i, word in enumerate(lm.words)}
    start, end = (index[word] for word in ngram.ENDS)

    def score(words: np.ndarray) -> float:
        pairs = itertools.pairwise([start, *(index[vocabulary[word]] for word in words.tolist() if word), end])
        return sum(ngram.log_probability(tables, pair[-len(tables) :]) for pair in pairs)

    return score


def deal(system: System, data: Data, folds: int) -> tuple[Callable[[Item], int], list[Mixtures]]:
    """Deals the speakers into folds, each with its copies at other speeds.

    Returns:
      Each item's fold; and the mixtures after an ML update on all the data, and then on all but each fold. With
      only one fold there are none.
    """
    speakers = dict.fromkeys(utterance.speaker for utterance in data.corpus.sets["train"])
    folds = min(folds, len(speakers))
    numbers = {speaker: i % folds for i, speaker in enumerate(speakers)}

    def fold(item: Item) -> int:
        return numbers[item.utterance.speaker]

    def part(number: int) -> Data:
        return data.only(lambda item: fold(item) == number)

    if folds == 1:
        return fold, []
    system = system.static()
    parts = [ml.statistics(system, part(number))[0] for number in range(folds)]
    everything = functools.reduce(operator.add, parts)
    floor = variance_floor(everything, system.mixtures.gaussians)
    return fold, [ml.updated(system, x, floor)[0].mixtures for x in (everything, *(everything - own for own in parts))]


def make(system: System, data: Data, options: LatticeOptions, folds: int) -> ChunkStore:
    """For each chunk, each utterance's (lattice, reference), or None if it cannot be aligned.

    Each of the `folds` of speakers is decoded by a model whose last update left it out.
    """
    dictionary, labels, totals = system.dictionary, system.tree.labels, np.zeros(2)

    def spelt(words: Sequence[str] | None) -> list[str]:
        return [dictionary.words[word] for word in dictionary.encode(words or ())]

    sentences = [spelt(utterance.words) for utterance in data.corpus.sets["train"]]
    lm = ngram.estimate_ngram(sentences, sorted(set(itertools.chain(*sentences))), options.order)
    log_probability = _sentence_scorer(lm, dictionary.words)
    decoder = Decoder(Graphs(lm, None)(system), labels, system.loops)
    fold, held_out = deal(system, data, folds)
    scorings = [system.replace(mixtures=mixtures).scoring() for mixtures in held_out[1:] or [system.mixtures]]
    rows, width = rows_of(system, data), options.search.sharpened(system.sharpness)

    def search(chunk: Chunk) -> list[tuple[Lattice, Lattice] | None]:
        aligner, own = Decoder(alignment.transcripts(system, chunk), labels, system.loops), chunk.split(rows[chunk])

        def one(i: int) -> tuple[Lattice, Lattice] | None:
            scorer = scorings[fold(chunk.items[i])](own[i])
            reference = aligner.align(scorer, i)
            if reference is None:
                return None
            reference.graph[0] += log_probability(reference.word)
            lattice = decoder.decode(scorer, width, partial=False)
            return (with_reference(lattice, reference, log_probability) if lattice else reference), reference

        found = list(threads.imap(one, range(len(own))))
        totals[:] += (
            sum(paths.density(pair[0]) * n for pair, n in zip(found, chunk.lengths) if pair),
            chunk.lengths.sum(),
        )
        return found

    store = data.map(search, "lattices")
    logging.info("  lattices: %.1f arcs cross a frame", np.divide(*cluster.total(totals)))
    return store
