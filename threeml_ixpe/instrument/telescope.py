"""Everything that is known of one mirror and its detector during an observation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units

from threeml_ixpe.arrays import Array
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.dither import (
    NOMINAL_DITHER_ARCSEC,
    dithered_vignetting,
    nominal_exposure,
)
from threeml_ixpe.instrument.leakage import reconstruction_moments, series_coefficients
from threeml_ixpe.instrument.psf import PSF, SymmetricPSF, load_sky_psf
from threeml_ixpe.instrument.response import Response, load_responses
from threeml_ixpe.instrument.response_files import ResponseChoice
from threeml_ixpe.observation.events import (
    DetectorData,
    ExposureMap,
    Observation,
    channel_energy_kev,
)
from threeml_ixpe.observation.quantities import as_arcsec
from threeml_ixpe.observation.sky_plane import SkyPlane


@dataclass(frozen=True, eq=False)
class Telescope:
    """One DU's response, PSF, leakage and exposure, with positions in `plane`."""

    number: int
    response: Response
    psf: PSF
    leakage: bool
    neural_net: bool
    plane: SkyPlane
    axis_arcsec: tuple[float, float]
    dither_arcsec: float
    exposure_map: ExposureMap | None

    def off_axis_arcsec(self, east_arcsec: Array, north_arcsec: Array) -> Array:
        """Distance from the mean optical axis."""
        return np.hypot(east_arcsec - self.axis_arcsec[0], north_arcsec - self.axis_arcsec[1])

    def vignetting(self) -> Array:
        """Averaged over the dither, at `dither.OFF_AXIS_ARCSEC`; shape (angles, energies)."""
        return dithered_vignetting(self.response, self.dither_arcsec)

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
    psf: str = "caldb",
    leakage: bool | None = None,
    gray_filter: bool = False,
    responses: ResponseChoice = None,
    position_angles: Mapping[int, Any] | None = None,
    dither: Any = NOMINAL_DITHER_ARCSEC,
) -> tuple[Telescope, ...]:
    """A `Telescope` for each detector. The options are those of `IXPELike`."""
    if psf not in ("caldb", "sky"):
        raise IXPEError(f'psf must be "caldb" or "sky"; got {psf!r}.')
    dither_arcsec = as_arcsec(dither, "dither")
    if not 0 <= dither_arcsec <= 200:
        raise IXPEError(f"dither is an amplitude between 0 and 200 arcsec; got {dither}.")
    east, north = observation.plane.to_plane(*observation.pointing_deg)
    loaded = load_responses(observation, responses, gray_filter)
    return tuple(
        Telescope(
            number=detector.number,
            response=response,
            psf=SymmetricPSF(*response.psf_parameters)
            if psf == "caldb"
            else load_sky_psf(detector.number, _position_angle_rad(detector, position_angles)),
            leakage=not detector.from_xpobssim if leakage is None else bool(leakage),
            neural_net=detector.events.modulation is not None,
            plane=observation.plane,
            axis_arcsec=(float(east), float(north)),
            dither_arcsec=dither_arcsec,
            exposure_map=detector.exposure_map,
        )
        for detector, response in zip(observation.detectors, loaded, strict=True)
    )


def _position_angle_rad(detector: DetectorData, given: Mapping[int, Any] | None) -> float:
    if given is not None and not isinstance(given, Mapping):
        raise IXPEError("position_angles maps DU numbers to degrees, such as {1: 20, 2: 140}.")
    if given is not None and detector.number in given:
        return float(units.Quantity(given[detector.number], units.deg).to_value(units.rad))
    if detector.position_angle_rad is None:
        raise IXPEError(
            f'psf="sky" needs the position angle of {detector.origin}. Put its attitude file '
            f"(ixpe<obsid>_det{detector.number}_att_v*.fits, keyword PADYN) in the observation's "
            f"hk folder, or pass position_angles={{{detector.number}: degrees}}. Segments at "
            "different rolls have no one angle: make a plugin for each, with time_ranges."
        )
    return detector.position_angle_rad
