"""A polarization field from two FITS images, of q and u or of degree and angle."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy import ndimage

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.fits_tables import open_with_astropy
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.typing import Array, PathLike


@dataclass(frozen=True, eq=False)
class FieldMap:
    """q + iu in each pixel, with zero where the maps have no value."""

    origin: str
    stokes: Array
    has_value: Array
    wcs: WCS
    largest_degree: float

    def at(self, plane: SkyPlane, east: Array, north: Array) -> Array:
        """Interpolated linearly among the pixels that have a value; NaN elsewhere."""
        x, y = self.wcs.world_to_pixel(SkyCoord(*plane.to_sky(east, north), unit="deg"))
        where = np.nan_to_num([y, x], nan=-9.0)
        sums, shares = (
            ndimage.map_coordinates(image, where, order=1, mode="grid-constant")
            for image in (self.stokes, self.has_value)
        )
        return np.where(shares >= 0.25, sums / np.maximum(shares, 0.25), np.nan)


def _read(path: Path) -> tuple[Array, WCS, str]:
    """The image, its WCS and its BUNIT. Radio maps have further axes of length 1."""
    with open_with_astropy(path) as hdus:
        hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.data is not None), hdus[0])
        wcs, shape = WCS(hdu.header, fix=False), np.shape(hdu.data)
        if not wcs.has_celestial or len(shape) < 2 or np.prod(shape[:-2]) != 1 or wcs.wcs.lng > 1:
            raise IXPEError(f"{path} must hold one two-dimensional image with a celestial WCS.")
        image, unit = np.array(hdu.data, float).reshape(shape[-2:]), hdu.header.get("BUNIT", "")
    if wcs.wcs.lngtyp != "RA":
        raise IXPEError(
            f"{path} is in {wcs.wcs.lngtyp} and {wcs.wcs.lattyp}, so its angles may be measured "
            "from that frame's north. Reproject it to RA and Dec, and turn the angles with it."
        )
    return image, wcs.celestial, str(unit).strip().lower()


def unit_of_angles(path: PathLike, asked: str | None) -> str:
    """As asked, or from BUNIT, or "deg" if the values are too large for "rad"."""
    image, _, unit = _read(Path(path))
    if asked is not None:
        if asked not in ("deg", "rad"):
            raise IXPEError(f'angle_unit must be "deg" or "rad"; got {asked!r}.')
        return asked
    if unit.startswith(("deg", "rad")):
        return unit[:3]
    if np.abs(np.nan_to_num(image)).max() <= 2 * np.pi + 1e-3:
        raise IXPEError(
            f"The angles in {path} could be degrees or radians, and it has no BUNIT that says. "
            'Pass angle_unit="deg" or "rad".'
        )
    return "deg"


def load_field(first: str, second: str, form: str) -> FieldMap:
    """`form` is "stokes" for q and u, or else the unit of the second map's angles."""
    try:
        stamps = tuple(Path(path).stat().st_mtime_ns for path in (first, second))
    except OSError as error:
        raise IXPEError(
            f"Cannot read the polarization map {error.filename}: {error.strerror}. A model keeps "
            "only the maps' paths, so put the file there, or call polarization_field again."
        ) from error
    return _loaded(Path(first), Path(second), form, stamps)


@lru_cache(maxsize=4)
def _loaded(first: Path, second: Path, form: str, stamps: tuple[int, ...]) -> FieldMap:
    (one, wcs, one_unit), (other, other_wcs, other_unit) = _read(first), _read(second)
    corners = ([0, one.shape[1], 0], [0, 0, one.shape[0]])
    apart = wcs.pixel_to_world(*corners).separation(other_wcs.pixel_to_world(*corners))
    if one.shape != other.shape or (apart > 0.1 * units.arcsec).any():
        raise IXPEError(
            f"{first} and {second} have different pixels. Reproject one onto the other."
        )
    one, other = (
        image / 100 if unit in ("%", "percent") else image
        for image, unit in ((one, one_unit), (other, other_unit))
    )
    with np.errstate(invalid="ignore"):
        if form == "stokes":
            stokes = one + 1j * other
        else:
            stokes = one * np.exp(2j * (np.radians(other) if form == "deg" else other))
    has_value = np.isfinite(stokes)
    stokes = np.where(has_value, stokes, 0)
    largest = float(np.abs(stokes).max())
    if not 0 < largest <= 1 + 1e-6:
        raise IXPEError(
            f"The largest degree in {first} and {second} is {largest:.4g}, but degrees are "
            "fractions above 0 and up to 1. Divide Stokes Q and U by I, or percent by 100, and set "
            "noisy pixels to NaN."
        )
    return FieldMap(str(first), stokes, has_value.astype(float), wcs, largest)
