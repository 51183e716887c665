"""Coefficients of any basis, by conjugate gradient (Sim, 2006, section 4.1.2).

The papers find each step from the eigenvalues of `P^-1 R`, which costs more than all the rest.
Here three traces of its powers give a lower bound on the gain instead, so a step needs only matrix
products and one inverse, and still always rises and keeps P positive definite.
"""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.derivatives import held
from jaxpmm._src.gaussians.family import Family, invert, whitener
from jaxpmm._src.precision import linalg, registry

_BISECTIONS = 24


def line_search(eigenvalues: Array, slope: Array, weights: Array | None = None) -> Array:
    """The step s >= 0 that maximises `sum_j log(1 + s w_j) - s t`, so that every `1 + s w_j` is positive.

    Args:
      eigenvalues: w, [..., k]: those of `P^-1 R`, for the direction R.
      slope: [...], the derivative at zero, `sum_j w_j - t`, where t = tr(R W).
      weights: [..., k]. The derivative at s is `slope - s sum_j weights_j / (1 + s w_j)`, so the
        default is w^2. Other weights stand for a quadrature of the spectrum.

    Returns:
      The steps [...]; zero where the slope is not positive. If the function has no maximum, the step
      is large but finite. Their derivatives are those of the exact maximum.
    """
    return _bisection(eigenvalues, slope, eigenvalues**2 if weights is None else weights)[0]


def _scale(eigenvalues: Array) -> Array:
    return jnp.maximum(jnp.abs(eigenvalues).max(-1), jnp.finfo(eigenvalues.dtype).tiny ** 0.5)


@jax.custom_jvp
def _bisection(eigenvalues: Array, slope: Array, weights: Array) -> tuple[Array, Array]:
    """The last step found to rise, and the first found not to; that is infinite if none was."""
    # Bisect on u, where s = u / (scale (1 - u)), because the interval for s may have no upper end.
    scale = _scale(eigenvalues)

    def step(u: Array) -> Array:
        return u / (scale * (1 - u))

    def bisect(_: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = interval
        middle = (low + high) / 2
        factors = 1 + step(middle)[..., None] * eigenvalues
        rising = (factors > 0).all(-1) & (slope > step(middle) * (weights / factors).sum(-1))
        return jnp.where(rising, middle, low), jnp.where(rising, high, middle)

    top = jnp.full_like(scale, 1 - 1e-6)
    low, high = jax.lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros_like(scale), top))
    return step(low), jnp.where(high < top, step(high), jnp.inf)


@_bisection.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The implicit function theorem, on whichever condition stopped the step."""
    step, beyond = _bisection(*primals)
    moves, endless, walled = primals[1] > 0, jnp.isinf(beyond), beyond * primals[0].min(-1) <= -1

    def condition(step: Array, eigenvalues: Array, slope: Array, weights: Array) -> Array:
        level = slope - step * (weights / (1 + jnp.where(walled, 0, step)[..., None] * eigenvalues)).sum(-1)
        stopped = [~moves, endless, walled]
        return jnp.select(stopped, [step, step * _scale(eigenvalues), step * eigenvalues.min(-1)], level)

    by_step = jax.jvp(lambda step: condition(step, *primals), (step,), (jnp.ones_like(step),))[1]
    by_others = jax.jvp(lambda *others: condition(step, *others), primals, tangents)[1]
    return (step, beyond), (-by_others / by_step, jnp.zeros_like(beyond))


def radau_spectrum(product: Array) -> tuple[Array, Array]:
    """Two eigenvalues and weights, each [..., 2], whose `line_search` is safe for `product` = P^-1 R.

    They are the Gauss-Radau rule with a node below the least eigenvalue. It is exact for the first
    four moments of the spectrum, and never overstates the gain.
    """

    def trace(left: Array, right: Array) -> Array:
        return (left * right.mT).sum((-2, -1))

    square = einsum("...ij,...jk->...ik", product, product)
    second = jnp.maximum(jnp.trace(square, axis1=-2, axis2=-1), 1e-18)
    # In units of the root of the second moment, so that nothing underflows.
    third, fourth = trace(square, product) / second**1.5, trace(square, square) / second**2
    low = -1.01 * jnp.maximum(fourth, 1e-6) ** 0.25
    high = (fourth - low * third) / (third - low)
    share = (third - low) / (high - low)
    nodes, shares = jnp.stack([low, high], -1), jnp.stack([1 - share, share], -1)
    return jnp.sqrt(second)[..., None] * nodes, second[..., None] * shares


def dual_basis(matrices: Array, metric: Array) -> Array:
    """Matrices D_i, [n, d, d], with tr(D_i S_j) = 1 if i = j, else 0; the least such, when whitened by `metric`."""
    factor = jnp.linalg.cholesky(metric / jnp.diagonal(metric).mean())
    whitened = linalg.congruence(factor.T, matrices).reshape(len(matrices), -1)
    duals = linalg.solve_gram(einsum("ix,jx->ij", whitened, whitened), whitened)
    return linalg.congruence(factor, duals.reshape(matrices.shape))


def _slope(matrices: Array, coefficients: Array, variances: Array) -> Array:
    return einsum("bjk,ijk->bi", invert(einsum("bi,ijk->bjk", coefficients, matrices)), matrices) - variances


def _settled(size: Array) -> Array:
    """Whether a gradient of this squared size, in the natural metric, is too near rounding to give a direction."""
    return size < jnp.finfo(size.dtype).eps


@jax.custom_jvp
def _at_maximum(matrices: Array, coefficients: Array, variances: Array) -> Array:
    """The coefficients. Those that have reached the maximum get its derivative, by the implicit function theorem."""
    return coefficients


@_at_maximum.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    matrices, coefficients, variances = primals[0], _at_maximum(*primals), primals[2]
    whitened = jax.vmap(linalg.congruence, (0, None))(whitener(einsum("bi,ijk->bjk", coefficients, matrices)), matrices)
    curvatures = einsum("bixy,bjxy->bij", whitened, whitened)
    inverses = jax.lax.map(lambda own: linalg.solve_gram(own, jnp.eye(len(own), dtype=own.dtype)), curvatures)
    slope, change = jax.jvp(_slope, (matrices, coefficients, variances), tangents)
    reached = _settled(einsum("bi,bij,bj->b", slope, inverses, slope))
    # One Newton step on the derivative that the iterations left.
    return coefficients, tangents[1] + einsum("bij,bj->bi", jnp.where(reached[:, None, None], inverses, 0), change)


def conjugate_gradient(matrices: Array, coefficients: Array, variances: Array, metric: Array, iterations: int) -> Array:
    """Raises `log|P| - coefficients . variances` by preconditioned Polak-Ribiere steps.

    The derivative is that of these steps or, once they have reached the maximum, that of the maximum.

    Args:
      matrices: The basis, [n, d, d].
      coefficients: [B, n], of positive definite precisions.
      variances: [B, n], tr(S_i W).
      metric: [d, d], any multiple of a typical covariance.
      iterations: The number of steps.
    """
    duals = dual_basis(matrices, metric)

    def dot(left: Array, right: Array) -> Array:
        return (left * right).sum(-1, keepdims=True)

    def iterate(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        coefficients, direction, last_gradient, last_size = state
        precision = einsum("bi,ijk->bjk", coefficients, matrices)
        covariance = invert(precision)
        gradient = einsum("bjk,ijk->bi", covariance, matrices) - variances
        # P E P is Newton's step for a full covariance whose gradient is E. Project it on the basis.
        half = einsum("bij,bjk->bik", precision, einsum("bi,ijk->bjk", gradient, duals))
        natural = einsum("bjk,ijk->bi", einsum("bij,bjk->bik", half, precision), duals)
        size = dot(natural, gradient)
        # At the maximum, a step's length is a ratio of rounding errors.
        still = functools.partial(held, where=_settled(size[:, 0]))
        factor = still(dot(natural, gradient - last_gradient)) / still(jnp.where(last_size > 0, last_size, jnp.inf))
        direction = natural + still(jnp.maximum(factor, 0)) * direction
        direction = jnp.where(dot(direction, gradient) > 0, direction, natural)
        product = einsum("bij,bjk->bik", covariance, einsum("bi,ijk->bjk", direction, matrices))
        nodes, weights = radau_spectrum(still(product))
        step = line_search(nodes, still(dot(direction, gradient)[:, 0]), weights)
        moved = coefficients + still(still(step)[:, None] * direction)
        return jnp.where(jnp.isfinite(moved), moved, coefficients), direction, gradient, size

    # The best multiple of P has a closed form.
    size = dot(coefficients, variances)
    coefficients = coefficients * jnp.where(size > 0, matrices.shape[-1] / size, 1)
    zeros = jnp.zeros_like(coefficients)
    fitted = jax.lax.fori_loop(0, iterations, iterate, (coefficients, zeros, zeros, zeros[:, :1]))[0]
    return _at_maximum(matrices, fitted, variances)


@dataclasses.dataclass(frozen=True)
class Superposition(Family):
    """A family with no closed-form update. A subclass needs only `matrices` and `start`.

    Attributes:
      iterations: Conjugate-gradient steps in each update.
    """

    costly: ClassVar[bool] = True
    iterations: int = dataclasses.field(default=4, kw_only=True)

    def __post_init__(self) -> None:
        registry.check_at_least(self, iterations=1)

    def fit_coefficients(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        return conjugate_gradient(self.matrices(basis), coefficients, variances, floor, self.iterations)
