"""Users' ranges of time and of phase, as sets of intervals."""

import os
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from astropy import table as astropy_table
from astropy import units
from astropy.io import fits
from astropy.time import Time

from threeml_ixpe.data.events import Observation
from threeml_ixpe.data.good_times import (
    LATEST_S,
    MJD_REFERENCE,
    SECONDS_PER_DAY,
    intersect_intervals,
    merge_intervals,
)
from threeml_ixpe.data.solar_system import barycentric_delay_s
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.io.files import read_text
from threeml_ixpe.io.fits_tables import FitsFile, Hdu, Table, open_fits, starts_like_fits
from threeml_ixpe.io.headers import is_barycentred, time_offset_s
from threeml_ixpe.resources import offline
from threeml_ixpe.typing import Array, Ranges, TimeRanges

_COLUMN_PAIRS = (("START", "STOP"), ("TSTART", "TSTOP"), ("START", "END"))
_LARGEST_TEXT_BYTES = 10**7
# A spreadsheet's error, such as #N/A, is no comment.
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|^\s*!).*")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# What may go with START and STOP in a heading. Any other unit makes it none.
_TIME_WORDS = re.compile(
    r"\s*[(\[](S|SECS?|SECONDS|MET|MJD|UTC?)[)\]]|"
    r"[ _](TIME|DATE|MET|MJD|UTC|S)\b|\b(TIME|DATE|MET|MJD)_"
)

# From the mission's reference date to 2050.
_MJD_LIMITS = 57754.0, 69807.0
_EARLY_S, _SHORT_FOR_SECONDS = 1e6, 100.0


def start_and_stop(names: Iterable[str]) -> tuple[str, str] | None:
    """The names of a table's columns of starts and stops, as it spells them."""
    spelled = {str(name).strip().upper(): name for name in names}
    pairs = ((spelled[a], spelled[b]) for a, b in _COLUMN_PAIRS if {a, b} <= spelled.keys())
    return next(pairs, None)


def stated_gti(file: FitsFile, header: Mapping[str, Any]) -> Array | None:
    """The times that all of an event file's GTI tables share; None if there are none."""
    tables = [Table(file, hdu) for hdu in file.hdus() if hdu.is_table and _is_named_gti(hdu)]
    if not tables:
        return None
    gti = reduce(intersect_intervals, (_read_intervals(table, header) for table in tables))
    return gti if len(gti) else None


def read_gti_file(path: Path) -> tuple[Array, Mapping[str, Any]]:
    """The intervals of a FITS file in mission seconds, with its header; or those of a text file."""
    if not starts_like_fits(path):
        return _read_text_file(path), {}
    with open_fits(path) as file:
        tables = [Table(file, hdu) for hdu in file.hdus() if hdu.is_table]
        tables = [table for table in tables if start_and_stop(table.columns)]
        tables = [table for table in tables if _is_named_gti(table.hdu)] or tables[:1]
        if not tables:
            raise IXPEError(
                f"{path} has no table with the columns START and STOP. Give a GTI file."
            )
        header = file.primary.keywords | tables[0].keywords
        gti = reduce(intersect_intervals, (_read_intervals(table, header) for table in tables))
    if not len(gti):
        raise IXPEError(f"{path} holds no good time. Check the filter that made it.")
    return gti, header


def _is_named_gti(hdu: Hdu) -> bool:
    return hdu.name.startswith(("GTI", "STDGTI"))


def _read_intervals(table: Table, header: Mapping[str, Any]) -> Array:
    """One GTI table, in mission seconds."""
    path, names = table.file.path, start_and_stop(table.columns) or _COLUMN_PAIRS[0]
    rows = np.column_stack(list(table.read(names).values())).astype(float)
    if not np.isfinite(rows).all() or (rows[:, 1] < rows[:, 0]).any():
        raise IXPEError(
            f"{path} has a good time interval that is not a number or stops before it starts. "
            "Mend its GTI table."
        )
    return merge_intervals(rows + time_offset_s({**header, **table.keywords}, path))


def iso_seconds(text: str) -> float:
    """The mission seconds of a date such as 2022-01-29T15:00:00, in UTC unless it has an offset."""
    if not _ISO_DATE.match(text):
        raise ValueError(f"{text!r} is no ISO date")
    date = datetime.fromisoformat(text.upper())
    # There has been no leap second since the mission's reference date.
    return (
        date.replace(tzinfo=date.tzinfo or UTC) - datetime(2017, 1, 1, tzinfo=UTC)
    ).total_seconds()


def _seconds_in(word: str) -> float:
    """NaN for anything but a number or a date."""
    try:
        return iso_seconds(word) if _ISO_DATE.match(word) else float(word.upper().replace("D", "E"))
    except ValueError:
        return np.nan


def _heading(line: str) -> tuple[int, int] | None:
    """The places of the starts and the stops, if the line names them in units that are read."""
    named = _TIME_WORDS.sub("", line.upper())
    words = _words(re.sub(r"[(\[][^)\]]*[)\]]", "?", re.sub(r"\s+(?=[(\[])", "", named)))
    names = start_and_stop(words)
    return names and (words.index(names[0]), words.index(names[1]))


def _words(line: str) -> list[str]:
    return [word for word in re.split(r"""[\s,;"'|]+""", line) if word]


def _read_text_file(path: Path) -> Array:
    """A start and a stop on each line, as in XSELECT's time filters, under an optional heading."""
    pairs: list[tuple[float, float]] = []
    text, places = read_text(path, "file of time ranges", _LARGEST_TEXT_BYTES), None
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        plain = _COMMENT.sub("", line)
        if not _words(plain) or (not pairs and not places and (places := _heading(plain))):
            continue
        values = list(map(_seconds_in, _words(re.sub(r"(-\d\d) +(\d\d:)", r"\1T\2", plain))))
        start, stop = (np.r_[values, np.nan][min(place, len(values))] for place in places or (0, 1))
        # With no heading, a larger number after the two may be the stop, after a row's number.
        extra = [] if places else [x for x in values[2:] if abs(x - (stop - start)) > 0.5]
        if not start < stop or any(value >= start for value in extra):
            raise IXPEError(
                f"{path}, line {number} ({line.strip()[:60]!r}), is not a start and a later stop. "
                "Give mission seconds, MJDs or ISO dates, and name further columns in a heading "
                "with START and STOP; or give a FITS GTI file."
            )
        pairs.append((start, stop))
    if not pairs:
        raise IXPEError(f"{path} holds no time range. Give a start and a stop on each line.")
    return merge_intervals(pairs)


def as_numbers(values: Any, unit: units.UnitBase) -> Array:
    """From numbers, Quantities or columns, in lists to any depth. Dates become mission seconds."""
    if isinstance(values, float | int):
        return np.array(values, float)
    if isinstance(values, list | tuple) or (
        np.ndim(values) and np.asarray(values).dtype.kind == "U"
    ):
        return np.array([as_numbers(value, unit) for value in values], float)
    if isinstance(values, str) and unit == units.s:
        return np.array(iso_seconds(values))
    if isinstance(values, str) or np.ma.is_masked(values):
        raise TypeError
    if _is_date(values):
        if unit != units.s:
            raise TypeError
        date = Time(values if isinstance(values, Time | datetime) else np.asarray(values))
        with offline():
            date = date if date.scale == "tdb" else date.tt
        days = (date.jd1 - 2400000.5 - int(MJD_REFERENCE)) + (date.jd2 - MJD_REFERENCE % 1)
        return np.asarray(days * SECONDS_PER_DAY)
    numbers, own_unit = np.asarray(values, float), getattr(values, "unit", None) or unit
    with units.add_enabled_equivalencies([(units.cycle, units.one)]):
        converted = units.Quantity(numbers, own_unit).to_value(unit)
    return np.where(_is_mjd(numbers) & (own_unit == units.day), _from_mjd(numbers), converted)


def _is_date(values: Any) -> bool:
    return isinstance(values, Time | datetime) or np.asarray(values).dtype.kind == "M"


def _is_mjd(values: Array) -> Array:
    return (values >= _MJD_LIMITS[0]) & (values < _MJD_LIMITS[1])


def _from_mjd(mjd: Array) -> Array:
    return (mjd - MJD_REFERENCE) * SECONDS_PER_DAY


def as_mission_seconds(times: Array, start_s: float) -> Array:
    """Numbers that could be MJDs are, except in a simulation that starts near time zero."""
    return np.where(_is_mjd(times) & (start_s > _EARLY_S), _from_mjd(times), times)


def as_model_times(times: Any, what: str) -> Array:
    """Mission seconds for a model, which has no observation yet: MJDs, if all could be."""
    try:
        seconds = as_numbers(times, units.s)
    except (TypeError, ValueError) as error:
        raise IXPEError(f"{what} must be mission seconds, MJDs or dates; got {times!r}.") from error
    return _from_mjd(seconds) if _is_mjd(seconds).all() else seconds


def _as_pairs(ranges: Any, unit: units.UnitBase, what: str) -> Array:
    """From one pair, a list of pairs, or an array of starts and one of stops."""
    advice = (
        f"{what} must be a (start, stop) pair, a list of pairs, or two arrays of starts and stops; "
        f"got {ranges!r}."
    )
    try:
        pairs = np.atleast_2d(as_numbers(ranges, unit))
    except (TypeError, ValueError) as error:
        raise IXPEError(advice) from error
    if pairs.ndim != 2 or 2 not in pairs.shape or not pairs.size or np.isnan(pairs).any():
        raise IXPEError(advice)
    if pairs.shape == (2, 2):
        return _two_ranges(pairs, ranges, what, wraps=unit == units.one)
    return pairs if pairs.shape[1] == 2 else pairs.T


def _two_ranges(rows: Array, given: Any, what: str, wraps: bool) -> Array:
    """Two pairs look like two starts and two stops. Of the two readings, one seldom overlaps."""

    def is_tidy(pairs: Array) -> bool:
        if wraps:
            starts = pairs[:, 0] % 1
            pairs = np.c_[starts, starts + np.diff(pairs)[:, 0] % 1]
        edges = pairs[np.argsort(pairs[:, 0])].ravel()
        return bool((np.diff(edges) >= 0).all() and not (wraps and edges[-1] > edges[0] + 1))

    # A list always holds pairs. Only a tuple of two arrays may be (starts, stops).
    are_arrays = isinstance(given, tuple) and not any(
        isinstance(member, list | tuple) for member in given
    )
    has_two_readings = (rows != rows.T).any() and (wraps or (rows[0] < rows[1]).all())
    seems_transposed = is_tidy(rows.T) and not is_tidy(rows)
    if not (has_two_readings and (are_arrays or seems_transposed)):
        return rows
    pairs = rows.T if are_arrays and seems_transposed else rows
    spelled = " and ".join(f"{start:.12g} to {stop:.12g}" for start, stop in pairs)
    warn(
        f"{what} could be two (start, stop) pairs, or two starts and two stops. It is read as "
        f"{spelled}. Give a list of pairs that do not overlap, or np.column_stack([starts, stops])."
    )
    return pairs


def _from_table(table: Any, what: str) -> tuple[Array, Mapping[str, Any]]:
    """A table's rows, and its header if it has one."""
    header: Mapping[str, Any] = getattr(table, "meta", {})
    if isinstance(table, fits.BinTableHDU):
        table, header = table.data, dict(table.header)
    names = getattr(getattr(table, "dtype", None), "names", None) or list(table.keys())
    columns = start_and_stop(names)
    if columns is None:
        raise IXPEError(f"{what} needs the columns START and STOP; the table has {list(names)}.")
    try:
        pairs = np.column_stack([as_numbers(table[name], units.s) for name in columns])
    except (TypeError, ValueError) as error:
        raise IXPEError(f"{what}: {' and '.join(columns)} must be numbers or Times.") from error
    if not len(pairs) or np.isnan(pairs).any():
        raise IXPEError(f"{what}: the table is empty, or has a start or stop that is NaN.")
    if _is_date(table[columns[0]]) or _is_mjd(pairs).all():
        return pairs, {}
    # GTI tables may hold intervals of no length.
    return pairs[pairs[:, 0] != pairs[:, 1]] + time_offset_s(header, Path(what)), header


def _is_table(ranges: object) -> bool:
    has_fields = getattr(getattr(ranges, "dtype", None), "names", None)
    if hasattr(ranges, "iloc"):  # a DataFrame with other names is two plain columns
        return start_and_stop(getattr(ranges, "columns", ())) is not None
    return bool(has_fields) or isinstance(ranges, astropy_table.Table | fits.BinTableHDU | Mapping)


def as_time_ranges(
    ranges: TimeRanges | None,
    observation: Observation | None = None,
    what: str = f"{Option('time_ranges')}",
) -> Array | None:
    """An interval set in mission seconds, on the clock of the observation's events.

    Without an observation, plain numbers are always seconds.
    """
    if ranges is None:
        return None
    header: Mapping[str, Any] = {}
    if isinstance(ranges, str | os.PathLike):
        pairs, header = read_gti_file(Path(ranges).expanduser())
    elif _is_table(ranges):
        pairs, header = _from_table(ranges, what)
    else:
        pairs = _as_pairs(ranges, units.s, what)
    if observation is not None:
        pairs = as_mission_seconds(pairs, observation.detectors[0].good_times[0, 0])
        pairs = _on_clock(pairs, header, observation)
    elif _is_mjd(pairs).all() and np.ptp(pairs) < _SHORT_FOR_SECONDS:
        warn(f"{what} looks like MJDs, but is read as mission seconds. Give astropy Times.")
    if (pairs[:, 1] <= pairs[:, 0]).any():
        raise IXPEError(f"Each of {what} must stop after it starts; got {ranges!r}.")
    return merge_intervals(np.clip(pairs, -LATEST_S, LATEST_S))


def _on_clock(pairs: Array, header: Mapping[str, Any], observation: Observation) -> Array:
    """Move a GTI table to the events' clock, if its header says that it has the other one."""
    if not header.keys() & {"TIMESYS", "TIMEREF"}:
        return pairs
    sign = observation.detectors[0].barycentred - is_barycentred(header)
    if not sign:
        return pairs
    gti = observation.detectors[0].good_times
    delay_s = barycentric_delay_s(
        np.clip(pairs, gti[0, 0], gti[-1, 1]), observation.target_deg, observation.orbit
    )
    theirs, ours = ("not ", "") if sign > 0 else ("", "not ")
    warn(
        f"The header of time_ranges says that its times are {theirs}barycentred, and those of "
        f"{observation.detectors[0].origin} are {ours}barycentred, so the ranges were moved by "
        f"{sign * delay_s.mean():+.1f} s. To use them as they are, give the starts and stops alone."
    )
    return pairs + sign * delay_s


def as_phase_ranges(ranges: Ranges | None, what: str = "phase_ranges") -> Array | None:
    """Pairs in cycles as an interval set in [0, 1]; (0.9, 0.1) and (0.9, 1.1) both wrap."""
    if ranges is None:
        return None
    pairs = _as_pairs(ranges, units.one, what)
    width = pairs[:, 1] - pairs[:, 0]
    if (width == 0).any() or (width <= -1).any() or (width > 1 + 1e-9).any():
        raise IXPEError(
            f"Each of {what} must span more than 0 and at most 1 cycle; got {ranges!r}."
        )
    start = pairs[:, 0] % 1.0
    stop = start + np.where(width < 0, width + 1, width)
    pieces = np.r_[np.c_[start, stop], np.c_[start - 1, stop - 1]]
    return merge_intervals(np.clip(pieces, 0, 1).round(12))
