"""Centroids, their selection, and the rows that a trajectory makes. All data is synthetic."""

import dataclasses
import itertools

import chex
import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from varying.synthetic import FRAMES, LENGTHS, OFFSETS, dense_features, dense_rows, random_trajectory, system

from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.varying import centroids, gradient, trajectory


def many_centroids():
    rng = np.random.default_rng(2)
    means, precisions = rng.normal(size=(60, 3)), rng.uniform(2, 6, (60, 3))
    gaussians = Gaussians(Diagonal(), means, precisions, np.ones((1, 3)), np.zeros(60, int))
    return centroids.make_centroids(Mixtures(gaussians, np.zeros(60), np.arange(60), 60), np.ones(60), "components")


def log_densities(means, precisions, frames):
    return scipy.stats.norm.logpdf(frames[:, None], means, precisions**-0.5).sum(-1)


def selected(made, frames, best_clusters, threshold, keep):
    options = trajectory.TrajectoryOptions(best_clusters=best_clusters, threshold=threshold, keep=keep)
    shares, h = jax.jit(trajectory.features)(trajectory.zero_trajectory(made, options=options), frames)
    dense = np.zeros((FRAMES, 60))
    np.add.at(dense, (np.arange(FRAMES)[:, None], np.asarray(h.centroids)), np.asarray(shares))
    return dense


def test_selection_is_dense_when_nothing_is_pruned():
    made, frames = many_centroids(), system()[1]
    expected = scipy.special.softmax(log_densities(made.means, made.precisions, frames), 1)
    np.testing.assert_allclose(selected(made, frames, 99, 0, 64), expected, atol=1e-5)


def test_selection_keeps_the_large_posteriors_of_the_best_clusters():
    made, frames = many_centroids(), system()[1]
    best = np.argsort(-log_densities(made.cluster_means, made.cluster_precisions, frames), 1)[:, :2]
    owners = np.repeat(np.arange(len(made.cluster_means)), np.diff(made.starts))
    scores = log_densities(made.means, made.precisions, frames)
    expected = scipy.special.softmax(np.where((owners[:, None] == best[:, None]).any(-1), scores, -np.inf), 1)
    expected *= (expected >= 0.1) & (expected >= np.sort(expected, 1)[:, -3:-2])
    np.testing.assert_allclose(selected(made, frames, 2, 0.1, 3), expected, atol=1e-5)


def test_a_state_centroid_has_the_moments_of_its_mixture():
    mixtures = system("symmetric")[0]
    made = centroids.make_centroids(mixtures, np.array([1.0, 3, 0, 0, 9]), "states")  # The last slot is spare.
    means = mixtures.gaussians.means[:2]
    variances = np.diagonal(np.linalg.inv(mixtures.gaussians.precisions()[:2]), axis1=1, axis2=2)
    mean = np.average(means, 0, [1, 3])
    np.testing.assert_allclose(made.means, [mean], rtol=1e-5)
    np.testing.assert_allclose(1 / made.precisions, [np.average(variances + (means - mean) ** 2, 0, [1, 3])], 1e-5)


@pytest.mark.parametrize(
    "offset_features,context_expansion,count", [(True, True, 3), (True, False, 1), (False, True, 3)]
)
def test_the_products_equal_dense_ones(offset_features, context_expansion, count):
    mixtures, frames, *_ = system()
    path = random_trajectory(
        mixtures, count=count, offset_features=offset_features, context_expansion=context_expansion
    )
    expected = np.hstack(dense_rows(path, frames, path.projections))
    np.testing.assert_allclose(path.apply(frames, LENGTHS), expected, atol=1e-5)

    features, averages = dense_features(path, frames)
    contributions = np.einsum("scw,xts,tj->scwxj", features, averages, frames).reshape(FRAMES, *path.shift.shape)
    found = gradient.projection_gradient(path, frames, LENGTHS, expected, np.hstack([-frames, 0 * frames]))
    total, magnitude = found.total["shift"], found.magnitude["shift"]
    np.testing.assert_allclose(total, contributions.sum(0), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(magnitude, np.abs(contributions).sum(0), rtol=1e-4)


@pytest.mark.parametrize("isotropic", [False, True])
def test_small_tiles_give_the_rows_and_the_gradient_of_one_large_one(isotropic, monkeypatch):
    mixtures, frames, *_ = system()
    path = random_trajectory(mixtures, isotropic=isotropic)

    def both():
        rows = path.apply(frames, LENGTHS)
        return rows, gradient.projection_gradient(path, frames, LENGTHS, rows, rows)

    whole = both()
    monkeypatch.setattr(trajectory, "_TILES", (50, 50))
    chex.assert_trees_all_close(both(), whole, rtol=1e-4, atol=1e-3)


def test_an_utterance_alone_gets_the_same_rows():
    mixtures, frames, *_ = system()
    path = random_trajectory(mixtures)
    rows = path.apply(frames, LENGTHS)
    for start, end in itertools.pairwise(np.unique(OFFSETS)):
        alone = path.apply(frames[start:end], np.array([end - start]))
        np.testing.assert_allclose(alone, rows[start:end], atol=1e-6)


def test_zero_projections_change_nothing():
    mixtures, frames, *_ = system()
    path = random_trajectory(mixtures, scale=False, size=0)
    np.testing.assert_array_equal(path.apply(frames, LENGTHS), frames)
    rows = trajectory.extend(path, scale=True).apply(frames, LENGTHS)
    np.testing.assert_array_equal(rows, np.hstack([frames, np.ones_like(frames)]))


def test_the_scale_keeps_to_its_floor():
    mixtures, frames, *_ = system()
    scale = random_trajectory(mixtures, size=1, scale_floor=0.25).apply(frames, LENGTHS)[:, 3:]
    assert scale.min() == 0.25 < scale.max()


def test_bad_input_is_named():
    mixtures, frames, *_ = system()
    path = random_trajectory(mixtures)
    with pytest.raises(InputError, match="source"):
        centroids.make_centroids(mixtures, np.ones(5), "phones")
    with pytest.raises(InputError, match="occupancy"):
        centroids.make_centroids(mixtures, np.zeros(5))
    for wrong, lengths in ((frames, LENGTHS[:-1]), (frames[:, :2], LENGTHS)):
        with pytest.raises(InputError, match="shape"):
            path.apply(wrong, lengths)
    with pytest.raises(InputError, match="floor"):
        dataclasses.replace(path.options, scale_floor=0)
