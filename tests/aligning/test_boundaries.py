import itertools

import numpy as np

from jaxpmm._src.aligning import boundaries


def test_posteriors_against_enumeration():
    places, expected = np.array([0, 1, 4, 5])[:, None] + np.arange(5), np.zeros((4, 5))
    leaving, entering = np.random.default_rng(0).normal(size=(2, 4, 5))
    for choice in itertools.product(range(5), repeat=4):
        if (np.diff(places[range(4), choice]) > 0).all():
            expected[range(4), choice] += np.exp((leaving + entering)[range(4), choice].sum())
    np.testing.assert_allclose(boundaries.posteriors(places, leaving, entering), expected / expected[0].sum())


def test_change_peaks_at_a_step():
    assert boundaries.change((np.arange(30) >= 12)[:, None].astype(float), 100).argmax() == 12
