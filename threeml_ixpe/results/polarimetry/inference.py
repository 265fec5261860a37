"""Fill in a `PolarizationResult` from a covariance or from posterior samples."""

from collections.abc import Callable
from dataclasses import replace
from math import nan

import numpy as np
from scipy import stats

from threeml_ixpe.results.polarimetry import intervals
from threeml_ixpe.results.polarimetry.intervals import DETECTION_LEVEL
from threeml_ixpe.results.polarimetry.result import PolarizationResult, with_notes
from threeml_ixpe.typing import Array


def _pair(ends: tuple[Array, Array] | Array) -> tuple[float, float]:
    return float(ends[0]), float(ends[1])


def _with_detection_test(
    result: PolarizationResult,
    chi2: float,
    dof: float,
    mdp99: float,
    limit: Callable[[], Array | float],
) -> PolarizationResult:
    """Add the significance and MDP99, and the upper limit if there is no detection."""
    result = replace(result, significance=float(intervals.significance(chi2, dof)), mdp99=mdp99)
    return result if result.detected else replace(result, upper_limit=float(limit()))


def from_values(name: str, q: float, u: float) -> PolarizationResult:
    """A result with no errors."""
    degree, angle = map(float, intervals.degree_and_angle(q, u))
    return PolarizationResult(
        name, float(q), float(u), degree=degree, angle=angle if degree else nan
    )


def from_gaussian(
    name: str, q: float, u: float, covariance: Array, level: float
) -> PolarizationResult:
    """From q and u that are both free."""
    result = replace(
        from_values(name, q, u),
        covariance=covariance,
        degree_interval=_pair(intervals.degree_interval(q, u, covariance, level)),
        angle_interval=_pair(intervals.angle_interval(q, u, covariance, level)),
    )
    chi2, mdp99 = float(intervals.chi_square(q, u, covariance)), float(intervals.mdp99(covariance))
    return _with_detection_test(
        result, chi2, 2, mdp99, lambda: intervals.upper_limit(q, u, covariance)
    )


def with_amplitude(
    result: PolarizationResult, sigma: float, dof: float, level: float, is_limited: bool = False
) -> PolarizationResult:
    """Add the interval and the test of a degree that was fitted with `dof` - 1 angles.

    With `is_limited` there is an upper limit even for a detection.
    """
    degree = result.degree
    ends = _pair(intervals.amplitude_interval(degree, sigma, dof, level))
    limit = float(intervals.amplitude_interval(degree, sigma, dof, DETECTION_LEVEL)[1])
    mdp99 = sigma * float(np.sqrt(stats.chi2.isf(1 - DETECTION_LEVEL, dof)))
    result = replace(result, degree_interval=ends, upper_limit=limit if is_limited else nan)
    return _with_detection_test(result, (degree / sigma) ** 2, dof, mdp99, lambda: limit)


def with_degree_samples(
    result: PolarizationResult, degrees: Array, level: float
) -> PolarizationResult:
    """Replace the degree's interval and limit by credible ones."""
    low, high = intervals.credible_interval(result.degree, degrees - result.degree, level)
    limit = nan if np.isnan(result.upper_limit) else float(np.quantile(degrees, DETECTION_LEVEL))
    return replace(result, degree_interval=(max(low, 0.0), high), upper_limit=limit)


def with_stokes_samples(
    result: PolarizationResult, samples: Array, level: float
) -> PolarizationResult:
    """Replace the intervals and the limit by credible ones, from samples of q and u."""
    degrees, angles = intervals.degree_and_angle(samples[0], samples[1])
    if np.isfinite(result.degree_interval[0]):
        result = with_degree_samples(result, degrees, level)
    if np.isfinite(result.angle_interval[0]):
        offsets = intervals.wrapped_angle(angles - result.angle)
        ends = intervals.credible_interval(result.angle, offsets, level)
        result = replace(result, angle_interval=ends)
    return replace(result, samples=samples)


def from_one_parameter(
    name: str, q: float, u: float, covariance: Array, level: float
) -> PolarizationResult:
    """From q and u that can move along one line only."""
    result = replace(from_values(name, q, u), covariance=covariance)
    variances, axes = np.linalg.eigh(covariance)
    sigma, (along_q, along_u) = float(np.sqrt(variances[1])), axes[:, 1]
    if abs(q * along_u - u * along_q) <= 1e-6 * sigma:
        note = "The angle's axis is fixed, so the test has one degree of freedom."
        return with_notes(with_amplitude(result, sigma, 1, level), note)
    steps = sigma * intervals.sigmas_of_level(level) * np.linspace(-1, 1, 201)
    degrees, angles = intervals.degree_and_angle(q + steps * along_q, u + steps * along_u)
    angles = result.angle + intervals.wrapped_angle(angles - result.angle)
    return replace(
        result,
        degree_interval=(float(degrees.min()), float(degrees.max())),
        angle_interval=(float(angles.min()), float(angles.max())),
        notes=("The model cannot reach q = u = 0, so there is no test of a detection.",),
    )
