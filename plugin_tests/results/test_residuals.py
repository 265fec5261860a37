"""Pearson's chi-square after an unbinned fit."""

import numpy as np
import pytest
from scipy import stats

from threeml_ixpe.data.events import merged_bins
from threeml_ixpe.results.residuals import LEAST_EXPECTED, pearson_test


def test_the_fit_is_allowed_for():
    """Unbinned fits of a Gaussian's number, mean and width, tested in four coarse bins."""
    rng, edges, p_values, naive = np.random.default_rng(2), [-np.inf, -1, 0, 1, np.inf], [], []
    for _ in range(1000):
        x = rng.standard_normal(rng.poisson(400))
        z = np.clip((edges - x.mean()) / x.std(), -30, 30)
        density, n = stats.norm.pdf(z), len(x)
        expected, observed = n * np.diff(stats.norm.cdf(z)), np.histogram(x, edges)[0]
        slopes = np.sqrt(n) * np.array(
            [expected / n, -np.diff(density), -np.diff(z * density) / 2**0.5]
        )
        p_values.append(pearson_test(observed, expected, slopes, np.zeros(3))[2])
        naive.append(stats.chisquare(observed, expected).pvalue)
    assert np.mean(np.less(p_values, 0.1)) == pytest.approx(0.1, abs=0.03)
    assert np.mean(np.less(naive, 0.1)) < 0.06


def test_sparse_bins_are_merged():
    assert merged_bins(np.array([0, 20, 5, 5, 9, 30, 2]), LEAST_EXPECTED).tolist() == [
        0,
        0,
        1,
        1,
        1,
        2,
        2,
    ]
