"""The time that a detector loses after each event, against time and phase."""

from dataclasses import dataclass, replace

import numpy as np

from threeml_ixpe.data.events import DetectorData
from threeml_ixpe.data.good_times import in_order, total_length
from threeml_ixpe.data.phases import wrapped_difference
from threeml_ixpe.io.headers import number, simulation_record
from threeml_ixpe.typing import Array

DEAD_TIME_S = 1.08e-3
# The dead time so far is tabulated at every so many events.
_EVENTS_PER_STEP = 64
_LARGEST_DEAD_SHARE = 0.95
# Not every trigger is a row of the file. The background gives up to this many a second, and a
# source, after cuts in energy and place, up to so many for each of its rows.
_BACKGROUND_TRIGGERS_PER_S, _MOST_TRIGGERS_PER_ROW = 3.0, 3.0
PHASE_EDGES = np.linspace(0, 1, 513)


@dataclass(frozen=True, eq=False)
class DeadTime:
    """One detector's.

    Attributes
    ----------
    per_event_s : float
    times, lost_s : ndarray
        Mission seconds, and the dead time up to each.
    by_phase : ndarray, shape (2, edges), or None
        The dead time below each of `PHASE_EDGES`: as it is, and as `lost_s` alone would have it.
    """

    per_event_s: float
    times: Array
    lost_s: Array
    by_phase: Array | None = None

    def between(self, start: Array, stop: Array) -> Array:
        """The seconds lost in each interval."""
        return np.interp(stop, self.times, self.lost_s) - np.interp(start, self.times, self.lost_s)

    def phase_factors(self, edges: Array) -> Array:
        """How much more of each bin of phase is lost than `between` says."""
        if self.by_phase is None:
            return np.ones(len(edges) - 1)
        lost, even = (np.diff(np.interp(edges, PHASE_EDGES, row)) for row in self.by_phase)
        return lost / np.maximum(even, 1e-300)

    def live_share_at(self, time: Array, phase: Array | None) -> Array:
        """The chance that an event at each moment is recorded."""
        shares = np.diff(self.lost_s) / np.diff(self.times)
        dead = shares[np.searchsorted(self.times[1:-1], time)]
        if phase is not None:
            dead *= self.phase_factors(PHASE_EDGES)[np.searchsorted(PHASE_EDGES[1:-1], phase)]
        return 1 - dead

    def with_phases(self, time: Array, phase: Array, even_s: Array) -> "DeadTime":
        """`even_s` is what `between` gives each bin of `PHASE_EDGES`."""
        n_bins = len(even_s)
        counts = np.histogram(phase, n_bins, (0, 1))[0]
        # Empty phases were cut from the file, or hold too few events to lose any time.
        if not counts.reshape(32, -1).any(axis=1).all():
            return self
        # The dead time follows its event, by a thirtieth of the Crab's turn.
        waves = np.arange(n_bins // 2 + 1) * _frequency_hz(time, phase) * self.per_event_s
        lag = np.sinc(waves) * np.exp(-1j * np.pi * waves)
        lost = np.maximum(np.fft.irfft(np.fft.rfft(counts) * lag), 0)
        by_phase = np.array([lost * even_s.sum() / lost.sum(), even_s])
        return replace(self, by_phase=np.pad(by_phase.cumsum(axis=1), ((0, 0), (1, 0))))


def _frequency_hz(time: Array, phase: Array) -> float:
    """From pairs of events that follow each other at once; 0 if there are none."""
    gaps, steps = np.diff(time[:200_000]), np.diff(phase[:200_000])
    is_close = (gaps > 0) & (gaps < 2 * DEAD_TIME_S)
    rates = wrapped_difference(steps[is_close]) / gaps[is_close]
    return float(np.median(rates)) if len(rates) else 0.0


def has_dead_time(detector: DetectorData) -> bool:
    """Whether it lost any time, beyond the steady share that a simulation was drawn with."""
    record, header = simulation_record(detector), detector.header
    live_s, good_s = number(header, "LIVETIME"), number(header, "ONTIME")
    if not (live_s and good_s):
        live_s, good_s = detector.live_time_s, total_length(detector.good_times)
    return live_s / good_s < (1.0 if record is None else record.live_fraction) - 1e-6


def measure_dead_time(detector: DetectorData) -> DeadTime:
    """Each event costs `DEAD_TIME_S`, or more if a bright source's header says so."""
    times, good_s = in_order(detector.events.time), total_length(detector.good_times)
    record = simulation_record(detector)
    lost_s = good_s - detector.live_time_s / ((record and record.live_fraction) or 1.0)
    triggers = lost_s / DEAD_TIME_S - _BACKGROUND_TRIGGERS_PER_S * good_s
    per_event_s = DEAD_TIME_S * np.clip(triggers / max(len(times), 1), 1, _MOST_TRIGGERS_PER_ROW)
    knots = np.union1d(times[::_EVENTS_PER_STEP], detector.good_times)
    steps = per_event_s * np.diff(np.searchsorted(times, knots))
    steps = np.minimum(steps, _LARGEST_DEAD_SHARE * np.diff(knots))
    return DeadTime(float(per_event_s), knots, np.r_[0.0, np.cumsum(steps)])
