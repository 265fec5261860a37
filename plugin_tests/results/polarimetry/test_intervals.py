"""Coverage by Monte Carlo on Gaussians, and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from threeml_ixpe.results.polarimetry import intervals

N = 4000
ROUND = np.eye(2)
SKEWED = np.array([[1.5, 0.3], [0.3, 0.8]])
TRUE_DEGREES = [0, 0.3, 1, 1.5, 2.5, 4, 10]


def draws(degree, covariance, angle_deg=25.0, n=N):
    twice = np.radians(2 * angle_deg)
    mean = degree * np.array([np.cos(twice), np.sin(twice)])
    return np.random.default_rng(0).multivariate_normal(mean, covariance, n).T


def slack(level, n=N):
    return 3.5 * np.sqrt(level * (1 - level) / n)


@pytest.mark.parametrize("covariance", [ROUND, SKEWED], ids=["round", "skewed"])
@pytest.mark.parametrize("level", [intervals.ONE_SIGMA, 0.95])
@pytest.mark.parametrize("degree", TRUE_DEGREES)
def test_degree_interval_covers_at_its_level(degree, level, covariance):
    low, high = intervals.degree_interval(*draws(degree, covariance), covariance, level)
    assert np.mean((low <= degree) & (degree <= high)) == pytest.approx(level, abs=slack(level))


def test_the_naive_interval_would_fail_that_test():
    assert np.mean(np.hypot(*draws(0, ROUND)) < 1) < intervals.ONE_SIGMA - 0.25


@pytest.mark.parametrize("covariance", [ROUND, SKEWED], ids=["round", "skewed"])
@pytest.mark.parametrize("degree", TRUE_DEGREES)
def test_angle_interval_never_undercovers(degree, covariance):
    level = intervals.ONE_SIGMA
    low, high = intervals.angle_interval(*draws(degree, covariance, 85), covariance)
    covered = np.mean((85 - low) % 180 <= high - low)
    assert level - slack(level) < covered < (level + slack(level) if degree >= 4 else 0.8)


@pytest.mark.parametrize("degree", [1, 2.5, 4])
def test_upper_limit_holds(degree):
    assert np.mean(intervals.upper_limit(*draws(degree, SKEWED), SKEWED) < degree) < 0.01 + slack(
        0.99
    )


@pytest.mark.parametrize("dof", [1, 3, 5])
@pytest.mark.parametrize("degree", [0, 1, 3, 10])
def test_amplitude_interval_covers(degree, dof):
    vectors = np.random.default_rng(1).normal(degree / np.sqrt(dof), 1, (N, dof))
    low, high = intervals.amplitude_interval(0.1 * np.linalg.norm(vectors, axis=1), 0.1, dof, 0.9)
    covered = np.mean((low <= 0.1 * degree + 1e-12) & (0.1 * degree <= high))
    assert covered == pytest.approx(0.9, abs=slack(0.9))


def test_mdp99_and_detection_are_passed_by_one_unpolarized_source_in_a_hundred():
    n = 200_000
    q, u = draws(0, SKEWED, n=n)
    sigmas = intervals.significance(intervals.chi_square(q, u, SKEWED))
    for alarms in (np.hypot(q, u) > intervals.mdp99(SKEWED), sigmas > 2.5758):
        assert alarms.mean() == pytest.approx(0.01, abs=slack(0.99, n))


def test_closed_forms():
    # Weisskopf et al. 2010: MDP99 = 4.29 / (mu sqrt(N)), where sigma = sqrt(2 / N) / mu.
    assert intervals.mdp99(2 * ROUND) == pytest.approx(4.29, abs=0.005)
    assert intervals.significance(9.0, 1) == pytest.approx(3)
    assert intervals.significance(1e4, 1) == pytest.approx(100)
    assert intervals.significance(40.0) == pytest.approx(stats.norm.isf(np.exp(-20) / 2))
    assert intervals.significance(0.0) == pytest.approx(0, abs=1e-9)
    narrow = np.diag([4e-8, 1e-8])
    assert intervals.degree_interval(0.5, 0, narrow) == pytest.approx((0.4998, 0.5002), abs=1e-6)
    assert intervals.angle_interval(0.5, 0, narrow)[1] == pytest.approx(np.degrees(1e-4))


@given(st.floats(-30, 30), st.floats(-30, 30), st.floats(0, np.pi), st.floats(0.2, 1))
def test_intervals_hold_the_estimate_and_turn_with_the_frame(q, u, turn, ratio):
    covariance = np.diag([1, ratio])
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    low, high = intervals.degree_interval(q, u, covariance)
    turned = intervals.degree_interval(*rotation @ [q, u], rotation @ covariance @ rotation.T)
    assert 0 <= low <= np.hypot(q, u) < high < intervals.upper_limit(q, u, covariance)
    np.testing.assert_allclose(turned, (low, high), atol=1e-5)
    first, last = intervals.angle_interval(q, u, covariance)
    assert first < intervals.degree_and_angle(q, u)[1] < last <= first + 180 + 1e-9
