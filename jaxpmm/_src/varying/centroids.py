"""Centroids of the acoustic space, and the few whose posteriors survive in each frame.

Selection has two levels (Povey et al., "fMPE: Discriminatively trained features for speech
recognition", 2005): a frame scores the clusters, then only the centroids of the best ones.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src.arrays import Array, pytree
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.precision.statistics import covariances

_ITERATIONS = 10
_TILE = 2048


@pytree
class Centroids:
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
    starts: Array
    deviation: Array


class SparsePosteriors(NamedTuple):
    """Each frame's best centroids: int32 `indices` and float32 `values`, [T, keep]. A spare place has the value 0."""

    indices: np.ndarray
    values: np.ndarray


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


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _best_of_ranges(
    frames: np.ndarray,
    means: np.ndarray,
    precisions: np.ndarray,
    starts: np.ndarray,
    ranges: np.ndarray,
    keep: int,
    normalise: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Scores frame t on the Gaussians `starts[j]:starts[j + 1]` for each j in `ranges[t]`.

    Returns:
      The best `keep` Gaussians, best first, and their log-likelihoods up to a constant or, with
      `normalise`, their log posteriors among all that were scored. Both are [T, keep].
    """
    constants = np.zeros(len(means), np.float32)
    for c in range(len(means)):
        for j in range(means.shape[1]):
            constants[c] += math.log(precisions[c, j])
    indices = np.zeros((len(frames), keep), np.int32)
    best = np.full((len(frames), keep), -np.inf, np.float32)
    scores = np.empty(len(means), np.float32)
    for t in range(len(frames)):
        scored = 0
        for chosen in ranges[t]:
            for c in range(starts[chosen], starts[chosen + 1]):
                distance = np.float32(0)
                for j in range(frames.shape[1]):
                    offset = frames[t, j] - means[c, j]
                    distance += offset * offset * precisions[c, j]
                score = np.float32(0.5) * (constants[c] - distance)
                scores[scored] = score
                scored += 1
                place = keep - 1
                if score > best[t, place]:
                    while place > 0 and score > best[t, place - 1]:
                        best[t, place], indices[t, place] = best[t, place - 1], indices[t, place - 1]
                        place -= 1
                    best[t, place], indices[t, place] = score, c
        if normalise:
            peak, total = best[t, 0], 0.0
            for i in range(scored):
                if scores[i] - peak > -18:  # Anything less is lost in float32.
                    total += math.exp(scores[i] - peak)
            for place in range(keep):
                best[t, place] = (best[t, place] - peak) - math.log(total)
    return indices, best


def _float32(*arrays: Array) -> tuple[np.ndarray, ...]:
    # Numba compiles again for an array that is read-only or strided.
    return tuple(np.require(array, np.float32, ["C", "W"]) for array in arrays)


def nearest_clusters(means: Array, precisions: Array, frames: np.ndarray, count: int) -> np.ndarray:
    """The `count` best of J diagonal Gaussians, [J, d], for frames [T, d]: [T, min(count, J)], best first."""
    if frames.ndim != 2 or frames.shape[1] != means.shape[1]:
        raise InputError(f"the centroids need frames of shape [T, {means.shape[1]}], not {list(frames.shape)}")
    whole, everywhere = np.array([0, len(means)], np.int32), np.zeros((len(frames), 1), np.int32)
    frames, means, precisions = _float32(frames, means, precisions)
    return _best_of_ranges(frames, means, precisions, whole, everywhere, min(count, len(means)), False)[0]


def select(
    centroids: Centroids, frames: np.ndarray, best_clusters: int = 5, threshold: float = 0.1, keep: int = 4
) -> SparsePosteriors:
    """The centroids' posteriors for frames [T, d]. Training does not change them, so they can be cached.

    Args:
      centroids: The Gaussians to score.
      frames: The observations, before any shift.
      best_clusters: The posteriors are normalised over the centroids of this many clusters.
      threshold: Smaller posteriors become zero. The rest are not normalised again.
      keep: The most posteriors that a frame keeps.
    """
    if best_clusters < 1 or keep < 1:
        raise InputError("centroid selection must keep at least one cluster and one posterior")
    ranges = nearest_clusters(centroids.cluster_means, centroids.cluster_precisions, frames, best_clusters)
    frames, means, precisions = _float32(frames, centroids.means, centroids.precisions)
    starts = np.array(centroids.starts, np.int32)
    indices, scores = _best_of_ranges(frames, means, precisions, starts, ranges, keep, True)
    values = np.exp(scores)
    return SparsePosteriors(indices, np.where(values >= threshold, values, np.float32(0)))
