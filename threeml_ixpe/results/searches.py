"""The significance of a polarization whose shape was searched for.

With no polarization, an angle's slope or a pattern's centre has no true value, and the fit picks
the one that suits the noise (Davies 1987, Biometrika 74, 33).
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from threeml_ixpe.fitting.review import Review
from threeml_ixpe.fitting.search.banks import Bank
from threeml_ixpe.likelihood.derivatives.scores import polarized
from threeml_ixpe.results.polarimetry import intervals
from threeml_ixpe.results.polarimetry.intervals import (
    DETECTION_LEVEL,
    log_chance,
    sigmas_of_log_chance,
    significance,
)
from threeml_ixpe.results.polarimetry.result import PolarizationResult, SearchNote
from threeml_ixpe.typing import Array

_DRAWS = 1000
# Above this probability, plain draws are the more precise.
_COMMON = 0.2
_THRESHOLDS = np.array([6.6, 14.0, 28.0])

_POWER99 = float(stats.chi2.isf(1 - intervals.DETECTION_LEVEL, 2))
# A search in two dimensions multiplies a chi-square's tail by about its value, times a constant.
# Simulated disks give 2 for that; a larger one errs on the safe side.
_TRIALS_PER_CHI2 = 5.0


# How often noise alone matches some curve of a bank as well as the events do.
#
# The cells' scores are drawn as an unpolarized source gives them. Rare peaks are drawn on purpose
# and weighted (Owen, Maximov & Chertkov 2019, Electron. J. Statist. 13, 231), so a few hundred
# draws hold at any significance.


@dataclass(frozen=True)
class SearchTest:
    """A significance in two-sided Gaussian sigmas, and the power that 1% of noise exceeds."""

    significance: float
    power99: float

    @property
    def dof(self) -> float:
        """Of the chi-square distribution that has the same 99% point."""
        return float(special.chdtriv(DETECTION_LEVEL, self.power99))


def significance_of_search(bank: Bank, power: float) -> SearchTest:
    """For a fit whose ln L is `power` / 2 above that of no polarization."""
    # The bank's own peak is what the draws calibrate. A fit at a side maximum has less.
    power = min(power, float(bank.power(bank.matches).max()))
    dof, thresholds = 1 + bank.turns_freely, np.r_[power, _THRESHOLDS]
    trials, share_above = _trials_factors(bank, thresholds)
    log_single = log_chance(significance(thresholds, dof))
    log_p = np.minimum(log_single + np.log(trials), 0)
    if share_above > _COMMON:
        log_p[0] = np.log(share_above)
    power99 = float(_THRESHOLDS[1])
    for _ in range(8):
        factor = np.exp(np.interp(power99, _THRESHOLDS, np.log(trials[1:])))
        power99 = float(stats.chi2.isf((1 - DETECTION_LEVEL) / factor, dof))
    return SearchTest(float(sigmas_of_log_chance(log_p[0])), power99)


def _trials_factors(bank: Bank, thresholds: Array) -> tuple[Array, float]:
    """For each threshold, any curve's chance to pass over one curve's; and the first's by count."""
    rng, n_curves = np.random.default_rng(0), len(bank.settings)
    chosen = bank.unit_vectors(np.arange(_DRAWS) * n_curves // _DRAWS)
    noise = (rng.normal(size=(*chosen.shape, 2)) @ [1, 1j]).astype(np.complex64)
    own = np.sum(chosen.conj() * noise, axis=1)
    # Each draw's noise is changed along its chosen curve alone, until that passes the threshold.
    tails = np.log((rng.permutation(_DRAWS) + 0.5) / _DRAWS)
    if bank.turns_freely:
        wanted = np.sqrt(thresholds[:, None] - 2 * tails) * own / np.abs(own)
    else:
        sizes = -special.ndtri_exp(special.log_ndtr(-np.sqrt(thresholds))[:, None] + tails)
        wanted = sizes * np.sign(own.real) + 1j * own.imag
    shifts = (wanted - own).astype(np.complex64)
    n_passed, peaks = np.zeros((len(thresholds), _DRAWS)), np.zeros(_DRAWS)
    for vectors in bank.chunks(8 * _DRAWS):
        plain, overlaps = vectors.conj() @ noise.T, vectors.conj() @ chosen.T
        peaks = np.maximum(peaks, bank.power(plain).max(axis=0))
        for count, shift, threshold in zip(n_passed, shifts, thresholds.tolist(), strict=True):
            count += np.count_nonzero(bank.power(plain + overlaps * shift) >= threshold, axis=0)
    trials = n_curves * np.mean(1 / np.maximum(n_passed, 1), axis=1)
    return np.maximum(trials, 1.0), float(np.mean(peaks >= thresholds[0]))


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
        for likelihood in objective.likelihoods:
            own = [c for c in likelihood.sky if c.name in search.sharing]
            stack.enter_context(polarized(likelihood, own, 0.0, 0.0))
        unpolarized = objective.log_like()
    power = 2 * max(objective.log_like() - unpolarized, 1e-6)
    return _with_test(result, significance_of_search(search.bank(), power))
