"""The network of a hybrid: a cascade of residual layers, and one diagonal Gaussian of its last vector for each state.

A layer is a gated linear unit (Dauphin and others, 2017) whose linear half is filtered along time, unit by unit.
Layers take every third frame. So the three phases of an utterance never meet, and training need read only one.
"""

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.cascade.centroid_layer import CentroidLayer
from jaxpmm._src.pytrees import PyTree

STRIDE = 3


def _times(vectors: Array, matrix: Array) -> Array:
    """XLA's gradient is quicker for the product of two matrices."""
    return einsum("ni,io->no", vectors.reshape(-1, len(matrix)), matrix).reshape(*vectors.shape[:-1], -1)


class Layer(PyTree):
    """H units, on vectors of D.

    Attributes:
      gates: [D, H].
      biases: [H], of the gates.
      values: [D, H].
      filters: [2 reach + 1, H], of the values.
      shifts: [H, D].
    """

    gates: Array
    biases: Array
    values: Array
    filters: Array
    shifts: Array

    @property
    def reach(self) -> int:
        return len(self.filters) // 2

    def shift(self, vectors: Array) -> Array:
        """What it adds to sequences of vectors [B, T, D]. Beyond their ends it sees zeros."""
        values = jnp.pad(_times(vectors, self.values), ((0, 0), (self.reach, self.reach), (0, 0)))
        filtered = sum(values[:, lag : lag + vectors.shape[1]] * own for lag, own in enumerate(self.filters))
        return _times(jax.nn.relu(_times(vectors, self.gates) + self.biases) * filtered, self.shifts)


class Cascade(PyTree):
    """From frames of d dimensions, through vectors of D, to S states' Gaussians in e.

    Attributes:
      entry: [STRIDE d, D].
      layers: In order.
      exit: [D, e].
      means: [S, e].
      log_precisions: [S, e].
    """

    entry: Array
    layers: tuple[Layer | CentroidLayer, ...]
    exit: Array
    means: Array
    log_precisions: Array

    @property
    def num_parameters(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self))

    @property
    def reach(self) -> int:
        """The vectors that it sees on each side."""
        return sum(layer.reach for layer in self.layers)


def _unit(vectors: Array) -> Array:
    return vectors * jax.lax.rsqrt(jnp.mean(vectors**2, -1, keepdims=True) + 1e-4)


def features(cascade: Cascade, frames: Array, gains: Array | None = None) -> Array:
    """phi [B, T, 2 e + 1] of the middle frame in each three of `frames` [B, STRIDE T, d].

    In training, random `gains` [layers, B, 1, D] multiply the shifts.
    """
    vectors = _times(frames.reshape(len(frames), -1, len(cascade.entry)), cascade.entry)
    for i, layer in enumerate(cascade.layers):
        vectors += layer.shift(_unit(vectors)) * (1 if gains is None else gains[i])
    last = 2 * _times(_unit(vectors), cascade.exit)
    return jnp.concatenate([last, -0.5 * last**2, jnp.ones_like(last[..., :1])], -1)


def parameters(cascade: Cascade) -> Array:
    """theta [S, 2 e + 1]. Its product with phi is a state's log density, but for the term in 2 pi."""
    precisions = jnp.exp(cascade.log_precisions)
    constants = 0.5 * (cascade.log_precisions - precisions * cascade.means**2).sum(1, keepdims=True)
    return jnp.concatenate([precisions * cascade.means, precisions, constants], 1)
