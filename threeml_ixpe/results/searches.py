"""The significance of a steady polarization whose shape was fitted too.

With no polarization, an angle's slope or a pattern's centre has no true value, and the fit picks
the one that suits the noise (Davies 1987, Biometrika 74, 33).
"""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from scipy import stats

from threeml_ixpe.fitting.review import Review
from threeml_ixpe.fitting.search.false_alarms import SearchTest, significance_of_search
from threeml_ixpe.likelihood.derivatives.scores import polarized
from threeml_ixpe.polarimetry import intervals
from threeml_ixpe.polarimetry.result import PolarizationResult, SearchNote
from threeml_ixpe.typing import Array

_POWER99 = float(stats.chi2.isf(1 - intervals.DETECTION_LEVEL, 2))
# A search in two dimensions multiplies a chi-square's tail by about its value, times a constant.
# Simulated disks give 2 for that; a larger one errs on the safe side.
_TRIALS_PER_CHI2 = 5.0


def _with_test(result: PolarizationResult, test: SearchTest) -> PolarizationResult:
    result = replace(
        result,
        significance=min(result.significance, test.significance),
        mdp99=result.mdp99 * float(np.sqrt(max(test.power99 / _POWER99, 1))),
        _search=SearchNote.SHAPE_ALLOWED,
    )
    if result.detected or result.upper_limit > 0:
        return result
    limit = float(intervals.upper_limit(result.q, result.u, result.covariance))
    return replace(result, upper_limit=limit)


def with_free_centre(result: PolarizationResult) -> PolarizationResult:
    """For a radial pattern."""

    def log_trials(chi2: float | Array) -> float:
        return float(np.log1p(_TRIALS_PER_CHI2 * chi2))

    chi2, power99 = -2 * intervals.log_chance(result.significance), _POWER99
    for _ in range(5):
        power99 = _POWER99 + 2 * log_trials(power99)
    sigmas = float(intervals.significance(max(chi2 - 2 * log_trials(chi2), 0.0)))
    return _with_test(result, SearchTest(sigmas, power99))


def with_free_law(result: PolarizationResult, review: Review) -> PolarizationResult:
    """For a degree and an angle that depend on energy. The model must stand at the maximum."""
    search, objective = review.polarizations.get(result.name), review.objective
    if (
        result._search != SearchNote.SHAPE_IGNORED
        or search is None
        or np.isnan(result.significance)
    ):
        return result
    with ExitStack() as stack:
        for each in objective.likelihoods:
            own = [c for c in each.sky if c.name in search.sharing]
            stack.enter_context(polarized(each, own, 0.0, 0.0))
        unpolarized = objective.log_like()
    power = 2 * max(objective.log_like() - unpolarized, 1e-6)
    return _with_test(result, significance_of_search(search.bank(), power))
