"""The mission's standard analysis: a chi-square fit to I, Q and U spectra weighted by W_MOM."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.estimators.sample import Sample
from threeml_ixpe.instrument.response import Response
from threeml_ixpe.likelihood.sum_kernels import fold
from threeml_ixpe.observation.channels import channel_energy_kev
from threeml_ixpe.observation.grouping import merged_bins
from threeml_ixpe.smooth_spectrum import SmoothSpectrum
from threeml_ixpe.typing import Array

# Spectra are grouped to 0.2 keV, as is usual, and further where a group has few events.
_CHANNELS_PER_GROUP, _LEAST_EVENTS = 5, 30
# A weak prior on each term keeps the spectrum finite outside the band.
_SHAPE_WIDTH = 3.0


def _grouping(counts: Array) -> Array:
    """A matrix (groups, channels) that sums one detector's channels."""
    labels = merged_bins(counts, _LEAST_EVENTS, _CHANNELS_PER_GROUP)
    return np.equal.outer(np.arange(labels[-1] + 1), labels).astype(float)


def fit_weighted_spectra(
    sample: Sample, weights: Array, responses: Sequence[Response], polarized_background: bool
) -> tuple[Array, Array]:
    """A constant q and u, and their covariance, from background-subtracted weighted spectra.

    The photon spectrum is a smooth curve with a constant for each DU, folded through the weighted
    `responses`.
    """
    aperture = sample.parts[0]
    channels, (n_detectors, n_channels) = aperture.cuts.channels, aperture.shape
    bins = sample.by_event(np.arange(n_detectors * n_channels).reshape(aperture.shape))
    net = sample.signs * weights
    stokes = net if polarized_background else net * sample.in_aperture
    columns = [net, 2 * stokes * sample.column("q"), 2 * stokes * sample.column("u")]
    columns += [net**2, 2 * stokes**2, 2 * stokes**2]
    columns += [weights * sample.in_aperture, weights**2 * sample.in_aperture]
    sums = np.array([np.bincount(bins, each, aperture.counts.size) for each in columns])
    groupings = [_grouping(counts) for counts in aperture.counts]
    by_detector = zip(np.split(sums, n_detectors, axis=1), groupings, strict=True)
    grouped = np.hstack([own @ each.T for own, each in by_detector])
    observed, variance, (gross, squares) = np.split(grouped, [3, 6])

    band = channel_energy_kev([channels.start - 0.5, channels.stop - 0.5])
    spectrum = SmoothSpectrum(responses[0].energies_kev, band)
    span = float(np.log(band[1] / band[0]))
    # Terms that a narrow band cannot measure must not bend the spectrum outside it.
    widths = _SHAPE_WIDTH * np.r_[span / 2, np.full(len(spectrum.widths) - 1, min(span, 1.0))]
    rmfs = np.array([own.redistribution[:, channels].T for own in responses], float)
    areas = np.array([[own.area_cm2, own.modulated_area_cm2] for own in responses])
    areas, grouping = areas * np.diff(responses[0].energy_edges_kev), block_diag(*groupings)

    def folded(stokes: Array, constants: Array, shape: Array) -> Array:
        return (grouping @ fold(np.outer(stokes, spectrum(shape)), areas * constants, rmfs)).T

    scale = observed[0].sum() / folded(np.ones(3), np.ones(1), 0 * widths)[0].sum()

    def predicted(values: Array) -> Array:
        stokes, constants, shape = np.split(values, [2, 2 + n_detectors])
        return folded(np.r_[1.0, stokes], scale * constants[:, None, None], shape)

    def residuals(values: Array, variance: Array) -> Array:
        misfit = (predicted(values) - observed) / np.sqrt(np.where(variance > 0, variance, np.inf))
        return np.r_[misfit.ravel(), values[-len(widths) :] / widths]

    start = np.r_[0.0, 0.0, np.ones(n_detectors), np.zeros(len(widths))]
    fit = least_squares(residuals, start, args=(variance,))
    # Variances from the data pull a faint spectrum low, so they are moved to the model's counts.
    per_count = squares / np.where(gross > 0, gross, np.inf)
    moved = (predicted(fit.x)[0] - observed[0]) * per_count * [[1], [2], [2]]
    fit = least_squares(residuals, fit.x, args=(np.maximum(variance + moved, variance / 3),))
    if not fit.success:
        raise IXPEError(f"The fit to the weighted spectra of {aperture.cuts} found no minimum.")
    return fit.x[:2], np.linalg.pinv(fit.jac.T @ fit.jac)[:2, :2]
