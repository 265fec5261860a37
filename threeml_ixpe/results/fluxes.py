"""A fitted model's flux and polarization: in a band, and against energy, time or phase."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from astromodels import (
    Asymm_Gaussian_on_sphere,
    Disk_on_sphere,
    Ellipse_on_sphere,
    Gaussian_on_sphere,
    SpatialTemplate_2D,
)
from astropy import units

from threeml_ixpe.fitting.components import components_of
from threeml_ixpe.fitting.fitted import Fitted
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.predictions import Predictions
from threeml_ixpe.likelihood.time_grid import TimeGrid
from threeml_ixpe.model.emission import Emission
from threeml_ixpe.model.sources import source_of
from threeml_ixpe.plugin.access import likelihood_of
from threeml_ixpe.private_api import polarization_of
from threeml_ixpe.results.polarimetry.inference import (
    from_gaussian,
    from_values,
    with_stokes_samples,
)
from threeml_ixpe.results.polarimetry.result import PolarizationResult, with_notes
from threeml_ixpe.results.reading import VARIABLES, trouble_with_errors
from threeml_ixpe.typing import Array

ERG_PER_KEV = float(units.keV.to(units.erg))
# The spectrum of any other shape is multiplied by that shape's own integral.
_NORMALIZED_SHAPES = (
    Asymm_Gaussian_on_sphere,
    Disk_on_sphere,
    Ellipse_on_sphere,
    Gaussian_on_sphere,
    SpatialTemplate_2D,
)
_LOG_STEP, _PARTS_WITHOUT_PLUGIN = 0.005, 32
_SAMPLES_OF_FLUX, _SAMPLES_OF_STOKES = 400, 4000

_POINTS, _OTHER_POINTS = 241, 8


def mean_spectrum(emission: Emission, grid: TimeGrid | None) -> Array:
    """I, Q and U against energy, averaged over the grid's exposure."""
    if grid is None or not emission.varies:
        return emission.evaluate({}, np.ones((1, 1))).spectrum
    flux, share = emission.evaluate(grid.samples, grid.node_weights), grid.exposure_share.mean(0)
    if flux.factors is None:
        return np.tensordot(share, flux.spectrum, 1)
    return flux.spectrum * (share @ flux.factors)[:, None]


class BandSum:
    """The light of some components of one source, in a band and over the plugins' exposure.

    Attributes
    ----------
    is_known : bool
        False for a model that varies or differs between observations, if there are no plugins.
    """

    def __init__(self, fit: Fitted, names: Sequence[str], band_kev: Array, unit: str) -> None:
        self._fit, self._band = fit, band_kev
        self._source, components = fit.model[source_of(names[0])], components_of(fit.model)
        self._components = [components[name] for name in names]
        low, high = band_kev[0], max(band_kev[1], band_kev[0] + 1e-6)
        edges = np.geomspace(low, high, int(np.log(high / low) / _LOG_STEP) + 2)
        self._widths = np.diff(edges)
        self._erg = (edges[:-1] + edges[1:]) / 2 * self._widths * ERG_PER_KEV
        self._terms: list[tuple[Emission, TimeGrid | None, float]] = []
        plugins = [own for own in fit.plugins if fit.views[own.name].sees(self._source.name)]
        seconds = np.array([plugin.dataset.live_times_s.mean() for plugin in plugins])
        for name in names:
            for plugin, share in zip(plugins, seconds / seconds.sum(), strict=True):
                likelihood, view = likelihood_of(plugin), fit.views[plugin.name]
                emission = Emission(
                    name, components[name], edges, likelihood.timeline.varying, unit, view
                )
                emission.subdivide(max([1, *(c.emission.parts for c in likelihood.sky)]))
                self._terms.append((emission, likelihood.time_grid, share))
            if not plugins:
                emission = Emission(name, components[name], edges, VARIABLES, unit)
                emission.subdivide(_PARTS_WITHOUT_PLUGIN)
                self._terms.append((emission, None, 1.0))
        self.is_known = bool(plugins) or (
            fit.is_shared(*self._components) and not any(term[0].varies for term in self._terms)
        )

    def _spectrum(self) -> Array:
        return np.sum(
            [share * mean_spectrum(emission, grid) for emission, grid, share in self._terms], 0
        )

    def _flux(self) -> Array:
        return self._spectrum()[:1] @ self._erg

    def _stokes(self) -> Array:
        return self.stokes_and_flux()[:2]

    def stokes_and_flux(self) -> Array:
        """q and u, weighted by photon flux, and the energy flux."""
        spectrum = self._spectrum()
        photons = spectrum @ self._widths
        return np.r_[photons[1:] / photons[0], spectrum[0] @ self._erg]

    def with_flux(self, result: PolarizationResult) -> PolarizationResult:
        """With the energy flux and its error, where they can be had."""
        fit, shape = self._fit, getattr(self._source, "spatial_shape", None)
        is_normalized = shape is None or isinstance(shape, _NORMALIZED_SHAPES)
        if not (self.is_known and is_normalized and self._band[0] < self._band[1]):
            return result
        indices = fit.free_in(*(component.shape for component in self._source.components.values()))
        flux, error = float(self._flux()[0]), np.nan
        if indices and fit.samples is not None:
            samples = fit.sampled(self._flux, indices, _SAMPLES_OF_FLUX)
            flux, error = float(samples.mean()), float(samples.std())
        elif indices and not trouble_with_errors(fit, indices, []):
            error = float(np.sqrt(fit.propagated(self._flux, indices)[0, 0]))
        return replace(result, flux=flux, flux_error=error)

    def total(self, level: float) -> PolarizationResult:
        """Their q and u together, weighted by photon flux; with the flux."""
        fit, name = self._fit, self._source.name
        readers = [emission.polarization for emission, _, _ in self._terms]
        if not self.is_known or any(reader.varies or reader.pattern for reader in readers):
            note = "Its components vary or have a pattern, so the total has no one q and u."
            return self.with_flux(PolarizationResult(name, notes=(note,)))
        indices, result = fit.free_in(*self._components), from_values(name, *self._stokes())
        own = fit.free_in(*map(polarization_of, self._components))
        if trouble := own and trouble_with_errors(fit, indices, own):
            return self.with_flux(with_notes(result, trouble))
        if own and fit.samples is not None:
            samples = fit.sampled(self._stokes, indices, _SAMPLES_OF_STOKES)
            q, u = samples.mean(axis=1)
            result = from_gaussian(name, q, u, np.cov(samples), level)
            result = with_stokes_samples(result, samples, level)
        elif own:
            covariance = fit.propagated(self._stokes, indices)
            if np.linalg.cond(covariance) < 1e8:
                result = from_gaussian(name, result.q, result.u, covariance, level)
        return self.with_flux(result)


def with_fluxes(
    fit: Fitted, results: Sequence[PolarizationResult], band_kev: Array, unit: str, level: float
) -> tuple[tuple[PolarizationResult, ...], dict[str, PolarizationResult]]:
    """The components' results with their fluxes, and the total of each source that has several."""
    totals = {}
    found = tuple(
        BandSum(fit, [result.name], band_kev, unit).with_flux(result) for result in results
    )
    for source in dict.fromkeys(source_of(result.name) for result in results):
        if len(names := [f"{source}.{own}" for own in fit.model[source].components]) > 1:
            totals[source] = BandSum(fit, names, band_kev, unit).total(level)
    return found, totals


@dataclass(frozen=True, eq=False)
class ModelCurve:
    """Against keV, mission seconds, cycles or rank.

    Attributes
    ----------
    flux : ndarray
        erg / (s cm^2) in the band; against energy, for each unit of ln E.
    stokes : ndarray, shape (3, points)
        I, Q and U, with each photon weighted by its squared modulation factor, as in a fit.
    """

    x: Array
    flux: Array
    stokes: Array

    def mean_in(self, low: float, high: float, is_periodic: bool) -> Array:
        """q and u in a bin."""
        high += is_periodic and high < low
        x = low + (high - low) * (np.arange(64) + 0.5) / 64
        sums = [np.interp(x % 1 if is_periodic else x, self.x, row).sum() for row in self.stokes]
        return np.array(sums[1:]) / (sums[0] or 1.0)


def _along(
    likelihood: Likelihood, emission: Emission, variable: str, x: Array, weights: Array
) -> Array:
    """I, Q and U summed over energy with each row of `weights`; shape (rows, 3, points)."""
    grid = likelihood.time_grid
    if not emission.varies or variable not in grid.samples:
        return (weights @ mean_spectrum(emission, grid).T)[..., None] * np.ones(len(x))
    n_others = _OTHER_POINTS if len(grid.samples) > 1 else 1
    ranks = (np.arange(n_others) + 0.5) / n_others
    samples = {name: np.tile(np.quantile(own, ranks), len(x)) for name, own in grid.samples.items()}
    samples[variable] = np.repeat(x, n_others)
    flux = emission.evaluate(samples, np.full((len(x), n_others), 1 / n_others))
    return np.array([flux.by_cell(row).T for row in weights])


def model_curve(
    likelihood: Likelihood, names: Sequence[str], variable: str, ends: Array, band_kev: Array
) -> ModelCurve:
    """Of these components together, between the ends."""
    components = [component for component in likelihood.sky if component.name in names]
    emissions = [component.emission for component in components]
    response = likelihood.dataset.telescopes[0].response
    energies, widths = response.energies_kev, np.diff(response.energy_edges_kev)
    information = response.area_cm2 * response.modulation_factor(energies) ** 2
    if variable == "energy":
        spectrum = np.sum(
            [mean_spectrum(emission, likelihood.time_grid) for emission in emissions], 0
        )
        return ModelCurve(energies, spectrum[0] * energies**2 * ERG_PER_KEV, spectrum * information)
    x = np.linspace(ends[0], ends[1], _POINTS)
    in_band = widths * ((band_kev[0] < energies) & (energies < band_kev[1]))
    weights = np.array([energies * ERG_PER_KEV, information]) * in_band
    flux, stokes = np.sum(
        [_along(likelihood, emission, variable, x, weights) for emission in emissions], 0
    )
    if variable == "time" and components and (curve := components[0].images.light_curve()):
        flux, stokes = flux * curve.at(x), stokes * curve.at(x)
    return ModelCurve(x, flux[0], stokes)


def joint_curve(
    likelihoods: Sequence[Likelihood], names: Sequence[str], variable: str, ends: Array, band: Array
) -> ModelCurve:
    """Like `model_curve`. Observations that differ follow each other in time, or are averaged."""
    seeing = [own for own in likelihoods if any(c.name in names for c in own.sky)]
    if not any(own.view.pairs for own in seeing):
        return model_curve((seeing or likelihoods)[0], names, variable, ends, band)
    if variable != "time":
        curves = [model_curve(own, names, variable, ends, band) for own in seeing]
        seconds = [own.dataset.live_times_s.sum() for own in seeing]
        flux = np.average([curve.flux for curve in curves], 0, seconds)
        return ModelCurve(curves[0].x, flux, np.average([c.stokes for c in curves], 0, seconds))
    spans = [np.array(Predictions(own).time_span()) for own in seeing]
    curves = [
        model_curve(seeing[index], names, variable, spans[index], band)
        for index in np.argsort(np.min(spans, axis=1))
    ]
    return ModelCurve(*(np.hstack(arrays) for arrays in zip(*map(astuple, curves), strict=True)))
