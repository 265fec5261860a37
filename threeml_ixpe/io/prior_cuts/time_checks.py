"""Whether another tool has already cut the events in time or in phase."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from threeml_ixpe.data.dead_time import DEAD_TIME_S
from threeml_ixpe.data.events import DetectorData, Events, Observation
from threeml_ixpe.data.good_times import (
    in_intervals,
    in_order,
    intersect_intervals,
    total_length,
)
from threeml_ixpe.data.phases import PhaseSource, wrapped_difference
from threeml_ixpe.errors import Advice, DeferredWarnings, IXPEError, Option
from threeml_ixpe.io.headers import GUESSED_LIVE_TIME_KEYWORD, number, simulation_record
from threeml_ixpe.io.prior_cuts.gaps import (
    EDGE_EVENTS,
    Background,
    EmptyTime,
    Gap,
    emptiest_gap,
    find_gaps,
    find_periodic_gap,
    ranges_text,
)
from threeml_ixpe.io.prior_cuts.history import ROW, conditions_on
from threeml_ixpe.io.prior_cuts.recorded import kept_phases, record_holds, unapplied_time_cuts
from threeml_ixpe.typing import Array

_GAPS = (
    "Part of the good time has no event at all. Unless the source is off and there is no "
    "background, rows were removed without changing the GTIs, and fluxes will be too low. Pass "
    f"the times that were kept {Advice('as time_ranges', 'with --gti')}, or use the uncut file."
)
_UNKNOWN_CUT = (
    "The header records a cut that cannot be repeated, so the exposure does not allow for it, and "
    "fluxes may be too low. Put any GTI file that it names beside the event file, or pass the "
    f"times that were kept {Advice('as time_ranges', 'with --gti')}, or their live time as "
    f"{Option('exposure', '')}."
)
# Counts per second in one DU, and the share of that which is sure to be there. The real spectra
# that ixpeobssim installs give 0.15 in 2-8 keV, and 0.55 in all channels.
_BACKGROUND_RATE, _SURE_SHARE = 0.1, 0.25
_FIELD_ARCSEC2, _BAND_CHANNELS = 680.0**2, (50, 200)
# The PSF's wings, spread over the field, look like a flat background of less than this share.
_WING_SHARE = 0.1
_CELL_EDGES_ARCSEC = np.linspace(-240.0, 240.0, 7)
_SAMPLE_SIZE = 20_000

# A pulse can have sharper edges than a spectrum or an image, so more events must be missing.
_SUSPECT = 55.0
# The share of a cycle over which a natural edge fades.
_FADE_SHARE = 0.05
_N_PROBES, _RUN = 2000, 100_000
_EMPTY_PHASES = (
    "Some phases have no event at all. Unless the source is off and there is no background, the "
    "file was already cut in phase, which would bias the fit. Use the uncut file, or keep "
    "phase_ranges inside the cut."
)


def check_times(
    shortest_gaps_s: Mapping[DetectorData, float],
    time_ranges: Array | None,
    deferred: DeferredWarnings,
) -> None:
    """Look at each unit, and then at all together, where shorter gaps show.

    `shortest_gaps_s` is above zero for a unit whose shorter gaps a cut in phase explains.
    """
    units = [unit for unit in shortest_gaps_s if GUESSED_LIVE_TIME_KEYWORD not in unit.header]
    times = {unit: in_order(unit.events.time) for unit in units}
    rates = {unit: _least_background(unit) for unit in units}
    found: dict[DetectorData, EmptyTime] = {}
    for group in [[unit] for unit in units] + [units] * (len(units) > 1):
        gtis = [unit.good_times for unit in group] + ([] if time_ranges is None else [time_ranges])
        gti = reduce(intersect_intervals, gtis)
        if not len(gti) or found.keys() >= set(group):
            continue
        background = Background(sum(rates[unit] for unit in group), _BACKGROUND_RATE * len(group))
        events = [times[unit] for unit in group]
        shortest_s = max(shortest_gaps_s[unit] for unit in group)
        empty = find_gaps(events, gti, background, shortest_s)
        if group == units and not (empty or shortest_s):
            empty = find_periodic_gap(events, gti, background)
        if empty:
            found = dict.fromkeys(group, empty) | found
    for unit in units:
        if unit in found and not _live_time_allows_for(found[unit].share, unit):
            deferred.add(_GAPS, unit.origin, str(found[unit]))


def check_time_record(
    unit: DetectorData, time_ranges: Array | None, deferred: DeferredWarnings
) -> None:
    """Warn of a recorded cut that is not in the GTIs, unless the user has allowed for one."""
    unknown = unapplied_time_cuts(unit.header) + conditions_on(unit.header, ROW, "TRG_ID")
    if unknown and not (_is_live_time_reduced(unit) or _leaves_out_gaps(time_ranges, unit)):
        deferred.add(_UNKNOWN_CUT, unit.origin, unknown[0].text)


def _is_live_time_reduced(unit: DetectorData) -> bool:
    """Whether it is less than the header implies for the GTIs, as after `exposure=`."""
    live_s, on_s = number(unit.header, "LIVETIME"), number(unit.header, "ONTIME")
    live_share = live_s / on_s if live_s and on_s else 1.0
    return unit.live_time_s < 0.99 * live_share * total_length(unit.good_times)


def _leaves_out_gaps(time_ranges: Array | None, unit: DetectorData) -> bool:
    """Whether the good time that the ranges leave out is nearly empty, as the cut left it."""
    if time_ranges is None:
        return False
    kept_s = total_length(intersect_intervals(unit.good_times, time_ranges))
    kept = np.count_nonzero(in_intervals(unit.events.time, time_ranges))
    left_out_s = total_length(unit.good_times) - kept_s
    return bool((len(unit.events) - kept) * kept_s < 0.1 * kept * left_out_s)


def _live_time_allows_for(share: float, unit: DetectorData) -> bool:
    """Whether the live time is short of the good time by this share, beyond its dead time."""
    good_s = total_length(unit.good_times)
    dead_s = len(unit.events) * DEAD_TIME_S if simulation_record(unit) is None else 0.0
    # A live time above the good time belongs to other GTIs, and the gaps say nothing of it.
    return not good_s * 1.001 >= unit.live_time_s > good_s * (1 - 0.9 * share) - 0.9 * dead_s


def _least_background(unit: DetectorData) -> float:
    """Counts per second that stay if the source goes out: as measured, or as any detector has."""
    if not len(unit.events):
        return 0.0
    east, north, channel = _sky_sample(unit.events)
    cells = np.histogram2d(east - np.median(east), north - np.median(north), _CELL_EDGES_ARCSEC)[0]
    flat_share = np.quantile(cells, 0.25) / len(east) * _FIELD_ARCSEC2
    flat_share /= np.diff(_CELL_EDGES_ARCSEC)[0] ** 2
    measured = (min(flat_share, 1) - _WING_SHARE) * len(unit.events) / total_length(unit.good_times)
    # A file that was cut to a region or a band holds only part of the background.
    area_share = min(np.ptp(east) * np.ptp(north) * np.pi / 4 / _FIELD_ARCSEC2, 1.0)
    band_share = np.ptp(np.clip(channel, *_BAND_CHANNELS)) / np.ptp(_BAND_CHANNELS)
    return float(max(measured / 2, _BACKGROUND_RATE * _SURE_SHARE * area_share * band_share))


def _sky_sample(events: Events) -> list[Array]:
    stride = len(events) // _SAMPLE_SIZE + 1
    return [
        column[::stride].astype(float) for column in (events.east, events.north, events.channel)
    ]


def within_recorded_phases(
    observation: Observation, phase: PhaseSource | None, ranges: Array | None
) -> tuple[PhaseSource | None, Array | None]:
    """The `phase` and `phase_ranges` to use: those of a recorded cut, if the user chose none."""
    if ranges is not None or not (phase is None or str(phase).upper() == "PHASE"):
        return phase, ranges
    shared = np.array([[0.0, 1.0]])
    for unit in observation.detectors:
        kept = kept_phases(unit.header)
        if kept is None or (column := _phase_column(unit, slice(None))) is None:
            return phase, ranges
        # A live time that is nearer to the cut's than to the whole's is left to the user.
        is_whole = _share_beyond_dead_time(kept, unit) > (1 + total_length(kept)) / 2
        if not (is_whole and record_holds(in_intervals(column, kept))):
            return phase, ranges
        shared = intersect_intervals(shared, kept)
    return ("PHASE", shared) if len(shared) else (phase, ranges)


def _phase_column(unit: DetectorData, rows: Array | slice) -> Array | None:
    column = unit.events.extra.get("PHASE")
    return column[rows] % 1.0 if column is not None and column.ndim == 1 else None


def check_phases(
    unit: DetectorData,
    sample: Array,
    phases: Array | None,
    ranges: Array | None,
    deferred: DeferredWarnings,
) -> bool:
    """Return whether the file is cut in phase, which leaves gaps in time too."""
    wanted = np.array([[0.0, 1.0]]) if ranges is None else ranges
    column, kept = _phase_column(unit, sample), kept_phases(unit.header)
    if kept is not None and (column is None or record_holds(in_intervals(column, kept))):
        if _exposure_allows_for(kept, unit):
            if phases is None:
                return True
            raise IXPEError(
                f"{unit.origin} was already cut in phase and its live time allows for that, so the "
                "cut would be counted twice. Give the live time at all phases as exposure."
            )
        _require_kept_phases(unit, wanted, kept, phases, column)
    phases = column if phases is None else phases
    if phases is None:
        return kept is not None
    ordered = np.sort(phases[np.isfinite(phases)].astype(float))
    if len(ordered) <= 4 * EDGE_EVENTS:
        return kept is not None
    gap = _emptiest_phases(ordered, wanted)
    if gap.missing > _SUSPECT and _passed_in_good_time(unit, sample, phases, gap):
        where = f"none from {gap.start % 1:.3f} to {gap.stop % 1:.3f}"
        deferred.add(_EMPTY_PHASES, unit.origin, where)
        return True
    if kept is not None or ranges is None:
        return kept is not None
    gap = _emptiest_phases(ordered, np.array([[0.0, 1.0]]))
    return gap.missing > _SUSPECT and _passed_in_good_time(unit, sample, phases, gap)


def _emptiest_phases(ordered: Array, wanted: Array) -> Gap:
    probes = (np.arange(_N_PROBES) + 0.5) / _N_PROBES
    probes = probes[in_intervals(probes, wanted)]
    # Three cycles, so that a gap across phase 0 is whole; each probe still counts once.
    cycles = np.concatenate([ordered - 1, ordered, ordered + 1])
    probes = np.where(probes < ordered[0], probes + 1, probes)
    return emptiest_gap(cycles, probes, 1 / _N_PROBES, _FADE_SHARE, 0.5 / _N_PROBES)


def _share_beyond_dead_time(kept: Array, unit: DetectorData) -> float:
    """The live time over that which the unit would have at all phases."""
    live_share = unit.live_time_s / total_length(unit.good_times)
    if simulation_record(unit) is not None:
        return live_share / (number(unit.header, "DEADC") or 1.0)
    rate = len(unit.events) / total_length(unit.good_times) / total_length(kept)
    return live_share / max(1 - rate * DEAD_TIME_S, 0.1)


def _exposure_allows_for(kept: Array, unit: DetectorData) -> bool:
    """Whether the live time has already been reduced to the phases in `kept`."""
    share = total_length(kept)
    return _share_beyond_dead_time(kept, unit) < min(share * 1.05, (1 + share) / 2)


def longest_phase_gap_s(unit: DetectorData, phases: Array | None) -> float:
    """A time that no gap left by a cut in phase exceeds: over one period."""
    phases = _phase_column(unit, slice(_RUN)) if phases is None else phases[:_RUN]
    if phases is None:
        return np.inf
    order = np.argsort(unit.events.time[:_RUN])
    waits = np.diff(unit.events.time[:_RUN][order])
    steps = np.abs(wrapped_difference(np.diff(phases[order].astype(float))))
    if not len(waits) or not np.median(steps) > 0:
        return np.inf
    # If the phase runs too fast to follow from event to event, this errs on the long side.
    return float(1.5 * np.median(waits) / np.median(steps))


def _require_kept_phases(
    unit: DetectorData, wanted: Array, kept: Array, phases: Array | None, column: Array | None
) -> None:
    """Refuse `wanted` ranges of the fit's `phases` beyond those `kept` of the PHASE `column`."""
    is_column = phases is None or (
        column is not None and record_holds(np.abs(wrapped_difference(phases - column)) < 1e-4)
    )
    # Phases from another ephemeris may be shifted, so only the lengths can be compared.
    covered = total_length(intersect_intervals(wanted, kept) if is_column else kept)
    if total_length(wanted) > covered + 1e-5:
        raise IXPEError(
            f"{unit.origin} was already cut to PHASE {ranges_text(kept)}, and the fit would "
            "expect events at other phases. Use the uncut file, or pass phase='PHASE' and "
            f"phase_ranges={kept.round(9).tolist()}."
        )


def _passed_in_good_time(unit: DetectorData, sample: Array, phases: Array, gap: Gap) -> bool:
    """Whether the phase passes the gap during a GTI. XSELECT's phase cut removes those times."""
    times = unit.events.time[sample]
    order = np.argsort(times, kind="stable")
    interval = np.searchsorted(unit.good_times[:, 0], times[order], side="right")
    since_gap = (phases[order].astype(float) - (gap.start + gap.stop) / 2) % 1
    return bool(((np.diff(since_gap) < -1e-4) & (np.diff(interval) == 0)).any())
