"""Shares splines among components by k-means (Yu et al., section IV)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.splines.splines import Splines

_ITERATIONS = 20


@functools.partial(jax.jit, static_argnames="clusters")
def share_splines(
    mixtures: Mixtures, splines: Splines, clusters: int, key: Array, counts: Array | None = None
) -> tuple[Mixtures, Splines]:
    """Leaves `clusters` splines in each dimension. Dimensions are clustered apart, as their units differ.

    Splines are compared by what they do to the model. So each mean first absorbs its spline's average
    shift, and each variance its average factor. The distance is then the density-weighted sum over the
    knots of `du^2 / (2 variance) + dv^2`, which approximates the KL divergence that sharing causes.

    Args:
      mixtures: Diagonal mixtures of M components.
      splines: Their splines, shared or not.
      clusters: From 1, for one spline for all components, to M or more, for no sharing.
      key: Seeds k-means.
      counts: [M], how much each component matters, such as its occupancy. By default all are equal.
    """
    if clusters < 1:
        raise InputError(f"the number of shared splines must be at least 1, not {clusters}")
    gaussians, (size, dim) = mixtures.gaussians, splines.index.shape
    offsets = splines.unshared(splines.offsets)
    scales = jnp.ones_like(offsets) if splines.scales is None else splines.unshared(splines.scales)
    shift, factor = ((values * splines.density).sum(-1, keepdims=True) for values in (offsets, scales))
    precisions = gaussians.coefficients[..., None] * factor**2
    gaussians = dataclasses.replace(gaussians, means=gaussians.means + shift[..., 0], coefficients=precisions[..., 0])

    points = jnp.concatenate([offsets - shift, scales / factor], -1)
    if clusters >= size:
        centres, index = points, jnp.indices((size, dim), jnp.int32)[0]
    else:
        weights = jnp.concatenate([precisions / 2 * splines.density, jnp.ones_like(scales) * splines.density], -1)
        weights *= (jnp.isfinite(mixtures.log_weights) * (1 if counts is None else counts))[:, None, None]
        by_dimension = points.swapaxes(0, 1), weights.swapaxes(0, 1), jax.random.split(key, dim)
        centres, index = jax.lax.map(lambda each: _k_means(clusters, *each), by_dimension)
        centres, index = centres.swapaxes(0, 1), index.T
    offsets, scales = jnp.split(centres, 2, -1)
    shared = dataclasses.replace(
        splines, offsets=offsets, scales=None if splines.scales is None else scales, index=index
    )
    return dataclasses.replace(mixtures, gaussians=gaussians), shared


def _k_means(clusters: int, points: Array, weights: Array, key: Array) -> tuple[Array, Array]:
    """Centres [C, F] and assignments [M] for `points` [M, F], each of whose coordinates has its own weight."""

    def seed(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        # k-means++: a point is drawn in proportion to its distance from the centres so far.
        odds, nearest = state
        centre = points[jax.random.categorical(key, jnp.log(odds))]
        nearest = jnp.minimum(nearest, (weights * (points - centre) ** 2).sum(-1))
        return (nearest, nearest), centre

    def assign(centres: Array) -> Array:
        distances = einsum("mf,cf->mc", weights, centres**2) - 2 * einsum("mf,cf->mc", weights * points, centres)
        return distances.argmin(-1).astype(jnp.int32)

    def refine(_: int, centres: Array) -> Array:
        index = assign(centres)
        mass, total = (jax.ops.segment_sum(values, index, clusters) for values in (weights, weights * points))
        return jnp.where(mass > 0, total / mass, centres)

    start = weights.sum(-1), jnp.full(len(points), jnp.inf, points.dtype)
    _, centres = jax.lax.scan(seed, start, jax.random.split(key, clusters))
    centres = jax.lax.fori_loop(0, _ITERATIONS, refine, centres)
    return centres, assign(centres)
