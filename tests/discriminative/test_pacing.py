"""Paced steps, on linear iterations whose fixed points are known."""

import numpy as np
import pytest

from jaxpmm._src.discriminative.pacing import paced


def iterate(gains, count):
    """Each row proposes `gain` times the way to 1, which alone diverges for a gain above 2."""
    values, pace = np.zeros((len(gains), 3)), None
    for _ in range(count):
        values, pace = paced(values, values + np.array(gains)[:, None] * (1 - values), pace)
    return values


def test_rows_that_overshoot_converge():
    np.testing.assert_allclose(iterate([1.9, 3.0, 10.0], 5), 1, atol=1e-6)


def test_rows_that_creep_take_whole_steps():
    np.testing.assert_allclose(iterate([0.1, 3.0], 6)[0], 1 - 0.9**6)


@pytest.mark.parametrize("seed", range(3))
def test_no_row_leaves_the_way_to_its_proposal(seed):
    rng, values, pace = np.random.default_rng(seed), np.zeros((50, 2, 4)), None
    for _ in range(6):
        old, proposed = values, values + rng.normal(size=values.shape) * (rng.random((50, 1, 1)) < 0.8)
        values, pace = paced(old, proposed, pace)
        assert ((pace.fraction > 0) & (pace.fraction <= 1)).all()
        np.testing.assert_allclose(values, old + pace.fraction[:, None, None] * (proposed - old))
