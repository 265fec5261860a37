"""Timing solutions in the .par files of tempo, tempo2 and PINT."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from fractions import Fraction
from pathlib import Path
from typing import Any

import erfa
import numpy as np
from astropy.coordinates import Angle

from threeml_ixpe.data.binary_orbits import Orbit
from threeml_ixpe.data.pint_phases import has_pint, timing_model
from threeml_ixpe.data.solar_system import SUN_MASS_S, unit_vector
from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.io.files import read_text
from threeml_ixpe.typing import Array, PathLike

_MJD_REFERENCE = 57754 + Fraction("69.184") / 86400
_DAY_S, _YEAR_S, _LARGEST_BYTES = 86400, 365.25 * 86400, 10_000_000
_OBLIQUITY_ARCSEC = 84381.406
# A Shapiro delay that moves the phases by less is left out.
_HARMLESS_CYCLES = 0.01
_ALIASES = {"F": "F0", "P": "P0", "E": "ECC", "XDOT": "A1DOT", "ECCDOT": "EDOT", "FB": "FB0"}
_ALIASES |= {"RA": "RAJ", "DEC": "DECJ", "LAMBDA": "ELONG", "BETA": "ELAT", "STIG": "STIGMA"}
_ALIASES |= {"PMLAMBDA": "PMELONG", "PMBETA": "PMELAT", "VARSIGMA": "STIGMA"}
# They differ from Kepler's orbit only by further terms, or by microseconds.
_KEPLERIAN = ("BT", "BTX", "DD", "DDH", "DDK", "DDS", "ELL1", "ELL1H", "T2")
_SPIN_AND_ORBIT = re.compile(
    r"F\d+|PEPOCH|BINARY|FB\d+|PB|PBDOT|A1|A1DOT|T0|TASC|EPS[12]|ECC|EDOT|OM|OMDOT|GAMMA"
)
_SHAPIRO = re.compile(r"M2|SINI|H3|H4|STIGMA|SHAPMAX|NHARMS?|MTOT")
# These change the phases, and are left to PINT.
_FURTHER = re.compile(
    r"GL\w+|WAVE\w*|WX\w+|S?IFUNC\d*|PW\w+_\d+|ORBWAVE\w*|ORBIFUNC\d*|EPS[12]DOT|XPBDOT|XOMDOT|"
    r"LNEDOT|(OM|X|A1)2DOT|(XR[12]|T0X|A1X)_\d+|(PB|A1|T0|ECC|OM)_\d|P[2-9]"
)
# These bear on the position, on radio waves or on the file's own fit, or are catalogue data.
_NO_EFFECT = re.compile(
    r"PSR[JB]?|NAME|[JB]NAME|RAJ|DECJ|ELONG|ELAT|ECL|PM\w+|PX|POSEPOCH|(DM|CM|FD|SW|TN|T2|RN|TZR)\w*|"
    r"NE_SW\w*|SOLARN0|EPHEM|EPHVER|CLK|CLOCK|UNITS|TIMEEPH|CORRECT_TROPOSPHERE|PLANET_SHAPIRO|"
    r"DILATEFREQ|START|FINISH|NTOA|TRES|CHI2R?|NITS|MODE|INFO|TRACK|IBOOT|NPRNT|JUMP\d*|EFAC|EQUAD|"
    r"ECORR|PHOFF|KIN|KOM|K96|DR|DTH|DTHETA|A0|B0|RM|DIST\w*|[SW]\d+G?|SPINDX|TAU_SC|ASSOC|TYPE|"
    r"SURVEY|BINCOMP|NGLT|P[01]|G[LB]"
)
# After a value come a flag, an error or a reference. A unit or a power of ten would change it.
_OWN_UNITS = re.compile(r"\(?(s|hz|hz/s|s/s|d|days?|mjd|deg|lt-s|[yn]|\+/?-|±)\)?", re.IGNORECASE)
_CHANGES_VALUE = re.compile(
    r"[\[(]?([mnuµμk](s|hz)|h|hrs?|hours?|min|yr|rad|km|[x*\u00d7·].*|10[\^*⁻].*|[ed][-+]\d+)[\])]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class FurtherTerms:
    """What a .par file holds beyond the spin, Kepler's orbit and a position.

    Attributes
    ----------
    names : tuple of str
        Of the terms that change the phases.
    pint_text : str
        If not empty, the lines from which PINT computes the phases.
    valid_until_s, refusal : float and str
        Without PINT, the time of the first glitch, and the error for later times.
    motion : tuple
        The change in a day of the unit vector toward the pulsar, since `position_mjd`.
    """

    names: tuple[str, ...] = ()
    pint_text: str = ""
    valid_until_s: float = math.inf
    refusal: str = ""
    motion: tuple[float, ...] = ()
    position_mjd: float = 0.0

    def moved(self, position: tuple[float, float], mjd: float) -> tuple[float, float]:
        """RA and Dec in degrees at a date."""
        if not any(self.motion):
            return position
        return _radec(unit_vector(position) + np.multiply(self.motion, mjd - self.position_mjd))


def _radec(vector: Array) -> tuple[float, float]:
    ra, dec = np.degrees(erfa.c2s(vector)).tolist()
    return ra % 360, dec


def mjd_of(seconds: Fraction) -> Fraction:
    """The inverse of `mission_seconds`."""
    return seconds / _DAY_S + _MJD_REFERENCE


def mission_seconds(mjd: Fraction) -> Fraction:
    """Of a date in the events' time system."""
    return (mjd - _MJD_REFERENCE) * _DAY_S


def exact_number(text: str) -> Fraction:
    """All its digits. Fortran writes the exponent with a D."""
    if not re.fullmatch(r"\s*[-+]?[\d_./]+([eEdD][-+]?\d{1,3})?\s*", text):
        raise ValueError("it is not of the form -3.67e-10")
    return Fraction(text.lower().replace("d", "e"))


class ParFile:
    """The terms of one file, by their names in PINT."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        self._terms: dict[str, str] = {}
        self._trailing: dict[str, list[str]] = {}
        for line in (
            read_text(self.path, ".par file", _LARGEST_BYTES)
            .replace("\N{MINUS SIGN}", "-")
            .splitlines()
        ):
            words = line.partition("#")[0].split()
            if len(words) == 0 or words[0].upper() == "C":
                continue
            name, value = _ALIASES.get(words[0].upper(), words[0].upper()), [*words, ""][1]
            if self._terms.setdefault(name, value) != value and not _NO_EFFECT.fullmatch(name):
                raise IXPEError(f"{self.path} gives {name} twice, with two values. Keep one.")
            self._trailing[name] = words[2:]
        # tempo2, which writes EPHVER 5, takes TCB unless told otherwise.
        scale = self._terms.get("UNITS", "TCB" if self._terms.get("EPHVER") == "5" else "TDB")
        if scale.upper() != "TDB":
            raise IXPEError(
                f"{self.path} is in {scale}, but the barycentre's times are TDB. Convert it with "
                "PINT's tcb2tdb; or add the line UNITS TDB if that is what it holds."
            )

    def number(self, name: str, default: int | None = None) -> Fraction:
        """A term, which must be there unless it has a default."""
        if name not in self._terms:
            if default is None:
                raise IXPEError(f"{self.path} has no {name}. Give a tempo .par file that has it.")
            return Fraction(default)
        self._check_trailing(name)
        try:
            return exact_number(self._terms[name])
        except (ValueError, ZeroDivisionError) as error:
            raise IXPEError(
                f"{self.path}: {name} is {self._terms[name]!r}, which is no number. Correct it."
            ) from error

    def __contains__(self, name: str) -> bool:
        return name in self._terms

    def _check_trailing(self, name: str) -> None:
        """Refuse a value that goes on after a space, as one pasted from a paper may."""
        words = self._trailing[name]
        if not words:
            return
        is_number = re.fullmatch(r"\(?[-+±]?[\d.]+([eEdD][-+]?\d+)?\)?", words[0])
        # The ATNF catalogue gives an error in the last digits, and then a reference.
        has_reference = len(words) == 2 and re.fullmatch(r"[a-z]{2,}\+?\d\d[a-z]?", words[1])
        is_more_digits = (
            words[0].isdigit() and words[0] not in ("0", "1", "2") and not has_reference
        )
        if (
            is_more_digits
            or not (is_number or _OWN_UNITS.fullmatch(words[0]))
            or any(map(_CHANGES_VALUE.fullmatch, words[: 1 if has_reference else None]))
        ):
            raise IXPEError(
                f"{self.path}: {name} is '{' '.join([self._terms[name], *words])}'. Write one "
                "number with no space and no unit, such as 3.37877e-2. Spins are in Hz or seconds."
            )

    def _positive(self, name: str) -> Fraction:
        if (value := self.number(name)) <= 0:
            raise IXPEError(f"{self.path}: {name} must be above 0. Correct it.")
        return value

    def date(self, name: str) -> Fraction:
        """An MJD."""
        if not 30_000 < (mjd := self.number(name)) < 90_000:
            raise IXPEError(f"{self.path}: {name} must be an MJD, such as 59630.5. Correct it.")
        return mjd

    def _series(self, prefix: str) -> list[Fraction]:
        orders = [int(name[len(prefix) :]) for name in self._terms if _is_order(name, prefix)]
        higher = [self.number(f"{prefix}{n}", 0) for n in range(1, max(orders, default=0) + 1)]
        return [self._positive(f"{prefix}0"), *higher]

    def _rate(self, name: str) -> float:
        """tempo reads a large value as being in units of 1e-12."""
        value = float(self.number(name, 0))
        return value * 1e-12 if abs(value) > 1e-7 else value

    def frequencies(self) -> list[Fraction]:
        """The spin frequency and its derivatives."""
        if "F0" in self._terms or "P0" not in self._terms:
            return self._series("F")
        period, slope = self._positive("P0"), self.number("P1", 0)
        slope /= 10**15 if abs(slope) > 1e-5 else 1
        return [1 / period, -slope / period**2, 2 * slope**2 / period**3]

    def orbit(self) -> Orbit | None:
        """None for an isolated pulsar."""
        kind = self._terms.get("BINARY", "").upper()
        if not kind and "A1" not in self._terms:
            return None
        if not kind:
            raise IXPEError(
                f"{self.path} has an orbit with its binary model missing. Add a line such as "
                "BINARY BT, or BINARY ELL1 for a nearly circular orbit."
            )
        if "FB0" in self._terms:
            frequencies = tuple(map(float, self._series("FB")))
        else:
            frequency = 1 / float(self._positive("PB") * _DAY_S)
            frequencies = frequency, -self._rate("PBDOT") * frequency**2
        is_from_node = kind.startswith("ELL1") or (kind == "T2" and "TASC" in self._terms)
        epoch = float(mission_seconds(self.date("TASC" if is_from_node else "T0")))
        changes: dict[str, Any] = {"axis_rate": self._rate("A1DOT")}
        if is_from_node:
            sine, cosine = (float(self.number(name, 0)) for name in ("EPS1", "EPS2"))
            eccentricity, periastron = math.hypot(sine, cosine), math.atan2(sine, cosine)
        else:
            eccentricity = float(self.number("ECC", 0))
            periastron = math.radians(self.number("OM", 0))
            changes["eccentricity_rate"] = self._rate("EDOT")
            changes["gamma"] = float(self.number("GAMMA", 0))
            changes["periastron_rate"] = math.radians(self.number("OMDOT", 0)) / _YEAR_S
            changes["advances_unevenly"] = not kind.startswith("BT")
        if not 0 <= eccentricity < 1:
            raise IXPEError(f"{self.path}: the eccentricity must lie from 0 to 1. Correct it.")
        axis = float(self.number("A1"))
        return Orbit(epoch, is_from_node, frequencies, axis, eccentricity, periastron, **changes)

    def zero_phase_mjd(self) -> Fraction | None:
        """TZRMJD, if it is a time at the barycentre that needs no correction for dispersion."""
        is_barycentric = self._terms.get("TZRSITE", "").lower() in ("@", "ssb", "bat", "barycenter")
        is_undelayed = self._terms.get("TZRFRQ", "inf").lower() == "inf" or not (
            self.number("TZRFRQ") and self.number("DM", 0)
        )
        is_usable = "TZRMJD" in self._terms and is_barycentric and is_undelayed
        return self.date("TZRMJD") if is_usable else None

    def _direction(self) -> tuple[Array, Array] | None:
        """The unit vector toward the pulsar in the ICRS, and its change in a day."""
        if is_ecliptic := "RAJ" not in self and "DECJ" not in self:
            if "ELONG" not in self and "ELAT" not in self:
                return None
            place = float(self.number("ELONG")), float(self.number("ELAT"))
        else:
            place = self._angle("RAJ", "hourangle"), self._angle("DECJ", "deg")
        if abs(place[1]) > 90:
            raise IXPEError(f"{self.path}: the position is not on the sky. Correct it.")
        toward, east = unit_vector(place), unit_vector((place[0] + 90, 0))
        names = ("PMELONG", "PMELAT") if is_ecliptic else ("PMRA", "PMDEC")
        rates = [math.radians(self.number(name, 0) / 3_600_000) / 365.25 for name in names]
        turn = erfa.rx(-math.radians(_OBLIQUITY_ARCSEC / 3600) * is_ecliptic, np.eye(3))
        return turn @ toward, turn @ (rates[0] * east + rates[1] * np.cross(toward, east))

    def _angle(self, name: str, unit: str) -> float:
        text, trailing = self._terms.get(name, ""), self._trailing.get(name, [])
        try:
            if ":" not in text and (trailing or not re.search("[hd]", text)):
                raise ValueError
            with warnings.catch_warnings(action="error"):
                return float(Angle(text, unit).deg)
        except (ValueError, Warning):
            raise IXPEError(
                f"{self.path}: {name} is {' '.join([text, *trailing])!r}. Write RAJ as hh:mm:ss.s "
                "and DECJ as +dd:mm:ss.s."
            ) from None

    def position(self) -> tuple[float, float] | None:
        """RA and Dec in degrees at POSEPOCH."""
        return None if (direction := self._direction()) is None else _radec(direction[0])

    def planets(self) -> str:
        """The planetary ephemeris that is nearest to the file's."""
        return "DE405" if self._terms.get("EPHEM", "").upper() == "DE405" else "DE430"

    def _shapiro_s(self) -> float:
        """About the delay's range."""
        if self._terms.get("SINI", "").upper() == "KIN" or "SINI" not in self:
            sine = math.sin(math.radians(self.number("KIN", 0)))
        else:
            sine = float(self.number("SINI"))
        depth = float(self.number("SHAPMAX", 0)) or -math.log(max(1 - abs(sine), 1e-6))
        return 2 * SUN_MASS_S * float(self.number("M2", 0)) * depth

    def further_names(self, frequency_hz: float) -> list[str]:
        """Of what changes the phases, beyond the spin and Kepler's orbit. Warn of unknown terms."""
        given = [name for name, value in self._terms.items() if not _is_zero(value)]
        further = [n for n in given if _FURTHER.fullmatch(n) and not _NO_EFFECT.fullmatch(n)]
        kinds = _SPIN_AND_ORBIT, _SHAPIRO, _FURTHER, _NO_EFFECT
        if unknown := [name for name in given if not any(own.fullmatch(name) for own in kinds)]:
            warn(
                f"These terms of {self.path} are unknown, and not applied: {', '.join(unknown)}. "
                "Check their spelling, or take them out."
            )
        if (kind := self._terms.get("BINARY", "BT").upper()) not in _KEPLERIAN:
            further.append("BINARY")
        elif kind.startswith("ELL1"):
            further += [name for name in ("OMDOT", "EDOT") if name in given]
        if self._shapiro_s() * frequency_hz > _HARMLESS_CYCLES and kind != "DDK":
            further.append("M2")
        return further

    def further_terms(self, frequency_hz: float) -> FurtherTerms:
        """Hand what changes the phases to PINT, or refuse it."""
        terms = FurtherTerms(tuple(further := self.further_names(frequency_hz)))
        if (direction := self._direction()) is not None and direction[1].any():
            epoch = self.date("POSEPOCH" if "POSEPOCH" in self else "PEPOCH")
            terms = replace(terms, motion=tuple(direction[1].tolist()), position_mjd=float(epoch))
        if not further:
            return terms
        if has_pint():
            return replace(terms, pint_text=self._for_pint(further))
        refusal = (
            f"{self.path} has terms that change the phases and need PINT ({', '.join(further)}). "
            "Run: pip install 'threeml-ixpe[timing]'."
        )
        epochs = [self.date(name) for name in further if name.startswith("GLEP")]
        if not (epochs and all(name.startswith("GL") for name in further)):
            raise IXPEError(refusal)
        return replace(terms, valid_until_s=float(mission_seconds(min(epochs))), refusal=refusal)

    def _for_pint(self, further: list[str]) -> str:
        lines = {f"F{n}": decimal_text(term) for n, term in enumerate(self.frequencies())}
        for name, value in self._terms.items():
            if name not in lines and any(
                kind.fullmatch(name) for kind in (_SPIN_AND_ORBIT, _SHAPIRO, _FURTHER)
            ):
                is_pair = re.fullmatch(r"(WAVE|IFUNC)\d+", name)
                if not (is_pair or name in ("BINARY", "SINI")):
                    self.number(name)
                lines[name] = " ".join([value, *self._trailing[name][: 2 * bool(is_pair)]])
        text = "".join(f"{name} {value}\n" for name, value in lines.items())
        try:
            known = timing_model(text).params
            cause = ", ".join(name for name in further if name not in known)
            cause = cause and f"it does not know {cause}"
        except Exception as error:  # PINT raises many kinds.
            cause = " ".join(str(error).split())
        if cause:
            raise IXPEError(
                f"{self.path} has terms that change the phases, and PINT cannot apply them: "
                f"{cause}. Fold the events with your own function, as phase=."
            )
        return text


def decimal_text(value: Fraction) -> str:
    """With 22 digits."""
    with localcontext(prec=22):
        return str(Decimal(value.numerator) / value.denominator)


def _is_order(name: str, prefix: str) -> bool:
    return re.fullmatch(rf"{prefix}\d\d?", name) is not None


def _is_zero(text: str) -> bool:
    return re.fullmatch(r"[-+]?0*\.?0*([eEdD][-+]?\d+)?", text) is not None and "0" in text
