"""What a system scores of the training speech. It is made once, and again when anything that it comes from changes."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import backend, devices, threads
from jaxpmm._src.adaptation import cmllr
from jaxpmm._src.adaptation.rows import extend, identity
from jaxpmm._src.arrays import Array, padded, power_of_two, rounded, tiled
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.dense import state_scoring
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.gaussians import linear, pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.observe import form_of
from jaxpmm._src.recogniser.projection import Projection
from jaxpmm._src.recogniser.system import Adaptive, System
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.shards import Held, Shard, Utterances, held, shards_of, utterances_of
from jaxpmm._src.training.stores import ArrayStore, ChunkStore
from jaxpmm._src.varying import trajectory
from jaxpmm._src.varying.trajectory import Trajectory
from jaxpmm._src.varying.weights import VaryingWeights

_TILE = 512


def stored(data: Data, make: Callable[[Chunk], np.ndarray]) -> ChunkStore:
    store = data.scratch.store(ArrayStore)
    list(threads.imap(lambda chunk: store.__setitem__(chunk, make(chunk)), data.chunks, ahead=1))
    return store


def held_rows(data: Data, store: ChunkStore) -> Held:
    return held(data, store, lambda shard, own: shard.by_frame(np.concatenate(own)))


def _made(data: Data, kernel: Callable[..., Any], shared: Any, *own: Iterable[Any], **static: Any) -> Held:
    shared = devices.replicated(shared)
    values = (devices.on_each(kernel, shared, each, **static)[0] for each in zip(*own))
    return Held(data, values, Shard.by_chunk, ArrayStore)


def _by_tile(function: Partial, rows: Array, most: int) -> tuple[Array, None]:
    tiles = rows.reshape(-1, min(len(rows) & -len(rows), most), rows.shape[1])
    return jax.lax.map(function, tiles).reshape(len(rows), -1), None


@jax.jit
def _called(function: Partial, rows: Array) -> Array:
    return function(rows)


def _mapped_on_host(data: Data, function: Partial, rows: ChunkStore) -> ChunkStore:
    kernel = functools.partial(_called, jax.device_put(function))
    return stored(data, lambda chunk: tiled(kernel, _TILE, rows[chunk]))


@backend.kernel(_mapped_on_host)
@devices.patiently
def mapped_rows(data: Data, function: Partial, rows: ChunkStore) -> ChunkStore:
    """What a function makes of each row by itself."""
    most = _TILE if backend.on_cpu() else power_of_two(devices.fitting(1 << 18), _TILE)
    return _made(data, _by_tile, (function,), held_rows(data, rows), most=most)


def survivors(data: Data, path: Trajectory, inputs: ChunkStore) -> ChunkStore:
    return mapped_rows(data, Partial(trajectory.survivors, path.replace(shift=None, scale=None)), inputs)


def _varied(path: Trajectory, inputs: Array, known: Array, utterances: Utterances) -> tuple[Array, None]:
    return trajectory.rows(path, inputs, utterances.owners, known), None


def _varied_on_host(data: Data, path: Trajectory, inputs: ChunkStore, known: ChunkStore) -> ChunkStore:
    return stored(data, lambda chunk: path.apply(inputs[chunk], chunk.lengths, known=known[chunk]))


@backend.kernel(_varied_on_host)
@devices.patiently
def varied_rows(data: Data, path: Trajectory, inputs: ChunkStore, known: ChunkStore) -> ChunkStore:
    """What a trajectory makes of its inputs, given their `survivors`."""
    return _made(data, _varied, (path,), held_rows(data, inputs), held_rows(data, known), utterances_of(data))


def _projected(transform: Array, statics: Array, utterances: Utterances, context: int) -> tuple[Array, None]:
    first, lengths = (own[utterances.owners, None] for own in (utterances.offsets, utterances.lengths))
    times = jnp.arange(len(statics))[:, None] + jnp.arange(-context, context + 1)
    windows = statics[:, : (transform.shape[1] - 1) // times.shape[1]][times.clip(first, first + lengths - 1)]
    return cmllr.apply_transform(transform, windows.reshape(len(times), -1)), None


def transforms_of(data: Data, shard: Shard, dimension: int) -> np.ndarray:
    """The SAT transform of each of a shard's spans."""
    each = [data.transforms.get(name, identity(dimension)) for name in shard.speakers]
    return padded(np.array(each, np.float32), rounded(max(len(own.speakers) for own in shards_of(data))))


def adapted(transforms: Array, frames: Array, utterances: Utterances) -> tuple[Array, None]:
    """Column by column, so that no frame needs a copy of its matrix."""
    spans = utterances.spans[utterances.owners]
    return sum(own[spans] * x[:, None] for own, x in zip(transforms.transpose(2, 0, 1), extend(frames).T)), None


def _carries_encoder(system: System) -> bool:
    """Whether its rows end with an encoder's vectors."""
    return bool((scorer := system.part(CascadeScorer)) and scorer.encoded)


def _rows_on_host(system: System, data: Data) -> ChunkStore:
    adaptive, before = system.adaptive, system.before_speaker()
    if adaptive is system.transforms[-1] and not system.acoustics.refinements and _name(before) in data.scratch:
        frames = rows_of(before, data)  # SAT has them already, and they outlast many changes of the transforms.
        return stored(data, lambda chunk: adaptive.apply(frames[chunk], chunk.lengths, data.speakers(chunk)))
    return stored(data, lambda chunk: chunk.by_piece(lambda x: system.rows(x.statics(), x.lengths, data.speakers(x))))


@backend.kernel(_rows_on_host)
@devices.patiently
def transformed_rows(system: System, data: Data) -> ChunkStore:
    """`system.rows` of each chunk. The static features go up once, unless they are as wide as an encoder's."""
    *earlier, last = system.transforms
    known = isinstance(last, Adaptive | Trajectory | Projection)
    wide = _carries_encoder(system) or (system.front.encoder and not earlier)
    if system.part(VaryingWeights) or system.part(Splines) or wide or not known:
        return _rows_on_host(system, data)
    shards = shards_of(data)
    if earlier:
        inputs = held_rows(data, rows_of(system.static().replace(transforms=tuple(earlier)), data))
    else:
        statics = (own.by_frame(np.concatenate([chunk.statics() for chunk in own.chunks])) for own in shards)
        inputs = data.scratch.latest("statics", (shards,), lambda: Held(data, statics))
    if isinstance(last, Trajectory):
        return varied_rows(data, last, inputs, survivors(data, last, inputs))
    if isinstance(last, Projection):
        matrix = np.column_stack([last.matrix, last.bias])[: last.dimension].astype(np.float32)
        return _made(data, _projected, (matrix,), inputs, utterances_of(data), context=last.context)
    each = zip(shards, inputs, utterances_of(data))
    values = (devices.on_each(adapted, (transforms_of(data, x, system.dimension),), tuple(own))[0] for x, *own in each)
    return Held(data, values, Shard.by_chunk, ArrayStore)


def _name(system: System) -> str:
    return f"rows {len(system.transforms)}"


def rows_of(system: System, data: Data, make: Callable[[], ChunkStore] | None = None) -> ChunkStore:
    """Each chunk's rows. A step that has a quicker way to `make` them calls this first."""
    weights, fixed = system.part(VaryingWeights), [own is system.adaptive or own for own in system.transforms]
    speakers = system.adaptive and data.transforms
    more = weights and weights.means, not system.part(Splines), _carries_encoder(system)
    sources = data.chunks, speakers, *more, *fixed
    return data.scratch.latest(_name(system), sources, make or (lambda: transformed_rows(system, data)))


def scored(system: System, data: Data) -> tuple[LinearModel, ChunkStore]:
    """The system's linear model, and the rows for it. Without pMPE, each starts with its frame.

    The features that the model multiplies change only with the basis. So those are kept, unless they are too many,
    or are mere squares, which the host's kernels make sooner than they could read them.
    """
    model = data.scratch.latest("model", (system.acoustics, system.transforms), system.linear)
    rows = rows_of(system, data)
    plain = backend.current() == "host" and form_of(model.expand, system.dimension)
    if plain or model.num_groups > 1 or model.parameters.shape[1] > pairs.WIDE or system.part(VaryingWeights):
        return model, rows
    gaussians, expand = system.mixtures.gaussians, Partial(linear.without_one, model.expand, 0)
    sources = rows, type(gaussians.family), np.append(gaussians.basis, model.parameters.shape[1]).tobytes()
    return linear.on_expanded(model), data.scratch.latest("expanded", sources, lambda: mapped_rows(data, expand, rows))


def scoring(system: System, data: Data) -> tuple[Callable[[np.ndarray], Scorer], ChunkStore]:
    """The scores of the mixtures, or of their splines, with the rows for them."""
    if system.part(Splines):
        return system.scoring(), rows_of(system, data)
    model, rows = scored(system, data)
    return state_scoring(model), rows
