"""Read what other files say of an event file: its attitude, exposure map and lost WCS."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fits.table import Table, open_fits
from threeml_ixpe.observation.deferred_warnings import DeferredWarnings
from threeml_ixpe.observation.events import ExposureMap, Roll
from threeml_ixpe.observation.files.discovery import (
    find_archive_files,
    find_attitude_files,
    find_exposure_maps,
)
from threeml_ixpe.observation.headers import (
    column_frame,
    has_column_wcs,
    image_frame,
    level2_events,
    number,
)
from threeml_ixpe.regions.sky_plane import PixelFrame, SkyPlane

_log = logging.getLogger(__name__)

_LARGEST_ROLL_SPREAD_DEG = 5.0
_XPOBSSIM_REFERENCE_PIXEL = 300.5, 300.5
_STANDARD_WCS = (
    "X and Y have lost their WCS, so the standard one around RA_OBJ and DEC_OBJ is assumed. Any "
    "correction to the astrometry is lost. Put the archive's file beside it to use that WCS."
)


def read_attitude(
    event_path: Path, deferred: DeferredWarnings
) -> tuple[float | None, tuple[Roll, ...]]:
    """PADYN, or its mean over segments that agree; or else None and each segment's own."""
    found = []
    try:
        for path in find_attitude_files(event_path):
            with open_fits(path) as file:
                if (angle := number(file.primary.keywords, "PADYN")) is not None:
                    found.append((path, angle))
        if not found:
            return None, ()
        first = found[0][1]
        offsets = (np.array([angle for _, angle in found]) - first + np.pi) % (2 * np.pi) - np.pi
        if np.degrees(np.ptp(offsets)) <= _LARGEST_ROLL_SPREAD_DEG:
            return first + float(offsets.mean()) if len(found) > 1 else first, ()
        rolls = [Roll(*_time_span(path), angle) for path, angle in found]
    except IXPEError as error:
        message = "An attitude file cannot be read, so the position angle is unknown."
        deferred.add(message, event_path, str(error))
        return None, ()
    return None, tuple(sorted(rolls, key=lambda roll: roll.start))


def _time_span(path: Path) -> tuple[float, float]:
    with open_fits(path) as file:
        for hdu in file.hdus():
            start, stop = (number(hdu.keywords, name) for name in ("TSTART", "TSTOP"))
            if start is not None and stop is not None:
                return start, stop
    raise IXPEError(f"{path} has no TSTART and TSTOP, so its segment is not known.")


def read_column_frame(
    table: Table, header: Mapping[str, Any], deferred: DeferredWarnings
) -> PixelFrame:
    """The WCS of X and Y. If a tool dropped it: the archive file's, or else the standard one."""
    path = table.file.path
    if has_column_wcs(table):
        return column_frame(table)
    for original in find_archive_files(path):
        with suppress(IXPEError), open_fits(original) as file:
            frame = column_frame(level2_events(file))
            _log.info("%s has lost the WCS of X and Y; using that of %s", path, original)
            return column_frame(table, frame)
    ra, dec = number(header, "RA_OBJ"), number(header, "DEC_OBJ")
    if ra is None or dec is None:
        return column_frame(table)  # which names the missing keywords
    frame = PixelFrame(SkyPlane(ra, dec))
    if "xpobssim" in str(header.get("CREATOR")).lower():
        frame = replace(frame, reference_pixel=_XPOBSSIM_REFERENCE_PIXEL)
    deferred.add(_STANDARD_WCS, path, f"the target at pixel {frame.reference_pixel[0]:g}")
    return column_frame(table, frame)


def read_exposure_map(
    event_path: Path, plane: SkyPlane, deferred: DeferredWarnings
) -> ExposureMap | None:
    """The exposure map, summed over segments."""
    try:
        maps = [_map_in_seconds(path, plane) for path in find_exposure_maps(event_path)]
    except IXPEError as error:
        message = "An exposure map cannot be used, so the exposure is taken to be uniform."
        deferred.add(message, event_path, str(error))
        return None
    if not maps:
        return None
    seconds, frame = maps[0].relative, maps[0].frame
    for segment in maps[1:]:
        y, x = np.indices(seconds.shape) + 1
        seconds = seconds + segment.at(frame.plane, *frame.to_plane(x, y))
    # A high quantile, because with the maximum one stray pixel would scale every flux.
    full = np.quantile(seconds[seconds > 0], 0.999, method="higher")
    return ExposureMap((seconds / full).astype(np.float32), frame)


def _map_in_seconds(path: Path, plane: SkyPlane) -> ExposureMap:
    with open_fits(path) as file:
        hdu = next((hdu for hdu in file.hdus() if hdu.data_bytes), file.primary)
        seconds, frame = file.image(hdu), image_frame(hdu.keywords, path)
    seconds = np.where(np.isfinite(seconds) & (seconds > 0), seconds, 0.0)
    if not seconds.any():
        raise IXPEError(f"{path} holds no exposure.")
    if np.hypot(*plane.to_plane(frame.plane.ra_deg, frame.plane.dec_deg)) > 1800:
        raise IXPEError(f"{path} shows another part of the sky.")
    return ExposureMap(seconds, frame)
