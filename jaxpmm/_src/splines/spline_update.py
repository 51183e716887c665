"""One iteration of ML or discriminative training of a variable-parameter HMM: a pass over the data for each step."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, logsumexp
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.splines import spline_scores, spline_steps
from jaxpmm._src.splines.splines import Curves, Splines, basis, curves

# Each call gives the same data again: frames [T, d], conditioning [T, d] or [T, 1], numerator and denominator.
Batches = Callable[[], Iterable[tuple[np.ndarray, np.ndarray, Pairs, Pairs | None]]]
Gather = Callable[[spline_steps.Terms, Array], Array]


class SplineInfo(NamedTuple):
    """What an iteration did.

    Attributes:
      count: The numerator's total weight.
      log_likelihood: Of the numerator, before the update.
      gain: The rise in the auxiliary function. The variance splines' part is Newton's prediction.
      shortened: How many steps of variance splines were halved.
      floored: How many variances were floored.
    """

    count: Array
    log_likelihood: Array
    gain: Array
    shortened: Array
    floored: Array


class Sums(NamedTuple):
    """A pass over the data: one step's `statistics`, the two sides' weights, and the numerator's log-likelihood."""

    statistics: Array
    numerator: Array
    denominator: Array
    log_likelihood: Array


def three_steps(
    mixtures: Mixtures,
    splines: Splines,
    gather: Callable[[Gather, Array, Curves, Curves, Splines], Sums],
    floor: Array,
    variances: bool,
    ridge: float,
    smoothing: float,
) -> tuple[Mixtures, Splines, SplineInfo]:
    """`update_splines`, for any `gather(function, zeros, old, new, splines)`. It is pure if that is."""
    if variances and splines.scales is None:
        # Now rather than in step 2, so that later iterations compile nothing.
        splines = dataclasses.replace(splines, scales=jnp.ones_like(splines.offsets))
    old = curves(mixtures, splines)

    def smoothed(function: Gather, current: Splines) -> Sums:
        new = curves(mixtures, current)
        prior = _smoothing_statistics(function, old, new, smoothing)
        data = gather(function, jnp.zeros_like(prior), old, new, current)
        return data._replace(statistics=data.statistics + prior)

    statistics = smoothed(spline_steps.offset_statistics, splines).statistics
    splines, offset_gain = spline_steps.update_offsets(mixtures, splines, statistics, ridge)
    scale_gain, shortened = 0.0, 0
    if variances:
        statistics = smoothed(spline_steps.scale_statistics, splines).statistics
        splines, scale_gain, shortened = spline_steps.update_scales(splines, statistics, ridge)
    last = smoothed(spline_steps.gaussian_statistics, splines)
    updated, gain, floored = spline_steps.update_mixtures(mixtures, last.statistics, floor, last.denominator > 0)
    info = SplineInfo(last.numerator, last.log_likelihood, offset_gain + scale_gain + gain, shortened, floored)
    return updated, splines, info


def update_splines(
    mixtures: Mixtures,
    splines: Splines,
    batches: Batches,
    floor: Array,
    *,
    e: float = 2.0,
    variances: bool = False,
    ridge: float = 0.01,
    smoothing: float = 1.0,
    total: Callable[[Any], Any] = lambda sums: sums,
) -> tuple[Mixtures, Splines, SplineInfo]:
    """Updates the mean splines, then the variance splines, then the means, variances and weights.

    Every step uses the posteriors of the model that came in. With no denominator this is ML. For
    I-smoothing toward the ML estimate, add the ML pairs to the numerator with a small weight.

    Args:
      mixtures: Diagonal mixtures.
      splines: Their splines.
      batches: Called once for each step. Weights are not negative; a pair may occur more than once.
      floor: A scalar or [d], the least variance before the scales.
      e: The damping of a frame is `e` times its denominator occupancy. At least 1.
      variances: Whether to update the variance splines.
      ridge: The weight, in frames at each knot of each spline, of a prior that the spline is flat.
      smoothing: Further damping, in frames for each component, spread evenly over the knots. It slows
        components with little data, and moves no fixed point.
      total: Sums a pytree over processes, where each has only its share of the batches.
    """
    if not (e >= 1 and ridge >= 0 and smoothing >= 0):
        raise InputError(f"splines need e >= 1, ridge >= 0 and smoothing >= 0, but got {e}, {ridge} and {smoothing}")
    members = spline_scores.state_members(mixtures)

    def gather(function: Gather, zeros: Array, *model: Any) -> Sums:
        """Sums in the type of `zeros` within a batch, and in float64 across batches."""
        totals, counts, log_likelihood = np.zeros(zeros.shape), np.zeros(2), 0.0
        for frames, conditioning, numerator, denominator in batches():
            pairs, weights = _merge(numerator, denominator, len(members))
            counts += weights.sum(1, np.float64)
            sums = jnp.zeros_like(zeros)
            for rows, batch in spline_scores.pair_blocks(members, frames, conditioning, pairs):
                sums, part = _add_blocks(function, sums, *model, batch, weights[:, rows] * (rows >= 0), e)
                log_likelihood += float(part)
            totals += np.asarray(sums)
        return total(Sums(totals, float(counts[0]), float(counts[1]), log_likelihood))

    return jax.device_get(three_steps(mixtures, splines, gather, floor, variances, ridge, smoothing))


def _merge(numerator: Pairs, denominator: Pairs | None, num_states: int) -> tuple[Pairs, np.ndarray]:
    """The distinct pairs, and their numerator and denominator weights [2, P]. The two mostly overlap."""
    if denominator is None:
        return numerator, np.stack([numerator.weights, np.zeros_like(numerator.weights)])
    sides = numerator, denominator
    keys = np.concatenate([side.frames.astype(np.int64) * num_states + side.states for side in sides])
    keys, inverse = np.unique(keys, return_inverse=True)
    places = np.split(inverse, [len(numerator.frames)])
    weights = np.array([np.bincount(p, s.weights, len(keys)) for p, s in zip(places, sides, strict=True)], np.float32)
    return Pairs((keys // num_states).astype(np.int32), (keys % num_states).astype(np.int32), weights[0]), weights


@functools.partial(jax.jit, static_argnums=0)
def _smoothing_statistics(function: Gather, old: Curves, new: Curves, smoothing: float) -> Array:
    """The statistics of one frame at each knot that has damping and no occupancy."""
    count, dim, _ = old.means.shape
    phi = jnp.broadcast_to(jnp.eye(count, dtype=old.means.dtype)[:, None], (count, dim, count))
    damping = jnp.isfinite(old.log_weights)[:, None] * jnp.full(count, smoothing / count, phi.dtype)
    return function(spline_steps.terms(old, new, jnp.zeros_like(phi[0]), phi, jnp.zeros_like(damping), damping), phi)


def add_blocks(
    function: Gather,
    sums: Array,
    old: Curves,
    new: Curves,
    splines: Splines,
    batch: spline_scores.Blocks,
    weights: Array,
    e: float,
) -> tuple[Array, Array]:
    """Adds the statistics of a batch, with `weights` [2, B, N], and gives its numerator's log-likelihood."""
    frames, phi = jnp.moveaxis(batch.frames, -1, 0), basis(splines, batch.conditioning)
    old, new = old.take(batch.members), new.take(batch.members)
    scores = spline_scores.component_scores(old, frames, phi)
    numerator, denominator = weights[:, :, None] * jax.nn.softmax(scores, 1)
    parts = spline_steps.terms(old, new, frames, phi, numerator - denominator, e * denominator)
    return sums.at[batch.members].add(function(parts, phi)), (weights[0] * logsumexp(scores, 1)).sum()


_add_blocks = jax.jit(add_blocks, static_argnums=0, donate_argnums=1)
