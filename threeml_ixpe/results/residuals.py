"""Pearson's chi-square for bins of events to which an unbinned model was fitted.

Each parameter of such a fit removes between zero and one degree of freedom from the bins (Chernoff
and Lehmann 1954). How much it removes follows from the events' Fisher information.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from threeml_ixpe.typing import Array

# Below this expectation a bin's counts are too far from Gaussian.
LEAST_EXPECTED = 15.0
_DEGENERATE = 1e-7


@dataclass(frozen=True)
class ResidualTest:
    """One test of a `FitCheck`.

    Attributes
    ----------
    chi2 : float
    dof : float
        The mean of `chi2` for a right model, with the fit allowed for.
    p_value : float
        NaN if there are too few events.
    worst_sigma : float
        The largest residual, data less model.
    worst_bin : str
        Where that is.

    Examples
    --------
    >>> check_fit(jl)["energy"].worst_bin
    'at ... keV'
    """

    chi2: float
    dof: float
    p_value: float
    worst_sigma: float
    worst_bin: str


def whitening(information: Array) -> Array:
    """A matrix that takes gradients to independent unit-variance ones, dropping degeneracies."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1.0)
    strengths, axes = np.linalg.eigh(information / np.outer(scale, scale))
    is_measured = strengths > _DEGENERATE
    return (axes[:, is_measured] / np.sqrt(strengths[is_measured])).T / scale


def pearson_test(
    observed: Array,
    expected: Array,
    slopes: Array,
    score: Array,
    ignored: Array | None = None,
    systematic: Array | float = 0.0,
) -> tuple[Array, float, float]:
    """The residuals in sigma, their effective degrees of freedom, and the p-value.

    Parameters
    ----------
    slopes : ndarray, shape (parameters, bins)
        The change of `expected` for one sigma in each whitened parameter.
    score : ndarray, shape (parameters,)
        How many sigma away this plugin's own best fit lies; residuals are taken from there.
    ignored : ndarray, shape (n, bins), optional
        Changes of `expected` that this test leaves to others, such as its overall level.
    systematic : ndarray, shape (bins,), optional
        An error of `expected`, added in quadrature to that of the counts.
    """
    sigma = np.sqrt(expected + systematic**2)
    residuals = (observed - expected - score @ slopes) / sigma
    basis = np.zeros((len(sigma), 0)) if ignored is None else linalg.orth((ignored / sigma).T)
    residuals, slopes = (each - each @ basis @ basis.T for each in (residuals, slopes / sigma))
    weights = np.ones(len(expected) - basis.shape[1])
    absorbed = np.linalg.svd(slopes, compute_uv=False)[: len(weights)] ** 2
    weights[: len(absorbed)] -= np.minimum(absorbed, 1.0)
    mean = float(weights.sum())
    if mean < 0.5:
        return residuals, mean, np.nan
    # A shifted gamma distribution with the statistic's first three cumulants. The terms in
    # 1 / expected are the Poisson distribution's.
    variance = 2 * np.sum(weights**2) + weights.mean() * np.sum(1 / expected)
    third = 8 * np.sum(weights**3) + weights.mean() * np.sum(22 / expected + expected**-2.0)
    curve = stats.pearson3(third / variance**1.5, mean, np.sqrt(variance))
    return residuals, mean, float(curve.sf(np.sum(residuals**2)))


def poisson_sigmas(observed: Array, expected: Array) -> Array:
    """Residuals that stay near a unit Gaussian at a few counts: the signed root of the deviance."""
    deviance = 2 * special.kl_div(observed, np.maximum(expected, 1e-300))
    return np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0))
