"""The arithmetic behind the benchmarks' ratios."""

import pytest

from experiments import measure


@pytest.mark.parametrize(("wer", "seconds"), [(30, 10), (26, 10), (24, 20), (22, 40), (21.5, 80), (20, None)])
def test_the_time_at_a_wer_is_never_extrapolated(wer, seconds):
    assert measure.seconds_at(wer, [(40, 22), (160, 21), (10, 26)]) == pytest.approx(seconds)
