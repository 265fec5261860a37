"""When a detector was live, in time and in phase."""

from dataclasses import dataclass, replace

import numpy as np

from threeml_ixpe.data.good_times import in_intervals, total_length
from threeml_ixpe.data.phases import PhaseFunction, call_phase_function
from threeml_ixpe.typing import Array

_N_SLICES = 4096
# For a period too short to follow: many whole cycles expose all phases equally.
_FAST_CYCLES_PER_SLICE = 1009.0


@dataclass(frozen=True, eq=False)
class LiveTimeSlices:
    """Good time in short slices, within each of which the phase advances steadily.

    This gives the exposure of any range of phase, also for an orbit that the observation covers
    only in part.

    Attributes
    ----------
    start, stop : ndarray
        Mission seconds.
    live_fraction : float
        Live time over good time, the same in every slice.
    phase_start, phase_advance : ndarray or None
        The phase at each slice's start and its change across the slice, in cycles. None without
        phases.
    """

    start: Array
    stop: Array
    live_fraction: float
    phase_start: Array | None = None
    phase_advance: Array | None = None

    @property
    def has_phases(self) -> bool:
        """Whether phases are known."""
        return self.phase_start is not None

    def split_at(self, times: Array) -> "LiveTimeSlices":
        """The same live time, with no slice lying across any of `times`."""
        points = np.unique(np.r_[self.start, self.stop, times])
        middle = (points[:-1] + points[1:]) / 2
        parent = np.searchsorted(self.start, middle, side="right") - 1
        live = (parent >= 0) & (middle < self.stop[parent])
        start, stop, parent = points[:-1][live], points[1:][live], parent[live]
        if self.phase_start is None or self.phase_advance is None:
            return replace(self, start=start, stop=stop)
        rate = (self.phase_advance / (self.stop - self.start))[parent]
        first = self.phase_start[parent] + rate * (start - self.start[parent])
        return LiveTimeSlices(start, stop, self.live_fraction, first % 1.0, rate * (stop - start))

    def within(self, intervals: Array) -> "LiveTimeSlices":
        """The part that lies in a set of time intervals."""
        fine = self.split_at(intervals.ravel())
        keep = in_intervals((fine.start + fine.stop) / 2, intervals)
        kept = replace(fine, start=fine.start[keep], stop=fine.stop[keep])
        if fine.phase_start is None or fine.phase_advance is None:
            return kept
        return replace(
            kept, phase_start=fine.phase_start[keep], phase_advance=fine.phase_advance[keep]
        )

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
        seconds = (fine.stop - fine.start) * self.live_fraction
        if phase_edges is None:
            return np.bincount(time_bin, seconds, n_times)[:, None]
        assert fine.phase_start is not None and fine.phase_advance is not None
        span = np.maximum(np.abs(fine.phase_advance), 1e-7)
        first = (fine.phase_start + np.minimum(fine.phase_advance, 0)) % 1.0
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

    def live_time_s(self, phase_ranges: Array | None) -> float:
        """Live time within a set of phase ranges."""
        if phase_ranges is None:
            return float(self.live_seconds(None, None).sum())
        return float(self.live_seconds(None, phase_ranges.ravel())[0, ::2].sum())


def slices_of_gti(gti: Array, live_time_s: float) -> LiveTimeSlices:
    """One slice for each good time interval, without phases."""
    return LiveTimeSlices(gti[:, 0], gti[:, 1], live_time_s / total_length(gti))


def _subdivided(live_slices: LiveTimeSlices) -> LiveTimeSlices:
    """The same live time in about `_N_SLICES` slices of similar length."""
    length = live_slices.stop - live_slices.start
    pieces = np.ceil(length / length.sum() * _N_SLICES).astype(int)
    cuts = [
        np.linspace(start, stop, n + 1)[1:-1]
        for start, stop, n in zip(live_slices.start, live_slices.stop, pieces, strict=True)
    ]
    return live_slices.split_at(np.concatenate(cuts))


def wrapped_difference(cycles: Array) -> Array:
    """A difference of phases, wrapped into [-0.5, 0.5)."""
    return (cycles + 0.5) % 1.0 - 0.5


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
