"""Our graphs in the form that Kaldi's decoders search, so that the two can be compared."""

from typing import Any

import kaldifst
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.graphs import fst
from jaxpmm._src.graphs.graph import Edges, Graph
from jaxpmm._src.hmm.tree import KINDS


def kaldi_graph(graph: Graph, loops: np.ndarray, options: SearchOptions) -> kaldifst.StdVectorFst:
    """The graph with its self-loops and transitions spelt out. An input label is a tied state plus 1."""
    emitting, states = graph.label >= 0, graph.label // KINDS
    leave = np.where(emitting, -np.log1p(-loops[states]) / options.lm_scale, 0)
    source, word = ragged.spread(np.diff(graph.first))[0], graph.arcs["word"]
    cost = graph.arcs["cost"] + leave[source] + options.insertion_penalty * (word > 0)
    nodes = np.flatnonzero(emitting)
    stays = Edges.free(nodes, nodes)._replace(cost=-np.log(loops[states[nodes]]) / options.lm_scale)
    edges = Edges(source, graph.arcs["target"], cost, word) + stays
    return fst.to_openfst(fst.Transducer(edges, states[edges.target] + 1, graph.final + leave, graph.starts[0]))


def best_path(decoder: Any) -> tuple[np.ndarray, list[int]]:
    """The tied state of each frame, and the words, from a kaldi-decoder object that has decoded."""
    _, inputs, words, _ = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
    return np.array(inputs) - 1, words
