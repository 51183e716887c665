"""The one update of every family. ML applies it to the data's statistics, and EBW to smoothed ones."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.derivatives import held
from jaxpmm._src.gaussians.family import Cluster, Family
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import statistics
from jaxpmm._src.precision.clusters import map_clusters, map_components
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.statistics import (
    NO_COUNT,
    auxiliary,
    per_frame,
)

_MIN_WEIGHT = 1e-5
# A covariance above the floor F has tr(P F) <= d. No update may take it past this multiple of d.
_CEILING = 2.0
# The loss in nats a frame that is put down to rounding.
_TOLERANCE = 1e-3


class Info(NamedTuple):
    """What an update did.

    Attributes:
      gain: The rise in the auxiliary function, in nats, over all frames.
      count: The occupancy of the components that had enough to be updated.
      floored: How many of those the variance floor held back.
      skipped: How many components had some occupancy, but too little or with no valid solution.
    """

    gain: Array
    count: Array
    floored: Array
    skipped: Array


def _one_dtype(floor: Array, *trees: Any) -> tuple[Any, ...]:
    """Casts to the widest float among the arguments, and makes a floor of zero invertible."""
    if floor.ndim != 2:
        raise InputError(f"the variance floor must be a matrix [d, d], not of shape {floor.shape}")
    dtype = jnp.result_type(float, floor, *jax.tree.leaves(trees))
    trees = jax.tree.map(lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, trees)
    return floor.astype(dtype) + 1e-12 * jnp.eye(len(floor), dtype=dtype), *trees


def _usable(stats: Stats, min_count: Array) -> Array:
    finite = jnp.isfinite(stats.count + stats.first.sum(1) + stats.second.sum(tuple(range(1, stats.second.ndim))))
    return finite & (stats.count >= min_count) & (stats.count > NO_COUNT)


def _pool(values: Array, counts: Array, owners: Array, size: int) -> tuple[Array, Array]:
    """For each component, the weighted mean of `values` [M, k] over its owner, and that owner's count."""
    totals = jax.ops.segment_sum(counts, owners, size)[owners, None]
    sums = jax.ops.segment_sum(jnp.where(counts[:, None] > 0, counts[:, None] * values, 0), owners, size)[owners]
    return sums / jnp.where(totals > 0, totals, 1), totals


def _heaviest(gaussians: Gaussians, counts: Array) -> Array:
    """For each component, the one with most occupancy among those of its basis."""
    members = gaussians.groups == jnp.arange(len(gaussians.basis))[:, None]
    return jnp.where(members, counts, -1).argmax(1)[gaussians.groups]


def _fit_block(
    family: Family, floor: Array, basis: Array, old_means: Array, old: Array, sample: Array, raw: Array, target: Array
) -> tuple[Array, ...]:
    """Fits B components to `target` variances, and measures the gain a frame on the `raw` ones."""
    means = family.fit_means(basis, old, sample)
    shift = family.project(basis, sample - means)
    unfloored = target + shift
    variances = family.floor_variances(basis, old, unfloored, floor)
    new = family.fit_coefficients(basis, old, variances, floor)

    # Projected statistics may fit no covariance at all, and the maximum is then at infinity. The
    # auxiliary function is concave, so stopping on the way there still raises it.
    least = family.traces(basis, floor)
    before, after = (old * least).sum(1), (new * least).sum(1)
    ceiling = jnp.maximum(before, _CEILING * len(floor))
    capped = after > ceiling
    part = (ceiling - before) / jnp.where(capped, after - before, 1)
    new = jnp.where(capped[:, None], old + part[:, None] * (new - old), new)

    log_ratio = family.log_determinant(basis, new) - family.log_determinant(basis, old)
    valid = jnp.isfinite(log_ratio) & (log_ratio - ((new - old) * variances).sum(1) > -2 * _TOLERANCE)
    gain = log_ratio - ((new - old) * raw + new * shift - old * family.project(basis, sample - old_means)).sum(1)
    floored = capped | (variances != unfloored).any(1)
    return means, new, 0.5 * gain, floored, valid


def _fit(
    gaussians: Gaussians, counts: Array, sample: Array, raw: Array, target: Array, floor: Array, active: Array
) -> tuple[Gaussians, Array, Array, Array]:
    """The new Gaussians, each one's gain a frame, which were floored, and which were changed."""
    family, order = gaussians.family, raw.shape[1]
    tied = jnp.arange(order) >= order - family.num_tied(gaussians.basis[0])
    floored = (jnp.abs(target - raw) > 1e-4 * jnp.abs(target).max(1, keepdims=True)).any(1)
    if family.num_tied(gaussians.basis[0]):
        counts = jnp.where(active, counts + NO_COUNT, 0)
        target = jnp.where(tied, _pool(target, counts, gaussians.groups, len(gaussians.basis))[0], target)
    block = functools.partial(_fit_block, family, floor)
    means, coefficients, gain, bounded, valid = map_components(
        block, gaussians, gaussians.means, gaussians.coefficients, sample, raw, target, active=active
    )
    changed = active & valid
    means = jnp.where(changed[:, None], means, gaussians.means)
    coefficients = jnp.where(changed[:, None], coefficients, gaussians.coefficients)
    if family.num_tied(gaussians.basis[0]):
        coefficients = jnp.where(tied, coefficients[_heaviest(gaussians, counts * changed)], coefficients)
    new = dataclasses.replace(gaussians, means=means, coefficients=coefficients)
    return new, jnp.where(changed, gain, 0), changed & (floored | bounded), changed


def _update_basis(gaussians: Gaussians, stats: Stats, floor: Array, active: Array) -> Gaussians:
    family, coefficients = gaussians.family, gaussians.coefficients

    def fit(group: Array, cluster: Cluster) -> Array:
        basis = family.fit_basis(gaussians.basis[group], coefficients, cluster)
        return jnp.where(jnp.isfinite(basis).all(), basis, gaussians.basis[group])

    means = map_components(family.fit_means, gaussians, coefficients, per_frame(stats).first)
    bases = map_clusters(fit, stats, means, floor, active, gaussians.groups, len(gaussians.basis))
    gaussians = dataclasses.replace(gaussians, basis=bases)
    # Thin components had no say. One that the new basis makes invalid borrows a precision.
    valid = active | jnp.isfinite(map_components(family.log_determinant, gaussians, coefficients, active=~active))
    borrowed = coefficients[_heaviest(gaussians, jnp.where(active, stats.count, 0))]
    return dataclasses.replace(gaussians, coefficients=jnp.where(valid[:, None], coefficients, borrowed))


@functools.partial(jax.jit, static_argnames="basis")
def update(
    gaussians: Gaussians, stats: Stats, floor: Array, *, basis: bool = False, min_count: float | None = None
) -> tuple[Gaussians, Info]:
    """Raises the auxiliary function. Every precision stays finite and positive definite.

    Args:
      gaussians: The current M components.
      stats: Their projected or full statistics.
      floor: [d, d], from `variance_floor`.
      basis: Whether to re-estimate the basis first, which needs full statistics.
      min_count: A component with less occupancy keeps its mean and its own coefficients. The default
        is the family's.
    """
    statistics.check_shapes(gaussians, stats)
    if basis and not stats.is_full:
        raise InputError("re-estimating a basis needs full statistics, not projected ones")
    floor, old, stats = _one_dtype(floor, gaussians, stats)
    active = _usable(stats, old.family.min_count if min_count is None else min_count)
    gaussians = _update_basis(old, stats, floor, active) if basis else old
    raw = statistics.sample_variances(gaussians, stats)
    floors_early = stats.is_full and not old.family.semidefinite
    target = statistics.sample_variances(gaussians, stats, floor) if floors_early else raw
    new, gain, floored, changed = _fit(gaussians, stats.count, per_frame(stats).first, raw, target, floor, active)
    gain = auxiliary(new, stats) - auxiliary(old, stats) if basis else gain * stats.count
    gain, count = jnp.where(active, gain, 0).sum(), jnp.where(active, stats.count, 0).sum()
    return new, Info(gain, count, floored.sum(), (~changed & (stats.count != 0)).sum())


def initialise(
    family: Family,
    stats: Stats,
    floor: Array,
    *,
    states: Array | None = None,
    num_states: int | None = None,
    groups: Array | None = None,
    num_groups: int = 1,
    silence: Array | None = None,
    key: Array | None = None,
) -> Gaussians:
    """Starts a family's basis, and fits means and coefficients to it.

    A component with too little occupancy takes its state's covariance, or failing that its group's.

    Args:
      family: The structure of the precisions.
      stats: Full statistics of M components. `Diagonal` also takes diagonal ones.
      floor: [d, d], from `variance_floor`.
      states: [M], each component's state. Bases are more robust when started from whole states.
      num_states: S, with `states`.
      groups: [M], the basis of each component. The components of a state share one.
      num_groups: G, with `groups`.
      silence: [M], true for the components of silence models. Only EMLLT's STC-SS start reads it.
      key: For the starts that draw random rows.
    """
    if not stats.is_full and not (isinstance(family, Diagonal) and stats.second.shape == stats.first.shape):
        raise InputError(f"starting {type(family).__name__} needs full statistics")
    if (states is None) != (num_states is None):
        raise InputError("give both states and num_states, or neither")
    groups = np.zeros(len(stats.count), np.int32) if groups is None else groups
    return _initialise(family, stats, floor, states, num_states, groups, num_groups, silence, key).replace(
        groups=groups
    )


@functools.partial(jax.jit, static_argnames=("family", "num_states", "num_groups"))
def _initialise(
    family: Family,
    stats: Stats,
    floor: Array,
    states: Array | None,
    num_states: int | None,
    groups: Array,
    num_groups: int,
    silence: Array | None,
    key: Array | None,
) -> Gaussians:
    floor, stats = _one_dtype(floor, stats)
    keys = jax.random.split(jax.random.key(0) if key is None else key, num_groups)
    seen = _usable(stats, 0)
    counts, sample = jnp.where(seen, stats.count, 0), per_frame(stats).first

    def start(group: Array, cluster: Cluster) -> tuple[Array, Array]:
        return family.start(cluster, keys[group])

    enough = _usable(stats, family.min_count)
    bases, first = map_clusters(start, stats, sample, floor, enough, groups, num_groups, states, num_states, silence)
    gaussians = Gaussians(family, sample, first[groups], bases, groups)

    own = statistics.sample_variances(gaussians, stats, floor)
    means, variances = jnp.zeros_like(sample), jax.vmap(family.variances)(bases, first)[groups]
    owners = [(groups, num_groups)] + ([] if num_states is None else [(states, num_states)])
    for owner, size in owners:
        pooled, total = _pool(jnp.concatenate([sample, own], 1), counts, owner, size)
        means = jnp.where(total > 0, pooled[:, : sample.shape[1]], means)
        variances = jnp.where(total >= family.min_count, pooled[:, sample.shape[1] :], variances)
    means, variances = jnp.where(seen[:, None], sample, means), jnp.where(enough[:, None], own, variances)
    gaussians = dataclasses.replace(gaussians, means=means)
    return _fit(gaussians, counts, means, variances, variances, floor, jnp.ones_like(seen))[0]


@functools.partial(jax.jit, static_argnames="num_states")
def update_weights(counts: Array, states: Array, num_states: int, live: Array) -> Array:
    """ML log weights [M] from occupancies [M]; -inf unless `live`. A state with none gets equal weights."""

    def normalise(weights: Array) -> Array:
        weights = jnp.where(live, weights, 0)
        return weights / jnp.maximum(jax.ops.segment_sum(weights, states, num_states), NO_COUNT)[states]

    weights = normalise(jnp.maximum(normalise(jnp.maximum(counts, 0)), _MIN_WEIGHT))
    return held(jnp.log(held(weights, weights == 0)), weights == 0)


def num_parameters(gaussians: Gaussians, live: Array | None = None) -> int:
    """The free parameters in the bases and the `live` [M] components. Mixture weights are not counted."""
    each, shared = gaussians.family.num_parameters(gaussians.basis[0])
    return each * (len(gaussians.means) if live is None else int(live.sum())) + shared * len(gaussians.basis)
