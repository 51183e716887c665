"""The pass over the training speech that gives fMPE's and pMPE's gradient."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, devices, threads, totals
from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians import device_pairs, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.device_pairs import Tabled
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.pairs import Batch
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.occupancies import held_pairs
from jaxpmm._src.training.rows import held_rows
from jaxpmm._src.training.shards import Utterances, utterances_of
from jaxpmm._src.training.stores import ChunkStore
from jaxpmm._src.varying import gradient
from jaxpmm._src.varying.gradient import Gradient
from jaxpmm._src.varying.trajectory import Trajectory


class Term(NamedTuple):
    """A `gradient.Term` whose pairs are the occupancies of its `data`."""

    data: Data
    values: Array
    parameters: Array | None = None


class Speech(NamedTuple):
    """A trajectory's `inputs`, their `known` survivors, the `rows` that it makes, and their `features`."""

    inputs: ChunkStore
    known: ChunkStore
    rows: ChunkStore
    features: ChunkStore


def _on_host(current: Trajectory, model: LinearModel, data: Data, speech: Speech, terms: Sequence[Term]) -> Gradient:
    inputs, known, rows, features = speech

    def of_chunk(chunk: Chunk) -> Gradient:
        own = [gradient.Term(side.occupancies(chunk), *x) for side, *x in terms]
        slope = gradient.row_gradient(model, rows[chunk], own, None if features is rows else features[chunk])
        return gradient.projection_gradient(current, inputs[chunk], chunk.lengths, rows[chunk], slope, known[chunk])

    return functools.reduce(operator.add, threads.imap(of_chunk, data.chunks, ahead=1))


def slope_kernel(
    model: Tabled, values: Array, rows: Array, found: Pairs, slope: Array, shape: tuple[int, int]
) -> tuple[Array, None]:
    """Adds one term of `gradient.row_gradient` to the `slope`."""

    def pulled_back(batch: Batch) -> Array:
        cotangent = pairs.average_kernel(model.parameters, model.expand, values, batch)
        return jax.vmap(gradient.pull_back_kernel, (None, 0, 0, 0))(model.expand, batch.groups, batch.frames, cotangent)

    each = device_pairs.by_pair(pulled_back, jnp.zeros((len(found.frames), rows.shape[1])), model, rows, found, shape)
    return slope.at[jnp.where(found.weights != 0, found.frames, len(rows))].add(each), None


def gradient_kernel(
    current: Trajectory, utterances: Utterances, inputs: Array, known: Array, rows: Array, slope: Array
) -> tuple[None, Gradient]:
    found = gradient.pull_back(current, inputs, utterances.owners, utterances.owners > 0, rows, slope, known)
    return None, found.replace(frames=found.frames.astype(float))


@backend.kernel(_on_host)
@devices.patiently
def trajectory_gradient(
    current: Trajectory, model: LinearModel, data: Data, speech: Speech, terms: Sequence[Term]
) -> Gradient:
    """This process's part of the terms' gradient in the projections. `model` is the mixtures' `varying_model`."""
    tabled, current = devices.replicated((Tabled.of(model), current))
    models = [tabled if term.parameters is None else tabled.replace(parameters=term.parameters) for term in terms]
    shared = devices.replicated([(own, np.asarray(term.values, np.float32)) for own, term in zip(models, terms)])

    def of_shard(utterances: Utterances, inputs: Array, known: Array, rows: Array, *found: Pairs) -> Gradient:
        slope, shape = jnp.zeros_like(rows), tabled.batch_shape(2 * rows.shape[-1])
        for term, own in zip(shared, found):
            slope = devices.on_each(slope_kernel, term, (rows, own, slope), shape=shape)[0]
        return devices.on_each(gradient_kernel, (current,), (utterances, inputs, known, rows, slope))[1]

    stores = (held_rows(data, own) for own in speech[:3])
    return jax.device_get(
        totals.summed(map(of_shard, utterances_of(data), *stores, *(held_pairs(x.data) for x in terms)))
    )
