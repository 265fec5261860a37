"""An area of the sky, from a region file or from `regions` objects."""

import logging
import operator
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import regions
from numpy.typing import ArrayLike

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.regions.shapes import (
    Bounds,
    Combination,
    Outside,
    Polygon,
    Reprojected,
    Shape,
    as_points,
    at_pixel,
    check_vertices,
    pixels_to_plane,
    without,
)
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane
from threeml_ixpe.io.regions.text import MAX_SHAPES, ShapeList, parse_region_text, read_region_text
from threeml_ixpe.typing import Array, RegionLike

_log = logging.getLogger(__name__)

_RULES: dict[object, Literal["and", "or", "xor"]] = {
    operator.and_: "and",
    operator.or_: "or",
    operator.xor: "xor",
}
# Text regions are points too.
_NO_AREA = (
    regions.PointSkyRegion,
    regions.PointPixelRegion,
    regions.LineSkyRegion,
    regions.LinePixelRegion,
)
_CIRCLES = regions.CirclePixelRegion, regions.CircleAnnulusPixelRegion
_ELLIPSES = regions.EllipsePixelRegion, regions.EllipseAnnulusPixelRegion
_RECTANGLES = regions.RectanglePixelRegion, regions.RectangleAnnulusPixelRegion

MAX_HALF_WIDTH_ARCSEC = 1800.0
_CHUNK = 2**14
_N_PROBES = 2**14


def convert_region_objects(region: RegionLike, plane: SkyPlane, frame: PixelFrame | None) -> Shape:
    """One region or several; those with ``meta["include"]`` false are exclusions."""
    members = list(region) if isinstance(region, Iterable | regions.Regions) else [region]
    if len(members) > MAX_SHAPES:
        raise IXPEError(f"A region can have at most {MAX_SHAPES} shapes.")
    shapes = ShapeList()
    for member in members:
        if not isinstance(member, regions.Region):
            raise IXPEError(
                "region must be the path of a DS9 or CIAO file, or objects of the regions "
                f"package, not {member!r}."
            )
        if isinstance(member, _NO_AREA):
            _log.info("Passing over a %s, which has no area", type(member).__name__)
        else:
            shapes.add(_convert(member, plane, frame))
    return shapes.combined("The list of regions")


def _convert(region: regions.Region, plane: SkyPlane, frame: PixelFrame | None) -> Shape:
    is_included = region.meta.get("include", True)
    if isinstance(region, regions.CompoundSkyRegion | regions.CompoundPixelRegion):
        parts = (_convert(region.region1, plane, frame), _convert(region.region2, plane, frame))
        shape: Shape = Combination(_RULES[region.operator], parts)
        # A compound inherits its first member's meta, which has been applied already.
        is_included = is_included or not region.region1.meta.get("include", True)
    elif isinstance(region, regions.SkyRegion):
        arcsec_pixels = PixelFrame(plane, (1.0, 1.0), (-1 / 3600, 1 / 3600))
        shape = _pixel_shape(region.to_pixel(plane.wcs()), plane, arcsec_pixels)
    elif frame is None:
        raise IXPEError("A region in pixels has no meaning here. Give a sky region.")
    else:
        shape = _pixel_shape(region, plane, frame)
    return shape if is_included else Outside(shape)


def _pixel_shape(region: regions.PixelRegion, plane: SkyPlane, frame: PixelFrame) -> Shape:
    # The regions package counts pixels from 0, and a PixelFrame from 1.
    if isinstance(region, regions.PolygonPixelRegion):
        check_vertices(len(region.vertices))
        corners = pixels_to_plane(plane, frame, region.vertices.x + 1, region.vertices.y + 1)
        return Polygon(as_points(corners))
    kind = type(region).__name__
    if isinstance(region, _NO_AREA):
        raise IXPEError(f"A {kind} cannot be fitted within. Use a shape with an area.")
    if not isinstance(region, _CIRCLES + _ELLIPSES + _RECTANGLES):
        raise IXPEError(f"A {kind} is not supported. Use a polygon.")
    place = at_pixel(plane, frame, region.center.x + 1, region.center.y + 1)
    if isinstance(region, regions.CirclePixelRegion):
        return place.ellipse(region.radius, region.radius)
    if isinstance(region, regions.CircleAnnulusPixelRegion):
        return place.annulus(region.inner_radius, region.outer_radius)

    def outline(width: float, height: float) -> Shape:
        angle_deg = region.angle.to_value("deg")
        if isinstance(region, _ELLIPSES):
            return place.ellipse(width / 2, height / 2, angle_deg)
        return place.box(width, height, angle_deg)

    if isinstance(region, regions.EllipsePixelRegion | regions.RectanglePixelRegion):
        return outline(region.width, region.height)
    outer = outline(region.outer_width, region.outer_height)
    return without(outer, outline(region.inner_width, region.inner_height))


@dataclass(frozen=True)
class Region:
    """An area of a sky plane.

    Attributes
    ----------
    bounds : (east_min, east_max, north_min, north_max)
        Arcsec in `plane`; the region lies within them.
    description : str
        A few words for summaries and messages.
    """

    plane: SkyPlane
    shape: Shape
    bounds: Bounds
    description: str

    def contains(self, east: ArrayLike, north: ArrayLike) -> Array:
        """Which positions, in arcsec in `plane`, lie inside. The arguments are broadcast."""
        # Buffering keeps the float64 temporaries small enough to stay in the cache.
        with np.nditer(
            [np.asarray(east), np.asarray(north), None],
            flags=["buffered", "external_loop", "zerosize_ok"],
            op_flags=[["readonly"], ["readonly"], ["writeonly", "allocate"]],
            op_dtypes=[np.float64, np.float64, np.bool_],
            buffersize=_CHUNK,
        ) as chunks:
            for east_part, north_part, inside in chunks:
                inside[...] = self.shape.contains(east_part, north_part)  # type: ignore
            return chunks.operands[2]


def make_region_in(
    plane: SkyPlane, frame: PixelFrame | None, region: RegionLike | Region, mjd: float | None = None
) -> Region:
    """A region file or `regions` objects, in any plane.

    `frame` places image and physical coordinates; without one they are refused.
    """
    if isinstance(region, Region):
        if region.plane == plane:
            return region
        return bounded_region(
            plane, Reprojected(region.shape, region.plane, plane), region.description
        )
    if isinstance(region, str | os.PathLike):
        path = Path(os.path.expanduser(region))
        shape = parse_region_text(read_region_text(path), plane, frame, str(path), mjd=mjd)
        description = f"region {path}"
    else:
        shape = convert_region_objects(region, plane, frame)
        description = f"region given as {type(region).__name__}"
    result = bounded_region(plane, shape, description)
    east_min, east_max, north_min, north_max = result.bounds
    if 0 < max(east_max - east_min, north_max - north_min) < 2:
        raise IXPEError(
            f"The {description} is under 2 arcsec across. If its numbers are degrees, write "
            "'fk5' above them."
        )
    if not any(result.contains(*probe_points(part.bounds)).any() for part in _bounded_parts(shape)):
        raise IXPEError(f"The {description} has no area, or its exclusions cover all of it.")
    return result


def bounded_region(plane: SkyPlane, shape: Shape, description: str) -> Region:
    """A shape as a region, unless it is far wider than the field."""
    east_min, east_max, north_min, north_max = map(float, shape.bounds)
    half_width = max(east_max - east_min, north_max - north_min) / 2
    if not half_width <= MAX_HALF_WIDTH_ARCSEC * (1 + 1e-3):
        raise IXPEError(
            f"The {description} has a half-width of {half_width:.6g} arcsec; the limit is "
            f"{MAX_HALF_WIDTH_ARCSEC:g}, and IXPE's field ends near 400. Check its units: in a "
            "DS9 file on the sky, a size with no unit is in degrees."
        )
    return Region(plane, shape, (east_min, east_max, north_min, north_max), description)


def _bounded_parts(shape: Shape) -> list[Shape]:
    """The shape and its bounded members, so that a small one is not missed among large ones."""
    members = shape.parts if isinstance(shape, Combination) else ()
    own = [shape] if np.isfinite(shape.bounds).all() else []
    return own + [part for member in members for part in _bounded_parts(member)]


def probe_points(bounds: Bounds) -> tuple[Array, Array]:
    """East and north of a fixed random scatter within the bounds."""
    east, north = np.random.default_rng(0).random((2, _N_PROBES))
    return bounds[0] + east * (bounds[1] - bounds[0]), bounds[2] + north * (bounds[3] - bounds[2])
