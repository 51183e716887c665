"""Confidence calibration, on synthetic posteriors."""

import numpy as np
import pytest
import scipy.special
import sklearn.metrics

from jaxpmm._src.scoring.calibration import Calibration, normalised_cross_entropy


def test_the_fit_recovers_the_true_mapping_and_raises_the_cross_entropy_measure():
    rng = np.random.default_rng(0)
    odds = rng.uniform(-3, 9, 20_000)
    posteriors, correct = scipy.special.expit(odds), rng.random(len(odds)) < scipy.special.expit(0.4 * odds - 0.5)
    calibration = Calibration.fit(posteriors, correct)
    assert calibration == pytest.approx((0.4, -0.5), abs=0.04)
    measure = normalised_cross_entropy(calibration(posteriors), correct)
    assert measure == pytest.approx(sklearn.metrics.d2_log_loss_score(correct, calibration(posteriors)))
    assert measure > max(normalised_cross_entropy(posteriors, correct), 0)


@pytest.mark.parametrize("correct", [[1, 1, 1, 1], [0, 0, 0, 0], [0, 0, 1, 1], [1, 1, 0, 0]])
def test_degenerate_data_gives_a_modest_rising_map(correct):
    slope, bias = Calibration.fit([0.0, 0.6, 0.9, 1.0], correct)
    assert 0 <= slope < 3 and abs(bias) < 3


def test_no_data_changes_nothing_and_measures_nothing():
    np.testing.assert_allclose(Calibration.fit([], [])([0.2, 0.9]), [0.2, 0.9])
    assert normalised_cross_entropy([], []) is None
    assert normalised_cross_entropy([0.9], [True]) is None
