"""Which PSF each detector unit gets, and why."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from astropy import coordinates, units
from astropy.time import Time

from threeml_ixpe.data.aspect import Peak, find_peaks
from threeml_ixpe.data.events import DetectorData, Observation, Roll
from threeml_ixpe.data.good_times import SECONDS_PER_DAY, gaps_between
from threeml_ixpe.errors import IXPEError, Option, message_of, warn
from threeml_ixpe.instrument.calibration_pack import has_sky_psfs
from threeml_ixpe.instrument.point_image import PointImage
from threeml_ixpe.instrument.psf import (
    PSF,
    SkyPSF,
    SymmetricPSF,
    load_sky_psf,
    mixed_sky_psf,
    round_psf,
)
from threeml_ixpe.instrument.response import Response
from threeml_ixpe.io.headers import PSF_NAMES, simulation_record
from threeml_ixpe.typing import AngleLike, Array

# The solar panels face the Sun. DU1's position angle is the Sun's plus the first of these, and each
# further DU's adds the second: ixpeobssim's DU angles, which Cen X-3 and Mrk 501 bear out.
_DU1_FROM_SUN_DEG, DU_STEP_DEG = -109.0, -120.0
# The spacecraft may be up to 25 degrees off that, so a further turn needs more evidence.
_TURNS_DEG = np.arange(-185.0, 186.0, 5.0)
_LOG_PRIOR = np.where(np.abs(_TURNS_DEG) > 25, -5.0, 0.0)
# The rise in ln L for which a turn is taken, and for which the sky PSF is preferred to the round.
_CLEAR_DELTA_LOG_LIKE = 4.5
# The roll is set anew for each segment of an observation, and these lie days or months apart.
_SEGMENT_GAP_S = 3 * SECONDS_PER_DAY


@dataclass(frozen=True)
class RollEstimate:
    """The detectors with their position angles filled in.

    `delta_log_like` is the sky PSF's gain over the round one; 0 if there is no source to test on.
    """

    detectors: tuple[DetectorData, ...]
    delta_log_like: float
    largest_turn_deg: float

    @property
    def fits(self) -> bool:
        """Whether the image bears the sky PSF out."""
        return self.delta_log_like > _CLEAR_DELTA_LOG_LIKE

    def __str__(self) -> str:
        if not self.fits:
            return "the roll is from the Sun, and the image does not confirm it"
        turn = f"turned {self.largest_turn_deg:+.0f} deg to fit" * bool(self.largest_turn_deg)
        return f"the roll is from the Sun, {turn or 'confirmed by'} the image"


def sun_position_angle_deg(target_deg: tuple[float, float], mjd: float) -> float:
    """The direction from the target toward the Sun, from north through east."""
    date = Time(mjd, format="mjd", scale="tdb")
    sun, earth = (
        coordinates.get_body_barycentric(body, date, ephemeris="builtin")
        for body in ("sun", "earth")
    )
    toward = coordinates.UnitSphericalRepresentation.from_cartesian(sun - earth)
    return float(coordinates.position_angle(*(target_deg * units.deg), toward.lon, toward.lat).deg)


def estimate_rolls(observation: Observation) -> RollEstimate | None:
    """For each segment of the observation. None if it has no date."""
    first = observation.detectors[0]
    if first.mjd_range is None:
        return None
    good = np.vstack([unit.good_times for unit in observation.detectors])
    gaps = gaps_between(good)
    edges = np.r_[good.min(), gaps[np.diff(gaps)[:, 0] > _SEGMENT_GAP_S].ravel(), good.max()]
    spans, du1_deg, turns, gains = edges.reshape(-1, 2), [], [], []
    for span in spans:
        mjd = first.mjd_range[0] + (span.mean() - first.good_times[0, 0]) / SECONDS_PER_DAY
        nominal = sun_position_angle_deg(observation.pointing_deg, mjd) + _DU1_FROM_SUN_DEG
        segment = observation if len(spans) == 1 else _within(observation, span)
        peaks = find_peaks(segment)
        turn, gain = _best_turn(segment, peaks[0], nominal) if peaks else (0.0, 0.0)
        du1_deg.append(nominal + turn)
        turns.append(turn)
        gains.append(gain)
    detectors = []
    for unit in observation.detectors:
        angles = [_angle_rad(angle, unit.number) for angle in du1_deg]
        rolls = tuple(map(Roll, spans[:, 0], spans[:, 1], angles))
        detectors.append(
            replace(unit, rolls=rolls)
            if len(rolls) > 1
            else replace(unit, position_angle_rad=angles[0])
        )
    return RollEstimate(tuple(detectors), sum(gains), max(turns, key=abs))


def _angle_rad(du1_deg: float, number: int) -> float:
    return float(np.radians((du1_deg + DU_STEP_DEG * (number - 1)) % 360))


def _within(observation: Observation, span: Array) -> Observation:
    detectors = []
    for unit in observation.detectors:
        inside = (unit.events.time >= span[0]) & (unit.events.time <= span[1])
        detectors.append(replace(unit, events=unit.events.take(inside)))
    return replace(observation, detectors=tuple(detectors))


def _best_turn(observation: Observation, peak: Peak, du1_deg: float) -> tuple[float, float]:
    """The turn from this roll that the peak asks for, and then the gain over the round PSF."""
    images = {unit.number: PointImage(unit.events, peak) for unit in observation.detectors}
    scan = np.zeros(len(_TURNS_DEG))
    for number, image in images.items():
        nominal = load_sky_psf(number, _angle_rad(du1_deg, number))
        fit = image.fit(nominal)
        for index, angle in enumerate(nominal.position_angle_rad + np.radians(_TURNS_DEG)):
            scan[index] += image.log_like(replace(nominal, position_angle_rad=angle), fit)
    turn, best = 0.0, 1 + int(np.argmax((scan + _LOG_PRIOR)[1:-1]))
    if scan[best] + _LOG_PRIOR[best] > scan[len(scan) // 2] + _CLEAR_DELTA_LOG_LIKE:
        near, fine = slice(best - 1, best + 2), _TURNS_DEG[best] + np.linspace(-5, 5, 101)
        turn = fine[np.polyval(np.polyfit(_TURNS_DEG[near], scan[near], 2), fine).argmax()]
    gain = 0.0
    for number, image in images.items():
        sky, plain = load_sky_psf(number, _angle_rad(du1_deg + turn, number)), round_psf(number)
        gain += image.log_like(sky, image.fit(sky)) - image.log_like(plain, image.fit(plain))
    return float(turn), gain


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
