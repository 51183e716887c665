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

from jaxpmm._src import backend
from jaxpmm._src.arrays import STATIC, Array, bucket, einsum, padded, pytree, tiled
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.family import Family, along_axes
from jaxpmm._src.gaussians.model import Gaussians, Mixtures

_TILE = 512


@pytree
class LinearModel:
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
def linearise(mixtures: Mixtures) -> LinearModel:
    """The linear form of static, unadapted mixtures."""
    gaussians = mixtures.gaussians
    return LinearModel(
        natural_parameters(gaussians, mixtures.log_weights),
        jnp.isfinite(mixtures.log_weights),
        mixtures.states,
        gaussians.groups,
        Partial(expand, Static(gaussians.family), gaussians.basis),
        mixtures.num_states,
        gaussians.basis.shape[0],
    )


def _linearise_on_host(mixtures: Mixtures) -> LinearModel:
    if type(mixtures.gaussians.family).project is not along_axes:
        return linearise(mixtures)
    mixtures = jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)), mixtures)
    gaussians, live = mixtures.gaussians, np.isfinite(mixtures.log_weights)
    pull = gaussians.coefficients * gaussians.means
    constant = 0.5 * (np.log(gaussians.coefficients / (2 * math.pi)) - pull * gaussians.means).sum(1)
    theta = np.column_stack([constant + np.where(live, mixtures.log_weights, 0), pull, -0.5 * gaussians.coefficients])
    phi = Partial(expand, Static(gaussians.family), gaussians.basis)
    return LinearModel(theta, live, mixtures.states, gaussians.groups, phi, mixtures.num_states, len(gaussians.basis))


model_of = backend.twin(_linearise_on_host)(linearise)  # For mixtures that are not being traced.


def after_one(rows: Array, group: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(rows[..., :1]), rows], -1)


@jax.jit
def _expand_tile(expand: Partial, group: Array, frames: Array) -> Array:
    return expand(frames, group)[:, 1:]


def expanded(model: LinearModel, frames: np.ndarray, group: int = 0) -> np.ndarray:
    """All but the leading 1 of a group's phi(o), [T, F - 1]. `on_expanded(model)` scores them."""
    return tiled(functools.partial(_expand_tile, *jax.device_put((model.expand, group))), _TILE, frames)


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
