"""Cuts on the events, and the exposure that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from threeml_ixpe.data.barycentring import phase_functions
from threeml_ixpe.data.dead_time import has_dead_time, measure_dead_time
from threeml_ixpe.data.events import DetectorData, Events, Observation, channel_energy_kev
from threeml_ixpe.data.good_times import (
    LARGEST_DELAY_S,
    complement_of,
    in_intervals,
    intersect_intervals,
)
from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.data.phases import (
    Ephemeris,
    PhaseSource,
    phases_of_times,
    wrapped_phases,
)
from threeml_ixpe.data.slices import (
    LiveTimeSlices,
    slices_of_gti,
    with_dead_phases,
    with_event_phases,
    with_phase_function,
)
from threeml_ixpe.errors import PHASE_ADVICE, IXPEError, warn
from threeml_ixpe.io.regions.region import Region
from threeml_ixpe.resources import run_split
from threeml_ixpe.typing import Array

_CHUNK = 1 << 22

_VALUES_PER_THREAD = 200_000


@dataclass(frozen=True, eq=False)
class Cuts:
    """What to keep. Time and phase ranges are interval sets, or None for no cut.

    `lost_aspect` are times to drop, also from within `time_ranges`.
    """

    region: Region
    channels: range
    time_ranges: Array | None = None
    phase_ranges: Array | None = None
    lost_aspect: Array | None = None

    @cached_property
    def kept_times(self) -> Array | None:
        """`time_ranges` less `lost_aspect`."""
        if self.lost_aspect is None:
            return self.time_ranges
        others = complement_of(self.lost_aspect)
        return others if self.time_ranges is None else intersect_intervals(others, self.time_ranges)

    def keeps(self, events: Events) -> Array:
        """Which events pass."""
        keep = (events.channel >= self.channels.start) & (events.channel < self.channels.stop)
        for start in range(0, len(events), _CHUNK):
            part = slice(start, start + _CHUNK)
            keep[part] &= self.region.contains(events.east[part], events.north[part])
            if self.kept_times is not None:
                keep[part] &= in_intervals(events.time[part], self.kept_times, closed=False)
            if self.phase_ranges is not None:
                assert events.phase is not None
                keep[part] &= in_intervals(events.phase[part], self.phase_ranges, closed=False)
        return keep

    def __str__(self) -> str:
        low, high = channel_energy_kev([self.channels.start - 0.5, self.channels.stop - 0.5])
        words = f"{self.region.description}, {low:.2f}-{high:.2f} keV"
        for name, ranges in (("time", self.time_ranges), ("phase", self.phase_ranges)):
            if ranges is not None:
                words += f", {name} " + " and ".join(f"{a:.12g}-{b:.12g}" for a, b in ranges[:4])
                words += " and more" if len(ranges) > 4 else ""
        return words + (", less the times of lost aspect" if self.lost_aspect is not None else "")


@dataclass(frozen=True, eq=False)
class SelectedEvents:
    """The events that pass the cuts, sorted into bins: one for each (detector, channel).

    Attributes
    ----------
    observation : Observation
        The header facts. Its detectors hold no events.
    events : Events
        Of all detectors. Bin b is rows ``bin_starts[b]`` to ``bin_starts[b + 1]``.
    slices_by_du : tuple of LiveTimeSlices
        Each detector's good time within the time ranges.
    """

    observation: Observation
    cuts: Cuts
    events: Events
    bin_starts: Array
    slices_by_du: tuple[LiveTimeSlices, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of detectors and of channels."""
        return len(self.slices_by_du), len(self.cuts.channels)

    @property
    def counts(self) -> Array:
        """Events in each bin, shape (detectors, channels)."""
        return np.diff(self.bin_starts).reshape(self.shape)

    @property
    def live_times_s(self) -> Array:
        """Each detector's live time within the cuts."""
        return np.array(
            [slices.live_time_s(self.cuts.phase_ranges) for slices in self.slices_by_du]
        )

    def mean_of(self, curve: LightCurve) -> float:
        """A light curve's mean over the selected live time."""
        weighted = (slices.weighted(curve) for slices in self.slices_by_du)
        total = sum(slices.live_time_s(self.cuts.phase_ranges) for slices in weighted)
        return total / float(self.live_times_s.sum())

    @cached_property
    def _fingerprints(self) -> Array:
        """Sorted, for one event in 16, by its angle and place; barycentring changes neither."""
        q, u, east = (
            np.asarray(column, np.float32).view(np.uint32)
            for column in (self.events.q, self.events.u, self.events.east)
        )
        rows = np.flatnonzero((q ^ u) % 16 == 0)
        return np.unique((q[rows].astype(np.uint64) << np.uint64(32)) | (u[rows] ^ east[rows]))

    def share_in_common(self, other: "SelectedEvents") -> float:
        """Of the smaller one's events, about the share that both hold."""
        spans = [
            np.vstack([unit.good_times for unit in own.observation.detectors])
            for own in (self, other)
        ]
        if max(map(np.min, spans)) > min(map(np.max, spans)) + LARGEST_DELAY_S:
            return 0.0
        prints = self._fingerprints, other._fingerprints
        return len(np.intersect1d(*prints, assume_unique=True)) / max(min(map(len, prints)), 1)

    def rows_of(self, index: int) -> slice:
        """The rows of the detector at `index`."""
        n_channels = self.shape[1]
        return slice(*map(int, self.bin_starts[[index * n_channels, (index + 1) * n_channels]]))

    def as_observation(self) -> Observation:
        """The observation with the selected events in its detectors."""
        detectors = tuple(
            replace(detector, events=self.events.take(self.rows_of(index)))
            for index, detector in enumerate(self.observation.detectors)
        )
        return replace(self.observation, detectors=detectors)


def with_phases(
    observation: Observation, phase: PhaseSource | None, dead_time: bool | None = None
) -> tuple[Observation, tuple[LiveTimeSlices, ...]]:
    """The observation with each event's phase filled in, and each detector's live time.

    With `dead_time`, that follows the count rate; by default it does if any time was lost.
    """
    if not (phase is None or isinstance(phase, str) or callable(phase)):
        raise IXPEError(
            "phase must be a function from event times to phases, a column name or an Ephemeris; "
            f"got {type(phase).__name__}."
        )
    functions: Sequence[PhaseSource | None] = [phase] * len(observation.detectors)
    if isinstance(phase, Ephemeris):
        functions = phase_functions(observation, phase)
    detectors, slices_by_du = [], []
    for detector, phase in zip(observation.detectors, functions, strict=True):
        follows_rate = has_dead_time(detector) if dead_time is None else dead_time
        dead = measure_dead_time(detector) if follows_rate else None
        live_slices = slices_of_gti(detector.good_times, detector.live_time_s, dead)
        events, phases = detector.events, None
        if isinstance(phase, str):
            phases = _phase_column(detector, phase)
            live_slices = with_event_phases(live_slices, events.time, phases)
        elif phase is not None:
            phases = phases_of_times(phase, events.time)
            live_slices = with_phase_function(live_slices, phase)
        if phases is not None:
            live_slices = with_dead_phases(live_slices, events.time, phases)
        detectors.append(replace(detector, events=replace(events, phase=phases)))
        slices_by_du.append(live_slices)
    return replace(observation, detectors=tuple(detectors)), tuple(slices_by_du)


def _phase_column(detector: DetectorData, name: str) -> Array:
    values = detector.events.extra[name.upper()]
    if not np.isfinite(values).all():
        raise IXPEError(f"{detector.origin}: column {name} has NaN phases. Fill or remove them.")
    if len(values) and np.ptp(values) > 2 and values.min() >= -180 and values.max() <= 360:
        span = np.ptp(values)  # radians and degrees give 2 pi and 360
        if abs(span / (2 * np.pi) - 1) < 0.01 or abs(span / 360 - 1) < 0.01:
            warn(f"{detector.origin}: column {name} spans {span:.4g}, but is read as cycles.")
    return wrapped_phases(values)


def select_events(
    observation: Observation,
    slices_by_du: Sequence[LiveTimeSlices],
    cuts: Cuts,
    masks: Sequence[Array] | None = None,
    *,
    leave_out: Sequence[str] = (),
    allow_empty: bool = False,
) -> SelectedEvents:
    """Apply the cuts, and further per-detector `masks`; drop the columns in `leave_out`."""
    if cuts.phase_ranges is not None and not all(slices.has_phases for slices in slices_by_du):
        raise IXPEError(f"phase_ranges needs the events' phases. {PHASE_ADVICE}.")
    if cuts.kept_times is not None:
        slices_by_du = [live_slices.within(cuts.kept_times) for live_slices in slices_by_du]
    orders, counts = [], []
    for index, detector in enumerate(observation.detectors):
        rows = _kept_rows(detector.events, cuts, None if masks is None else masks[index])
        channel = detector.events.channel[rows]
        orders.append(rows[np.argsort(channel, kind="stable")])
        counts.append(np.bincount(channel - cuts.channels.start, minlength=len(cuts.channels)))
    bin_starts = np.r_[0, np.cumsum(counts)].astype(np.int64)
    if not bin_starts[-1] and not allow_empty:
        raise _empty_selection(observation, cuts)
    events = _gathered(observation, orders, leave_out)
    no_events = events.take(np.zeros(0, int))
    detectors = tuple(
        replace(
            detector,
            events=no_events,
            good_times=_selected_gti(detector, cuts),
            live_time_s=live_slices.live_time_s(None),
        )
        for detector, live_slices in zip(observation.detectors, slices_by_du, strict=True)
    )
    without_events = replace(observation, detectors=detectors)
    return SelectedEvents(without_events, cuts, events, bin_starts, tuple(slices_by_du))


def _kept_rows(events: Events, cuts: Cuts, mask: Array | None) -> Array:
    if cuts.time_ranges is not None and len(cuts.time_ranges):
        first, last = cuts.time_ranges.min(), cuts.time_ranges.max()
        in_span = (events.time >= first) & (events.time <= last)
        # Each of many bins would otherwise put all events through all cuts.
        if np.count_nonzero(in_span) < len(events) / 4:
            rows = np.flatnonzero(in_span if mask is None else in_span & mask)
            return rows[cuts.keeps(events.take(rows))].astype(np.uint32)
    keep = cuts.keeps(events)
    return np.flatnonzero(keep if mask is None else keep & mask).astype(np.uint32)


def _selected_gti(detector: DetectorData, cuts: Cuts) -> Array:
    if cuts.kept_times is None:
        return detector.good_times
    return intersect_intervals(detector.good_times, cuts.kept_times)


def _gathered(observation: Observation, orders: list[Array], leave_out: Sequence[str]) -> Events:
    """Each detector's rows in `orders`, joined, for the columns that all detectors have."""
    tables = [detector.events.columns() for detector in observation.detectors]
    ends = np.cumsum([len(order) for order in orders])
    names = [name for name in tables[0] if all(name in table for table in tables)]
    columns: dict[str, Any] = {
        name: np.empty(ends[-1], tables[0][name].dtype) for name in names if name not in leave_out
    }

    def gather(first: int, last: int, table: dict[str, Array], index: Array, end: int) -> None:
        for name, column in list(columns.items())[first:last]:
            # With the default mode, NumPy would buffer a second copy of the output.
            np.take(table[name], index, out=column[end - len(index) : end], mode="clip")

    for table, order, end in zip(tables, orders, ends, strict=True):
        least = max(_VALUES_PER_THREAD // max(len(order), 1), 1)
        run_split(gather, len(columns), table, order.astype(np.intp), end, least=least)
    return Events(**columns)


def _empty_selection(observation: Observation, cuts: Cuts) -> IXPEError:
    detectors = observation.detectors
    files = ", ".join(detector.origin for detector in detectors)
    if not len(observation):
        return IXPEError(
            f"{files}: there is no usable event at all, as after a cut that kept nothing. Give the "
            "files from before that cut."
        )
    if not any(cuts.region.contains(d.events.east, d.events.north).any() for d in detectors):
        ra, dec = observation.pointing_deg
        return IXPEError(
            f"{files}: no event lies in the region ({cuts.region.description}); it is off the "
            f"detector or too small. The telescope pointed at RA {ra:.4f}, Dec {dec:.4f}. "
            "Check center, radius or region."
        )
    first = min(d.good_times[0, 0] for d in detectors)
    last = max(d.good_times[-1, 1] for d in detectors)
    return IXPEError(
        f"{files}: the selection is empty: no event passes the cuts ({cuts}). The observation "
        f"runs from {first:.1f} to {last:.1f} mission seconds. Widen the cuts."
    )
