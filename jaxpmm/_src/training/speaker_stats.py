"""The CMLLR statistics of each speaker's stretch of each chunk."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, devices, threads
from jaxpmm._src.adaptation import cmllr
from jaxpmm._src.adaptation.prepared import prepare
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.adaptation.speakers import CmllrStats, gather_cmllr
from jaxpmm._src.arrays import Array, power_of_two
from jaxpmm._src.gaussians import device_pairs, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.device_pairs import Tabled, taken
from jaxpmm._src.gaussians.pairs import Batch
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.totals import Total
from jaxpmm._src.training import rows
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.occupancies import held_pairs
from jaxpmm._src.training.shards import Shard, Utterances, shards_of, utterances_of

_BLOCK = 1024


class Sample(NamedTuple):
    """Every `stride`-th frame of a chunk counts, with its state's one of `weights` [S]."""

    stride: int
    weights: np.ndarray


def _on_host(system: System, data: Data, sample: Sample, approximate: bool) -> Iterator[list[CmllrStats]]:
    stride, before = sample.stride, rows.rows_of(system.before_speaker(), data)

    def gather(chunk: Chunk) -> list[CmllrStats]:
        frames, found = before[chunk], data.occupancies(chunk).weighted(sample.weights)
        found, stats = found.where(found.frames % stride == 0), []
        for speaker, span in chunk.spans():
            own = found.between(span.start, span.stop)
            own = own._replace(frames=own.frames // stride)
            kept = np.ascontiguousarray(frames[span][-span.start % stride :: stride])
            stats.append(gather_cmllr(system.mixtures, kept, own, data.transforms.get(speaker), approximate))
        return stats

    return threads.imap(gather, data.chunks, ahead=1)


def cmllr_kernel(
    model: Tabled,
    sample: Sample,
    transforms: Array,
    frames: Array,
    utterances: Utterances,
    found: Pairs,
    shape: tuple[int, int],
    blocks: int,
) -> tuple[None, TransformStats]:
    """The statistics of each span and, within it, of each basis."""
    owners, count = utterances.owners[found.frames], len(transforms) * model.num_groups
    times = found.frames - utterances.offsets[owners] + utterances.in_chunk[owners]
    found = found._replace(weights=found.weights * sample.weights[found.states] * (times % sample.stride == 0))

    def average(batch: Batch) -> Array:
        return pairs.average_kernel(model.parameters, model.expand, model.parameters, batch)

    seen, out = rows.adapted(transforms, frames, utterances)[0], jnp.zeros((len(owners), model.parameters.shape[1]))
    parameters = device_pairs.by_pair(average, out, model, seen, found, shape)

    def of_blocks(index: Array, keys: Array) -> TransformStats:
        each = frames[taken(found.frames, index)], taken(found.weights, index), taken(parameters, index)
        return jax.tree.map(lambda own: jax.ops.segment_sum(own, keys, count), jax.vmap(cmllr.statistics)(*each))

    keys = jnp.where(
        found.weights != 0, utterances.spans[owners] * model.num_groups + model.groups[found.states], count
    )
    zeros = Total.zeros_like(jax.eval_shape(of_blocks, owners[None, :1], owners[:1]))
    total = device_pairs.over_blocks(keys, count, (blocks, _BLOCK), lambda x, *own: x.plus(of_blocks(*own)), zeros)
    return None, total.value()


@backend.kernel(_on_host)
def speaker_stats(system: System, data: Data, sample: Sample, approximate: bool) -> Iterator[list[CmllrStats]]:
    """For each chunk, those of its spans, under the speakers' present transforms."""
    model = Tabled.of(prepare(system.mixtures).stand_in("covariance" if approximate else "exact").model)
    shared, d = devices.replicated((model, sample)), system.dimension
    frames = rows.held_rows(data, rows.rows_of(system.before_speaker(), data))
    blocks = power_of_two(min(devices.fitting(16 * _BLOCK * d * d), 4 if backend.on_cpu() else 256), 1)

    def of_shard(shard: Shard, *own: Array) -> Iterator[list[CmllrStats]]:
        transforms, sizes = rows.transforms_of(data, shard, d), {"shape": model.batch_shape(d), "blocks": blocks}
        found = jax.device_get(devices.on_each(cmllr_kernel, (*shared, transforms), own, **sizes)[1])
        count, first, second = (np.split(own.astype(float), len(transforms)) for own in jax.tree.leaves(found))
        each = (CmllrStats(a.sum(), b.sum(0), np.concatenate(c), approximate) for a, b, c in zip(count, first, second))
        return ([next(each) for _ in chunk.spans()] for chunk in shard.chunks)

    return (own for x in zip(shards_of(data), frames, utterances_of(data), held_pairs(data)) for own in of_shard(*x))
