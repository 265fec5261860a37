"""Copying, changing and labelling single nuisance parameters.

A description is all of ours that survives cloning and saving. It names the plugin, and has a note
on where the parameter's settings came from: "PSF blur; setting 5e1f09ab [IXPELike ixpe]".
"""

import copy
import re
from typing import Any

from astromodels import Parameter

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.private_api import set_description, was_free_before_link

_DESCRIPTION = re.compile(
    r"(?P<text>.*?)(; (?P<note>(setting|aligned) [^;]*?))?( \[IXPELike (?P<plugin>\w+)\])?", re.S
)


def _parts(parameter: Parameter) -> re.Match[str]:
    # Saving a model breaks a long description into lines.
    parts = _DESCRIPTION.fullmatch(" ".join(str(parameter.description).split()))
    assert parts is not None
    return parts


def plugin_of(node: Any) -> str | None:
    """The name of the `IXPELike` that made a node of a model, if one did."""
    return _parts(node)["plugin"] if isinstance(node, Parameter) else None


def note_of(parameter: Parameter) -> str:
    """Where the parameter's settings came from; empty for the defaults."""
    return _parts(parameter)["note"] or ""


def label(parameter: Parameter, plugin: str, note: str) -> None:
    """Write the plugin's name and the note into the description."""
    text = _parts(parameter)["text"] + (f"; {note}" if note else "")
    set_description(parameter, f"{text} [IXPELike {plugin}]")


def duplicate(parameter: Parameter, plugin: str, key: str) -> Parameter:
    """A copy outside any model, and unlinked. `Parameter.duplicate` would copy the model too."""
    low, high = parameter.bounds
    value = float(parameter.value)
    twin = Parameter(
        f"{plugin}_{key}",
        value,
        None if low is None else min(low, value),
        None if high is None else max(high, value),
        desc=parameter.description,
        free=was_free_before_link(parameter)
        if parameter.has_auxiliary_variable
        else parameter.free,
    )
    twin.prior = copy.deepcopy(parameter.prior)
    label(twin, plugin, note_of(parameter))
    return twin


def settings_of(parameter: Parameter) -> tuple[Any, ...]:
    """All that a user can change, in a form that can be compared. The value comes first."""
    prior = parameter.prior
    shape = prior and (prior.name, *(float(p.value) for p in prior.parameters.values()))
    return float(parameter.value), parameter.free, parameter.bounds, shape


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
