"""Where a photon lands, relative to its source: the mirror's PSF and the track's error.

These are drawn as the paper describes them, with none of the likelihood's code. Real leakage is
smoother than that gives, so some of the draws are then replaced to match the series of Eq. 5.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from scipy import ndimage

from threeml_ixpe.data.events import N_CHANNELS, channel_energy_kev
from threeml_ixpe.instrument.calibration import LEAKAGE_KEY, wing_excess
from threeml_ixpe.instrument.psf import (
    NORMALIZATION_RADIUS_ARCSEC,
    PIXEL_ARCSEC,
    PSF,
    ReconstructionMoments,
    RoundPSF,
    SkyPSF,
    SymmetricPSF,
    core_share,
    reconstruction_moments,
    series_coefficients,
    wing_share,
)
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.imaging import basis_images, convolved, event_densities
from threeml_ixpe.likelihood.sky_grid import SkyGrid
from threeml_ixpe.simulation.sampling import side_generator
from threeml_ixpe.typing import Array

_UPSAMPLING = 3
# The weight of the wider of the two Gaussians that give a kurtosis above 3.
_WIDE_SHARE = 0.1
# A Gaussian with this many times the error's variance keeps its radial profile without help.
_MAX_VARIANCE_RATIO = 8.0
# Beyond this radius the series and the error itself give the same leakage, of under 0.1%.
_SERIES_ARCSEC = 120.0
_SERIES_GRID = SkyGrid(-44, -44, np.zeros((89, 89)), np.zeros(0))
# The most that the series adds to the density, over the density without it.
_LARGEST_LEAKAGE_SHARE = 1.5


def total_flux(psf: PSF) -> float:
    """The PSF's integral over the whole plane, which is what `draw_offsets` draws from."""
    if not isinstance(psf, SymmetricPSF):
        return 1.0
    return sum(psf.flux_within(np.inf)) / sum(psf.flux_within(NORMALIZATION_RADIUS_ARCSEC))


def draw_along_track(sigma: Array, k: Array, rng: np.random.Generator) -> Array:
    """Errors with standard deviation `sigma` and fourth moment `k`^4.

    The paper's Hermite series is negative in places, so it cannot be sampled. Two Gaussians give
    the same moments: side by side for a kurtosis below 3, of different widths above. Below 2.1 keV
    the table has k < sigma, which no distribution can have, so k = sigma is used there.
    """
    kurtosis = np.maximum((k / sigma) ** 4, 1.0)
    apart = np.maximum((3 - kurtosis) / 2, 0) ** 0.25
    excess = np.sqrt(np.maximum(kurtosis / 3 - 1, 0) * _WIDE_SHARE * (1 - _WIDE_SHARE))
    is_wide = rng.random(len(sigma)) < _WIDE_SHARE
    variance = 1 - apart**2 + np.where(is_wide, excess / _WIDE_SHARE, -excess / (1 - _WIDE_SHARE))
    side = rng.choice([-1.0, 1.0], len(sigma))
    return sigma * (
        side * apart + np.sqrt(np.maximum(variance, 0)) * rng.standard_normal(len(sigma))
    )


def _reconstruction_error(
    moments: ReconstructionMoments, channel: Array, psi: Array, rng: np.random.Generator
) -> Array:
    along = draw_along_track(moments.sigma_parallel[channel], moments.k_parallel[channel], rng)
    across = moments.sigma_perpendicular[channel] * rng.standard_normal(len(psi))
    sin, cos = np.sin(psi), np.cos(psi)
    return np.array([along * sin + across * cos, along * cos - across * sin])


@lru_cache(maxsize=3)
def _sky_cumulative(psf: SkyPSF) -> Array:
    size = len(psf.image)
    fine = ndimage.zoom(psf.image.astype(float), (_UPSAMPLING * (size - 1) + 1) / size, order=3)
    return np.cumsum(np.maximum(fine, 0))


def _sky_offsets(psf: SkyPSF, n: int, rng: np.random.Generator) -> Array:
    cumulative = _sky_cumulative(psf)
    side = round(np.sqrt(len(cumulative)))
    cells = np.divmod(np.searchsorted(cumulative, rng.random(n) * cumulative[-1]), side)
    rows, columns = (cells + rng.random((2, n)) - side / 2) * (PIXEL_ARCSEC / _UPSAMPLING)
    return np.array(psf.to_image_axes(columns, rows))


def _mirror_offsets(psf: SkyPSF | RoundPSF, n: int, rng: np.random.Generator) -> Array:
    if isinstance(psf, SkyPSF):
        return _sky_offsets(psf, n, rng)
    return rng.choice(psf.sigmas_arcsec, n, p=psf.shares) * rng.standard_normal((2, n))


def _gaussian_variances(psf: SymmetricPSF, n: int, rng: np.random.Generator) -> Array:
    """A King profile is a mixture of Gaussians whose precision has a gamma distribution."""
    gauss, king = psf.flux_within(np.inf)
    precision = np.maximum(rng.gamma(psf.eta - 1, size=n), 1e-12)
    in_core = rng.random(n) < gauss / (gauss + king)
    return np.where(in_core, psf.sigma_arcsec**2, psf.core_arcsec**2 / (2 * precision))


def draw_offsets(
    telescope: Telescope,
    channel: Array,
    psi: Array,
    rng: np.random.Generator,
    calibration: Mapping[str, float],
) -> Array:
    """East and north offsets in arcsec, shape (2, events), for events at angles `psi`.

    `calibration` holds the wings' values, and the leakage's amplitude if that is to be the series'.
    Without one, a telescope that has leakage gets the error's own.
    """
    amplitude, side = calibration.get(LEAKAGE_KEY, 0.0), side_generator(rng)
    excess = wing_excess(calibration, channel_energy_kev(channel))
    is_exact = bool(telescope.leakage) and LEAKAGE_KEY not in calibration

    def draw(rows: Array | slice, rng: np.random.Generator) -> Array:
        reach = 0.0 if is_exact else _SERIES_ARCSEC if amplitude else np.inf
        return _with_track_errors(telescope, channel[rows], psi[rows], reach, rng)

    def change(offsets: Array, rows: Array | slice) -> Array:
        wings = excess[rows] / core_share(telescope.psf)
        core = 1 + excess[rows] - wings
        if amplitude:
            core = core * _series_ratio(telescope, offsets, channel[rows], psi[rows], amplitude)
        return core + wings * wing_share(np.hypot(*offsets)) - 1

    offsets = draw(slice(None), rng)
    if amplitude or excess.any():
        _reweigh(offsets, draw, change, _LARGEST_LEAKAGE_SHARE * amplitude + np.abs(excess), side)
    return offsets


def _reweigh(
    offsets: Array,
    draw: Callable[..., Array],
    change: Callable[..., Array],
    largest: Array,
    rng: np.random.Generator,
) -> None:
    """Multiply the density of some draws by 1 + `change`, which has a mean of 0.

    Events leave where it is negative, and are drawn anew, by rejection, where it is positive.
    """
    waiting = np.flatnonzero(rng.random(len(largest)) < -change(offsets, slice(None)))
    while len(waiting):
        rows = np.repeat(waiting, max(8, 20_000 // len(waiting)))
        trials = draw(rows, rng)
        is_taken = rng.random(len(rows)) * largest[rows] < change(trials, rows)
        done, first = np.unique(rows[is_taken], return_index=True)
        offsets[:, done] = trials[:, is_taken][:, first]
        waiting = np.setdiff1d(waiting, done, assume_unique=True)


@lru_cache(maxsize=3)
def _series_basis(psf: PSF) -> Array:
    return basis_images(convolved(np.zeros(1), np.zeros(1), np.ones(1), psf, 0.0, _SERIES_GRID))


def _series_ratio(
    telescope: Telescope, offsets: Array, channel: Array, psi: Array, amplitude: float
) -> Array:
    """S of Eq. 5 with this leakage, over S with none."""
    moments, psf = _moments(telescope.neural_net), telescope.psf
    rows = np.flatnonzero(np.hypot(*offsets) < _SERIES_ARCSEC)
    columns = *offsets[:, rows], np.cos(2 * psi[rows]), np.sin(2 * psi[rows])
    events = *(column.astype(np.float32) for column in columns), channel[rows].astype(np.int16)
    densities, ratios = np.empty((2, len(rows))), np.ones(len(psi))
    for out, leakage in zip(densities, (amplitude, 0.0), strict=True):
        coefficients = series_coefficients(moments, not psf.includes_reconstruction, leakage)
        images = _series_basis(psf), _SERIES_GRID.origin
        event_densities(0, len(rows), events, 0, coefficients, *images, out)
    ratios[rows] = densities[0] / densities[1]
    return ratios


@lru_cache(maxsize=2)
def _moments(neural_net: bool) -> ReconstructionMoments:
    return reconstruction_moments(channel_energy_kev(np.arange(N_CHANNELS)), neural_net)


def _with_track_errors(
    telescope: Telescope, channel: Array, psi: Array, reach_arcsec: float, rng: np.random.Generator
) -> Array:
    """Within `reach_arcsec` the error blurs, but in a direction unrelated to psi."""
    psf, n, moments = telescope.psf, len(psi), _moments(telescope.neural_net)
    if not isinstance(psf, SymmetricPSF):
        unrelated = (side_generator(rng) if telescope.leakage else rng).uniform(0, np.pi, n)
        mirror = _mirror_offsets(psf, n, rng)
        direction = np.where(np.hypot(*mirror) < reach_arcsec, unrelated, psi)
        return mirror + _reconstruction_error(moments, channel, direction, rng)
    variance = _gaussian_variances(psf, n, rng)
    if reach_arcsec:
        return np.sqrt(variance) * rng.standard_normal((2, n))
    # This PSF already holds the mean error, so the error's variance is taken out of each Gaussian.
    # The few Gaussians that are narrower than the error shrink it instead.
    blur = (moments.sigma_parallel**2 + moments.sigma_perpendicular**2)[channel] / 2
    shrinkage = np.sqrt(np.minimum(variance / blur, 1))
    error = _reconstruction_error(moments, channel, psi, rng) * shrinkage
    offsets = np.sqrt(np.maximum(variance - blur, 0)) * rng.standard_normal((2, n)) + error
    return _with_gaussian_radii(offsets, variance, variance / blur, rng)


def _with_gaussian_radii(
    offsets: Array, variance: Array, ratio: Array, rng: np.random.Generator
) -> Array:
    """Restore the radial profile where the error is most of the offset, keeping the directions.

    The error is flatter than a Gaussian, and would hollow out the PSF's core. So events are grouped
    by `ratio`, their variance over the error's, and each radius is replaced by the Gaussian radius
    of the same rank in its group.
    """
    drawn = np.sqrt(variance * rng.chisquare(2, len(ratio)))
    radius, group = np.hypot(*offsets), np.floor(2 * np.log2(np.maximum(ratio, 0.9)))
    for level in np.unique(group[ratio < _MAX_VARIANCE_RATIO]):
        rows = np.flatnonzero(group == level)
        sigma = np.sqrt(variance[rows])
        ranked = np.empty(len(rows))
        ranked[np.argsort(radius[rows] / sigma)] = np.sort(drawn[rows] / sigma)
        offsets[:, rows] *= ranked * sigma / radius[rows]
    return offsets
