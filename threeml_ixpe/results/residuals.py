"""Pearson's chi-square for bins of events to which an unbinned model was fitted.

Each parameter of such a fit removes between zero and one degree of freedom from the bins (Chernoff
and Lehmann 1954). How much it removes follows from the events' Fisher information.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from threeml_ixpe.data.good_times import in_intervals
from threeml_ixpe.instrument.dither import DETECTOR_HALF_SIDES_ARCSEC, dither_track
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.typing import Array

# Below this expectation a bin's counts are too far from Gaussian.
LEAST_EXPECTED = 15.0
_DEGENERATE = 1e-7

_TRIALS, _PROBES, _TABLE_SIDE = 24, 128, 25
# A tenth of the dither's shortest period, and the limits on the number of such steps.
_STEP_S, _LEAST_STEPS, _MOST_STEPS = 10.0, 2000, 100_000
# The bins' swings are correlated, so an upper quantile of their size stands in for one sigma.
_QUANTILE = 0.9
_TYPICAL_KEV = 3.5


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
    residuals, slopes = (
        values - values @ basis @ basis.T for values in (residuals, slopes / sigma)
    )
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


# How much the dither alone can change the count rate in bins of time or phase.
#
# The likelihood uses the mean over the dither. Off axis the vignetting and the detector's edge make
# the rate swing about that mean. The pattern's phase is not in a Level-2 file, so its size is
# allowed for, and not its course.


def dither_scatter(dataset: Dataset, rows: Array | slice, axis: str, edges: Array) -> Array:
    """The relative sigma in each bin, for the counts at the positions of these events."""
    telescope, selected = dataset.telescopes[0], dataset.selected
    positions = (selected.events.east[rows] + 1j * selected.events.north[rows]).astype(complex)
    # Our own simulator draws from the mean.
    is_dithered = telescope.is_real or selected.observation.detectors[0].from_xpobssim
    if not (is_dithered and telescope.dither_arcsec and len(positions)):
        return np.zeros(len(edges) - 1)
    rng = np.random.default_rng(0)
    times, bins = _epochs_in_bins(dataset, axis, edges)
    sizes = np.maximum(np.bincount(bins, minlength=len(edges) - 1), 1)
    probes = rng.choice(positions, _PROBES) - complex(*telescope.axis_arcsec)
    swings = []
    for _ in range(_TRIALS):
        table = _rate_by_pointing(telescope, probes * np.exp(2j * np.pi * rng.random()))
        x, y = np.rint((dither_track(times, rng) + 1) / 2 * (_TABLE_SIDE - 1)).astype(int)
        rate = table[x, y]
        swings.append(np.bincount(bins, rate / max(rate.mean(), 1e-9) - 1, len(sizes)) / sizes)
    return np.quantile(np.abs(swings), _QUANTILE, axis=0)


def _epochs_in_bins(dataset: Dataset, axis: str, edges: Array) -> tuple[Array, Array]:
    """Times spread evenly over the selected good time, and the bin of each."""
    live, ranges = dataset.selected.slices_by_du[0], dataset.selected.cuts.phase_ranges
    ends = np.cumsum(live.stop - live.start)
    count = int(np.clip(ends[-1] / _STEP_S, _LEAST_STEPS, _MOST_STEPS))
    elapsed = (np.arange(count) + 0.5) * (ends[-1] / count)
    index = np.searchsorted(ends, elapsed)
    times = live.stop[index] - (ends[index] - elapsed)
    if ranges is not None:
        times = times[in_intervals(live.phases_at(times) % 1, ranges)]
    epochs = times if axis == "time" else live.phases_at(times) % 1
    return times, np.searchsorted(edges[1:-1], epochs)


def _rate_by_pointing(telescope: Telescope, probes: Array) -> Array:
    """The probes' mean response on a grid of pointings. They are x + iy on the detector's axes."""
    steps = np.linspace(-1, 1, _TABLE_SIDE) * telescope.dither_arcsec
    offsets = probes - (steps[:, None] + 1j * steps)[..., None]
    response, (half_x, half_y) = telescope.response, DETECTOR_HALF_SIDES_ARCSEC
    vignetting = response.vignetting[np.searchsorted(response.energies_kev, _TYPICAL_KEV)]
    is_seen = (np.abs(offsets.real) < half_x) & (np.abs(offsets.imag) < half_y)
    return (np.interp(np.abs(offsets), response.angles_arcsec, vignetting) * is_seen).mean(axis=-1)
