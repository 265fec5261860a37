"""Which plugins use a model, so that one analysis does not inherit another's free parameters.

3ML adds each plugin's nuisance parameters to the model and never takes them out. Left free in a
later fit, they make its covariance singular. Nor does 3ML tell a plugin which others share its
analysis; but it gives the model to all of them before it fits, and that is what is recorded here.
"""

import copy
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from astromodels import Model, Parameter

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.private_api import (
    children_of,
    detach,
    set_description,
    set_prior,
    was_free_before_link,
)

_DESCRIPTION = re.compile(
    r"(?P<text>.*?)(; (?P<note>(setting|aligned) [^;]*?))?( \[IXPELike (?P<plugin>\w+)\])?", re.S
)

# The idle constraint's sigma, as a share of a parameter's range: 3ML's samples must stay inside.
_WIDTH = 1 / 8
# A minimizer that takes differences moves two parameters at a time, and the rest by less than this.
_MOST_DIFFERENCED, _AT_REST_SIGMA = 2, 3e-3


# Copying, changing and labelling single nuisance parameters.
#
# A description is all of ours that survives cloning and saving. It names the plugin, and has a note
# on where the parameter's settings came from: "PSF blur; setting 5e1f09ab [IXPELike ixpe]".


def _parts(parameter: Parameter) -> re.Match[str]:
    return _parsed(str(parameter.description))


@lru_cache(1024)
def _parsed(description: str) -> re.Match[str]:
    # Saving a model breaks a long description into lines.
    parts = _DESCRIPTION.fullmatch(" ".join(description.split()))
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


def duplicate(parameter: Parameter, plugin: str, key: str, has_prior: bool = True) -> Parameter:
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
    twin.delta = max(twin.delta, parameter.delta)
    set_prior(twin, copy.deepcopy(parameter.prior) if has_prior else None)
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


@dataclass(eq=False)
class ModelBinding:
    """One plugin's use of one model.

    Attributes
    ----------
    plugin_id : str or None
        None for the parameters of a loaded or cloned model that no plugin has taken yet.
    awaits_fit : bool
        Whether the plugin was given the model after their last fit.
    was_fitted : bool
    was_named : bool
        Whether a warning has said that its parameters are idle in another's fit.
    starts : dict
        By name, each nuisance parameter's value and width when the plugin was given the model, or
        when a fit of it ended.
    set_aside : dict
        The parameters, by name, that have left the model until the plugin returns.
    """

    plugin_id: str | None = None
    awaits_fit: bool = False
    was_fitted: bool = False
    was_named: bool = False
    starts: dict[str, tuple[float, float]] = field(default_factory=dict)
    set_aside: dict[str, Parameter] = field(default_factory=dict)

    def start_from(self, parameters: Iterable[Parameter]) -> None:
        """Record their `starts`."""
        for parameter in parameters:
            low, high = parameter.bounds
            span = 1.0 if low is None or high is None else high - low
            self.starts[parameter.name] = float(parameter.value), _WIDTH * span

    def _moves(self, model: Model) -> list[float] | None:
        """The free parameters' distances from `starts`, in widths; None if many have left them."""
        held, moves, n_away = children_of(model), [], 0
        for name, (start, width) in self.starts.items():
            if name in held and held[name].free:
                moves.append((held[name].value - start) / width)
                n_away += abs(moves[-1]) > _AT_REST_SIGMA
                if n_away > _MOST_DIFFERENCED:
                    return None
        return moves

    def is_at_start(self, model: Model) -> bool:
        """Whether no fit has taken the parameters away from `starts`."""
        return self._moves(model) is not None

    def log_constraint(self, model: Model) -> float:
        """A wide Gaussian around `starts`, which ends where a fit has left them."""
        return -0.5 * sum(move**2 for move in self._moves(model) or ())


def bindings_of(model: Model) -> dict[str, ModelBinding]:
    """By plugin name. They live in the model, but a clone or a loaded model starts with none."""
    bindings: dict[str, ModelBinding] = vars(model).setdefault("_ixpe_bindings", {})
    return bindings


def idle_constraint(own: ModelBinding, model: Model) -> float:
    """What a plugin adds to ln L for minimizers, in case another plugin is not in its fit.

    Two analyses that are made of one model before either is run look to their plugins just like
    one analysis of both. The absent plugin's parameters then need a curvature, or all errors are
    lost. So each plugin adds the others' constraints, and takes off its own once for each of
    them: in a joint fit the sum is zero.
    """
    if len(bindings := bindings_of(model)) < 2:
        return 0.0
    present = {other for other in bindings.values() if other.starts and not other.set_aside}
    if own not in present:
        return 0.0
    ordered = [other for other in dict.fromkeys(bindings.values()) if other in present]
    total = sum(other.log_constraint(model) for other in ordered)
    return total - len(ordered) * own.log_constraint(model)


def nuisance_in(model: Model) -> list[Parameter]:
    """The nuisance parameters of all IXPE plugins that the model holds."""
    return [node for node in children_of(model).values() if plugin_of(node)]


def unlinked_nuisance_in(model: Model) -> list[Parameter]:
    """Those that are at neither end of a link."""
    linked = model.linked_parameters.values()
    in_links = {id(end) for link in linked for end in (link, link.auxiliary_variable[0])}
    return [node for node in nuisance_in(model) if id(node) not in in_links]


def binding_of(parameter: Parameter, model: Model) -> ModelBinding:
    """That of the plugin to which a model's nuisance parameter belongs."""
    return bindings_of(model).setdefault(str(plugin_of(parameter)), ModelBinding())


def set_aside(parameter: Parameter, model: Model) -> None:
    """Take a nuisance parameter out of the model, and keep it for its plugin's return."""
    detach(parameter)
    binding_of(parameter, model).set_aside[parameter.name] = parameter


def bring_back(binding: ModelBinding, model: Model) -> None:
    """Return to the model what was set aside."""
    for name in list(binding.set_aside):
        parameter = binding.set_aside.pop(name)
        if name not in model:
            model.add_external_parameter(parameter)
