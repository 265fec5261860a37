"""The compact sources that stand out in an observation's count image. It needs no model."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from threeml_ixpe.observation.events import Events, Observation
from threeml_ixpe.regions.region import Region
from threeml_ixpe.typing import Array

# Real sources lie up to 33 arcsec from their catalogue position.
LARGEST_OFFSET_ARCSEC = 40.0
_PIXEL_ARCSEC, _REACH_ARCSEC, _MOST_EVENTS = 4.0, 520.0, 200_000
_CORE_ARCSEC, _SURROUND_ARCSEC = 8.0, 28.0
_LEAST_SIGMA = 4.0


@dataclass(frozen=True)
class Peak:
    """Its place in arcsec in the observation's plane, and its significance over its surround."""

    east: float
    north: float
    sigma: float

    def distance_from(self, east: Array | float, north: Array | float) -> Array:
        """In arcsec."""
        return np.hypot(east - self.east, north - self.north)


def band_sample(events: Events, stride: int) -> Events:
    """Those of every `stride`-th event that lie in 2-8 keV, where sources stand out best."""
    channel = events.channel[::stride]
    return events.take(stride * np.flatnonzero((channel >= 50) & (channel < 200)))


def find_peaks(observation: Observation, region: Region | None = None) -> list[Peak]:
    """The peaks of the field, or of a region, brightest first."""
    corner = np.array(observation.plane.to_plane(*observation.target_deg), float) - _REACH_ARCSEC
    side = round(2 * _REACH_ARCSEC / _PIXEL_ARCSEC)
    image = np.zeros((side, side))
    for detector in observation.detectors:
        events = band_sample(detector.events, len(detector.events) // _MOST_EVENTS + 1)
        column, row = (events.east - corner[0], events.north - corner[1]) / np.array(_PIXEL_ARCSEC)
        keep = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < side)
        keep &= region is None or region.contains(events.east, events.north)
        pixels = column[keep].astype(int) * side + row[keep].astype(int)
        image += np.bincount(pixels, minlength=image.size).reshape(image.shape)
    widths = np.array([_CORE_ARCSEC, _SURROUND_ARCSEC, _CORE_ARCSEC / 2**0.5]) / _PIXEL_ARCSEC
    core, surround, narrow = (ndimage.gaussian_filter(image, width) for width in widths)
    sigmas = (core - surround) / np.sqrt(narrow / (4 * np.pi * widths[0] ** 2) + 1e-4)
    tops = np.argwhere((core == ndimage.maximum_filter(core, 5)) & (sigmas > _LEAST_SIGMA))
    peaks = []
    for top in sorted(map(tuple, tops), key=lambda top: -core[top]):
        first = np.maximum(np.subtract(top, 2), 0)
        near = core[first[0] : top[0] + 3, first[1] : top[1] + 3]
        within = ndimage.center_of_mass(np.maximum(near - np.median(near), 0))
        east, north = corner + _PIXEL_ARCSEC * (first + within + 0.5)
        peaks.append(Peak(float(east), float(north), float(sigmas[top])))
    return peaks


def peak_at(peaks: list[Peak], east: float, north: float) -> Peak | None:
    """The nearest peak, if a source at this catalogue position could lie there."""
    near = [peak for peak in peaks if peak.distance_from(east, north) < LARGEST_OFFSET_ARCSEC]
    return min(near, key=lambda peak: float(peak.distance_from(east, north)), default=None)
