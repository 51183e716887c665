"""Puts one frame through the host's kernels, so that Numba compiles them.

It does that on one core. So the first command after installing runs this module in a second process, and finds most
of its kernels in the cache. They come in the order that `decode` needs them, but for the search, which it starts on.
"""

import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.decoding import beam
from jaxpmm._src.decoding.decoder import Decoder
from jaxpmm._src.decoding.scorer import fill_window, given_scores, new_windows
from jaxpmm._src.decoding.word_lattice import word_lattice
from jaxpmm._src.gaussians import blocks, host_sums, linear
from jaxpmm._src.gaussians.observe import Form
from jaxpmm._src.graphs.graph import Edges, assemble
from jaxpmm._src.hmm.tree import Tree
from jaxpmm._src.lattices import accuracy, confusion, paths, rescore
from jaxpmm._src.lattices.lattice import Scales
from jaxpmm._src.lattices.pair_index import lattice_pairs
from jaxpmm._src.vectors import read_only


def rehearse() -> None:
    zero, one, labels = np.zeros(1, np.int32), np.ones(1, np.float32), Tree.monophones(np.ones(1, int)).labels
    scorer = given_scores(one[None])
    windows, _, scratch = new_windows(scorer)
    fill_window(scorer, 0, 0, windows, scratch, 0)

    graph = assemble(Edges.free(zero, zero + 1), np.array([-1, 0]), np.array([np.inf, 0]), zero)
    records = np.array([(0, 0, 0), (1, 0, 0), (-1, 1, 0)], beam.RECORD)
    trace = beam.Trace(records, np.array([(0, 1, 0, 0), (1, 2, -1, 0)], beam.LINK), np.zeros(2), True)
    lattice = word_lattice(trace, graph, labels, beam.Pruning(1.0, 1.0, 1, 1.0, 0.0))
    assert lattice is not None

    arcs = paths.best_path(lattice, Scales())
    index, (posteriors, _) = lattice_pairs(lattice, labels), paths.arc_posteriors(lattice, Scales().of(lattice))
    rescore.pair_weights(lattice, labels, index, posteriors, one, one / 2)
    blocks.scatter_add(np.zeros((1, 1), np.float32), blocks.sort_into_blocks(zero, 1, 1)[0], read_only(one[None, None]))
    confusion.word_confidences(lattice, Scales(), arcs)
    accuracy.timed_phones(lattice, labels)

    model = linear.LinearModel(np.ones((1, 2), np.float32), one > 0, zero, zero, Partial(linear.after_one), 1, 1)
    host_sums.average(model, Form(0, 1), one[None], index.pairs, model.parameters)
    host_sums.accumulate(model, (Form(0, 1), Form(0, 1)), one[None], index.pairs, np.zeros((1, 2)))
    Decoder(graph, labels, one / 2).segments(scorer)


if __name__ == "__main__":
    rehearse()
