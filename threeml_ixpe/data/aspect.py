"""Find the times at which the aspect solution failed, so that the image left its place.

The brightest source is followed through windows of time that each expect a few dozen of its
events. A window has lost the aspect only if all of this holds:

1. The source is missing from its place. A burst, a flare or a second source leaves it there.
2. About as many events gather in one spot far away. A dip or an eclipse sends them nowhere, a flare
   spreads them over the field, and the boom does not drift so far.
3. That spot is dark while the source is in place. A second source shines then too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import ndimage, special

from threeml_ixpe.data.events import DetectorData, Events, Observation
from threeml_ixpe.data.good_times import (
    good_time_before,
    intersect_intervals,
    merge_intervals,
    total_length,
)
from threeml_ixpe.errors import Option, warn
from threeml_ixpe.io.regions.region import Region
from threeml_ixpe.typing import Array

# Real sources lie up to 33 arcsec from their catalogue position.
LARGEST_OFFSET_ARCSEC = 40.0
_PIXEL_ARCSEC, _REACH_ARCSEC, _MOST_EVENTS = 4.0, 520.0, 200_000
_CORE_ARCSEC, _SURROUND_ARCSEC = 8.0, 28.0
_LEAST_SIGMA = 4.0

# A spot holds 80% of a point source's events. A far one is beyond the reach of the boom's drift.
_SPOT_ARCSEC, _FAR_ARCSEC, _FIELD_ARCSEC = 35.0, 100.0, 680.0
# Events per second that are looked at. More would only time the failures more finely than needed.
_MOST_RATE = 3.0
# The source's usual rate is the median over an hour, so a failure of over half an hour is missed.
_RATE_BIN_S, _RATE_BINS = 120.0, 31
# Windows start every `_STEP_COUNTS` events that the source should give, and span so many steps.
_STEP_COUNTS, _WINDOW_STEPS = 4.0, (3, 6, 12)
# Chances, for one window, of so few events in place, and for all, of so many in a spot.
_MISSING_CHANCE, _SPOT_CHANCE = 1e-4, 1e-5
# A spot's events over those that the source should give. A moving image fills a spot only in part.
_SPOT_SHARES = (0.25, 3.0)
# Of an absence, the share during which the image must be seen elsewhere. Less is a chance meeting.
_LEAST_SHARE_SEEN = 0.3
# An image that slides away is still in its spot for so long.
_MARGIN_S = 15.0
# These bound the work: spots are tried around so many events of a window, and rounded to a grid.
_MOST_SPOTS_TRIED, _SPOT_GRID_ARCSEC = 300, 15.0


@dataclass(frozen=True)
class Peak:
    """Its place in arcsec in the observation's plane, and its significance over its surround."""

    east: float
    north: float
    sigma: float

    def distance_from(self, east: Array | float, north: Array | float) -> Array:
        """In arcsec."""
        return np.hypot(east - self.east, north - self.north)


def band_sample(events: Events, stride: int) -> Events:
    """Those of every `stride`-th event that lie in 2-8 keV, where sources stand out best."""
    channel = events.channel[::stride]
    return events.take(stride * np.flatnonzero((channel >= 50) & (channel < 200)))


def find_peaks(observation: Observation, region: Region | None = None) -> list[Peak]:
    """The peaks of the field, or of a region, brightest first."""
    corner = np.array(observation.plane.to_plane(*observation.target_deg), float) - _REACH_ARCSEC
    side = round(2 * _REACH_ARCSEC / _PIXEL_ARCSEC)
    image = np.zeros((side, side))
    for detector in observation.detectors:
        events = band_sample(detector.events, len(detector.events) // _MOST_EVENTS + 1)
        column, row = (events.east - corner[0], events.north - corner[1]) / np.array(_PIXEL_ARCSEC)
        keep = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < side)
        keep &= region is None or region.contains(events.east, events.north)
        pixels = column[keep].astype(int) * side + row[keep].astype(int)
        image += np.bincount(pixels, minlength=image.size).reshape(image.shape)
    widths = np.array([_CORE_ARCSEC, _SURROUND_ARCSEC, _CORE_ARCSEC / 2**0.5]) / _PIXEL_ARCSEC
    core, surround, narrow = (ndimage.gaussian_filter(image, width) for width in widths)
    sigmas = (core - surround) / np.sqrt(narrow / (4 * np.pi * widths[0] ** 2) + 1e-4)
    tops = np.argwhere((core == ndimage.maximum_filter(core, 5)) & (sigmas > _LEAST_SIGMA))
    peaks = []
    for top in sorted(map(tuple, tops), key=lambda top: -core[top]):
        first = np.maximum(np.subtract(top, 2), 0)
        near = core[first[0] : top[0] + 3, first[1] : top[1] + 3]
        within = ndimage.center_of_mass(np.maximum(near - np.median(near), 0))
        east, north = corner + _PIXEL_ARCSEC * (first + within + 0.5)
        peaks.append(Peak(float(east), float(north), float(sigmas[top])))
    return peaks


def peak_at(peaks: list[Peak], east: float, north: float) -> Peak | None:
    """The nearest peak, if a source at this catalogue position could lie there."""
    near = [peak for peak in peaks if peak.distance_from(east, north) < LARGEST_OFFSET_ARCSEC]
    return min(near, key=lambda peak: float(peak.distance_from(east, north)), default=None)


@dataclass(frozen=True, eq=False)
class _Track:
    """The events of some DUs, in steps of time over which the source should give the same counts.

    Attributes
    ----------
    edges, seconds : ndarray
        The steps' edges in mission seconds, and their good time.
    in_place : ndarray
        Each step's events in the source's spot.
    step, east, north : ndarray
        Of each event outside that spot, in order of time; in arcsec from the source.
    """

    edges: Array
    seconds: Array
    in_place: Array
    step: Array
    east: Array
    north: Array


def screened_times(observation: Observation, time_ranges: Array | None) -> Array | None:
    """The good time with a lost aspect, if the ranges hold any. A warning says how much it is."""
    good = merge_intervals(np.vstack([unit.good_times for unit in observation.detectors]))
    if time_ranges is not None:
        good = intersect_intervals(good, time_ranges)
    dropped = intersect_intervals(lost_aspect_times(observation), good)
    if not len(dropped):
        return None
    warn(
        f"The image of observation {observation.obs_id} leaves its place at times, as when the "
        f"aspect solution fails, first at MET {dropped[0, 0]:.0f}. Those "
        f"{total_length(dropped):.0f} s, {total_length(dropped) / total_length(good):.1%} of the "
        f"good time, are dropped with their exposure; {Option('screen_aspect', False)} keeps them."
    )
    return dropped


def lost_aspect_times(observation: Observation) -> Array:
    """An interval set in mission seconds; empty if the source is too faint to tell."""
    peaks, units = find_peaks(observation), observation.detectors
    # The DUs together see a fainter source, but their images can also stray one by one.
    groups = [units, *([unit] for unit in units if len(units) > 1)] if peaks else []
    tracks = filter(None, (_follow(group, peaks[0]) for group in groups))
    return merge_intervals(np.vstack([np.zeros((0, 2)), *map(_lost_times, tracks)]))


def _lost_times(track: _Track) -> Array:
    is_lost, is_dim = np.zeros((2, len(track.in_place)), bool)
    for n_steps in _WINDOW_STEPS:
        is_lost[_displaced_windows(track, n_steps)[:, None] + np.arange(n_steps)] = True
    shortest = _WINDOW_STEPS[0]
    dim = np.flatnonzero(_sums(track.in_place, shortest) <= shortest * _STEP_COUNTS / 2)
    is_dim[dim[:, None] + np.arange(shortest)] = True
    # A failure lasts for as long as the source stays away, also while the image is near its place.
    if not is_lost.any():
        return np.zeros((0, 2))
    absences, n_absences = ndimage.label(is_dim)
    shares = ndimage.mean(is_lost, absences, np.arange(1, n_absences + 1))
    is_lost = np.r_[False, shares >= _LEAST_SHARE_SEEN][absences]
    # The windows at its ends reach into steps that still have the source.
    is_lost &= ~ndimage.binary_propagation(~is_lost, mask=track.in_place >= _STEP_COUNTS / 2)
    starts, stops = track.edges[:-1][is_lost], track.edges[1:][is_lost]
    return np.column_stack([starts - _MARGIN_S, stops + _MARGIN_S])


def _follow(units: Sequence[DetectorData], source: Peak) -> _Track | None:
    knots = np.unique(np.concatenate([unit.good_times.ravel() for unit in units]))
    # A clock that stands still in the gaps, and runs slow while only some DUs are on.
    clock = np.mean([good_time_before(knots, unit.good_times) for unit in units], axis=0)
    stride = int(sum(len(unit.events) for unit in units) / (_MOST_RATE * clock[-1])) + 1
    samples = [band_sample(unit.events, stride) for unit in units]
    time, east, north = (
        np.concatenate([getattr(sample, name) for sample in samples])
        for name in ("time", "east", "north")
    )
    elapsed = np.interp(time, knots, clock)
    is_in_place = source.distance_from(east, north) < _SPOT_ARCSEC
    bins = np.linspace(0, clock[-1], int(clock[-1] / _RATE_BIN_S) + 2)
    counts = np.histogram(elapsed[is_in_place], len(bins) - 1, (0, clock[-1]))[0]
    usual = ndimage.median_filter(counts, _RATE_BINS, mode="mirror")
    due = np.r_[0, np.cumsum(usual + 1e-6)] / _STEP_COUNTS
    if (n_steps := int(due[-1])) < 2 * _WINDOW_STEPS[-1]:
        return None
    due *= n_steps / due[-1]
    step = np.minimum(np.interp(elapsed, bins, due).astype(int), n_steps - 1)
    edges = np.interp(np.arange(n_steps + 1), due, bins)
    others = np.flatnonzero(~is_in_place)
    others = others[np.argsort(step[others], kind="stable")]
    return _Track(
        np.interp(edges, clock, knots),
        np.diff(edges),
        np.bincount(step[is_in_place], minlength=n_steps),
        step[others],
        east[others] - source.east,
        north[others] - source.north,
    )


def _sums(by_step: Array, n_steps: int) -> Array:
    """Over the window that starts at each step."""
    return np.convolve(by_step, np.ones(n_steps), "valid")


def _displaced_windows(track: _Track, n_steps: int) -> Array:
    """The first steps of the windows that meet all three conditions."""
    due, in_place = n_steps * _STEP_COUNTS, _sums(track.in_place, n_steps)
    few = np.flatnonzero(in_place < due / 3)
    missing, is_lit = few[special.pdtr(in_place[few], due) < _MISSING_CHANCE], in_place > 0.75 * due
    if not (len(missing) and is_lit.any() and len(track.step)):
        return np.zeros(0, int)

    # A file that was cut to a region has a smaller field.
    sides = np.minimum([np.ptp(track.east), np.ptp(track.north)], _FIELD_ARCSEC)
    n_spots = max(sides.prod() / (2 * _SPOT_ARCSEC) ** 2, 1.0)
    chance = _SPOT_CHANCE / (n_spots * len(missing))
    starts, stops = np.searchsorted(track.step, [missing, missing + n_steps])
    spots, counts = _fullest_spots(track.east, track.north, starts, stops)
    is_moved = (counts >= _SPOT_SHARES[0] * due) & (counts <= _SPOT_SHARES[1] * due)
    is_moved &= special.pdtrc(np.maximum(counts - 1, 0), (stops - starts) / n_spots) < chance
    is_moved &= np.abs(spots) > _FAR_ARCSEC
    windows, counts = missing[is_moved], counts[is_moved]

    seconds, is_new = _sums(track.seconds, n_steps), np.zeros(len(windows), bool)
    spots = _SPOT_GRID_ARCSEC * np.round(spots[is_moved] / _SPOT_GRID_ARCSEC)
    for spot in np.unique(spots):
        own = spots == spot
        inside = np.hypot(track.east - spot.real, track.north - spot.imag) < _SPOT_ARCSEC
        in_spot = _sums(np.bincount(track.step[inside], minlength=len(track.in_place)), n_steps)
        steady = in_spot[is_lit].sum() / seconds[is_lit].sum() * seconds[windows[own]]
        shines = in_spot >= 0.7 * np.median(counts[own])
        # The source is lit for over half of the time, so a second one shines mostly then.
        if np.sum(shines & is_lit) < np.sum(shines & (in_place < due / 2)) / 10:
            is_new[own] = special.pdtrc(counts[own] - 1, steady) < chance
    return windows[is_new]


@njit(cache=True)
def _fullest_spots(east: Array, north: Array, starts: Array, stops: Array) -> tuple[Array, Array]:
    """In each range of events, the fullest spot's centroid as east + i north, and its count."""
    centroids, counts = np.zeros(len(starts), np.complex128), np.zeros(len(starts), np.int64)
    for window in range(len(starts)):
        x, y = east[starts[window] : stops[window]], north[starts[window] : stops[window]]
        for middle in range(0, len(x), len(x) // _MOST_SPOTS_TRIED + 1):
            count, total = 0, 0j
            for other in range(len(x)):
                if (x[other] - x[middle]) ** 2 + (y[other] - y[middle]) ** 2 < _SPOT_ARCSEC**2:
                    count, total = count + 1, total + complex(x[other], y[other])
            if count > counts[window]:
                centroids[window], counts[window] = total / count, count
    return centroids, counts
