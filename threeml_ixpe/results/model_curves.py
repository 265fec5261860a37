"""A fitted model's flux and polarization against energy, time or phase, to compare with bins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.model.emission import Emission
from threeml_ixpe.results.fluxes import ERG_PER_KEV, mean_spectrum
from threeml_ixpe.typing import Array

_POINTS, _OTHER_POINTS = 241, 8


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
    emissions = [each.emission for each in likelihood.sky if each.name in names]
    response = likelihood.dataset.telescopes[0].response
    energies, widths = response.energies_kev, np.diff(response.energy_edges_kev)
    information = response.area_cm2 * response.modulation_factor(energies) ** 2
    if variable == "energy":
        spectrum = np.sum([mean_spectrum(each, likelihood.time_grid) for each in emissions], 0)
        return ModelCurve(energies, spectrum[0] * energies**2 * ERG_PER_KEV, spectrum * information)
    x = np.linspace(ends[0], ends[1], _POINTS)
    in_band = widths * ((band_kev[0] < energies) & (energies < band_kev[1]))
    weights = np.array([energies * ERG_PER_KEV, information]) * in_band
    flux, stokes = np.sum([_along(likelihood, each, variable, x, weights) for each in emissions], 0)
    return ModelCurve(x, flux[0], stokes)
