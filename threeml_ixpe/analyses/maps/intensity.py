"""The intensity under a map: from the events alone, or from a template, in a few bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from threeml_ixpe.analyses.maps.deconvolution import (
    CountImages,
    Deconvolution,
    Detection,
    Imager,
    Sky,
    detect_light,
)
from threeml_ixpe.data.aspect import LARGEST_OFFSET_ARCSEC
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.components.background import ARCSEC2_PER_ARCMIN2
from threeml_ixpe.model.shapes import SkyPoints
from threeml_ixpe.typing import Array

# Half a pixel, so that a point source between pixels is not widened by more than 0.8 arcsec.
SPACING_ARCSEC = PIXEL_ARCSEC / 2
# A known point source owns the light within the first radius. Out to the second, the sky is even.
_CORE_ARCSEC, _HALO_ARCSEC = 4.5, 15.0
MOST_BANDS, _LOG_ENERGY_PER_BAND, _COUNTS_PER_BAND = 3, 0.46, 20_000
# Photons / (s arcmin^2) on one DU in 2-8 keV: the usual background, a high one, and none at all.
_USUAL_RATE, _HIGH_RATE, _IMPOSSIBLE_RATE = 1e-3, 6e-3, 2e-2
_LEAST_EMPTY_SHARE, _HARMLESS_BACKGROUND_SHARE = 0.25, 0.03
_STEPS_TO_FIND_POINTS, _LEAST_PEAK_SHARE = 40, 0.03


@dataclass(frozen=True, eq=False)
class Intensity:
    """Points of light before the PSF.

    Attributes
    ----------
    fluxes : ndarray, shape (bands, points)
        In proportion to the counts, and so vignetted.
    acceptance : ndarray
        The share of each point's light that lands in the region.
    point_source : ndarray
        For each point, the known point source that it belongs to, or -1.
    bands : list of slice
        Of the selected channels.
    background_rate : float or None
        The photon background in counts / (s arcmin^2) on one DU, if it is held.
    """

    east: Array
    north: Array
    fluxes: Array
    acceptance: Array
    point_source: Array
    bands: Sequence[slice]
    background_rate: float | None


def fine_grid(imager: Imager) -> tuple[Array, Array]:
    """East and north of evenly spaced points that cover the sky image."""
    east0, north0, _ = imager.dataset.grid.origin
    north, east = (
        origin + SPACING_ARCSEC * (np.arange(3, 2 * n - 5) + 0.5 - 2 * imager.margin)
        for origin, n in zip((north0, east0), imager.sky_shape, strict=True)
    )
    return np.tile(east, len(north)), np.repeat(north, len(east))


class IntensityFit:
    """Finds the `Intensity`.

    Parameters
    ----------
    template : SkyPoints or None
    cell_of : callable
        From east and north to the cells, in each of which a template's flux is fitted.
    points : ndarray, shape (n, 2)
        East and north of known point sources.
    """

    def __init__(
        self,
        imager: Imager,
        template: SkyPoints | None,
        cell_of: Callable[[Array, Array], Array],
        points: Array,
        aligns: bool,
        on_step: Callable[[], object],
    ) -> None:
        self._imager, self._template, self._cell_of = imager, template, cell_of
        self._points, self._on_step = points, on_step
        self._aligns = "no" if not aligns else "together" if template is None else "onto the sky"
        dataset = self._dataset = imager.dataset
        self._data = CountImages(dataset, slice(0, dataset.selected.shape[1]))
        self._per_rate = dataset.live_times_s * PIXEL_ARCSEC**2 / ARCSEC2_PER_ARCMIN2
        channels = dataset.selected.cuts.channels
        # In each pixel. A rate that is given, or judged, is the steady background's alone.
        self._solar = dataset.mean_solar_rates() * dataset.live_times_s * PIXEL_ARCSEC**2
        self._log_width = float(np.log(channels.stop / max(channels.start, 1)))

    def run(self, background_rate: float | None) -> Intensity:
        """With the photon background held at this rate, or fitted."""
        sky, owners = self._whole_band(background_rate)
        if background_rate is None and self._template is None:
            background_rate = self._rate_to_hold(
                float(np.mean((sky.flat - self._solar) / self._per_rate))
            )
            if background_rate is not None:
                sky, owners = self._whole_band(background_rate)
        bands = self._bands(sky)
        fluxes = [
            sky.flux if len(bands) == 1 else self._in_band(sky, band, background_rate)
            for band in bands
        ]
        imager = self._imager
        seen = imager.back_projection(self._data.exposure, imager.transfers(self._data.band))
        acceptance = imager.deposits(sky.east, sky.north).T @ seen / len(sky.flat)
        return Intensity(
            sky.east, sky.north, np.array(fluxes), acceptance, owners, bands, background_rate
        )

    def _rate_to_hold(self, rate: float) -> float | None:
        """A source that fills the region evenly looks just like a flat background."""
        usual, high, impossible = np.multiply(
            [_USUAL_RATE, _HIGH_RATE, _IMPOSSIBLE_RATE], self._log_width / np.log(4)
        )
        found = (
            f"The darkest part of the region has {rate:.2g} counts / (s arcmin^2), "
            f"{rate / usual:.0f} times IXPE's usual background."
        )
        advice = (
            f"Widen the radius until it holds empty sky, or give the {Option('background_rate')}."
        )
        if rate > impossible:
            warn(
                f"{found} That is taken as the source's light, over the usual background. {advice}"
            )
            return float(usual)
        if rate > high:
            warn(f"{found} If the source fills the region, its degrees come out too high. {advice}")
        return None

    def _whole_band(self, rate: float | None) -> tuple[Sky, Array]:
        found = detect_light(self._data, self._dataset.telescopes[0].psf)
        if rate is None and self._template is None:
            self._check_empty_sky(found)
        if rate is not None:
            flat = rate * self._per_rate + self._solar
            brightness = found.brightness + np.maximum(found.flat - flat, 0).mean()
            found = Detection(self._data.is_seen, brightness, flat)
        sky = self._free_sky(found) if self._template is None else self._template_sky(found.flat)
        fit = Deconvolution(self._imager, self._data, rate is not None, self._aligns)
        owners = np.full(len(sky.flux), -1)
        if len(self._points):
            sky, owners = self._with_point_sources(sky, fit)
        return fit.run(sky, self._on_step), owners

    def _check_empty_sky(self, found: Detection) -> None:
        """With little of it, the deconvolution takes much of the background for the source."""
        data, usual = self._data, _USUAL_RATE * self._log_width / np.log(4) * self._per_rate
        empty = 1 - found.is_lit.sum() / data.is_seen.sum()
        share = usual @ data.exposure.sum(axis=(1, 2)) / max(data.counts.sum(), 1)
        if empty < _LEAST_EMPTY_SHARE and share > _HARMLESS_BACKGROUND_SHARE:
            warn(
                f"Only {empty:.0%} of the region is empty sky, too little to measure the "
                f"background, so the map's degrees may be off by up to {min(share, 1):.0%} of "
                f"their value. Widen the radius, or give the {Option('background_rate')}."
            )

    def _excess_counts(self, flat: Array) -> float:
        data = self._data
        return max(
            data.counts.sum() - flat @ data.exposure.sum(axis=(1, 2)), 0.05 * data.counts.sum()
        )

    def _free_sky(self, found: Detection) -> Sky:
        imager, is_seen = self._imager, self._data.is_seen
        if not found.is_lit.any():
            raise IXPEError(
                "No source stands out in "
                f"{self._dataset.selected.observation.detectors[0].origin} "
                f"({self._dataset.selected.cuts.region.description}), so there is nothing to map. "
                "If it fills the region, widen the radius or give the "
                f"{Option('background_rate')}."
            )
        # A source that reaches the region's edge goes on beyond it, and under any hole.
        distance, nearest = ndimage.distance_transform_edt(
            np.pad(~is_seen, imager.margin, constant_values=True), return_indices=True
        )
        start = found.is_lit * (
            found.brightness + 0.02 * found.brightness[found.is_lit].mean() + 1e-9
        )
        start = np.pad(start, imager.margin)[*nearest] * (distance <= imager.margin)
        east, north = fine_grid(imager)
        flux = start[*np.rint(imager.sky_pixels(east, north)).astype(int)]
        east, north, flux = east[flux > 0], north[flux > 0], flux[flux > 0]
        flux *= self._excess_counts(found.flat) / flux.sum()
        return Sky(east, north, flux, np.arange(len(flux)), found.flat)

    def _template_sky(self, flat: Array) -> Sky:
        assert self._template is not None
        east, north, flux = self._template.east, self._template.north, self._template.flux
        keep = self._imager.holds(east, north)
        if not flux[keep].sum() > 0:
            raise IXPEError(
                "The template has no light in the plugin's region. Check its coordinates."
            )
        east, north, flux = east[keep], north[keep], flux[keep] / flux[keep].sum()
        group = np.unique(self._cell_of(east, north), return_inverse=True)[1]
        return Sky(east, north, flux * self._excess_counts(flat), group, flat)

    def _with_point_sources(self, sky: Sky, fit: Deconvolution) -> tuple[Sky, Array]:
        """Each gets a few free points of its own, which also find its exact place."""
        places = self._points
        if self._template is None:
            rough = fit.run(sky, self._on_step, _STEPS_TO_FIND_POINTS)
            places = np.array([_nearest_peak(rough, place) for place in places])
        _check_places(self._points, places)
        group, owners, parts = sky.group.copy(), [np.full(len(sky.flux), -1)], []
        east, north = fine_grid(self._imager)
        for number, (x, y) in enumerate(places):
            if self._template is None:
                group[np.hypot(sky.east - x, sky.north - y) < _HALO_ARCSEC] = group.max() + 1
            own = np.hypot(east - x, north - y) < _CORE_ARCSEC
            parts.append(
                (east[own], north[own], np.full(own.sum(), 0.1 * sky.flux.sum() / own.sum()))
            )
            owners.append(np.full(own.sum(), number))
        columns = zip((sky.east, sky.north, sky.flux), *parts, strict=True)
        east, north, flux = map(np.concatenate, columns)
        group = np.r_[group, group.max() + 1 + np.arange(len(flux) - len(group))]
        group = np.unique(group, return_inverse=True)[1]
        return Sky(east, north, flux, group, sky.flat), np.concatenate(owners)

    def _bands(self, sky: Sky) -> list[slice]:
        """A hard source in a soft one looks different at the energies that count most here."""
        channels = self._dataset.selected.cuts.channels
        by_width = round(self._log_width / _LOG_ENERGY_PER_BAND)
        n_bands = max(
            min(by_width, int(self._excess_counts(sky.flat) / _COUNTS_PER_BAND), MOST_BANDS), 1
        )
        # The upper bands hold few events, so the edges crowd toward the lower.
        steps = np.linspace(0, 1, n_bands + 1)[1:] ** 1.3
        edges = (
            np.rint(max(channels.start, 1) * np.exp(self._log_width * steps)).astype(int)
            - channels.start
        )
        return [slice(*ends) for ends in pairwise([0, *edges.tolist()])]

    def _in_band(self, sky: Sky, band: slice, rate: float | None) -> Array:
        data, energies = CountImages(self._dataset, band), self._dataset.energies_kev
        # The background falls about as 1 / E, which is enough for an image's shape.
        flat = sky.flat * np.sum(1 / energies[band]) / np.sum(1 / energies)
        flux = sky.flux + 1e-3 * np.median(sky.flux)
        start = replace(
            sky, flux=flux * (data.counts.sum() + 1) / self._data.counts.sum(), flat=flat
        )
        return Deconvolution(self._imager, data, rate is not None).run(start, self._on_step).flux


def _nearest_peak(sky: Sky, place: Array) -> Array:
    """Real images lie well off their catalogue places. With no clear peak, this one stays."""
    points = np.column_stack([sky.east, sky.north])
    near = np.linalg.norm(points - place, axis=1) < LARGEST_OFFSET_ARCSEC + _CORE_ARCSEC
    points, flux = points[near], sky.flux[near]
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    is_peak = flux >= ((apart < _CORE_ARCSEC) * flux).max(axis=1, initial=0)
    is_peak &= flux > max(10 * np.median(np.r_[flux, 0]), _LEAST_PEAK_SHARE * flux.max(initial=0))
    if not is_peak.any():
        return place
    nearest = np.where(is_peak, np.linalg.norm(points - place, axis=1), np.inf).argmin()
    own = apart[nearest] < _CORE_ARCSEC
    return np.asarray(np.average(points[own], axis=0, weights=flux[own]))


def _check_places(given: Array, found: Array) -> None:
    for number, (move, place) in enumerate(zip(found - given, found, strict=True)):
        if (np.linalg.norm(found[:number] - place, axis=1) < 2 * _CORE_ARCSEC).any():
            raise IXPEError(
                f"Point source {number + 1} lies on the same peak of the image as an earlier one. "
                "Give them as one, or fit a model that has both."
            )
        if np.hypot(*move) > _CORE_ARCSEC:
            warn(
                f"Point source {number + 1} was moved to the nearest peak of the image: "
                f"{move[0]:+.1f} east, {move[1]:+.1f} north (arcsec). Check that this is the "
                "source you mean."
            )
