"""A source's states: its hardness and intensity in cells of time, from the counts alone.

No event's angle enters, so selecting on these cannot bias the polarization.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from threeml_ixpe.data.events import channel_energy_kev
from threeml_ixpe.data.good_times import SECONDS_PER_DAY, gaps_between
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.results.comparison import Comparison
from threeml_ixpe.results.goodness import source_zones
from threeml_ixpe.results.summary import band_of
from threeml_ixpe.typing import Array

# So many counts measure a cell's hardness to about 8%.
_COUNTS_IN_CELL, _MOST_CELLS, _LEAST_CELLS_IN_BIN = 1000, 2000, 3


@dataclass(frozen=True, eq=False)
class StateCurve:
    """Cells of equal live time, with the counts of the part of the region where sources stand out.

    Attributes
    ----------
    cells : ndarray, shape (n, 2)
        Mission seconds.
    soft, hard : ndarray
        The counts below and above `split_kev`.
    live_s : ndarray
        Summed over the DUs.
    """

    cells: Array
    soft: Array
    hard: Array
    live_s: Array
    split_kev: float

    @property
    def hardness(self) -> Array:
        """Hard over soft counts."""
        return self.hard / np.maximum(self.soft, 1)

    @property
    def intensity(self) -> Array:
        """Counts a second on one DU."""
        return (self.soft + self.hard) / self.live_s

    def divided(self, variable: str, asked: int | Array) -> tuple[Array, list[Array]]:
        """Each bin's ends in "hardness" or "intensity", and its intervals of time.

        `asked` is a number of bins of equal counts, or their ends with shape (n, 2).
        """
        values = getattr(self, variable)
        if isinstance(asked, np.ndarray):
            return asked, [self.cells[(low <= values) & (values < high)] for low, high in asked]
        order = np.argsort(values, kind="stable")
        counts = (self.soft + self.hard)[order]
        numbers = np.minimum(asked * (np.cumsum(counts) - counts / 2) // counts.sum(), asked - 1)
        members = [order[numbers == number] for number in range(asked)]
        if not all(map(len, members)):
            raise IXPEError(f"The counts lie in too few cells of time for {asked} bins. Use fewer.")
        edges = np.r_[[values[own[0]] for own in members], values.max()]
        return np.c_[edges[:-1], edges[1:]], [self.cells[np.sort(own)] for own in members]


def _equal_cells(plugins: Sequence[IXPELike], n_cells: int) -> tuple[Array, Array]:
    """Their edges and live times. None spans a gap of over a day."""
    slices = [own for plugin in plugins for own in plugin.dataset.selected.slices_by_du]
    good = np.concatenate([np.c_[own.start, own.stop] for own in slices])

    def live_s(edges: Array) -> Array:
        seconds = [
            own.live_seconds_within(edges, plugin.dataset.selected.cuts.phase_ranges)
            for plugin in plugins
            for own in plugin.dataset.selected.slices_by_du
        ]
        return np.sum(seconds, axis=0)

    corners, gaps = np.unique(good), gaps_between(good)
    elapsed = np.r_[0, np.cumsum(live_s(corners))]
    inner = np.interp(np.linspace(0, elapsed[-1], n_cells + 1)[1:-1], elapsed, corners)
    long_gaps = gaps[np.diff(gaps)[:, 0] > SECONDS_PER_DAY]
    edges = np.unique(np.r_[corners[0], inner, long_gaps.ravel(), corners[-1]])
    return edges, live_s(edges)


def state_curve(plugins: Sequence[IXPELike], n_bins: int = 1) -> StateCurve:
    """With cells enough for so many bins. The plugins' band is split at its geometric middle."""
    split_kev, times, is_hard = float(np.sqrt(np.prod(band_of(plugins)))), [], []
    for plugin in plugins:
        comparison = Comparison(plugin)
        rows, events = comparison.within(source_zones(comparison)[0])[0], comparison.selected.events
        times.append(events.time[rows])
        is_hard.append(channel_energy_kev(events.channel[rows]) > split_kev)
    time, weights = np.concatenate(times), np.concatenate(is_hard).astype(float)
    n_cells = max(min(len(time) // _COUNTS_IN_CELL, _MOST_CELLS), _LEAST_CELLS_IN_BIN * n_bins)
    edges, live_s = _equal_cells(plugins, n_cells)
    total, hard = np.histogram(time, edges)[0], np.histogram(time, edges, weights=weights)[0]
    kept = live_s > 1e-9 * live_s.sum()
    cells = np.c_[edges[:-1], edges[1:]]
    return StateCurve(cells[kept], (total - hard)[kept], hard[kept], live_s[kept], split_kev)
