"""The text of a .par file."""

import math
from collections.abc import Sequence
from fractions import Fraction

from astropy.coordinates import Angle

from threeml_ixpe.data.binary_orbits import Orbit
from threeml_ixpe.data.good_times import SECONDS_PER_DAY
from threeml_ixpe.data.par_files import decimal_text, mjd_of


def _rate(value: float) -> float:
    """tempo reads a large value as being in units of 1e-12."""
    return value * 1e12 if abs(value) > 1e-7 else value


def _orbit_terms(orbit: Orbit) -> dict[str, object]:
    epoch, e, omega = (
        decimal_text(mjd_of(Fraction(orbit.epoch))),
        orbit.eccentricity,
        orbit.periastron,
    )
    terms: dict[str, object]
    if orbit.is_from_node:
        terms = {"BINARY": "ELL1", "TASC": epoch}
        terms |= {"EPS1": e * math.sin(omega), "EPS2": e * math.cos(omega)}
    else:
        terms = {"BINARY": "DD" if orbit.advances_unevenly else "BT", "T0": epoch}
        terms |= {"ECC": e, "OM": math.degrees(omega)}
    frequency, slope, *_ = *orbit.frequencies, 0.0
    changes = {
        "A1DOT": _rate(orbit.axis_rate),
        "EDOT": _rate(orbit.eccentricity_rate),
        "OMDOT": math.degrees(orbit.periastron_rate) * 365.25 * SECONDS_PER_DAY,
        "GAMMA": orbit.gamma,
    }
    if len(orbit.frequencies) > 2:
        terms |= {f"FB{n}": value for n, value in enumerate(orbit.frequencies)}
    else:
        terms["PB"], changes["PBDOT"] = (
            1 / frequency / SECONDS_PER_DAY,
            _rate(-slope / frequency**2),
        )
    return terms | {"A1": orbit.axis} | {name: value for name, value in changes.items() if value}


def spin_and_orbit_lines(
    spin: Sequence[Fraction], errors: Sequence[float], epoch_s: Fraction, orbit: Orbit | None
) -> str:
    """`spin` is the frequency and its derivatives, of which the first may have `errors`."""
    terms: dict[str, object] = {f"F{n}": decimal_text(term) for n, term in enumerate(spin)}
    for n, error in enumerate(errors):
        terms[f"F{n}"] = f"{terms[f'F{n}']} 1 {error:.3g}" if error > 0 else terms[f"F{n}"]
    terms["PEPOCH"] = decimal_text(mjd_of(epoch_s))
    terms |= _orbit_terms(orbit) if orbit else {}
    return "".join(f"{name:8}{value}\n" for name, value in terms.items())


def par_text(
    lines: str, position: tuple[float, float] | None, planets: str, zero_phase_s: Fraction
) -> str:
    """The whole file, around the lines of spin and orbit."""
    head = {"PSR": "pulsar"}
    if position is not None:
        head["RAJ"] = Angle(position[0], "deg").to_string(
            "hourangle", sep=":", precision=7, pad=True
        )
        head["DECJ"] = Angle(position[1], "deg").to_string(sep=":", precision=6, pad=True)
    tail = {"TZRMJD": decimal_text(mjd_of(zero_phase_s)), "TZRSITE": "@", "TZRFRQ": "0"}
    tail |= {"EPHEM": planets, "UNITS": "TDB"}
    first, last = ("".join(f"{k:8}{v}\n" for k, v in own.items()) for own in (head, tail))
    return first + lines + last
