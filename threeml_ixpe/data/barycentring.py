"""An observation's times at the barycentre, and the clock that an ephemeris needs."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import erfa
import numpy as np

from threeml_ixpe.data.events import DetectorData, Observation
from threeml_ixpe.data.good_times import (
    SECONDS_PER_DAY,
    intersect_intervals,
    total_length,
)
from threeml_ixpe.data.phases import Ephemeris, PhaseFunction, position_at, spin_terms
from threeml_ixpe.data.solar_system import (
    ORBIT_LIGHT_S,
    PLANETARY_EPHEMERIDES,
    barycentric_delay_s,
    unit_vector,
)
from threeml_ixpe.errors import Advice, IXPEError, warn
from threeml_ixpe.typing import Array

_log = logging.getLogger(__name__)

#: Our keyword for the share of the good time that was barycentred from the Earth's centre.
GEOCENTRIC_KEYWORD = "GEOCENTR"
# An error of this many cycles takes 0.4% off a sinusoid, and more off a sharp pulse.
_HARMLESS_CYCLES = 0.02
_FARTHEST_DEG = 0.5


def _planets_of(unit: DetectorData) -> str:
    named = (name for name in PLANETARY_EPHEMERIDES if name in str(unit.header.get("PLEPHEM")))
    return next(named, "DE430")


def _local_times(observation: Observation, unit: DetectorData, times: Array) -> Array:
    """Each step gains a factor of v / c."""
    local = times
    orbit = None if unit.header.get(GEOCENTRIC_KEYWORD) == 1 else observation.orbit
    for _ in range(3 * unit.barycentred):
        local = times - barycentric_delay_s(local, observation.target_deg, orbit, _planets_of(unit))
    return local


def _geocentric_share(observation: Observation, unit: DetectorData) -> float:
    """Of the good time, that for which the spacecraft's place is or was unknown."""
    if observation.orbit is None:
        return float(unit.header.get(GEOCENTRIC_KEYWORD, 0)) if unit.barycentred else 1.0
    local = _local_times(observation, unit, unit.good_times)
    known = intersect_intervals(local, observation.orbit.coverage())
    return round(1 - total_length(known) / total_length(local), 4)


def barycentred_times(
    observation: Observation, unit: DetectorData, place: tuple[float, float], planets: str
) -> Callable[[Array], Array]:
    """From the DU's clock to the barycentre, for a source at this place."""
    degrees = _degrees_between(place, observation.pointing_deg)
    if degrees > _FARTHEST_DEG:
        raise IXPEError(
            f"RA {place[0]:.4f}, Dec {place[1]:.4f} lies {degrees:.2f} degrees from where "
            f"{unit.origin} points, so it cannot be this source. Check the position."
        )
    return partial(_moved, observation, unit, place, planets)


def _degrees_between(first: tuple[float, float], second: tuple[float, float]) -> float:
    return float(np.degrees(erfa.sepp(unit_vector(first), unit_vector(second))))


def _moved(
    observation: Observation,
    unit: DetectorData,
    place: tuple[float, float],
    planets: str,
    times: Array,
) -> Array:
    local = _local_times(observation, unit, times)
    return local + barycentric_delay_s(local, place, observation.orbit, planets)


def barycentred(
    observation: Observation, place: tuple[float, float], planets: str = "DE430"
) -> Observation:
    """With barycorr's keywords. Times that were barycentred for another place are corrected."""
    movers = [barycentred_times(observation, own, place, planets) for own in observation.detectors]
    units = []
    for unit, move in zip(observation.detectors, movers, strict=True):
        good_times, share = move(unit.good_times), _geocentric_share(observation, unit)
        # Rounding must not leave an event outside its interval.
        home = unit.good_times[:, 0].searchsorted(unit.events.time, "right") - 1
        times = np.clip(move(unit.events.time), *good_times[home].T)
        shifts = (good_times - unit.good_times)[[0, -1], [0, 1]] / SECONDS_PER_DAY
        header = {
            **unit.header,
            **{"TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM", "TREFPOS": "BARYCENTER"},
            **{"PLEPHEM": f"JPL-{planets}", GEOCENTRIC_KEYWORD: share},
            **{"TSTART": good_times[0, 0], "TSTOP": good_times[-1, 1]},
            **{"RA_OBJ": place[0], "DEC_OBJ": place[1]},
        }
        ends = [move(np.array([roll.start, roll.stop])) for roll in unit.rolls]
        units.append(
            replace(
                unit,
                events=replace(unit.events, time=times),
                good_times=good_times,
                mjd_range=unit.mjd_range and tuple(shifts + unit.mjd_range),
                barycentred=True,
                header=header,
                rolls=tuple(
                    replace(roll, start=start, stop=stop)
                    for roll, (start, stop) in zip(unit.rolls, ends, strict=True)
                ),
            )
        )
    _log.info("Barycentred %s with JPL %s", observation.obs_id, planets)
    eclipses = None if observation.eclipses is None else movers[0](observation.eclipses)
    return replace(observation, detectors=tuple(units), target_deg=place, eclipses=eclipses)


def check_orbit_known(observation: Observation, frequency_hz: float) -> None:
    """Warn if times from the Earth's centre smear a pulse of this frequency."""
    unit = observation.detectors[0]
    share, cycles = float(unit.header.get(GEOCENTRIC_KEYWORD, 0)), ORBIT_LIGHT_S * frequency_hz
    share = share if unit.barycentred else _geocentric_share(observation, unit)
    if cycles > _HARMLESS_CYCLES and share > 0.01:
        lacking = "has no orbit file" if share == 1 else f"has no orbit for {share:.0%} of its time"
        warn(
            f"{unit.origin} {lacking}, so times are barycentred from the Earth's centre. That "
            f"moves these phases by up to {cycles:.2g} cycles. Put the archive's hk/*_all_orb_* "
            "files in the observation's folder; threeml-ixpe download fetches them."
        )


def _folded(ephemeris: Ephemeris, move: Callable[[Array], Array], times: Array) -> Array:
    return ephemeris(move(times))


def phase_functions(observation: Observation, ephemeris: Ephemeris) -> list[PhaseFunction]:
    """For each DU, from times on its own clock to the ephemeris' phases."""
    units, frequency = observation.detectors, spin_terms(ephemeris)[0]
    place = position_at(ephemeris, units[0].good_times.mean())
    # xpobssim folds its pulsars on the spacecraft's own clock.
    moves = [ephemeris.is_barycentric and not (u.barycentred or u.from_xpobssim) for u in units]
    if local := [
        u.origin for u, moved in zip(units, moves, strict=True) if not (u.barycentred or moved)
    ]:
        advice = Advice("Pass barycenter(data), or use Ephemeris.from_par", "Give --par")
        warn(
            f"The times in {local[0]} are not barycentred, so the ephemeris gives wrong phases for "
            f"a real pulsar. {advice}."
        )
    else:
        check_orbit_known(observation, frequency)
    if place is not None and units[0].barycentred:
        _check_place(observation, place, frequency)
    place = place or observation.target_deg
    return [
        partial(_folded, ephemeris, barycentred_times(observation, unit, place, ephemeris.planets))
        if moved
        else ephemeris
        for unit, moved in zip(units, moves, strict=True)
    ]


def _check_place(observation: Observation, place: tuple[float, float], frequency_hz: float) -> None:
    unit, used = observation.detectors[0], observation.target_deg
    times = np.linspace(unit.good_times[0, 0], unit.good_times[-1, 1], 9)
    cycles = frequency_hz * (barycentric_delay_s(times, place) - barycentric_delay_s(times, used))
    if np.abs(cycles).max() > _HARMLESS_CYCLES:
        arcsec = 3600 * _degrees_between(place, used)
        advice = Advice(
            f"Pass barycenter(data, center=({place[0]:.7f}, {place[1]:.7f}))",
            "Give the files from before barycorr",
        )
        warn(
            f"{unit.origin} was barycentred at RA_OBJ and DEC_OBJ, {arcsec:.3g} arcsec from the "
            f"ephemeris' position. That shifts the phases by {abs(cycles.mean()):.2g} cycles, and "
            f"lets them drift by {np.ptp(cycles):.2g}. {advice}."
        )
