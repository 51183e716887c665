"""Aligning the training transcripts, by Viterbi or by forward-backward."""

import numpy as np

from jaxpmm._src import backend, ragged, threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.decoding import baum_welch
from jaxpmm._src.decoding.decoder import Decoder
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.graphs.graph import Graph
from jaxpmm._src.graphs.transcript_graph import transcript_graph
from jaxpmm._src.hmm.alignment import Alignment
from jaxpmm._src.hmm.tree import Tree
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.training import device_alignment
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.occupancies import Signed
from jaxpmm._src.training.rows import scoring

_LONGEST = 8192  # Frames. A trellis grows as the square of an utterance, so a longer one needs the beam.


def transcripts(system: System, chunk: Chunk) -> Graph:
    return transcript_graph(system.dictionary, system.tree, [system.dictionary.encode(x.words) for x in chunk.items])


def _by_beam(system: System, data: Data) -> Data:
    score, rows = scoring(system, data)
    graphs = threads.overlapped(transcripts(system, chunk) for chunk in data.chunks)

    def align(chunk: Chunk) -> Alignment:
        decoder, own = Decoder(next(graphs), system.tree.labels, system.loops), chunk.split(rows[chunk])
        paths = threads.imap(lambda i: decoder.segments(score(own[i]), i), range(len(own)))
        return Alignment.of(list(paths), chunk.lengths)

    return data.aligned_by(data.map(align, "aligning"), system.tree.num_states)


@backend.kernel(_by_beam)
def realigned(system: System, data: Data) -> Data:
    """The data, with the system's Viterbi alignments."""
    if system.part(Splines) or max(item.length for item in data.items) > _LONGEST:
        return _by_beam(system, data)
    alignments, visits = device_alignment.aligned(system, data)
    return data.replace(alignments=alignments, visits=cluster.total(visits), weights=None)


def softly_aligned(system: System, data: Data) -> Data:
    """The data, with the occupancies of a forward-backward pass."""
    (score, rows), visits = scoring(system, data), np.zeros((2, len(system.loops)))

    def occupy(chunk: Chunk) -> Pairs:
        graph, each = transcripts(system, chunk), enumerate(chunk.split(rows[chunk]))
        found = list(threads.imap(lambda x: baum_welch.forward_backward(graph, x[0], score(x[1]), system.loops), each))
        starts = ragged.offsets_of(chunk.lengths)[:-1][[own is not None for own in found]]
        pairs = Pairs.joined([own.pairs for own in found if own], starts)
        visits[0] += np.bincount(pairs.states, pairs.weights, len(system.loops))
        visits[1] += sum(own.visits for own in found if own)
        return pairs

    store = data.map(occupy, "forward-backward")
    return data.replace(weights=Signed(store), visits=cluster.total(visits))


def converted(data: Data, old: Tree, new: Tree) -> Data:
    """The data, with the same times under a new tree, for which new lattices will be needed."""
    store = data.map(lambda chunk: data.alignments[chunk].converted(old, new), "converting")
    return data.aligned_by(store, new.num_states).without_lattices()
