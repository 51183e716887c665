"""The three ways to find a lattice for an utterance: decode it, align it, or rescore an earlier one."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from absl import logging

from jaxpmm._src.decoding.decoder import Decoder, SearchOptions
from jaxpmm._src.decoding.scorer import Scorer, score_pairs
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.graphs.transcript_graph import transcript_graph
from jaxpmm._src.lattices import rescore
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.pair_index import lattice_pairs
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.recogniser.system import System

# Given a system and how to search, a finder returns a function of an utterance's number and scores.
Find = Callable[[int, Scorer], Lattice | None]
Finder = Callable[[System, SearchOptions], Find]


class Hypothesis(NamedTuple):
    """An utterance's lattice, if it has one, and the system whose labels and scales it uses."""

    lattice: Lattice | None
    system: System


def decoding(graphs: Graphs) -> Finder:
    def finder(system: System, options: SearchOptions) -> Find:
        decoder = Decoder(graphs(system), system.tree.labels, system.loops)
        rescorer = (language := system.search.language) and graphs.rescorer(language, system.dictionary.words)

        def find(_: int, scorer: Scorer) -> Lattice | None:
            lattice = decoder.decode(scorer, options)
            try:
                return rescorer(lattice) if lattice and rescorer else lattice
            except InputError as error:
                logging.warning("%s: an utterance keeps its first scores", error)
                return lattice

        return find

    return finder


def aligning(transcripts: Sequence[Sequence[str]]) -> Finder:
    def finder(system: System, options: SearchOptions) -> Find:
        graph = transcript_graph(system.dictionary, system.tree, [system.dictionary.encode(t) for t in transcripts])
        decoder = Decoder(graph, system.tree.labels, system.loops)
        return lambda i, scorer: decoder.align(scorer, i)

    return finder


def rescored_by(lattice: Lattice, system: System, score: Callable[[Pairs], np.ndarray], soft: bool = False) -> Lattice:
    """The lattice with the acoustic scores that `score` gives its (frame, state) pairs."""
    index = lattice_pairs(lattice, system.tree.labels, soft)
    return rescore.rescore_acoustic(lattice, system.tree.labels, index, score(index.pairs), system.loops)


def rescored(lattice: Lattice, system: System, scorer: Scorer, soft: bool = False) -> Lattice:
    """The lattice with the acoustic scores of `scorer`."""
    return rescored_by(lattice, system, functools.partial(score_pairs, scorer), soft)


def rescoring(earlier: Sequence[Hypothesis], otherwise: Finder) -> Finder:
    """Rescores the `earlier` lattices if they share the system's tree, and turns to `otherwise` if not."""

    def finder(system: System, options: SearchOptions) -> Find:
        if not all(tree.equals(system.tree) for tree in {hypothesis.system.tree for hypothesis in earlier}):
            return otherwise(system, options)
        return lambda i, scorer: (lattice := earlier[i].lattice) and rescored(lattice, system, scorer)

    return finder
