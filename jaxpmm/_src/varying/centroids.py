"""Centroids of the acoustic space, and the few whose posteriors survive in each frame.

Selection has two levels (Povey et al., "fMPE: Discriminatively trained features for speech
recognition", 2005): a frame scores the clusters, then only the centroids of the best ones.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.precision.statistics import covariances
from jaxpmm._src.pytrees import INDICES, PyTree

_ITERATIONS = 10
_TILE = 2048


class Centroids(PyTree):
    """C diagonal Gaussians with equal priors, sorted into J clusters.

    Attributes:
      means: [C, d].
      precisions: [C, d], the inverse variances.
      cluster_means: [J, d].
      cluster_precisions: [J, d].
      starts: [J + 1]. Cluster j holds the centroids `starts[j]:starts[j + 1]`.
      deviation: [d], the mean standard deviation of the components that they were made from.
    """

    means: Array
    precisions: Array
    cluster_means: Array
    cluster_precisions: Array
    starts: Array = dataclasses.field(metadata=INDICES)
    deviation: Array


class _Cloud(NamedTuple):
    """Weighted diagonal Gaussians: `occupancy` [N], `means` and `variances` [N, d]."""

    occupancy: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def take(self, index: np.ndarray) -> "_Cloud":
        return _Cloud(*(array[index] for array in self))

    def merged(self, owners: np.ndarray) -> "_Cloud":
        """One Gaussian, of the same moments, for each distinct owner in ascending order."""
        distinct, owners = np.unique(owners, return_inverse=True)
        moments = np.zeros((len(distinct), 2 * self.means.shape[1]))
        np.add.at(moments, owners, self.occupancy[:, None] * np.hstack([self.means, self.variances + self.means**2]))
        occupancy = np.bincount(owners, self.occupancy)
        means, squares = np.split(moments / occupancy[:, None], 2, 1)
        return _Cloud(occupancy, means, squares - means**2)


def _cluster(cloud: _Cloud, count: int, rng: np.random.Generator) -> np.ndarray:
    """K-means on Gaussians, each joining the cluster that gives its frames the best likelihood: the owners [N]."""
    size = len(cloud.occupancy)
    if count >= size:
        return np.arange(size)
    centres = cloud.take(rng.choice(size, count, replace=False, p=cloud.occupancy / cloud.occupancy.sum()))
    moments = np.hstack([np.ones((size, 1)), cloud.means, cloud.variances + cloud.means**2])
    for _ in range(_ITERATIONS):
        pull = centres.means / centres.variances
        constant = (np.log(centres.variances) + pull * centres.means).sum(1, keepdims=True)
        costs = np.hstack([constant, -2 * pull, 1 / centres.variances]).T
        owners = np.concatenate([(moments[i : i + _TILE] @ costs).argmin(1) for i in range(0, size, _TILE)])
        centres = cloud.merged(owners)
    return owners


def make_centroids(
    mixtures: Mixtures,
    occupancy: Array,
    source: str = "clusters",
    count: int = 512,
    seed: int = 0,
    clusters: int | None = None,
) -> Centroids:
    """Makes diagonal centroids from mixtures of any family. Components with no occupancy are left out.

    Args:
      mixtures: The static model.
      occupancy: [M], each component's count.
      source: One centroid for each of the "states" or "components", or for `count` "clusters" of components.
      count: The most centroids that "clusters" gives. A cluster that empties is dropped.
      seed: Chooses where the clustering starts.
      clusters: The most clusters in the coarse level. The default, sqrt(5 C), makes selection cheapest.
    """
    if source not in ("states", "components", "clusters"):
        raise InputError(f'the source of centroids must be "states", "components" or "clusters", not {source!r}')
    if (source == "clusters" and count < 1) or (clusters is not None and clusters < 1):
        raise InputError("the numbers of centroids and of their clusters must be at least 1")
    seen = np.isfinite(np.asarray(mixtures.log_weights)) & (np.asarray(occupancy) > 0)
    if not seen.any():
        raise InputError("cannot make centroids: no component has any occupancy")
    variances = np.diagonal(covariances(mixtures.gaussians), axis1=1, axis2=2)
    arrays = (occupancy, mixtures.gaussians.means, variances)
    cloud = _Cloud(*(np.asarray(array, np.float64) for array in arrays)).take(seen)
    deviation = np.average(np.sqrt(cloud.variances), 0, cloud.occupancy)
    rng = np.random.default_rng(seed)
    if source == "states":
        cloud = cloud.merged(np.asarray(mixtures.states)[seen])
    elif source == "clusters":
        cloud = cloud.merged(_cluster(cloud, count, rng))

    # The centroids have equal priors, so they weigh equally in their clusters, which also evens out the sizes.
    cloud = cloud._replace(occupancy=np.ones_like(cloud.occupancy))
    owners = _cluster(cloud, clusters or math.isqrt(5 * len(cloud.means)), rng)
    fine, coarse = cloud.take(np.argsort(owners, kind="stable")), cloud.merged(owners)
    return Centroids(
        fine.means.astype(np.float32),
        (1 / fine.variances).astype(np.float32),
        coarse.means.astype(np.float32),
        (1 / coarse.variances).astype(np.float32),
        np.append(0, np.cumsum(coarse.occupancy)).astype(np.int32),
        deviation.astype(np.float32),
    )


def log_densities(means: Array, precisions: Array, frames: Array) -> Array:
    """Of C diagonal Gaussians for frames [T, d], less a constant: [T, C]."""
    distances = einsum("td,cd->tc", frames**2, precisions) - 2 * einsum("td,cd->tc", frames, precisions * means)
    return 0.5 * ((jnp.log(precisions) - precisions * means**2).sum(1) - distances)


def posteriors(centroids: Centroids, frames: Array, best_clusters: int, keep: int) -> tuple[Array, Array]:
    """The posteriors of each frame's `keep` best centroids, among those of its best clusters, and their indices."""
    coarse = log_densities(centroids.cluster_means, centroids.cluster_precisions, frames)
    near, widest = _largest(coarse, best_clusters)[1][..., None], int(np.diff(centroids.starts).max())
    starts, fine = jnp.asarray(centroids.starts), log_densities(centroids.means, centroids.precisions, frames)
    index = (starts[near] + jnp.arange(widest)).reshape(len(frames), -1)
    scores = jnp.take_along_axis(fine, index, 1, mode="clip")
    inside = index < starts[near + 1].repeat(widest).reshape(index.shape)
    shares, places = _largest(jax.nn.softmax(scores, where=inside), min(keep, fine.shape[1]))
    return shares, jnp.take_along_axis(jnp.where(inside, index, 0), places, 1)


def _largest(values: Array, count: int) -> tuple[Array, Array]:
    return jax.lax.top_k(values, min(count, values.shape[1]))
