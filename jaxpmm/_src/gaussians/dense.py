"""Every state's score for every frame: for accelerators, and for callers who want the whole matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array, einsum, tiled
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.linear import LinearModel

_TILE = 512
_STATES = 64  # At a time, so that the components' scores stay in the cache.


@jax.jit
def dense_kernel(parameters: Array, bias: Array, groups: Array, expand: Partial, every: Array, frames: Array) -> Array:
    """Scores frames [T, D] under B blocks of N states of K components, as [B, T, N].

    Args:
      parameters: [B, F, K N].
      bias: [B, K, N], zero for a component and very negative for padding.
      groups: [B], the feature vector of each block.
      expand: phi.
      every: [G], all the groups.
      frames: [T, D].
    """
    features = jax.vmap(expand, (None, 0))(frames, every)

    def block(arguments: tuple[Array, Array, Array]) -> Array:
        theta, padding, group = arguments
        scores = einsum("tf,fm->tm", features[group], theta).reshape(len(frames), *padding.shape) + padding
        peak = scores.max(1)
        return peak + jnp.log(jnp.exp(scores - peak[:, None]).sum(1))

    return jax.lax.map(block, (parameters, bias, groups))


class DenseModel:
    """A model laid out for dense scoring. Calling it on frames [T, D] gives log-likelihoods [T, S]."""

    def __init__(self, model: LinearModel):
        table = blocks.members(np.asarray(model.states), np.asarray(model.live), model.num_states)
        states, groups = blocks.sort_into_blocks(np.asarray(model.groups)[table[:, 0]], model.num_groups, _STATES)
        members = table[states].transpose(0, 2, 1)
        parameters = np.asarray(model.parameters)[members.reshape(len(states), -1)].transpose(0, 2, 1)
        bias = np.where(members >= 0, 0, -1e30).astype(np.float32)
        self._arguments = jax.device_put((parameters, bias, groups, model.expand, np.arange(model.num_groups)))
        self._places = np.argsort(np.where(states >= 0, states, model.num_states), None)[: model.num_states]

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        def tile(part: np.ndarray) -> np.ndarray:
            scores = np.asarray(dense_kernel(*self._arguments, part))
            return scores.transpose(1, 0, 2).reshape(_TILE, -1)[:, self._places]

        return tiled(tile, _TILE, frames)
