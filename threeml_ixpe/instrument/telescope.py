"""Everything that is known of one mirror and its detector during an observation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from threeml_ixpe.data.events import (
    DU2_CHANGE_MJD,
    DetectorData,
    ExposureMap,
    Observation,
    Roll,
    channel_energy_kev,
)
from threeml_ixpe.data.selection import SelectedEvents
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.instrument.calibration import (
    GRADIENT_KEY,
    LEAKAGE_KEY,
    WING_KEYS,
    Prior,
    chosen_priors,
    wing_excess,
)
from threeml_ixpe.instrument.dither import (
    NOMINAL_DITHER_ARCSEC,
    mean_detector_radii,
    mean_vignetting,
    nominal_exposure,
)
from threeml_ixpe.instrument.psf import (
    PSF,
    Mixture,
    Wings,
    reconstruction_moments,
    series_coefficients,
)
from threeml_ixpe.instrument.psf_choice import choose_psfs, sky_psf_of_rolls
from threeml_ixpe.instrument.response import Response, load_responses
from threeml_ixpe.instrument.response_files import ResponseChoice
from threeml_ixpe.io.headers import number, simulation_record
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.quantities import as_arcsec
from threeml_ixpe.typing import AngleLike, Array

# Counts in 2-3 keV over counts in 4-6 keV, for a photon index of 2: 6 if open, 0.6 if gray.
_GRAY_BELOW_RATIO, _OPEN_ABOVE_RATIO = 1.3, 3.5
# The filter is for bright sources; fainter ones without soft counts are merely absorbed.
_GRAY_MIN_RATE_PER_S = 1.0
_LARGEST_LEAKAGE = 2.0


@dataclass(frozen=True, eq=False)
class Telescope:
    """One DU's response, PSF, leakage and exposure, with positions in `plane`.

    `psf_choice` says which PSF was chosen and why. `is_real` is False for simulated events.
    `rolls` are the segments over which the sky PSF is averaged, if there are any. `leakage` is its
    nominal amplitude, 0 for none. `priors` are those of the calibration that is fitted, by key.
    """

    number: int
    response: Response
    psf: PSF
    leakage: float
    neural_net: bool
    plane: SkyPlane
    axis_arcsec: tuple[float, float]
    dither_arcsec: float
    exposure_map: ExposureMap | None
    is_real: bool
    psf_choice: str = ""
    rolls: tuple[Roll, ...] = ()
    priors: Mapping[str, Prior] = field(default_factory=dict)

    def psf_at(self, values: Mapping[str, float], energy_kev: float) -> Mixture:
        """The PSF at one measured energy, for these values of the nuisance parameters."""
        excess, wings = float(wing_excess(values, np.array(energy_kev))), Wings(self.psf)
        if not excess:
            return ((self.psf, 1.0),)
        return (self.psf, 1 - excess * wings.total), (wings, excess)

    def detector_radius_arcsec(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """Distance from the detector's centre, averaged over the dither."""
        means = mean_detector_radii(self.dither_arcsec)
        off_axis = self.off_axis_arcsec(east_arcsec, north_arcsec)
        return means[np.minimum(off_axis + 0.5, len(means) - 1).astype(np.int32)]

    def off_axis_arcsec(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """Distance from the mean optical axis."""
        return np.hypot(east_arcsec - self.axis_arcsec[0], north_arcsec - self.axis_arcsec[1])

    def vignetting(self) -> Array:
        """Averaged over the dither, at `dither.OFF_AXIS_ARCSEC`; shape (angles, energies)."""
        return mean_vignetting(self.response, self.dither_arcsec, self.is_real)

    def relative_exposure(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """From the exposure map, or else from the detector's nominal size and dither."""
        if self.exposure_map is not None:
            return self.exposure_map.at(self.plane, east_arcsec, north_arcsec)
        return nominal_exposure(self.off_axis_arcsec(east_arcsec, north_arcsec), self.dither_arcsec)

    def series_coefficients(self, channels: range) -> Array:
        """The coefficients of Eq. 5 in each channel, shape (channels, 5)."""
        moments = reconstruction_moments(channel_energy_kev(channels), self.neural_net)
        return series_coefficients(moments, not self.psf.includes_reconstruction, self.leakage)


def build_telescopes(
    observation: Observation,
    *,
    psf: str = "auto",
    leakage: bool | float | None = None,
    wings: bool | None = None,
    uneven_background: bool | None = None,
    gray_filter: bool | None = None,
    responses: ResponseChoice = None,
    position_angles: Mapping[int, AngleLike] | None = None,
    dither: AngleLike = NOMINAL_DITHER_ARCSEC,
) -> tuple[Telescope, ...]:
    """A `Telescope` for each detector. The options are those of `IXPELike`."""
    dither_arcsec = as_arcsec(dither, "dither")
    if not 0 <= dither_arcsec <= 200:
        raise IXPEError(f"dither is an amplitude between 0 and 200 arcsec; got {dither}.")
    east, north = observation.plane.to_plane(*observation.pointing_deg)
    loaded = load_responses(observation, responses, gray_filter)
    psfs = choose_psfs(observation, loaded, psf, position_angles)
    record = simulation_record(observation.detectors[0])
    asked = dict.fromkeys(WING_KEYS, wings) | {GRADIENT_KEY: uneven_background}
    is_fitted = leakage is None or (isinstance(leakage, bool | np.bool_) and leakage)
    priors = chosen_priors(record, asked | {LEAKAGE_KEY: None if is_fitted else False})
    amplitude = priors[LEAKAGE_KEY].mean if LEAKAGE_KEY in priors else 1.0
    if leakage is not None and not is_fitted:
        amplitude = checked_amplitude(leakage)
    return tuple(
        Telescope(
            number=detector.number,
            response=response,
            psf=chosen.psf,
            leakage=amplitude * (leakage is not None or _has_leakage(detector)),
            neural_net=detector.events.modulation is not None,
            plane=observation.plane,
            axis_arcsec=(float(east), float(north)),
            dither_arcsec=dither_arcsec,
            exposure_map=detector.exposure_map,
            is_real=simulation_record(detector) is None,
            psf_choice=chosen.text,
            rolls=chosen.rolls,
            priors=priors,
        )
        for detector, response, chosen in zip(observation.detectors, loaded, psfs, strict=True)
    )


def at_rolls_of(selected: SelectedEvents, telescopes: Sequence[Telescope]) -> tuple[Telescope, ...]:
    """With each sky PSF averaged over the rolls at which the selected events were seen."""
    times = (selected.events.time[selected.rows_of(index)] for index in range(len(telescopes)))
    return tuple(
        replace(telescope, psf=sky_psf_of_rolls(telescope.number, telescope.rolls, own))
        if telescope.rolls
        else telescope
        for telescope, own in zip(telescopes, times, strict=True)
    )


def checked_amplitude(leakage: object) -> float:
    """The factor on the leakage that the user gave."""
    if not (isinstance(leakage, Real | np.bool_) and 0 <= float(leakage) <= _LARGEST_LEAKAGE):
        raise IXPEError(
            f"{Option('leakage')} is on, off, or a factor from 0 to {_LARGEST_LEAKAGE:g} on the "
            f"tabulated leakage; got {leakage!r}."
        )
    return float(leakage)


def _has_leakage(detector: DetectorData) -> bool:
    record = simulation_record(detector)
    return record is None or record.leakage


def check_band(channels: range, telescopes: Sequence[Telescope]) -> None:
    """Refuse channels that the response does not cover; warn of ones that it covers poorly."""
    low, high = channel_energy_kev([channels.start - 0.5, channels.stop - 0.5])
    response = telescopes[0].response
    first, last = response.energy_edges_kev[[0, -1]]
    # Half a channel of slack, since the band's edges are rounded to channels.
    if low < first - 0.021 or high > last + 0.021:
        raise IXPEError(
            f"{Option('energy_range')} {low:.2f}-{high:.2f} keV reaches beyond the response "
            f"({response.files[0]}), which covers {first:g}-{last:g} keV. Narrow it; IXPE is "
            "calibrated in 2-8 keV."
        )
    if low < 1.49 or high > 10.01:
        warn(
            f"{Option('energy_range')} {low:.2f}-{high:.2f} keV goes far beyond 2-8 keV, where "
            "IXPE's response and leakage are calibrated."
        )


def check_late_du2(observation: Observation) -> None:
    """Warn about real DU2 data taken since 2025-04-14, when its behaviour changed."""
    for detector in observation.detectors:
        is_late = detector.mjd_range is not None and detector.mjd_range[1] > DU2_CHANGE_MJD
        if detector.number == 2 and is_late and detector.response_name is None:
            warn(
                f"{detector.origin}: DU2 has behaved differently since 2025-04-14, and some "
                "analyses leave it out. Compare with a fit that has "
                f"{Option('detectors', (1, 3))}."
            )


def check_gray_filter(observation: Observation, telescopes: Sequence[Telescope]) -> None:
    """Warn, once, if the header or the spectrum contradicts the filter that the response holds."""
    moved = [
        f"{detector.origin} has FCW_POS = {position:g}"
        for detector, telescope in zip(observation.detectors, telescopes, strict=True)
        if telescope.response.filter_basis == "assumed"
        and (position := number(detector.header, "FCW_POS"))
    ]
    if moved:
        warn(
            f"{'; '.join(moved)}, so the filter wheel was probably not open, as the responses "
            f"assume. Check the observation's log. Pass {Option('gray_filter', True)} if the gray "
            f"filter was in, or else {Option('gray_filter', False)}. Leaving the filter out "
            "overstates the low-energy polarization."
        )
    else:
        _check_soft_counts(observation.detectors[0], telescopes[0].response.is_gray)


def _check_soft_counts(detector: DetectorData, assumes_gray: bool) -> None:
    """Warn if the hardness of a bright source suggests the other filter."""
    record = simulation_record(detector)
    if record is not None and record.gray_filter == assumes_gray:
        return
    stride = len(detector.events) // 500_000 + 1
    counts = np.bincount(detector.events.channel[::stride], minlength=200)
    soft, hard = counts[50:75].sum(), counts[100:150].sum()
    is_bright = counts[50:200].sum() * stride / detector.live_time_s > _GRAY_MIN_RATE_PER_S
    # The ratio means nothing with few counts, or if an energy cut removed part of 2-6 keV.
    if soft + hard < 1000 or not counts[50:55].any() or not counts[145:150].any():
        return
    if not assumes_gray and is_bright and soft < _GRAY_BELOW_RATIO * hard:
        warn(
            f"{detector.origin} is bright but has few soft counts, as if the gray filter was in. "
            f"Check the observation's log, and if so pass {Option('gray_filter', True)}. Without "
            "it the low-energy polarization is overstated."
        )
    elif assumes_gray and is_bright and soft > _OPEN_ABOVE_RATIO * hard:
        warn(
            f"{detector.origin} has more soft counts than the gray filter usually lets through. "
            f"Check the observation's log, and pass {Option('gray_filter', False)} if the filter "
            "was open."
        )
