"""The DUs' position angles without an attitude file: from the Sun, checked on the image."""

from dataclasses import dataclass, replace

import numpy as np
from astropy import coordinates, units
from astropy.time import Time

from threeml_ixpe.instrument.point_image import PointImage
from threeml_ixpe.instrument.psf import load_sky_psf, round_psf
from threeml_ixpe.observation.events import DetectorData, Observation, Roll
from threeml_ixpe.observation.peaks import Peak, find_peaks
from threeml_ixpe.observation.timing.gti import SECONDS_PER_DAY, gaps_between
from threeml_ixpe.typing import Array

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
