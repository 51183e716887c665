"""Every Gaussian here is linear in a feature vector: log c_m N_m(o) = theta_m . phi(o).

So scoring is one matrix product and statistics are another, whatever the family, the speaker
transform or the variation in time. Those differ only in their `LinearModel`.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array, bucket, einsum, padded, tiled
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.pytrees import STATIC, PyTree

_TILE = 512


class LinearModel(PyTree):
    """Mixtures in the form that scoring and statistics use.

    Attributes:
      parameters: [M, F], theta, all finite. The log weight is part of it.
      live: [M], false for a spare slot.
      states: [M], the state of each component.
      groups: [M], which feature vector each component reads. The components of a state share one.
      expand: phi. `expand(frames [N, D], group) -> [N, F]`, for a scalar group. It starts with a 1. A frame may
        carry columns beyond its d values, such as a precision scale, that only `expand` understands.
        Build it from a function at module level, or each new model compiles again.
      num_states: S.
      num_groups: G.
    """

    parameters: Array
    live: Array
    states: Array
    groups: Array
    expand: Partial
    num_states: int = dataclasses.field(metadata=STATIC)
    num_groups: int = dataclasses.field(metadata=STATIC)

    def members(self) -> np.ndarray:
        """Each state's live components [S, K], padded with -1 to one of a few widths."""
        table = blocks.members(np.asarray(self.states), np.asarray(self.live), self.num_states)
        return padded(table, (len(table), bucket(table.shape[1], 4)), -1)

    def features(self, frames: Array) -> Array:
        """phi of frames [T, D] for every group, [G, T, F]."""
        return jax.vmap(self.expand, (None, 0))(frames, jnp.arange(self.num_groups))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Carries a hashable value, such as a family, through `Partial` without tracing it."""

    value: Family


def expand(family: Static, basis: Array, frames: Array, group: Array) -> Array:
    """phi(o) = [1, o, o' S_i o] for frames [N, d], as [N, 1 + d + n]."""
    chosen = basis[0] if basis.shape[0] == 1 else jnp.asarray(basis)[group]
    return jnp.concatenate([jnp.ones_like(frames[..., :1]), frames, family.value.project(chosen, frames)], -1)


@functools.partial(jax.jit, inline=True)
def natural_parameters(gaussians: Gaussians, log_weights: Array = 0.0) -> Array:
    """theta, [M, 1 + d + n], to match `expand`. A spare slot is given the weight 1."""
    family, means = gaussians.family, gaussians.means
    pull = gaussians.map(family.multiply, gaussians.coefficients, means)
    log_determinant = gaussians.map(family.log_determinant, gaussians.coefficients)
    constant = 0.5 * (log_determinant - einsum("md,md->m", pull, means) - means.shape[-1] * math.log(2 * math.pi))
    constant += jnp.where(jnp.isfinite(log_weights), log_weights, 0)
    return jnp.concatenate([constant[:, None], pull, -0.5 * gaussians.coefficients], -1)


@jax.jit
def _parameters_and_live(gaussians: Gaussians, log_weights: Array) -> tuple[Array, Array]:
    return natural_parameters(gaussians, log_weights), jnp.isfinite(log_weights)


def _all_products(frames: Array, group: Array) -> Array:
    rows, columns = np.triu_indices(frames.shape[-1])
    return after_one(jnp.concatenate([frames, frames[..., rows] * frames[..., columns]], -1), group)


@jax.jit
def _on_all_products(gaussians: Gaussians, parameters: Array) -> Array:
    rows, columns = np.triu_indices(d := gaussians.means.shape[1])
    entries = gaussians.precisions()[:, rows, columns]
    return jnp.concatenate([parameters[:, : 1 + d], -jnp.where(rows == columns, entries / 2, entries)], -1)


def linearise(mixtures: Mixtures) -> LinearModel:
    """The linear form of static, unadapted mixtures.

    A state reads one feature vector. So if its components have different bases, that is a full covariance's.
    """
    gaussians = mixtures.gaussians
    parameters, live = _parameters_and_live(gaussians, mixtures.log_weights)
    if mixtures.mixed_bases:
        parameters, groups = _on_all_products(gaussians, parameters), np.zeros_like(gaussians.groups)
        return LinearModel(parameters, live, mixtures.states, groups, Partial(_all_products), mixtures.num_states, 1)
    return LinearModel(
        parameters,
        live,
        mixtures.states,
        gaussians.groups,
        Partial(expand, Static(gaussians.family), gaussians.basis),
        mixtures.num_states,
        gaussians.basis.shape[0],
    )


def after_one(rows: Array, group: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(rows[..., :1]), rows], -1)


@jax.jit
def without_one(expand: Partial, group: Array, frames: Array) -> Array:
    return expand(frames, group)[:, 1:]


def expanded(model: LinearModel, frames: np.ndarray, group: int = 0) -> np.ndarray:
    """All but the leading 1 of a group's phi(o), [T, F - 1]. `on_expanded(model)` scores them."""
    return tiled(functools.partial(without_one, *jax.device_put((model.expand, group))), _TILE, frames)


def on_expanded(model: LinearModel) -> LinearModel:
    return dataclasses.replace(model, expand=Partial(after_one))


def component_scores(model: LinearModel, frames: Array) -> Array:
    """log c_m N_m(o) of every component for frames [T, D], as [T, M]; -inf in spare slots."""
    scores = einsum("tf,mf->tm", model.expand(frames, 0), model.parameters)
    for group in range(1, model.num_groups):
        scores = jnp.where(
            model.groups == group, einsum("tf,mf->tm", model.expand(frames, group), model.parameters), scores
        )
    return jnp.where(model.live, scores, -jnp.inf)


def state_scores(scores: Array, states: Array, num_states: int) -> Array:
    """Each state's log-likelihood [T, S], from the `component_scores` [T, M] of components of these `states` [M]."""
    peak = jax.lax.stop_gradient(jax.ops.segment_max(scores.T, states, num_states))
    return (peak + jnp.log(jax.ops.segment_sum(jnp.exp(scores.T - peak[states]), states, num_states))).T
