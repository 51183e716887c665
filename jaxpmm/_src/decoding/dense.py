"""State scores in JAX, for every frame: what an accelerator runs in the place of scoring on demand.

A state's components lie in cells of four. One product scores the cells, so states of unlike size waste little.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend
from jaxpmm._src.arrays import Array, einsum, rounded
from jaxpmm._src.decoding.scorer import TILE, HostModel, Scorer, tiles_of
from jaxpmm._src.gaussians.device_pairs import Tabled
from jaxpmm._src.gaussians.linear import LinearModel

CELL = 4
_NOTHING = -1e30  # The score of padding. Unlike -inf, it can stand in a product.


def _log_sum(scores: Sequence[Array]) -> Array:
    """As a list, the terms are summed in one elementwise loop, which XLA runs faster than a reduction."""
    peak = functools.reduce(jnp.maximum, scores)
    return peak + jnp.log(sum(jnp.exp(own - peak) for own in scores))


def cells_used(model: Tabled, states: Array) -> Array:
    """Which of the cells of some `states` [..., Q] hold a component, [..., Q, K / CELL]. State -1 has none."""
    return (model.members[:, ::CELL][states] >= 0) & (states[..., None] >= 0)


def scores_of(model: Tabled, rows: Array, states: Array, cells: int) -> Array:
    """The log-likelihoods [Q, T] of rows [T, D] in `states` [Q], which use at most so many `cells`."""
    used = cells_used(model, states)
    places = jnp.where(used, jnp.cumsum(used).reshape(used.shape) - 1, cells)
    members = jnp.full((cells, CELL), -1).at[places].set(model.members[states].reshape(*used.shape, CELL)).T
    spare = (0, 0), (0, -model.parameters.shape[1] % 8)  # A matrix unit wants whole tiles.
    parameters = jnp.pad(model.parameters, spare)
    parameters = jnp.vstack([parameters, jnp.zeros_like(parameters[0]).at[0].set(_NOTHING)])[members]

    def under(group: Array) -> Array:
        return _log_sum(list(einsum("kcf,tf->kct", parameters, jnp.pad(model.expand(rows, group), spare))))

    groups, by_cell = jnp.zeros(cells, int).at[places].set(model.groups[states, None]), under(0)
    by_cell = jax.lax.fori_loop(1, model.num_groups, lambda g, x: jnp.where(groups[:, None] == g, under(g), x), by_cell)
    # Without the barrier XLA would sum a cell again for each place that reads it.
    by_cell = jax.lax.optimization_barrier(by_cell)
    return _log_sum([by_cell.at[own].get(mode="fill", fill_value=_NOTHING) for own in places.T])


@functools.partial(jax.jit, static_argnames="cells")
def dense_kernel(model: Tabled, rows: Array, cells: int) -> Array:
    return scores_of(model, rows, jnp.arange(len(model.members)), cells)


class DenseModel:
    """A model on the device. Calling it on frames [T, D] gives their `Scorer`, while other threads search."""

    def __init__(self, model: LinearModel):
        tabled = Tabled.of(model)
        self._model, self._cells = jax.device_put(tabled), rounded(int((tabled.members[:, ::CELL] >= 0).sum()))

    def __call__(self, frames: np.ndarray) -> Scorer:
        tiles = tiles_of(frames)
        scores = np.empty((len(tiles), len(self._model.members), TILE), np.float32)
        for out, tile in zip(scores, tiles):
            out[:] = dense_kernel(self._model, tile, self._cells)
        return Scorer.given(scores, len(frames))


@backend.kernel(HostModel)
def state_scoring(model: LinearModel) -> Callable[[np.ndarray], Scorer]:
    """A function from rows to their scores: of every state or, on the host, of those that the search asks for."""
    return DenseModel(model)
