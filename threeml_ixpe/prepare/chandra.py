"""A Chandra event list as a template of what IXPE would see with a perfect mirror."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV, channel_range
from threeml_ixpe.errors import IXPEError, Option, kept_warnings, warn
from threeml_ixpe.instrument.ogip import read_response
from threeml_ixpe.instrument.response_files import UNDATED_MJD, dated_files, installed_caldb
from threeml_ixpe.io.files import refuse_existing, written_whole
from threeml_ixpe.io.fits_writing import warning_cards
from threeml_ixpe.io.regions.region import Region
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.prepare.chandra_files import (
    ChandraEvents,
    ChandraExposure,
    read_chandra_area,
    read_chandra_events,
    read_chandra_exposure,
    write_template,
)
from threeml_ixpe.quantities import as_arcsec, with_checked_switches
from threeml_ixpe.typing import AngleLike, Array, EnergyRange, PathLike, RegionLike

_PASSES_AT_EACH_WIDTH = 3
_MAX_FINAL_PASSES = 100
# A hole is filled from the nearest ring of this many events, which sets its level to about 15%.
_EVENTS_TO_FILL_FROM = 50
# Or from this many pixels, so that a hole on empty sky is not filled from a distant source.
_PIXELS_TO_FILL_FROM = 400

log = logging.getLogger(__name__)

_PIXEL_LIMITS_ARCSEC = (0.25, 30.0)
_MAX_PIXELS = 4096**2
_BACKGROUND_SAMPLES_ACROSS = 1000
_SAMPLES_ACROSS_PIXEL = 5


def _box_sums(image: Array, width: int) -> Array:
    return ndimage.uniform_filter(image.astype(float), width, mode="constant") * width**2


def _widths(image: Array) -> list[int]:
    """Odd widths that grow until a box around any pixel holds the whole image."""
    widths = [3]
    while widths[-1] < 2 * max(image.shape):
        widths.append(2 * int(0.75 * widths[-1] + 0.5) + 1)
    return widths


def without_negatives(image: Array) -> Array:
    """Cancel each negative pixel against the nearest positive ones, which keeps the sum.

    Clipping at zero would not do: where most pixels hold no event it leaves nearly all of the
    background in. An image whose sum is not positive comes back as zeros.
    """
    image, widths = image.astype(float), _widths(image)
    for width in [*np.repeat(widths, _PASSES_AT_EACH_WIDTH), *widths[-1:] * _MAX_FINAL_PASSES]:
        positive = image > 0
        if not positive.any() or not (image < 0).any():
            break
        neighbours = np.rint(_box_sums(positive, width))
        negative = np.where((image < 0) & (neighbours > 0), image, 0.0)
        image += positive * _box_sums(negative / np.maximum(neighbours, 1), width) - negative
    return np.maximum(image, 0.0)


def surrounding_brightness(brightness: Array, area: Array, counts: Array, wanted: Array) -> Array:
    """The mean brightness nearest each `wanted` pixel; zero at the others.

    `area` is the share of each pixel that was seen, and `brightness` holds only that share.
    """
    level, pending = np.zeros(brightness.shape), wanted.copy()
    widths = _widths(brightness)
    for width in widths:
        if not pending.any():
            break
        seen = _box_sums(area, width)
        enough = (_box_sums(counts, width) >= _EVENTS_TO_FILL_FROM) | (seen >= _PIXELS_TO_FILL_FROM)
        ready = pending & (enough | (width == widths[-1])) & (seen > 0.5)
        level[ready] = _box_sums(brightness, width)[ready] / seen[ready]
        pending &= ~ready
    return level


def flat_background_share(image: Array, seen: Array) -> float:
    """The rough share of flat background, taken as the smoothed image's lower quartile."""
    width = max(int(np.sqrt(seen.sum()) / 10), 1)
    local = _box_sums(image, width)[seen] / _box_sums(seen, width)[seen]
    return float(np.percentile(local, 25) * seen.sum() / image.sum())


@dataclass(frozen=True, eq=False)
class _Photons:
    """The selected events, with positions in arcsec, and the exposure and exclusions."""

    east: Array
    north: Array
    weight: Array
    source: ChandraEvents
    exposure_map: ChandraExposure | None
    excluded: Region | None

    def exposure(self, east: Array, north: Array) -> Array:
        """Relative exposure; with no map, 1 on the chips and 0 off them."""
        if self.exposure_map is None:
            return self.source.footprint.contains(east, north).astype(float)
        return self.exposure_map.at(self.source.frame.plane, east, north)


@dataclass(frozen=True, eq=False)
class _Pixels:
    """The template's grid, in arcsec. East rises with the column; writing flips that axis."""

    east_edges: Array
    north_edges: Array
    size: float

    def centres(self) -> tuple[Array, Array]:
        east, north = np.meshgrid(self.east_edges[:-1], self.north_edges[:-1])
        return east + self.size / 2, north + self.size / 2

    def binned(self, photons: _Photons, weights: Array | None) -> Array:
        edges = self.north_edges, self.east_edges
        return np.histogram2d(photons.north, photons.east, edges, weights=weights)[0]

    def wcs(self, plane: SkyPlane) -> WCS:
        origin = 0.5 + self.east_edges[-1] / self.size, 0.5 - self.north_edges[0] / self.size
        return plane.wcs(self.size, origin)


@with_checked_switches
def chandra_template(
    events: PathLike,
    arf: PathLike,
    output: PathLike,
    *,
    region: RegionLike | None = None,
    background_region: RegionLike | None = None,
    exclude: RegionLike | None = None,
    fill_excluded: bool = True,
    exposure_map: PathLike | None = None,
    energy_range: EnergyRange = (2, 8),
    pixel: AngleLike = 2.0,
    overwrite: bool = False,
) -> Path:
    """Make a template for ``SpatialTemplate_2D`` from a Chandra ACIS event list.

    Each event counts as IXPE's effective area over Chandra's at its energy. The image is per
    steradian, non-negative, and integrates to 1. Regions are DS9 or CIAO files, in sky or physical
    coordinates, or `regions` objects.

    Parameters
    ----------
    events, arf, output : path
        A Level-2 event list, an ARF of that observation, and the FITS file to write.
    region : path or region, optional
        What the template covers; by default all chips. The source's flux is that within it.
    background_region : path or region, optional
        Empty sky, whose mean brightness is subtracted. Negative pixels are cancelled against their
        neighbours, so that the flux stays unbiased.
    exclude : path or region, optional
        Point sources and readout streaks to leave out. Cover their wings too.
    fill_excluded : bool
        Fill what is excluded with the brightness around it. With a hole, the fit would assign
        the nebula's light there to the point source.
    exposure_map : path, optional
        From fluximage; corrects vignetting and chip gaps. Below a tenth of its peak, the template
        is zero.
    energy_range : (float, float)
        keV; use the band of the IXPE fit.
    pixel : float or Quantity
        The template's pixel, in arcsec.
    overwrite : bool
        Replace `output` if it exists.

    Returns
    -------
    Path
        The template, as an absolute path.

    Examples
    --------
    >>> template = chandra_template(
    ...     "acisf00754_repro_evt2.fits",
    ...     "nebula.arf",
    ...     "nebula.fits",
    ...     region="nebula.reg",
    ...     background_region="empty_sky.reg",
    ...     exclude="pulsar.reg",
    ... )  # doctest: +SKIP
    """
    target = refuse_existing(output, overwrite).absolute()
    for given in (events, arf, exposure_map, region, background_region, exclude):
        if isinstance(given, str | Path) and Path(given).expanduser().resolve() == target.resolve():
            raise IXPEError(f"{target} is one of the inputs. Choose another name for the template.")
    size = as_arcsec(pixel, "pixel")
    if not _PIXEL_LIMITS_ARCSEC[0] <= size <= _PIXEL_LIMITS_ARCSEC[1]:
        raise IXPEError(f"pixel must lie between 0.25 and 30 arcsec; got {pixel}.")
    channels = channel_range(energy_range)
    band = channels.start * CHANNEL_WIDTH_KEV, channels.stop * CHANNEL_WIDTH_KEV

    with kept_warnings() as warned:
        source = read_chandra_events(events)
        covered = None if region is None else source.region(region)
        photons = _weighted_photons(source, arf, band, exposure_map, exclude)
        pixels = _pixels_over(source, covered, size)
        background = 0.0
        if background_region is not None:
            background = _background_per_arcsec2(photons, source.region(background_region))
        image, n_events = _image(photons, pixels, covered, background, fill_excluded)

    cards = {
        "CREATOR": "threeml-ixpe chandra-template",
        "EVTFILE": source.path.name.encode("ascii", "replace").decode(),
        "E_MIN": (band[0], "[keV]"),
        "E_MAX": (band[1], "[keV]"),
        "NEVENTS": (n_events, "Chandra events in the template"),
    } | warning_cards(warned)
    with written_whole(target, overwrite) as draft:
        write_template(draft, image[:, ::-1], pixels.wcs(source.frame.plane), cards)
    log.info("Wrote %s from %d events", target, n_events)
    return target


def _ixpe_area_cm2(energy_kev: Array) -> Array:
    """The three DUs' on-axis area. Only its shape matters, and that barely changes with date."""
    total = np.zeros(len(energy_kev))
    for number in (1, 2, 3):
        files = dated_files(installed_caldb(), "arf", number, gray=False)
        table = read_response(files[min(files, key=lambda mjd: abs(mjd - UNDATED_MJD))], "arf")
        total += np.interp(energy_kev, table.energies_kev, table.values, left=0.0, right=0.0)
    return total


def _weighted_photons(
    source: ChandraEvents,
    arf: PathLike,
    band_kev: tuple[float, float],
    exposure_map: PathLike | None,
    exclude: RegionLike | None,
) -> _Photons:
    chandra_area = read_chandra_area(arf, band_kev)
    keep = (source.energy_kev >= band_kev[0]) & (source.energy_kev < band_kev[1])
    if not keep.any():
        raise IXPEError(
            f"{source.path} has no events in {band_kev[0]:g}-{band_kev[1]:g} keV; its energies run "
            f"from {source.energy_kev.min():.3g} to {source.energy_kev.max():.3g} keV."
        )
    excluded = None if exclude is None else source.region(exclude)
    if excluded is not None:
        inside = excluded.contains(source.east, source.north)
        if not inside.any():
            raise IXPEError(
                f"exclude ({excluded.description}) holds no event of {source.path}. Check its "
                "coordinates: physical ones belong to one event list."
            )
        keep &= ~inside
    energy = source.energy_kev[keep]
    return _Photons(
        source.east[keep],
        source.north[keep],
        _ixpe_area_cm2(energy) / np.interp(energy, *chandra_area),
        source,
        None if exposure_map is None else read_chandra_exposure(exposure_map),
        excluded,
    )


def _pixels_over(source: ChandraEvents, covered: Region | None, size: float) -> _Pixels:
    low, high = np.reshape(source.footprint.bounds, (2, 2)).T
    if covered is not None:
        low, high = np.maximum(low, covered.bounds[::2]), np.minimum(high, covered.bounds[1::2])
        if (low >= high).any():
            raise IXPEError(f"The {covered.description} is off the chips of {source.path}.")
    first, last = np.floor(low / size), np.floor(high / size) + 1
    if np.prod(last - first) > _MAX_PIXELS:
        raise IXPEError(
            f"{source.path} would give more than 4096 x 4096 pixels. Give a region or a larger "
            "pixel."
        )
    east, north = (size * np.arange(a, b + 1) for a, b in zip(first, last, strict=True))
    return _Pixels(east, north, size)


def _background_per_arcsec2(photons: _Photons, region: Region) -> float:
    """The mean weight per arcsec^2. It is mostly particles, so the exposure is not divided out."""
    sides = np.reshape(region.bounds, (2, 2))
    steps = (np.arange(_BACKGROUND_SAMPLES_ACROSS) + 0.5) / _BACKGROUND_SAMPLES_ACROSS
    east, north = np.meshgrid(*(low + (high - low) * steps for low, high in sides))
    inside = region.contains(east, north)
    if photons.excluded is not None:
        inside &= ~photons.excluded.contains(east, north)
    area = (photons.exposure(east[inside], north[inside]) > 0).sum() / east.size
    area *= np.prod(np.diff(sides))
    counted = region.contains(photons.east, photons.north)
    counted[counted] = photons.exposure(photons.east[counted], photons.north[counted]) > 0
    if counted.sum() < 10 or not area > 0:
        raise IXPEError(
            f"{Option('background_region')} ({region.description}) holds {counted.sum()} exposed "
            f"events of {photons.source.path} in the band. Draw a larger one, on the chips."
        )
    return float(photons.weight[counted].sum() / area)


def _excluded_share(excluded: Region | None, pixels: _Pixels) -> Array:
    east, north = pixels.centres()
    share = np.zeros(east.shape)
    if excluded is not None:
        (east_min, east_max, north_min, north_max), size = excluded.bounds, pixels.size
        near = (east > east_min - size) & (east < east_max + size)
        near &= (north > north_min - size) & (north < north_max + size)
        steps = size * ((np.arange(_SAMPLES_ACROSS_PIXEL) + 0.5) / _SAMPLES_ACROSS_PIXEL - 0.5)
        east, north = east[near], north[near]
        hits = sum(excluded.contains(east + a, north + b).astype(int) for a in steps for b in steps)
        share[near] = hits / _SAMPLES_ACROSS_PIXEL**2
    return share


def _image(
    photons: _Photons, pixels: _Pixels, covered: Region | None, background: float, fill: bool
) -> tuple[Array, int]:
    """The brightness less `background` (per arcsec^2), in any unit, and its number of events."""
    centres, path = pixels.centres(), photons.source.path
    wanted = np.ones(centres[0].shape, bool) if covered is None else covered.contains(*centres)
    counts, exposure = pixels.binned(photons, None) * wanted, photons.exposure(*centres)
    if not counts.any():
        raise IXPEError(f"No event of {path} is left in the band. Check region and exclude.")
    if photons.exposure_map is None:
        exposure[counts > 0] = 1.0
    else:
        _check_overlap(photons.exposure_map, counts[exposure == 0].sum() / counts.sum(), path)
    seen = wanted & (exposure > 0)
    hole = _excluded_share(photons.excluded, pixels) * seen
    gross = pixels.binned(photons, photons.weight) * seen
    net = gross - background * pixels.size**2 * (seen - hole)
    noise = np.sqrt(pixels.binned(photons, photons.weight**2)[seen].sum())
    if background and not net.sum() > 3 * noise:
        raise IXPEError(
            f"Nothing significant is left of {path} once the background is subtracted. Put "
            f"{Option('background_region')} on empty sky, and region around the source."
        )
    if not background and covered is None and (share := flat_background_share(gross, seen)) > 0.2:
        warn(
            f"About {share:.0%} of the template from {path} looks like flat background, which "
            f"would be fitted as part of the source. Give {Option('background_region')}, and a "
            "region around the source."
        )
    net[seen] /= exposure[seen]
    if fill:
        net += hole * surrounding_brightness(net, seen - hole, counts * seen, hole > 0)
    image = without_negatives(net)
    if not image.any():
        raise IXPEError(f"The template from {path} is zero everywhere. Check the band and regions.")
    return image, int(counts[seen].sum())


def _check_overlap(exposure: ChandraExposure, lost: float, events: Path) -> None:
    message = (
        f"{lost:.0%} of the events of {events} lie where {exposure.path} has little or no exposure"
    )
    if lost > 0.9:
        raise IXPEError(f"{message}. Give the exposure map of this observation.")
    if lost > 0.05:
        warn(f"{message}; the template is zero there. Make a map that covers the source.")
