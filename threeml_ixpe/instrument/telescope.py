"""Everything that is known of one mirror and its detector during an observation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.dither import NOMINAL_DITHER_ARCSEC, nominal_exposure
from threeml_ixpe.instrument.leakage import reconstruction_moments, series_coefficients
from threeml_ixpe.instrument.psf import PSF, Halo, Mixture
from threeml_ixpe.instrument.psf_choice import choose_psfs, sky_psf_of_rolls
from threeml_ixpe.instrument.response import Response, load_responses
from threeml_ixpe.instrument.response_files import ResponseChoice
from threeml_ixpe.instrument.vignetting import mean_vignetting
from threeml_ixpe.observation.channels import channel_energy_kev
from threeml_ixpe.observation.events import DetectorData, ExposureMap, Observation, Roll
from threeml_ixpe.observation.selection import SelectedEvents
from threeml_ixpe.observation.simulation_record import simulation_record
from threeml_ixpe.quantities import as_arcsec
from threeml_ixpe.regions.sky_plane import SkyPlane
from threeml_ixpe.typing import AngleLike, Array


@dataclass(frozen=True, eq=False)
class Telescope:
    """One DU's response, PSF, leakage and exposure, with positions in `plane`.

    `psf_choice` says which PSF was chosen and why. `is_real` is False for simulated events.
    `rolls` are the segments over which the sky PSF is averaged, if there are any.
    """

    number: int
    response: Response
    psf: PSF
    leakage: bool
    neural_net: bool
    plane: SkyPlane
    axis_arcsec: tuple[float, float]
    dither_arcsec: float
    exposure_map: ExposureMap | None
    is_real: bool
    psf_choice: str = ""
    rolls: tuple[Roll, ...] = ()
    halos: tuple[Halo, ...] = ()

    @property
    def psf_parts(self) -> list[PSF]:
        """At any energy the PSF is a sum of these: `psf`, and then the halos'."""
        return [self.psf, *(halo.psf for halo in self.halos)]

    def psf_shares(self, values: Mapping[str, float], energies_kev: Array) -> Array:
        """The share of the light in each of `psf_parts`, shape (parts, energies)."""
        shares = np.reshape(
            [halo.share(values, energies_kev) for halo in self.halos], (-1, len(energies_kev))
        )
        return np.vstack([1 - shares.sum(axis=0), shares])

    def psf_at(self, values: Mapping[str, float], energy_kev: float) -> Mixture:
        """The PSF at one energy, for these values of the nuisance parameters."""
        shares = self.psf_shares(values, np.array([energy_kev]))[:, 0]
        return tuple(zip(self.psf_parts, shares.tolist(), strict=True))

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
    leakage: bool | None = None,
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
    return tuple(
        Telescope(
            number=detector.number,
            response=response,
            psf=chosen.psf,
            leakage=_has_leakage(detector) if leakage is None else bool(leakage),
            neural_net=detector.events.modulation is not None,
            plane=observation.plane,
            axis_arcsec=(float(east), float(north)),
            dither_arcsec=dither_arcsec,
            exposure_map=detector.exposure_map,
            is_real=simulation_record(detector) is None,
            psf_choice=chosen.text,
            rolls=chosen.rolls,
        )
        for detector, response, chosen in zip(observation.detectors, loaded, psfs, strict=True)
    )


def at_rolls_of(selected: SelectedEvents, telescopes: Sequence[Telescope]) -> tuple[Telescope, ...]:
    """With each sky PSF averaged over the rolls at which the selected events were seen."""
    times = (selected.events.time[selected.rows_of(index)] for index in range(len(telescopes)))
    return tuple(
        replace(each, psf=sky_psf_of_rolls(each.number, each.rolls, own)) if each.rolls else each
        for each, own in zip(telescopes, times, strict=True)
    )


def _has_leakage(detector: DetectorData) -> bool:
    record = simulation_record(detector)
    return record is None or record.leakage
