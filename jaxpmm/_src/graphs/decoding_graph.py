"""The decoding graph: a grammar expanded by phonetic context and HMM steps."""

import kaldifst
import numpy as np
import scipy

from jaxpmm._src import ragged
from jaxpmm._src.errors import InputError
from jaxpmm._src.graphs import fst, sharing
from jaxpmm._src.graphs.graph import Edges, Graph, assemble
from jaxpmm._src.hmm.tree import SILENCE_UNIT, Tree

# Each way across a word boundary needs its own arcs, so quinphones grow as the square of the vocabulary.
# The count is a rough guide: 7e6 (a hundred words) is quickly built, and 1e12 (20,000) did not fit in 23 GB.
_MOST_QUINPHONES = 1e11


def _count_windows(grammar: fst.Transducer, first_marker: int, length: int) -> float:
    """The paths of `length` phones, whatever markers lie between them."""
    is_phone, size = (grammar.inputs > 0) & (grammar.inputs < first_marker), len(grammar.final)
    phones, markers = grammar.edges.take(is_phone), grammar.edges.take(~is_phone)
    paths: np.ndarray = np.ones(size)
    for _ in range(length - 1):
        paths = arrived = np.bincount(phones.target, paths[phones.source], size)
        while arrived.any():
            arrived = np.bincount(markers.target, arrived[markers.source], size)
            paths = paths + arrived
    return float(paths[phones.source].sum())


def _with_steps(grammar: fst.Transducer, tree: Tree, first_marker: int) -> tuple[Edges, np.ndarray, np.ndarray, int]:
    """Replaces each phone by nodes with its labels, and drops the markers.

    Returns:
      The arcs, the nodes' labels and final costs, and the start.
    """
    markers = np.unique(grammar.inputs[grammar.inputs >= first_marker]).tolist()
    composed, meanings = kaldifst.compose_context(markers, 2 * tree.reach + 1, tree.reach, fst.to_openfst(grammar))
    edges, inputs, final, start = fst.from_openfst(composed)
    # A meaning is [] for epsilon, [0] or [-marker] for a marker, and otherwise a window of inputs.
    is_phone = np.array([len(m) == 2 * tree.reach + 1 and m[tree.reach] > 0 for m in meanings])
    windows = np.array([m for m, phone in zip(meanings, is_phone) if phone]).reshape(-1, 2 * tree.reach + 1)
    windows = np.where(windows == 0, SILENCE_UNIT, windows - 1)
    lengths = np.zeros(len(meanings), np.int64)
    lengths[is_phone] = tree.lengths(windows[:, tree.reach])
    bounds = ragged.offsets_of(lengths)
    edges, label = sharing.with_chains(edges, len(final), bounds[inputs], bounds[inputs + 1], tree.expand(windows))
    return edges, label, np.append(final, np.full(len(label) - len(final), np.inf)), start


def _bypass_null_nodes(edges: Edges, label: np.ndarray, final: np.ndarray) -> Edges:
    """Joins the arcs into and out of null nodes wherever that adds few arcs, to spare the search a hop."""
    for _ in range(4):
        edges = edges.take(np.argsort(edges.source, kind="stable"))
        entering, leaving = (np.bincount(ends, minlength=len(label)) for ends in (edges.target, edges.source))
        word_in, word_out = (np.bincount(ends, edges.word > 0, len(label)) > 0 for ends in (edges.target, edges.source))
        cheap = (entering > 0) & (entering * leaving <= entering + leaving + 2)
        chosen = (label < 0) & np.isinf(final) & cheap & ~(word_in & word_out)
        chosen[edges.target[chosen[edges.source]]] = False
        into = edges.take(chosen[edges.target])
        owner, rank = ragged.spread(leaving[into.target])
        before, after = into.take(owner), edges.take(ragged.offsets_of(leaving)[into.target[owner]] + rank)
        joined = Edges(before.source, after.target, before.cost + after.cost, before.word + after.word)
        edges = edges.take(~chosen[edges.source] & ~chosen[edges.target]) + joined
    return edges


def _depth_first(edges: Edges, label: np.ndarray, final: np.ndarray, start: int) -> Graph:
    """Numbers the reachable nodes so that a chain of steps lies together in memory, as the search is bound by it."""
    matrix = scipy.sparse.csr_array((np.ones(len(edges.source)), (edges.source, edges.target)), (len(label),) * 2)
    order = scipy.sparse.csgraph.depth_first_order(matrix, start, return_predecessors=False)
    number = np.full(len(label), -1)
    number[order] = np.arange(len(order))
    edges = edges._replace(source=number[edges.source], target=number[edges.target]).take(number[edges.source] >= 0)
    return assemble(edges, label[order], final[order], np.array([0]))


def decoding_graph(grammar: fst.Transducer, tree: Tree, first_marker: int) -> Graph:
    """Expands `grammar.grammar(dictionary, lm)` for a tree."""
    if tree.reach == 2 and (count := _count_windows(grammar, first_marker, 5)) > _MOST_QUINPHONES:
        raise InputError(
            f"the lexicon and language model hold {count:.2g} runs of five phones, over the limit of"
            f" {_MOST_QUINPHONES:.0g} for a graph of quinphones; use reach=1, or a smaller vocabulary"
        )
    edges, label, final, start = _with_steps(grammar, tree, first_marker)
    same = sharing.equals(edges, label, final)
    edges = edges._replace(target=same[edges.target]).take(same[edges.source] == edges.source)
    edges += Edges.free(np.array([len(label)]), same[[start]])  # The search needs a start that no arc enters.
    label, final = np.append(label, -1), np.append(final, np.inf)
    return _depth_first(_bypass_null_nodes(edges, label, final), label, final, len(label) - 1)
