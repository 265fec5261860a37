"""The part of an observation's sky whose events are used."""

import numpy as np
from astropy.units import Quantity

from threeml_ixpe.data.events import Observation
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.prior_cuts.recorded import kept_area
from threeml_ixpe.io.regions.region import Region, bounded_region, make_region_in, probe_points
from threeml_ixpe.io.regions.shapes import Combination, Inset, Point, circle, without
from threeml_ixpe.quantities import as_arcsec, as_radec
from threeml_ixpe.typing import AngleLike, PositionLike, RegionLike

DEFAULT_RADIUS_ARCSEC = 200.0
# IXPE's half-power radius is 13 arcsec, so a smaller plain number was meant in another unit.
_LEAST_PLAIN_RADIUS_ARCSEC = 5.0
# One pixel, since a cut may have been made on whole pixels.
_CUT_MARGIN_ARCSEC = 2.6


def make_region(
    observation: Observation,
    *,
    center: PositionLike | None = None,
    radius: AngleLike | None = None,
    region: RegionLike | Region | None = None,
    inner_radius: AngleLike | None = None,
) -> Region:
    """A circle, an annulus or any region, in the observation's plane.

    Parameters
    ----------
    center : (ra, dec) in degrees or SkyCoord, optional
        By default the target.
    radius, inner_radius : float or Quantity, optional
        Arcsec; by default 200 and 0. With neither, the circle is limited to the extraction region
        that the files record, if that holds the centre.
    region : path, `regions` object or list of them, or Region, optional
        In place of the circle. Pixel coordinates are the X and Y of the first detector unit.
    """
    plane = observation.plane
    if region is not None:
        if not (center is None and radius is None and inner_radius is None):
            raise IXPEError("Give either region, or center and radius, but not both.")
        unit = observation.detectors[0]
        return make_region_in(plane, unit.frame, region, unit.mjd_range and unit.mjd_range[0])
    ra, dec = observation.target_deg if center is None else as_radec(center)
    outer = DEFAULT_RADIUS_ARCSEC if radius is None else _radius_arcsec(radius, "radius")
    inner = 0.0 if inner_radius is None else _radius_arcsec(inner_radius, "inner_radius")
    if outer <= inner:
        least = f"inner_radius ({inner:g} arcsec)" if inner else "zero"
        raise IXPEError(f"radius ({outer:g} arcsec) must be larger than {least}.")
    east, north = map(float, plane.to_plane(ra, dec))
    disc = circle(east, north, outer)
    shape = without(disc, circle(east, north, inner)) if inner else disc
    size = f"annulus of {inner:g} to {outer:g}" if inner else f"circle of radius {outer:g}"
    whole = bounded_region(plane, shape, f"{size} arcsec at ({ra:.5f}, {dec:.5f})")
    if radius is None and inner_radius is None:
        return _within_extraction(whole, (east, north), observation)
    return whole


def _within_extraction(region: Region, center: Point, observation: Observation) -> Region:
    """The part of a region that every file holds."""
    areas = dict.fromkeys(kept_area(unit, region.plane) for unit in observation.detectors)
    probes = np.array(probe_points(region.bounds))
    probes = probes[:, region.contains(*probes)]
    limits = [
        Inset(area, _CUT_MARGIN_ARCSEC)
        for area in areas
        if area is not None and not area.contains(*probes).all()
    ]
    shape = Combination("and", (region.shape, *limits))
    # If the files lack the centre, as background files do, check_prior_cuts refuses the region.
    if not limits or not shape.contains(*np.reshape(center, (2, 1))).all():
        return region
    return bounded_region(
        region.plane, shape, f"{region.description}, within the files' extraction region"
    )


def _radius_arcsec(value: AngleLike, what: str) -> float:
    arcsec = as_arcsec(value, what)
    if arcsec < 0:
        raise IXPEError(f"{what} cannot be negative: {value!r}.")
    if 0 < arcsec < _LEAST_PLAIN_RADIUS_ARCSEC and not isinstance(value, Quantity):
        raise IXPEError(
            f"{what}={value!r} looks like degrees or arcmin, but a plain number is arcsec. Give "
            f"arcsec, or a Quantity such as {arcsec:g} * u.deg."
        )
    return arcsec
