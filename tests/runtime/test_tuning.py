import numpy as np
import pytest

from jaxpmm._src.runtime.evaluation import smoothed

X, Y = np.meshgrid(np.arange(8.0), np.arange(6.0), indexing="ij")


def lowest(table):
    return np.unravel_index(table.argmin(), table.shape)


@pytest.mark.parametrize("place", [(1, 3), (0, 0), (6, 1), (4, 5)])
def test_smoothing_keeps_the_floor_of_a_slanting_valley(place):
    x, y = X - place[0], Y - place[1]
    table = 4000 + 20 * (x + y) ** 2 + 3 * (x - y) ** 2
    np.testing.assert_allclose(smoothed(table, 1.2), table, atol=1e-4)
    assert lowest(smoothed(table, 1.2)) == place


def test_one_lucky_point_does_not_win():
    table = 100 + (X - 2) ** 2 + (Y - 2) ** 2
    table[5, 3] = 98
    assert lowest(table) == lowest(smoothed(table, 0)) == (5, 3)
    assert lowest(smoothed(table, 1.2)) == (2, 2)


@pytest.mark.parametrize("table", [[[7.0]], [[3.0, 1.0]], [[3.0], [1.0], [2.0]]])
def test_a_grid_too_small_for_a_quadratic_is_kept(table):
    np.testing.assert_allclose(smoothed(np.array(table), 1.2), table, atol=1e-4)
