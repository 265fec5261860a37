"""The models that the ladder's fits use: with the pulse's shape, and with only on and off."""

import numpy as np
from astromodels import (
    Function1D,
    IndependentVariable,
    Log_parabola,
    Model,
    Parameter,
    PointSource,
    Powerlaw,
    clone_model,
)

from threeml_ixpe.analyses.estimators.aperture import Aperture, power_law_counts
from threeml_ixpe.data.events import channel_energy_kev
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.components import components_of, full_name, has_polarization_links
from threeml_ixpe.model.checks import check_fittable
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.emission import is_overall_factor
from threeml_ixpe.model.functions.polarizations import stokes
from threeml_ixpe.model.functions.profiles import TabulatedProfile, tabulated_profile
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.private_api import polarization_of
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.typing import Array

# The spectrum is curved, as by absorption, only if the band's ends differ by this factor.
_CURVED_BAND = 2.5
_EDGE_CYCLES = 1e-6


def default_model(
    position_deg: tuple[float, float],
    channels: range,
    aperture: Aperture,
    pcube: PolarizationResult,
    *,
    pulsed: bool,
) -> Model:
    """A point source that starts at the aperture's counts; if pulsed, on top of a steady one."""
    assert pcube.counts is not None
    low, high = channel_energy_kev([channels[0], channels[-1]])
    pivot = float(np.sqrt(low * high))
    counts_per_norm = power_law_counts(aperture, pivot)
    counts = {"source": pcube.counts - pcube.background_counts}
    if pulsed:
        counts["steady"] = pcube.background_counts
    sources = []
    for name, count in counts.items():
        start = {"K": max(count, 1.0) / counts_per_norm, "piv": pivot}
        curved = high / low > _CURVED_BAND
        spectrum = Log_parabola(**start, alpha=-2.0, beta=0.1) if curved else Powerlaw(**start)
        sources.append(PointSource(name, *position_deg, spectrum, polarization=stokes()))
    return Model(*sources)


def target_name(model: Model, source: str | None) -> str:
    """The "source.component" whose polarization the fits report; by default the first."""
    if not isinstance(model, Model):
        raise IXPEError(f"model must be an astromodels Model; got {type(model).__name__}.")
    check_fittable(model)
    components = components_of(model)
    try:
        name = full_name(next(iter(components), "") if source is None else source, components)
    except KeyError as error:
        raise IXPEError(f"source {error.args[0]}") from None
    node = polarization_of(components[name])
    reader = PolarizationReader(node, ("time", "phase"))
    is_free = sum(parameter.free for parameter in Dependencies([node]).parameters) >= 2
    if reader.varies or reader.pattern or not is_free or has_polarization_links(model):
        raise IXPEError(
            f"The ladder compares errors on a constant q and u. Give {name} a free "
            "polarization=stokes(), and link no polarization of the model."
        )
    return name


def phase_linked(model: Model) -> list[Parameter]:
    """The parameters that follow the phase directly."""
    return [
        parameter
        for parameter in Dependencies(sky_sources(model)).parameters
        if parameter.has_auxiliary_variable and parameter.auxiliary_variable[0].name == "phase"
    ]


def with_profile(model: Model, name: str, profile: TabulatedProfile) -> Model:
    """A copy of the model in which the flux of component `name` follows the profile."""
    model = clone_model(model)
    spectrum = components_of(model)[name].shape
    norms = [p for p in spectrum.parameters.values() if p.free and is_overall_factor(p, spectrum)]
    if not norms:
        raise IXPEError(
            f"The spectrum of {name} has no free normalization for the pulse's profile to scale. "
            "Free one, or link the model to a variable named 'phase' yourself."
        )
    if "phase" not in model:
        model.add_independent_variable(IndependentVariable("phase", 0.0, ""))
    profile.K.value = norms[0].value
    model.link(norms[0], model["phase"], profile)
    return model


def _mean_over(law: Function1D, ranges: Array) -> float:
    steps = (np.arange(500) + 0.5) / 500
    means = [np.mean(law(start + (stop - start) * steps)) for start, stop in ranges]
    return float(np.average(means, weights=np.diff(ranges).ravel()))


def without_pulse_shape(model: Model, on: Array | None, off: Array | None) -> Model:
    """A copy in which whatever follows the phase has one value on pulse and one off pulse.

    Like the aperture estimators, a fit of it uses only whether an event is on or off pulse.
    """
    model = clone_model(model)
    for parameter in phase_linked(model):
        variable, law = parameter.auxiliary_variable
        level = _mean_over(law, np.array([[0.0, 1.0]]) if on is None else on)
        phases, values = np.array([0.0, 0.5]), np.full(2, level)
        if off is not None:
            phases = (off[:, [0, 0, 1, 1]] + _EDGE_CYCLES * np.array([0.1, 1, -1, -0.1])).ravel()
            off_level = _mean_over(law, off)
            values = np.tile([level, off_level, off_level, level], len(off))
        scale = float(np.abs(values).max()) or 1.0
        steps = tabulated_profile(phases, values / scale, scale=scale)
        steps.K.free = any(parameter.free for parameter in law.parameters.values())
        model.unlink(parameter)
        model.link(parameter, variable, steps)
    return model


def fitted_phases(on: Array | None, off: Array | None) -> Array | None:
    """The on- and off-pulse ranges, with tiny gaps so that no phase cell spans both."""
    if on is None or off is None:
        return on
    return np.r_[on, off + _EDGE_CYCLES * np.array([1, -1])]
