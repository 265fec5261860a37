"""Read one component's polarization, of any form, out of a finished fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from astromodels import Constant, Parameter, SpectralComponent
from astromodels.core.memoization import use_astromodels_memoization
from astromodels.core.polarization import Polarization

from threeml_ixpe.errors import Advice, IXPEError, Message, warn
from threeml_ixpe.fitting.fitted import Fitted
from threeml_ixpe.fitting.search.angle_models import OFFSET_NAMES
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.functions.varying_polarization import TabulatedDegree
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.model.units import model_energy_per_kev
from threeml_ixpe.private_api import internal_value, polarization_of
from threeml_ixpe.results.polarimetry.inference import (
    from_gaussian,
    from_one_parameter,
    from_values,
    with_amplitude,
    with_degree_samples,
    with_stokes_samples,
)
from threeml_ixpe.results.polarimetry.intervals import sigmas_of_level
from threeml_ixpe.results.polarimetry.result import (
    FittedParameter,
    PolarizationResult,
    SearchNote,
    with_notes,
)
from threeml_ixpe.results.searches import with_free_centre
from threeml_ixpe.typing import Array

_UNITS = dict.fromkeys(
    ("inclination", "obliquity", "spin_angle", "angle0", "offset", "ra", "dec"), "deg"
)

VARIABLES = ("time", "phase")
_BAND_POINTS = 300
# Minuit maps a bounded range onto a sine, so its error shrinks to nothing at the bound itself.
_STUCK_SHARE_OF_RANGE, _STUCK_SIGMA = 2e-5, 0.3
_TRUSTED_LINEAR_SIGMA = 2.0
_RADIAL = (
    "q, u and the angle are measured from the direction away from the centre: q > 0 or an angle of "
    "0 is radial, and q < 0 or an angle of 90 is tangential."
)
_FIELD = (
    "q, u and the angle are measured from the field's own direction. The degree is that of the "
    "field's most polarized place."
)
_FIXED_DEGREE = "The degree is fixed, so there is no test of a detection."


def named_parameters(reader: PolarizationReader) -> dict[str, tuple[Parameter, str]]:
    """All of them with their units, by short names such as "rate", "degree" and "degree.b"."""
    named: dict[str, tuple[Parameter, str]] = {}
    for term in reader.terms:
        own = [p for p in Dependencies([term.node]).parameters if not p.has_auxiliary_variable]
        order = [] if term.is_number else list(map(id, term.function.parameters.values()))
        own.sort(key=lambda p: order.index(id(p)) if id(p) in order else len(order))
        for parameter in own:
            name, unit = f"{term.node.name}.{parameter.name}", ""
            if term.has_pattern and id(parameter) in order:
                if parameter.name == "k":
                    continue
                name, unit = parameter.name, _UNITS.get(parameter.name, "")
            elif parameter is term.only:
                name = term.node.name
                unit = "deg" if name == "angle" else ""
            elif term.follows and id(parameter) in order:
                name, is_time = parameter.name, term.function.variable.value == "time"
                unit = _UNITS.get(name, "")
                unit = f"deg / {'day' if is_time else 'cycle'}" if name == "rate" else unit
            named[parameter.path if name in named else name] = parameter, unit
    return named


def value_of(parameter: Parameter) -> Callable[[], Array]:
    """A function that reads a parameter's value, as an array."""
    return lambda: np.array([parameter.value], float)


def read_parameters(
    fit: Fitted, reader: PolarizationReader, level: float
) -> dict[str, FittedParameter]:
    """The free ones, with errors from the covariance or the posterior."""
    found = {}
    for name, (parameter, unit) in named_parameters(reader).items():
        if not (indices := fit.free_in(parameter)):
            continue
        if fit.samples is not None:
            samples = fit.sampled(value_of(parameter), indices)[0]
            low, value, high = np.quantile(
                samples, [(1 - level) / 2, 0.5, (1 + level) / 2]
            ).tolist()
            found[name] = FittedParameter(value, float(samples.std()), (low, high), unit)
            continue
        assert fit.covariance is not None
        value, error = float(parameter.value), np.nan
        if fit.covariance[indices[0], indices[0]] > 0:
            error = float(np.sqrt(fit.propagated(value_of(parameter), indices)[0, 0]))
        reach = error * sigmas_of_level(level)
        found[name] = FittedParameter(value, error, (value - reach, value + reach), unit)
    return found


def read_polarization(
    fit: Fitted,
    name: str,
    component: SpectralComponent,
    band_kev: Array,
    degree_unit: str,
    level: float,
    will_profile: bool = False,
) -> PolarizationResult | None:
    """The component's result, or None if it is unpolarized. A band of no width is one energy.

    With `will_profile`, a q or u on its bound still gets errors, which the caller must replace.
    """
    node = polarization_of(component)
    reader = PolarizationReader(node, VARIABLES, degree_unit)
    if not reader.is_polarized:
        return None
    with use_astromodels_memoization(False):
        if reader.varies:
            result = _varying(fit, name, node, reader, level)
        else:
            result = _steady(fit, name, component, reader, band_kev, level, will_profile)
        if reader.varies or reader.depends_on_energy or reader.pattern:
            result = replace(result, parameters=read_parameters(fit, reader, level))
    if reader.pattern is not None:
        return with_notes(result, _RADIAL if reader.pattern.is_radial else _FIELD)
    if reader.degree_unit is not None:
        result = with_notes(result, f"The model's degree is read as {reader.degree_unit}.")
    return replace(result, degree_unit=reader.degree_unit)


def is_plain_stokes(reader: PolarizationReader) -> bool:
    """Whether it is a constant q and u, with or without a pattern."""
    return not (reader.is_linear or reader.varies or reader.depends_on_energy)


def warned(result: PolarizationResult, message: str) -> PolarizationResult:
    """The result with the message as a note, which is also given as a warning."""
    warn(f"{result.name}: {message}")
    return with_notes(result, str(Message(message)))


def _is_stuck(parameter: Parameter, variance: float) -> bool:
    """Whether the minimizer left a parameter at one of its bounds."""
    bounds = [bound for bound in parameter.bounds if bound is not None]
    if not bounds:
        return False
    if parameter.has_transformation():
        bounds = list(map(parameter.transformation.forward, bounds))
    gaps = [abs(internal_value(parameter) - bound) for bound in bounds]
    near = _STUCK_SIGMA * np.sqrt(abs(variance))
    # An error that spans much of the range says nothing about being near a bound.
    near = max(near * (near < 0.05 * sum(gaps)), _STUCK_SHARE_OF_RANGE * sum(gaps))
    return bool(min(gaps) <= near)


def trouble_with_errors(fit: Fitted, indices: list[int], own: list[int]) -> str | None:
    """Why the minimizer's errors cannot be used. `own` are the polarization's parameters."""
    if fit.covariance is None:
        return None
    block = fit.covariance[np.ix_(indices, indices)]
    if not block.any():
        return "The fit has no covariance, so there are no errors. Use compute_covariance=True."
    for index in own:
        parameter = fit.parameters[index]
        if _is_stuck(parameter, fit.covariance[index, index]):
            if parameter.bounds == (-1, 1):
                return (
                    f"{parameter.path} is stuck at its bound ({parameter.value:.4g}), so its "
                    "errors mean nothing. The source may be too faint here, as in a bin off its "
                    "pulse. For profile intervals, fit with best_fit and pass the analysis "
                    "itself; or sample it with threeml_ixpe.uniform_disc() for a limit."
                )
            return (
                f"{parameter.path} is stuck at its bound ({parameter.value:.4g}), so this may not "
                "be the best fit and its errors mean nothing. "
                f"{Advice('Call best_fit, or widen', 'Widen')} the bounds; for a constant degree "
                "near 0 or an angle near 0 or 180, use threeml_ixpe.stokes()."
            )
    scale = np.sqrt(np.abs(np.diag(block)))
    if not (scale.all() and np.linalg.eigvalsh(block / np.outer(scale, scale))[0] > 0):
        return "The fit's covariance is not positive, so there are no errors. Fix some parameters."
    return None


def band_average(
    name: str, component: SpectralComponent, reader: PolarizationReader, band_kev: Array
) -> Callable[[], Array]:
    """A function that gives the current q and u, averaged over the band by photon flux."""
    is_band = reader.depends_on_energy and band_kev[0] < band_kev[1]
    n_points = _BAND_POINTS if is_band else 1
    steps = (np.arange(n_points) + 0.5) / n_points
    energies = (band_kev[0] + np.ptp(band_kev) * steps) * model_energy_per_kev()

    def stokes() -> Array:
        q, u = reader.now(energies, {})
        if not is_band:
            return np.hstack([q, u], dtype=float)
        flux = component.shape(energies)
        if not flux.sum() > 0:
            raise IXPEError(f"{name} has no flux to average its polarization over. Pass energy=.")
        return np.array([np.sum(flux * q), np.sum(flux * u)]) / flux.sum()

    return stokes


def _steady(
    fit: Fitted,
    name: str,
    component: SpectralComponent,
    reader: PolarizationReader,
    band: Array,
    level: float,
    will_profile: bool,
) -> PolarizationResult:
    """A polarization that is constant in time and phase."""
    node, stokes = polarization_of(component), band_average(name, component, reader, band)
    own = fit.free_in(node)
    indices = fit.free_in(component) if reader.depends_on_energy else own
    result = from_values(name, *stokes())
    if not own:
        result = with_notes(result, "Fixed in the fit.")
    elif trouble := trouble_with_errors(
        fit, indices, [] if will_profile and is_plain_stokes(reader) else own
    ):
        result = warned(result, trouble)
    else:
        samples = None if fit.samples is None else fit.sampled(stokes, indices)
        q, u = stokes() if samples is None else samples.mean(axis=1)
        covariance = fit.propagated(stokes, indices) if samples is None else np.cov(samples)
        small, large = np.linalg.eigvalsh(covariance)
        has_angle = reader.is_linear and bool(fit.free_in(node["angle"]))
        if has_angle and not fit.free_in(node["degree"]):
            result = _angle_only(replace(result, covariance=covariance), level)
        elif small > 1e-8 * large:
            result = from_gaussian(name, q, u, covariance, level)
        elif large > 0:
            result = from_one_parameter(name, q, u, covariance, level)
        else:
            result = warned(result, "The fit's parameters do not change q and u here.")
        if samples is not None:
            result = with_stokes_samples(result, samples, level)
        elif (
            has_angle and not reader.pattern and result.degree**2 < _TRUSTED_LINEAR_SIGMA**2 * large
        ):
            result = warned(
                result,
                "The degree is near 0, where errors on degree and angle mean little. Fit again "
                "with threeml_ixpe.stokes(), whose q and u have no edge at zero.",
            )
        if reader.pattern and reader.pattern.is_radial and fit.free_in(*reader.pattern.inputs):
            result = replace(result, _search=SearchNote.SHAPE_IGNORED)
            result = with_free_centre(result) if result.significance >= 0 else result
        elif reader.is_linear and reader.depends_on_energy and len(own) > 2:
            result = replace(result, _search=SearchNote.SHAPE_IGNORED)
    if reader.depends_on_energy:
        mean = f"Photon-weighted mean over {band[0]:g}-{band[1]:g} keV."
        result = with_notes(result, mean if band[0] < band[1] else f"At {band[0]:g} keV.")
    return result


def _angle_only(result: PolarizationResult, level: float) -> PolarizationResult:
    sigma = np.degrees(np.sqrt(np.trace(result.covariance)) / (2 * result.degree))
    reach = float(min(sigma * sigmas_of_level(level), 90))
    result = replace(result, angle_interval=(result.angle - reach, result.angle + reach))
    return with_notes(result, _FIXED_DEGREE)


def steady_degree(
    node: Polarization, reader: PolarizationReader
) -> tuple[Parameter, float, str] | None:
    """The parameter that scales a varying polarization, its factor to a degree, and a note."""
    if not reader.is_linear or Dependencies([node["degree"]]).varies_with(VARIABLES):
        return None
    size = node["degree"] if isinstance(node["degree"], Parameter) else node["degree"].value
    if isinstance(size, TabulatedDegree):
        rows = np.array([row.split(",") for row in size.table.value.split(";")], float)
        note = "The polarization follows a table, so it has no one q, u or angle. The degree is "
        return size.scale, np.hypot(rows[:, 1], rows[:, 2]).max(), note + "the table's largest."
    if not (isinstance(size, Parameter) or type(size) is Constant):
        return None
    note = "The angle varies, so there is no one q, u or angle. The degree is the constant one."
    parameter = size if isinstance(size, Parameter) else size.k
    return parameter, 0.01 if reader.degree_unit == "percent" else 1.0, note


def _varying(
    fit: Fitted, name: str, node: Polarization, reader: PolarizationReader, level: float
) -> PolarizationResult:
    """A polarization that varies with time or phase. At most its degree can be given."""
    found = steady_degree(node, reader)
    if found is None:
        note = (
            "The polarization varies with time or phase, so no one value or test describes it. "
            "Its parameters are listed; polarization_in_bins gives its course."
        )
        return PolarizationResult(name, notes=(note,))
    parameter, factor, note = found

    def degree() -> Array:
        return np.array([parameter.value * factor])

    result = PolarizationResult(name, degree=abs(float(degree()[0])), notes=(note,))
    if parameter.value < 0 and fit.samples is None:
        result = with_notes(result, "The fitted degree is negative: add 90 degrees to the angle.")
    indices, n_angles = fit.free_in(parameter), len(fit.free_in(node["angle"]))
    if not indices:
        return with_notes(result, _FIXED_DEGREE)
    if trouble := trouble_with_errors(fit, indices, indices):
        return warned(result, trouble)
    if fit.samples is None:
        sigma = float(np.sqrt(fit.propagated(degree, indices)[0, 0]))
        result = with_amplitude(result, sigma, 1 + n_angles, level)
    else:
        degrees = np.abs(fit.sampled(degree, indices)[0])
        result = replace(result, degree=float(np.median(degrees)))
        result = with_amplitude(result, float(degrees.std()), 1 + n_angles, level)
        result = with_degree_samples(result, degrees, level)
    names = {fit.parameters[index].name for index in fit.free_in(node["angle"])}
    is_searched = n_angles > 1 or names - OFFSET_NAMES
    return replace(result, _search=SearchNote.ANGLE_IGNORED) if is_searched else result
