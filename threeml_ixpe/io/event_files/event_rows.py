"""Read an EVENTS table into compact arrays, in chunks, dropping rows that cannot be used."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from threeml_ixpe.data.events import N_CHANNELS, Events
from threeml_ixpe.data.good_times import in_intervals
from threeml_ixpe.errors import DeferredWarnings, IXPEError
from threeml_ixpe.io.fits_tables import Table
from threeml_ixpe.io.headers import FILLED_WEIGHT_KEYWORD, number, time_offset_s
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane, reproject
from threeml_ixpe.typing import Array

_log = logging.getLogger(__name__)

PARTICLE_FLAG_BIT = 7
#: IXPE-background's verdict on each event.
TAG_COLUMN = "BKG_TAG"
_STATUS_COLUMNS = ("STATUS", "STATUS2")
_CHARACTER_COLUMNS = ("BG_CHAR", "BG_PROB")
# The fields of Events for the optional weight columns.
_FIELDS = {"W_MOM": "w_mom", "W_NN": "modulation"}
_CHUNK = 2**16
# A file is judged by its rows in 2-8 keV and away from the field's edge. Elsewhere the correction
# for spurious modulation is so large that a tenth of a real file's Q and U cannot be used.
_JUDGED_CHANNELS, _JUDGED_ARCSEC, _LEAST_JUDGED = (50, 200), 300.0, 100

# Reasons to drop a row.
_BAD_CHANNEL = f"a PI outside 0-{N_CHANNELS - 1}"
_NOT_A_NUMBER = "NaN in TIME, PI, X, Y, Q or U"
_BAD_AMPLITUDE = "sqrt(Q^2 + U^2) further than 1 from 2"
_BAD_WEIGHT = "W_NN outside (0, 1)"
_OUTSIDE_GTIS = "a time outside the good time intervals"
_ADVICE = {
    _BAD_CHANNEL: "PI must be IXPE's channel number, 0.04 keV wide.",
    _NOT_A_NUMBER: "Check the processing that made the file.",
    _BAD_AMPLITUDE: "Q and U must be 2 cos 2psi and 2 sin 2psi, neither weighted nor normalized.",
    _BAD_WEIGHT: "W_NN must be the event's modulation factor; remove the column to fit without it.",
    _OUTSIDE_GTIS: "Check that events and GTIs share a time system: barycentre both or neither.",
}


class EventRows:
    """The usable rows of a table. Arrays are allocated once and shortened in place."""

    def __init__(
        self,
        table: Table,
        header: Mapping[str, Any],
        frame: PixelFrame,
        plane: SkyPlane,
        extra: Sequence[str],
    ) -> None:
        self._table, self._frame, self._plane, self._extra = table, frame, plane, extra
        self._path = table.file.path
        self._time_offset_s = time_offset_s(header, self._path)
        self._dropped: Counter[str] = Counter()
        self._dropped_judged: Counter[str] = Counter()
        self._n_judged = 0
        self._columns: dict[str, Array] = {}
        self._count = 0
        optional = [
            name for name in ("W_MOM", "W_NN", *_CHARACTER_COLUMNS) if name in table.columns
        ]
        if header.get(FILLED_WEIGHT_KEYWORD) and "W_MOM" in optional:
            optional.remove("W_MOM")
        names = ["TIME", "PI", "X", "Y", "Q", "U", *optional]
        self._optional = optional
        self._check_formats(names)
        is_flagged = str(header.get("XPFLGBGD")).strip().upper() in ("T", "TRUE")
        self._status = [name for name in _STATUS_COLUMNS if is_flagged and name in table.columns]
        for first, chunk in table.chunks({*names, *self._status, *extra}):
            with np.errstate(invalid="ignore", over="ignore"):
                columns, keep = self._convert(chunk, first)
            if not first:
                self._columns = {
                    name: np.empty((table.n_rows, *values.shape[1:]), values.dtype)
                    for name, values in columns.items()
                }
            self._append(columns, keep)

    @property
    def times(self) -> Array:
        """Mission seconds of the rows kept so far."""
        return self._columns["time"][: self._count]

    def count_outside(self, gti: Array) -> int:
        """How many of the rows lie outside these intervals."""
        parts = (self.times[first : first + _CHUNK] for first in range(0, self._count, _CHUNK))
        return sum(len(part) - int(np.count_nonzero(_inside(part, gti))) for part in parts)

    def keep_within(self, gti: Array) -> None:
        """Drop the rows outside these intervals."""
        total, self._count = self._count, 0
        for first in range(0, total, _CHUNK):
            rows = slice(first, min(first + _CHUNK, total))
            keep = _inside(self._columns["time"][rows], gti)
            if self._count == first and keep.all():
                self._count = rows.stop
            else:
                self._append({name: column[rows] for name, column in self._columns.items()}, keep)
        self._dropped[_OUTSIDE_GTIS] += total - self._count

    def finish(self, deferred: DeferredWarnings) -> Events:
        """Report the dropped rows, and return the others."""
        self._report(deferred)
        columns: dict[str, Any] = {name: c[: self._count] for name, c in self._columns.items()}
        extra = {name: columns.pop(f"extra {name}") for name in self._extra}
        characters = [self._character(name, columns.pop(name, None)) for name in _CHARACTER_COLUMNS]
        tagged = next((values for values in characters if values is not None), None)
        flags = [columns.pop(name) for name in self._status]
        # The archive's flag is in one of two columns. In the other, that bit has another meaning.
        flag = next((flag for flag in flags if flag.any()), flags[0] if flags else None)
        if TAG_COLUMN in extra:
            flag = self._tagged_particles(extra[TAG_COLUMN]) | (False if flag is None else flag)
        return Events(**columns, particle_character=tagged, particle_flag=flag, extra=extra)

    def _tagged_particles(self, tags: Array) -> Array:
        if tags.ndim != 1 or not np.isin(tags, (0, 1)).all() or (len(tags) and not tags.any()):
            raise IXPEError(
                f"{self._path}: {TAG_COLUMN} must be 1 for a photon and 0 for a particle, and some "
                "events must be photons. Tag the file again, or remove that column."
            )
        return np.asarray(tags == 0)

    def _check_formats(self, names: Sequence[str]) -> None:
        for name in names:
            column = self._table.columns[name]
            if column.code not in "BIJKED" or column.repeat != 1:
                raise IXPEError(f"{self._path}: column {name} must hold one number in each row.")
        for name in self._extra:
            if self._table.columns[name].code in "PQ":
                raise IXPEError(f"{self._path}: column {name} has a variable length.")

    def _convert(self, chunk: dict[str, Array], first: int) -> tuple[dict[str, Array], Array]:
        """A chunk's columns in the types of `Events`, and which of its rows to keep."""
        x, y = (self._nulls_as_nan(chunk, name) for name in "XY")
        east, north = self._frame.to_plane(x, y)
        is_finite = np.abs(east) + np.abs(north) < 1e30
        east, north = reproject(east, north, self._frame.plane, self._plane)
        time = self._nulls_as_nan(chunk, "TIME").astype(float, copy=False) + self._time_offset_s
        q, u = (self._nulls_as_nan(chunk, name).astype(np.float32) / 2 for name in "QU")
        # A float PI is rounded, because a channel is centred on its whole number.
        channel = np.rint(chunk["PI"]) if chunk["PI"].dtype.kind == "f" else chunk["PI"]
        squared = q * q + u * u
        is_finite &= np.isfinite(time) & np.isfinite(channel) & ~np.isnan(squared)
        columns = {
            "time": time,
            "channel": channel.astype(np.int16),
            "east": east.astype(np.float32),
            "north": north.astype(np.float32),
            "q": q,
            "u": u,
            "row": np.arange(first, first + len(time), dtype=np.uint32),
        }
        for name in self._optional:
            columns[_FIELDS.get(name, name)] = chunk[name].astype(np.float32, copy=False)
        if "w_mom" in columns:
            # The likelihood does not use this weight, so a bad one is no reason to drop the row.
            columns["w_mom"] = np.where(np.isfinite(columns["w_mom"]), columns["w_mom"], 0)
        columns |= {name: _particle_flag(chunk[name]) for name in self._status}
        columns |= {f"extra {name}": chunk[name] for name in self._extra}
        tests = {
            _BAD_CHANNEL: ~((channel < 0) | (channel >= np.int16(N_CHANNELS))),
            _NOT_A_NUMBER: is_finite,
            # 0.2501 rather than 0.25 rejects Q and U of unit amplitude, however they were rounded.
            _BAD_AMPLITUDE: (squared > 0.2501) & (squared <= 2.25),
        }
        if "modulation" in columns:
            tests[_BAD_WEIGHT] = (columns["modulation"] > 0) & (columns["modulation"] < 1)
        keep, (low, high) = np.ones(len(time), bool), _JUDGED_CHANNELS
        is_aside = columns["east"] ** 2 + columns["north"] ** 2 > _JUDGED_ARCSEC**2
        is_judged = ~((is_aside & is_finite) | (channel < low) | (channel >= high))
        self._n_judged += int(np.count_nonzero(is_judged))
        for cause, passes in tests.items():
            fails = keep & ~passes
            self._dropped[cause] += int(np.count_nonzero(fails))
            self._dropped_judged[cause] += int(np.count_nonzero(fails & is_judged))
            keep &= passes
        return columns, keep

    def _nulls_as_nan(self, chunk: dict[str, Array], name: str) -> Array:
        """A column's values, with NaN in place of an integer column's TNULL."""
        values, column, keywords = chunk[name], self._table.columns[name], self._table.keywords
        null = number(keywords, f"TNULL{column.number}")
        if null is None or column.code in "ED":
            return values
        # TNULL is a stored integer, and the values have been scaled.
        scale = keywords.get(f"TSCAL{column.number}", 1)
        zero = keywords.get(f"TZERO{column.number}", 0)
        return np.where(values == null * scale + zero, np.nan, values)

    def _append(self, columns: dict[str, Array], keep: Array) -> None:
        count = int(np.count_nonzero(keep))
        rows = slice(self._count, self._count + count)
        for name, values in columns.items():
            self._columns[name][rows] = values if count == len(keep) else values[keep]
        self._count += count

    def _report(self, deferred: DeferredWarnings) -> None:
        for cause, count in self._dropped.items():
            if not count:
                continue
            total, rows = self._table.n_rows, "rows"
            _log.info("%s: dropped %d of %d rows with %s", self._path, count, total, cause)
            if cause not in (_BAD_CHANNEL, _OUTSIDE_GTIS) and self._n_judged >= _LEAST_JUDGED:
                count, total = self._dropped_judged[cause], self._n_judged
                rows = "rows in 2-8 keV and the inner field"
            # Narrowing the GTIs is a valid time cut, unless it leaves no event.
            is_refused = not self._count if cause == _OUTSIDE_GTIS else count > total / 2
            if is_refused:
                raise IXPEError(
                    f"{self._path}: {count} of {total} {rows} have {cause}. {_ADVICE[cause]}"
                )
            if count > 0.01 * total and cause != _BAD_CHANNEL:
                effect = "may be" if cause == _OUTSIDE_GTIS else "will be"
                message = f"Rows with {cause} were dropped, so fluxes {effect} too low."
                deferred.add(f"{message} {_ADVICE[cause]}", self._path, f"{count / total:.1%}")

    def _character(self, name: str, values: Array | None) -> Array | None:
        """A column of particle character with NaN for invalid values, or None if none is tagged."""
        if values is None:
            return None
        invalid = (values < 0) | (values > 1)
        if count := int(np.count_nonzero(invalid)):
            if count > len(values) / 2 and (values > 1).any():
                raise IXPEError(f"{self._path}: {name} must be a probability, from 0 to 1.")
            _log.info("%s: %d values of %s outside 0-1 count as untagged", self._path, count, name)
            values[invalid] = np.nan
        if not (values > 0).any():
            _log.info("%s: %s is all zero or NaN, so the events are not tagged", self._path, name)
            return None
        return values


def _inside(times: Array, gti: Array) -> Array:
    """Like `in_intervals`, but fast for the usual chunk that lies within one interval."""
    latest = np.searchsorted(gti[:, 0], times.min(), side="right") - 1
    if latest >= 0 and times.max() <= gti[latest, 1]:
        return np.ones(len(times), bool)
    return in_intervals(times, gti)


def _particle_flag(status: Array) -> Array:
    if status.dtype == bool:
        return status[:, PARTICLE_FLAG_BIT]
    # Some tools rewrite the bits as bytes or as one integer; the first bit is the highest.
    leading = status[:, 0] if status.ndim == 2 else status >> 8
    return (leading >> (7 - PARTICLE_FLAG_BIT) & 1).astype(bool)
