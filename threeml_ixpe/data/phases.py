"""Event phases, from a function, a column or an ephemeris."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from fractions import Fraction
from math import comb, factorial, perm
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy import units
from astropy.time import Time
from numpy.typing import ArrayLike

from threeml_ixpe.data.binary_orbits import Orbit
from threeml_ixpe.data.par_files import FurtherTerms, ParFile, exact_number, mission_seconds, mjd_of
from threeml_ixpe.data.par_writing import par_text, spin_and_orbit_lines
from threeml_ixpe.data.pint_phases import pint_phases
from threeml_ixpe.data.ranges import as_mission_seconds
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.files import written_whole
from threeml_ixpe.quantities import as_radec
from threeml_ixpe.resources import offline
from threeml_ixpe.typing import Array, PathLike

PhaseFunction: TypeAlias = Callable[[Array], Array]
PhaseSource: TypeAlias = PhaseFunction | str
#: A number, or its digits as text where a float would lose some.
_ExactLike: TypeAlias = float | str | Fraction | units.Quantity

_EXPANSION_SPAN_S = 2.0**17
_CHUNK = 1 << 22
_FREQUENCIES_HZ = 1e-15, 1e6


@dataclass(frozen=True)
class Ephemeris:
    """A spin ephemeris: call it with mission seconds to get phases in [0, 1).

    The phase is ``phase + f dt + f' dt^2 / 2 + ...``. It is re-expanded near the events in exact
    arithmetic, so an epoch years away costs no precision.

    Parameters
    ----------
    frequency : float, str or Quantity
        Hz. A string keeps more digits than a float can.
    derivatives : sequence of float, str or Quantity
        Its time derivatives, in Hz/s, Hz/s^2 and so on.
    epoch_mjd : float, str or astropy.time.Time, optional
        The epoch as a date in the time system of the events (TDB after barycorr). A float
        resolves 0.6 microseconds; a string is exact, and so is a `Time`, which is converted to TDB.
    epoch : float, str or Quantity, optional
        The epoch in mission seconds, in place of `epoch_mjd`.
    phase : float
        The phase at the epoch, in cycles.
    orbit : optional
        A binary orbit, as `from_par` reads it.
    is_barycentric : bool
        If so, events on the spacecraft's clock are barycentred for their phases, as they are for an
        ephemeris of `from_par` or `find_ephemeris`. Otherwise they are folded as they are.
    position : (ra, dec) in degrees, optional
        The pulsar's, for that; by default the observation's target.
    planets : {"DE430", "DE405"}
        The planetary ephemeris for that.
    further_terms : optional
        Glitches, proper motion and the like, as `from_par` reads them.

    Examples
    --------
    >>> spin = Ephemeris(2.0, epoch=1000.0)
    >>> spin([1000.0, 1000.125, 1000.75])
    array([0.  , 0.25, 0.5 ])
    >>> crab_like = Ephemeris("29.6", [-3.7e-10], epoch_mjd="59625.0")
    """

    frequency: _ExactLike
    derivatives: Sequence[_ExactLike] | Array | _ExactLike = ()
    _: KW_ONLY
    epoch_mjd: _ExactLike | Time | None = None
    epoch: _ExactLike | None = None
    phase: float = 0.0
    orbit: Orbit | None = None
    is_barycentric: bool = False
    position: tuple[float, float] | None = None
    planets: str = "DE430"
    further_terms: FurtherTerms = field(default=FurtherTerms(), repr=False)

    def __post_init__(self) -> None:
        if (self.epoch is None) == (self.epoch_mjd is None):
            raise IXPEError(
                "Give an Ephemeris either epoch_mjd (a date) or epoch (mission seconds)."
            )
        if self.position is not None:
            object.__setattr__(self, "position", as_radec(self.position, "position"))
        frequency, *derivatives = self._coefficients()[1:]
        if not _FREQUENCIES_HZ[0] < frequency < _FREQUENCIES_HZ[1]:
            raise IXPEError(f"The frequency must be positive, and in Hz; got {self.frequency}.")
        if any(abs(term) >= 1 for term in derivatives):
            raise IXPEError(
                f"The frequency's derivatives are in Hz/s, Hz/s^2...; got {self.derivatives}."
            )
        if self.epoch is None and abs(self._epoch_s()) > 100 * 365 * 86400:
            raise IXPEError(
                f"epoch_mjd={self.epoch_mjd} is not a modern MJD. For mission seconds use epoch=."
            )

    @classmethod
    def from_par(cls, path: PathLike) -> "Ephemeris":
        """Read a .par file of tempo, tempo2 or PINT.

        Glitches, timing noise and orbits beyond Kepler's need PINT, the extra "timing". Without it
        they are refused. Phase 0 is at TZRMJD if that is a time at the barycentre, and otherwise at
        PEPOCH.

        Parameters
        ----------
        path : path
            In TDB.

        Returns
        -------
        Ephemeris

        Examples
        --------
        >>> with open("pulsar.par", "w") as file:
        ...     print("F0 29.6\\nF1 -3.67D-10\\nPEPOCH 59630", file=file)
        >>> spin = Ephemeris.from_par("pulsar.par")
        """
        file = ParFile(path)
        frequency, *derivatives = file.frequencies()
        found = cls(
            frequency,
            tuple(derivatives),
            epoch_mjd=file.date("PEPOCH"),
            orbit=file.orbit(),
            is_barycentric=True,
            position=file.position(),
            planets=file.planets(),
            further_terms=file.further_terms(float(frequency)),
        )
        if (mjd := file.zero_phase_mjd()) is not None:
            found = replace(found, phase=-float(found(float(mission_seconds(mjd)))))
        return found

    def write_par(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write a .par file that `from_par`, tempo2 and PINT read.

        Parameters
        ----------
        path : path
        overwrite : bool

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> again = Ephemeris.from_par(Ephemeris(2.0, epoch=1000.0).write_par("spin.par"))
        >>> round(float(again(1000.125)), 9)
        0.25
        """
        epoch = self._epoch_s()
        spin = [term * factorial(n) for n, term in enumerate(self._coefficients())][1:]
        zero = float(epoch)
        for _ in range(4):
            zero -= float(wrapped_difference(self(zero))) / spin_terms(self)[0]
        errors = self._errors()
        lines = self.further_terms.pint_text or spin_and_orbit_lines(
            spin, errors, epoch, self.orbit
        )
        place = position_at(self, float(epoch))
        with written_whole(path, overwrite) as draft:
            draft.write_text(par_text(lines, place, self.planets, Fraction(zero)))
        return Path(path).expanduser()

    def _errors(self) -> tuple[float, ...]:
        """Of the frequency and its derivatives, as far as they are known."""
        return ()

    def _epoch_s(self) -> Fraction:
        if self.epoch is not None:
            seconds = _exact(self.epoch, units.s)
            is_mjd = as_mission_seconds(np.array(float(seconds)), np.inf) != float(seconds)
            return mission_seconds(seconds) if is_mjd else seconds
        if isinstance(self.epoch_mjd, Time):
            with offline():
                date = self.epoch_mjd.tdb
            mjd = Fraction(float(date.jd1)) + Fraction(float(date.jd2)) - Fraction("2400000.5")
        else:
            mjd = _exact(self.epoch_mjd, units.d)
        return mission_seconds(mjd)

    def _coefficients(self) -> list[Fraction]:
        """The phase as a polynomial in seconds since the epoch, lowest power first."""
        derivatives = self.derivatives
        if isinstance(derivatives, str) or not np.iterable(derivatives):
            derivatives = [derivatives]
        terms = [self.phase, self.frequency, *derivatives]
        return [_exact(term, units.s**-n) / factorial(n) for n, term in enumerate(terms)]

    def __call__(self, time: ArrayLike) -> Array:
        """The phases, in [0, 1), of times in mission seconds."""
        times = np.asarray(time, float)
        if (further := self.further_terms).pint_text:
            return (pint_phases(further.pint_text, times) + self.phase) % 1.0
        if further.valid_until_s < np.nanmax(times, initial=-np.inf):
            raise IXPEError(further.refusal)
        anchors = np.floor(times / _EXPANSION_SPAN_S) * _EXPANSION_SPAN_S
        coefficients, epoch = self._coefficients(), self._epoch_s()
        phases = np.full(times.shape, np.nan)
        for anchor in np.unique(anchors[np.isfinite(anchors)]):
            shift = Fraction(float(anchor)) - epoch
            constant, *higher = (
                sum(comb(n, k) * c * shift ** (n - k) for n, c in enumerate(coefficients) if n >= k)
                for k in range(len(coefficients))
            )
            # Whole cycles are dropped exactly, before rounding to floats.
            local = [*reversed(higher), constant % 1]
            near = anchors == anchor
            delay = 0.0 if self.orbit is None else self.orbit.delay(times[near])
            phases[near] = np.polyval([float(c) for c in local], times[near] - anchor - delay)
        return phases % 1.0


def epoch_of(ephemeris: Ephemeris) -> Fraction:
    """In mission seconds."""
    return ephemeris._epoch_s()


def spin_terms(ephemeris: Ephemeris, time_s: float | None = None) -> tuple[float, float]:
    """The frequency and its derivative, at a time or at the epoch, without any orbit or glitch."""
    elapsed = 0 if time_s is None else Fraction(time_s) - ephemeris._epoch_s()
    terms = list(enumerate(ephemeris._coefficients()))
    frequency, derivative = (
        float(sum(perm(n, k) * term * elapsed ** (n - k) for n, term in terms[k:])) for k in (1, 2)
    )
    return frequency, derivative


def position_at(ephemeris: Ephemeris, time_s: float) -> tuple[float, float] | None:
    """The pulsar's, with any proper motion."""
    mjd = float(mjd_of(Fraction(time_s)))
    return ephemeris.position and ephemeris.further_terms.moved(ephemeris.position, mjd)


def _exact(value: _ExactLike, unit: units.UnitBase) -> Fraction:
    try:
        if isinstance(value, units.Quantity):
            value = value.to_value(unit)
        if isinstance(value, str):
            return exact_number(value)
        return value if isinstance(value, Fraction) else Fraction(float(value))
    except (ValueError, TypeError, OverflowError) as error:
        raise IXPEError(f"The ephemeris value {value!r} is not a finite number: {error}") from error


def wrapped_phases(values: ArrayLike) -> Array:
    """Phases as float32 in [0, 1), which rounding alone would not guarantee."""
    phases = np.asarray(np.asarray(values, float) % 1.0, np.float32)
    return np.where(phases >= 1, np.float32(0), phases)


def wrapped_difference(cycles: Array) -> Array:
    """A difference of phases, wrapped into [-0.5, 0.5)."""
    return (cycles + 0.5) % 1.0 - 0.5


def call_phase_function(function: PhaseFunction, time: Array) -> Array:
    """The user's function, checked to give one finite phase for each time."""
    phases = function(time.copy())
    if isinstance(phases, units.Quantity):
        phases = phases.to_value(units.cycle, [(units.one, units.cycle)])
    phases = np.asarray(phases, float)
    if phases.shape != time.shape or not np.isfinite(phases).all():
        raise IXPEError(
            "The phase function must take an array of mission seconds and return one finite "
            "phase, in cycles, for each."
        )
    return phases


def phases_of_times(function: PhaseFunction, time: Array) -> Array:
    """Wrapped phases of event times, computed in pieces to bound memory."""
    phases = np.empty(len(time), np.float32)
    for start in range(0, len(time), _CHUNK):
        piece = slice(start, start + _CHUNK)
        phases[piece] = wrapped_phases(call_phase_function(function, time[piece]))
    return phases
