"""Scores and statistics of the rows that a trajectory makes: `P_t = diag(z) P diag(z)` about `mean + b_t`.

With `y = o - b` and `u = z y`, the score is that of the residual `u - z mean` under the static
precision, plus `sum log z`. It is quadratic in `[u, z]`, so phi is

    diagonal     1, sum log z, z^2, z^2 y, z^2 y^2        3 d + 2 columns
    any other    1, sum log z, vech([u, z] [u, z]')       d (2 d + 1) + 2 columns
    isotropic    1, d log z, z^2 phi(y), z^2 y^2          2 d + n + 3 columns, for any family

Approximate pMPE (Sim and Gales, on temporally varying means and precisions) appends y. Rows with
no scale are scored as static frames. The functions that read sums tell these forms by their width.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear, observe
from jaxpmm._src.gaussians.family import Family, invert, outer
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision.clusters import map_components
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.rank_one import along_rows
from jaxpmm._src.precision.statistics import NO_COUNT


def _expand_diagonal(rows: Array, group: Array) -> Array:
    shifted, scale = jnp.split(rows, 2, -1)
    log_scale = jnp.log(scale).sum(-1, keepdims=True)
    moments = scale**2, scale**2 * shifted, (scale * shifted) ** 2
    return jnp.concatenate([jnp.ones_like(log_scale), log_scale, *moments], -1)


def _expand_full(rows: Array, group: Array) -> Array:
    shifted, scale = jnp.split(rows, 2, -1)
    joint, log_scale = jnp.concatenate([scale * shifted, scale], -1), jnp.log(scale).sum(-1, keepdims=True)
    first, second = np.triu_indices(rows.shape[-1])
    return jnp.concatenate([jnp.ones_like(log_scale), log_scale, joint[..., first] * joint[..., second]], -1)


def _expand_isotropic(inner: Partial, rows: Array, group: Array) -> Array:
    shifted, scale = rows[..., :-1], rows[..., -1:]
    weighted = scale**2 * jnp.concatenate([inner(shifted, group), shifted**2], -1)
    return jnp.concatenate([jnp.ones_like(scale), shifted.shape[-1] * jnp.log(scale), weighted], -1)


def _isotropic_model(mixtures: Mixtures) -> LinearModel:
    model, means = linear.linearise(mixtures), mixtures.gaussians.means
    constant, rest = model.parameters[:, :1], model.parameters[:, 1:]
    centre = -0.5 * (rest[:, : means.shape[1]] * means).sum(1, keepdims=True)
    parameters = jnp.hstack([constant - centre, jnp.ones_like(centre), centre, rest, jnp.zeros_like(means)])
    return dataclasses.replace(model, parameters=parameters, expand=Partial(_expand_isotropic, model.expand))


def _expand_approximate(exact: Partial, rows: Array, group: Array) -> Array:
    return jnp.concatenate([exact(rows, group), rows[..., : rows.shape[-1] // 2]], -1)


def _scaled_parameters(family: Family, basis: Array, means: Array, coefficients: Array) -> Array:
    """theta for a block of components, less their log weights."""
    constant = 0.5 * (family.log_determinant(basis, coefficients) - means.shape[1] * math.log(2 * math.pi))[:, None]
    if isinstance(family, Diagonal):
        quadratic = jnp.hstack([-0.5 * coefficients * means**2, coefficients * means, -0.5 * coefficients])
    else:
        # The residual is [I, -diag(mean)] [u, z].
        first, second = np.triu_indices(2 * means.shape[1])
        factors = jnp.hstack([jnp.ones_like(means), -means])
        form = jnp.tile(family.precision(basis, coefficients), (1, 2, 2)) * outer(factors)
        quadratic = form[:, first, second] * np.where(first == second, -0.5, -1).astype(form.dtype)
    return jnp.hstack([constant, jnp.ones_like(constant), quadratic])


@functools.partial(jax.jit, static_argnames=("scaled", "approximate", "isotropic"))
def varying_model(mixtures: Mixtures, scaled: bool, approximate: bool = False, isotropic: bool = False) -> LinearModel:
    """The linear form that scores the rows of `trajectory.vary`.

    Args:
      mixtures: The static parameters.
      scaled: Whether the rows are [y, z], not y alone.
      approximate: Also gather the sum of y, which the approximate update needs. The scores are the same.
      isotropic: Whether z is one column. There is then no approximate update.
    """
    if not scaled or isotropic:
        return _isotropic_model(mixtures) if scaled else linear.linearise(mixtures)
    gaussians, live = mixtures.gaussians, jnp.isfinite(mixtures.log_weights)
    block = functools.partial(_scaled_parameters, gaussians.family)
    parameters = map_components(block, gaussians, gaussians.means, gaussians.coefficients)
    parameters = parameters.at[:, 0].add(jnp.where(live, mixtures.log_weights, 0))
    expand = Partial(_expand_diagonal if isinstance(gaussians.family, Diagonal) else _expand_full)
    if approximate:
        parameters = jnp.hstack([parameters, jnp.zeros_like(gaussians.means)])
        expand = Partial(_expand_approximate, expand)
    return LinearModel(
        parameters, live, mixtures.states, jnp.zeros_like(gaussians.groups), expand, mixtures.num_states, 1
    )


class Form(NamedTuple):
    """The arguments of `varying_model` under which some sums were gathered."""

    scaled: bool
    approximate: bool
    isotropic: bool = False


def form_of(gaussians: Gaussians, width: int) -> Form:
    """Tells the form of sums [M, width]. Unscaled ones may end with the d squares of a pseudo-transform."""
    dimension, order = gaussians.means.shape[1], gaussians.coefficients.shape[1]
    exact = 2 + dimension * (3 if isinstance(gaussians.family, Diagonal) else 2 * dimension + 1)
    if width in (exact, exact + dimension):
        return Form(True, width > exact)
    if width in (1 + dimension + order, 1 + 2 * dimension + order):
        return Form(False, False)
    if width == 3 + 2 * dimension + order:
        return Form(True, False, True)
    raise InputError(f"sums of {width} columns were not gathered by a varying model of these Gaussians")


class _DiagonalSums:
    """The sums [B, F] of a block of diagonal Gaussians with precisions [B, d]."""

    def __init__(self, sums: Array, precisions: Array):
        self.zz, self.uz, self.uu = jnp.split(sums[:, 2 : 2 + 3 * precisions.shape[1]], 3, 1)

    def best_means(self, seen: Array) -> Array:
        return self.uz / jnp.where(seen[:, None], self.zz, 1)

    def pull(self, means: Array) -> Array:
        """The covariance times the gradient in the means."""
        return self.uz - self.zz * means

    def second(self, means: Array, first: Array, count: Array) -> Array:
        """The second-order statistics that, with `first` and `count`, scatter about `means` as the residuals do."""
        return self.uu + means * (2 * (first - self.uz) + (self.zz - count[:, None]) * means)


class _IsotropicSums(_DiagonalSums):
    """The same under one z for all dimensions. `second` is then along the axes, and `projected` on the basis."""

    def __init__(self, sums: Array, dimension: int):
        self.zz, self.uz, self.along, self.uu = jnp.split(
            sums[:, 2:], [1, 1 + dimension, sums.shape[1] - 2 - dimension], 1
        )

    def projected(self, project: Callable[[Array], Array], means: Array, first: Array, count: Array) -> Array:
        at_mean, cross = jax.jvp(project, (means,), (first - self.uz,))
        return self.along + cross + (self.zz - count[:, None]) * at_mean


class _FullSums:
    """The same for any family, with precisions [B, d, d]."""

    def __init__(self, sums: Array, precisions: Array):
        dimension = precisions.shape[1]
        first, second = np.triu_indices(2 * dimension)
        columns = np.zeros((2 * dimension, 2 * dimension), int)
        columns[first, second] = columns[second, first] = 2 + np.arange(len(first))
        u, z = slice(dimension), slice(dimension, None)
        self.zz, self.uz, self.uu = sums[:, columns[z, z]], sums[:, columns[u, z]], sums[:, columns[u, u]]
        self.precisions = precisions
        # The gradient in the means is `target - curvature mean`.
        self.target, self.curvature = (precisions * self.uz).sum(1), precisions * self.zz

    def best_means(self, seen: Array) -> Array:
        return _solve(jnp.where(seen[:, None, None], self.curvature, self.precisions), self.target)

    def pull(self, means: Array) -> Array:
        return _solve(self.precisions, self.target - einsum("bjk,bk->bj", self.curvature, means))

    def second(self, means: Array, first: Array, count: Array) -> Array:
        cross = (first[:, :, None] - self.uz) * means[:, None, :]
        return self.uu + cross + cross.mT + (self.zz - count[:, None, None]) * outer(means)


def _solve(matrices: Array, vectors: Array) -> Array:
    """Solves positive definite systems [B, d, d] such that the derivative reuses the inverse."""
    inverses, times = invert(jax.lax.stop_gradient(matrices)), functools.partial(einsum, "bjk,bk->bj")
    return jax.lax.custom_linear_solve(
        lambda v: times(matrices, v), vectors, lambda _, v: times(inverses, v), symmetric=True
    )


def _stats(gaussians: Gaussians, sums: Array, target: str, full: bool, transform: Array | None) -> Stats:
    """Stats that keep the "gradient" at the present model, or that lead to the "exact" or "approximate" estimate."""
    family, dimension = gaussians.family, gaussians.means.shape[1]
    form, diagonal = form_of(gaussians, sums.shape[1]), isinstance(family, Diagonal)
    if full and (diagonal or not form.scaled or form.isotropic):
        raise InputError("full statistics need a family other than the diagonal, and a scale for each dimension")
    if not form.scaled:
        return observe.projected_stats(sums, dimension, sums.shape[1] > 1 + dimension + gaussians.coefficients.shape[1])
    if target == "approximate" and not form.approximate:
        raise InputError("the approximate update needs the sums of varying_model(..., approximate=True)")

    def block(basis: Array, means: Array, coefficients: Array, sums: Array) -> Stats:
        parts: _DiagonalSums | _FullSums
        if form.isotropic:
            parts = _IsotropicSums(sums, dimension)
        else:
            parts = (
                _DiagonalSums(sums, coefficients)
                if diagonal
                else _FullSums(sums, family.precision(basis, coefficients))
            )
        count = sums[:, 0]
        if target == "gradient":
            first = count[:, None] * means + parts.pull(means)
        else:
            seen = count > NO_COUNT
            means = (
                parts.best_means(seen)
                if target == "exact"
                else sums[:, -dimension:] / jnp.where(seen, count, 1)[:, None]
            )
            first = count[:, None] * means
        second = parts.second(means, first, count)
        if isinstance(parts, _IsotropicSums):
            return Stats(
                count, first, parts.projected(functools.partial(family.project, basis), means, first, count), second
            )
        if diagonal or full:
            return Stats(count, first, second)
        rows = jnp.eye(dimension, dtype=second.dtype) if transform is None else transform
        return Stats(
            count, first, family.traces(basis, second), None if family.semidefinite else along_rows(rows, second)
        )

    return map_components(block, gaussians, gaussians.means, gaussians.coefficients, sums)


@functools.partial(jax.jit, static_argnames="full")
def equivalent_stats(gaussians: Gaussians, sums: Array, full: bool = False, transform: Array | None = None) -> Stats:
    """Static statistics with the same count, auxiliary function and gradient as `sums`, at these Gaussians.

    So EBW serves time-varying models of every family. The map is linear: apply it to the numerator
    and the denominator alike. (The auxiliary function omits `sum log z`, which no update changes.)

    Args:
      gaussians: The present model.
      sums: [M, F], from `pairs.accumulate` under `varying_model`.
      full: Return full statistics, for a basis update. Needs scaled sums and a family other than the diagonal.
      transform: [d, d], the pseudo-transform, if not the identity. Projected statistics from scaled
        sums come with `pseudo` when the family has no rows.
    """
    return _stats(gaussians, sums, "gradient", full, transform)


@functools.partial(jax.jit, static_argnames=("approximate", "full"))
def ml_stats(
    gaussians: Gaussians, sums: Array, approximate: bool = False, full: bool = False, transform: Array | None = None
) -> Stats:
    """Static statistics whose sample moments are the ML estimates: for the update, or an I-smoothing prior.

    The mean is the best under the present precision; for a diagonal model that is
    `sum(z^2 y) / sum(z^2)`, whatever the precision. With `approximate` it is the plain mean of y.
    The covariance is that of the residuals `z (y - mean)`. Other arguments are as in `equivalent_stats`.
    """
    return _stats(gaussians, sums, "approximate" if approximate else "exact", full, transform)
