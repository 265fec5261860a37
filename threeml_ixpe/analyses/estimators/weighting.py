"""W_MOM in the estimators: each event's modulation factor, and the weighted spectral fit."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from threeml_ixpe.analyses.estimators.sample import Sample
from threeml_ixpe.data.events import channel_energy_kev, merged_bins
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.response import Response
from threeml_ixpe.instrument.weighted_response import load_weighted_responses
from threeml_ixpe.likelihood.sum_kernels import fold
from threeml_ixpe.likelihood.track_weights.backgrounds import Zones, measure_backgrounds
from threeml_ixpe.likelihood.track_weights.modulation import (
    calibrate,
    is_informative,
    official_moments,
)
from threeml_ixpe.likelihood.track_weights.moments import (
    WeightSample,
    measure_moments,
    without_outliers,
)
from threeml_ixpe.smooth_spectrum import SmoothSpectrum
from threeml_ixpe.typing import Array

_LARGEST_BACKGROUND_SHARE = 0.9

# Spectra are grouped to 0.2 keV, as is usual, and further where a group has few events.
_CHANNELS_PER_GROUP, _LEAST_EVENTS = 5, 30
# A weak prior on each term keeps the spectrum finite outside the band.
_SHAPE_WIDTH = 3.0


def _columns(sample: Sample, usable: Array) -> tuple[Array, Array, Array]:
    """Each event's weight (zero in detectors that are not `usable`), detector and channel."""
    weights, channels = sample.column("w_mom"), sample.parts[0].cuts.channels
    detector = sample.by_event(np.arange(len(usable))[:, None])
    return weights * usable[detector], detector, sample.by_event(np.array(channels))


def modulation_from_w_mom(sample: Sample, uncut: Sample) -> tuple[Array, Array] | None:
    """mu_i for `sample`, calibrated on the source's events before any particle cut.

    With it comes a factor on each event's weight, which is low for tracks like the background's.
    None if W_MOM says nothing.
    """
    aperture = uncut.parts[0]
    if (own := aperture.events.w_mom) is None:
        return None
    usable = np.array([is_informative(own[aperture.rows_of(i)]) for i in range(len(uncut.scales))])
    if not usable.any():
        return None
    weights, detector, channel = _columns(uncut, usable)
    rows = weights > 0
    weights = without_outliers(weights[rows], detector[rows])
    seen = WeightSample(weights, detector[rows], channel[rows], len(usable), aperture.cuts.channels)
    responses = load_weighted_responses(uncut.telescopes, aperture.observation)
    official, inside = official_moments(responses), uncut.in_aperture[rows]
    shares, backgrounds = inside.astype(float), None
    if not inside.all():
        areas = np.array([1.0, uncut.scales.mean()])
        zones = Zones(inside.astype(np.intp), areas / areas.sum(), np.zeros(0))
        if separated := measure_backgrounds(seen, zones, None, official.mean):
            backgrounds, shares = separated
    source = measure_moments(seen, shares, official)
    calibration = calibrate(responses, seen, shares, source, aperture.observation)
    if calibration is None:
        return None
    weights, detector, channel = _columns(sample, usable)
    energies = channel_energy_kev(aperture.cuts.channels)
    mean = sample.by_event(
        np.array([t.response.modulation_factor(energies) for t in sample.telescopes])
    )
    z = calibration.z_of(weights, detector, channel)
    purity = np.ones(len(z))
    if backgrounds is not None:
        bins = np.concatenate(
            [
                backgrounds.bins_of(part, own)
                for part, own in zip(
                    sample.parts, np.split(weights, [sample.in_aperture.sum()]), strict=True
                )
            ]
        )
        share = min(1 - sample.signs.sum() / sample.in_aperture.sum(), _LARGEST_BACKGROUND_SHARE)
        purity /= 1 + share * (backgrounds.photon_ratio[backgrounds.groups[channel], bins] - 1)
    return mean * (1 + calibration.excess[detector, channel] * z), purity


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
    sums = np.array([np.bincount(bins, column, aperture.counts.size) for column in columns])
    groupings = [_grouping(counts) for counts in aperture.counts]
    by_detector = zip(np.split(sums, n_detectors, axis=1), groupings, strict=True)
    grouped = np.hstack([own @ grouping.T for own, grouping in by_detector])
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
