"""Which PSF each detector unit gets, and why."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from astropy import units

from threeml_ixpe.errors import IXPEError, Option, message_of, warn
from threeml_ixpe.instrument.calibration_pack import has_sky_psfs
from threeml_ixpe.instrument.psf import (
    PSF,
    SkyPSF,
    SymmetricPSF,
    load_sky_psf,
    mixed_sky_psf,
    round_psf,
)
from threeml_ixpe.instrument.response import Response
from threeml_ixpe.instrument.roll import estimate_rolls
from threeml_ixpe.observation.events import DetectorData, Observation, Roll
from threeml_ixpe.observation.simulation_record import PSF_NAMES, simulation_record
from threeml_ixpe.typing import AngleLike, Array


@dataclass(frozen=True)
class ChosenPSF:
    """A PSF, its name with the reason for it, and the rolls over which it is averaged."""

    psf: PSF
    text: str
    rolls: tuple[Roll, ...]


def choose_psfs(
    observation: Observation,
    responses: Sequence[Response],
    psf: str,
    position_angles: Mapping[int, AngleLike] | None,
) -> list[ChosenPSF]:
    """Each detector's PSF.

    "auto" is the PSF that a simulation was drawn with, and "sky" for real data. Where the sky PSF
    is unavailable for any detector, "auto" gives the round one in its place.
    """
    if psf not in ("auto", *PSF_NAMES):
        raise IXPEError(f'psf must be "auto", "sky", "round" or "caldb"; got {psf!r}.')
    units = {unit.number: unit for unit in observation.detectors}
    choices = {
        number: _default_choice(unit) if psf == "auto" else (psf, "as asked")
        for number, unit in units.items()
    }
    sky = [number for number, (name, _) in choices.items() if name == "sky"]
    units |= {number: _with_given_angle(units[number], position_angles) for number in sky}
    obstacle = _fault_of_pack(sky) if psf == "auto" and sky else None
    lacking = [n for n in sky if units[n].position_angle_rad is None and not units[n].rolls]
    if lacking and not obstacle:
        estimate, names = estimate_rolls(observation), ", ".join(f"DU{n}" for n in lacking)
        if estimate is None or not estimate.fits:
            why = "there is no date" if estimate is None else estimate
            obstacle = f"no attitude file for {names}: {why}; see position_angles"
        if estimate is not None:
            units |= {unit.number: unit for unit in estimate.detectors if unit.number in lacking}
            choices |= {n: ("sky", f"{choices[n][1]}; {estimate}") for n in lacking}
            if obstacle and psf == "sky":
                warn(f"The sky PSF may be turned wrongly, since there is {obstacle}.")
    if obstacle and psf == "auto":
        choices |= dict.fromkeys(sky, ("round", obstacle))
    return [
        ChosenPSF(
            _load_psf(name, unit, response), f"{name} ({why})", unit.rolls if name == "sky" else ()
        )
        for unit, response, (name, why) in zip(
            units.values(), responses, choices.values(), strict=True
        )
    ]


def _default_choice(detector: DetectorData) -> tuple[str, str]:
    record = simulation_record(detector)
    if record is None:
        return "sky", "from the calibration pack"
    return record.psf, f"as simulated by {record.simulator}"


def _fault_of_pack(numbers: Sequence[int]) -> str | None:
    if not has_sky_psfs():
        return "no calibration pack; see fetch-calibration"
    try:
        for number in numbers:
            load_sky_psf(number, 0.0)
    except IXPEError as error:
        warn(
            f"{message_of(error).marked} Until then the round PSF is used in place of the sky PSF."
        )
        return "the calibration pack is damaged; see fetch-calibration"
    return None


def _load_psf(name: str, detector: DetectorData, response: Response) -> PSF:
    if name == "caldb":
        return SymmetricPSF(*response.psf_parameters)
    if name == "round":
        return round_psf(detector.number)
    if detector.rolls:
        return sky_psf_of_rolls(detector.number, detector.rolls, detector.events.time)
    if detector.position_angle_rad is None:
        raise IXPEError(
            f"{Option('psf', 'sky')} needs the position angle of {detector.origin}. Put its "
            f"attitude file (ixpe<obsid>_det{detector.number}_att_v*.fits, keyword PADYN) in the "
            f"observation's hk folder, or pass {Option('position_angles', '')}."
        )
    return load_sky_psf(detector.number, detector.position_angle_rad)


def sky_psf_of_rolls(number: int, rolls: Sequence[Roll], times: Array) -> SkyPSF:
    """The mean PSF of events at these times. Each belongs to the nearest segment."""
    borders = [(first.stop + second.start) / 2 for first, second in pairwise(rolls)]
    counts = np.bincount(np.searchsorted(borders, times), minlength=len(rolls))
    shares = counts / counts.sum() if counts.any() else np.full(len(rolls), 1 / len(rolls))
    mixture = zip((roll.position_angle_rad for roll in rolls), shares.tolist(), strict=True)
    return mixed_sky_psf(number, tuple((angle, share) for angle, share in mixture if share))


def _with_given_angle(
    detector: DetectorData, given: Mapping[int, AngleLike] | None
) -> DetectorData:
    advice = f"{Option('position_angles')} maps DU numbers to degrees, such as {{1: 20, 2: 140}}"
    if given is not None and not isinstance(given, Mapping):
        raise IXPEError(f"{advice}.")
    if given is None or detector.number not in given:
        return detector
    try:
        angle = float(units.Quantity(given[detector.number], units.deg).to_value(units.rad))
    except (TypeError, ValueError):
        angle = math.nan
    if not math.isfinite(angle):
        raise IXPEError(f"{advice}; got {given[detector.number]!r} for DU{detector.number}.")
    return replace(detector, position_angle_rad=angle, rolls=())
