"""The random draws that all events share, those of a background, and their joining into a list."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import ndimage

from threeml_ixpe.data.events import N_CHANNELS, Events, channel_energy_kev
from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.data.phases import PhaseFunction, wrapped_phases
from threeml_ixpe.data.slices import LiveTimeSlices
from threeml_ixpe.instrument.telescope import Telescope
from threeml_ixpe.likelihood.time_grid import TimeGrid
from threeml_ixpe.resources import require_memory
from threeml_ixpe.typing import Array

Columns: TypeAlias = dict[str, Array]
#: Draws the events' angles, and any column of track weights.
TrackSampler: TypeAlias = Callable[["Arrivals"], tuple[Array, Columns]]
#: Draws a number of particle characters, for particles (True) or photons (False).
CharacterSampler: TypeAlias = Callable[[int, bool], Array]
_BATCH_EVENTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Events of one kind whose tracks are still to be drawn.

    Attributes
    ----------
    modulation : ndarray
        The response's mean factor for each event.
    stokes : ndarray, shape (2, events)
        q and u.
    energy, spectrum : ndarray or None
        For a source: each event's true-energy bin, and the relative counts in all such bins.
    """

    kind: Literal["source", "photon", "particle"]
    channel: Array
    modulation: Array
    stokes: Array
    energy: Array | None = None
    spectrum: Array | None = None

    def modulated_stokes(self, modulation: Array) -> Array:
        """q and u times these modulation factors, which do not apply to particles."""
        return self.stokes if self.kind == "particle" else modulation * self.stokes


@dataclass(frozen=True, eq=False)
class SimulatedDetector:
    """One detector as the simulator sees it.

    Attributes
    ----------
    phase_of : callable or None
        Phases of times.
    draw_character : callable or None
        None leaves that column out.
    optics : (float, float, float)
        Blur, and offsets toward east and north, in arcsec.
    area_factor : float
        Factor on the effective area.
    calibration : mapping
        See `draw_offsets`.
    """

    telescope: Telescope
    live_slices: LiveTimeSlices
    phase_of: PhaseFunction | None
    draw_tracks: TrackSampler
    draw_character: CharacterSampler | None
    optics: tuple[float, float, float] = (0.0, 0.0, 0.0)
    area_factor: float = 1.0
    calibration: Mapping[str, float] = field(default_factory=dict)

    def weighted(self, curve: LightCurve | None) -> "SimulatedDetector":
        """For something whose rate follows this light curve."""
        return replace(self, live_slices=self.live_slices.weighted(curve))


def side_generator(rng: np.random.Generator) -> np.random.Generator:
    """For draws that must leave the rest of a seed's events as they are."""
    return np.random.default_rng(copy.deepcopy(rng).integers(2**63, size=2))


def draw_from_rows(weights: Array, rows: Array, rng: np.random.Generator) -> Array:
    """For each of `rows`, a column drawn in proportion to that row of `weights`."""
    cumulative = np.cumsum(weights, axis=1, dtype=float)
    cumulative /= np.maximum(cumulative[:, -1:], 1e-300)
    cumulative += np.arange(len(weights))[:, None]
    found = np.searchsorted(cumulative.ravel(), rows + rng.random(len(rows)), side="right")
    return np.minimum(found - rows * weights.shape[1], weights.shape[1] - 1)


def draw_angles(stokes: Array, rng: np.random.Generator) -> Array:
    """psi from 1 + q cos 2psi + u sin 2psi (Eq. 2), where q and u include the modulation."""
    q, u = stokes
    amplitude = np.hypot(q, u)
    # Rejection sampling of 2 psi, measured from twice the polarization angle.
    turn, waiting = np.empty(len(q)), np.arange(len(q))
    while len(waiting):
        turn[waiting] = trial = rng.uniform(-np.pi, np.pi, len(waiting))
        size = amplitude[waiting]
        waiting = waiting[rng.random(len(waiting)) * (1 + size) > 1 + size * np.cos(trial)]
    return (turn + np.arctan2(u, q)) / 2


def draw_arrivals(
    du: SimulatedDetector, grid: TimeGrid | None, rates: Array, rng: np.random.Generator
) -> Iterator[tuple[Columns, Array]]:
    """Batches of a Poisson process with `rates` per live second in each cell of the grid.

    Each batch is the events' time (and phase) columns, and their cells.
    """
    live_slices = du.live_slices
    time_bin = np.zeros(len(live_slices.start), int)
    if grid is not None and grid.time_edges is not None:
        live_slices = live_slices.split_at(grid.time_edges)
        time_bin = np.searchsorted(grid.time_edges[1:-1], live_slices.start, side="right")
    table = rates.reshape(grid.shape if grid else (1, 1))
    # Draw at each time bin's peak rate, and then thin the events by phase.
    peak_rate, length = table.max(axis=1), live_slices.stop - live_slices.start
    means = peak_rate[time_bin] * length * live_slices.weight
    n_batches = int(means.sum() // _BATCH_EVENTS) + 1
    for _ in range(n_batches):
        slices = np.repeat(np.arange(len(means)), rng.poisson(means / n_batches))
        columns = {"time": live_slices.start[slices] + length[slices] * rng.random(len(slices))}
        rows, phase_bin = time_bin[slices], np.zeros(len(slices), int)
        if du.phase_of is not None:
            columns["phase"] = wrapped_phases(du.phase_of(columns["time"]))
        if grid is not None and grid.phase_edges is not None:
            phase_bin = np.searchsorted(grid.phase_edges[1:-1], columns["phase"], side="right")
        rate = table[rows, phase_bin]
        if live_slices.dead_time is not None:
            rate = rate * live_slices.dead_time.live_share_at(columns["time"], columns.get("phase"))
        keep = rng.random(len(slices)) * peak_rate[rows] < rate
        yield select_rows(columns, keep), (rows * table.shape[1] + phase_bin)[keep]


def select_rows(columns: Columns, keep: Array) -> Columns:
    """The rows that a mask keeps."""
    return {name: column[keep] for name, column in columns.items()}


def detected(
    du: SimulatedDetector,
    columns: Columns,
    position: Array,
    psi: Array,
    is_particle: bool,
    rng: np.random.Generator,
) -> Columns:
    """The events that land on the detector, with the columns and dtypes of `Events`."""
    keep = rng.random(len(psi)) < du.telescope.relative_exposure(*position)
    columns, (east, north), psi = select_rows(columns, keep), position[:, keep], psi[keep]
    floats = {"east": east, "north": north, "q": np.cos(2 * psi), "u": np.sin(2 * psi)}
    if du.draw_character is not None:
        floats["particle_character"] = du.draw_character(len(psi), is_particle)
    floats |= {name: columns[name] for name in ("w_mom", "modulation") if name in columns}
    columns["channel"] = columns["channel"].astype(np.int16)
    return columns | {name: column.astype(np.float32) for name, column in floats.items()}


def draw_background(
    du: SimulatedDetector,
    rates: Array,
    stokes: tuple[float, float] | Array,
    bounds: tuple[float, float, float, float],
    rng: np.random.Generator,
    *,
    is_particle: bool,
    image: Array | None = None,
    light_curve: tuple[TimeGrid, Array] | None = None,
) -> Iterator[Columns]:
    """Batches of events, for `rates` per second and square arcsec in each PI channel.

    `bounds` is the box to fill, in arcsec: the limits toward east, and then those toward north.
    `stokes` is q and u, for all channels or for each. `image` holds the spline coefficients of a
    factor on the rates across the box, and `light_curve` a factor for each cell of a grid.
    """
    low, high = np.reshape(bounds, (2, 2)).T
    peak = 1.0 if image is None else image.max()
    total, (grid, curve) = (
        rates.sum() * np.prod(high - low) * peak,
        light_curve or (None, np.ones(1)),
    )
    stokes = np.broadcast_to(np.reshape(stokes, (2, -1)), (2, N_CHANNELS))
    require_memory(int(total * du.live_slices.live_time_s(None) / 2), "The simulated background")
    by_channel = du.telescope.response.modulation_factor(channel_energy_kev(np.arange(N_CHANNELS)))
    kind: Literal["particle", "photon"] = "particle" if is_particle else "photon"
    for columns, cells in draw_arrivals(du, grid, total * curve, rng):
        channel = columns["channel"] = draw_from_rows(rates[None], 0 * cells, rng)
        arrivals = Arrivals(kind, channel, by_channel[channel], stokes[:, channel])
        psi, weights = du.draw_tracks(arrivals)
        columns, position = columns | weights, rng.uniform(low, high, (len(psi), 2))
        if image is not None:
            pixels = ((position - low) / (high - low))[:, ::-1] * np.subtract(image.shape, 1)
            density = ndimage.map_coordinates(image, pixels.T, mode="mirror", prefilter=False)
            keep = peak * rng.random(len(psi)) < density
            columns, position, psi = select_rows(columns, keep), position[keep], psi[keep]
        yield detected(du, columns, position.T, psi, is_particle, rng)


def assemble(du: SimulatedDetector, batches: list[Columns], rng: np.random.Generator) -> Events:
    """One event list in order of time. The batches are emptied, to save memory."""
    # An empty batch gives every column its type, even when nothing was drawn.
    batches += draw_background(
        du, np.zeros(N_CHANNELS), (0, 0), (0, 1, 0, 1), rng, is_particle=False
    )
    order = np.argsort(np.concatenate([batch["time"] for batch in batches]), kind="stable")
    columns: dict[str, Any] = {
        name: np.concatenate([batch.pop(name) for batch in batches])[order]
        for name in list(batches[0])
    }
    return Events(**columns, row=np.arange(len(order), dtype=np.uint32))
