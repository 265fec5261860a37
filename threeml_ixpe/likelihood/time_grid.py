"""Cells of time and phase, within each of which the model is averaged.

An event takes its cell's mean rate, and N_c sums the same means. That is the exact likelihood of
events whose times are known only to a cell, so a coarse grid loses information but adds no bias,
as long as each mean is right.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from scipy.special import roots_legendre

from threeml_ixpe.data.events import Events
from threeml_ixpe.data.good_times import in_intervals
from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.data.slices import LiveTimeSlices
from threeml_ixpe.errors import PHASE_ADVICE, IXPEError, warn
from threeml_ixpe.model.emission import Emission
from threeml_ixpe.model.functions.varying_polarization import SteadyRotationAngle, rate_range
from threeml_ixpe.settings import MAX_CELLS
from threeml_ixpe.typing import Array

# The name of a variable, and the value (end None) or the range over which 3ML's tag takes it.
Tag: TypeAlias = tuple[str, float, float | None]

# The largest share of a signal's power that may lie in its changes within cells.
TOLERANCE = 5e-3
_TAG_PANELS, _TAG_NODES = 32, 4
_CHUNK = 1 << 22

_MOST_PARTS = 64
# The share of counts that may be misplaced at the start of a fit, and by its end.
_AIM, _LIMIT = 3e-4, 1e-2
# For a rate as large as the whole width of its range: at either end a bin loses 0.5% of the power.
_TURN_IN_BIN_DEG = 14.0


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Cells, numbered time bin by time bin. An axis that the model ignores has no edges.

    Attributes
    ----------
    samples : dict
        For each varying variable, its values at all nodes of all cells.
    node_weights : ndarray, shape (cells, nodes)
    exposure_share : ndarray, shape (detectors, cells)
        Each cell's share of the selected live time.
    """

    time_edges: Array | None
    phase_edges: Array | None
    samples: dict[str, Array]
    node_weights: Array
    exposure_share: Array
    timeline: "Timeline"

    def exposure_share_with(self, curve: LightCurve | None) -> Array:
        """`exposure_share`, with each moment counted in proportion to a light curve."""
        if curve is None:
            return self.exposure_share
        timeline, edges = self.timeline, (self.time_edges, self.phase_edges)
        return np.array(
            [
                timeline.exposure(slices.weighted(curve), *edges)
                / timeline.exposure(slices, *edges).sum()
                for slices in timeline.slices_by_du
            ]
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of time bins and of phase bins."""
        n_times = 1 if self.time_edges is None else len(self.time_edges) - 1
        return n_times, len(self.node_weights) // n_times

    def cells_of(self, events: Events) -> Array:
        """Each event's cell."""
        cells = np.zeros(len(events), np.uint16)
        axes = ((self.time_edges, events.time, self.shape[1]), (self.phase_edges, events.phase, 1))
        for edges, values, step in axes:
            if edges is None or values is None:
                continue
            for start in range(0, len(events), _CHUNK):
                part = slice(start, start + _CHUNK)
                cells[part] += (step * np.searchsorted(edges[1:-1], values[part], "right")).astype(
                    np.uint16
                )
        return cells


@dataclass(frozen=True, eq=False)
class Timeline:
    """The selected good time, and which variables the model takes from it."""

    slices_by_du: Sequence[LiveTimeSlices]
    phase_ranges: Array | None
    axes: tuple[str, ...]
    tag: Tag | None

    @property
    def varying(self) -> tuple[str, ...]:
        """All variables that the likelihood sets."""
        return self.axes + ((self.tag[0],) if self.tag else ())

    def grid(self, bins: dict[str, int]) -> TimeGrid:
        """The grid with this many bins along each axis."""
        nodes: dict[str, tuple[Array, Array]] = {}
        time_edges = phase_edges = None
        if "time" in self.axes:
            time_edges, nodes["time"] = self._time_axis(bins["time"])
        if "phase" in self.axes:
            phase_edges, nodes["phase"] = self._phase_axis(bins["phase"])
        if self.tag is not None:
            nodes[self.tag[0]] = _tag_nodes(*self.tag[1:])
        exposure = np.array([self.exposure(s, time_edges, phase_edges) for s in self.slices_by_du])
        if exposure.shape[1] > MAX_CELLS:
            raise IXPEError(f"time_bins times phase_bins may be at most {MAX_CELLS}.")
        weights = reduce(np.kron, [np.ones((1, 1)), *(w for _, w in nodes.values())])
        samples = {
            name: reduce(
                np.kron, [v if key == name else np.ones_like(v) for key, (v, _) in nodes.items()]
            ).ravel()
            for name in nodes
        }
        share = exposure / np.maximum(exposure.sum(axis=1, keepdims=True), 1e-300)
        return TimeGrid(time_edges, phase_edges, samples, weights, share, self)

    def exposure(
        self, live_slices: LiveTimeSlices, time_edges: Array | None, phase_edges: Array | None
    ) -> Array:
        """One detector's selected live seconds in each cell."""
        if phase_edges is None:
            return live_slices.live_seconds_within(time_edges, self.phase_ranges)
        seconds = live_slices.live_seconds(time_edges, phase_edges)
        if self.phase_ranges is not None:
            seconds *= in_intervals((phase_edges[:-1] + phase_edges[1:]) / 2, self.phase_ranges)
        return seconds.ravel()

    def _time_axis(self, n_bins: int) -> tuple[Array, tuple[Array, Array]]:
        start = np.concatenate([live_slices.start for live_slices in self.slices_by_du])
        stop = np.concatenate([live_slices.stop for live_slices in self.slices_by_du])
        edges = np.linspace(start.min(), stop.max(), n_bins + 1)
        power_sums = np.zeros((3, n_bins))
        for live_slices in self.slices_by_du:
            fine = live_slices.split_at(edges)
            index = np.minimum(np.searchsorted(edges, fine.start, side="right") - 1, n_bins - 1)
            low, high = fine.start - edges[index], fine.stop - edges[index]
            power_sums += [np.bincount(index, (high**n - low**n) / n, n_bins) for n in (1, 2, 3)]
        live = power_sums[0] > 0
        mean, square = power_sums[1:, live] / power_sums[0, live]
        # Two nodes with the good time's mean and spread average any parabola exactly.
        spread = np.sqrt(np.maximum(square - mean**2, 0))[:, None] * [-1, 1]
        values = np.empty((n_bins, 2))
        values[live] = np.clip((edges[:-1][live] + mean)[:, None] + spread, edges[0], edges[-1])
        values[~live] = values[live][0]
        return edges, (values, np.full((n_bins, 2), 0.5))

    def _phase_axis(self, n_bins: int) -> tuple[Array, tuple[Array, Array]]:
        edges = np.linspace(0, 1, n_bins + 1)
        if self.phase_ranges is not None:
            edges = np.union1d(edges, self.phase_ranges)
        values = edges[:-1, None] + np.diff(edges)[:, None] * (1 + roots_legendre(2)[0]) / 2
        return edges, (values, np.full(values.shape, 0.5))


def _tag_nodes(start: float, end: float | None) -> tuple[Array, Array]:
    if end is None or end == start:
        return np.array([[start]]), np.ones((1, 1))
    roots, weights = roots_legendre(_TAG_NODES)
    position = (np.arange(_TAG_PANELS)[:, None] + (roots + 1) / 2).ravel() / _TAG_PANELS
    return start + (end - start) * position[None], np.tile(weights / 2 / _TAG_PANELS, _TAG_PANELS)[
        None
    ]


def make_timeline(
    used: Collection[str],
    slices_by_du: Sequence[LiveTimeSlices],
    phase_ranges: Array | None,
    tag: Tag | None,
) -> Timeline:
    """The timeline for a model that depends on the variables in `used`."""
    tag = tag if tag is not None and tag[0] in used else None
    axes = tuple(
        name for name in ("time", "phase") if name in used and not (tag and tag[0] == name)
    )
    if "phase" in axes and not all(live_slices.has_phases for live_slices in slices_by_du):
        raise IXPEError(
            f"The model varies with phase, but the events have no phases. {PHASE_ADVICE}."
        )
    timeline = Timeline(slices_by_du, phase_ranges, axes, tag)
    for name in set(used) - set(timeline.varying):
        if name.lower() in ("t", "time", "phase", "phi"):
            warn(
                f"The variable {name!r} stays at its current value. Only variables named exactly "
                "'time' and 'phase' follow the events; rename it, or tag the plugin with it."
            )
    return timeline


def default_bins(timeline: Timeline) -> dict[str, int]:
    """The fewest bins used, so that a model may sharpen during a fit."""
    return {"time": 32, "phase": 128} if len(timeline.axes) == 2 else {"time": 256, "phase": 256}


def finest_bins(timeline: Timeline, emissions: Sequence[Emission]) -> dict[str, int]:
    """The most bins used unasked: few where each costs an evaluation of the spectrum."""
    cheap = all(emission.separates for emission in emissions)
    if len(timeline.axes) == 2:
        return {"time": 64, "phase": 512} if cheap else {"time": 32, "phase": 128}
    return dict.fromkeys(("time", "phase"), 16384 if cheap else 2048)


def bins_needed(
    timeline: Timeline, emissions: Sequence[Emission], area_cm2: Array
) -> dict[str, int | None]:
    """For each axis, the fewest bins that meet `TOLERANCE`; None if the finest do not."""
    varying = [emission for emission in emissions if emission.varies]
    needed: dict[str, int | None] = {}
    for axis in timeline.axes:
        most = finest_bins(timeline, varying)[axis]
        grid = timeline.grid({"time": 4, "phase": 8} | {axis: 2 * most})
        share = grid.exposure_share.mean(axis=0)
        n_times, n_phases = grid.shape
        other, position = np.divmod(np.arange(len(share)), n_phases)
        if axis == "time":
            other, position = position, (other + 0.5) / n_times
        else:
            assert grid.phase_edges is not None
            position = ((grid.phase_edges[:-1] + grid.phase_edges[1:]) / 2)[position]
        curves = [e.evaluate(grid.samples, grid.node_weights).by_cell(area_cm2) for e in varying]
        enough = (
            n
            for n in 2 ** np.arange(most.bit_length())
            if all(
                _lost(c, share, other * n + (position * n).astype(int)) <= TOLERANCE for c in curves
            )
        )
        needed[axis] = next(map(int, enough), None)
    return needed


def _lost(curve: Array, share: Array, group: Array) -> float:
    """The larger share, of the power in I and in Q and U, that averaging over groups loses."""
    total = np.maximum(np.bincount(group, share), 1e-300)
    means = np.column_stack([np.bincount(group, share * column) / total for column in curve.T])
    lost, power = share @ (curve - means[group]) ** 2, share @ curve**2
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.nan_to_num([lost[0] / power[0], lost[1:].sum() / power[1:].sum()]).max())


def resolve(
    timeline: Timeline,
    emissions: Sequence[Emission],
    area_cm2: Array,
    asked: Mapping[str, int | None],
) -> tuple[TimeGrid, dict[str, int]]:
    """Subdivide each spectrum as it needs; return the time grid and its numbers of bins.

    `asked` holds the user's numbers of bins for "time" and "phase", or None, and by its name the
    subdivision of any spectrum for which that is known.
    """
    bins = default_bins(timeline)
    coarse = timeline.grid(bins)
    for emission in emissions:
        if known := asked.get(emission.name):
            emission.subdivide(known)
            continue
        parts = emission.parts_needed(coarse.samples, area_cm2, _AIM)
        if parts is None:
            warn(
                f"The spectrum of {emission.name} has a feature narrower than about 1 eV, which is "
                "not integrated accurately. Widen it: IXPE's resolution is several hundred eV."
            )
        # A spectrum with structure may sharpen in the fit.
        emission.subdivide(1 if parts == 1 else min(2 * (parts or _MOST_PARTS), _MOST_PARTS))
    finest = finest_bins(timeline, [emission for emission in emissions if emission.varies])
    for axis, needed in bins_needed(timeline, emissions, area_cm2).items():
        least = max(bins[axis], min(_bins_for_free_rates(coarse, axis, emissions), finest[axis]))
        bins[axis] = asked.get(axis) or max(least, needed or finest[axis])
        if not asked.get(axis) and needed is None:
            _warn_of_coarse_grid(axis, bins[axis], None)
        elif needed is not None and needed > bins[axis]:
            _warn_of_coarse_grid(axis, bins[axis], needed)
    return timeline.grid(bins), bins


def _bins_for_free_rates(grid: TimeGrid, axis: str, emissions: Sequence[Emission]) -> int:
    """Enough for any rotation that a fit may find, so that ln L does not depend on its start."""
    turn_deg, ends = 1.0, np.array([grid.samples[axis].min(), grid.samples[axis].max()])
    for term in (term for emission in emissions for term in emission.polarization.terms):
        angle = term.function
        if type(angle) is SteadyRotationAngle and angle.variable.value == axis and angle.rate.free:
            fastest = np.ptp(rate_range(angle))
            turn_deg = max(turn_deg, float(np.ptp(angle.at(ends, 0.0, fastest, 0.0))))
    return int(2 ** np.ceil(np.log2(max(turn_deg / _TURN_IN_BIN_DEG, 1))))


def check_resolution(
    timeline: Timeline,
    grid: TimeGrid,
    bins: Mapping[str, int],
    emissions: Sequence[Emission],
    area_cm2: Array,
    asked: Mapping[str, int | None],
) -> None:
    """Warn if the model has become much sharper than when `resolve` chose the grids."""
    for emission in (own for own in emissions if own.name not in asked):
        if (emission.parts_needed(grid.samples, area_cm2, _LIMIT) or _MOST_PARTS) > emission.parts:
            warn(
                f"The spectrum of {emission.name} now has narrower features than when the fit was "
                "set up. Make a new JointLikelihood and fit again: it samples them more finely."
            )
    for axis, needed in bins_needed(timeline, emissions, area_cm2).items():
        if needed is not None and needed > 2 * bins[axis]:
            _warn_of_coarse_grid(axis, bins[axis], needed)


def _warn_of_coarse_grid(axis: str, bins: int, needed: int | None) -> None:
    advice = (
        f"{axis}_bins={needed}" if needed else f"a larger {axis}_bins, or narrower {axis}_ranges"
    )
    warn(f"The model changes too fast in {axis} for the grid of {bins} bins. Pass {advice}.")
