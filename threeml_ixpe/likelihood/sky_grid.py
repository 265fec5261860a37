"""The pixel grid on which images are made, and the region's integral over it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from threeml_ixpe.data.events import Observation
from threeml_ixpe.data.selection import SelectedEvents
from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.io.regions.region import Region
from threeml_ixpe.model.shapes import Field
from threeml_ixpe.typing import Array

# No event lies farther from the axis than the detector's corner plus the dither.
_FARTHEST_EVENT_ARCSEC = 760.0
_WING_REACH_ARCSEC = 480.0
_MARGIN_PIXELS = 3
_SAMPLES_ACROSS = 1200

_EVENTS_PER_PIXEL = 10
_SMALLEST_PIXEL_ARCSEC = 0.5
_CHUNK = 1 << 22


@dataclass(frozen=True, eq=False)
class SkyGrid:
    """Pixel [j, i] is centred (first_column + i, first_row + j) PSF pixels east and north.

    Attributes
    ----------
    coverage : ndarray, shape (rows, columns)
        The integral of each pixel's B-spline over the region, in square arcsec.
    weights : ndarray, shape (detectors, rows, columns)
        That times the relative exposure. An image's coefficients, summed with these weights, give
        its integral over the region.
    """

    first_column: int
    first_row: int
    coverage: Array
    weights: Array

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.coverage.shape[0], self.coverage.shape[1]

    @property
    def origin(self) -> tuple[float, float, float]:
        """East and north of the first pixel, and the pixel size, in arcsec."""
        return self.first_column * PIXEL_ARCSEC, self.first_row * PIXEL_ARCSEC, PIXEL_ARCSEC

    @property
    def east(self) -> Array:
        """The columns' centres in arcsec."""
        return (self.first_column + np.arange(self.shape[1])) * PIXEL_ARCSEC

    @property
    def north(self) -> Array:
        """The rows' centres in arcsec."""
        return (self.first_row + np.arange(self.shape[0])) * PIXEL_ARCSEC

    @property
    def exposed_area_arcsec2(self) -> Array:
        """The region's area times relative exposure, for each detector."""
        return self.weights.sum(axis=(1, 2))

    @property
    def field(self) -> Field:
        """The part of the sky whose light can reach the grid."""
        east, north = self.east[[0, -1]], self.north[[0, -1]]
        half_width = max(np.ptp(east), np.ptp(north)) / 2
        return Field(east.mean(), north.mean(), half_width + _WING_REACH_ARCSEC)


def b_spline(distance: Array) -> Array:
    """The cubic B-spline, at distances in pixels."""
    d = np.abs(distance)
    return np.where(d < 1, 2 / 3 - d * d * (1 - d / 2), np.maximum(2 - d, 0) ** 3 / 6)


def make_grid(region: Region, telescopes: Sequence[Telescope]) -> SkyGrid:
    """The grid that covers the region, as far as the detectors see it."""
    axes = []
    for (low, high), axis in zip(
        np.reshape(region.bounds, (2, 2)), telescopes[0].axis_arcsec, strict=True
    ):
        low, high = np.clip(
            [low, high], axis - _FARTHEST_EVENT_ARCSEC, axis + _FARTHEST_EVENT_ARCSEC
        )
        first = int(np.floor(low / PIXEL_ARCSEC)) - _MARGIN_PIXELS
        pixels = np.arange(first, int(np.ceil(high / PIXEL_ARCSEC)) + _MARGIN_PIXELS + 1)
        step = (high - low) / _SAMPLES_ACROSS
        samples = low + step * (np.arange(_SAMPLES_ACROSS) + 0.5)
        axes.append((pixels, samples, step * b_spline(samples / PIXEL_ARCSEC - pixels[:, None])))
    (columns, east, to_columns), (rows, north, to_rows) = axes
    inside = region.contains(*np.meshgrid(east, north))
    coverage = to_rows @ inside.astype(float) @ to_columns.T
    centres = np.meshgrid(columns * PIXEL_ARCSEC, rows * PIXEL_ARCSEC)
    weights = np.array(
        [coverage * telescope.relative_exposure(*centres) for telescope in telescopes]
    )
    return SkyGrid(int(columns[0]), int(rows[0]), coverage, weights)


@njit(cache=True, nogil=True)
def pixel_of_events(east: Array, north: Array, grid: tuple, n_columns: int) -> Array:
    """The flat index of each event's pixel; `grid` is a `SkyGrid.origin`."""
    east0, north0, pixel = grid
    index = np.empty(len(east), np.int32)
    for e in range(len(east)):
        row = int((north[e] - north0) / pixel + 0.5)
        index[e] = row * n_columns + int((east[e] - east0) / pixel + 0.5)
    return index


def on_grid(grid: SkyGrid, east_arcsec: Array, north_arcsec: Array) -> Array:
    """Which positions lie far enough inside the grid to be interpolated."""
    east, north = (axis[[2, -3]].astype(np.float32) for axis in (grid.east, grid.north))
    inside = (east_arcsec > east[0]) & (east_arcsec < east[1])
    return inside & (north_arcsec > north[0]) & (north_arcsec < north[1])


def check_exposure(
    grid: SkyGrid, region: Region, observation: Observation, telescopes: Sequence[Telescope]
) -> None:
    """Refuse a region off the detector; warn of one at its edge if there is no exposure map."""
    at_edge = []
    for detector, telescope, weights in zip(
        observation.detectors, telescopes, grid.weights, strict=True
    ):
        if not weights.sum() > 1e-3 * grid.coverage.sum():
            ra, dec = observation.pointing_deg
            raise IXPEError(
                f"{detector.origin}: the region ({region.description}) is off the detector, which "
                f"pointed at RA {ra:.4f}, Dec {dec:.4f}. Check center, radius or region."
            )
        underexposed = grid.coverage[weights < 0.9 * grid.coverage].sum() / grid.coverage.sum()
        if telescope.exposure_map is None and underexposed > 0.02:
            at_edge.append(detector.origin)
    if at_edge:
        warn(
            f"The region reaches the detector's edge, and {at_edge[0]} has no exposure map, so the "
            "fall of the exposure there is only approximate. Put the expmap2 files in the "
            "observation's auxil folder, or keep the region within 280 arcsec of the pointing."
        )


# A baseline density made from the events alone, against which ln L is measured.
#
# Minuit sets its steps, and its idea of what precision is possible, in proportion to |ln L|. A raw
# sum over 10^8 events would make it stop early and take its errors from steps of hundreds of sigma.
# Subtracting the log-likelihood of a plain histogram changes no difference between models, and it
# makes -ln L a measure of goodness of fit, as the C statistic is for binned counts.


def baseline_densities(
    selected: SelectedEvents, grid: SkyGrid, odds: Array, photon_ratios: Array | None
) -> Array:
    """For each bin, the geometric mean over its events of a histogram's density per arcsec^2.

    With particle odds, the density includes each pixel's mixture of photons and particles. With
    `photon_ratios`, each event's density of track weight for the background over the sources', it
    includes the mixture of those two.
    """
    events, counts = selected.events, selected.counts
    log_sums = np.zeros(counts.shape)
    for index, in_channels in enumerate(counts):
        rows, total = selected.rows_of(index), int(in_channels.sum())
        if not total:
            continue
        side = max(np.sqrt(grid.coverage.sum() * _EVENTS_PER_PIXEL / total), _SMALLEST_PIXEL_ARCSEC)
        # In coarse steps, so that a dataset and its simulations are nearly always binned alike.
        side = 2 ** (np.round(2 * np.log2(side)) / 2)
        origin = (*grid.origin[:2], side)
        n_columns = int(np.ptp(grid.east) / side) + 2
        size = n_columns * (int(np.ptp(grid.north) / side) + 2)
        parts = [slice(i, min(i + _CHUNK, rows.stop)) for i in range(rows.start, rows.stop, _CHUNK)]
        pixels = [
            pixel_of_events(events.east[p], events.north[p], origin, n_columns) for p in parts
        ]
        image, particles = np.zeros(size), np.zeros(size)
        for part, pixel in zip(parts, pixels, strict=True):
            image += np.bincount(pixel, minlength=size)
            if len(odds):
                particles += np.bincount(pixel, odds[part] / (1 + odds[part]), size)
        fraction = particles / np.maximum(image, 1)
        flat_share = np.minimum(np.median(image[image > 0]) / np.maximum(image, 1), 1.0)
        for part, pixel in zip(parts, pixels, strict=True):
            mixture: Array | float = 1.0
            if photon_ratios is not None:
                mixture = 1 + flat_share[pixel] * (photon_ratios[part] - 1)
            if len(odds):
                mixture = mixture + fraction[pixel] * (odds[part] - mixture)
            density = image[pixel] / (total * side**2) * mixture
            channel = events.channel[part] - selected.cuts.channels.start
            log_sums[index] += np.bincount(channel, np.log(density), len(in_channels))
    return np.exp(log_sums / np.maximum(counts, 1)).ravel()
