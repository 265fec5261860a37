"""Detect where another tool removed events from a file, if the fit would expect some there."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from threeml_ixpe.data.events import (
    CHANNEL_WIDTH_KEV,
    N_CHANNELS,
    DetectorData,
    Events,
    Observation,
)
from threeml_ixpe.errors import DeferredWarnings, IXPEError, Option
from threeml_ixpe.io.headers import number, simulation_record
from threeml_ixpe.io.prior_cuts.gaps import (
    Gap,
    emptiest_area,
    emptiest_gap,
    missing_from_wings,
    ranges_text,
)
from threeml_ixpe.io.prior_cuts.history import (
    ROW,
    Condition,
    columns_of,
    conditions_on,
    recorded_conditions,
    xpselect_runs,
)
from threeml_ixpe.io.prior_cuts.recorded import (
    kept_area,
    kept_channels,
    passes_sky_conditions,
    record_holds,
)
from threeml_ixpe.io.prior_cuts.time_checks import (
    check_phases,
    check_time_record,
    check_times,
    longest_phase_gap_s,
)
from threeml_ixpe.io.regions.region import Region
from threeml_ixpe.io.regions.shapes import Inset
from threeml_ixpe.typing import Array

_ADVICE = (
    "The responses hold for all events, so fluxes will be too low, and after a cut on a track's "
    "weight or angle the polarization will be wrong. Use the uncut file, with "
    f"{Option('particle_cut')} if you wish."
)
# Cuts on these sets of columns are followed elsewhere, or are the mission's usual screening.
_HANDLED = (
    {"TIME"},
    {"PI", "ENERGY"},
    {"PHASE"},
    {"X", "Y"},
    {ROW, "TRG_ID"},
    {"STATUS", "STATUS2", "BKG_TAG"},
)
_SUSPECT_IN_COLUMN, _LEAST_SHARE = 55.0, 0.01
_N_PROBES = 400

# How many events a gap must lack to give a warning, and to give an error.
_SUSPECT, _CERTAIN = 30.0, 200.0
# The PSF's wings give a strict lower limit, so fewer missing events are enough.
_SUSPECT_IN_WINGS = 15.0
# The length over which a natural edge of a spectrum fades.
_FADE_CHANNELS = 8.0
_SAMPLE_SIZE = 40_000
_TOLERANCE_ARCSEC = 1.0
# The detector's own edge lies between these distances from the optical axis.
_INNER_FIELD_ARCSEC, _WHOLE_FIELD_ARCSEC = 310.0, 600.0
_REMEDY = "Use the uncut file, or keep {} inside the cut."
_REGION_OPTIONS = "the region (center, radius or region)"


@dataclass(frozen=True)
class _Range:
    """Where a sharp edge is suspect, and the length over which a natural edge fades."""

    low: float
    high: float
    fade: float


# Beyond these ranges a column may end sharply by its nature, or by the cut of Di Marco et al.
_WEIGHT, _CHARACTER = _Range(0.05, 0.9, 0.05), _Range(0.05, 0.95, 0.25)
_EXTRA = {"EVT_FRA": _Range(0.8, 0.97, 0.05), "NUM_PIX": _Range(70.0, 300.0, 15.0)}
_ANGLE = _Range(-90.0, 90.0, 20.0)


def check_columns(unit: DetectorData, sample: Array, deferred: DeferredWarnings) -> None:
    """From the header's record, or else from values that end at a sharp edge."""
    recorded = [
        condition.text
        for condition in recorded_conditions(unit.header)
        if not _is_handled(condition)
    ]
    if recorded:
        message = f"The header records a cut that the exposure does not allow for. {_ADVICE}"
        deferred.add(message, unit.origin, ", ".join(dict.fromkeys(recorded))[:200])
        return
    for name, values, limits in _columns(unit.events.take(sample)):
        values = np.sort(values[np.isfinite(values)].astype(float))
        step = (limits.high - limits.low) / _N_PROBES
        probes = limits.low + step * (np.arange(_N_PROBES) + 0.5)
        gap = emptiest_gap(values, probes, step, limits.fade, step / 2)
        # The gaps between a few repeated values are no sign of a cut.
        is_continuous = np.count_nonzero(np.diff(values)) > min(len(values) / 2, _N_PROBES)
        has_edge = any(limits.low < end < limits.high for end in (gap.start, gap.stop))
        if (
            is_continuous
            and has_edge
            and gap.missing > max(_SUSPECT_IN_COLUMN, _LEAST_SHARE * len(values))
        ):
            span = f"{max(gap.start, limits.low):.3g} to {min(gap.stop, limits.high):.3g}"
            message = f"The events seem to have been cut in {name} already. {_ADVICE}"
            deferred.add(message, unit.origin, f"none from {span}")


def _is_handled(condition: Condition) -> bool:
    if re.fullmatch(r"not isnull\(\w+\)", condition.text):  # the reader drops those rows too
        return True
    return any(set() < columns_of(condition) <= columns for columns in _HANDLED)


def _columns(events: Events) -> Iterator[tuple[str, Array, _Range]]:
    yield "angle", np.degrees(np.arctan2(events.u, events.q)) / 2, _ANGLE
    for name, values, limits in (
        ("W_MOM", events.w_mom, _WEIGHT),
        ("W_NN", events.modulation, _WEIGHT),
        ("particle character", events.particle_character, _CHARACTER),
    ):
        if values is not None:
            yield name, values[values > 0], limits
    for name, values in events.extra.items():
        if values.ndim == 1 and values.dtype.kind in "iuf":
            if name == "NUM_PIX":  # spreading whole numbers makes the axis continuous
                values = values + np.random.default_rng(0).random(len(values))
            if name in _EXTRA:
                yield name, values, _EXTRA[name]


def check_prior_cuts(
    observation: Observation,
    region: Region,
    channels: range,
    phases_by_detector: Sequence[Array] | None,
    phase_ranges: Array | None,
    time_ranges: Array | None = None,
    held_back: DeferredWarnings | None = None,
) -> None:
    """Refuse a selection that reaches where a file was cut in region, energy or phase.

    A cut is known from the record that its tool left, or else inferred from events that end at a
    sharp edge. Where the source itself could cause that edge, there is only a warning, as there is
    for a cut in time or on another column.

    Parameters
    ----------
    observation : Observation
        Before any selection.
    phases_by_detector : list of ndarray or None
        Each event's phase in [0, 1), if the fit has phases.
    phase_ranges, time_ranges : ndarray, shape (n, 2), or None
        The selected phases and times; None for all.
    held_back : DeferredWarnings, optional
        It gets the warnings, for the caller to give.
    """
    deferred = held_back or DeferredWarnings()
    grid = _ProbeGrid.covering(region, observation.pointing_deg)
    shortest_gaps_s = {}
    for index, unit in enumerate(observation.detectors):
        sample = _sample(len(unit.events))
        all_phases = None if phases_by_detector is None else phases_by_detector[index]
        phases = None if all_phases is None else all_phases[sample]
        _check_energy(unit, sample, channels, deferred)
        _check_area(unit, sample, grid, deferred)
        check_columns(unit, sample, deferred)
        check_time_record(unit, time_ranges, deferred)
        is_cut = check_phases(unit, sample, phases, phase_ranges, deferred)
        shortest_gaps_s[unit] = longest_phase_gap_s(unit, all_phases) if is_cut else 0.0
    check_times(shortest_gaps_s, time_ranges, deferred)
    if held_back is None:
        deferred.warn()


def _sample(n_events: int) -> Array:
    """The rows on which the checks are made."""
    if n_events <= _SAMPLE_SIZE:
        return np.arange(n_events)
    # At random, because a fixed stride through regular times would beat with a period.
    return np.sort(np.random.default_rng(0).choice(n_events, _SAMPLE_SIZE, replace=False))


def _check_energy(
    unit: DetectorData, sample: Array, channels: range, deferred: DeferredWarnings
) -> None:
    present, kept = unit.events.channel[sample], kept_channels(unit.header)
    remedy = _REMEDY.format(Option("energy_range"))
    if not kept[channels.start : channels.stop].all() and record_holds(kept[present]):
        edges = np.flatnonzero(np.diff(np.r_[False, kept, False])) * CHANNEL_WIDTH_KEV
        raise IXPEError(
            f"{unit.origin} was already cut in energy to {ranges_text(edges.reshape(-1, 2))} keV, "
            f"and the band reaches beyond that, which would bias the fit. {remedy}"
        )
    # Spreading events within their channels makes the axis continuous.
    spread = np.sort(present + np.random.default_rng(0).random(len(present)))
    is_empty = np.bincount(present, minlength=N_CHANNELS) == 0
    # Rounding leaves single channels empty in some simulated files.
    is_empty &= np.r_[True, is_empty[:-1]] | np.r_[is_empty[1:], True]
    probes = np.intersect1d(channels, np.flatnonzero(is_empty)) + 0.5
    gap = emptiest_gap(spread, probes, 1.0, _FADE_CHANNELS, 0.0)
    ends = np.clip([np.ceil(gap.start), np.floor(gap.stop)], channels.start, channels.stop)
    where = f"no event at {ranges_text([ends * CHANNEL_WIDTH_KEV])} keV"
    _refuse_or_warn(gap, "energy", where, remedy, unit, deferred)


def _refuse_or_warn(
    gap: Gap, axis: str, where: str, remedy: str, unit: DetectorData, deferred: DeferredWarnings
) -> None:
    if gap.missing > _CERTAIN:
        raise IXPEError(
            f"{unit.origin} was already cut in {axis}: its events end sharply, with {where}, which "
            f"would bias the fit. {remedy}"
        )
    if gap.missing > _SUSPECT:
        _warn_of_cut(axis, where, remedy, unit, deferred)


def _warn_of_cut(
    axis: str, where: str, remedy: str, unit: DetectorData, deferred: DeferredWarnings
) -> None:
    message = f"The events seem to have been cut in {axis} already, which would bias the fit."
    deferred.add(f"{message} {remedy}", unit.origin, where)


@dataclass(frozen=True, eq=False)
class _ProbeGrid:
    """Grid points that lie inside the region by more than the tolerance.

    Lengths are in arcsec. `area` is the whole region's, in square arcsec.
    """

    region: Region
    east: Array
    north: Array
    off_axis: Array
    step: float
    area: float

    @classmethod
    def covering(cls, region: Region, pointing_deg: tuple[float, float]) -> "_ProbeGrid":
        east_min, east_max, north_min, north_max = region.bounds
        step = max(east_max - east_min, north_max - north_min) / 128
        axes = np.arange(east_min, east_max, step), np.arange(north_min, north_max, step)
        east, north = (axis.ravel() + step / 2 for axis in np.meshgrid(*axes))
        area = np.count_nonzero(region.contains(east, north)) * step**2
        axis_east, axis_north = region.plane.to_plane(*pointing_deg)
        off_axis = np.hypot(east - axis_east, north - axis_north)
        keep = Inset(region.shape, _TOLERANCE_ARCSEC).contains(east, north)
        keep &= off_axis < _WHOLE_FIELD_ARCSEC
        return cls(region, east[keep], north[keep], off_axis[keep], step, float(area))


def _check_area(
    unit: DetectorData, sample: Array, grid: _ProbeGrid, deferred: DeferredWarnings
) -> None:
    east, north = unit.events.east[sample].astype(float), unit.events.north[sample].astype(float)
    plane, remedy = grid.region.plane, _REMEDY.format(_REGION_OPTIONS)
    refusal = (
        f"{unit.origin} was already cut in region, and the {grid.region.description} reaches "
        f"where events were removed, which would bias the fit. {remedy}"
    )
    kept = kept_area(unit, plane)
    if kept is not None and not kept.contains(grid.east, grid.north).all():
        raise IXPEError(refusal)
    is_passed = passes_sky_conditions(unit, plane, grid.east, grid.north)
    if not is_passed.all() and record_holds(passes_sky_conditions(unit, plane, east, north)):
        raise IXPEError(refusal)
    # Of a region file, xpselect records only the area.
    by_file = any("regfile" in run and "reginvert" not in run for run in xpselect_runs(unit.header))
    if by_file and grid.area > 1.03 * (number(unit.header, "BACKSCAL") or np.inf):
        raise IXPEError(refusal)
    if unit.exposure_map is None:
        exposed = grid.off_axis < _INNER_FIELD_ARCSEC
    else:
        exposed = unit.exposure_map.at(plane, grid.east, grid.north) > 0.5
    probes = np.column_stack([grid.east, grid.north])[exposed]
    events = np.column_stack([east, north])
    gap, where = emptiest_area(events, probes, grid.step, grid.region)
    is_unplaced = by_file or (kept is None and conditions_on(unit.header, "X", "Y"))
    if is_unplaced and gap.missing > _SUSPECT:
        raise IXPEError(refusal)
    _refuse_or_warn(gap, "region", where, remedy, unit, deferred)
    record = simulation_record(unit)
    # The CALDB's PSF has fainter wings than the real mirrors.
    has_wings = record is None or record.psf != "caldb"
    if (
        gap.missing <= _SUSPECT
        and has_wings
        and missing_from_wings(events, probes, grid.step) > _SUSPECT_IN_WINGS
    ):
        _warn_of_cut("region", "none where the PSF's wings should be", remedy, unit, deferred)
