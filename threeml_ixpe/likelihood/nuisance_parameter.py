"""Making, copying and changing single nuisance parameters."""

import copy
from typing import Any

from astromodels import Gaussian, Parameter, Uniform_prior

from threeml_ixpe.errors import IXPEError

_SIGNATURE_START = " [IXPELike "


def make_parameter(
    value: float, bounds: tuple[float | None, float | None], description: str, free: bool
) -> Parameter:
    """A parameter, yet unnamed, with a default prior.

    It has no transformation, since astromodels does not save one with an external parameter.
    """
    low, high = bounds
    parameter = Parameter("unnamed", value, low, high, desc=description, free=free)
    if low is not None and high is not None:
        parameter.prior = Uniform_prior(lower_bound=low, upper_bound=high)
    else:
        parameter.prior = Gaussian(mu=value, sigma=10 * max(abs(value), 1.0))
    return parameter


def duplicate(parameter: Parameter, plugin: str, key: str) -> Parameter:
    """A copy outside any model, and unlinked. `Parameter.duplicate` would copy the model too.

    The description names the plugin, since nothing else of ours survives saving.
    """
    description = parameter.description.split(_SIGNATURE_START)[0]
    low, high = parameter.bounds
    value = float(parameter.value)
    twin = Parameter(
        f"{plugin}_{key}",
        value,
        None if low is None else min(low, value),
        None if high is None else max(high, value),
        desc=f"{description}{_SIGNATURE_START}{plugin}]",
        free=parameter._old_free if parameter.has_auxiliary_variable else parameter.free,
    )
    twin.prior = copy.copy(parameter.prior)
    return twin


def plugin_of(node: Any) -> str | None:
    """The name of the `IXPELike` that made a node of a model, if one did."""
    if not isinstance(node, Parameter):
        return None
    return str(node.description).partition(_SIGNATURE_START)[2].removesuffix("]") or None


def settings_of(parameter: Parameter) -> tuple[Any, ...]:
    """All that a user can change, in a form that can be compared."""
    prior = parameter.prior
    shape = prior and (prior.name, *(float(p.value) for p in prior.parameters.values()))
    return parameter.free, parameter.bounds, float(parameter.value), shape


def change(parameter: Parameter, value: float | None, free: bool, bounds: Any) -> None:
    """Set value, freedom and bounds at once. With no `value`, the present one is kept in bounds."""
    low, high = (-float("inf") if bounds[0] is None else bounds[0]), bounds[1]
    high = float("inf") if high is None else high
    if not low < high or (value is not None and not low <= value <= high):
        raise IXPEError(f"{parameter.name} must lie between {low:g} and {high:g}; got {value}.")
    if parameter.has_auxiliary_variable:
        if free:
            return
        parameter.remove_auxiliary_variable()
    value = min(max(float(parameter.value), low), high) if value is None else value
    parameter.bounds = (None, None)
    parameter.value = value
    parameter.bounds, parameter.free = bounds, free
