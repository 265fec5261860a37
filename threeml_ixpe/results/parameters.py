"""`parameter_table`: a fit's spectra and shapes, with errors from the profile likelihood."""

from dataclasses import replace

import numpy as np
from astromodels import Model, Parameter
from astromodels.core.memoization import use_astromodels_memoization
from astropy.table import Table
from threeML import JointLikelihood

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.fitting.components import components_of
from threeml_ixpe.fitting.fitted import fitted
from threeml_ixpe.fitting.newton.profiles import correlated_with
from threeml_ixpe.fitting.newton.without_events import trace_parameters
from threeml_ixpe.fitting.review import review_fit
from threeml_ixpe.fitting.verification import SHORTFALL
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.model.xspec.functions import PREFIX, xspec_unit
from threeml_ixpe.plugin.binding import plugin_of
from threeml_ixpe.private_api import polarization_of
from threeml_ixpe.progress import progress
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA, check_level, sigmas_of_level


def readable_names(model: Model) -> dict[int, str]:
    """By id, for the spectra's parameters: "diskbb Tin", with more only where that is ambiguous."""
    names, components = {}, components_of(model)
    for name, component in components.items():
        functions = getattr(component.shape, "functions", [component.shape])
        kinds = [type(function).__name__.removeprefix(PREFIX) for function in functions]
        owner = f"{name.removesuffix('.main')} " if len(components) > 1 else ""
        for index, (kind, function) in enumerate(zip(kinds, functions, strict=True)):
            number = f" {kinds[: index + 1].count(kind)}" if kinds.count(kind) > 1 else ""
            for parameter in function.parameters.values():
                names[id(parameter)] = f"{owner}{kind}{number} {parameter.static_name}"
    return names


def unit_of(parameter: Parameter) -> str:
    """astromodels leaves the factor out of a column's unit."""
    if parameter.static_name.lower() == "nh":
        return "1e22 cm-2"
    return xspec_unit(parameter) or str(parameter.unit)


def parameter_table(jl: JointLikelihood, *, level: float = ONE_SIGMA) -> Table:
    """The free parameters of the sources' spectra and shapes, with profile errors.

    Parameters
    ----------
    jl : JointLikelihood
        After its fit. Your model is left as it is.
    level : float
        The probability within each interval; 0.9 is XSPEC's default.

    Returns
    -------
    astropy.table.Table
        With `parameter`, `value`, `error_below`, `error_above`, `unit`, `reaches_bound` and `path`.
        An interval that reaches a bound is a limit on that side.

    Examples
    --------
    >>> parameter_table(jl, level=0.9)["parameter"].tolist()
    ['Powerlaw K', 'Powerlaw index']
    """
    check_level(level)
    if not isinstance(jl, JointLikelihood):
        raise IXPEError(f"parameter_table takes a JointLikelihood; got {type(jl).__name__}.")
    with fitted(jl) as fit:
        review = review_fit(jl, fit)
    if review is None:
        raise IXPEError(
            "The profiles need the fit's own IXPE plugins and model, but it has no such plugin, or "
            "they have changed since. Fit again."
        )
    objective, names, rows = review.objective, readable_names(review.model), []
    polarizations = objective.measured_in(
        *map(polarization_of, components_of(review.model).values())
    )
    parameters = objective.without(polarizations).measured_in(*sky_sources(review.model))
    replaced = {id(own): shared for shared, own in objective.own_pairs}
    highest = review.shortfall
    bar = progress("Tracing profiles", unit=" steps")
    with review.at_maximum(), use_astromodels_memoization(False), bar:
        part, covariance = correlated_with(objective, review.covariance, parameters)
        part = replace(part, on_step=bar.update)
        traced = trace_parameters(part, covariance, parameters, sigmas_of_level(level))
        for parameter, profile, ends in zip(parameters, *traced, strict=True):
            bounds = part.only([parameter]).bounds
            reaches_bound = np.isclose(ends, bounds[:, 0], 0, 0.02 * profile.sigma).any()
            if parameter.has_transformation():
                ends = parameter.transformation.backward(ends)
            value, highest = float(parameter.value), max(highest, profile.highest)
            shared, errors = (
                replaced.get(id(parameter), parameter),
                np.abs(np.subtract(ends, value)),
            )
            name = names.get(id(shared), shared.path)
            name += f" ({plugin_of(parameter)})" * (shared is not parameter)
            rows.append((name, value, *errors, unit_of(shared), reaches_bound, parameter.path))
    if highest > 3 * SHORTFALL:
        warn(f"ln L can be {highest:.1f} higher than here, so these errors are off. Call best_fit.")
    columns = "parameter", "value", "error_below", "error_above", "unit", "reaches_bound", "path"
    return Table(rows=rows or None, names=columns, meta={"level": level})
