"""The map's one smooth spectrum, which gives the events' modulation and background."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astromodels import ExtendedSource, Function1D, FunctionMeta, Model

from threeml_ixpe.fitting.newton.climbing import climb
from threeml_ixpe.fitting.newton.objective import EventPart, Objective, OtherPart
from threeml_ixpe.fitting.search.normalizations import set_normalizations
from threeml_ixpe.instrument.dither import OFF_AXIS_ARCSEC
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.sum_kernels import Tracks
from threeml_ixpe.mapping.intensity import Intensity
from threeml_ixpe.model.functions.polarizations import stokes
from threeml_ixpe.model.quadrature import SkyPoints
from threeml_ixpe.model.shapes import PointCloud
from threeml_ixpe.model.units import model_energy_per_kev, model_flux_in_cgs
from threeml_ixpe.observation.channels import CHANNEL_WIDTH_KEV
from threeml_ixpe.plugin.access import bind_without_aligning, likelihood_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.typing import Array

# The width of a Gaussian prior on the change of the photon index from one piece to the next.
_BEND = 2.0
_KNOTS = 9


class BrokenPowerLaws(Function1D, metaclass=FunctionMeta):
    r"""
    description :
        Eight power laws that join at knots, for the package's own fits; it cannot be saved

    parameters :
        K :
            desc : The flux at the first knot
            initial value : 1e-2
            is_normalization : True
            transformation : log10
            min : 1e-30
            max : 1e30
        s1 : {desc : Slope, initial value : -2}
        s2 : {desc : Slope, initial value : -2}
        s3 : {desc : Slope, initial value : -2}
        s4 : {desc : Slope, initial value : -2}
        s5 : {desc : Slope, initial value : -2}
        s6 : {desc : Slope, initial value : -2}
        s7 : {desc : Slope, initial value : -2}
        s8 : {desc : Slope, initial value : -2}
    """

    log_knots: Array

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        self.K.unit = y_unit

    def evaluate(
        self, x: Any, K: Any, s1: Any, s2: Any, s3: Any, s4: Any, s5: Any, s6: Any, s7: Any, s8: Any
    ) -> Any:
        low, high = np.r_[-np.inf, self.log_knots[1:-1]], np.r_[self.log_knots[1:-1], np.inf]
        runs = np.clip(np.log(x)[..., None], low, high) - self.log_knots[:-1]
        return K * np.exp(runs @ np.array([s1, s2, s3, s4, s5, s6, s7, s8]))


def _vignetting(dataset: Dataset, intensity: Intensity) -> Array:
    """At each point, for each band's mean energy."""
    telescope, rows = dataset.telescopes[0], []
    angles, table = (
        telescope.off_axis_arcsec(intensity.east, intensity.north),
        telescope.vignetting(),
    )
    for band in intensity.bands:
        energy = np.average(
            dataset.energies_kev[band], weights=dataset.selected.counts[:, band].sum(axis=0) + 1e-9
        )
        rows.append(
            np.interp(
                angles,
                OFF_AXIS_ARCSEC,
                table[:, np.abs(telescope.response.energies_kev - energy).argmin()],
            )
        )
    return np.array(rows)


def fit_spectrum(
    plugin: IXPELike, intensity: Intensity, on_step: Callable[[], object]
) -> tuple[Likelihood, Array]:
    """The fitted likelihood of all the light as one source, and each point's photons / (s cm^2).

    The plugin gets that model, so it must be the map's own.
    """
    energies, shape, spectrum = plugin.dataset.energies_kev, PointCloud(), BrokenPowerLaws()
    vignetting = _vignetting(plugin.dataset, intensity)
    unvignetted = intensity.fluxes / vignetting
    shares = unvignetted.sum(axis=0) / unvignetted.sum()
    shape.points = SkyPoints(intensity.east, intensity.north, shares)
    # Photons from below the band spill into it, with a far lower modulation.
    ends = np.log(np.array([0.85 * energies[0], 1.05 * energies[-1]]) * model_energy_per_kev())
    spectrum.log_knots = np.linspace(ends[0], ends[1], _KNOTS)
    model = Model(ExtendedSource("sky", shape, spectrum, polarization=stokes()))
    bind_without_aligning(plugin, model)
    likelihood, (norm, *slopes) = likelihood_of(plugin), spectrum.parameters.values()
    backgrounds = [each for each in plugin.nuisance_parameters.values() if each.free]
    if intensity.background_rate is not None:
        photons = [own.background for own in likelihood.backgrounds if own.tracks == Tracks.PHOTON]
        log_rate, held = np.log10(max(intensity.background_rate, 1e-12)), []
        for background in photons:
            for key in background.start_parameters:
                if (parameter := likelihood.nuisance[key]).free:
                    parameter.bounds = (None, None)
                    parameter.value = log_rate if key in background.rate_keys else 0.0
                    held.append(parameter)
        backgrounds = [each for each in backgrounds if not any(each is own for own in held)]

    def smoothness() -> float:
        return -0.5 * float(np.sum(np.diff([each.value for each in slopes]) ** 2)) / _BEND**2

    parameters = [*model.free_parameters.values()]
    parameters += [each for each in backgrounds if not any(each is own for own in parameters)]
    objective = Objective(parameters, [EventPart(likelihood), OtherPart(smoothness)], on_step)
    set_normalizations(objective, [norm], [])
    climb(objective, 0.05, is_rough=True)
    likelihood.update()
    flux = spectrum(energies * model_energy_per_kev()) * model_flux_in_cgs() * CHANNEL_WIDTH_KEV
    # Each band's image gives the counts that the one image does with this spectrum.
    scales = ((shares * vignetting) @ intensity.acceptance) / (
        intensity.fluxes @ intensity.acceptance
    )
    return likelihood, (scales * [flux[band].sum() for band in intensity.bands]) @ unvignetted
