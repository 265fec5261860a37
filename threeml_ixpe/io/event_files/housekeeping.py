"""Read the files that go with the events: attitude, eclipses, orbit and exposure maps."""

from pathlib import Path

import numpy as np

from threeml_ixpe.data.events import DetectorData, ExposureMap, Roll
from threeml_ixpe.data.good_times import merge_intervals
from threeml_ixpe.data.solar_system import SpacecraftOrbit, barycentric_delay_s
from threeml_ixpe.errors import DeferredWarnings, IXPEError
from threeml_ixpe.io import headers
from threeml_ixpe.io.event_files.discovery import (
    find_attitude_files,
    find_eclipse_files,
    find_exposure_maps,
    find_orbit_files,
)
from threeml_ixpe.io.fits_tables import open_fits
from threeml_ixpe.io.headers import (
    image_frame,
    number,
)
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.typing import Array

_LARGEST_ROLL_SPREAD_DEG = 5.0
# Longer than any eclipse, so rows this far apart have sunlight between them.
_LONGEST_ECLIPSE_S = 2400.0
# Closer rows of the orbit add nothing, and no spacecraft lies outside these radii.
_ORBIT_STEP_S, _ORBIT_RADII_M = 10.0, (6.4e6, 8e6)


def read_attitude(
    event_path: Path, barycentred_at: tuple[float, float] | None, deferred: DeferredWarnings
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
        rolls = [Roll(*_time_span(path, barycentred_at), angle) for path, angle in found]
    except IXPEError as error:
        message = "An attitude file cannot be read, so the position angle is unknown."
        deferred.add(message, event_path, str(error))
        return None, ()
    return None, tuple(sorted(rolls, key=lambda roll: roll.start))


def _time_span(path: Path, barycentred_at: tuple[float, float] | None) -> tuple[float, float]:
    with open_fits(path) as file:
        for hdu in file.hdus():
            start, stop = (number(hdu.keywords, name) for name in ("TSTART", "TSTOP"))
            if start is not None and stop is not None:
                if barycentred_at is None or headers.is_barycentred(hdu.keywords):
                    return start, stop
                delays = barycentric_delay_s(np.array([start, stop]), barycentred_at)
                return start + delays[0], stop + delays[1]
    raise IXPEError(f"{path} has no TSTART and TSTOP, so its segment is not known.")


def read_eclipses(
    unit: DetectorData, target_deg: tuple[float, float], deferred: DeferredWarnings
) -> Array | None:
    """From the housekeeping files, on the clock of the DU's events; None without them."""
    assert unit.path is not None
    try:
        found = [_eclipses_in(path, unit, target_deg) for path in find_eclipse_files(unit.path)]
    except IXPEError as error:
        message = "A housekeeping file cannot be read, so eclipses are looked for in the events."
        deferred.add(message, unit.path, str(error))
        return None
    return merge_intervals(np.vstack(found)) if found else None


def _eclipses_in(path: Path, unit: DetectorData, target_deg: tuple[float, float]) -> Array:
    with open_fits(path) as file:
        if (table := file.table("HK")) is None:
            raise IXPEError(f"{path} has no HK table.")
        time, to_sun, to_eclipse = table.read(["TIME", "ADSEC2SUN", "ADSEC2ECL"]).values()
        header = file.primary.keywords | table.keywords
    rows = np.argsort(time, kind="stable")[: np.isfinite(time).sum()]
    time, is_dark = time[rows], ((to_sun < 0) & (to_eclipse >= 0))[rows]
    time = time + headers.time_offset_s(header, path)
    if len(time) and unit.barycentred and not headers.is_barycentred(header):
        time = time + barycentric_delay_s(time, target_deg)
    is_dark = is_dark[:-1] & is_dark[1:] & (np.diff(time) < _LONGEST_ECLIPSE_S)
    return merge_intervals(np.column_stack([time[:-1], time[1:]])[is_dark])


def read_orbit(event_path: Path, deferred: DeferredWarnings) -> SpacecraftOrbit | None:
    """Of all orbit files together; None without any."""
    try:
        found = list(map(_orbit_rows, find_orbit_files(event_path)))
    except IXPEError as error:
        message = "An orbit file cannot be used, so any barycentring is from the Earth's centre."
        deferred.add(message, event_path, str(error))
        return None
    if not found:
        return None
    rows = np.vstack(found)
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    steps = rows[:, 0] // _ORBIT_STEP_S
    is_last = np.r_[np.diff(rows[:, 0]) > _ORBIT_STEP_S, True]
    rows = rows[np.r_[True, np.diff(steps) > 0] | is_last]
    return SpacecraftOrbit(rows[:, 0], rows[:, 1:])


def _orbit_rows(path: Path) -> Array:
    """Time, X, Y and Z, without the rows that are zero."""
    with open_fits(path) as file:
        if (table := file.table("ORBIT")) is None:
            raise IXPEError(f"{path} has no ORBIT table.")
        rows = np.column_stack(list(table.read(["TIME", "X", "Y", "Z"]).values())).astype(float)
        header = file.primary.keywords | table.keywords
    if headers.is_barycentred(header):
        raise IXPEError(f"{path} has itself been barycentred. Use the archive's.")
    radii, (low, high) = np.linalg.norm(rows[:, 1:], axis=1), _ORBIT_RADII_M
    rows = rows[(low < radii) & (radii < high) & np.isfinite(rows[:, 0])]
    if not len(rows):
        raise IXPEError(f"{path} holds no position of a low orbit, in metres.")
    rows[:, 0] += headers.time_offset_s(header, path)
    return rows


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
