"""Timing solutions in the .par files of tempo, tempo2 and PINT."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.io.files import read_text
from threeml_ixpe.typing import Array, PathLike

_KEPLER_STEPS, _DELAY_STEPS = 50, 4

_MJD_REFERENCE = 57754 + Fraction("69.184") / 86400
_DAY_S, _YEAR_S, _LARGEST_BYTES = 86400, 365.25 * 86400, 10_000_000
_ALIASES = {"F": "F0", "P": "P0", "E": "ECC", "XDOT": "A1DOT", "ECCDOT": "EDOT", "FB": "FB0"}
_ORBIT_MODELS = ("BT", "BTX", "DD", "ELL1", "ELL1H", "T2")
# These bear on barycentring, on radio waves, or on the fit that made the file.
_NO_EFFECT = re.compile(
    r"PSR[JB]?|RAJ?|DECJ?|ELONG|ELAT|LAMBDA|BETA|ECL|PM\w+|PX|POSEPOCH|DM\w*|FD\d+|NE_SW|SOLARN0|"
    r"SWM|EPHEM|EPHVER|CLK|CLOCK|UNITS|TIMEEPH|T2CMETHOD|CORRECT_TROPOSPHERE|PLANET_SHAPIRO|"
    r"DILATEFREQ|START|FINISH|NTOA|TRES|CHI2R?|NITS|MODE|INFO|TRACK|IBOOT|NPRNT|JUMP|T[2N]?E[FQ]\w*|"
    r"EFAC|EQUAD|ECORR|TN\w+|RNAMP|RNIDX|TZRFRQ|TZRSITE"
)


@dataclass(frozen=True)
class Orbit:
    """Times are mission seconds, angles radians, and rates per second.

    Attributes
    ----------
    epoch : float
        Of periastron, or of the ascending node if `is_from_node`.
    frequencies : tuple
        The orbital frequency at `epoch`, and its derivatives.
    axis : float
        The projected semi-major axis, in light seconds.
    gamma : float
        The amplitude of the Einstein delay, in seconds.
    """

    epoch: float
    is_from_node: bool
    frequencies: tuple[float, ...]
    axis: float
    eccentricity: float
    periastron: float
    axis_rate: float = 0.0
    eccentricity_rate: float = 0.0
    periastron_rate: float = 0.0
    gamma: float = 0.0

    def delay(self, arrival: Array) -> Array:
        """Seconds by which each time at the barycentre lags the pulsar's own."""
        delay = np.zeros(np.shape(arrival))
        # Each step gains a factor of v / c.
        for _ in range(_DELAY_STEPS):
            delay = self._delay_at(arrival - self.epoch - delay)
        return delay

    def _delay_at(self, elapsed: Array) -> Array:
        turns = np.zeros(np.shape(elapsed))
        for order, frequency in reversed(list(enumerate(self.frequencies, 1))):
            turns = (turns + frequency) * elapsed / order
        e = self.eccentricity + self.eccentricity_rate * elapsed
        omega = self.periastron + self.periastron_rate * elapsed
        mean = (2 * np.pi * turns - self.is_from_node * omega) % (2 * np.pi)
        anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
        for _ in range(_KEPLER_STEPS):
            step = (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
            anomaly -= step
            if not (np.abs(step) > 1e-7).any():
                break
        # ELL1 leaves out the constant part of the delay.
        along = np.cos(anomaly) - e * (1 - 1.5 * self.is_from_node)
        height = np.sin(omega) * along + np.cos(omega) * np.sqrt(1 - e**2) * np.sin(anomaly)
        return (self.axis + self.axis_rate * elapsed) * height + self.gamma * np.sin(anomaly)


def mission_seconds(mjd: Fraction) -> Fraction:
    """Of a date in the events' time system."""
    return (mjd - _MJD_REFERENCE) * _DAY_S


def exact_number(text: str) -> Fraction:
    """All its digits. Fortran writes the exponent with a D."""
    if not re.fullmatch(r"\s*[-+]?[\d_./]+([eEdD][-+]?\d{1,3})?\s*", text):
        raise ValueError("it is not of the form -3.67e-10")
    return Fraction(text.lower().replace("d", "e"))


class ParFile:
    """Each term is marked as it is read, so that the rest can be named."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        self._terms: dict[str, str] = {}
        self._used: set[str] = set()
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
        # tempo2, which writes EPHVER 5, takes TCB unless told otherwise.
        scale = self._terms.get("UNITS", "TCB" if self._terms.get("EPHVER") == "5" else "TDB")
        if scale.upper() != "TDB":
            raise IXPEError(
                f"{self.path} is in {scale}, but barycorr gives TDB. Convert it with PINT's "
                "tcb2tdb; or add the line UNITS TDB if that is what it holds."
            )

    def number(self, name: str, default: int | None = None) -> Fraction:
        """A term, which must be there unless it has a default."""
        self._used.add(name)
        if name not in self._terms:
            if default is None:
                raise IXPEError(f"{self.path} has no {name}. Give a tempo .par file that has it.")
            return Fraction(default)
        try:
            return exact_number(self._terms[name])
        except (ValueError, ZeroDivisionError) as error:
            raise IXPEError(
                f"{self.path}: {name} is {self._terms[name]!r}, which is no number. Correct it."
            ) from error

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
        if kind not in _ORBIT_MODELS:
            raise IXPEError(
                f"{self.path} has the binary model {kind or 'missing'}, but only the Keplerian "
                f"orbit of {', '.join(_ORBIT_MODELS)} is applied. Name one in a BINARY line, or "
                "add a phase column with PINT's photonphase."
            )
        self._used.add("BINARY")
        if "FB0" in self._terms:
            frequencies = tuple(map(float, self._series("FB")))
        else:
            frequency = 1 / float(self._positive("PB") * _DAY_S)
            frequencies = frequency, -self._rate("PBDOT") * frequency**2
        is_from_node = kind.startswith("ELL1") or (kind == "T2" and "TASC" in self._terms)
        epoch = float(mission_seconds(self.date("TASC" if is_from_node else "T0")))
        changes = {"axis_rate": self._rate("A1DOT")}
        if is_from_node:
            sine, cosine = (float(self.number(name, 0)) for name in ("EPS1", "EPS2"))
            eccentricity, periastron = math.hypot(sine, cosine), math.atan2(sine, cosine)
        else:
            eccentricity = float(self.number("ECC", 0))
            periastron = math.radians(self.number("OM", 0))
            changes["eccentricity_rate"] = self._rate("EDOT")
            changes["gamma"] = float(self.number("GAMMA", 0))
            changes["periastron_rate"] = math.radians(self.number("OMDOT", 0)) / _YEAR_S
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

    def warn_of_unused(self) -> None:
        """Name the terms that would change the phases, and were not read."""
        unused = [
            name
            for name, value in self._terms.items()
            if not (name in self._used or _NO_EFFECT.fullmatch(name) or _is_zero(value))
        ]
        if unused:
            zero = " Phase 0 is at PEPOCH." if "TZRMJD" in unused else ""
            warn(
                f"These terms of {self.path} are not applied: {', '.join(unused)}.{zero} If they "
                "matter, add a phase column with PINT's photonphase, and use that."
            )


def _is_order(name: str, prefix: str) -> bool:
    return re.fullmatch(rf"{prefix}\d\d?", name) is not None


def _is_zero(text: str) -> bool:
    return re.fullmatch(r"[-+]?0*\.?0*([eEdD][-+]?\d+)?", text) is not None and "0" in text
