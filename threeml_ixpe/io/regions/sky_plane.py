"""The tangent plane in which all positions are held."""

from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from threeml_ixpe.typing import Array

ARCSEC_PER_RADIAN = 180 * 3600 / np.pi


@dataclass(frozen=True)
class SkyPlane:
    """Gnomonic (TAN) plane that touches the sky at an ICRS position.

    Coordinates are arcsec toward east and north. The projection is written out because a fit
    projects a source at every step, and a call to `astropy.wcs` costs more than the likelihood.
    """

    ra_deg: float
    dec_deg: float

    def to_plane(self, ra_deg: ArrayLike, dec_deg: ArrayLike) -> tuple[Array, Array]:
        """East and north in arcsec. The far hemisphere lands far outside any field."""
        turn = np.radians(np.asarray(ra_deg, float) - self.ra_deg)
        dec, dec0 = np.radians(np.asarray(dec_deg, float)), np.radians(self.dec_deg)
        toward_meridian = np.cos(dec) * np.cos(turn)
        depth = np.sin(dec0) * np.sin(dec) + np.cos(dec0) * toward_meridian
        east = np.cos(dec) * np.sin(turn)
        north = np.cos(dec0) * np.sin(dec) - np.sin(dec0) * toward_meridian
        behind = depth < 1e-6
        scale = ARCSEC_PER_RADIAN / np.where(behind, 1.0, depth)
        return np.where(behind, 1e12, east * scale), np.where(behind, 1e12, north * scale)

    def to_sky(self, east_arcsec: ArrayLike, north_arcsec: ArrayLike) -> tuple[Array, Array]:
        """Right ascension in [0, 360) and declination, in degrees."""
        east = np.asarray(east_arcsec, float) / ARCSEC_PER_RADIAN
        north = np.asarray(north_arcsec, float) / ARCSEC_PER_RADIAN
        dec0 = np.radians(self.dec_deg)
        toward_meridian = np.cos(dec0) - north * np.sin(dec0)
        ra = (self.ra_deg + np.degrees(np.arctan2(east, toward_meridian))) % 360
        dec = np.arctan2(np.sin(dec0) + north * np.cos(dec0), np.hypot(east, toward_meridian))
        return ra, np.degrees(dec)

    def wcs(self, pixel_arcsec: float = 1.0, crpix: tuple[float, float] = (1.0, 1.0)) -> WCS:
        """WCS with east to the left. By default zero-based x is -east and y is north."""
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
        wcs.wcs.cunit = ["deg", "deg"]
        wcs.wcs.crval = [self.ra_deg, self.dec_deg]
        wcs.wcs.crpix = list(crpix)
        wcs.wcs.cdelt = [-pixel_arcsec / 3600, pixel_arcsec / 3600]
        wcs.wcs.lonpole = 180.0
        wcs.wcs.radesys = "ICRS"
        return wcs


def reproject(east: Array, north: Array, old: SkyPlane, new: SkyPlane) -> tuple[Array, Array]:
    """Positions in the plane `old`, as arcsec in the plane `new`."""
    return (east, north) if old == new else new.to_plane(*old.to_sky(east, north))


@dataclass(frozen=True)
class PixelFrame:
    """The column WCS of a file's X and Y; pixels count from 1."""

    plane: SkyPlane
    reference_pixel: tuple[float, float] = (299.0, 299.0)
    pixel_deg: tuple[float, float] = (-0.00072222, 0.00072222)

    def to_plane(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """East and north in arcsec, in `self.plane`."""
        east = (np.asarray(x, float) - self.reference_pixel[0]) * (3600 * self.pixel_deg[0])
        north = (np.asarray(y, float) - self.reference_pixel[1]) * (3600 * self.pixel_deg[1])
        return east, north

    def to_pixel(self, east_arcsec: ArrayLike, north_arcsec: ArrayLike) -> tuple[Array, Array]:
        """X and Y of a position in `self.plane`."""
        x = np.asarray(east_arcsec, float) / (3600 * self.pixel_deg[0]) + self.reference_pixel[0]
        y = np.asarray(north_arcsec, float) / (3600 * self.pixel_deg[1]) + self.reference_pixel[1]
        return x, y


@dataclass(frozen=True)
class PixelGrid:
    """Square pixels, numbered row by row from the south-west corner.

    `east_arcsec` and `north_arcsec` are the centre of the first, in `plane`.
    """

    plane: SkyPlane
    east_arcsec: float
    north_arcsec: float
    pixel_arcsec: float
    shape: tuple[int, int]

    def to_sky(self, pixel: int) -> tuple[Array, Array]:
        """The RA and Dec of a pixel's centre, in degrees."""
        row, column = divmod(pixel, self.shape[1])
        size = self.pixel_arcsec
        return self.plane.to_sky(self.east_arcsec + size * column, self.north_arcsec + size * row)

    def centres(self) -> tuple[Array, Array]:
        """East and north of all pixels."""
        rows, columns = np.indices(self.shape).reshape(2, -1) * self.pixel_arcsec
        return self.east_arcsec + columns, self.north_arcsec + rows

    def index_of(self, east: Array, north: Array, clips: bool = False) -> Array:
        """The pixel of each point; beyond the grid -1, or with `clips` the nearest."""
        offsets = np.array([north - self.north_arcsec, east - self.east_arcsec])
        places = np.floor(offsets / self.pixel_arcsec + 0.5).astype(int)
        nearest = np.clip(places, 0, np.array(self.shape)[:, None] - 1)
        index = nearest[0] * self.shape[1] + nearest[1]
        return np.where(clips | (places == nearest).all(axis=0), index, -1)

    def as_image(self, values: Array) -> Array:
        """One value for each pixel, as an image with east to the left."""
        return values.reshape(self.shape)[:, ::-1]

    def wcs(self) -> WCS:
        """The coordinates of such an image."""
        size = self.pixel_arcsec
        reference = self.shape[1] + self.east_arcsec / size, 1 - self.north_arcsec / size
        return self.plane.wcs(size, reference)
