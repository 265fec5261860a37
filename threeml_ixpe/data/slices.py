"""When a detector was live, in time and in phase."""

from dataclasses import dataclass, replace

import numpy as np

from threeml_ixpe.data.dead_time import PHASE_EDGES, DeadTime
from threeml_ixpe.data.good_times import in_intervals
from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.data.phases import PhaseFunction, call_phase_function, wrapped_difference
from threeml_ixpe.typing import Array

_N_SLICES = 4096
# For a period too short to follow: many whole cycles expose all phases equally.
_FAST_CYCLES_PER_SLICE = 1009.0
_LEAST_LIVE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class LiveTimeSlices:
    """Good time in short slices, within each of which the phase advances steadily.

    This gives the exposure of any range of phase, also for an orbit that the observation covers
    only in part.

    Attributes
    ----------
    start, stop : ndarray
        Mission seconds.
    weight : ndarray
        The factor on each slice's good time, less its dead time, that gives its live time.
    dead_time : DeadTime or None
    phase_start, phase_advance : ndarray or None
        The phase at each slice's start and its change across the slice, in cycles. None without
        phases.
    """

    start: Array
    stop: Array
    weight: Array
    dead_time: DeadTime | None = None
    phase_start: Array | None = None
    phase_advance: Array | None = None

    @property
    def has_phases(self) -> bool:
        """Whether phases are known."""
        return self.phase_start is not None

    def split_at(self, times: Array) -> "LiveTimeSlices":
        """The same live time, with no slice lying across any of `times`."""
        if not len(self.start):
            return self
        points = np.unique(np.r_[self.start, self.stop, times])
        # By their starts: the middle of the very shortest would be rounded onto the next.
        parent = np.searchsorted(self.start, points[:-1], side="right") - 1
        live = (parent >= 0) & (points[:-1] < self.stop[parent])
        return self._parts(points[:-1][live], points[1:][live], parent[live])

    def _parts(self, start: Array, stop: Array, parent: Array) -> "LiveTimeSlices":
        """Slices that each lie within one of these."""
        parts = replace(self, start=start, stop=stop, weight=self.weight[parent])
        if self.phase_start is None or self.phase_advance is None:
            return parts
        rate = (self.phase_advance / (self.stop - self.start))[parent]
        first = self.phase_start[parent] + rate * (start - self.start[parent])
        return replace(parts, phase_start=first % 1.0, phase_advance=rate * (stop - start))

    def within(self, intervals: Array) -> "LiveTimeSlices":
        """The part that lies in a set of time intervals."""
        fine = self.split_at(intervals.ravel())
        keep = in_intervals(fine.start, intervals, closed=False)
        return fine._parts(fine.start[keep], fine.stop[keep], keep)

    def weighted(self, curve: LightCurve | None) -> "LiveTimeSlices":
        """With each moment counted in proportion to a light curve, if there is one."""
        if curve is None:
            return self
        fine = self.split_at(curve.edges)
        return replace(fine, weight=fine.weight * curve.at(fine.start))

    def phases_at(self, time: Array) -> Array:
        """Unwrapped phases at times within the slices."""
        assert self.phase_start is not None and self.phase_advance is not None
        index = np.maximum(np.searchsorted(self.start, time, side="right") - 1, 0)
        elapsed = (time - self.start[index]) / (self.stop - self.start)[index]
        return self.phase_start[index] + self.phase_advance[index] * elapsed

    def live_seconds(self, time_edges: Array | None, phase_edges: Array | None) -> Array:
        """Live time in each (time bin, phase bin); an axis without edges has one bin."""
        fine, n_times = self, 1
        time_bin = np.zeros(len(self.start), int)
        if time_edges is not None:
            fine, n_times = self.within(time_edges[[0, -1]][None]), len(time_edges) - 1
            fine = fine.split_at(time_edges)
            time_bin = np.searchsorted(time_edges, fine.start, side="right") - 1
        good_s = (fine.stop - fine.start) * fine.weight
        seconds = fine._in_bins(good_s, time_bin, n_times, phase_edges)
        if (dead := self.dead_time) is None:
            return seconds
        lost_s = dead.between(fine.start, fine.stop) * fine.weight
        factors = 1.0 if phase_edges is None else dead.phase_factors(phase_edges)
        lost = factors * fine._in_bins(lost_s, time_bin, n_times, phase_edges)
        return np.maximum(seconds - lost, _LEAST_LIVE_SHARE * seconds)

    def _in_bins(
        self, seconds: Array, time_bin: Array, n_times: int, phase_edges: Array | None
    ) -> Array:
        """Each slice's `seconds`, spread evenly over its phases."""
        if phase_edges is None:
            return np.bincount(time_bin, seconds, n_times)[:, None]
        assert self.phase_start is not None and self.phase_advance is not None
        span = np.maximum(np.abs(self.phase_advance), 1e-7)
        first = (self.phase_start + np.minimum(self.phase_advance, 0)) % 1.0
        density = seconds / span
        # The time spent below phase x is a sum of ramps, one from each end of each slice.
        last = first + span
        below = np.bincount(time_bin, density * np.floor(last), n_times)[:, None] * phase_edges
        for corner, slope in ((first, density), (last % 1.0, -density)):
            cell = time_bin * (len(phase_edges) + 1) + np.searchsorted(phase_edges, corner)
            size = n_times * (len(phase_edges) + 1)
            slopes, offsets = (
                np.bincount(cell, weight, size).reshape(n_times, -1).cumsum(axis=1)[:, :-1]
                for weight in (slope, slope * corner)
            )
            below += slopes * phase_edges - offsets
        exposure = np.diff(below, axis=1)
        return np.where(exposure > 1e-9 * seconds.sum() / exposure.size, exposure, 0.0)

    def live_seconds_within(self, time_edges: Array | None, phase_ranges: Array | None) -> Array:
        """Live time in each time bin, within a set of phase ranges."""
        phase_edges = None if phase_ranges is None else phase_ranges.ravel()
        return self.live_seconds(time_edges, phase_edges)[:, ::2].sum(axis=1)

    def live_time_s(self, phase_ranges: Array | None) -> float:
        """Live time within a set of phase ranges."""
        return float(self.live_seconds_within(None, phase_ranges)[0])


def slices_of_gti(
    gti: Array, live_time_s: float, dead_time: DeadTime | None = None
) -> LiveTimeSlices:
    """One slice for each good time interval, without phases. They sum to this live time."""
    plain = LiveTimeSlices(gti[:, 0], gti[:, 1], np.ones(len(gti)), dead_time)
    return replace(plain, weight=plain.weight * (live_time_s / plain.live_time_s(None)))


def with_dead_phases(live_slices: LiveTimeSlices, time: Array, phase: Array) -> LiveTimeSlices:
    """Let the dead time follow the events' phases too."""
    if (dead := live_slices.dead_time) is None:
        return live_slices
    lost_s = dead.between(live_slices.start, live_slices.stop)
    (even_s,) = live_slices._in_bins(lost_s, np.zeros(len(lost_s), int), 1, PHASE_EDGES)
    return replace(live_slices, dead_time=dead.with_phases(time, phase, even_s))


def _subdivided(live_slices: LiveTimeSlices) -> LiveTimeSlices:
    """The same live time in about `_N_SLICES` slices of similar length."""
    length = live_slices.stop - live_slices.start
    pieces = np.ceil(length / length.sum() * _N_SLICES).astype(int)
    cuts = [
        np.linspace(start, stop, n + 1)[1:-1]
        for start, stop, n in zip(live_slices.start, live_slices.stop, pieces, strict=True)
    ]
    return live_slices.split_at(np.concatenate(cuts))


def with_phase_function(live_slices: LiveTimeSlices, function: PhaseFunction) -> LiveTimeSlices:
    """Add the phases of a function, whether or not it wraps them into [0, 1)."""
    fine = _subdivided(live_slices)
    length = fine.stop - fine.start
    first = call_phase_function(function, fine.start)
    # Whole cycles are counted by refining the frequency over ever longer steps. The first step is
    # short enough for 5 kHz.
    rate, advance, reach = np.zeros(len(first)), np.zeros(len(first)), 1e-4
    while reach < 16 * length.max():
        ahead = fine.start + np.minimum(reach, length)
        step = np.maximum(ahead - fine.start, 1e-12)
        expected = rate * step
        advance = expected + wrapped_difference(
            call_phase_function(function, ahead) - first - expected
        )
        rate, reach = advance / step, reach * 16
    return replace(fine, phase_start=first % 1.0, phase_advance=advance)


def with_event_phases(live_slices: LiveTimeSlices, time: Array, phase: Array) -> LiveTimeSlices:
    """Add phases known only at the events.

    If the phase changes little from one event to the next, it is interpolated between them.
    Otherwise the period is too short to follow, and all phases are taken to be equally exposed.
    """
    fine = _subdivided(live_slices)
    stride = max(len(time) // 2_000_000, 1)
    order = np.argsort(time[::stride], kind="stable")
    time, phase = time[::stride][order], phase[::stride][order].astype(float)
    steps = wrapped_difference(np.diff(phase))
    if len(steps) < 10 or np.percentile(np.abs(steps), 90) > 0.05:
        advance = np.full(len(fine.start), _FAST_CYCLES_PER_SLICE)
        return replace(fine, phase_start=np.zeros(len(advance)), phase_advance=advance)
    gaps = np.diff(time)
    usual = gaps <= np.percentile(gaps, 90)
    rate = steps[usual].sum() / max(gaps[usual].sum(), 1e-12)
    # The mean rate carries the count of cycles across the gaps between good times.
    drift = np.r_[0.0, np.cumsum(wrapped_difference(steps - rate * gaps))]
    first, last = (
        phase[0] + rate * (edge - time[0]) + np.interp(edge, time, drift)
        for edge in (fine.start, fine.stop)
    )
    return replace(fine, phase_start=first % 1.0, phase_advance=last - first)
