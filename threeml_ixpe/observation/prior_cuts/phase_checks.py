"""Follow, refuse or warn of an earlier cut in phase."""

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.observation.deferred_warnings import DeferredWarnings
from threeml_ixpe.observation.events import DetectorData, Observation
from threeml_ixpe.observation.headers import number
from threeml_ixpe.observation.prior_cuts.gaps import EDGE_EVENTS, Gap, emptiest_gap, ranges_text
from threeml_ixpe.observation.prior_cuts.recorded import kept_phases, record_holds
from threeml_ixpe.observation.prior_cuts.time_checks import DEAD_TIME_S
from threeml_ixpe.observation.simulation_record import simulation_record
from threeml_ixpe.observation.timing.gti import in_intervals, intersect_intervals, total_length
from threeml_ixpe.observation.timing.phases import PhaseSource
from threeml_ixpe.observation.timing.slices import wrapped_difference
from threeml_ixpe.typing import Array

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
