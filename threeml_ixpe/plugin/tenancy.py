"""Which plugins use a model, so that one analysis does not inherit another's free parameters.

3ML adds each plugin's nuisance parameters to the model and never takes them out. Left free in a
later fit, they make its covariance singular. Nor does 3ML tell a plugin which others share its
analysis; but it gives the model to all of them before it fits, and that is what is recorded here.
"""

import weakref
from dataclasses import dataclass, field
from types import FrameType

from astromodels import Model, Parameter

from threeml_ixpe.log_filters import drop_when
from threeml_ixpe.plugin.parameters import plugin_of
from threeml_ixpe.private_api import children_of, detach


@dataclass(eq=False)
class Tenancy:
    """One plugin's use of one model.

    Attributes
    ----------
    plugin_id : str or None
        None for the parameters of a loaded or cloned model that no plugin has taken yet.
    awaits_fit : bool
        Whether the plugin was given the model after their last fit.
    was_fitted : bool
    evaluations : int
    set_aside : dict
        The parameters, by name, that have left the model until the plugin returns.
    """

    plugin_id: str | None = None
    awaits_fit: bool = False
    was_fitted: bool = False
    evaluations: int = 0
    set_aside: dict[str, Parameter] = field(default_factory=dict)


# By id, since astromodels calls different models equal.
_TENANCIES: dict[int, dict[str, Tenancy]] = {}


def tenancies_of(model: Model) -> dict[str, Tenancy]:
    """By plugin name. A clone or a loaded model starts with none."""
    if id(model) not in _TENANCIES:
        _TENANCIES[id(model)] = {}
        weakref.finalize(model, _TENANCIES.pop, id(model))
    return _TENANCIES[id(model)]


def nuisance_in(model: Model) -> list[Parameter]:
    """The nuisance parameters of all IXPE plugins that the model holds."""
    return [node for node in children_of(model).values() if plugin_of(node)]


def unlinked_nuisance_in(model: Model) -> list[Parameter]:
    """Those that are at neither end of a link."""
    linked = model.linked_parameters.values()
    in_links = {id(end) for each in linked for end in (each, each.auxiliary_variable[0])}
    return [node for node in nuisance_in(model) if id(node) not in in_links]


def tenancy_of(parameter: Parameter, model: Model) -> Tenancy:
    """That of the plugin to which a model's nuisance parameter belongs."""
    return tenancies_of(model).setdefault(str(plugin_of(parameter)), Tenancy())


def set_aside(parameter: Parameter, model: Model) -> None:
    """Take a nuisance parameter out of the model, and keep it for its plugin's return."""
    # With its parent, the parameter would keep the model alive for as long as this record.
    detach(parameter)
    tenancy_of(parameter, model).set_aside[parameter.name] = parameter


def bring_back(tenancy: Tenancy, model: Model) -> None:
    """Return to the model what was set aside."""
    for name in list(tenancy.set_aside):
        parameter = tenancy.set_aside.pop(name)
        if name not in model:
            model.add_external_parameter(parameter)


def _is_added_again(call: FrameType) -> bool:
    parameter, model = call.f_locals.get("parameter"), call.f_locals.get("self")
    return bool(plugin_of(parameter)) and any(each is parameter for each in nuisance_in(model))


# 3ML adds the nuisance parameters for each new analysis, also to a model that has the same objects.
drop_when("astromodels.core.model", "Overwriting it", _is_added_again)
