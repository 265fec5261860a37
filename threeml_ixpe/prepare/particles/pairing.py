"""Bring each Level-2 event together with its track, using memory independent of the files' size.

Events and Level-1 rows are spread over scratch files by trigger ID and matched file by file. The
pairs are then regrouped by their place in the heap, so that each Level-1 file is read once.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.event_files.discovery import detector_number, find_level1_files
from threeml_ixpe.io.fits_tables import FitsFile, Table, open_fits
from threeml_ixpe.io.headers import events_table
from threeml_ixpe.prepare.particles.level1 import TRACK_RECORD, DiskBuckets, Level1File
from threeml_ixpe.prepare.particles.network import Tracks
from threeml_ixpe.typing import Array

MISSING = -1
AMBIGUOUS = -2

#: Under half a tick of the event clock.
_SAME_TIME_S = 4e-7
#: The light travel time from the Earth to the barycentre is at most 511 s.
_MAX_SHIFT_S = 520.0
#: The Earth's and the satellite's motion change that shift by at most 1.3e-4 s a second.
_MAX_DRIFT = 1e-3
_SHIFT_NOISE_S = 1e-5
#: A shift is accepted when this many following events are consistent with it.
_CONFIRMING_EVENTS = 4
#: An event with more candidate tracks than this is not used to measure the shift.
_MAX_CANDIDATES = 8

EVENTS_PER_BUCKET = 400_000
HEAP_BYTES_PER_BUCKET = 2**27

_EVENT_RECORD = np.dtype([("id", "i8"), ("time", "f8"), ("row", "i8")])
#: An event's Level-2 row, and its track's record without the ID and time.
_PAIR_RECORD = np.dtype([("row", "i8"), *TRACK_RECORD.descr[2:]])

_NO_TRACK = "have no track in Level 1 (is a segment's file missing?)"
_SEVERAL_TRACKS = (
    "cannot be tied to one track for certain (do the Level-1 files overlap, or belong to another "
    "observation? If the times are barycentred, tag the file from before that step)"
)
_BROKEN_TRACK = "have a track whose pixels do not fill its region of interest"


def match_events(
    event_ids: Array, event_times: Array, track_ids: Array, track_times: Array, *, shifted: bool
) -> Array:
    """For each event the index of its track, or `MISSING`, or `AMBIGUOUS`.

    Neither list need be in order. Trigger IDs restart and times can be equal, so both must agree.

    Parameters
    ----------
    shifted : bool
        The event times may be barycentred. The shift is then measured from the events.
    """
    index = _TrackIndex(track_ids, track_times)
    # Searching in order is several times faster, as the cache then holds what is needed.
    order = np.argsort(event_times, kind="stable")
    order = order[np.isfinite(event_times[order])]
    ids, times = event_ids[order], event_times[order]
    found = index.single_track(ids, times - _SAME_TIME_S, times + _SAME_TIME_S)
    missing = found == MISSING
    # Some tools shift times and leave no mark in the header; then nothing at all matches.
    if missing.any() and (shifted or missing.all()):
        found = _match_shifted(index, ids, times)
    matches = np.full(len(event_times), MISSING)
    matches[order] = found
    return matches


def match_times(event_times: Array, track_times: Array) -> Array:
    """As `match_events`, for files without trigger IDs: times must be equal, and occur once."""
    timed = np.isfinite(event_times)
    times, ids = event_times[timed], np.zeros(timed.sum())
    found = _TrackIndex(np.zeros(len(track_times)), track_times).single_track(ids, times, times)
    _, repeats = _TrackIndex(ids, times).between(ids, times, times)
    matches = np.full(len(event_times), MISSING)
    matches[timed] = np.where((found >= 0) & (repeats > 1), AMBIGUOUS, found)
    return matches


class _TrackIndex:
    """Tracks sorted by ID and then time, which is how NumPy sorts complex numbers."""

    def __init__(self, ids: Array, times: Array) -> None:
        timed = np.flatnonzero(np.isfinite(times))
        keys = ids[timed] + 1j * times[timed]
        order = np.argsort(keys, kind="stable")
        self.times, self.rows, self.keys = times, timed[order], keys[order]

    def between(self, ids: Array, earliest: Array, latest: Array) -> tuple[Array, Array]:
        """Where the tracks of each ID and span of time start in `keys`, and how many they are."""
        first = np.searchsorted(self.keys, ids + 1j * earliest, "left")
        return first, np.maximum(np.searchsorted(self.keys, ids + 1j * latest, "right") - first, 0)

    def single_track(self, ids: Array, earliest: Array, latest: Array) -> Array:
        """The one track of each ID and span of time, or else `MISSING` or `AMBIGUOUS`."""
        first, count = self.between(ids, earliest, latest)
        found = np.where(count > 1, AMBIGUOUS, MISSING)
        found[count == 1] = self.rows[first[count == 1]]
        return found


def _tolerance_s(gap_s: Array) -> Array:
    """How much the barycentric shift can differ between events this far apart."""
    return _SHIFT_NOISE_S + _MAX_DRIFT * np.abs(gap_s)


def _match_shifted(index: _TrackIndex, ids: Array, times: Array) -> Array:
    """Match events, sorted by time, whose times carry a shift that changes slowly."""
    earliest, latest = times - _MAX_SHIFT_S, times + _MAX_SHIFT_S
    first, count = index.between(ids, earliest, latest)
    usable = (count > 0) & (count <= _MAX_CANDIDATES)
    known_times, known_shifts = _confirmed_shifts(
        index, times[usable], first[usable], count[usable]
    )
    contradicts = np.abs(np.diff(known_shifts)) > _tolerance_s(np.diff(known_times))
    if len(known_times) == 0 or contradicts.any():
        return np.where(count > 0, AMBIGUOUS, MISSING)
    nearest = np.searchsorted((known_times[1:] + known_times[:-1]) / 2, times)
    expected = times - known_shifts[nearest]
    tolerance = _tolerance_s(times - known_times[nearest])
    found = index.single_track(
        ids, np.maximum(expected - tolerance, earliest), np.minimum(expected + tolerance, latest)
    )
    # Far from a confirmed shift the tolerance is wide, so the matches must be consistent too.
    matched = np.flatnonzero(found >= 0)
    shifts = times[matched] - index.times[found[matched]]
    jumps = np.flatnonzero(np.abs(np.diff(shifts)) > _tolerance_s(np.diff(times[matched])))
    suspect = np.isin(nearest, nearest[matched[np.concatenate([jumps, jumps + 1])]])
    return np.where(suspect & (found >= 0), AMBIGUOUS, found)


def _confirmed_shifts(
    index: _TrackIndex, times: Array, first: Array, count: Array
) -> tuple[Array, Array]:
    """Times and shifts of the events that have just one shift in common with those that follow.

    Arrival times are random, so unrelated tracks with the same IDs give no consistent shift.
    """
    n_confirming = min(_CONFIRMING_EVENTS, len(times) - 1)
    if n_confirming < 1:
        return np.empty(0), np.empty(0)
    shifts = np.full((count.max(), len(times)), np.nan)
    for candidate, row in enumerate(shifts):
        has = count > candidate
        row[has] = times[has] - index.keys.imag[first[has] + candidate]
    n = len(times) - n_confirming
    accepted = np.isfinite(shifts[:, :n])
    for step in range(1, n_confirming + 1):
        tolerance = _tolerance_s(times[step : step + n] - times[:n])
        agrees = np.zeros_like(accepted)
        for later in shifts[:, step : step + n]:
            agrees |= np.abs(shifts[:, :n] - later) <= tolerance
        accepted &= agrees
    confirmed = np.flatnonzero(accepted.sum(axis=0) == 1)
    return times[confirmed], shifts[accepted.argmax(axis=0)[confirmed], confirmed]


def level1_files_of(level2: Path) -> list[Path]:
    """The Level-1 files that lie beside a Level-2 file, in the archive's layout."""
    if found := find_level1_files(level2):
        return found
    raise IXPEError(
        f"Found no Level-1 file for {level2}. Download the observation's event_l1 folder and put "
        "it beside event_l2, or name the Level-1 files."
    )


def level2_events(file: FitsFile) -> Table:
    """The EVENTS table of a Level-2 file."""
    table = events_table(file)
    if table is None:
        raise IXPEError(f"{file.path} has no EVENTS table. Give a Level-2 event file.")
    if "PIX_PHAS" in table.columns and "Q" not in table.columns:
        raise IXPEError(f"{file.path} is a Level-1 file. Give the Level-2 file first.")
    table.require(["TIME"])
    return table


class Pairing:
    """The events of one Level-2 file and their tracks. See `open_pairing`.

    Attributes
    ----------
    failures : Counter
        After `match`, how many events got no track, by a phrase that gives the reason.
    """

    def __init__(
        self, events: Table, level1_files: list[Level1File], scratch: Path, progress: bool
    ) -> None:
        self.events, self.level1_files = events, level1_files
        self.failures: Counter[str] = Counter()
        self._scratch, self._progress = scratch, progress
        tables = [events, *(file.table for file in level1_files)]
        self._has_ids = all("TRG_ID" in t.columns for t in tables)
        self._pairs = [DiskBuckets(scratch, _PAIR_RECORD) for _ in level1_files]
        self._n_pairs = 0

    def match(self, wanted: Array | None = None) -> None:
        """Find the track of every event, or of those where the boolean `wanted` is true."""
        n_buckets = self.events.n_rows // EVENTS_PER_BUCKET + 1
        event_buckets = DiskBuckets(self._scratch, _EVENT_RECORD)
        for first, chunk in self.events.chunks(["TIME", "TRG_ID"] if self._has_ids else ["TIME"]):
            events = np.zeros(len(chunk["TIME"]), _EVENT_RECORD)
            events["id"], events["time"] = chunk.get("TRG_ID", 0), chunk["TIME"]
            events["row"] = first + np.arange(len(events))
            self._file_by_id(events, event_buckets, n_buckets)
        track_buckets = DiskBuckets(self._scratch, TRACK_RECORD)
        n_rows = sum(file.table.n_rows for file in self.level1_files)
        with self._bar("Matching", n_rows, " rows") as bar:
            for number, level1_file in enumerate(self.level1_files):
                for tracks in level1_file.records(number):
                    self._file_by_id(tracks, track_buckets, n_buckets)
                    bar.update(len(tracks))
        for key in event_buckets.filled_keys():
            events = event_buckets.take(key)
            pieces = track_buckets.pieces(key)
            tracks = np.concatenate([some[np.isin(some["id"], events["id"])] for some in pieces])
            found = self._match(events, tracks)
            chosen = slice(None) if wanted is None else wanted[events["row"]]
            self._store_pairs(events["row"][chosen], tracks, found[chosen])

    def batches(self) -> Iterator[tuple[Array, Array, Tracks]]:
        """Yield the matched events' Level-2 rows, their `TRACK_COLUMNS` and their tracks."""
        with self._bar("Reading", self._n_pairs, " tracks") as bar:
            for level1_file, buckets in zip(self.level1_files, self._pairs, strict=True):
                for piece in chain.from_iterable(map(buckets.pieces, buckets.filled_keys())):
                    for pairs, tracks in level1_file.tracks(piece):
                        yield pairs["row"], pairs["properties"], tracks
                        bar.update(len(tracks))
                level1_file.verify_to_end()

    def describe_failures(self) -> str:
        """A sentence that counts the events without a track."""
        reasons = "; ".join(f"{n} {reason}" for reason, n in self.failures.items() if n)
        basis = "" if self._has_ids else " A file lacks TRG_ID, so only equal times could match."
        return f"Of the {self.events.n_rows} events in {self.events.file.path}, {reasons}.{basis}"

    def _file_by_id(self, records: Array, buckets: DiskBuckets, n_buckets: int) -> None:
        if not self._has_ids:
            # The whole second stands in for the ID: it is equal whenever the times are.
            records["id"] = np.nan_to_num(records["time"]).clip(-(2**52), 2**52)
        # Scrambled, so that IDs with a common factor still fill all the buckets.
        buckets.add(records, (records["id"] * 2654435761 >> 12) % n_buckets)

    def _match(self, events: Array, tracks: Array) -> Array:
        if self._has_ids:
            shifted = _times_may_be_shifted(_keywords(self.events))
            return match_events(
                events["id"], events["time"], tracks["id"], tracks["time"], shifted=shifted
            )
        return match_times(events["time"], tracks["time"])

    def _store_pairs(self, rows: Array, tracks: Array, found: Array) -> None:
        self.failures[_NO_TRACK] += int((found == MISSING).sum())
        self.failures[_SEVERAL_TRACKS] += int((found == AMBIGUOUS).sum())
        pairs = np.zeros((found >= 0).sum(), _PAIR_RECORD)
        pairs["row"] = rows[found >= 0]
        for name in ("file", "start", "shape", "properties"):
            pairs[name] = tracks[name][found[found >= 0]]
        is_intact = pairs["shape"][:, 0] > 0
        self.failures[_BROKEN_TRACK] += int((~is_intact).sum())
        self._n_pairs += int(is_intact.sum())
        for number, buckets in enumerate(self._pairs):
            own = pairs[is_intact & (pairs["file"] == number)]
            buckets.add(own, own["start"] // HEAP_BYTES_PER_BUCKET)

    def _bar(self, verb: str, total: int, unit: str) -> tqdm:
        label = f"{verb} {self.events.file.path.name}"
        return tqdm(desc=label, total=total, unit=unit, unit_scale=True, disable=not self._progress)


@contextmanager
def open_pairing(
    level2: Path, level1: Sequence[Path], scratch: Path, *, progress: bool
) -> Iterator[Pairing]:
    """Open a Level-2 file and its Level-1 files, and check that they are of one detector unit."""
    with ExitStack() as stack:
        events = level2_events(stack.enter_context(open_fits(level2)))
        unit = detector_number(_keywords(events), level2)
        level1_files = [Level1File(stack.enter_context(open_fits(path))) for path in level1]
        for level1_file in level1_files:
            other = detector_number(_keywords(level1_file.table), level1_file.file.path)
            if unit and other and other != unit:
                raise IXPEError(
                    f"{level1_file.file.path} is from DU{other}, but {level2} is from DU{unit}. "
                    "Give only that unit's Level-1 files, or give the observation's folder."
                )
        yield Pairing(events, level1_files, scratch, progress)


def _keywords(table: Table) -> dict[str, Any]:
    return table.file.primary.keywords | table.keywords


def _times_may_be_shifted(keywords: Mapping[str, Any]) -> bool:
    system, place = (str(keywords.get(name, "")).strip().upper() for name in ("TIMESYS", "TIMEREF"))
    return system == "TDB" or place not in ("", "LOCAL")
