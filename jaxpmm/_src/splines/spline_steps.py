"""The three steps that re-estimate a variable-parameter HMM, as pure functions (Yu et al., section III).

With g the numerator less the denominator occupancy of a frame, and D its damping, they all raise

    Q = sum (g + D) log(z / sigma) - z^2 q / (2 sigma^2),
    q = g (o - mean_t)^2 + D ((old mean_t - mean_t)^2 + old variance_t).

ML has D = 0. Each step is a function that gathers statistics [M, d, ...], and an update that reads their sums.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.derivatives import held
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.splines.splines import Curves, Splines, cardinal_basis, interpolate

# z stays in this range, so a spline changes a standard deviation by a factor of 4 at most.
LEAST_SCALE, GREATEST_SCALE = 0.25, 4.0
_HALVINGS = 10
# The least part of its old value that a variance or a weight keeps where there is a denominator.
_LEAST_KEPT = 0.25


class Terms(NamedTuple):
    """The parts of Q for each dimension, component and frame. They broadcast to [d, ..., M, N].

    Attributes:
      occupancy: g, without the axis d.
      damping: D, without the axis d.
      residual: g (o - mean_t) + D (old mean_t - mean_t).
      spread: q.
      scale: z.
      precision: 1 / sigma^2.
    """

    occupancy: Array
    damping: Array
    residual: Array
    spread: Array
    scale: Array
    precision: Array

    @property
    def count(self) -> Array:
        return self.occupancy + self.damping


def terms(old: Curves, new: Curves, frames: Array, phi: Array, occupancy: Array, damping: Array) -> Terms:
    """For `frames` [d, ..., N], `phi` [K, d, ..., N], and `occupancy` and `damping` [..., M, N]."""
    error = frames[..., None, :] - interpolate(new.means, phi)
    moved = interpolate(old.means - new.means, phi)
    old_variance = 1 / (old.precisions[..., None] * interpolate(old.scales, phi) ** 2)
    residual = occupancy * error + damping * moved
    spread = occupancy * error**2 + damping * (moved**2 + old_variance)
    return Terms(occupancy, damping, residual, spread, interpolate(new.scales, phi), new.precisions[..., None])


def _newton_statistics(gradient: Array, curvature: Array, phi: Array) -> Array:
    """sum curvature phi phi', with sum gradient phi as one more row: [..., M, d, K + 1, K]."""
    matrix = einsum("d...mn,kld...n->...mdkl", curvature, phi[:, None] * phi)
    return jnp.concatenate([matrix, einsum("d...mn,kd...n->...mdk", gradient, phi)[..., None, :]], -2)


def offset_statistics(parts: Terms, phi: Array) -> Array:
    """The negative Hessian of Q in u, and under it the gradient: [..., M, d, K + 1, K]."""
    precision = parts.precision * parts.scale**2
    return _newton_statistics(precision * parts.residual, precision * parts.count, phi)


def scale_statistics(parts: Terms, phi: Array) -> Array:
    """The negative Hessian of Q in v, and under it the gradient: [..., M, d, K + 1, K]."""
    pull, push = parts.precision * parts.spread, parts.count / parts.scale
    return _newton_statistics(push - parts.scale * pull, push / parts.scale + pull, phi)


def gaussian_statistics(parts: Terms, phi: Array) -> Array:
    """The sums of g, D, z^2 (g + D), z^2 residual and z^2 q: [..., M, d, 5]."""
    del phi  # Every step's statistics have one signature.
    # As products, which XLA's CPU back end runs faster than sums.
    ones = jnp.ones(parts.spread.shape[-1], parts.spread.dtype)
    weighted = (parts.scale**2 * values for values in (parts.count, parts.residual, parts.spread))
    sums = jnp.broadcast_arrays(*(einsum("...n,n->...", v, ones) for v in (parts.occupancy, parts.damping, *weighted)))
    return jnp.moveaxis(jnp.stack(sums, -1), 0, -2)


def _newton_step(statistics: Array, ridge: Array, from_flat: Array) -> tuple[Array, Array]:
    """The step [C, d, K] for Q - ridge |from_flat|^2 / 2, and its predicted gain [C, d]."""
    matrix, gradient = statistics[..., :-1, :], statistics[..., -1, :] - ridge * from_flat
    # Rounding can make a singular matrix indefinite. This shortens the step, and moves no fixed point.
    rounding = 4 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.trace(matrix, axis1=-2, axis2=-1))[..., None]
    matrix += (ridge + rounding)[..., None] * jnp.eye(matrix.shape[-1])

    def solve(matrix: Array, gradient: Array) -> Array:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), gradient[..., None])[..., 0]

    # A spline stays where it is if it has no data, or so much denominator that Q has no maximum.
    stays = ~jnp.isfinite(solve(matrix, gradient)).all(-1)
    step = jnp.where(stays[..., None], 0, solve(held(matrix, stays), held(gradient, stays)))
    return step, 0.5 * (step * gradient).sum(-1)


@jax.jit
def update_offsets(mixtures: Mixtures, splines: Splines, statistics: Array, ridge: float) -> tuple[Splines, Array]:
    """Step 1: maximises Q in u, with `ridge` frames at each knot for u = 0. Also returns the gain."""
    live = jnp.isfinite(mixtures.log_weights)[:, None] * jnp.ones_like(mixtures.gaussians.coefficients)
    precision = splines.pooled(live * mixtures.gaussians.coefficients) / jnp.maximum(splines.pooled(live), 1)
    step, gain = _newton_step(splines.pooled(statistics), ridge * precision[..., None], splines.offsets)
    return dataclasses.replace(splines, offsets=splines.offsets + step), gain.sum()


@jax.jit
def update_scales(splines: Splines, statistics: Array, ridge: float) -> tuple[Splines, Array, Array]:
    """Step 2: a Newton step in v, with `ridge` frames at each knot for v = 1, halved while z leaves its range.

    Returns:
      The splines, the gain that the quadratic approximation predicts, and how many steps were shortened.
    """
    scales = jnp.ones_like(splines.offsets) if splines.scales is None else splines.scales
    # At v = 1, a frame adds 2 to the curvature.
    step, gain = _newton_step(splines.pooled(statistics), 2 * ridge, scales - 1)
    # A spline can overshoot its knots, so look between them too.
    count = scales.shape[-1]
    phi = jnp.eye(count) if splines.categorical else cardinal_basis(jnp.linspace(0, count - 1, 8 * count - 7), count)
    now, change = einsum("cdk,kn->cdn", scales, phi), einsum("cdk,kn->cdn", step, phi)
    room = jnp.maximum(jnp.where(change < 0, now - LEAST_SCALE, GREATEST_SCALE - now), 0)
    excess = jax.lax.stop_gradient(jnp.where(jnp.abs(change) > room, jnp.abs(change) / room, 1).max(-1))
    halvings = jnp.ceil(jnp.log2(excess))
    size = jnp.where(halvings <= _HALVINGS, 0.5**halvings, 0)
    splines = dataclasses.replace(splines, scales=scales + size[..., None] * step)
    return splines, (gain * size * (2 - size)).sum(), (size < 1).sum()


@jax.jit
def update_mixtures(
    mixtures: Mixtures, statistics: Array, floor: Array, discriminative: bool = False
) -> tuple[Mixtures, Array, Array]:
    """Step 3: maximises Q in the means and variances, and applies the growth transform to the weights.

    Args:
      mixtures: The model whose terms were gathered. A component with no count stays as it is.
      statistics: [M, d, 5], from `gaussian_statistics`.
      floor: A scalar or [d], the least variance before the scales.
      discriminative: Whether there was a denominator. It can make q negative, and nothing in D rules
        that out, so each variance and weight then keeps at least a quarter of its old value.

    Returns:
      The mixtures, the gain in Q from the means and variances, and how many variances were floored.
    """
    occupancy, damping, zeroth, first, second = jnp.moveaxis(statistics, -1, 0)
    count, gaussians = occupancy + damping, mixtures.gaussians
    kept = jnp.where(discriminative, _LEAST_KEPT, 1e-5)
    seen = (count > 1e-6) & (zeroth > 0)
    shift = jnp.where(seen, first / jnp.where(seen, zeroth, 1), 0)
    scatter = second - shift * first
    least = jnp.maximum(floor, kept / gaussians.coefficients)
    precisions = jnp.where(seen, 1 / jnp.maximum(scatter / jnp.where(seen, count, 1), least), gaussians.coefficients)
    gain = count * jnp.log(precisions / gaussians.coefficients) + gaussians.coefficients * second - precisions * scatter

    def state_total(values: Array) -> Array:
        return jax.ops.segment_sum(values, mixtures.states, mixtures.num_states)[mixtures.states]

    weights, total = jnp.exp(mixtures.log_weights), state_total(count[:, 0])
    grown = (occupancy[:, 0] + weights * state_total(damping[:, 0])) / jnp.where(total > 1e-6, total, 1)
    grown = jnp.where(total > 1e-6, grown, weights)
    grown = jnp.where(jnp.isfinite(mixtures.log_weights), jnp.maximum(grown, jnp.maximum(kept * weights, 1e-10)), 0)
    gaussians = dataclasses.replace(gaussians, means=gaussians.means + shift, coefficients=precisions)
    mixtures = dataclasses.replace(mixtures, gaussians=gaussians, log_weights=jnp.log(grown / state_total(grown)))
    return mixtures, 0.5 * gain.sum(), (seen & (scatter < least * count)).sum()
