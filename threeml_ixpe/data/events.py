"""An observation held in memory: plain arrays, and the header facts that a fit needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from threeml_ixpe.data.solar_system import SpacecraftOrbit
from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane, reproject
from threeml_ixpe.quantities import as_kev, as_pair
from threeml_ixpe.typing import Array, EnergyRange

N_CHANNELS = 375
CHANNEL_WIDTH_KEV = 0.04

# DU2 has behaved differently since this date, 2025-04-14.
DU2_CHANGE_MJD = 60779


def channel_energy_kev(channel: ArrayLike) -> Array:
    """The centre of a PI channel."""
    return (np.asarray(channel, float) + 0.5) * CHANNEL_WIDTH_KEV


def channel_range(energy_range: EnergyRange, what: str = f"{Option('energy_range')}") -> range:
    """The PI channels whose centre lies inside (low, high), given in keV or as Quantities."""
    pair = as_pair(energy_range, f"{what} must be (low, high) in keV")
    low, high = (as_kev(value, what) for value in pair)
    given = f"{what} ({low:g}, {high:g}) keV"
    top = N_CHANNELS * CHANNEL_WIDTH_KEV
    if low > high:
        raise IXPEError(f"{given} is reversed. Give (low, high).")
    if low < 0 or high > top + 1e-9:
        hint = " It looks like eV or channels: give keV, or a Quantity." if high > 40 else ""
        raise IXPEError(f"{given} reaches outside IXPE's channels, 0 to {top:g} keV.{hint}")
    # A centre on an edge goes to the band above, so that adjoining bands share no channel.
    centres = channel_energy_kev(np.arange(N_CHANNELS))
    first, stop = np.searchsorted(centres, [low - 1e-9, high - 1e-9])
    if first == stop:
        raise IXPEError(f"{given} is empty: it holds no channel's centre. Channels are 0.04 keV.")
    return range(first, stop)


@dataclass(frozen=True, eq=False)
class Events:
    """The events of one detector unit, as columns of equal length in native byte order.

    Attributes
    ----------
    time : float64
        Mission seconds.
    channel : int16
        PI channel.
    east, north : float32
        Arcsec in the observation's `SkyPlane`.
    q, u : float32
        Half the file's Q and U: cos 2psi and sin 2psi, less the spurious modulation.
    row : uint32
        The event's row in its file, from 0.
    w_mom : float32 or None
        The weight from the moments analysis of the track (`W_MOM`).
    modulation : float32 or None
        The event's own modulation factor (`W_NN`).
    particle_character : float32 or None
        `BG_CHAR` or `BG_PROB`; NaN where an event was not tagged.
    particle_flag : bool or None
        True for likely particles, by `BKG_TAG` or the archive's flag.
    phase : float32 or None
        Cycles in [0, 1); set by a selection that was given phases.
    extra : mapping
        Further columns that were asked for, by upper-case name.

    Examples
    --------
    >>> events = data.detectors[0].events
    >>> events.energy_kev.shape == (len(events),)
    True
    """

    time: Array
    channel: Array
    east: Array
    north: Array
    q: Array
    u: Array
    row: Array
    w_mom: Array | None = None
    modulation: Array | None = None
    particle_character: Array | None = None
    particle_flag: Array | None = None
    phase: Array | None = None
    extra: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.time)

    @property
    def energy_kev(self) -> Array:
        """Measured energies: the centres of the events' PI channels."""
        return channel_energy_kev(self.channel)

    def columns(self) -> dict[str, Array]:
        """The standard columns that are present.

        Returns
        -------
        dict of ndarray
            By attribute name, without `extra`. The arrays are not copies.

        Examples
        --------
        >>> list(data.detectors[0].events.columns())
        ['time', 'channel', 'east', 'north', 'q', 'u', 'row'...]
        """
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def take(self, index: Array | slice) -> "Events":
        """Select some of the events.

        Parameters
        ----------
        index : ndarray or slice
            A boolean mask, an array of indices or a slice.

        Returns
        -------
        Events
            The selected rows of every column, with those of `extra`.

        Examples
        --------
        >>> events = data.detectors[0].events
        >>> hard = events.take(events.energy_kev > 4)
        >>> len(hard) < len(events)
        True
        """
        picked: dict[str, Any] = {name: column[index] for name, column in self.columns().items()}
        return Events(**picked, extra={name: column[index] for name, column in self.extra.items()})


@dataclass(frozen=True, eq=False)
class ExposureMap:
    """Exposure relative to the best-exposed part of the field, without vignetting or dead time.

    `relative[j, i]` belongs to pixel (X, Y) = (i + 1, j + 1) of `frame`.
    """

    relative: Array
    frame: PixelFrame

    def at(self, plane: SkyPlane, east_arcsec: Array, north_arcsec: Array) -> Array:
        """Relative exposure at positions in `plane`; zero outside the map."""
        x, y = self.frame.to_pixel(*reproject(east_arcsec, north_arcsec, plane, self.frame.plane))
        return map_coordinates(self.relative, [y - 1, x - 1], order=1, output=float)


@dataclass(frozen=True)
class Roll:
    """A segment of a merged observation: its span in mission seconds, and its `PADYN`."""

    start: float
    stop: float
    position_angle_rad: float


@dataclass(frozen=True, eq=False)
class DetectorData:
    """One detector unit's events, good time intervals and header values.

    Attributes
    ----------
    number : int
        1, 2 or 3.
    origin : str
        Where the events came from, for messages.
    events : Events
    good_times : ndarray, shape (n, 2)
        Sorted, disjoint intervals in mission seconds; every event lies in one.
    live_time_s : float
        Live time within `good_times`.
    frame : PixelFrame
        The file's column WCS.
    mjd_range : (float, float) or None
        First and last MJD; None when the file has no date.
    position_angle_rad : float or None
        `PADYN` of the attitude file; None also if segments differ in it.
    exposure_map : ExposureMap or None
        Relative exposure across the field; None where it is taken to be uniform.
    barycentred : bool
        Whether times are TDB at the solar system's barycentre.
    from_xpobssim : bool
        Whether xpobssim drew the events.
    response_name : str or None
        The `IRFNAME` that a simulation names, such as "ixpe:obssim20240101:v13".
    header : mapping
        Plain keyword values of the primary and EVENTS headers, less the table's structure.
    path : Path or None
        The event file; None for events that were drawn in memory.
    rolls : tuple
        The segments in order of time, if they differ in position angle.

    Examples
    --------
    >>> unit = data.detectors[0]
    >>> unit.number, unit.good_times.shape[1]
    (1, 2)
    >>> rate = len(unit.events) / unit.live_time_s
    """

    number: int
    origin: str
    events: Events
    good_times: Array
    live_time_s: float
    frame: PixelFrame
    mjd_range: tuple[float, float] | None = None
    position_angle_rad: float | None = None
    exposure_map: ExposureMap | None = None
    barycentred: bool = False
    from_xpobssim: bool = False
    response_name: str | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    path: Path | None = None
    rolls: tuple[Roll, ...] = ()


@dataclass(frozen=True, eq=False)
class Observation:
    """The events of one observation, ready for `IXPELike` and the estimators.

    Attributes
    ----------
    obs_id : str
        The archive's observation ID, or else the target's or the file's name.
    plane : SkyPlane
        The plane in which every detector's positions are held.
    target_deg, pointing_deg : (float, float)
        RA and Dec of the target and of the optical axis.
    detectors : tuple of DetectorData
        In order of their number.
    eclipses : ndarray of shape (n, 2), or None
        When the spacecraft was in the Earth's shadow, on the events' clock; None without the
        housekeeping file that tells.
    orbit : object or None
        The spacecraft's `time` in TT and its `position_m`; None without an orbit file.

    Examples
    --------
    `read_observation` and `simulate_observation` return one. Its length is its number of events.

    >>> data
    <Observation ...: ... events in DU1, DU2, DU3>
    >>> len(data) == sum(len(unit.events) for unit in data.detectors)
    True
    """

    obs_id: str
    plane: SkyPlane
    target_deg: tuple[float, float]
    pointing_deg: tuple[float, float]
    detectors: tuple[DetectorData, ...]
    eclipses: Array | None = None
    orbit: SpacecraftOrbit | None = None

    def __len__(self) -> int:
        return sum(len(detector.events) for detector in self.detectors)

    def __repr__(self) -> str:
        units = ", ".join(f"DU{detector.number}" for detector in self.detectors)
        return f"<Observation {self.obs_id}: {len(self)} events in {units}>"


def merged_bins(counts: Array, least: float, narrowest: int = 1) -> Array:
    """Labels that join each sparse bin to those after it, and a sparse end to the one before.

    A group closes once it has `least` counts and `narrowest` bins.
    """
    labels, label, held, first = np.zeros(len(counts), int), 0, 0.0, 0
    for index, count in enumerate(counts):
        labels[index], held = label, held + count
        if held >= least and index + 1 - first >= narrowest:
            label, held, first = label + 1, 0.0, index + 1
    return np.minimum(labels, max(label - 1, 0))
