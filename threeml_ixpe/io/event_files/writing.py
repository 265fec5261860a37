"""Write an observation in the layout of the archive."""

import re
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from threeml_ixpe.data.events import N_CHANNELS, DetectorData, Events, Observation, Roll
from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY, total_length
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io import headers
from threeml_ixpe.io.event_files.event_rows import PARTICLE_FLAG_BIT
from threeml_ixpe.io.files import refuse_existing, written_whole
from threeml_ixpe.io.fits_writing import (
    column_format,
    header_text,
    safe_header,
    write_primary,
    write_table,
)
from threeml_ixpe.io.regions.sky_plane import SkyPlane, reproject
from threeml_ixpe.typing import Array, PathLike

_Writer: TypeAlias = Callable[[Path, Observation, DetectorData], None]

_CHUNK = 2**16
# The range of X and Y in the archive's files.
_SKY_PIXELS = 1, 600
# Keywords that are rewritten from the observation's fields, or that would shift the times again.
_SUPERSEDED = re.compile(r"MJDREF[IF]?|(MJD|DATE)-(OBS|END)|EXPOSURE|IRFNAME|TIMEZERO|FILE_LVL")


def write_observation(
    observation: Observation, folder: PathLike, *, overwrite: bool = False
) -> Path:
    """Write `event_l2/`, `hk/` and `auxil/` files that `read_observation` reads back.

    Parameters
    ----------
    observation : Observation
        Read from files, or simulated.
    folder : path
        The observation's folder. It is written whole or not at all.
    overwrite : bool
        Whether to replace files of the same names in an existing folder.

    Returns
    -------
    Path
        The folder.

    Examples
    --------
    >>> folder = write_observation(data, "simulated")
    >>> len(read_observation(folder)) == len(data)
    True
    """
    target = refuse_existing(folder, overwrite)
    prefix = "ixpe" + re.sub(r"[^A-Za-z0-9]", "-", header_text(observation.obs_id))[:60]
    plan: dict[str, tuple[_Writer, DetectorData]] = {}
    for unit in observation.detectors:
        name = f"{prefix}_det{unit.number}"
        plan[f"event_l2/{name}_evt2_v01.fits"] = _write_events, unit
        if unit.position_angle_rad is not None:
            plan[f"hk/{name}_att_v01.fits"] = _write_attitude, unit
        for index, roll in enumerate(unit.rolls, start=1):
            segment = f"{prefix[:-2]}{index:02d}_det{unit.number}"
            plan[f"hk/{segment}_att_v01.fits"] = partial(_write_attitude, roll=roll), unit
        if unit.exposure_map is not None:
            plan[f"auxil/{name}_expmap2_v01.fits"] = _write_exposure_map, unit
    if observation.eclipses is not None:
        plan[f"hk/{prefix}_all_adc_0110_v01.fits"] = _write_eclipses, observation.detectors[0]
    if observation.orbit is not None:
        plan[f"hk/{prefix}_all_orb_v01.fits"] = _write_orbit, observation.detectors[0]
    _refuse_leftovers(target, prefix, set(plan))
    try:
        with written_whole(target, overwrite) as draft:
            for name, (write, unit) in plan.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                write(draft / name, observation, unit)
    except OSError as error:
        raise IXPEError(f"Cannot write {target}: {error.strerror}.") from error
    return target


def _refuse_leftovers(folder: Path, prefix: str, planned: set[str]) -> None:
    """Older files that are not replaced would be read as part of the new observation."""
    patterns = (
        "event_l2/ixpe*_det?_evt2_v??.fits*",
        f"hk/{prefix}_det?_att_*",
        f"hk/{prefix}_all_adc_0110_*",
        f"hk/{prefix}_all_orb_*",
        f"auxil/{prefix}_det?_expmap2_*",
    )
    found = {path.relative_to(folder).as_posix() for one in patterns for path in folder.glob(one)}
    if leftovers := sorted(found - planned):
        raise IXPEError(
            f"{folder} holds {', '.join(leftovers)}, which would not be replaced and would mix "
            "with the new files. Remove them, or choose another folder."
        )


def _identity_cards(observation: Observation, unit: DetectorData) -> dict[str, Any]:
    return {
        "TELESCOP": "IXPE",
        "INSTRUME": "GPD",
        "DETNAM": f"DU{unit.number}",
        "OBS_ID": observation.obs_id,
        "CREATOR": "threeml-ixpe",
        headers.FORMAT_KEYWORD: headers.FORMAT_VERSION,
    }


def _timing_cards(unit: DetectorData) -> dict[str, Any]:
    start, stop = unit.good_times[0, 0], unit.good_times[-1, 1]
    good_s = total_length(unit.good_times)
    cards: dict[str, Any] = {
        "TSTART": start,
        "TSTOP": stop,
        "TELAPSE": stop - start,
        "ONTIME": good_s,
        "LIVETIME": unit.live_time_s,
        "DEADC": min(unit.live_time_s / good_s, 1.0),
        "TIMEUNIT": "s",
        "TIMEZERO": 0.0,
        "DEADAPP": False,
        "TIMESYS": "TDB" if unit.barycentred else "TT",
        "TIMEREF": "SOLARSYSTEM" if unit.barycentred else "LOCAL",
    }
    if unit.barycentred:
        cards |= {name: unit.header.get(name) for name in ("TREFPOS", "PLEPHEM")}
    if unit.mjd_range is not None:
        for suffix, mjd in zip(("OBS", "END"), unit.mjd_range, strict=True):
            date = headers.MJD_ZERO + timedelta(days=float(mjd))
            cards |= {f"MJD-{suffix}": mjd, f"DATE-{suffix}": date.isoformat(timespec="seconds")}
        # MJDREF overrides these dates on reading, so it is written only if it agrees with them.
        if abs(MJD_REFERENCE + start / SECONDS_PER_DAY - unit.mjd_range[0]) < 1:
            cards |= {"MJDREFI": int(MJD_REFERENCE), "MJDREFF": 69.184 / SECONDS_PER_DAY}
    return cards


def observation_cards(observation: Observation, unit: DetectorData) -> dict[str, Any]:
    """Whose events they are, and when."""
    return _identity_cards(observation, unit) | _timing_cards(unit)


def _event_keywords(
    observation: Observation, unit: DetectorData, timing: dict[str, Any]
) -> dict[str, Any]:
    """The original file's keywords, updated from the observation's fields."""
    kept = {key: value for key, value in unit.header.items() if not _SUPERSEDED.fullmatch(key)}
    updated = {
        "FILE_LVL": "LV2",
        "RA_OBJ": observation.target_deg[0],
        "DEC_OBJ": observation.target_deg[1],
        "RA_PNT": observation.pointing_deg[0],
        "DEC_PNT": observation.pointing_deg[1],
        "XPFLGBGD": unit.events.particle_flag is not None,
        "IRFNAME": unit.response_name,
        headers.XPOBSSIM_KEYWORD: unit.from_xpobssim,
        headers.FILLED_WEIGHT_KEYWORD: unit.events.w_mom is None,
    }
    return kept | timing | updated


def _event_columns(events: Events) -> tuple[dict[str, str], dict[str, Array]]:
    """Each column's TFORM in order, and the values of the columns beyond the standard ones."""
    formats = {"TRG_ID": "J", "TIME": "D", "STATUS": "16X", "STATUS2": "16X", "PI": "J"}
    formats |= {"W_MOM": "E", "W_NN": "E", "X": "E", "Y": "E", "Q": "D", "U": "D", "BG_CHAR": "E"}
    if events.modulation is None:
        del formats["W_NN"]
    if events.particle_character is None:
        del formats["BG_CHAR"]
    extra = {} if events.phase is None else {"PHASE": events.phase}
    for name, column in events.extra.items():
        # The original TRG_ID, if it was read, replaces the row numbers that stand in for it.
        if name.upper() not in formats or name.upper() == "TRG_ID":
            extra[name.upper()] = column
    return formats | {name: column_format(name, column) for name, column in extra.items()}, extra


def _write_events(path: Path, observation: Observation, unit: DetectorData) -> None:
    events = unit.events
    timing = observation_cards(observation, unit)
    values = _event_keywords(observation, unit, timing)
    formats, extra = _event_columns(events)
    time, channel, x, y = (list(formats).index(name) + 1 for name in ("TIME", "PI", "X", "Y"))
    cards = safe_header({key: value for key, value in values.items() if key != "HISTORY"})
    cards.update(headers.wcs_cards(unit.frame, headers.COLUMN_WCS_NAMES, (x, y)))
    cards.update({f"TUNIT{time}": "s", f"TUNIT{x}": "pixel", f"TUNIT{y}": "pixel"})
    for number, (low, high) in {
        channel: (0, N_CHANNELS - 1),
        x: _SKY_PIXELS,
        y: _SKY_PIXELS,
    }.items():
        cards.update({f"TLMIN{number}": low, f"TLMAX{number}": high})
    for name, column in extra.items():
        if column.dtype == np.uint64:  # FITS stores these as signed integers with an offset
            cards[f"TZERO{list(formats).index(name) + 1}"] = 2**63
            extra[name] = (column ^ np.uint64(2**63)).view(np.int64)
    with path.open("wb") as stream:
        write_primary(stream, safe_header(values))
        chunks = _event_chunks(unit, observation.plane, extra)
        write_table(stream, "EVENTS", formats, len(events), chunks, cards)
        _write_gti(stream, unit.good_times, timing)


def _write_gti(stream: BinaryIO, good_times: Array, cards: dict[str, Any]) -> None:
    gti = {"START": good_times[:, 0], "STOP": good_times[:, 1]}
    write_table(stream, "GTI", dict.fromkeys(gti, "D"), len(good_times), [gti], safe_header(cards))


def write_good_times(path: Path, observation: Observation, good_times: Array) -> None:
    """A GTI file on the observation's clock, as XSELECT and `time_ranges` read it."""
    unit = observation.detectors[0]
    cards = observation_cards(observation, unit)
    cards |= {"HDUCLASS": "OGIP", "HDUCLAS1": "GTI", "ONTIME": total_length(good_times)}
    cards |= dict.fromkeys(("DETNAM", "LIVETIME", "DEADC"))
    with path.open("wb") as stream:
        write_primary(stream, safe_header(cards))
        _write_gti(stream, good_times, cards)


def _event_chunks(
    unit: DetectorData, plane: SkyPlane, extra: dict[str, Array]
) -> Iterator[dict[str, Array]]:
    for first in range(0, len(unit.events), _CHUNK):
        rows = slice(first, first + _CHUNK)
        events = unit.events.take(rows)
        x, y = unit.frame.to_pixel(*reproject(events.east, events.north, plane, unit.frame.plane))
        status = np.zeros((len(events), 2), np.uint8)
        if events.particle_flag is not None:
            status[events.particle_flag, 0] = 0x80 >> PARTICLE_FLAG_BIT
        columns = {
            "TRG_ID": events.row,
            "TIME": events.time,
            "STATUS": status,
            "STATUS2": np.zeros_like(status),
            "PI": events.channel,
            # Other tools expect this column in every file.
            "W_MOM": np.ones(len(events)) if events.w_mom is None else events.w_mom,
            "W_NN": events.modulation,
            "X": x,
            "Y": y,
            "Q": 2 * events.q,
            "U": 2 * events.u,
            "BG_CHAR": events.particle_character,
        }
        present = {name: column for name, column in columns.items() if column is not None}
        yield present | {name: column[rows] for name, column in extra.items()}


def _write_attitude(
    path: Path, observation: Observation, unit: DetectorData, roll: Roll | None = None
) -> None:
    cards = _identity_cards(observation, unit) | {"PADYN": unit.position_angle_rad}
    if roll is not None:
        cards |= {"PADYN": roll.position_angle_rad, "TSTART": roll.start, "TSTOP": roll.stop}
        cards["TIMESYS"] = "TDB" if unit.barycentred else "TT"
    with path.open("wb") as stream:
        write_primary(stream, safe_header(cards))


def _write_eclipses(path: Path, observation: Observation, unit: DetectorData) -> None:
    """Rows at each eclipse's ends, and one in the sunlight after it."""
    assert observation.eclipses is not None
    time = (observation.eclipses[:, [0, 1, 1]] + [0, 0, 1e-3]).ravel()
    to_sun = np.tile([-1.0, -1.0, 1.0], len(observation.eclipses))
    columns = {"TIME": time, "ADSEC2SUN": to_sun, "ADSEC2ECL": -to_sun}
    cards = safe_header(
        _identity_cards(observation, unit) | _timing_cards(unit) | {"DETNAM": "ALL"}
    )
    with path.open("wb") as stream:
        write_primary(stream, cards)
        write_table(stream, "HK", dict.fromkeys(columns, "D"), len(time), [columns], cards)


def _write_orbit(path: Path, observation: Observation, unit: DetectorData) -> None:
    """Always on the spacecraft's own clock."""
    orbit = observation.orbit
    assert orbit is not None
    columns = {"TIME": orbit.time, **dict(zip("XYZ", orbit.position_m.T, strict=True))}
    cards = safe_header(_identity_cards(observation, unit) | {"DETNAM": "ALL", "TIMESYS": "TT"})
    with path.open("wb") as stream:
        write_primary(stream, cards)
        write_table(stream, "ORBIT", dict.fromkeys(columns, "D"), len(orbit.time), [columns], cards)


def _write_exposure_map(path: Path, observation: Observation, unit: DetectorData) -> None:
    assert unit.exposure_map is not None
    cards = _identity_cards(observation, unit) | {"BUNIT": "s"}
    cards |= headers.wcs_cards(unit.exposure_map.frame, "CTYPE CUNIT CRPIX CRVAL CDELT", (1, 2))
    seconds = unit.exposure_map.relative * total_length(unit.good_times)
    with path.open("wb") as stream:
        write_primary(stream, safe_header(cards), seconds)
