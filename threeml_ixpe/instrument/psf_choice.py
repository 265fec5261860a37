"""Which PSF each detector unit gets, and why."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from astropy import units

from threeml_ixpe.errors import IXPEError, warn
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
from threeml_ixpe.observation.events import DetectorData, Roll
from threeml_ixpe.observation.simulation_record import PSF_NAMES, simulation_record
from threeml_ixpe.typing import AngleLike, Array


def choose_psfs(
    detectors: Sequence[DetectorData],
    responses: Sequence[Response],
    psf: str,
    position_angles: Mapping[int, AngleLike] | None,
) -> list[tuple[PSF, str]]:
    """Each detector's PSF, with its name and the reason for it as a text for the display.

    "auto" is the PSF that a simulation was drawn with, and "sky" for real data. Where the sky PSF
    is unavailable for any detector, "auto" gives the round one in its place.
    """
    if psf not in ("auto", *PSF_NAMES):
        raise IXPEError(f'psf must be "auto", "sky", "round" or "caldb"; got {psf!r}.')
    choices = [
        _default_choice(detector) if psf == "auto" else (psf, "as asked") for detector in detectors
    ]
    angles = {
        detector.number: _position_angle_rad(detector, position_angles)
        for detector, (name, _) in zip(detectors, choices, strict=True)
        if name == "sky"
    }
    has_angle = {
        d.number: angles[d.number] is not None or bool(d.rolls)
        for d in detectors
        if d.number in angles
    }
    if psf == "auto" and angles and (reason := _why_sky_is_unavailable(has_angle)):
        choices = [("round", reason) if name == "sky" else (name, why) for name, why in choices]
    return [
        (_load_psf(name, detector, response, angles.get(detector.number)), f"{name} ({why})")
        for detector, response, (name, why) in zip(detectors, responses, choices, strict=True)
    ]


def _default_choice(detector: DetectorData) -> tuple[str, str]:
    record = simulation_record(detector)
    if record is None:
        return "sky", "from the calibration pack"
    return record.psf, f"as simulated by {record.simulator}"


def _why_sky_is_unavailable(has_angle: Mapping[int, bool]) -> str | None:
    if not has_sky_psfs():
        return "no calibration pack; see fetch-calibration"
    if lacking := [f"DU{number}" for number, is_known in has_angle.items() if not is_known]:
        return f"no position angle for {', '.join(lacking)}; see position_angles"
    try:
        for number in has_angle:
            load_sky_psf(number, 0.0)
    except IXPEError as error:
        warn(f"{error} Until then the round PSF is used in place of the sky PSF.")
        return "the calibration pack is damaged; see fetch-calibration"
    return None


def _load_psf(
    name: str, detector: DetectorData, response: Response, angle_rad: float | None
) -> PSF:
    if name == "caldb":
        return SymmetricPSF(*response.psf_parameters)
    if name == "round":
        return round_psf(detector.number)
    if angle_rad is None and detector.rolls:
        return sky_psf_of_rolls(detector.number, detector.rolls, detector.events.time)
    if angle_rad is None:
        raise IXPEError(
            f'psf="sky" needs the position angle of {detector.origin}. Put its attitude file '
            f"(ixpe<obsid>_det{detector.number}_att_v*.fits, keyword PADYN) in the observation's "
            f"hk folder, or pass position_angles={{{detector.number}: degrees}}."
        )
    return load_sky_psf(detector.number, angle_rad)


def sky_psf_of_rolls(number: int, rolls: Sequence[Roll], times: Array) -> SkyPSF:
    """The mean PSF of events at these times. Each belongs to the nearest segment."""
    borders = [(first.stop + second.start) / 2 for first, second in pairwise(rolls)]
    counts = np.bincount(np.searchsorted(borders, times), minlength=len(rolls))
    shares = counts / counts.sum() if counts.any() else np.full(len(rolls), 1 / len(rolls))
    mixture = zip((roll.position_angle_rad for roll in rolls), shares.tolist(), strict=True)
    return mixed_sky_psf(number, tuple((angle, share) for angle, share in mixture if share))


def _position_angle_rad(
    detector: DetectorData, given: Mapping[int, AngleLike] | None
) -> float | None:
    advice = "position_angles maps DU numbers to degrees, such as {1: 20, 2: 140}"
    if given is not None and not isinstance(given, Mapping):
        raise IXPEError(f"{advice}.")
    if given is None or detector.number not in given:
        return detector.position_angle_rad
    try:
        angle = float(units.Quantity(given[detector.number], units.deg).to_value(units.rad))
    except (TypeError, ValueError):
        angle = math.nan
    if not math.isfinite(angle):
        raise IXPEError(f"{advice}; got {given[detector.number]!r} for DU{detector.number}.")
    return angle
