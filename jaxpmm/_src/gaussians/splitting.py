"""Grows and shrinks mixtures by splitting and merging their components, in any family. Runs on the host."""

import dataclasses
import heapq

import jax
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.family import whitener
from jaxpmm._src.gaussians.model import Gaussians, Mixtures

# How far each half of a split moves, in standard deviations along every whitened axis.
_PERTURBATION = 0.2


def allocate(
    state_occupancy: Array, total: int, *, power: float = 0.2, max_components: int = 64, min_count: float = 20.0
) -> np.ndarray:
    """Shares components among states in proportion to a power of their occupancy (VarMix).

    Args:
      state_occupancy: [S].
      total: The components wanted. Every state gets one; the limits below may leave some unused.
      power: 0 gives each state the same number.
      max_components: The most for one state.
      min_count: The least occupancy that a state must have for each of its components.

    Returns:
      The number of components for each state, [S].
    """
    occupancy = np.maximum(np.asarray(state_occupancy, np.float64), 0)
    limits = np.minimum(occupancy // min_count if min_count > 0 else np.inf, np.full(len(occupancy), max_components))
    # Highest averages: a state's claim to one more component falls with the number that it has.
    states, held = np.nonzero(np.arange(max_components) < limits[:, None])
    states, held = states[held > 0], held[held > 0]
    order = np.lexsort((-occupancy[states], -(occupancy[states] ** power) / (held + 0.5)))
    granted = states[order[: max(total - len(occupancy), 0)]]
    return (1 + np.bincount(granted, minlength=len(occupancy))).astype(np.int32)


@jax.jit
def _deviations(gaussians: Gaussians, noise: Array) -> Array:
    """Colours white noise [M, d] by each component's covariance."""
    if gaussians.family.diagonal:
        return noise * jax.lax.rsqrt(gaussians.coefficients)

    def colour(row: tuple[Array, ...]) -> Array:
        group, coefficients, noise = row
        basis = gaussians.basis[0 if len(gaussians.basis) == 1 else group]
        return einsum("j,jk->k", noise, whitener(gaussians.family.precision(basis, coefficients)))

    return jax.lax.map(colour, (gaussians.groups, gaussians.coefficients, noise), batch_size=128)


def split(mixtures: Mixtures, counts: Array, targets: Array, seed: int = 0) -> Mixtures:
    """Splits each state's heaviest components into spare slots, until it has its target number.

    The halves keep the precision, share the weight, and move apart in a random direction. A state
    that is above its target is left alone. If the slots run out, the heaviest components get them.

    Args:
      mixtures: M slots, some spare.
      counts: [M], the occupancy of each component.
      targets: [S], as from `allocate`.
      seed: Of the directions.
    """
    mixtures = jax.tree.map(np.array, mixtures).replace(states=np.array(mixtures.states))
    mixtures = mixtures.replace(gaussians=mixtures.gaussians.replace(groups=np.array(mixtures.gaussians.groups)))
    gaussians, log_weights, states = mixtures.gaussians, mixtures.log_weights, mixtures.states
    live = np.isfinite(log_weights)
    wanted = np.asarray(targets) - np.bincount(states[live], minlength=mixtures.num_states)
    counts = np.asarray(counts, np.float64) + 1e-6  # So that halving orders components with no count too.
    heap = [(-counts[m], m) for m in np.flatnonzero(live & (wanted[states] > 0)).tolist()]
    heapq.heapify(heap)
    spare = np.flatnonzero(~live)[::-1].tolist()
    splits = []
    while heap and spare:
        weight, parent = heapq.heappop(heap)
        if wanted[states[parent]] > 0:
            child = spare.pop()
            wanted[states[parent]] -= 1
            for array in (states, gaussians.groups, gaussians.coefficients):
                array[child] = array[parent]
            splits.append((parent, child))
            heapq.heappush(heap, (weight / 2, parent))
            heapq.heappush(heap, (weight / 2, child))
    if splits:
        noise = np.random.default_rng(seed).standard_normal(gaussians.means.shape).astype(gaussians.means.dtype)
        moves = _PERTURBATION * np.asarray(_deviations(gaussians, noise))
        for parent, child in splits:
            gaussians.means[child] = gaussians.means[parent] + moves[child]
            gaussians.means[parent] -= moves[child]
            log_weights[parent] = log_weights[child] = log_weights[parent] - np.log(2)
    return mixtures


def merge(mixtures: Mixtures, targets: Array) -> Mixtures:
    """Joins each state's closest components, by Ward's criterion, until it has no more than its target [S].

    The heavier of a pair keeps its precision, and takes their joint weight and mean. The other's slot becomes spare.
    """
    mixtures = jax.tree.map(np.array, mixtures)
    means, weights = mixtures.gaussians.means, np.exp(mixtures.log_weights)
    table = blocks.members(mixtures.states, np.isfinite(mixtures.log_weights), mixtures.num_states)
    for state in np.flatnonzero((table >= 0).sum(1) > targets):
        own = table[state][table[state] >= 0]
        while len(own) > targets[state]:
            own = own[np.argsort(-weights[own], kind="stable")]
            costs = np.square(means[own, None] - means[own]).sum(-1) / (1 / weights[own, None] + 1 / weights[own])
            costs[np.tril_indices(len(own))] = np.inf
            pair = own[list(np.unravel_index(costs.argmin(), costs.shape))]
            means[pair[0]], weights[pair] = np.average(means[pair], 0, weights[pair]), (weights[pair].sum(), 0)
            own = own[own != pair[1]]
    with np.errstate(divide="ignore"):
        return dataclasses.replace(mixtures, log_weights=np.log(weights))


def resize(mixtures: Mixtures, slots: int | None = None) -> Mixtures:
    """The same mixtures in `slots` slots, by default as few as hold them.

    Growing appends spare slots. Shrinking drops the last spare ones, and keeps the order of the rest.
    """
    mixtures = jax.tree.map(np.asarray, mixtures)
    live = np.isfinite(mixtures.log_weights)
    slots = int(live.sum()) if slots is None else slots
    if slots < live.sum():
        raise InputError(f"{live.sum()} components do not fit in {slots} slots")
    kept = np.flatnonzero(live | (np.cumsum(~live) <= slots - live.sum()))
    index = np.concatenate([kept, np.full(slots - len(kept), live.argmax())])
    log_weights = mixtures.log_weights[index]
    log_weights[len(kept) :] = -np.inf
    return dataclasses.replace(
        mixtures, gaussians=mixtures.gaussians.take(index), log_weights=log_weights, states=mixtures.states[index]
    )
