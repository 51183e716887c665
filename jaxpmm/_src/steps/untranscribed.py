"""Training a cascade further on speech that has no transcripts, as the system itself hears it."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from absl import logging

from jaxpmm._src import progress
from jaxpmm._src.caching import cluster
from jaxpmm._src.cascade.cascade_ascent import Speech, likeliest
from jaxpmm._src.recogniser import batches, finders, passes
from jaxpmm._src.recogniser.speaker import PassOptions
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.types import UNTRANSCRIBED
from jaxpmm._src.steps import cascade
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.chunks import Chunk, Item, chunked
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.stores import ArrayStore


@dataclasses.dataclass(frozen=True)
class UntranscribedOptions(cascade.LatticeFreeOptions):
    """Decodes the corpus's folder `untranscribed`, and trains the parent's cascade on that speech and on `train`.

    Where a lattice is unsure, its rivals are as good for the criterion. With no such folder, the step does nothing.

    Attributes:
      beam: Of that search.
      max_active: Its cap on active states.
    """

    epochs: float = 3.0
    learning_rate: float = 0.008
    beam: float = 14.0
    max_active: int = 700


def _pieces(item: Item) -> Iterator[Item]:
    bounds = batches.cut(item.statics()) if item.length > batches.LONG else [0, item.length]
    for start, end in itertools.pairwise(bounds):
        yield item._replace(offset=item.offset + 4 * start * item.width, length=end - start)


def _speech(chunk: Chunk) -> passes.Speech:
    return passes.Speech([item.speaker for item in chunk.items], lambda _: [item.statics() for item in chunk.items])


def untranscribed(system: System, data: Data, options: UntranscribedOptions) -> tuple[System, Report]:
    found = data.features.items(system.front, UNTRANSCRIBED) if UNTRANSCRIBED in data.corpus.sets else []
    if not (items := [piece for item in found if item.length for piece in _pieces(item)]):
        return system, Report()
    assert data.graphs is not None
    finder, decoder = finders.decoding(data.graphs), system.configured(data.search)
    rows, states = data.scratch.store(ArrayStore), data.scratch.store(ArrayStore)
    search, heard = PassOptions(silence_weight=1.0, beam=options.beam, max_active=options.max_active), list[Chunk]()
    for chunk in progress.bar(cluster.share(chunked(items)), UNTRANSCRIBED):
        if speakers := passes.labelled(decoder, _speech(chunk), finder, search):
            rows[chunk] = np.concatenate([own for own, _ in speakers])
            states[chunk] = np.concatenate([likeliest(pairs, len(own)) for own, pairs in speakers])
            heard.append(chunk)
    more = Speech([len(states[chunk]) for chunk in heard], lambda i: (rows[heard[i]], states[heard[i]]))
    logging.info("  %.1f hours were decoded", sum(cluster.gather(sum(more.sizes))) * system.front.frame_shift / 3600)
    return cascade.lattice_free(system, data, options, more)
