"""The gradient of a discriminative criterion in the projections (Sim, 2006, chapter 7).

At fixed occupancies the criterion moves as `sum_m theta_m . D_m`, where D are the signed
discriminative sums. The *direct* gradient comes through the rows in D. The *complete* gradient adds
the path through theta, taken as the ML update from the rows of the reference. So one pass gathers
both sums, `statistics_cotangent` differentiates the update, and a second pass carries the result
back to the rows and from there to B and Z.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array, einsum, tiled
from jaxpmm._src.gaussians import linear, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import linalg
from jaxpmm._src.precision.clusters import map_components
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.factored_stc import FactoredSTC
from jaxpmm._src.precision.statistics import NO_COUNT, per_frame, smooth_toward_diagonal
from jaxpmm._src.precision.stc import STC
from jaxpmm._src.pytrees import PyTree
from jaxpmm._src.varying import projection
from jaxpmm._src.varying import trajectory as paths
from jaxpmm._src.varying.scaled import equivalent_stats, ml_stats
from jaxpmm._src.varying.trajectory import Trajectory

_TILE = 512
# The most values of phi's cotangent that are held at once.
_BUDGET = 1 << 25
_SOLVER_STEPS = 8  # For SPAM of order 160, the median error is then 0.1%.


class Term(NamedTuple):
    """The criterion moves as `values [M, F] . sums of the pairs`. Any `parameters` replace the model's there."""

    pairs: Pairs
    values: Array
    parameters: Array | None = None

    def under(self, model: LinearModel) -> LinearModel:
        return model if self.parameters is None else dataclasses.replace(model, parameters=self.parameters)


Terms = Sequence[Term]


class Gradient(PyTree):
    """The gradient over some frames. Those of different chunks add.

    Attributes:
      total: For each of the trajectory's projections, p - n: the gradient.
      magnitude: p + n, where p and n sum the positive and the negative contributions of the frames
        on which a centroid survives.
      count: [C], the sum of each centroid's posteriors.
      frames: How many frames there were.
    """

    total: dict[str, Array]
    magnitude: dict[str, Array]
    count: Array
    frames: Array

    def __add__(self, other: "Gradient") -> "Gradient":
        return jax.tree.map(lambda a, b: a + b, self, other)


def _through_coefficients(family: Family, basis: Array, coefficients: Array, slope: Array) -> Array:
    """Turns a gradient in a block's coefficients [B, n] into one in the variances that they were fitted to.

    The fit makes `tr(S_i P^-1)` equal those variances. By the implicit function theorem the answer
    is `-H^-1 slope`, with `H_ij = tr(S_i P^-1 S_j P^-1)`. H is too large to form, so this runs
    conjugate gradients, preconditioned by what is the exact inverse for block-diagonal and full
    precisions.
    """
    if isinstance(family, (Diagonal, STC, FactoredSTC)):  # Each coefficient in use is one inverse variance.
        return -slope * coefficients**2

    def curvature(covariance: Array, direction: Array) -> Array:
        return family.traces(basis, linalg.congruence(covariance, family.precision(basis, direction)))

    covariances = family.covariance(basis, coefficients)
    typical = covariances.mean(0)
    gram = family.traces(basis, linalg.congruence(typical, family.matrices(basis)))
    dual = linalg.solve_gram(gram, jnp.eye(len(gram), dtype=gram.dtype))

    def solve(covariance: Array, coefficients: Array, slope: Array) -> Array:
        mirrored = linalg.congruence(typical, family.precision(basis, coefficients))
        return jax.scipy.sparse.linalg.cg(
            functools.partial(curvature, covariance),
            slope,
            M=lambda v: einsum("ij,j->i", dual, curvature(mirrored, einsum("ij,j->i", dual, v))),
            tol=1e-4,
            maxiter=_SOLVER_STEPS,
        )[0]

    # At unit length no slope can underflow in the solver.
    size = jnp.abs(slope).max(1, keepdims=True)
    return -size * jax.vmap(solve)(covariances, coefficients, slope / jnp.where(size > 0, size, 1))


@functools.partial(jax.jit, static_argnames=("approximate", "diagonal_smoothing"))
def statistics_cotangent(
    mixtures: Mixtures,
    ml_sums: Array,
    discriminative_sums: Array,
    floor: Array,
    approximate: bool = False,
    min_count: float | None = None,
    diagonal_smoothing: float = 0.0,
) -> Array:
    """The gradient of the criterion in the ML sums, through the ML update of the static parameters: [M, F].

    The criterion is differentiated at the present model, which the update would move only a
    little. Floored variances and components below `min_count` pass nothing back. Left out are the
    basis, which is held fixed; smoothing toward the state; and, for a scaled model that is not
    diagonal, the effect of the new precision on the best mean, which vanishes at z = 1.

    Args:
      mixtures: The present model.
      ml_sums: [M, F], of the reference pairs under `varying_model`.
      discriminative_sums: [M, F], of the signed pairs under the same.
      floor: [d, d], the variance floor.
      approximate: Whether the means follow approximate pMPE.
      min_count: As for the update; the default is the family's.
      diagonal_smoothing: As for the update. It counts only if the sums have squares along the axes, as scaled ones do.
    """
    gaussians, family = mixtures.gaussians, mixtures.gaussians.family
    count = ml_sums[:, 0]
    active = (count >= (family.min_count if min_count is None else min_count)) & (count > NO_COUNT)

    def slopes(basis: Array, means: Array, coefficients: Array, signed: Stats) -> tuple[Array, Array]:
        pull = signed.first - signed.count[:, None] * means
        midway = signed.first - 0.5 * signed.count[:, None] * means
        scatter = signed.second - jax.jvp(lambda o: family.project(basis, o), (means,), (midway,))[1]
        variances = family.variances(basis, coefficients)
        slope = _through_coefficients(family, basis, coefficients, 0.5 * (signed.count[:, None] * variances - scatter))
        return family.multiply(basis, coefficients, pull), slope * variances if family.semidefinite else slope

    def moments(basis: Array, coefficients: Array, stats: Stats) -> tuple[Array, Array]:
        means = family.fit_means(basis, coefficients, stats.first)
        return means, stats.second - family.project(basis, stats.first) + family.project(basis, stats.first - means)

    def floored(basis: Array, coefficients: Array, variances: Array) -> Array:
        # The floor itself is not differentiated, since some families take eigenvectors for it.
        raised = family.floor_variances(basis, coefficients, jax.lax.stop_gradient(variances), floor)
        variances = jnp.where(jnp.abs(raised - variances) <= 1e-5 * jnp.abs(raised), variances, raised)
        # In logarithms, a scale common to all frames has no gradient even when the model lags its ML estimate.
        return jnp.log(jnp.maximum(variances, NO_COUNT)) if family.semidefinite else variances

    def estimate(sums: Array) -> tuple[Array, Array]:
        stats = ml_stats(gaussians, jnp.where(active[:, None], sums, 0), approximate)
        if diagonal_smoothing and stats.pseudo is not None:
            stats = smooth_toward_diagonal(gaussians, stats, diagonal_smoothing)
        means, variances = map_components(moments, gaussians, gaussians.coefficients, per_frame(stats))
        if tied := family.num_tied(gaussians.basis[0]):
            weights = jnp.where(active, count, 0)[:, None]
            pool = functools.partial(
                jax.ops.segment_sum, segment_ids=gaussians.groups, num_segments=len(gaussians.basis)
            )
            pooled = pool(weights * variances[:, -tied:]) / jnp.maximum(pool(weights), NO_COUNT)
            variances = variances.at[:, -tied:].set(pooled[gaussians.groups])
        return means, map_components(floored, gaussians, gaussians.coefficients, variances)

    signed = equivalent_stats(gaussians, discriminative_sums)
    cotangents = map_components(slopes, gaussians, gaussians.means, gaussians.coefficients, signed)
    return jax.vjp(estimate, ml_sums)[1](cotangents)[0]


@jax.jit
def pull_back_kernel(expand: Partial, group: Array, rows: Array, cotangent: Array) -> Array:
    """Carries a cotangent of phi, [N, F], to the rows [N, D]."""
    features, transpose = jax.vjp(lambda rows: expand(rows, group), rows)
    return transpose(cotangent.astype(features.dtype))[0]


def _pieces(model: LinearModel, terms: Terms, num_frames: int) -> Iterator[tuple[int, np.ndarray, list[Term]]]:
    """Splits the terms into pieces of one group that fit the budget: the group, its frames, and the terms in those."""
    most, groups = _BUDGET // model.parameters.shape[1], np.zeros(model.num_states, int)
    groups[np.asarray(model.states)[model.live]] = np.asarray(model.groups)[model.live]
    for group in range(model.num_groups):
        own = [t.pairs.where(groups[t.pairs.states] == group) if model.num_groups > 1 else t.pairs for t in terms]
        used = sum(np.bincount(x.frames, minlength=num_frames) for x in own) > 0
        frames, places = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - 1
        own = [x._replace(frames=places[x.frames]) for x in own]
        for start in range(0, len(frames), most):
            cut = (x.between(start, start + most) for x in own)
            yield (
                group,
                frames[start : start + most],
                [t._replace(pairs=x) for t, x in zip(terms, cut) if len(x.frames)],
            )


def row_gradient(model: LinearModel, rows: np.ndarray, terms: Terms, expanded: np.ndarray | None = None) -> np.ndarray:
    """The gradient of the terms in the rows [T, D], at fixed occupancies.

    Args:
      model: `varying_model` of the present static model.
      rows: What it scores.
      terms: For the direct gradient, the criterion's signed pairs with `model.parameters`. For the complete
        one, also the reference's pairs with the result of `statistics_cotangent`.
      expanded: `linear.expanded(model, rows)`, if that is at hand.
    """
    gradient, scoring = np.zeros_like(rows), model if expanded is None else linear.on_expanded(model)
    for group, frames, parts in _pieces(model, terms, len(gradient)):
        scored = (rows if expanded is None else expanded)[frames]
        averages = (pairs.average(term.under(scoring), scored, term.pairs, term.values) for term in parts)
        pull_back = functools.partial(pull_back_kernel, *jax.device_put((model.expand, group)))
        gradient[frames] += tiled(pull_back, _TILE, rows[frames], functools.reduce(operator.iadd, averages))
    return gradient


@jax.jit
def pull_back(
    trajectory: Trajectory,
    frames: Array,
    utterances: Array,
    counted: Array,
    rows: Array,
    slope: Array,
    known: Array | None = None,
) -> Gradient:
    """Carries a `slope` at the `rows` [T, D] back to B and Z, through `h_t` of the frames that are `counted` [T]."""
    shares, h = paths.features(trajectory, frames, known)
    options, count = trajectory.options, len(trajectory.centroids.means)
    h, shares, d = h._replace(values=h.values * counted[:, None, None]), shares * counted[:, None], frames.shape[1]
    slopes = {"shift": -slope[:, :d], "scale": jnp.where(rows[:, d:] > options.scale_floor, slope[:, d:], 0)}
    total, magnitude = {}, {}
    for name, matrix in trajectory.projections.items():
        zeros = jnp.zeros((len(frames), matrix.shape[2]), slope.dtype)
        (own,) = jax.vjp(functools.partial(projection.in_context, options.contexts, utterances), zeros)[1](slopes[name])
        total[name], magnitude[name] = projection.transposed(own, h, count)
    return Gradient(total, magnitude, jnp.bincount(h.centroids.ravel(), shares.ravel(), length=count), counted.sum())


def projection_gradient(
    trajectory: Trajectory,
    frames: np.ndarray,
    lengths: np.ndarray,
    rows: np.ndarray,
    slope: np.ndarray,
    known: np.ndarray | None = None,
) -> Gradient:
    """`pull_back` for any number of frames: those of utterances of these `lengths`, end to end."""
    own, more = jax.device_put(trajectory), [x for x in (rows, slope, known) if x is not None]
    parts = (pull_back(own, frames[times], *tile, *(x[times] for x in more)) for times, *tile in paths.tiles(lengths))
    return jax.device_get(functools.reduce(_added, parts))


def _added(total: Gradient, part: Gradient) -> Gradient:
    return jax.block_until_ready(total + part)  # Or many parts would wait in memory.
