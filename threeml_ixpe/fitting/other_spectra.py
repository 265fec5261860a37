"""The count spectra of 3ML's own plugins, such as NICER's and NuSTAR's."""

from typing import Any

import numpy as np
from threeML import DispersionSpectrumLike

from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.expressions import Expression
from threeml_ixpe.private_api import is_left_out
from threeml_ixpe.typing import Array


class OtherSpectrum:
    """The channels that count in the fit, before any rebinning.

    Attributes
    ----------
    net : ndarray
        The counts, less the background.
    response : ndarray
        The counts in each channel for one photon / (cm^2 s) in each true-energy bin.
    parameter_ids : set
        Of all parameters on which the expected counts may depend.
    """

    def __init__(self, plugin: DispersionSpectrumLike) -> None:
        self.plugin, self._mask = plugin, np.asarray(plugin.mask, bool)
        self.true_edges_kev = np.asarray(plugin.response.monte_carlo_energies, float)
        edges = np.asarray(plugin.response.ebounds, float)
        self.energies_kev = ((edges[1:] + edges[:-1]) / 2)[self._mask]
        self._background = self._background_variance = np.zeros(len(self.energies_kev))
        if (background := plugin.background_counts) is not None:
            scale = 1.0 if plugin.background_noise_model == "ideal" else plugin.scale_factor
            self._background = (scale * np.asarray(background, float))[self._mask]
            is_counted = plugin.background_noise_model == "poisson"
            variance = background if is_counted else plugin.background_count_errors**2
            self._background_variance = (scale**2 * np.asarray(variance, float))[self._mask]
        self.net = np.asarray(plugin.observed_counts, float)[self._mask] - self._background
        nodes = [*plugin.likelihood_model.sources.values(), *plugin.nuisance_parameters.values()]
        self.parameter_ids = set(map(id, Dependencies(nodes).parameters))
        sources = plugin.likelihood_model.point_sources.values()
        shapes = [own.shape for source in sources for own in source.components.values()]
        # Apart, as 3ML has them: XSPEC's functions average over the gaps between the energies.
        self._at_edges, self._at_middles = ([Expression(own) for own in shapes] for _ in range(2))
        for at_edges, at_middles in zip(self._at_edges, self._at_middles, strict=True):
            at_edges.use(self.true_edges_kev)
            at_middles.use((self.true_edges_kev[1:] + self.true_edges_kev[:-1]) / 2)
        self._constants = [p for p in plugin.nuisance_parameters.values() if "cons_" in p.name]
        self.response = np.asarray(plugin.response.matrix)[self._mask] * plugin.exposure

    def _factor(self) -> float:
        return float(np.prod([parameter.value for parameter in self._constants]))

    def photons(self) -> Array:
        """Of all point sources in each true-energy bin, by Simpson's rule, times the constant.

        Only functions that have changed are evaluated. The plugin may integrate otherwise.
        """
        ends = sum((own.values() for own in self._at_edges), 0 * self.true_edges_kev)
        middles = sum(own.values() for own in self._at_middles)
        fluxes = (ends[:-1] + 4 * middles + ends[1:]) * np.diff(self.true_edges_kev) / 6
        return np.where(np.isfinite(fluxes), fluxes, 0) * self._factor()

    def log_like_of(self, photons: Array) -> float:
        """The plugin's, for any `photons`."""
        return float(self.plugin.get_log_like(precalc_fluxes=photons / self._factor()))

    def is_negative(self) -> bool:
        """Whether Poisson counts are expected to be. 3ML's ln L then rises without limit."""
        if self.plugin.observation_noise_model != "poisson" or (self.photons() >= 0).all():
            return False
        total = self.response @ self.photons() + self._background
        return bool(np.sum((self.net + self._background - total)[total < 0]) > 0.1)

    def expected(self) -> Array:
        """The net counts, for the parameters' current values."""
        return np.asarray(self.plugin.expected_model_rate)[self._mask] * self.plugin.exposure

    def variance(self, expected: Array) -> Array:
        """Of `net`, if this is what is expected of it."""
        if self.plugin.observation_noise_model == "poisson":
            own = np.maximum(expected, 0) + self._background
        else:
            own = np.asarray(self.plugin.observed_count_errors, float)[self._mask] ** 2
        return np.maximum(own + self._background_variance, 1e-3)


def other_spectrum(plugin: Any) -> OtherSpectrum | None:
    """None unless the plugin's ln L is that of counts through a response, and nothing else."""
    is_plain = (
        isinstance(plugin, DispersionSpectrumLike)
        and type(plugin).inner_fit is DispersionSpectrumLike.inner_fit
        and type(plugin).get_log_like is DispersionSpectrumLike.get_log_like
        and plugin.background_plugin is None
        and plugin.likelihood_model is not None
        and not is_left_out(plugin)
        and np.any(plugin.mask)
    )
    return OtherSpectrum(plugin) if is_plain else None
