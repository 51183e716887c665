"""State scores in JAX, for every frame: what an accelerator runs in the place of scoring on demand."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import backend, threads
from jaxpmm._src.arrays import Array, bucket, einsum, padded
from jaxpmm._src.decoding.scorer import TILE, HostModel, Scorer, tiles_of
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.linear import LinearModel

_POWERS_OF_TWO = (0.001327647, 0.009675541, 0.05550713, 0.2402212, 0.6931472, 1.0)  # 2^x within ±0.5, to 3e-7.
_RUN = 16  # On a CPU, a block is small enough for the cache, and one call takes so many if they are alike.
# Our threads fill the cores, each with a tile. By default XLA would divide every small loop among them again.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}

Block = tuple[np.ndarray, int, Array]  # Its states' places, their group, and their parameters [B, K, N, F + 1].


def _exp(x: Array) -> Array:
    """exp of x <= 0. On a CPU, `jnp.exp` and its care for other arguments cost half as much as the product."""
    x = jnp.maximum(x * np.float32(1 / np.log(2)), -40)
    whole = jnp.round(x)
    power = functools.reduce(lambda total, term: total * (x - whole) + term, _POWERS_OF_TWO)
    bits = jax.lax.bitcast_convert_type(power, jnp.int32) + (whole.astype(jnp.int32) << 23)
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def dense_kernel(parameters: Array, features: Array) -> Array:
    """Scores `features` [F, T] under B blocks of N states with K components, [B, K, N, F], as [B N, T]."""

    def block(own: Array) -> Array:
        # As a list, the components are summed in one elementwise loop, which XLA runs faster than a reduction.
        scores = list(einsum("knf,ft->knt", own, features))
        peak = functools.reduce(jnp.maximum, scores)
        return peak + jnp.log(sum(_exp(score - peak) for score in scores))

    return jax.lax.map(block, parameters).reshape(-1, features.shape[1])


_CPU_KERNEL, _DEVICE_KERNEL = jax.jit(dense_kernel, compiler_options=_CPU_OPTIONS), jax.jit(dense_kernel)


@jax.jit
def _features(expand: Partial, frames: Array, group: Array) -> Array:
    """phi as [F + 1, T]. The last row, of ones, lets a parameter silence a block's padding."""
    return jnp.pad(expand(frames, group).T.astype(jnp.float32), ((0, 1), (0, 0)), constant_values=1)


class DenseModel:
    """A model in blocks of states of like size. Calling it on frames [T, D] gives their `Scorer`."""

    def __init__(self, model: LinearModel):
        self._table = blocks.members(np.asarray(model.states), np.asarray(model.live), model.num_states)
        self._sizes, self._groups = (self._table >= 0).sum(1), np.asarray(model.groups)[self._table[:, 0]]
        self._parameters = np.pad(np.asarray(model.parameters, np.float32), ((0, 1), (0, 1)))
        self._parameters[-1, -1], self._expand = -1e30, jax.device_put(model.expand)
        self._size, self._kernel = (16, _CPU_KERNEL) if jax.default_backend() == "cpu" else (1024, _DEVICE_KERNEL)

    def _blocks(self, states: np.ndarray) -> list[Block]:
        """Those of some distinct states, which are known by their places among them."""
        size, found = self._size, []
        for group in np.unique(self._groups[states]).tolist():
            own = np.flatnonzero(self._groups[states] == group)
            own = own[np.argsort(-self._sizes[states[own]], kind="stable")]
            for width, alike in itertools.groupby(bucket(int(x), 2) for x in self._sizes[states[own[::size]]]):
                runs, singles = divmod(len(list(alike)), _RUN)
                for count in [_RUN] * runs + [1] * singles:
                    part, own = np.split(own, [count * size])
                    members = padded(self._table[states[part], :width], (count * size, width), -1)
                    found.append((part, group, jax.device_put(self._parameters[members.reshape(count, size, -1).mT])))
        return found

    @functools.cached_property
    def _every(self) -> list[Block]:
        return self._blocks(np.arange(len(self._table)))

    def _fill(self, chosen: list[Block], frames: np.ndarray, scores: np.ndarray) -> None:
        """Writes the scores of the blocks' states into `scores` [tiles, S, TILE]."""

        def one(tile: np.ndarray, out: np.ndarray) -> None:
            features = functools.cache(functools.partial(_features, self._expand, tile))
            found = [self._kernel(parameters, features(group)) for _, group, parameters in chosen]
            for (places, _, _), own in zip(chosen, found):
                out[places] = np.asarray(own)[: len(places)]

        list(threads.imap(lambda job: one(*job), zip(tiles_of(frames), scores)))

    def __call__(self, frames: np.ndarray) -> Scorer:
        scores = np.empty((-(-len(frames) // TILE), len(self._table), TILE), np.float32)
        self._fill(self._every, frames, scores)
        return Scorer.given(scores, len(frames))

    def of_states(self, frames: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The log-likelihoods [len(states), T] of only some distinct states."""
        scores = np.empty((len(states), -(-len(frames) // TILE), TILE), np.float32)
        self._fill(self._blocks(states), frames, scores.swapaxes(0, 1))
        return scores.reshape(len(states), -1)[:, : len(frames)]


@backend.kernel(HostModel)
def state_scoring(model: LinearModel) -> Callable[[np.ndarray], Scorer]:
    """A function from rows to their scores: of every state or, on the host, of those that the search asks for."""
    return DenseModel(model)
