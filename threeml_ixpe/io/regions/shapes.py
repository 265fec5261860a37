"""Shapes in a sky plane. Coordinates are arcsec toward east and north."""

from dataclasses import dataclass
from functools import reduce
from typing import Literal, TypeAlias

import numpy as np
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from numpy.typing import ArrayLike

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane, reproject
from threeml_ixpe.typing import Array

#: (east_min, east_max, north_min, north_max)
Bounds: TypeAlias = tuple[float, float, float, float]
Point: TypeAlias = tuple[float, float]
MAX_VERTICES = 10_000
_EVERYWHERE: Bounds = (-np.inf, np.inf, -np.inf, np.inf)


@dataclass(frozen=True)
class Ellipse:
    """The points center + a first_axis + b second_axis with a^2 + b^2 <= 1."""

    center: Point
    first_axis: Point
    second_axis: Point

    @property
    def bounds(self) -> Bounds:
        """Least and greatest east, then north."""
        (east, north), (wide, high) = self.center, np.hypot(self.first_axis, self.second_axis)
        return east - wide, east + wide, north - high, north + high

    def contains(self, east: Array, north: Array) -> Array:
        """Which points lie inside."""
        (a, c), (b, d) = self.first_axis, self.second_axis
        east, north = east - self.center[0], north - self.center[1]
        if b == c == 0 and abs(a) == abs(d):  # a circle
            return east * east + north * north <= a * a
        return (d * east - b * north) ** 2 + (a * north - c * east) ** 2 <= (a * d - b * c) ** 2


@dataclass(frozen=True)
class Polygon:
    """The inside of a closed path, by the even-odd rule."""

    vertices: tuple[Point, ...]

    @property
    def bounds(self) -> Bounds:
        """Least and greatest east, then north."""
        east, north = zip(*self.vertices, strict=True)
        return min(east), max(east), min(north), max(north)

    def contains(self, east: Array, north: Array) -> Array:
        """Which points lie inside."""
        inside = np.zeros(east.shape, bool)
        ends = self.vertices[1:] + self.vertices[:1]
        for (e1, n1), (e2, n2) in zip(self.vertices, ends, strict=True):
            if n1 != n2:
                crossing = e1 + (north - n1) * ((e2 - e1) / (n2 - n1))
                inside ^= ((north < n1) != (north < n2)) & (east < crossing)
        return inside


@dataclass(frozen=True)
class Outside:
    """Everything but a shape."""

    shape: "Shape"

    @property
    def bounds(self) -> Bounds:
        """Unbounded."""
        return _EVERYWHERE

    def contains(self, east: Array, north: Array) -> Array:
        """Which points lie outside the shape."""
        return ~self.shape.contains(east, north)


@dataclass(frozen=True)
class Combination:
    """The points in all of the parts, in any of them, or in an odd number."""

    rule: Literal["and", "or", "xor"]
    parts: tuple["Shape", ...]

    @property
    def bounds(self) -> Bounds:
        """Least and greatest east, then north."""
        low, high = (max, min) if self.rule == "and" else (min, max)
        edges = list(zip(*(part.bounds for part in self.parts), strict=True))
        return low(edges[0]), high(edges[1]), low(edges[2]), high(edges[3])

    def contains(self, east: Array, north: Array) -> Array:
        """Which points lie inside."""
        join = {"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor}[self.rule]
        return reduce(join, (part.contains(east, north) for part in self.parts))


@dataclass(frozen=True)
class Reprojected:
    """A shape drawn in one plane, seen from another."""

    shape: "Shape"
    drawn_in: SkyPlane
    seen_in: SkyPlane

    @property
    def bounds(self) -> Bounds:
        """Those of the projected corners, since straight lines stay straight between planes."""
        east, north = np.meshgrid(self.shape.bounds[:2], self.shape.bounds[2:])
        east, north = reproject(east, north, self.drawn_in, self.seen_in)
        return east.min(), east.max(), north.min(), north.max()

    def contains(self, east: Array, north: Array) -> Array:
        """Which points lie inside."""
        return self.shape.contains(*reproject(east, north, self.seen_in, self.drawn_in))


@dataclass(frozen=True)
class Inset:
    """The points of a shape that lie `margin` arcsec inside it, as tested in eight directions."""

    shape: "Shape"
    margin: float

    @property
    def bounds(self) -> Bounds:
        """Those of the whole shape."""
        return self.shape.bounds

    def contains(self, east: Array, north: Array) -> Array:
        """Which points lie inside."""
        inside = self.shape.contains(east, north)
        for step in self.margin * np.exp(0.25j * np.pi * np.arange(8)):
            inside = inside & self.shape.contains(east + step.real, north + step.imag)
        return inside


Shape: TypeAlias = Ellipse | Polygon | Outside | Combination | Reprojected | Inset


def circle(east: float, north: float, radius: float) -> Ellipse:
    """A circle."""
    return Ellipse((east, north), (radius, 0.0), (0.0, radius))


def without(shape: Shape, *holes: Shape) -> Shape:
    """A shape less some others."""
    return Combination("and", (shape, *map(Outside, holes))) if holes else shape


def union(*shapes: Shape) -> Shape:
    """The points in any of the shapes."""
    return shapes[0] if len(shapes) == 1 else Combination("or", shapes)


@dataclass(frozen=True, eq=False)
class Placement:
    """A shape's centre, and the unit vectors of its own x and y (`steps`), in the plane.

    Angles are degrees from x toward y. On the sky, x is west, y is north and the unit is arcsec.
    """

    center: Array
    steps: Array

    def _offsets(self, local: ArrayLike, angle_deg: float) -> Array:
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        return np.asarray(local, float) @ np.array([[cos, sin], [-sin, cos]]) @ self.steps

    def ellipse(self, half_width: float, half_height: float, angle_deg: float = 0.0) -> Shape:
        """An ellipse about the centre."""
        _require_positive(half_width, half_height)
        axes = self._offsets([[half_width, 0], [0, half_height]], angle_deg)
        return Ellipse(*as_points([self.center, *axes]))

    def box(self, width: float, height: float, angle_deg: float = 0.0) -> Shape:
        """A rectangle about the centre."""
        _require_positive(width, height)
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [width / 2, height / 2]
        return Polygon(as_points(self.center + self._offsets(corners, angle_deg)))

    def annulus(self, inner: float, outer: float) -> Shape:
        """A ring about the centre; a disc if `inner` is zero."""
        if not 0 <= inner < outer:
            raise IXPEError("the radii of an annulus must rise from the inner to the outer")
        disc = self.ellipse(outer, outer)
        return without(disc, self.ellipse(inner, inner)) if inner else disc

    def sector(self, inner: float, outer: float, start_deg: float, stop_deg: float) -> Shape:
        """The part of a ring from one angle counterclockwise to another."""
        ring, sweep = self.annulus(inner, outer), (stop_deg - start_deg) % 360
        if min(sweep, 360 - sweep) < 1e-3:
            return ring
        angles = np.radians(np.linspace(0, sweep, 9))
        rim = 1.1 * outer * np.column_stack([np.cos(angles), np.sin(angles)])
        wedge = self.center + self._offsets([[0, 0], *rim], start_deg)
        return Combination("and", (ring, Polygon(as_points(wedge))))


def as_points(points: ArrayLike) -> tuple[Point, ...]:
    """Rows of an array as hashable pairs."""
    return tuple((float(east), float(north)) for east, north in np.asarray(points))


def check_vertices(count: int) -> None:
    """Each costs a pass over the events."""
    if count > MAX_VERTICES:
        raise IXPEError(f"a polygon can have at most {MAX_VERTICES:,} vertices, not {count:,}")


def _require_positive(*sizes: float) -> None:
    if not min(sizes) > 0:
        raise IXPEError("a shape's size must be positive")


def pixels_to_plane(plane: SkyPlane, frame: PixelFrame, x: ArrayLike, y: ArrayLike) -> Array:
    """Rows of (east, north) for pixels that count from 1."""
    return np.column_stack(reproject(*frame.to_plane(x, y), frame.plane, plane))


def sky_to_plane(plane: SkyPlane, system: str, lon_deg: ArrayLike, lat_deg: ArrayLike) -> Array:
    """Rows of (east, north) for positions in astropy's frame, or on the ecliptic of "J2000"."""
    if system != "icrs":
        frame = BarycentricMeanEcliptic(equinox=system) if system.startswith("J") else system
        icrs = SkyCoord(lon_deg, lat_deg, unit="deg", frame=frame).icrs
        lon_deg, lat_deg = icrs.ra.deg, icrs.dec.deg
    return np.column_stack(plane.to_plane(lon_deg, lat_deg))


def at_pixel(plane: SkyPlane, frame: PixelFrame, x: float, y: float) -> Placement:
    """The placement of a shape whose sizes are in pixels."""
    if frame.plane == plane:
        steps = 3600 * np.diag(frame.pixel_deg)
        return Placement(pixels_to_plane(plane, frame, x, y)[0], steps)
    return _from_points(pixels_to_plane(plane, frame, [x, x + 1, x], [y, y, y + 1]))


def at_sky(plane: SkyPlane, system: str, lon_deg: float, lat_deg: float) -> Placement:
    """The placement of a shape whose sizes are in arcsec and whose angles follow `system`."""
    lon, lat = SkyPlane(lon_deg, lat_deg).to_sky([0, -1, 0], [0, 0, 1])
    return _from_points(sky_to_plane(plane, system, lon, lat))


def _from_points(points: Array) -> Placement:
    """The placement given by a centre and the points one unit from it along x and y."""
    center, steps = points[0], points[1:] - points[0]
    # The far hemisphere projects to a single point, where any orientation will do.
    return Placement(center, steps if steps.any() else np.diag([-1.0, 1.0]))
