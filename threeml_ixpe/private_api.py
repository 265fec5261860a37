"""Every use of astromodels' and 3ML's private names, none of which has a public equivalent.

If a later version drops one, reading or writing it here raises AttributeError. pyproject.toml
holds both libraries below their next minor version, and each function has a test.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from operator import attrgetter
from typing import Any

from astromodels.functions import function as functions
from astropy.wcs import WCS

from threeml_ixpe.typing import Array


def _assign(node: Any, name: str, value: Any) -> None:
    getattr(node, name)  # Assigning a name that is gone would silently make a new attribute.
    setattr(node, name, value)


# Parameters

#: The value that minimizers vary, such as a logarithm. It is cheap to read, and ignores links.
internal_value: Callable[[Any], Any] = attrgetter("_internal_value")
#: None, or an object that is replaced whenever the parameter is linked anew.
link_of: Callable[[Any], Any] = attrgetter("_aux_variable")


def set_internal_value(parameter: Any, value: float) -> None:
    """Set it exactly and past the bounds, as a minimizer does. Callbacks run."""
    parameter._set_internal_value(value)


def to_internal(parameter: Any, value: float) -> float:
    """The internal value that stands for this one."""
    return float(
        parameter.transformation.forward(value) if parameter.has_transformation() else value
    )


def internal_bounds(parameter: Any) -> tuple[float, float]:
    """The bounds on the internal value; infinite where there is none."""
    low, high = parameter._get_internal_min_value(), parameter._get_internal_max_value()
    return -inf if low is None else float(low), inf if high is None else float(high)


def set_silently(variable: Any, value: float) -> None:
    """Set an independent variable past its bounds and callbacks, to be put back afterwards."""
    _assign(variable, "_internal_value", value)


@contextmanager
def values_restored(parameters: Any) -> Iterator[None]:
    """Put the parameters back afterwards, bit for bit."""
    saved = [(parameter, internal_value(parameter)) for parameter in parameters]
    try:
        yield
    finally:
        for parameter, value in saved:
            set_internal_value(parameter, value)


def was_free_before_link(parameter: Any) -> bool:
    """Whether a linked parameter will be free again when the link is removed."""
    return bool(parameter._old_free)


def set_prior(parameter: Any, prior: Any) -> None:
    """For a parameter with no unit. The public setter is slow, and can fail on a full memo."""
    _assign(parameter, "_prior", prior)


def set_description(parameter: Any, text: str) -> None:
    """The description is the one free text that survives cloning and saving."""
    _assign(parameter, "_desc", text)


# The model's tree

#: A node's children by name: the dictionary itself, not a copy.
children_of: Callable[[Any], dict[str, Any]] = attrgetter("_children")
#: The node above, or None.
parent_of: Callable[[Any], Any] = attrgetter("_parent")


def detach(node: Any) -> None:
    """Take a node out of the tree. `remove_external_parameter` would leave it its parent."""
    parent_of(node)._remove_child(node.name, delete=False)


def polarization_of(component: Any) -> Any:
    """The polarization that a spectral component evaluates."""
    return component._polarization


def replace_polarization(component: Any, polarization: Any) -> None:
    """Give a spectral component another polarization."""
    detach(polarization_of(component))
    component._add_child(polarization)
    _assign(component, "_polarization", polarization)


def replace_shape(component: Any, make: Callable[[Any], Any]) -> None:
    """Give a spectral component the function that `make` builds from its present one."""
    detach(component.shape)
    _assign(component, "_spectral_shape", make(component.shape))
    component._add_child(component.shape)
    # A saved component's first child is read as its function.
    replace_polarization(component, polarization_of(component))


# Functions


def operation_of(composite: Any) -> tuple[str, Any, Any]:
    """A composite function's last operator, with its left and right operands."""
    operator, left, right = composite._calling_sequence
    return operator, left, right


def default_values() -> Iterator[tuple[str, float]]:
    """The name and initial value of each parameter of each function that astromodels knows."""
    for kind in functions._known_functions.values():
        # Those of XSPEC's models that are not yet in use have none.
        for name, parameter in vars(kind).get("_parameters", {}).items():
            yield name, parameter.value


def template_image(template: Any) -> tuple[Array, WCS]:
    """The image that a `SpatialTemplate_2D` has loaded, and its WCS."""
    return template._map, template._wcs


# 3ML's plugins, minimizers and samplers


def is_left_out(plugin: Any) -> bool:
    """Whether its `exclude_from_fit` is in force."""
    return bool(plugin._exclude_from_fit)


def analysis_behind(function: Any) -> Any:
    """The `JointLikelihood` whose -ln L a minimizer was given; None for any other function."""
    if type(function).__name__ == "FunctionWrapper":
        return analysis_behind(function._function)
    return function._jl_ref() if type(function).__name__ == "_WeakMinusLogLikeProxy" else None


def set_sampler(analysis: Any, sampler: Any) -> None:
    """Give a `BayesianAnalysis` a sampler object; its own `set_sampler` takes only a name."""
    _assign(analysis, "_sampler", sampler)


# 3ML's results


def stored_model(results: Any) -> Any:
    """The results' own model. `optimized_model` would make a slow and noisy clone of it."""
    return results._optimized_model


def stored_values(results: Any) -> Array:
    """The best-fit values, in the order of the stored model's free parameters."""
    values: Array = results._values
    return values
