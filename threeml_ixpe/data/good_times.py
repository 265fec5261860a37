"""Good time intervals, and the clocks that they are on."""

import numpy as np
from numpy.typing import ArrayLike

from threeml_ixpe.typing import Array

# Mission seconds count from this date, 2017-01-01 00:00 UTC expressed in TT.
MJD_REFERENCE = 57754.00080074074074
SECONDS_PER_DAY = 86400.0
# Stands for an open end.
LATEST_S = 1e15

LARGEST_DELAY_S = 520.0


def merge_intervals(intervals: ArrayLike) -> Array:
    """The union of intervals given in any order."""
    pairs = np.asarray(intervals, float).reshape(-1, 2)
    pairs = pairs[pairs[:, 1] > pairs[:, 0]]
    if not len(pairs):
        return pairs
    pairs = pairs[np.argsort(pairs[:, 0])]
    latest_stop = np.maximum.accumulate(pairs[:, 1])
    is_first = np.r_[True, pairs[1:, 0] > latest_stop[:-1]]
    return np.column_stack([pairs[is_first, 0], latest_stop[np.r_[is_first[1:], True]]])


def gaps_between(intervals: ArrayLike) -> Array:
    """Those of the union of intervals given in any order."""
    return merge_intervals(intervals).ravel()[1:-1].reshape(-1, 2)


def complement_of(intervals: Array) -> Array:
    """All times outside a set."""
    return np.r_[-LATEST_S, intervals.ravel(), LATEST_S].reshape(-1, 2)


def intersect_intervals(first: Array, second: Array) -> Array:
    """The times that lie in both sets."""
    edges = np.unique(np.r_[first.ravel(), second.ravel()])
    middles = (edges[:-1] + edges[1:]) / 2
    shared = in_intervals(middles, first) & in_intervals(middles, second)
    return merge_intervals(np.column_stack([edges[:-1], edges[1:]])[shared])


def in_intervals(values: Array, intervals: Array, closed: bool = True) -> Array:
    """Which values lie in the set. Starts count; stops count when `closed`."""
    if not len(intervals):
        return np.zeros(np.shape(values), bool)
    latest = np.searchsorted(intervals[:, 0], values, side="right") - 1
    stops = intervals[latest, 1]
    return (latest >= 0) & ((values <= stops) if closed else (values < stops))


def total_length(intervals: Array) -> float:
    """The summed length of the intervals."""
    return float(np.sum(intervals[:, 1] - intervals[:, 0]))


def good_time_before(times: Array, gti: Array) -> Array:
    """The good time that has passed at each of `times`, so that the gaps between GTIs close up."""
    ends = np.cumsum(gti[:, 1] - gti[:, 0])
    return np.interp(times, gti.ravel(), np.column_stack([np.r_[0.0, ends[:-1]], ends]).ravel())


def in_order(times: Array) -> Array:
    """The times sorted; with no copy if they already are."""
    return times if (times[1:] >= times[:-1]).all() else np.sort(times)
