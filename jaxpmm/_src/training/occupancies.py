"""Alignments and weighted pairs on the devices, and the sums over them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import backend, devices, ragged, threads, totals
from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians import device_pairs, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.device_pairs import Tabled
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.hmm.alignment import Alignment
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.training.chunks import Chunk, Item
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import held_rows
from jaxpmm._src.training.shards import Shard, Utterances, held, shards_of, utterances_of
from jaxpmm._src.training.stores import ChunkStore


@dataclasses.dataclass(frozen=True)
class Signed:
    """`Data.weights` from a `store` of signed pairs: all, or one `side`; in every utterance, or in those to `keep`."""

    store: ChunkStore
    side: int = 0
    keep: Callable[[Item], bool] | None = None

    def __call__(self, chunk: Chunk) -> Pairs:
        found = self.store[chunk].side(self.side) if self.side else self.store[chunk]
        return found.where(chunk.frames_of(self.keep)[found.frames]) if self.keep else found


def alignments_of(shard: Shard, codes: np.ndarray) -> Iterator[Alignment]:
    """On a device, a frame's code is twice its label, and one more if a segment starts there; or it is negative."""
    for chunk, own in zip(shard.chunks, shard.by_chunk(codes)):
        starts, aligned = np.flatnonzero((own >= 0) & (own % 2 == 1)), ragged.offsets_of(own >= 0)
        durations, sizes = np.diff(aligned[starts], append=aligned[-1]), np.diff(np.searchsorted(starts, chunk.offsets))
        yield Alignment(own[starts] // 2, durations.astype(np.int32), sizes.astype(np.int32), chunk.lengths)


def _codes(shard: Shard, alignments: Sequence[Alignment]) -> np.ndarray:
    """No sum reads the starts."""
    return shard.by_frame(np.concatenate([own.by_frame(2 * own.labels) for own in alignments]), -1)


def _from_codes(codes: Array) -> tuple[Pairs, None]:
    return Pairs(jnp.arange(len(codes)), codes.clip(0) // (2 * KINDS), jnp.float32(codes >= 0)), None  # type: ignore[arg-type]


def _divided(stack: devices.Stacker, shard: Shard, found: Sequence[Pairs]) -> Pairs:
    joined = Pairs.joined(found, shard.chunk_edges)
    return stack([joined.between(*own) for own in itertools.pairwise(shard.edges)])


def pairs_of(shard: Shard, divided: Pairs) -> Iterator[Pairs]:
    """Each chunk's part of the devices' pairs."""
    joined = Pairs.joined([Pairs(*own).where(own[2] != 0) for own in zip(*divided)], shard.edges)
    return (joined.between(*own) for own in itertools.pairwise(shard.chunk_edges))


def _selected(found: Pairs, utterances: Utterances, keep: Array, side: int) -> tuple[Pairs, None]:
    weights = jnp.maximum(side * found.weights, 0) if side else found.weights
    return found._replace(weights=weights * keep[utterances.owners[found.frames]]), None


def held_pairs(data: Data) -> Iterator[Pairs]:
    """Each shard's `data.occupancies`. Only those from a function on the host go up every time."""
    divide, weights = functools.partial(_divided, devices.Stacker()), data.weights
    if weights is None:
        return (devices.on_each(_from_codes, (), (own,))[0] for own in held(data, data.alignments, _codes))
    if not isinstance(weights, Signed):
        return (divide(own, [weights(chunk) for chunk in own.chunks]) for own in shards_of(data))

    def select(shard: Shard, found: Pairs, utterances: Utterances) -> Pairs:
        keep = np.array(list(map(weights.keep, shard.items))) if weights.keep else None
        kept = utterances.lengths > 0 if keep is None else shard.by_item(keep)
        return devices.on_each(_selected, (), (found, utterances, kept), side=weights.side)[0]

    return map(select, shards_of(data), held(data, weights.store, divide), utterances_of(data))


def _sums_on_host(data: Data, model: LinearModel, rows: ChunkStore, what: Partial | None) -> tuple[Array, float]:
    found, log_likelihood = None, 0.0
    for chunk, own in zip(data.each("statistics"), threads.overlapped(map(data.occupancies, data.chunks))):
        found, part = pairs.accumulate(model, rows[chunk], own, what, found)
        log_likelihood += part
    return found, log_likelihood


def sums_kernel(*arguments: Any, **static: Any) -> tuple[None, Any]:
    return None, device_pairs.sums(*arguments, **static)


@backend.kernel(_sums_on_host)
@devices.patiently
def corpus_sums(data: Data, model: LinearModel, rows: ChunkStore, what: Partial | None) -> tuple[Array, float]:
    """`pairs.accumulate` over this process's data. The sums stay on the device, for the update."""
    tabled, what = devices.replicated((Tabled.of(model), what))

    def of_shard(own: Array, found: Pairs) -> Any:
        width = _width(what, own.shape[-1]) if what else 0
        return devices.on_each(
            sums_kernel, (tabled, what), (own, found), shape=tabled.batch_shape(own.shape[-1], width)
        )

    found, log_likelihood = totals.summed(of_shard(*own)[1] for own in zip(held_rows(data, rows), held_pairs(data)))
    return found, float(log_likelihood)


@functools.partial(jax.jit, static_argnums=1)
def _observed(what: Partial, columns: int) -> Array:
    return what(jnp.ones((1, columns)), 0)


def _width(what: Partial, columns: int) -> int:
    return _observed.eval_shape(what, columns).shape[1]
