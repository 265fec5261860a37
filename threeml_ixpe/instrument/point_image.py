"""A PSF fitted to the core of a peak: where a point source lies, and which PSF suits it.

These questions come before there is a model or a region, so this fit needs neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from threeml_ixpe.data.aspect import Peak, band_sample, find_peaks, peak_at
from threeml_ixpe.data.events import Events, Observation
from threeml_ixpe.errors import Option, warn
from threeml_ixpe.instrument.psf import PSF, round_psf
from threeml_ixpe.typing import Array

# A source that is wider than the PSF blurred by this sigma is extended; no boom drifts so far.
LARGEST_BLUR_ARCSEC = 16.0
# An image that is off by less than this counts as in place.
LEAST_OFFSET_ARCSEC = 3.0
_CELL_ARCSEC, _CELLS, _RADIUS_ARCSEC, _MOST_EVENTS = 2.0, 80, 45.0, 200_000
# The sigma by which the reconstruction of tracks blurs the mirror's image, at 3 keV.
_RECONSTRUCTION_ARCSEC = 3.0
# Over a peak's significance, this is about four times the error of its position.
_CLEAR_ARCSEC = 50.0
_AXIS = (np.arange(_CELLS) - _CELLS // 2) * _CELL_ARCSEC
_IN_CORE = np.hypot(_AXIS, _AXIS[:, None]) < _RADIUS_ARCSEC
_WAVES = fft.rfftfreq(_CELLS, _CELL_ARCSEC), fft.fftfreq(_CELLS, _CELL_ARCSEC)[:, None]


@dataclass(frozen=True)
class PointFit:
    """The source's shift from the peak and its blur, in arcsec, and its share of the counts."""

    east: float
    north: float
    blur: float
    share: float


class PointImage:
    """One DU's counts in 2-8 keV around a peak."""

    def __init__(self, events: Events, peak: Peak) -> None:
        sample = band_sample(events, len(events) // _MOST_EVENTS + 1)
        edges = np.r_[_AXIS, _AXIS[-1] + _CELL_ARCSEC] - _CELL_ARCSEC / 2
        image = np.histogram2d(sample.north - peak.north, sample.east - peak.east, edges)[0]
        self.counts = image[_IN_CORE]

    def fit(self, psf: PSF) -> PointFit:
        """With a flat background."""
        transform, total = _transform(psf), max(self.counts.sum(), 1)

        def as_fit(values: Array) -> PointFit:
            # The blur's square has a slope at zero, and these scales make the four alike.
            east, north, variance, share = values * (10, 10, 100, 1)
            return PointFit(east, north, np.sqrt(variance), share)

        found = optimize.minimize(
            lambda values: -self._log_like(transform, as_fit(values)) / total,
            [0.0, 0.0, 0.05, 0.8],
            bounds=[(-1.5, 1.5), (-1.5, 1.5), (0, 6), (0.01, 0.9999)],
        )
        return as_fit(found.x)

    def log_like(self, psf: PSF, fit: PointFit) -> float:
        """ln L over that of a flat image."""
        return self._log_like(_transform(psf), fit)

    def _log_like(self, transform: Array, fit: PointFit) -> float:
        east, north = (
            np.exp(-2j * np.pi * waves * shift - 2 * (np.pi * waves * fit.blur) ** 2)
            for waves, shift in zip(_WAVES, (fit.east, fit.north), strict=True)
        )
        image = np.maximum(fft.irfft2(transform * east * north)[_IN_CORE], 0)
        return float(self.counts @ np.log(1 - fit.share + fit.share * image / image.mean()))


def _transform(psf: PSF) -> Array:
    variance = _CELL_ARCSEC**2 / 12 + (not psf.includes_reconstruction) * _RECONSTRUCTION_ARCSEC**2
    smoothing = np.exp(-2 * np.pi**2 * variance * (_WAVES[0] ** 2 + _WAVES[1] ** 2))
    return np.asarray(fft.rfft2(psf.density(*np.meshgrid(_AXIS, _AXIS))) * smoothing)


def point_source_at(
    observation: Observation, position_deg: tuple[float, float], psfs: Sequence[PSF] | None = None
) -> tuple[float, float] | None:
    """RA and Dec of the image of a point source at this position; None if none stands out.

    It is `position_deg` itself unless the image clearly lies elsewhere.
    """
    place = np.array(observation.plane.to_plane(*position_deg), float)
    if (peak := peak_at(find_peaks(observation), *place)) is None:
        return None
    units = observation.detectors
    images = [PointImage(unit.events, peak) for unit in units]
    psfs = psfs or [round_psf(unit.number) for unit in units]
    fits = [image.fit(psf) for image, psf in zip(images, psfs, strict=True)]
    east, north, blur = np.average(
        [(peak.east + fit.east, peak.north + fit.north, fit.blur) for fit in fits],
        axis=0,
        weights=[fit.share * image.counts.sum() for fit, image in zip(fits, images, strict=True)],
    )
    if blur > LARGEST_BLUR_ARCSEC:
        return None
    least = max(LEAST_OFFSET_ARCSEC, _CLEAR_ARCSEC / peak.sigma)
    if np.hypot(east - place[0], north - place[1]) < least:
        return position_deg
    ra, dec = observation.plane.to_sky(east, north)
    return float(ra), float(dec)


def warn_if_centred_on(observation: Observation, center_deg: tuple[float, float]) -> None:
    """Say so if a circle's default centre is not the header's target."""
    if center_deg != observation.target_deg:
        warn(
            f"The source lies {place_text(observation, center_deg, observation.target_deg)} from "
            "the header's target, so the circle was centred there. Check that this is the source "
            f"you mean; {Option('center', '')} sets the circle's place."
        )


def place_text(
    observation: Observation, place_deg: tuple[float, float], origin_deg: tuple[float, float]
) -> str:
    """As in "at RA 170.29955, Dec -60.62560, 24.4 arcsec"."""
    plane = observation.plane
    distance = np.hypot(*np.subtract(plane.to_plane(*place_deg), plane.to_plane(*origin_deg)))
    return f"at RA {place_deg[0]:.5f}, Dec {place_deg[1]:.5f}, {distance:.1f} arcsec"
