"""Decoding graphs, built when first needed and kept in a folder."""

import contextlib
import pathlib
import threading
import time
from collections.abc import Callable
from typing import Any

from absl import logging

from jaxpmm._src.errors import InputError
from jaxpmm._src.graphs import grammar
from jaxpmm._src.graphs.decoding_graph import decoding_graph
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.lattices.rescore_language import LanguageRescorer
from jaxpmm._src.recogniser import files
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.types import NGram
from jaxpmm._src.writer import Writer

_MAKING = threading.Lock()  # Two batches may ask at once. As an attribute, it would stop a `Recogniser` being pickled.


class Graphs:
    """The graphs of one language model. A file is named by the data and the code that made it, so none goes stale."""

    def __init__(self, lm: NGram, folder: pathlib.Path | None):
        self.lm, self.key = lm, FORMAT.digest(lm)
        self._folder = folder
        self._loaded: dict[str, Graph] = {}
        self._rescoring: tuple[NGram, tuple[str, ...], LanguageRescorer] | None = None

    def _kept(self, name: str, build: Callable[[], Any]) -> Any:
        """The file of this name in the folder, which `build` makes if it is absent."""
        if self._folder and (self._folder / name).exists():
            return FORMAT.load(self._folder / name)
        value = build()
        if self._folder:
            with contextlib.suppress(OSError, InputError):  # A model on a read-only disk still decodes.
                Writer().write(self._folder / name, FORMAT.dumps(value))
        return value

    def name(self, system: System) -> str:
        return files.name_of("graph", FORMAT.digest(self.key, system.dictionary, system.tree))

    def __call__(self, system: System) -> Graph:
        def build() -> Graph:
            start, dictionary = time.perf_counter(), system.dictionary
            name = files.name_of("grammar", FORMAT.digest(self.key, dictionary))
            words = self._kept(name, lambda: grammar.grammar(dictionary, self.lm))
            graph = decoding_graph(words, system.tree, grammar.first_marker(dictionary))
            logging.info(
                "graph: %d nodes, %d arcs, %.1f s", len(graph.label), len(graph.arcs), time.perf_counter() - start
            )
            return graph

        name = self.name(system)
        with _MAKING:
            if name not in self._loaded:
                self._loaded[name] = self._kept(name, build)
            return self._loaded[name]

    def rescorer(self, language: NGram, words: tuple[str, ...]) -> LanguageRescorer:
        """What puts another model in the place of this one. The latest is kept, since a large one is slow to make."""
        with _MAKING:
            if not self._rescoring or self._rescoring[0] is not language or self._rescoring[1] != words:
                self._rescoring = language, words, LanguageRescorer(words, self.lm, language)
            return self._rescoring[2]

    def release(self) -> None:
        """Frees the graphs in memory."""
        self._loaded, self._rescoring = {}, None
