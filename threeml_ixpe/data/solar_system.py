"""The way of a photon from the spacecraft to the solar system's barycentre."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import erfa
import numpy as np
from astropy import constants
from jplephem.spk import SPK
from scipy.interpolate import CubicSpline

from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.resources import ixpeobssim_folder
from threeml_ixpe.typing import Array

#: JPL's, for the years 2000 to 2040, as ixpeobssim installs them. The first is the default.
PLANETARY_EPHEMERIDES = {"DE430": "de430t_2000_2040.bsp", "DE405": "de405_2000_2040.bsp"}
#: The light time of IXPE's orbit.
ORBIT_LIGHT_S = 0.0233

_C = constants.c.value
SUN_MASS_S = constants.GM_sun.value / _C**3
_NODE_S = 3600.0
# Across a longer gap in the orbit file, a spline would be off by over 3 microseconds.
_LONGEST_GAP_S = 300.0
_FADE_S = 100.0
_CHUNK = 1 << 20


@dataclass(frozen=True, eq=False)
class SpacecraftOrbit:
    """From the Earth's centre, in metres and J2000, at rising mission seconds (TT)."""

    time: Array
    position_m: Array

    def _stretches(self) -> list[Array]:
        """The rows of each part that has no long gap."""
        breaks = np.flatnonzero(np.diff(self.time) > _LONGEST_GAP_S) + 1
        return [rows for rows in np.split(np.arange(len(self.time)), breaks) if len(rows) > 3]

    def coverage(self) -> Array:
        """The intervals in which the position is known."""
        return np.reshape([self.time[rows[[0, -1]]] for rows in self._stretches()], (-1, 2))

    def at(self, times: Array) -> Array:
        """Shape (times, 3). Where unknown it fades to zero, so that times keep their order."""
        position = np.zeros((len(times), 3))
        for rows in self._stretches():
            inside = np.clip(times, *self.time[rows[[0, -1]]])
            weight = np.maximum(1 - np.abs(times - inside) / _FADE_S, 0)
            if (near := weight > 0).any():
                spline = CubicSpline(self.time[rows], self.position_m[rows])
                position[near] += spline(inside[near]) * weight[near, None]
        return position


def unit_vector(radec_deg: tuple[float, float]) -> Array:
    """Toward a position, in the ICRS."""
    return np.asarray(erfa.s2c(*np.radians(radec_deg)))


@cache
def _planets_file(name: str) -> Path:
    if name not in PLANETARY_EPHEMERIDES:
        known = " or ".join(PLANETARY_EPHEMERIDES)
        raise IXPEError(f"The planetary ephemeris must be {known}; got {name!r}.")
    if not (
        path := ixpeobssim_folder() / "instrument/data" / PLANETARY_EPHEMERIDES[name]
    ).is_file():
        raise IXPEError(f"The planetary ephemeris {path} is missing. Install ixpeobssim again.")
    return path


def _at_earth(nodes: Array, toward: Array, planets: str) -> tuple[Array, Array]:
    """The delay at the Earth's centre, and the Earth's velocity in m/s."""
    day, fraction = 2400000.5 + int(MJD_REFERENCE), (nodes + 69.184) / SECONDS_PER_DAY
    einstein = erfa.dtdb(day, fraction, 0.0, 0.0, 0.0, 0.0)
    date = day, fraction + einstein / SECONDS_PER_DAY
    with SPK.open(_planets_file(planets)) as kernel:
        try:
            parts = [kernel[pair].compute_and_differentiate(*date) for pair in ((0, 3), (3, 399))]
        except ValueError:
            raise IXPEError(
                "Times outside the years 2000 to 2040 cannot be barycentred. Give mission seconds."
            ) from None
        earth, velocity = 1e3 * np.sum(parts, axis=0)
        from_sun = earth - 1e3 * kernel[0, 10].compute(*date)
    path = (np.linalg.norm(from_sun, axis=0) + toward @ from_sun) / constants.au.value
    delay = einstein + toward @ earth / _C + 2 * SUN_MASS_S * np.log(path)
    return delay, velocity.T / SECONDS_PER_DAY


def barycentric_delay_s(
    times: Array,
    target_deg: tuple[float, float],
    orbit: SpacecraftOrbit | None = None,
    planets: str = "DE430",
) -> Array:
    """What turns mission seconds into TDB at the barycentre: Roemer, Einstein and Shapiro delays.

    With no `orbit`, the photons are taken to arrive at the Earth's centre.
    """
    flat, toward = np.ravel(np.asarray(times, float)), unit_vector(target_deg)
    delays = np.empty(len(flat))
    for start in range(0, len(flat), _CHUNK):
        own = flat[start : start + _CHUNK]
        nodes = _NODE_S * np.unique(np.unique(own // _NODE_S)[:, None] + np.arange(-2, 4))
        at_earth, velocity = _at_earth(nodes, toward, planets)
        delay = CubicSpline(nodes, at_earth)(own)
        if orbit is not None:
            along = (toward + CubicSpline(nodes, velocity)(own) / _C) / _C
            delay += np.einsum("ij,ij->i", orbit.at(own), along)
        delays[start : start + _CHUNK] = delay
    return delays.reshape(np.shape(times))
