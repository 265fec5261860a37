"""Read Chandra's event lists, ARFs and exposure maps, and write a template."""

import bz2
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area
from scipy.spatial import ConvexHull, QhullError

from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.io.fits_tables import FitsFile, Table, open_fits
from threeml_ixpe.io.fits_writing import write_primary
from threeml_ixpe.io.headers import column_frame, image_frame
from threeml_ixpe.io.regions.region import Region, make_region_in
from threeml_ixpe.io.regions.shapes import Polygon, Shape, union
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane
from threeml_ixpe.io.regions.text import read_region_text
from threeml_ixpe.typing import Array, PathLike, RegionLike

_EVT2_ADVICE = "Give an ACIS Level-2 event list, such as acisf00754_repro_evt2.fits."
_KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0}
# Below this share of the best exposure, dividing by it would mostly amplify noise.
_MIN_EXPOSURE = 0.1
# Astropy, which reads the template for astromodels, expects such a name to be compressed.
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


@dataclass(frozen=True, eq=False)
class ChandraEvents:
    """Events in arcsec in `frame.plane`. `footprint` is the sky that the chips saw."""

    path: Path
    frame: PixelFrame
    east: Array
    north: Array
    energy_kev: Array
    footprint: Shape

    def region(self, region: RegionLike) -> Region:
        """A region in sky coordinates, or in this list's physical ones."""
        if isinstance(region, str | os.PathLike):
            text = read_region_text(Path(region).expanduser())
            if re.search(r"(^|;)\s*image\s*(;|$)", text, re.IGNORECASE | re.MULTILINE):
                raise IXPEError(
                    f"{region} is in image coordinates, which depend on how the events were "
                    "binned for display. Save it in physical or fk5 coordinates."
                )
        return make_region_in(self.frame.plane, self.frame, region)


def _refuse_other_missions(file: FitsFile, table: Table, advice: str) -> None:
    mission = str((file.primary.keywords | table.keywords).get("TELESCOP", "")).strip()
    if mission.upper() not in ("CHANDRA", "AXAF", ""):
        raise IXPEError(f"{file.path} is from {mission}, not from Chandra. {advice}")


def _kev_per_unit(table: Table, column: str, default: str) -> float:
    unit = str(table.keywords.get(f"TUNIT{table.columns[column].number}", "")).strip() or default
    if unit.lower() not in _KEV_PER_UNIT:
        raise IXPEError(f"{table.file.path} gives {column} in {unit!r}. It must be eV or keV.")
    return _KEV_PER_UNIT[unit.lower()]


def read_chandra_events(path: PathLike) -> ChandraEvents:
    """An ACIS event list, gzipped or not."""
    with open_fits(path) as file:
        table = file.table("EVENTS")
        if table is None:
            raise IXPEError(f"{file.path} has no EVENTS table. {_EVT2_ADVICE}")
        _refuse_other_missions(file, table, _EVT2_ADVICE)
        if "ENERGY" not in table.columns:
            raise IXPEError(f"{file.path} has no energy column (HRC measures none). {_EVT2_ADVICE}")
        columns = table.read(["X", "Y", "ENERGY", *({"CCD_ID"} & table.columns.keys())])
        frame = column_frame(table)
        energy = columns["ENERGY"] * _kev_per_unit(table, "ENERGY", "eV")
    east, north = frame.to_plane(columns["X"], columns["Y"])
    good = np.isfinite(east + north + energy)
    east, north, chips = east[good], north[good], columns.get("CCD_ID", np.zeros(len(good)))[good]
    outlines = [_outline(east[chips == chip], north[chips == chip]) for chip in np.unique(chips)]
    if not any(outlines):
        raise IXPEError(
            f"{file.path} has too few events ({len(east)}) for an image. {_EVT2_ADVICE}"
        )
    footprint = union(*(outline for outline in outlines if outline))
    return ChandraEvents(file.path, frame, east, north, energy[good], footprint)


def _outline(east: Array, north: Array) -> Polygon | None:
    try:
        corners = ConvexHull(np.column_stack([east, north])).vertices
    except QhullError:
        return None
    return Polygon(tuple(zip(east[corners].tolist(), north[corners].tolist(), strict=True)))


def read_chandra_area(path: PathLike, band_kev: tuple[float, float]) -> tuple[Array, Array]:
    """Energies in keV and areas in cm^2 of an ARF, which must be positive over the band."""
    advice = "Give the ARF of the Chandra observation, as specextract makes it."
    with open_fits(path) as file:
        table = file.table("SPECRESP")
        if table is None:
            raise IXPEError(f"{file.path} has no SPECRESP table, so it is not an ARF. {advice}")
        _refuse_other_missions(file, table, advice)
        low, high, area = table.read(["ENERG_LO", "ENERG_HI", "SPECRESP"]).values()
        low, high = (edge.ravel() * _kev_per_unit(table, "ENERG_LO", "keV") for edge in (low, high))
    order = np.argsort(low)
    low, high, area = low[order], high[order], area.ravel()[order].astype(float)
    used = (high > band_kev[0]) & (low < band_kev[1])
    covers = used.any() and low[0] <= band_kev[0] + 1e-4 and high[-1] >= band_kev[1] - 1e-4
    if not (covers and (area[used] > 0).all()):
        raise IXPEError(
            f"{file.path} has no positive area over all of {band_kev[0]:g}-{band_kev[1]:g} keV. "
            f"Narrow {Option('energy_range')}, or give another ARF."
        )
    return (low + high)[used] / 2, area[used]


@dataclass(frozen=True, eq=False)
class ChandraExposure:
    """An exposure map relative to its peak; zero where it is too low to use."""

    path: Path
    frame: PixelFrame
    image: Array

    def at(self, plane: SkyPlane, east: Array, north: Array) -> Array:
        """The nearest pixel's value; zero off the map."""
        x, y = np.rint(self.frame.to_pixel(*self.frame.plane.to_plane(*plane.to_sky(east, north))))
        rows, columns = self.image.shape
        inside = (x >= 1) & (x <= columns) & (y >= 1) & (y <= rows)
        values = np.zeros(x.shape)
        values[inside] = self.image[y[inside].astype(int) - 1, x[inside].astype(int) - 1]
        return values


def read_chandra_exposure(path: PathLike) -> ChandraExposure:
    """An exposure map as fluximage or mkexpmap writes it, in any unit."""
    with open_fits(path) as file:
        images = (hdu for hdu in file.hdus() if hdu.data_bytes and "TFIELDS" not in hdu.keywords)
        hdu = next(images, None)
        if hdu is None:
            raise IXPEError(f"{file.path} holds no image. Give an exposure map from fluximage.")
        image = np.nan_to_num(file.image(hdu), nan=0.0, posinf=0.0, neginf=0.0)
        frame = image_frame(hdu.keywords, file.path)
    if not image.max() > 0:
        raise IXPEError(f"The exposure map {file.path} is zero everywhere. Make it again.")
    image /= image.max()
    return ChandraExposure(file.path, frame, np.where(image >= _MIN_EXPOSURE, image, 0.0))


def write_template(path: Path, image: Array, wcs: WCS, cards: Mapping[str, Any]) -> None:
    """Write a non-negative image without its empty margins, scaled to integrate to 1 over sr."""
    rows, columns = (np.flatnonzero(image.any(axis=axis)) for axis in (1, 0))
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    pixel_sr = proj_plane_pixel_area(wcs) * np.radians(1) ** 2
    header = wcs[box].to_header(relax=True)
    header.update({"BUNIT": "sr-1", **cards})
    brightness = image[box] / (image.sum(dtype=float) * pixel_sr)
    stream = io.BytesIO()
    write_primary(stream, header, brightness)
    compress = _COMPRESSORS.get(path.suffix)
    path.write_bytes(compress(stream.getvalue()) if compress else stream.getvalue())
