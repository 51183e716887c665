"""What a run works with."""

from typing import NamedTuple

from jaxpmm._src.caching.workspace import Cache
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.records.types import Corpus
from jaxpmm._src.training.extraction import Features


class Context(NamedTuple):
    """A corpus, its features, the cache, the graphs of its language model, and the config's search."""

    corpus: Corpus
    features: Features
    cache: Cache
    graphs: Graphs
    search: SearchOptions
