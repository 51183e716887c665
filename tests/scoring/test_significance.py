import kaldialign
import numpy as np
import pytest
from scipy import stats

from jaxpmm._src import errors
from jaxpmm._src.scoring import significance


def test_interval_agrees_with_kaldis_bootstrap():
    rng = np.random.default_rng(0)
    words = rng.integers(1, 30, 700)
    wrong = rng.binomial(words, rng.beta(2, 6, 700))
    peer = kaldialign.bootstrap_wer_ci(
        [["a"] * n for n in words], [["b"] * e + ["a"] * (n - e) for e, n in zip(wrong, words)], replications=2000
    )
    interval = significance.wer_interval(wrong, words)
    assert interval == pytest.approx((100 * peer["ci95min"], 100 * peer["ci95max"]), abs=0.15)
    assert interval == significance.wer_interval(wrong, words) != significance.wer_interval(wrong, words, seed=1)


def test_interval_is_finite_with_empty_references():
    assert significance.wer_interval([0, 1], [0, 4]) == (0, 25)


def test_relative_change_agrees_with_scipys_paired_bootstrap():
    rng = np.random.default_rng(0)
    baseline = rng.integers(50, 400, 40)
    wrong = rng.poisson(0.9 * baseline)

    def change(a, b, axis=-1):
        return 100 * (a.sum(axis) / b.sum(axis) - 1)

    peer = stats.bootstrap((wrong, baseline), change, paired=True, method="percentile", rng=rng).confidence_interval
    assert significance.relative_change(wrong, baseline) == pytest.approx((change(wrong, baseline), *peer), abs=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_p_value_equals_enumeration(seed):
    first, second = np.random.default_rng(seed).poisson([[2], [3]], (2, 9))
    exact = stats.permutation_test((first, second), lambda a, b, axis: (a - b).sum(axis), permutation_type="samples")
    assert significance.paired_p_value(first, second) == pytest.approx(exact.pvalue)


def test_single_errors_give_the_sign_test():
    first = (np.arange(3000) < 1600).astype(np.uint8)
    assert significance.paired_p_value(first, 1 - first) == pytest.approx(stats.binomtest(1600, 3000).pvalue)
    assert significance.paired_p_value(first, first) == 1


@pytest.mark.parametrize("function", [significance.wer_interval, significance.paired_p_value])
@pytest.mark.parametrize("counts", [([], []), ([1], [1, 2]), ([0.5], [1])])
def test_bad_counts_are_refused(function, counts):
    with pytest.raises(errors.InputError):
        function(*counts)
