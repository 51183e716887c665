"""Time-varying mixture weights, which Sim (2006) leaves as future work.

Each state has one weight vector for each context: the cluster of the acoustic space that was best
`lag` frames earlier. The first `lag` frames of an utterance have a context of their own. So the
weights depend on the past alone, and sum to one in every frame.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src import ragged
from jaxpmm._src.arrays import Array, tiled
from jaxpmm._src.discriminative import ebw
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.pytrees import STATIC, PyTree
from jaxpmm._src.varying import centroids


class VaryingWeights(PyTree):
    """Weights in J contexts: J - 1 clusters, then the start of an utterance.

    Attributes:
      means: [J - 1, d], the clusters.
      precisions: [J - 1, d], their inverse variances.
      log_ratios: [M, J], each weight over its static one. `weighted_model` normalises the products, so
        the static weights may still be trained.
      lag: How many frames back the context lies.
    """

    means: Array
    precisions: Array
    log_ratios: Array
    lag: int = dataclasses.field(metadata=STATIC)


def static_weights(
    mixtures: Mixtures, occupancy: Array, clusters: int = 15, lag: int = 3, seed: int = 0
) -> VaryingWeights:
    """Makes the contexts from the components and their `occupancy` [M]. The weights do not vary yet."""
    if lag < 1:
        raise InputError(f"the context of the mixture weights must lie at least 1 frame back, not {lag}")
    made = centroids.make_centroids(mixtures, occupancy, "clusters", clusters, seed)
    log_ratios = np.zeros((len(mixtures.states), len(made.means) + 1), np.float32)
    return VaryingWeights(made.means, made.precisions, log_ratios, lag)


@jax.jit
def _best_clusters(means: Array, precisions: Array, frames: Array) -> Array:
    return centroids.log_densities(means, precisions, frames).argmax(1)


def contexts_of(weights: VaryingWeights, frames: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The context [T] of each of the frames [T, d] of utterances of these `lengths`. It is the rows' last column."""
    best = tiled(functools.partial(_best_clusters, weights.means, weights.precisions), 1024, frames)
    inside = ragged.spread(np.asarray(lengths))[1] >= weights.lag
    return np.where(inside, np.roll(best, weights.lag), len(weights.means))


def _one_hot(contexts: Array, rows: Array, group: Array) -> Array:
    return (rows[..., -1:] == contexts).astype(rows.dtype)


def _expand(inner: Partial, contexts: Array, rows: Array, group: Array) -> Array:
    return jnp.concatenate([inner(rows[..., :-1], group), _one_hot(contexts, rows, group)], -1)


def observe_contexts(weights: VaryingWeights) -> Partial:
    """The `observe` for which `pairs.accumulate` gives only the counts [M, J] that `update_weights` needs."""
    return Partial(_one_hot, jnp.arange(weights.log_ratios.shape[1]))


def mixture_weights(mixtures: Mixtures, weights: VaryingWeights) -> Array:
    """Each component's weight in each context, [M, J]; zero in a spare slot."""
    products = jnp.exp(mixtures.log_weights[:, None] + weights.log_ratios)
    return products / jax.ops.segment_sum(products, mixtures.states, mixtures.num_states)[mixtures.states]


def _log_ratios(mixtures: Mixtures, log_weights: Array) -> Array:
    live = jnp.isfinite(mixtures.log_weights)[:, None]
    return jnp.where(live, log_weights - mixtures.log_weights[:, None], 0)


@jax.jit
def weighted_model(model: LinearModel, mixtures: Mixtures, weights: VaryingWeights) -> LinearModel:
    """Gives `model`, any linear form of `mixtures`, these weights. Its rows end with their context.

    phi gains J columns, the context one-hot. So of the sums [M, F + J] that `pairs.accumulate` gives,
    the first F columns are those of `model` and the last J are the counts in each context.
    """
    log_ratios = _log_ratios(mixtures, jnp.log(mixture_weights(mixtures, weights)))
    return dataclasses.replace(
        model,
        parameters=jnp.concatenate([model.parameters, log_ratios], -1),
        expand=Partial(_expand, model.expand, jnp.arange(log_ratios.shape[1])),
    )


@jax.jit
def update_weights(
    mixtures: Mixtures,
    weights: VaryingWeights,
    numerator: Array,
    denominator: Array | None = None,
    smoothing: float = 20.0,
) -> VaryingWeights:
    """Estimates the weights by ML or, given a denominator, by the EBW iteration for mixture weights.

    Args:
      mixtures: Gives the static weights.
      weights: Those under which the sums were gathered.
      numerator: Sums whose last J columns are the counts in each context.
      denominator: The same for the competitors, with positive weights; or None for ML.
      smoothing: How many frames of the static weights each state gets in each context.
    """
    contexts, static = weights.log_ratios.shape[1], jnp.exp(mixtures.log_weights)
    counts = numerator[:, -contexts:]
    rivals = jnp.zeros_like(counts) if denominator is None else denominator[:, -contexts:]

    def one_context(old: Array, counts: Array, rivals: Array) -> Array:
        return ebw.ebw_weights(jnp.log(old), mixtures.states, mixtures.num_states, counts, rivals, static, smoothing)

    new = jax.vmap(one_context, 1, 1)(mixture_weights(mixtures, weights), counts, rivals)
    return dataclasses.replace(weights, log_ratios=_log_ratios(mixtures, new))
