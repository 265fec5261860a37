"""Take the recorded cuts in time out of the GTIs, on the clock that the events now have."""

import ast
import logging
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.observation import headers
from threeml_ixpe.observation.prior_cuts.expressions import Condition, kept_intervals
from threeml_ixpe.observation.prior_cuts.history import (
    conditions_on,
    keywords_for_filters,
    named_file,
)
from threeml_ixpe.observation.timing.barycentre import LARGEST_DELAY_S, barycentric_delay_s
from threeml_ixpe.observation.timing.gti import (
    good_time_before,
    in_intervals,
    in_order,
    intersect_intervals,
    merge_intervals,
    total_length,
)
from threeml_ixpe.observation.timing.gti_files import read_gti_file
from threeml_ixpe.typing import Array

_log = logging.getLogger(__name__)

# How well a cut can be placed on another clock.
_SLACK_S = 0.25
# A free shift must explain this many more missing events than either clock does.
_SHIFT_PENALTY = 8.0
_MOST_INTERVALS_TO_SHIFT = 2000
_STEPS, _STEPS_IF_PERIODIC = 10_000, 1_000_000


def unapplied_time_cuts(header: Mapping[str, Any]) -> list[Condition]:
    """The recorded conditions on TIME, from the first that is not in the GTIs."""
    applied = headers.number(header, headers.APPLIED_CUTS_KEYWORD) or 0
    return conditions_on(header, "TIME")[max(int(applied), 0) :]


def without_recorded_cuts(
    gti: Array, times: Array, header: dict[str, Any], path: Path, target_deg: tuple[float, float]
) -> Array:
    """The GTIs less what the recorded cuts removed. `header` gets the number that were applied."""
    conditions = unapplied_time_cuts(header)
    if not conditions or not len(times):
        return gti
    times, is_complete = in_order(times), True
    header[headers.UNCUT_GOOD_TIME_KEYWORD] = total_length(gti)
    for condition in conditions:
        kept = _recorded_intervals(condition, gti, header, path)
        if kept is not None:
            kept = _on_clock_of(times, kept, gti, headers.is_barycentred(header), target_deg)
        is_complete &= kept is not None
        if kept is not None:
            gti = intersect_intervals(gti, kept)
            _log.info("%s: the good times follow the recorded cut %s", path, condition.text)
        if not len(gti):
            raise IXPEError(f"{path}: the recorded cut {condition.text} left no good time.")
        if is_complete:
            applied = headers.number(header, headers.APPLIED_CUTS_KEYWORD) or 0
            header[headers.APPLIED_CUTS_KEYWORD] = int(applied) + 1
    return gti


def _recorded_intervals(
    condition: Condition, gti: Array, header: Mapping[str, Any], path: Path
) -> Array | None:
    """The mission times that a condition keeps; None if it cannot be evaluated."""
    offset = headers.time_offset_s(header, path)
    edges = [np.array(condition.numbers) + offset]

    @cache
    def intervals_in(name: str) -> Array:
        if not name.strip():  # the file's own
            return np.array([[-np.inf, np.inf]])
        if (found := named_file(name, path)) is None:
            raise KeyError(name)
        intervals = read_gti_file(found)[0]
        edges.append(intervals.ravel())
        return intervals

    def keeps(times: Array) -> Array | None:
        def gtifilter(name: str = "", values: Array = times - offset, *_: str) -> Array:
            return in_intervals(values + offset, intervals_in(name))

        known = {"TIME": times - offset, "GTIFILTER": gtifilter}
        return condition.keeps(keywords_for_filters(header) | known)

    first, last = gti[0, 0] - LARGEST_DELAY_S, gti[-1, 1] + LARGEST_DELAY_S
    if keeps(np.array([first, last])) is None:  # this also gathers the edges of GTI files
        return None
    assert condition.tree is not None
    is_periodic = any(isinstance(node, ast.BinOp) for node in ast.walk(condition.tree))
    grid = np.linspace(first, last, _STEPS_IF_PERIODIC if is_periodic else _STEPS)
    kept = kept_intervals(keeps, np.unique(np.clip(np.concatenate([grid, *edges]), first, last)))
    if kept is None or not len(kept):
        return None
    # A cut may repeat faster than the grid can follow.
    probes = np.random.default_rng(0).uniform(first, last, _STEPS)
    if np.mean(keeps(probes) != in_intervals(probes, kept)) > 1e-3:
        return None
    # A cut that is open at one end stays so under any shift.
    margin = 2 * LARGEST_DELAY_S
    return merge_intervals(kept - margin * (kept == first) + margin * (kept == last))


def _on_clock_of(
    times: Array, kept: Array, gti: Array, is_barycentred: bool, target_deg: tuple[float, float]
) -> Array | None:
    """The intervals as they hold these sorted times; None if the events contradict them.

    No header says whether the cut came before or after barycorr, so the events decide. Of the
    placements that hold them all, the one with the least good time is the most likely.
    """

    def good_s(placements: Array) -> Array:
        """Infinite for a placement that leaves events out."""
        starts, stops = placements[..., 0] - _SLACK_S, placements[..., 1] + _SLACK_S
        starts[:, 1:] = np.maximum(starts[:, 1:], stops[:, :-1])
        held = (np.searchsorted(times, stops) - np.searchsorted(times, starts)).sum(axis=1)
        lengths = np.diff(good_time_before(placements, gti))[..., 0].sum(axis=1)
        return np.where(held >= len(times) * (1 - 1e-4), lengths, np.inf)

    exact = [kept, kept + barycentric_delay_s(kept, target_deg)] if is_barycentred else [kept]
    lengths = good_s(np.array(exact))
    best = exact[int(lengths.argmin())] if np.isfinite(lengths).any() else None
    if (best is not None and not is_barycentred) or len(kept) > _MOST_INTERVALS_TO_SHIFT:
        return best
    # Times may also have been moved for another position, or for a binary's orbit.
    shifts = np.arange(-LARGEST_DELAY_S, LARGEST_DELAY_S, _SLACK_S)
    shifted = good_s(kept + shifts[:, None, None])
    least = shifted.min()
    if not 0 < least < np.inf or (lengths.min() / least - 1) * len(times) < _SHIFT_PENALTY:
        return best
    likeliest = shifts[shifted <= least + 1e-6]
    return merge_intervals(kept + likeliest[len(likeliest) // 2] + [-_SLACK_S, _SLACK_S])
