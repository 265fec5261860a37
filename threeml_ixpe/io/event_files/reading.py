"""Read an observation's Level-2 files."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from threeml_ixpe.data.barycentring import barycentred
from threeml_ixpe.data.events import DetectorData, Observation
from threeml_ixpe.data.good_times import total_length
from threeml_ixpe.data.ranges import stated_gti
from threeml_ixpe.errors import DeferredWarnings, IXPEError, warn
from threeml_ixpe.io import headers
from threeml_ixpe.io.event_files import live_time
from threeml_ixpe.io.event_files.discovery import (
    detector_number,
    find_archive_files,
    find_event_files,
    find_readme,
    observation_id,
)
from threeml_ixpe.io.event_files.event_rows import TAG_COLUMN, EventRows
from threeml_ixpe.io.event_files.housekeeping import (
    read_attitude,
    read_eclipses,
    read_exposure_map,
    read_orbit,
)
from threeml_ixpe.io.fits_tables import FitsFile, Table, open_fits
from threeml_ixpe.io.headers import (
    column_frame,
    has_column_wcs,
    level2_events,
    number,
)
from threeml_ixpe.io.prior_cuts.history import later_history
from threeml_ixpe.io.prior_cuts.recorded import region_tables_as_text, without_recorded_cuts
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane
from threeml_ixpe.quantities import as_radec, as_seconds
from threeml_ixpe.resources import require_memory
from threeml_ixpe.typing import DurationLike, PathLike, PositionLike

_log = logging.getLogger(__name__)

_XPOBSSIM_REFERENCE_PIXEL = 300.5, 300.5
_STANDARD_WCS = (
    "X and Y have lost their WCS, so the standard one around RA_OBJ and DEC_OBJ is assumed. Any "
    "correction to the astrometry is lost. Put the archive's file beside it to use that WCS."
)

#: An observation folder, its event_l2 folder, event files, or loaded events.
DataLike: TypeAlias = PathLike | Iterable[PathLike] | Observation


_ALWAYS_KEPT = ("PHASE", "NUM_PIX", "EVT_FRA", "TRK_BORD", TAG_COLUMN)
_SEPARATE_PLUGINS = "Each observation is a plugin of its own."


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


@dataclass(frozen=True, eq=False)
class _EventFile:
    """An open event file of which only the first headers have been read."""

    path: Path
    number: int
    table: Table
    header: dict[str, Any]
    frame: PixelFrame
    obs_id: str | None


def read_observation(
    data: DataLike,
    *,
    detectors: int | Iterable[int] | None = None,
    exposure: DurationLike | None = None,
    columns: Iterable[str] = (),
    optional_columns: Iterable[str] = (),
) -> Observation:
    """Load the events of one observation, with good times, attitude and exposure maps.

    Parameters
    ----------
    data : path, list of paths or Observation
        An observation folder, its `event_l2` folder, or Level-2 files, compressed or not. An
        `Observation` is returned with `detectors` and `exposure` applied.
    detectors : int or sequence of int, optional
        The detector units to keep, such as ``(1, 3)``. By default, all that are found.
    exposure : float or Quantity, optional
        The live time of each detector unit in seconds, in place of the header's.
    columns : sequence of str
        Further columns for `Events.extra`, under upper-case names. PHASE, NUM_PIX, EVT_FRA,
        TRK_BORD and BKG_TAG are kept without asking.
    optional_columns : sequence of str
        Likewise, for columns that a file may lack.

    Returns
    -------
    Observation
        Events are in the order of their files. Rows that cannot be used are dropped and counted
        in the log.

    Examples
    --------
    >>> folder = write_observation(data, "01002601")
    >>> read_observation(folder)
    <Observation ...: ... events in DU1, DU2, DU3>
    >>> read_observation(folder, detectors=(1, 3))
    <Observation ...: ... events in DU1, DU3>
    """
    wanted = _detector_numbers(detectors)
    exposure_s = None if exposure is None else as_seconds(exposure, "exposure")
    if exposure_s is not None and exposure_s <= 0:
        raise IXPEError(f"exposure must be positive, not {exposure!r}.")
    required, optional = _upper(columns), _upper(optional_columns)
    if isinstance(data, Observation):
        return _narrowed(data, wanted, exposure_s, required)
    deferred = DeferredWarnings()
    with ExitStack() as stack:
        opened = [stack.enter_context(open_fits(path)) for path in find_event_files(data)]
        files = [_event_file(file, deferred) for file in opened]
        _require_detectors(wanted, {file.number: str(file.path) for file in files})
        files = [file for file in files if wanted is None or file.number in wanted]
        files.sort(key=lambda file: file.number)
        _require_one_observation(files)
        for file in files:
            file.table.require(required)
        first, plane = files[0], files[0].frame.plane
        require_memory(sum(file.table.n_rows for file in files), str(first.path))
        names = list(dict.fromkeys([*required, *optional, *_ALWAYS_KEPT]))
        units = tuple(_read_detector(file, plane, names, exposure_s, deferred) for file in files)
    _compare_times(units, deferred)
    target_deg = headers.sky_position(first.header, "OBJ", plane)
    eclipses = read_eclipses(units[0], target_deg, deferred)
    orbit = read_orbit(first.path, deferred)
    deferred.warn()
    if readme := find_readme(first.path):
        warn(f"Read {readme}: that is where the archive lists an observation's known problems.")
    obs_id = next((file.obs_id for file in files if file.obs_id), None)
    return Observation(
        obs_id=obs_id or str(first.header.get("OBJECT") or first.path.name.split(".")[0]),
        plane=plane,
        target_deg=target_deg,
        pointing_deg=headers.sky_position(first.header, "PNT", plane),
        detectors=units,
        eclipses=eclipses,
        orbit=orbit,
    )


def barycenter(
    data: DataLike, center: PositionLike | None = None, *, planets: str = "DE430"
) -> Observation:
    """Move an observation's times to the solar system's barycentre, as barycorr does.

    The spacecraft's place is from the orbit files. Without them it is the Earth's centre, and you
    get a warning once a spin is fast enough for those 23 ms to matter. No network is used.

    Parameters
    ----------
    data : path, list of paths or Observation
        As for `read_observation`. Times that were barycentred for another position are corrected.
    center : (ra, dec) in degrees or SkyCoord, optional
        The source's position, which becomes the target; by default the target in the header.
    planets : {"DE430", "DE405"}
        JPL's planetary ephemeris. The headers' PLEPHEM records it.

    Returns
    -------
    Observation
        With events, good times, eclipses and segments in TDB. `write_observation` saves it.

    Examples
    --------
    >>> barycenter(data).detectors[0].header["PLEPHEM"]
    'JPL-DE430'
    """
    observation = read_observation(data)
    place = observation.target_deg if center is None else as_radec(center)
    return barycentred(observation, place, planets)


def _upper(names: Iterable[str]) -> list[str]:
    return [name.strip().upper() for name in ([names] if isinstance(names, str) else names)]


def _detector_numbers(detectors: int | Iterable[int] | None) -> set[int] | None:
    if detectors is None:
        return None
    numbers = list(detectors) if isinstance(detectors, Iterable) else [detectors]
    if not numbers or not all(isinstance(n, Integral) and n in (1, 2, 3) for n in numbers):
        raise IXPEError(f"detectors must be numbers from 1 to 3, such as (1, 3): {detectors!r}.")
    return set(numbers)


def _require_detectors(wanted: set[int] | None, found: dict[int, str]) -> None:
    if missing := sorted((wanted or set()) - found.keys()):
        listed = ", ".join(f"DU{number} ({origin})" for number, origin in sorted(found.items()))
        raise IXPEError(f"detectors asks for DU{missing[0]}, but the data hold only {listed}.")


def _narrowed(
    observation: Observation, wanted: set[int] | None, exposure_s: float | None, columns: list[str]
) -> Observation:
    """Apply the options of `read_observation` to events that are already in memory."""
    _require_detectors(wanted, {unit.number: unit.origin for unit in observation.detectors})
    units = [unit for unit in observation.detectors if wanted is None or unit.number in wanted]
    for index, unit in enumerate(units):
        if missing := [name for name in columns if name not in unit.events.extra]:
            raise IXPEError(
                f"{unit.origin} was loaded without the column {', '.join(missing)}. Read it with "
                f"read_observation(..., columns={missing})."
            )
        if exposure_s is not None:
            header = dict(unit.header)
            header.pop(headers.GUESSED_LIVE_TIME_KEYWORD, None)
            live_s = live_time.after_recorded_cuts_s(exposure_s, unit.good_times, header)
            units[index] = replace(unit, live_time_s=live_s, header=header)
    if wanted is None and exposure_s is None:
        return observation
    return replace(observation, detectors=tuple(units))


def _event_file(file: FitsFile, deferred: DeferredWarnings) -> _EventFile:
    table = headers.level2_events(file)
    header = headers.plain_header(file, table)
    frame = read_column_frame(table, header, deferred)
    number = detector_number(header, file.path)
    if number is None:
        raise IXPEError(
            f"{file.path} does not say which detector unit it is from (DETNAM is "
            f"{header.get('DETNAM')!r}). Set DETNAM to DU1, DU2 or DU3; do not merge the units."
        )
    return _EventFile(file.path, number, table, header, frame, observation_id(header, file.path))


def _require_one_observation(files: Sequence[_EventFile]) -> None:
    for index, second in enumerate(files):
        for first in files[:index]:
            both = f"{first.path} and {second.path}"
            if first.obs_id and second.obs_id and first.obs_id != second.obs_id:
                raise IXPEError(
                    f"{both} are different observations ({first.obs_id} and {second.obs_id}). "
                    + _SEPARATE_PLUGINS
                )
            if first.number == second.number:
                raise IXPEError(
                    f"{both} are both from DU{first.number}, so events could be counted twice. "
                    "Give one file for each unit; parts of an observation are separate plugins."
                )
            other = second.frame.plane
            if np.hypot(*first.frame.plane.to_plane(other.ra_deg, other.dec_deg)) > 900:
                raise IXPEError(f"{both} show different parts of the sky. {_SEPARATE_PLUGINS}")


def _compare_times(units: Sequence[DetectorData], deferred: DeferredWarnings) -> None:
    early = min(units, key=lambda unit: unit.good_times[-1, 1])
    late = max(units, key=lambda unit: unit.good_times[0, 0])
    if late.good_times[0, 0] > early.good_times[-1, 1]:
        raise IXPEError(
            f"{early.origin} ends before {late.origin} starts, so they are different "
            f"observations. {_SEPARATE_PLUGINS}"
        )
    if any(unit.barycentred for unit in units):
        message = "Only some files are barycentred, so times and phases differ between units."
        for unit in units:
            if not unit.barycentred:
                deferred.add(message, unit.origin, "not barycentred")


def _read_detector(
    event_file: _EventFile,
    plane: SkyPlane,
    names: list[str],
    exposure_s: float | None,
    deferred: DeferredWarnings,
) -> DetectorData:
    path, table, header = event_file.path, event_file.table, event_file.header
    file = table.file
    extra = [name for name in names if name in table.columns]
    # The events come first, so that a compressed file is inflated only once.
    rows = EventRows(table, header, event_file.frame, plane, extra)
    uncut_gti = stated_gti(file, header)
    if runs := later_history(table):
        header["HISTORY"] = "\n".join(filter(None, [header.get("HISTORY"), *runs]))
    # The neural-net pipeline writes wrong GTIs and live times. Our own files with W_NN are right.
    is_neural_net = "W_NN" in table.columns and headers.FORMAT_KEYWORD not in header
    if uncut_gti is None:
        gti = live_time.span_of_events(rows.times, path)
        _log.info("%s has no good time intervals; using the span of its events", path)
    elif is_neural_net and (outside := rows.count_outside(uncut_gti)):
        gti = live_time.span_of_events(rows.times, path, split_at_gaps=True)
        _log.info("%s: %d events lie outside the GTIs; using the events' own times", path, outside)
    else:
        rows.keep_within(uncut_gti)
        target_deg = headers.sky_position(header, "OBJ", plane)
        gti = without_recorded_cuts(uncut_gti, rows.times, header, path, target_deg)
        if gti is not uncut_gti:
            rows.keep_within(gti)
    events = rows.finish(deferred)

    stated_s = live_time.stated_live_time_s(header)
    if header.pop(headers.GUESSED_LIVE_TIME_KEYWORD, False):
        stated_s = None
    if exposure_s is not None:
        live_s = live_time.after_recorded_cuts_s(exposure_s, gti, header)
    elif stated_s is None:
        live_s = total_length(gti)
        header[headers.GUESSED_LIVE_TIME_KEYWORD] = True
        deferred.add(live_time.NO_LIVE_TIME, path)
    elif is_neural_net:
        live_s = live_time.after_recorded_cuts_s(stated_s, gti, header)
        deferred.add(live_time.NEURAL_NET_EXPOSURE, path, f"using {live_s:.6g} s")
    elif uncut_gti is None:
        live_s = live_time.live_time_without_gti_s(stated_s, gti, len(events), path, deferred)
    else:
        live_s = live_time.live_time_within_s(stated_s, gti, uncut_gti, header, path, deferred)

    simulation = next((hdu.keywords for hdu in file.hdus() if hdu.name == "MONTE_CARLO"), None)
    response_name = str(header.get("IRFNAME") or (simulation or {}).get("IRFNAME", "")).strip()
    from_xpobssim = simulation is not None or "xpobssim" in str(header.get("CREATOR")).lower()
    if region_cut := region_tables_as_text(file):
        header[headers.REGION_CUT_KEYWORD] = region_cut
    _log.info("%s: DU%d, %d events in %.6g s", path, event_file.number, len(events), live_s)
    is_barycentred = headers.is_barycentred(header)
    barycentred_at = headers.sky_position(header, "OBJ", plane) if is_barycentred else None
    position_angle_rad, rolls = read_attitude(path, barycentred_at, deferred)
    return DetectorData(
        number=event_file.number,
        origin=str(path),
        events=events,
        good_times=gti,
        live_time_s=live_s,
        frame=event_file.frame,
        mjd_range=headers.mjd_range(header, gti),
        position_angle_rad=position_angle_rad,
        exposure_map=read_exposure_map(path, plane, deferred),
        barycentred=is_barycentred,
        from_xpobssim=from_xpobssim or header.get(headers.XPOBSSIM_KEYWORD) is True,
        response_name=None if response_name in ("", "N/A") else response_name,
        header=header,
        path=path,
        rolls=rolls,
    )
