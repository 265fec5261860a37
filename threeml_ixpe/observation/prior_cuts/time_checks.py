"""Warn of events that were removed in time, while the GTIs and the live time still count it."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from threeml_ixpe.errors import Advice, Option
from threeml_ixpe.observation.deferred_warnings import DeferredWarnings
from threeml_ixpe.observation.events import DetectorData, Events
from threeml_ixpe.observation.headers import GUESSED_LIVE_TIME_KEYWORD, number
from threeml_ixpe.observation.prior_cuts.history import ROW, conditions_on
from threeml_ixpe.observation.prior_cuts.recorded_times import unapplied_time_cuts
from threeml_ixpe.observation.prior_cuts.time_gaps import (
    Background,
    EmptyTime,
    find_gaps,
    find_periodic_gap,
)
from threeml_ixpe.observation.simulation_record import simulation_record
from threeml_ixpe.observation.timing.gti import (
    in_intervals,
    in_order,
    intersect_intervals,
    total_length,
)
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
#: After each event; it is 1.1 to 1.3 ms.
DEAD_TIME_S = 1.1e-3
_SAMPLE_SIZE = 20_000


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
