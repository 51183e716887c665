"""fMPE in a cascade: each layer shifts a vector by the posteriors of Gaussians on what the layer before it gave.

A layer projects a window of vectors onto G small subspaces. Each has a mixture of K centroids with unit variances. The
shift is linear in fMPE's offset features: each centroid's posterior, and that times the offset from its mean. Each
state has one diagonal Gaussian of the last vector.

Windows take every third frame. So the three phases of an utterance never meet, and training need read only one.
"""

import functools

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.pytrees import PyTree

STRIDE = 3
NEGLIGIBLE = -30.0  # A log posterior. Smaller ones would make denormal numbers, which are slow.


class Layer(PyTree):
    """G mixtures of K centroids in m dimensions, on a window of three vectors of D.

    Attributes:
      projection: [3 D, m G].
      centroids: [K, m, G].
      log_weights: [K, G], up to a constant for each mixture.
      shifts: [K (1 + m) G, D].
    """

    projection: Array
    centroids: Array
    log_weights: Array
    shifts: Array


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
    layers: tuple[Layer, ...]
    exit: Array
    means: Array
    log_precisions: Array

    @property
    def num_parameters(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self))


def _unit(vectors: Array) -> Array:
    return vectors * jax.lax.rsqrt(jnp.mean(vectors**2, -1, keepdims=True) + 1e-4)


def shift(layer: Layer, vectors: Array) -> Array:
    """What a layer adds to sequences of vectors [B, T, D]. Beyond their ends it sees zeros."""
    own = jnp.pad(_unit(vectors), ((0, 0), (1, 1), (0, 0)))
    windows = jnp.concatenate([own[:, :-2], own[:, 1:-1], own[:, 2:]], -1).reshape(-1, len(layer.projection))
    # As lists, the small axes become one elementwise loop, which XLA runs faster than reductions.
    points = jnp.split(einsum("nw,wp->np", windows, layer.projection), layer.centroids.shape[1], 1)
    offsets = [[x - mean for x, mean in zip(points, centroid)] for centroid in layer.centroids]
    scores = [weight - sum(x * x for x in own) / 2 for weight, own in zip(layer.log_weights, offsets)]
    peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, scores))
    densities = [jnp.exp(jnp.maximum(score - peak, NEGLIGIBLE)) for score in scores]
    scale = 2 / sum(densities)
    features = [density * scale * x for density, own in zip(densities, offsets) for x in (1, *own)]
    return einsum("nf,fd->nd", jnp.concatenate(features, 1), layer.shifts).reshape(vectors.shape)


def features(cascade: Cascade, frames: Array, gains: Array | None = None) -> Array:
    """phi [B, T, 2 e + 1] of the middle frame in each three of `frames` [B, STRIDE T, d].

    In training, random `gains` [layers, B, 1, D] multiply the shifts.
    """
    vectors = einsum("btw,wd->btd", frames.reshape(len(frames), -1, len(cascade.entry)), cascade.entry)
    for i, layer in enumerate(cascade.layers):
        vectors += shift(layer, vectors) * (1 if gains is None else gains[i])
    last = 2 * einsum("btd,de->bte", _unit(vectors), cascade.exit)
    return jnp.concatenate([last, -0.5 * last**2, jnp.ones_like(last[..., :1])], -1)


def parameters(cascade: Cascade) -> Array:
    """theta [S, 2 e + 1]. Its product with phi is a state's log density, but for the term in 2 pi."""
    precisions = jnp.exp(cascade.log_precisions)
    constants = 0.5 * (cascade.log_precisions - precisions * cascade.means**2).sum(1, keepdims=True)
    return jnp.concatenate([precisions * cascade.means, precisions, constants], 1)
