"""Allocating and splitting components."""

import numpy as np
import pytest

from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import splitting
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision.diagonal import Diagonal


def mixtures(slots):
    """State 0 has two components, and state 1 has one, on another basis."""
    states, precisions = np.array([0, 1, 0]), np.array([[1.0], [1e4], [1.0]]) * np.ones(50)
    gaussians = Gaussians(Diagonal(), np.arange(3.0)[:, None] * np.ones(50), precisions, np.ones((2, 50)), states)
    return splitting.resize(Mixtures(gaussians, np.log([0.2, 1, 0.8]), states, 2), slots)


def test_allocation_follows_the_power_of_the_occupancy():
    occupancy = 1000 * np.array([1.0, 2, 3]) ** 5
    assert splitting.allocate(occupancy, 24).tolist() == [4, 8, 12]
    assert splitting.allocate(occupancy, 25, power=0).tolist() == [8, 8, 9]


def test_allocation_respects_its_limits():
    assert splitting.allocate([0, 45, 1e6], 100, max_components=8, min_count=20).tolist() == [1, 2, 8]
    assert splitting.allocate([100, 100], 1).tolist() == [1, 1]


def test_splitting_halves_the_heaviest_and_keeps_each_states_mean():
    before = mixtures(9)
    after = splitting.split(before, np.r_[20, 50, 80, np.zeros(6)], [5, 2], 0)
    weights, means = np.exp(after.log_weights), after.gaussians.means
    np.testing.assert_allclose(np.sort(weights[after.states == 0]), [0, 0, 0.2, 0.2, 0.2, 0.2, 0.2])
    np.testing.assert_allclose((weights * (after.states == 0)) @ means, 1.6, atol=1e-6)
    np.testing.assert_array_equal(after.gaussians.groups, after.states)
    assert (means[after.states == 1] - 1).std() == pytest.approx(0.2 * 0.01, rel=0.3)
    np.testing.assert_array_equal(before.gaussians.means, mixtures(9).gaussians.means)


def test_scarce_slots_go_to_the_heaviest():
    after = splitting.split(mixtures(4), [20, 90, 80, 0], [5, 5], 0)
    np.testing.assert_allclose(np.exp(after.log_weights), [0.2, 0.5, 0.8, 0.5])


def test_resizing_drops_only_spare_slots():
    np.testing.assert_array_equal(splitting.resize(mixtures(8)).log_weights, np.log([0.2, 1, 0.8]))
    with pytest.raises(InputError, match="3 components do not fit in 2"):
        mixtures(2)


def test_merging_joins_the_closest_pair_and_keeps_each_states_mean():
    means = np.array([[0.0, 0], [10, 0], [0.3, 0], [5, 5], [6, 6]], np.float32)
    weights, states = np.array([0.2, 0.4, 0.4, 0.5, 0.5], np.float32), np.array([0, 0, 0, 1, 1], np.int32)
    gaussians = Gaussians(Diagonal(), means, np.ones_like(means), np.ones((1, 2)), np.zeros(5, np.int32))
    merged = splitting.resize(splitting.merge(Mixtures(gaussians, np.log(weights), states, 2), np.array([2, 3])))
    np.testing.assert_allclose(merged.gaussians.means, [[10, 0], [0.2, 0], [5, 5], [6, 6]], atol=1e-6)
    np.testing.assert_allclose(np.exp(merged.log_weights), [0.4, 0.6, 0.5, 0.5], atol=1e-6)
