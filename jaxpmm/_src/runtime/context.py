"""What a run works with."""

import pathlib
from typing import NamedTuple

from jaxpmm._src.caching.workspace import Cache
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.records.types import Corpus
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.extraction import Features
from jaxpmm._src.training.stores import Scratch


class Context(NamedTuple):
    """A corpus, its features, the cache, the graphs of its language model, and the config's search."""

    corpus: Corpus
    features: Features
    cache: Cache
    graphs: Graphs
    search: SearchOptions

    def data(self, scratch: pathlib.Path) -> Data:
        """What a step is given, before any speech is chosen."""
        return Data(self.features, Scratch(scratch), graphs=self.graphs, search=self.search)
