"""Extended Baum-Welch, I-smoothing and MAP, as arithmetic on statistics (Sim, 2006, chapter 5).

The EBW update of any family is its ML update, applied to

    numerator - denominator + tau * prior + D * current

where the last two are scaled to one frame. The prior is any statistics of the same form:

    dynamic ML    this iteration's ML statistics
    dynamic MMI   ebw_stats(gaussians, ml, mmi_denominator, ml, mmi_tau)
    fixed model   moments(model, like=numerator), which gives MPE-MAP
"""

import functools

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array
from jaxpmm._src.discriminative import smoothing
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import statistics, update
from jaxpmm._src.precision.statistics import NO_COUNT

_WEIGHT_ITERATIONS = 100


@jax.jit
def i_smooth(stats: Stats, prior: Stats, tau: Array) -> Stats:
    """Adds `tau` frames drawn from the prior to each component (Povey and Woodland, 2002).

    Args:
      stats: Numerator less denominator statistics of M components.
      prior: Statistics of the same form. A component whose prior has no count gets nothing.
      tau: The prior's weight, in frames; a scalar or [M].
    """
    return stats + statistics.per_frame(prior).scaled(tau)


@jax.jit
def map_stats(prior: Gaussians, stats: Stats, tau: Array, transform: Array | None = None) -> Stats:
    """Statistics whose ML update is the MAP estimate, with `tau` frames of a prior model.

    Projected statistics must be on the prior's basis. `transform` is that of `stats.pseudo`.
    """
    return i_smooth(stats, statistics.moments(prior, stats, transform), tau)


@jax.jit
def ebw_stats(
    gaussians: Gaussians,
    numerator: Stats,
    denominator: Stats,
    prior: Stats | None = None,
    tau: Array = 0.0,
    e: Array = 2.0,
    transform: Array | None = None,
) -> Stats:
    """Statistics whose ML update is the EBW update.

    Args:
      gaussians: The current M components.
      numerator: Full or projected statistics; see `needs_pseudo`.
      denominator: Of the same form, with positive counts.
      prior: Of the same form, for I-smoothing.
      tau: The prior's weight, in frames.
      e: The smoothing constant is `e` times the denominator count, or twice the least valid one if
        that is more.
      transform: [d, d], the pseudo-transform; by default the identity.
    """
    statistics.check_shapes(gaussians, numerator)
    stats = numerator - denominator if prior is None else i_smooth(numerator - denominator, prior, tau)
    current = statistics.moments(gaussians, stats, transform)
    least = smoothing.least_constant(gaussians, stats, current, transform)
    return stats + current.scaled(jnp.maximum(2 * least, e * denominator.count))


@functools.partial(jax.jit, static_argnames="basis")
def ebw_update(
    gaussians: Gaussians,
    numerator: Stats,
    denominator: Stats,
    floor: Array,
    *,
    prior: Stats | None = None,
    tau: Array = 0.0,
    e: Array = 2.0,
    basis: bool = False,
    transform: Array | None = None,
    min_count: float | None = None,
) -> tuple[Gaussians, update.Info]:
    """One EBW update of means, coefficients and, with `basis` and full statistics, the basis.

    See `ebw_stats` and `update.update` for the arguments. `min_count` and the `Info` refer to the
    smoothed statistics. If an approximate constant leaves those with no valid covariance, the
    update's own floor and ceiling still keep every precision bounded and positive definite.
    """
    stats = ebw_stats(gaussians, numerator, denominator, prior, tau, e, transform)
    return update.update(gaussians, stats, floor, basis=basis, min_count=min_count)


@functools.partial(jax.jit, static_argnames="num_states")
def ebw_weights(
    log_weights: Array,
    states: Array,
    num_states: int,
    numerator_counts: Array,
    denominator_counts: Array,
    prior_counts: Array | None = None,
    tau: Array = 0.0,
) -> Array:
    """New log weights [M], which maximise `sum_m numerator_m log c_m - denominator_m c_m / old c_m`.

    Spare slots stay spare, and a state with no numerator or prior counts keeps its weights.

    Args:
      log_weights: [M], the current ones.
      states: [M].
      num_states: S.
      numerator_counts: [M].
      denominator_counts: [M].
      prior_counts: [M]. Only their proportions within each state matter.
      tau: The frames of the prior that each state is given.
    """
    live = jnp.isfinite(log_weights)

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(jnp.where(live, values, 0), states, num_states)[states]

    counts = jnp.where(live, numerator_counts, 0)
    if prior_counts is not None:
        counts += jnp.where(live, tau * prior_counts / jnp.maximum(total(prior_counts), NO_COUNT), 0)
    old = jnp.exp(log_weights).astype(jnp.result_type(log_weights, counts))
    costs = jnp.where(live, denominator_counts / jnp.maximum(old, NO_COUNT), 0)
    constants = jax.ops.segment_max(costs, states, num_states)[states] - costs
    seen = total(counts) > NO_COUNT

    def iterate(_: Array, weights: Array) -> Array:
        weights = counts + constants * weights
        return weights / jnp.maximum(total(weights), NO_COUNT)

    weights = jax.lax.fori_loop(0, _WEIGHT_ITERATIONS, iterate, old.astype(constants.dtype))
    return jnp.where(seen, update.update_weights(weights, states, num_states, live), log_weights)


@functools.partial(jax.jit, static_argnames="num_states")
def map_weights(log_weights: Array, states: Array, num_states: int, counts: Array, tau: Array) -> Array:
    """MAP log weights [M], from occupancies [M] and `tau` frames a state of the prior's `log_weights`."""
    return update.update_weights(counts + tau * jnp.exp(log_weights), states, num_states, jnp.isfinite(log_weights))
