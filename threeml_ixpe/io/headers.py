"""What an event file's headers say: its kind, its WCS and its time system."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from threeml_ixpe.data.events import DetectorData
from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.fits_tables import FitsFile, Table, is_structural
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane
from threeml_ixpe.typing import Array

# Our own keywords. The first marks the files that we wrote.
FORMAT_KEYWORD = "TIXPEFMT"
FORMAT_VERSION = 1
GUESSED_LIVE_TIME_KEYWORD = "LIVEGUES"  # the original file gave no live time
REGION_CUT_KEYWORD = "REGCUT"  # XSELECT's region tables, as CIAO text
XPOBSSIM_KEYWORD = "XPOBSSIM"  # xpobssim drew the events
APPLIED_CUTS_KEYWORD = "NTIMECUT"  # so many of the recorded time cuts are in the GTIs
UNCUT_GOOD_TIME_KEYWORD = "UNCUTGTI"  # the good time before those cuts
FILLED_WEIGHT_KEYWORD = "WMOMFILL"  # the column W_MOM is only a placeholder

COLUMN_WCS_NAMES = "TCTYP TCUNI TCRPX TCRVL TCDLT"
MJD_ZERO = datetime(1858, 11, 17)

_LEVEL2_COLUMNS = ("TIME", "PI", "X", "Y", "Q", "U")
_LEVEL2_ADVICE = "Give a Level-2 event file, such as event_l2/ixpe01002601_det1_evt2_v01.fits.gz."

PSF_NAMES = ("sky", "round", "caldb")
_PSF_KEYWORD, _LEAKAGE_KEYWORD, _GRAY_KEYWORD = "SIMPSF", "SIMLEAK", "SIMGRAY"
_LIVE_KEYWORD = "SIMLIVE"
_DRAWN_KEYWORDS = {
    "wing_level": "SIMWING",
    "wing_slope": "SIMWINGE",
    "leakage": "SIMLEAKA",
    "bkg_gradient": "SIMGRAD",
}


def number(keywords: Mapping[str, Any], name: str) -> float | None:
    """A keyword's value if it is a finite number, also one written as text."""
    try:
        value = float(str(keywords[name]).upper().replace("D", "E"))
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) else None


def events_table(file: FitsFile) -> Table | None:
    """The EVENTS table, or else one with Level 2's columns, since scripts often lose its name."""
    tables = (Table(file, hdu) for hdu in file.hdus() if hdu.is_table)
    return file.table("EVENTS") or next(
        (table for table in tables if set(_LEVEL2_COLUMNS) <= table.columns.keys()), None
    )


def level2_events(file: FitsFile) -> Table:
    """The events of an IXPE Level-2 file; any other kind of file is named and refused."""
    table = events_table(file)
    if table is None:
        names = [hdu.name for hdu in file.hdus()]
        kind = "a PHA spectrum" if "SPECTRUM" in names else "not an event list"
        kind += ", or truncated" if len(names) == 1 else ""
        raise IXPEError(f"{file.path} is {kind}: it holds {', '.join(names)}. {_LEVEL2_ADVICE}")
    keywords = file.primary.keywords | table.keywords
    mission = str(keywords.get("TELESCOP", "")).strip()
    if mission.upper() not in ("IXPE", ""):
        raise IXPEError(f"{file.path} holds events of {mission}, not of IXPE. {_LEVEL2_ADVICE}")
    has_stokes = {"Q", "U", "X", "Y", "PI"} <= table.columns.keys()
    if not has_stokes and ("PIX_PHAS" in table.columns or "1" in str(keywords.get("FILE_LVL"))):
        raise IXPEError(f"{file.path} is a Level-1 file. {_LEVEL2_ADVICE}")
    version = number(keywords, FORMAT_KEYWORD) or 0
    if version > FORMAT_VERSION:
        raise IXPEError(f"{file.path} is in format {version:g}. Upgrade threeml-ixpe to read it.")
    table.require(_LEVEL2_COLUMNS)
    return table


def plain_header(file: FitsFile, table: Table) -> dict[str, Any]:
    """Both headers less their structure, with their HISTORY lines as one text."""
    keywords = file.primary.keywords | table.keywords
    header = {name: value for name, value in keywords.items() if not is_structural(name)}
    if texts := [text for text in (file.primary.history, table.hdu.history) if text]:
        header["HISTORY"] = "\n".join(dict.fromkeys(texts))
    return header


def _sky_axes(table: Table) -> tuple[int, int]:
    return table.columns["X"].number, table.columns["Y"].number


def has_column_wcs(table: Table) -> bool:
    """Whether X and Y have their reference pixel, its position and the pixel's size."""
    names = (f"{name}{axis}" for name in ("TCRPX", "TCRVL", "TCDLT") for axis in _sky_axes(table))
    return all(number(table.keywords, name) is not None for name in names)


def wcs_cards(frame: PixelFrame, names: str, axes: tuple[int, int]) -> dict[str, Any]:
    """A frame's keywords. `names` are those of its type, unit, pixel, position and step."""
    sky = frame.plane.ra_deg, frame.plane.dec_deg
    values = ("RA---TAN", "DEC--TAN"), ("deg", "deg"), frame.reference_pixel, sky, frame.pixel_deg
    return {
        f"{name}{axis}": value
        for name, pair in zip(names.split(), values, strict=True)
        for axis, value in zip(axes, pair, strict=True)
    }


def column_frame(table: Table, default: PixelFrame | None = None) -> PixelFrame:
    """The WCS of the columns X and Y. `default` stands in for keywords that are missing."""
    axes, names = _sky_axes(table), (*COLUMN_WCS_NAMES.split(), "TCROT")
    defaults = {} if default is None else wcs_cards(default, COLUMN_WCS_NAMES, axes)
    return _frame(defaults | table.keywords, names, axes, table.file.path)


def image_frame(keywords: Mapping[str, Any], path: Path) -> PixelFrame:
    """The WCS of an image whose axes run along RA and Dec."""
    if any(number(keywords, name) for name in ("CD1_2", "CD2_1", "PC1_2", "PC2_1")):
        raise IXPEError(f"{path} has a rotated WCS, which IXPE's files never have.")
    steps = {
        f"CDELT{axis}": number(keywords, f"CD{axis}_{axis}")
        or (number(keywords, f"CDELT{axis}") or 0) * (number(keywords, f"PC{axis}_{axis}") or 1)
        for axis in (1, 2)
    }
    names = ("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT", "CROTA")
    return _frame({**keywords, **steps}, names, (1, 2), path)


def _frame(
    keywords: Mapping[str, Any], names: tuple[str, ...], axes: tuple[int, int], path: Path
) -> PixelFrame:
    """The frame that these WCS keywords describe. `names` lack the numbers of the `axes`."""
    kinds, units, pixels, values, steps, rotations = (
        [f"{name}{axis}" for axis in axes] for name in names
    )
    found = {name: number(keywords, name) for name in pixels + values + steps}
    if missing := [name for name, value in found.items() if value is None]:
        raise IXPEError(
            f"{path} has no WCS for X and Y ({', '.join(missing)} missing), so they cannot be "
            "placed on the sky. Copy these keywords from the file that it was made from."
        )
    x0, y0, ra, dec, dx, dy = (value or 0.0 for value in found.values())
    faults = [
        name
        for name, expected in zip(kinds, ("RA---TAN", "DEC--TAN"), strict=True)
        if str(keywords.get(name, expected)).strip().upper() != expected
    ]
    # Some tools put the column's own unit in TCUNI; the values are degrees all the same.
    faults += [n for n in units if not re.match(r"deg|pix|$", str(keywords.get(n, "")).lower())]
    faults += [name for name in rotations if number(keywords, name)]
    faults += [name for name in steps if not 1e-6 < abs(found[name] or 0) < 0.02]
    if abs(dec) > 90:
        faults.append(values[1])
    if faults:
        listed = ", ".join(f"{name} = {keywords[name]!r}" for name in faults)
        raise IXPEError(
            f"{path} has a WCS that cannot be used ({listed}). It must be RA---TAN and DEC--TAN, "
            "not rotated, in degrees."
        )
    return PixelFrame(SkyPlane(ra % 360, dec), (x0, y0), (dx, dy))


def sky_position(header: Mapping[str, Any], suffix: str, plane: SkyPlane) -> tuple[float, float]:
    """RA_<suffix> and DEC_<suffix>, or else the plane's reference point."""
    ra, dec = number(header, f"RA_{suffix}"), number(header, f"DEC_{suffix}")
    # Placeholders such as (0, 0) or -999 lie nowhere near the field.
    if ra is None or dec is None or abs(dec) > 90 or math.hypot(*plane.to_plane(ra, dec)) > 3600:
        return plane.ra_deg, plane.dec_deg
    return ra % 360, dec


def _reference_mjd(header: Mapping[str, Any]) -> float | None:
    whole = number(header, "MJDREFI")
    return number(header, "MJDREF") if whole is None else whole + (number(header, "MJDREFF") or 0)


def time_offset_s(header: Mapping[str, Any], path: Path) -> float:
    """What to add to a table's times to get mission seconds."""
    unit = str(header.get("TIMEUNIT", "s")).strip()
    if unit and not unit.lower().startswith("s"):
        raise IXPEError(f"{path} gives times in {unit!r} (TIMEUNIT). They must be in seconds.")
    days = (_reference_mjd(header) or MJD_REFERENCE) - MJD_REFERENCE
    # A smaller difference is IXPE's own reference date, rounded or without its fraction.
    reference_s = days * SECONDS_PER_DAY if abs(days) > 1e-3 else 0.0
    return (number(header, "TIMEZERO") or 0.0) + reference_s


def mjd_range(header: Mapping[str, Any], gti: Array) -> tuple[float, float] | None:
    """The first and last MJD, or None if the header has no date."""
    if _reference_mjd(header):
        first, last = MJD_REFERENCE + gti[[0, -1], [0, 1]] / SECONDS_PER_DAY
        return float(first), float(last)
    start, end = (_date_mjd(header, suffix) for suffix in ("OBS", "END"))
    return None if start is None else (start, max(start, end or start))


def _date_mjd(header: Mapping[str, Any], suffix: str) -> float | None:
    if mjd := number(header, f"MJD-{suffix}"):
        return mjd
    try:
        date = datetime.fromisoformat(str(header.get(f"DATE-{suffix}")).strip())
    except ValueError:
        return None
    return (date.replace(tzinfo=None) - MJD_ZERO) / timedelta(days=1)


def is_barycentred(header: Mapping[str, Any]) -> bool:
    """Whether times were moved to the solar system's barycentre."""
    system, place = (str(header.get(name)).strip().upper() for name in ("TIMESYS", "TIMEREF"))
    return system == "TDB" or place == "SOLARSYSTEM"


@dataclass(frozen=True)
class SimulationRecord:
    """How events were drawn. `gray_filter` is None where the file does not say.

    Attributes
    ----------
    drawn : mapping
        The calibration's values, by their keys in `instrument.calibration`. Older simulators, and
        others, record none: their telescope is as tabulated, and is fitted so.
    live_fraction : float
        Before any dead time that follows the events; 0 if the simulator has no such dead time.
    """

    psf: str
    leakage: bool
    gray_filter: bool | None
    simulator: str = "threeml-ixpe"
    drawn: Mapping[str, float] = field(default_factory=dict)
    live_fraction: float = 0.0

    def as_header(self) -> dict[str, str | bool | float | None]:
        """The keywords that `simulation_record` reads back."""
        return {
            "OBJECT": "simulation",
            "CREATOR": "threeml-ixpe simulate",
            _PSF_KEYWORD: self.psf,
            _LEAKAGE_KEYWORD: self.leakage,
            _GRAY_KEYWORD: self.gray_filter,
            _LIVE_KEYWORD: self.live_fraction,
            **{_DRAWN_KEYWORDS[key]: value for key, value in self.drawn.items()},
        }


def simulation_record(detector: DetectorData) -> SimulationRecord | None:
    """The record of a simulated detector unit; None for real data."""
    header = detector.header
    if detector.from_xpobssim:
        return SimulationRecord("caldb", False, None, "xpobssim", live_fraction=1.0)
    if _PSF_KEYWORD in header:
        values = [header.get(key) for key in (_PSF_KEYWORD, _LEAKAGE_KEYWORD, _GRAY_KEYWORD)]
        psf, leakage, gray = values
        if psf in PSF_NAMES and isinstance(leakage, bool) and isinstance(gray, bool):
            found = {key: number(header, name) for key, name in _DRAWN_KEYWORDS.items()}
            drawn = {key: value for key, value in found.items() if value is not None}
            live_fraction = number(header, _LIVE_KEYWORD) or 0.0
            return SimulationRecord(psf, leakage, gray, drawn=drawn, live_fraction=live_fraction)
        raise IXPEError(
            f"{detector.origin} has {_PSF_KEYWORD}, {_LEAKAGE_KEYWORD} and {_GRAY_KEYWORD} = "
            f"{values}, but they must be one of {PSF_NAMES} and two logical values. Mend them, or "
            "upgrade threeml-ixpe if a newer version drew the file."
        )
    # Version 0.1.0 kept no record. OBJECT tells its simulations from real data that it rewrote.
    is_ours = FORMAT_KEYWORD in header or str(header.get("CREATOR")).startswith("threeml-ixpe")
    if is_ours and header.get("OBJECT") == "simulation":
        return SimulationRecord("caldb", True, None, "threeml-ixpe 0.1.0")
    return None
