"""What each uncertain piece of the telescope adds to a fit's errors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from threeml_ixpe.fitting.components import components_of
from threeml_ixpe.fitting.fitted import Fitted
from threeml_ixpe.instrument.calibration import GRADIENT_KEY, LEAKAGE_KEY, WING_KEYS
from threeml_ixpe.likelihood.components.background import SolarBackground
from threeml_ixpe.likelihood.components.variability import share_key
from threeml_ixpe.plugin.access import likelihood_of
from threeml_ixpe.plugin.binding import plugin_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.results.fluxes import BandSum
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.results.reading import trouble_with_errors
from threeml_ixpe.typing import Array

_PIECES = {
    "wings": WING_KEYS,
    "leakage": (LEAKAGE_KEY,),
    "background gradient": (GRADIENT_KEY,),
    "solar background": tuple(SolarBackground.priors),
}
# A piece is printed from this share of an error, which lengthens that by 0.5%.
_LEAST_SHARE = 0.1
_FAR_SIGMA = 4.0


class AddedErrors(NamedTuple):
    """In q, in u, and in the flux in erg / (s cm^2). NaN where the result has no such error."""

    q: float
    u: float
    flux: float


def _indices_by_piece(fit: Fitted) -> dict[str, list[int]]:
    pieces = _PIECES | {"light curve": tuple(map(share_key, fit.model.point_sources))}
    keys = [plugin_of(p) and p.name.removeprefix(f"{plugin_of(p)}_") for p in fit.parameters]
    found = {name: [i for i, key in enumerate(keys) if key in own] for name, own in pieces.items()}
    return {name: indices for name, indices in found.items() if indices}


def added_errors(
    fit: Fitted, results: Sequence[PolarizationResult], band_kev: Array, unit: str
) -> dict[str, dict[str, AddedErrors]]:
    """By component and piece: the part of each error that would go if the piece were known."""
    pieces, found = _indices_by_piece(fit), {}
    fit = fit.as_gaussian() if pieces else fit
    for result in results if pieces else ():
        errors = np.array([result.q_error, result.u_error, result.flux_error])
        indices = fit.free_in(components_of(fit.model)[result.name])
        light = BandSum(fit, [result.name], band_kev, unit)
        if not (light.is_known and np.isfinite(errors).any() and indices):
            continue
        if trouble_with_errors(fit, indices, []):
            continue
        assert fit.covariance is not None
        slopes, by_piece = fit.slopes(light.stokes_and_flux, indices), {}
        for name, own in pieces.items():
            shared = slopes.T @ fit.covariance[np.ix_(indices, own)]
            inverse = np.linalg.pinv(fit.covariance[np.ix_(own, own)])
            added = np.sqrt(np.abs(np.sum(shared @ inverse * shared, axis=1)))
            by_piece[name] = AddedErrors(*np.where(np.isfinite(errors), added, np.nan).tolist())
        found[result.name] = by_piece
    return found


def budget_note(
    added: Mapping[str, Mapping[str, AddedErrors]], results: Mapping[str, PolarizationResult]
) -> list[str]:
    """A line with each piece's largest part in the errors of any component."""
    texts, negligible = [], []
    for piece in next(iter(added.values()), {}):
        stokes = flux = 0.0
        for name, by_piece in added.items():
            own, result = by_piece[piece], results[name]
            if np.hypot(own.q, own.u) > _LEAST_SHARE * np.hypot(result.q_error, result.u_error):
                stokes = max(stokes, own.q, own.u)
            if own.flux > _LEAST_SHARE * result.flux_error and result.flux > 0:
                flux = max(flux, own.flux / result.flux)
        sizes = [f"{stokes:.2g} in q or u"] * bool(stokes)
        sizes += [f"{100 * flux:.2g}% of the flux"] * bool(flux)
        if sizes:
            texts.append(f"{piece}, {'up to ' * (len(added) > 1)}{' and '.join(sizes)}")
        else:
            negligible.append(piece)
    texts += [f"next to nothing for {', '.join(negligible)}"] * bool(negligible)
    return [f"The errors include, in quadrature: {'; '.join(texts)}."] if texts else []


def notes_on_priors(plugins: Sequence[IXPELike]) -> list[str]:
    """Of calibration parameters so far from their priors that they stand in for something else."""
    far = [
        f"{parameter.name} = {parameter.value:.2g} (prior {prior.mean:g} +- {prior.sigma:g})"
        for plugin in plugins
        for key, prior in plugin.dataset.telescopes[0].priors.items()
        if (parameter := likelihood_of(plugin).nuisance[key]).free
        and abs(parameter.value - prior.mean) > _FAR_SIGMA * prior.sigma
    ]
    note = (
        f"The calibration is far from its prior: {', '.join(far)}. It probably stands in for "
        "something that the model lacks, such as a dust halo or a nebula."
    )
    return [note] if far else []
