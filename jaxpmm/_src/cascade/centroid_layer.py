"""The layer of the cascades that release 0.1.0 stored. None is made now, but those still decode and adapt.

It projects a window of vectors onto G small subspaces. Each has a mixture of K centroids with unit variances. The
shift is linear in fMPE's offset features: each centroid's posterior, and that times the offset from its mean.
"""

import functools

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.pytrees import PyTree

_NEGLIGIBLE = -30.0  # A log posterior. Smaller ones would make denormal numbers, which are slow.


class CentroidLayer(PyTree):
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

    reach = 1

    def shift(self, vectors: Array) -> Array:
        own = jnp.pad(vectors, ((0, 0), (1, 1), (0, 0)))
        windows = jnp.concatenate([own[:, :-2], own[:, 1:-1], own[:, 2:]], -1).reshape(-1, len(self.projection))
        # As lists, the small axes become one elementwise loop, which XLA runs faster than reductions.
        points = jnp.split(einsum("nw,wp->np", windows, self.projection), self.centroids.shape[1], 1)
        offsets = [[x - mean for x, mean in zip(points, centroid)] for centroid in self.centroids]
        scores = [weight - sum(x * x for x in own) / 2 for weight, own in zip(self.log_weights, offsets)]
        peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, scores))
        densities = [jnp.exp(jnp.maximum(score - peak, _NEGLIGIBLE)) for score in scores]
        scale = 2 / sum(densities)
        features = [density * scale * x for density, own in zip(densities, offsets) for x in (1, *own)]
        return einsum("nf,fd->nd", jnp.concatenate(features, 1), self.shifts).reshape(vectors.shape)
