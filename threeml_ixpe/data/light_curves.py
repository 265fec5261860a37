"""Light curves that are measured from events, with no model."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from threeml_ixpe.data.good_times import good_time_before, total_length
from threeml_ixpe.typing import Array

_MOST_CELLS, _MOST_GROUPS = 16384, 2048


@dataclass(frozen=True, eq=False)
class LightCurve:
    """A level between each two `edges`, which are in mission seconds."""

    edges: Array
    levels: Array

    def at(self, times: Array) -> Array:
        """The first and the last level hold beyond the edges."""
        return self.levels[np.searchsorted(self.edges[1:-1], times, side="right")]

    def scaled(self, factor: float) -> "LightCurve":
        """With each level times `factor`."""
        return LightCurve(self.edges, self.levels * factor)


def step_curve(edges: Array, levels: Array) -> LightCurve:
    """With neighbours of the same level joined."""
    is_new = np.r_[True, np.diff(levels) != 0]
    return LightCurve(edges[np.r_[is_new, True]], levels[is_new])


def fine_edges(good_times: Array, shortest_s: float) -> Array:
    """Of cells of about equal good time, none of which reaches across the end of a GTI."""
    knots, good_s = good_times.ravel(), total_length(good_times)
    steps = np.linspace(0, good_s, int(np.clip(good_s / shortest_s, 1, _MOST_CELLS)) + 1)
    return np.union1d(np.interp(steps, good_time_before(knots, good_times), knots), knots)


def poisson_blocks(counts: Array, expected: Array, penalty: float) -> Array:
    """Number each cell's block, within which the counts are a constant factor on `expected`.

    These are the Bayesian blocks of Scargle et al. 2013, with this penalty in ln L for each.
    astropy's take no exposure for each cell.
    """
    # Groups of equal counts are short where the rate is high, and bound the work.
    size = np.cumsum(counts * (expected > 0) + expected)
    starts = np.searchsorted(size, np.linspace(0, size[-1], _MOST_GROUPS + 1)[:-1], side="right")
    starts = np.unique(np.r_[0, starts[1:][starts[1:] < len(size)]])
    seen, due = (np.r_[0.0, np.add.reduceat(own, starts).cumsum()] for own in (counts, expected))
    first_cells = starts[_first_groups(seen, due, penalty)]
    return np.searchsorted(first_cells, np.arange(len(counts)), side="right") - 1


@njit(cache=True, nogil=True, fastmath=True)
def _first_groups(counts: Array, expected: Array, penalty: float) -> Array:
    """Which groups start a block of the best partition. The arguments are running sums."""
    best, start = np.zeros(len(counts)), np.zeros(len(counts), np.int64)
    for stop in range(1, len(counts)):
        best[stop] = -1e300
        for first in range(stop):
            n, mean = counts[stop] - counts[first], expected[stop] - expected[first]
            value = best[first] - penalty + n * np.log((n + 1e-30) / (mean + 1e-30))
            if value > best[stop] and (mean > 0 or first == 0):
                best[stop], start[stop] = value, first
    is_first, stop = np.zeros(len(counts) - 1, np.bool_), len(counts) - 1
    while stop:
        stop = start[stop]
        is_first[stop] = True
    return is_first
