"""Viterbi alignment on the devices. The transcripts' graphs go up once for each tree, and the paths stay there."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import devices, threads, totals
from jaxpmm._src.arrays import Array, added, bucket, power_of_two
from jaxpmm._src.decoding import dense
from jaxpmm._src.decoding.decoder import ALIGNMENT_SCALE
from jaxpmm._src.gaussians.device_pairs import Tabled
from jaxpmm._src.graphs import trellis
from jaxpmm._src.graphs.transcript_graph import transcript_graph
from jaxpmm._src.graphs.trellis import Trellis
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.occupancies import alignments_of
from jaxpmm._src.training.rows import held_rows, scored
from jaxpmm._src.training.shards import Held, Shard, shards_of


class Transcripts(NamedTuple):
    """Utterances of like length: their `trellis`, first frames [U] and `lengths` [U]. `times` [T] outlasts them all."""

    trellis: Trellis
    offsets: Array
    lengths: Array
    times: Array


def _batches(system: System, shard: Shard) -> Iterator[list[Transcripts]]:
    """Each device's share of each batch, the longest first."""
    lengths, dictionary = np.diff(shard.offsets), system.dictionary

    def laid_out(job: tuple[np.ndarray, int]) -> Transcripts:
        own, edge = job
        words = [dictionary.encode(shard.items[i].words) for i in own] or [[]]
        graph = trellis.trellis_of(transcript_graph(dictionary, system.tree, words), 1 / ALIGNMENT_SCALE)
        offsets, sizes = (np.resize(x, len(words)).astype(np.int32) for x in (shard.offsets[own] - edge, lengths[own]))
        return Transcripts(graph, offsets, sizes, np.zeros(sizes.max() + 1, bool))

    waiting = [own.start + np.argsort(-lengths[own], kind="stable") for own in shard.parts]
    while longest := lengths[np.concatenate(waiting)].max(initial=0):
        # For each frame, a byte for each node's choice, and two copies of its states' scores.
        count = devices.fitting(longest * (longest + 8 * min(system.tree.num_states, 64 + longest // 3)))
        yield list(threads.imap(laid_out, zip([own[:count] for own in waiting], shard.edges)))
        waiting = [own[count:] for own in waiting]


def _transcripts(system: System, data: Data) -> Held:
    shards, stackers = shards_of(data), collections.defaultdict[int, devices.Stacker](devices.Stacker)

    def make() -> Held:
        return Held(data, ([stackers[i](own) for i, own in enumerate(_batches(system, x))] for x in shards))

    return data.scratch.latest("transcripts", (shards, system.tree, system.dictionary), make)


def _most_cells(model: Tabled, batch: Transcripts) -> tuple[Array, None]:
    return dense.cells_used(model, batch.trellis.states - 1).sum((1, 2)).max(), None


def scores_kernel(model: Tabled, rows: Array, batch: Transcripts, cells: int, at_once: int) -> tuple[Array, None]:
    """[T, U, Q], less each frame's best, which keeps a long path's total small."""

    def one(utterance: tuple[Array, Array]) -> Array:
        offset, states = utterance
        scores = dense.scores_of(model, rows.take(offset + jnp.arange(len(batch.times)), 0, mode="clip"), states, cells)
        return scores - scores.max(0)

    return jax.lax.map(one, (batch.offsets, batch.trellis.states - 1), batch_size=at_once).transpose(2, 0, 1), None


def paths_kernel(loops: Array, scores: Array, batch: Transcripts, codes: Array) -> tuple[Array, Array]:
    """The `codes` with those of these utterances, and their part of `Data.visits`."""
    labels, starts = trellis.best_paths(batch.trellis, loops, scores, batch.lengths)
    frames = jnp.where(labels >= 0, batch.offsets + jnp.arange(len(labels))[:, None], len(codes))
    visits = [added(own.astype(int), labels // KINDS, len(loops)) for own in (labels >= 0, starts)]
    return codes.at[frames].set(2 * labels + starts), jnp.stack(visits).astype(float)


def _unaligned(rows: Array) -> tuple[Array, None]:
    return jnp.full(len(rows), -1), None


@devices.patiently
def aligned(system: System, data: Data) -> tuple[Held, np.ndarray]:
    """This process's alignments, and its part of `Data.visits`."""
    linear, rows = scored(system, data)
    (model, loops), visits = devices.replicated((Tabled.of(linear), system.loops.astype(np.float32))), []

    def of_shard(own: Array, batches: list[Transcripts]) -> Array:
        codes = devices.on_each(_unaligned, (), (own,))[0]
        for batch in batches:
            cells = _coarse(int(np.max(jax.device_get(devices.on_each(_most_cells, (model,), (batch,))[0]))))
            size, length = batch.lengths.shape[1], batch.times.shape[1]
            width = dense.CELL * cells + model.parameters.shape[1] + own.shape[-1] ** 2
            at_once = min(size & -size, power_of_two(devices.fitting(32 * length * width), 1))
            scores = devices.on_each(scores_kernel, (model,), (own, batch), cells=cells, at_once=at_once)[0]
            codes, counts = devices.on_each(paths_kernel, (loops,), (scores, batch, codes))
            visits.append(counts)
        return codes

    found = Held(data, map(of_shard, held_rows(data, rows), _transcripts(system, data)), alignments_of)
    return found, np.asarray(totals.summed(visits), float)


def _coarse(cells: int) -> int:
    """Mixtures grow, and each number compiles. But beyond a thousand, padding costs more than that."""
    return bucket(cells, 128) if cells < 1024 else cells + -cells % 128
