"""The GTIs and live time of one file, corrected for what other tools did to its header."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from threeml_ixpe.data.good_times import in_order, merge_intervals, total_length
from threeml_ixpe.errors import DeferredWarnings, IXPEError, Option
from threeml_ixpe.io.headers import FORMAT_KEYWORD, UNCUT_GOOD_TIME_KEYWORD, number
from threeml_ixpe.io.prior_cuts.history import xpselect_runs
from threeml_ixpe.typing import Array

_log = logging.getLogger(__name__)

NO_LIVE_TIME = (
    "The header gives no live time, so the good time stands in for it and fluxes are arbitrary; "
    f"polarization is not affected. Pass {Option('exposure', '')} (seconds) to set it."
)
NEURAL_NET_EXPOSURE = (
    "The good times and exposure keywords of neural-net files are known to be wrong, so fluxes "
    f"may be too. Pass {Option('exposure', '')} with the LIVETIME of the archive's own Level-2 "
    "file."
)
_STALE = (
    "LIVETIME does not match the good times, as happens after a time cut, so it was estimated "
    f"from them with the mean dead time. Pass {Option('exposure', '')} (seconds) to set it."
)
_BEYOND_SPAN = (
    "There is no GTI table and LIVETIME is longer than the span of the events, so it may predate "
    f"a time cut, and fluxes would be too low. Pass {Option('exposure', '')} (seconds) to set it."
)
# Barycentring stretches intervals by up to 1.3e-4.
_BARYCENTRE_STRETCH = 1.5e-4
_SAME_DURATION = 1e-3
_NEGLIGIBLE_DEAD_SHARE = 0.02


def span_of_events(times: Array, path: Path, split_at_gaps: bool = False) -> Array:
    """GTIs inferred from the event times, for a file whose own are missing or wrong."""
    if not len(times) or times.min() == times.max():
        raise IXPEError(f"{path} has no good time intervals, and too few events to infer them.")
    if not split_at_gaps:
        return np.array([[times.min(), times.max()]])
    ordered = in_order(times)
    spacing = (ordered[-1] - ordered[0]) / len(ordered)
    # Occultations last many minutes; chance gaps of 25 mean spacings do not occur.
    gaps = np.flatnonzero(np.diff(ordered) > max(60.0, 25 * spacing))
    starts, stops = ordered[np.r_[0, gaps + 1]], ordered[np.r_[gaps, -1]]
    return merge_intervals(np.column_stack([starts, np.maximum(stops, starts + 1e-3)]))


def stated_live_time_s(header: Mapping[str, Any]) -> float | None:
    """LIVETIME, or else EXPOSURE, if positive."""
    values = (number(header, name) or 0 for name in ("LIVETIME", "EXPOSURE"))
    return next((value for value in values if value > 0), None)


def after_recorded_cuts_s(live_s: float, gti: Array, header: Mapping[str, Any]) -> float:
    """A live time that is taken on trust, scaled to the GTIs if it is plainly the uncut file's."""
    good_s = total_length(gti)
    uncut_s = number(header, UNCUT_GOOD_TIME_KEYWORD) or good_s
    is_headers = np.isclose(number(header, "ONTIME") or 0, uncut_s, _SAME_DURATION) and np.isclose(
        stated_live_time_s(header) or 0, live_s, 1e-4
    )
    is_uncut = is_headers or live_s > good_s * (1 + _SAME_DURATION)
    return live_s * good_s / uncut_s if is_uncut else live_s


def live_time_without_gti_s(
    stated_s: float, span: Array, n_events: int, path: Path, deferred: DeferredWarnings
) -> float:
    """The header's live time, with a warning if it exceeds the span of the events."""
    if stated_s > total_length(span) * (1.01 + 20 / n_events):
        deferred.add(_BEYOND_SPAN, path, f"{stated_s:.6g} s against {total_length(span):.6g} s")
    return stated_s


def live_time_within_s(
    stated_s: float,
    gti: Array,
    uncut_gti: Array,
    header: Mapping[str, Any],
    path: Path,
    deferred: DeferredWarnings,
) -> float:
    """The live time within the GTIs, at all phases.

    `stated_s` is the header's value. Tools that cut in time often leave it, or ONTIME, as it was
    before the cut; it is then scaled to the GTIs. `uncut_gti` is the file's table, before the
    recorded cuts were taken out of it.
    """
    good_s, on_s = total_length(gti), number(header, "ONTIME") or 0.0
    ontime_matches = abs(on_s - good_s) <= _SAME_DURATION * good_s
    if ontime_matches and FORMAT_KEYWORD in header:
        return stated_s
    updates = [run for run in xpselect_runs(header) if "ltimeupdate" in run]
    if updates and (live_s := _after_xpselect_s(stated_s, good_s, header, updates[-1])):
        return live_s
    if any("phaseinvert" in run or ("tinvert" in run and "ltscale" in run) for run in updates):
        raise IXPEError(
            f"{path}: xpselect --ltimeupdate writes a wrong live time for an inverted cut. Pass "
            f"{Option('exposure', '')} (the live time in the kept times, at all phases), or use "
            "the uncut file."
        )
    fits_good_time = stated_s <= good_s * (1 + _SAME_DURATION)
    if fits_good_time and (ontime_matches or on_s <= 0):
        return stated_s
    deadc = number(header, "DEADC") or 1.0
    has_deadc = 0 < deadc < 1
    live_fraction = deadc if has_deadc else 1.0
    if not ontime_matches and stated_s <= on_s * (1 + _SAME_DURATION):
        # ONTIME predates the cut. LIVETIME may too, or may have been updated alone.
        if_updated, if_stale = stated_s / good_s, stated_s / on_s
        if fits_good_time and has_deadc and abs(if_updated - deadc) < 1e-3:
            return stated_s
        # A stale LIVETIME would reproduce DEADC, whereas a shorter interval has its own dead time.
        deadc_agrees = has_deadc and abs(if_updated - deadc) < abs(if_stale - deadc)
        is_updated = fits_good_time and (deadc_agrees or if_stale < 0.5 < if_updated)
        live_fraction = if_updated if is_updated else if_stale
    live_s = good_s * live_fraction
    detail = f"LIVETIME {stated_s:.6g} s, good time {good_s:.6g} s, using {live_s:.6g} s"
    _log.info("%s: %s", path, detail)
    # After a recorded cut only the dead time is in doubt, unless LIVETIME may have been updated.
    is_recorded = (
        not ontime_matches and abs(on_s - total_length(uncut_gti)) <= _SAME_DURATION * on_s
    )
    if is_recorded and not fits_good_time and 1 - live_fraction < _NEGLIGIBLE_DEAD_SHARE:
        return live_s
    if abs(on_s / good_s - 1) > 0.01 or abs(live_s / stated_s - 1) > 0.01:
        deferred.add(_STALE, path, detail)
    return live_s


def _after_xpselect_s(
    stated_s: float, good_s: float, header: Mapping[str, Any], run: Mapping[str, float]
) -> float | None:
    """Undo what --ltimeupdate does to ONTIME, unless a later tool has changed it again."""
    on_s = number(header, "ONTIME") or 0.0
    if "tmin" in run or "tmax" in run:
        # It sets ONTIME to TSTOP - TSTART, gaps and all.
        elapsed_s = (number(header, "TSTOP") or 0) - (number(header, "TSTART") or 0)
        if abs(on_s - elapsed_s) > 1e-3 + _BARYCENTRE_STRETCH * on_s or (
            "ltscale" in run and "tinvert" in run
        ):
            return None
        live_s = good_s - (on_s - stated_s) if "ltscale" in run else stated_s
        return live_s if 0 < live_s <= good_s * (1 + _SAME_DURATION) else None
    # After a phase cut both keywords count the kept phases only; their ratio still holds.
    kept_s = good_s * (run.get("phasemax", 1.0) - run.get("phasemin", 0.0))
    if "phaseinvert" in run or abs(on_s - kept_s) > _SAME_DURATION * kept_s:
        return None
    return good_s * min(stated_s / on_s, 1.0)
