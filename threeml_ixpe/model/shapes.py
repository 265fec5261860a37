"""A source's position or spatial shape as points on the sky."""

import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from astromodels import (
    Asymm_Gaussian_on_sphere,
    Disk_on_sphere,
    Ellipse_on_sphere,
    Function2D,
    FunctionMeta,
    Gaussian_on_sphere,
    PointSource,
    SpatialTemplate_2D,
)
from astromodels.core.memoization import use_astromodels_memoization
from astropy.coordinates import SkyCoord
from astropy.wcs.utils import proj_plane_pixel_area, proj_plane_pixel_scales
from scipy.special import roots_legendre

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.io.regions.sky_plane import ARCSEC_PER_RADIAN, SkyPlane
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.functions.patterns import Pattern
from threeml_ixpe.model.units import model_energy_per_kev, require_degrees
from threeml_ixpe.private_api import template_image
from threeml_ixpe.typing import Array

_SPACING_ARCSEC = 2.9
_AREA_PER_POINT_ARCSEC2 = 5.0
_CORE_POINTS = 3000.0

MAX_TEMPLATE_PIXELS = 8192**2
_TEMPLATE_SPACING_ARCSEC = 1.5
_MOST_PARTS = 8

# A 3-D shape is taken at these energies, and interpolated between them.
SHAPE_ENERGIES_KEV = np.array([1.0, 1.6, 2.0, 2.5, 3.1, 3.9, 4.9, 6.2, 7.8, 12.0])
_GAUSSIAN_EXTENT_SIGMA = 6.0
_LARGEST_SCALED_ARCSEC = 900.0
# A bright point's wings matter from farther away than a faint shape's outskirts do.
_POINT_REACH_ARCSEC = 700.0
# Shape class: the parameter that is its size, and whether it is a Gaussian.
_SCALED_SHAPES = {
    Disk_on_sphere: ("radius", False),
    Ellipse_on_sphere: ("a", False),
    Gaussian_on_sphere: ("sigma", True),
    Asymm_Gaussian_on_sphere: ("a", True),
}


@dataclass(frozen=True, eq=False)
class SkyPoints:
    """Point sources, in the observation's plane, that add up to a shape.

    `flux` is each one's share of the spectrum: shape (points,), or (points, energies) for a
    shape that depends on energy.
    """

    east: Array
    north: Array
    flux: Array


@dataclass(frozen=True)
class Field:
    """The part of the plane from which light is modelled, as a circle in arcsec."""

    east: float
    north: float
    radius: float


def _count(length_arcsec: float, least: int, most: int) -> int:
    # Powers of two, so that a fit of the size seldom changes the count.
    needed = max(length_arcsec / _SPACING_ARCSEC, 1.0)
    return int(np.clip(2 ** np.ceil(np.log2(needed)), least, most))


@lru_cache(maxsize=8)
def _unit_disk(n_rings: int, n_spokes: int) -> tuple[Array, Array, Array]:
    roots, weights = roots_legendre(n_rings)
    radius = (roots[:, None] + 1) / 2
    angle = 2 * np.pi * (np.arange(n_spokes) + 0.5 * (np.arange(n_rings)[:, None] % 2)) / n_spokes
    area = np.repeat(weights * radius[:, 0], n_spokes)
    return (radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel(), area / area.sum()


def unit_disk(radius_arcsec: float) -> tuple[Array, Array, Array]:
    """x, y and area shares in the unit disk, dense enough to be scaled to `radius_arcsec`.

    Points that move with a shape's edge make the likelihood smooth in its size; a fixed grid
    would make it a staircase.
    """
    return _unit_disk(_count(1.6 * radius_arcsec, 32, 256), _count(6.3 * radius_arcsec, 64, 1024))


@lru_cache(maxsize=2)
def _spiral(n_points: int) -> tuple[Array, Array, Array]:
    def area_within(count: Array) -> Array:
        return _AREA_PER_POINT_ARCSEC2 * count**3 / (count + _CORE_POINTS) ** 2

    index = np.arange(n_points, dtype=float)
    radius = np.sqrt(area_within(index + 0.5) / np.pi)
    angle = index * np.pi * (3 - np.sqrt(5))
    area = np.diff(area_within(np.arange(n_points + 1.0)))
    return radius * np.cos(angle), radius * np.sin(angle), area


def spiral(radius_arcsec: float) -> tuple[Array, Array, Array]:
    """Offsets in arcsec and areas of a sunflower spiral that covers a circle.

    No two points share a radius, so thin rings are resolved, and they crowd toward the centre,
    so cusps and very small shapes are.
    """
    needed = np.pi * radius_arcsec**2 / _AREA_PER_POINT_ARCSEC2 + 2 * _CORE_POINTS
    return _spiral(int(np.ceil(needed / 50_000) * 50_000))


# A `SpatialTemplate_2D` as points on the sky.
#
# The image is read through its own WCS. astromodels' evaluation truncates pixel coordinates, which
# would shift the template by half a pixel.


def _checked_image(shape: Any, source_name: str) -> tuple[Array, Any]:
    image, wcs = template_image(shape)
    where = f"The template of source {source_name} ({shape.fits_file.value})"
    if image.ndim != 2 or not wcs.has_celestial or wcs.naxis != 2:
        raise IXPEError(f"{where} must be a two-dimensional image with a celestial WCS.")
    if image.size > MAX_TEMPLATE_PIXELS:
        raise IXPEError(f"{where} has more than 8192 x 8192 pixels. Crop or rebin it.")
    for bad, kind in ((~np.isfinite(image), "NaN or infinite"), (image < 0, "negative")):
        if bad.any():
            raise IXPEError(f"{where} has {bad.sum()} {kind} pixels. Set them to zero.")
    total = image.sum(dtype=float) * proj_plane_pixel_area(wcs) * np.radians(1) ** 2
    if not total:
        raise IXPEError(f"{where} is zero everywhere.")
    if abs(total - 1) > 0.01:
        warn(
            f"{where} integrates to {total:.4g}, not 1, so the source's flux is its spectrum times "
            "that. Templates are per steradian: divide by the sum times a pixel's solid angle."
        )
    return image, wcs


def _in_plane(wcs: Any, plane: SkyPlane, x: Array, y: Array) -> Array:
    sky = wcs.pixel_to_world(x, y).icrs
    return np.array(plane.to_plane(sky.ra.deg, sky.dec.deg))


def _pixels_at(wcs: Any, plane: SkyPlane, east: Array, north: Array) -> Array:
    return np.array(wcs.world_to_pixel(SkyCoord(*plane.to_sky(east, north), unit="deg")))


def template_points(shape: Any, source_name: str, plane: SkyPlane, field: Field) -> SkyPoints:
    """The template's light within the field, for K = 1."""
    return image_points(*_checked_image(shape, source_name), plane, field)


def image_points(image: Array, wcs: Any, plane: SkyPlane, field: Field) -> SkyPoints:
    """The light of an image that is per steradian, within the field."""
    parts = int(np.ceil(3600 * proj_plane_pixel_scales(wcs).max() / _TEMPLATE_SPACING_ARCSEC))
    if parts > _MOST_PARTS:
        east, north, flux = _sampled(image, wcs, plane, field)
    else:
        east, north, flux = _subdivided(image, wcs, plane, field, parts)
    keep = (np.hypot(east - field.east, north - field.north) < field.radius) & (flux > 0)
    return SkyPoints(east[keep], north[keep], flux[keep] / ARCSEC_PER_RADIAN**2)


def _sampled(image: Array, wcs: Any, plane: SkyPlane, field: Field) -> tuple[Array, ...]:
    """Large pixels, each split so finely that it is cheaper to look them up from a grid."""
    rows, columns = np.nonzero(image)
    lit = _in_plane(wcs, plane, columns.astype(float), rows.astype(float))
    pixel_arcsec = 3600 * proj_plane_pixel_scales(wcs).max()
    centre = np.array([field.east, field.north])
    low = np.maximum(np.nanmin(lit, axis=1) - pixel_arcsec, centre - field.radius)
    high = np.minimum(np.nanmax(lit, axis=1) + pixel_arcsec, centre + field.radius)
    step = np.clip(np.sqrt(np.prod(np.abs(high - low))) / 700, 0.1, _TEMPLATE_SPACING_ARCSEC)
    axes = [np.arange(start + step / 2, stop, step) for start, stop in zip(low, high, strict=True)]
    east, north = (grid.ravel() for grid in np.meshgrid(*axes))
    x, y = np.rint(_pixels_at(wcs, plane, east, north))
    inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    return (
        east[inside],
        north[inside],
        image[y[inside].astype(int), x[inside].astype(int)] * step**2,
    )


def _subdivided(
    image: Array, wcs: Any, plane: SkyPlane, field: Field, parts: int
) -> tuple[Array, ...]:
    """Small pixels, each as parts x parts points; very small ones merged at their centroid."""
    turn = np.linspace(0, 2 * np.pi, 32)
    rim = _pixels_at(
        wcs,
        plane,
        field.east + field.radius * np.cos(turn),
        field.north + field.radius * np.sin(turn),
    )
    if not np.isfinite(rim).all():
        return np.zeros(0), np.zeros(0), np.zeros(0)
    x0, y0 = np.maximum(np.floor(rim.min(axis=1)) - 2, 0).astype(int)
    x1, y1 = np.maximum(np.ceil(rim.max(axis=1)) + 3, 0).astype(int)
    rows, columns = np.nonzero(image[y0:y1, x0:x1])
    x, y, value = (
        columns + float(x0),
        rows + float(y0),
        image[rows + y0, columns + x0].astype(float),
    )
    merge = int(1.0 / (3600 * proj_plane_pixel_scales(wcs).max()))
    if merge > 1:
        block = (rows // merge) * (image.shape[1] // merge + 1) + columns // merge
        total, x_sum, y_sum = (np.bincount(block, value * factor) for factor in (1.0, x, y))
        lit = total > 0
        x, y, value = x_sum[lit] / total[lit], y_sum[lit] / total[lit], total[lit]
    centre = _in_plane(wcs, plane, x, y)
    along_x = (_in_plane(wcs, plane, x + 0.25, y) - centre) * 4
    along_y = (_in_plane(wcs, plane, x, y + 0.25) - centre) * 4
    flux = value * np.abs(along_x[0] * along_y[1] - along_x[1] * along_y[0])
    steps = (np.arange(parts) + 0.5) / parts - 0.5
    dx, dy = (grid.ravel() for grid in np.meshgrid(steps, steps))
    east, north = centre[..., None] + along_x[..., None] * dx + along_y[..., None] * dy
    return east.ravel(), north.ravel(), np.repeat(flux / parts**2, parts**2)


class PointCloud(Function2D, metaclass=FunctionMeta):
    r"""
    description :
        Points in one observation's plane, for the package's own fits; it cannot be saved

    parameters :
        unused :
            desc : astromodels needs one parameter
            initial value : 1
            fix : yes
    """

    points: SkyPoints

    def _set_units(self, x_unit: Any, y_unit: Any, z_unit: Any) -> None:
        """It has no parameter with a unit."""

    def evaluate(self, x: Any, y: Any, unused: Any) -> Any:
        raise IXPEError("A cloud of points has no surface brightness.")


class SkyShape:
    """Where a point or extended source's light comes from, before the PSF.

    With a `pattern` it stands for the one component that has that polarization.
    """

    def __init__(
        self, source: Any, plane: SkyPlane, field: Field, pattern: Pattern | None = None
    ) -> None:
        self.name, self.pattern = source.name, pattern
        self.is_point = isinstance(source, PointSource)
        self.node = source.position if self.is_point else source.spatial_shape
        self.dependencies = Dependencies([self.node])
        self.inputs = Dependencies([self.node, *(pattern.inputs if pattern else ())])
        self.depends_on_energy = not self.is_point and self.node.n_dim == 3
        self._plane, self._field = plane, field
        self._template: tuple[Any, int, SkyPoints] | None = None
        if not self.is_point:
            require_degrees()

    def points(self) -> SkyPoints:
        """The points for the current parameter values; none if the source is out of reach."""
        if self.is_point:
            east, north = self._plane.to_plane([self.node.get_ra()], [self.node.get_dec()])
            return self._within(east, north, np.ones(1), self._field.radius + _POINT_REACH_ARCSEC)
        if isinstance(self.node, PointCloud):
            return self.node.points
        if isinstance(self.node, SpatialTemplate_2D):
            return self._template_points()
        return self._scaled_points() or self._sampled_points()

    def pattern_at(self, points: SkyPoints) -> Array:
        """The factor on q + iu at each point."""
        if self.pattern is None:
            return np.ones(len(points.east))
        return self.pattern.at(self._plane, points.east, points.north)

    def share_off_field(self) -> float:
        """The share of the light that lies where a field's maps have no value."""
        if self.pattern is None or self.pattern.is_radial:
            return 0.0
        points = self.points()
        is_off = np.isnan(self.pattern.field.at(self._plane, points.east, points.north))
        return float(points.flux[is_off].sum() / (points.flux.sum() or 1.0))

    def _within(self, east: Array, north: Array, flux: Array, radius: float) -> SkyPoints:
        near = (east - self._field.east) ** 2 + (north - self._field.north) ** 2 < radius**2
        return SkyPoints(east[near], north[near], flux[near])

    def _template_points(self) -> SkyPoints:
        image = template_image(self.node)[0]
        checksum = zlib.adler32(np.ascontiguousarray(image).data)
        if (
            self._template is None
            or self._template[0] is not image
            or self._template[1] != checksum
        ):
            points = template_points(self.node, self.name, self._plane, self._field)
            self._template = image, checksum, points
        unit = self._template[2]
        return SkyPoints(unit.east, unit.north, unit.flux * self.node.K.value)

    def _scaled_points(self) -> SkyPoints | None:
        if type(self.node) not in _SCALED_SHAPES:
            return None
        size_name, is_gaussian = _SCALED_SHAPES[type(self.node)]
        values = {name: float(parameter.value) for name, parameter in self.node.parameters.items()}
        major = 3600 * abs(values[size_name]) * (_GAUSSIAN_EXTENT_SIGMA if is_gaussian else 1)
        if major > _LARGEST_SCALED_ARCSEC:
            return None
        x, y, flux = unit_disk(major)
        if is_gaussian:
            flux = flux * np.exp(-0.5 * _GAUSSIAN_EXTENT_SIGMA**2 * (x**2 + y**2))
        along, across = major * x, major * np.sqrt(max(1 - values.get("e", 0.0) ** 2, 0.0)) * y
        # astromodels measures theta from east through north.
        theta = np.radians(values.get("theta", 0.0))
        sky = SkyPlane(values["lon0"], values["lat0"]).to_sky(
            along * np.cos(theta) - across * np.sin(theta),
            along * np.sin(theta) + across * np.cos(theta),
        )
        return self._within(*self._plane.to_plane(*sky), flux / flux.sum(), self._field.radius)

    def _sampled_points(self) -> SkyPoints:
        field = self._field
        east, north, radius = field.east, field.north, field.radius
        parameters = self.node.parameters
        if "lon0" in parameters and "lat0" in parameters:
            own = self._plane.to_plane(parameters["lon0"].value, parameters["lat0"].value)
            distance = float(np.hypot(own[0] - east, own[1] - north))
            if distance < radius:
                east, north, radius = float(own[0]), float(own[1]), radius + distance
        if "maxr" in parameters and (east, north) != (field.east, field.north):
            radius = min(radius, 3700 * parameters["maxr"].value)
        x, y, area = spiral(radius)
        grid = self._within(x + east, y + north, area / ARCSEC_PER_RADIAN**2, field.radius)
        brightness = self._brightness(*self._plane.to_sky(grid.east, grid.north))
        lit = brightness.any(axis=1)
        flux = brightness[lit] * grid.flux[lit, None]
        return SkyPoints(
            grid.east[lit], grid.north[lit], flux if self.depends_on_energy else flux[:, 0]
        )

    def _brightness(self, ra: Array, dec: Array) -> Array:
        """Per steradian, shape (points, energies or 1)."""
        energies = [SHAPE_ENERGIES_KEV * model_energy_per_kev()] if self.depends_on_energy else []
        what = f"The spatial shape {self.node.name} of source {self.name}"
        try:
            with use_astromodels_memoization(False):
                values = np.asarray(self.node(ra, dec, *energies), float)
            values = values.reshape(len(ra), len(energies[0]) if energies else 1)
        except (TypeError, ValueError, IndexError, AttributeError, AssertionError) as error:
            raise IXPEError(
                f"{what} cannot be evaluated on arrays of RA and Dec in degrees ({error!r}). It "
                "must return one brightness for each position"
                + (" and energy, as an array (positions, energies)." if energies else ".")
            ) from error
        if not np.isfinite(values).all() or (values < 0).any():
            raise IXPEError(f"{what} is NaN or negative in the field. Check its parameters.")
        return values
