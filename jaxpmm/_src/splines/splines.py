"""Diagonal Gaussians whose means and variances are splines of a conditioning value.

See Yu et al., "A Novel Framework and Training Algorithm for Variable-Parameter Hidden Markov
Models" (2009). In each dimension, with the basis phi taken at that dimension's conditioning value,

    b = phi . offsets,    z = phi . scales,    mean_t = mean + b,    variance_t = variance / z^2.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.pytrees import INDICES, STATIC, PyTree

_MOST_CATEGORIES = 32


class Splines(PyTree):
    """C splines of K knots in each of d dimensions, shared among M components.

    Attributes:
      knots: [d, K], the conditioning values at the knots: evenly spaced, or the categories.
      density: [d, K], the share of the conditioning values that each knot stands for.
      offsets: [C, d, K], u, the shift of the mean at each knot.
      scales: [C, d, K], v, which divides the standard deviation; None while only means vary.
      index: [M, d], the spline that each component uses in each dimension.
      categorical: Whether each value has its own knot, with no interpolation.
    """

    knots: Array
    density: Array
    offsets: Array
    scales: Array | None
    index: Array = dataclasses.field(metadata=INDICES)
    categorical: bool = dataclasses.field(default=False, metadata=STATIC)

    def unshared(self, values: Array) -> Array:
        """Each component's own copy [M, d, K] of `values` [C, d, K]."""
        return jnp.take_along_axis(jnp.asarray(values), self.index[..., None], 0)

    def pooled(self, values: Array) -> Array:
        """Sums `values` [M, d, ...] over the components that share each spline, as [C, d, ...]."""
        totals = jnp.zeros((len(self.offsets), *values.shape[1:]), values.dtype)
        return totals.at[self.index, jnp.arange(self.index.shape[1])].add(values)


def initialise_splines(mixtures: Mixtures, conditioning: Array, knots: int = 4, categorical: bool = False) -> Splines:
    """Flat splines, one for each component and dimension, which leave the model as it is.

    Args:
      mixtures: Diagonal mixtures of M components.
      conditioning: A sample of conditioning values, [T, d], or [T, 1] if every dimension has the same.
      knots: How many knots span the sample's mean plus and minus two standard deviations.
      categorical: Gives each distinct value a knot instead.
    """
    size, dim = mixtures.gaussians.means.shape
    dtype = mixtures.gaussians.means.dtype
    sample = np.asarray(conditioning, dtype)
    if not isinstance(mixtures.gaussians.family, Diagonal):
        raise InputError(f"splines need diagonal Gaussians, not {type(mixtures.gaussians.family).__name__}")
    if sample.ndim != 2 or not len(sample) or sample.shape[1] not in (1, dim):
        raise InputError(f"the conditioning values must have shape [T, {dim}] or [T, 1], but have {sample.shape}")
    if not np.isfinite(sample).all():
        raise InputError("the conditioning values must be finite")
    places, density = _category_knots(sample) if categorical else even_knots(sample.astype(float), knots)
    shape = dim, places.shape[1]
    return Splines(
        jnp.asarray(np.broadcast_to(places, shape), dtype),
        jnp.asarray(np.broadcast_to(density / density.sum(-1, keepdims=True), shape), dtype),
        jnp.zeros((size, *shape), dtype),
        None,
        jnp.asarray(np.indices((size, dim), np.int32)[0]),
        categorical,
    )


def even_knots(sample: Array, count: int) -> tuple[Array, np.ndarray]:
    if count < 2:
        raise InputError(f"a spline needs at least 2 knots, not {count}")
    mean, deviation = sample.mean(0), sample.std(0)
    # Knots must differ in float32 even where the sample is constant.
    deviation = deviation.clip(1e-5 * abs(mean) + 1e-12)
    steps = np.linspace(-2, 2, count)
    return mean[:, None] + deviation[:, None] * steps, np.exp(-0.5 * steps**2)


def _category_knots(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A dimension with fewer values than another repeats its last knot, which then has no density."""
    found = [np.unique(column, return_counts=True) for column in sample.T]
    width = max(len(values) for values, _ in found)
    if width > _MOST_CATEGORIES:
        raise InputError(f"categorical conditioning allows {_MOST_CATEGORIES} distinct values, but there are {width}")
    return (
        np.stack([np.pad(values, (0, width - len(values)), "edge") for values, _ in found]),
        np.stack([np.pad(counts, (0, width - len(counts))) for _, counts in found]),
    )


def cardinal_basis(position: Array, count: int) -> Array:
    """The natural cubic splines that are 1 at one of the knots 0, ..., count - 1 and 0 at the rest: [count, ...]."""
    knots = np.arange(count)
    curvature = scipy.interpolate.CubicSpline(knots, np.eye(count), bc_type="natural")(knots, 2).tolist()
    # A cubic spline is linear interpolation, plus a bump about each inner knot in proportion to the curvature there.
    hats = [jnp.maximum(1 - jnp.abs(position - k), 0) for k in range(count)]
    bumps = {j: (hats[j] ** 3 - hats[j]) / 6 for j in range(1, count - 1)}
    return jnp.stack([sum((curvature[j][k] * bump for j, bump in bumps.items()), hats[k]) for k in range(count)])


def basis(splines: Splines, conditioning: Array) -> Array:
    """phi, [K, d, ...], for conditioning values [..., d] or [..., 1]. It sums to 1 over the knots.

    A value beyond the knots is held at the nearest. A category that was never seen gets the average of the others.
    """
    values = jnp.moveaxis(conditioning, -1, 0)
    knots, density = (jnp.expand_dims(a.T, range(2, 1 + values.ndim)) for a in (splines.knots, splines.density))
    if splines.categorical:
        matches = (values == knots) & (density > 0)
        return jnp.where(matches.any(0), matches, density)
    position = jnp.clip((values - knots[0]) / (knots[-1] - knots[0]), 0, 1)
    return cardinal_basis(position * (len(knots) - 1), len(knots))


class Curves(NamedTuple):
    """What each component is at each knot. Components come last, which is the layout that vectorises.

    Attributes:
      means: [K, d, M], mean + u.
      scales: [K, d, M], v; or ones [1, d, M] if variances do not vary.
      precisions: [d, M], before the scales.
      log_weights: [M].
    """

    means: Array
    scales: Array
    precisions: Array
    log_weights: Array

    def take(self, members: Array) -> "Curves":
        """Replaces the axis M by those of `members`. A member of -1 gets no weight."""
        taken = Curves(*(array[..., members] for array in self))
        return taken._replace(log_weights=jnp.where(members >= 0, taken.log_weights, -jnp.inf))


@jax.jit
def curves(mixtures: Mixtures, splines: Splines) -> Curves:
    """Joins each component with its splines."""
    means, precisions = mixtures.gaussians.means.T, mixtures.gaussians.coefficients.T
    scales = jnp.ones_like(means)[None] if splines.scales is None else splines.unshared(splines.scales).T
    return Curves(means + splines.unshared(splines.offsets).T, scales, precisions, mixtures.log_weights)


def interpolate(values: Array, phi: Array) -> Array:
    """Splines with `values` [K, ..., M] at the knots, under the basis `phi` [K, ..., N], as [..., M, N].

    As phi sums to 1, the first knot needs no product, and a single knot gives a constant [..., M, 1].
    """
    first = values[0][..., None]
    return sum(((values[k][..., None] - first) * phi[k][..., None, :] for k in range(1, len(values))), first)
