"""Shrinking correlations, and the SPAM basis that holds every diagonal model."""

import numpy as np
import pytest

from jaxpmm import InputError, functional, precision

RNG = np.random.default_rng(0)
FRAMES = (RNG.normal(size=(60, 4)) @ RNG.normal(size=(4, 4)) + 1).astype(np.float32)
OCCUPANCY = RNG.dirichlet(np.ones(3), 60).astype(np.float32)


def test_full_and_projected_statistics_shrink_alike():
    stats = functional.full_stats(FRAMES, OCCUPANCY)
    gaussians = precision.initialise(precision.SPAM(order=6, keep_diagonal=True), stats, 1e-3 * np.eye(4))
    smoothed = precision.smooth_toward_diagonal(gaussians, stats, 15.0)
    for m, weights in enumerate(OCCUPANCY.T):
        sample, mean, count = (
            np.cov(FRAMES.T, aweights=weights, bias=True),
            np.average(FRAMES, 0, weights),
            weights.sum(),
        )
        expected = (count * sample + 15 * np.diag(np.diag(sample))) / (count + 15)
        np.testing.assert_allclose(smoothed.second[m] / count - np.outer(mean, mean), expected, atol=1e-3)

    projected = functional.projected_stats(gaussians, FRAMES, OCCUPANCY)
    with pytest.raises(InputError, match="pseudo"):
        precision.smooth_toward_diagonal(gaussians, projected, 15.0)
    projected = precision.Stats(projected.count, projected.first, projected.second, OCCUPANCY.T @ FRAMES**2)
    traces = np.einsum("ijk,mjk->mi", gaussians.basis[0], smoothed.second)
    np.testing.assert_allclose(precision.smooth_toward_diagonal(gaussians, projected, 15.0).second, traces, atol=1e-2)

    # With no correlation left, the best member of this family is the diagonal model.
    flat = precision.smooth_toward_diagonal(gaussians, stats, 1e9)
    for _ in range(5):
        gaussians = precision.update(gaussians, flat, 1e-3 * np.eye(4))[0]
    diagonal = precision.initialise(precision.Diagonal(), stats, 1e-3 * np.eye(4))
    np.testing.assert_allclose(gaussians.precisions(), diagonal.precisions(), atol=5e-3)
