"""The nuisance parameters that stand in for a model's parameters in one observation.

Each is named after its plugin and the path of the parameter that it replaces, so a cloned or saved
model says by itself which observation has which.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astromodels import Log_uniform_prior, Model, Parameter

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.likelihood.corrections import make_parameter, with_prior
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.model.sources import sky_sources, source_of
from threeml_ixpe.model.view import ModelView, OwnParameter
from threeml_ixpe.plugin.binding import bindings_of, nuisance_in, plugin_of, settings_of
from threeml_ixpe.plugin.nuisance import Nuisance
from threeml_ixpe.private_api import (
    children_of,
    internal_bounds,
    internal_value,
    polarization_of,
    set_prior,
    to_internal,
)
from threeml_ixpe.typing import Array

_TETHER_DECADES = 1.5


def own_key(path: str) -> str:
    """Such as "own_src_main_Powerlaw_K"."""
    names = path.split(".")
    return "_".join(["own", *(n for n in names if n not in ("spectrum", "polarization"))])


def replaceable(model: Model) -> dict[str, Parameter]:
    """By key, the parameters of spectra and polarizations that no image depends on."""
    components = [own for source in sky_sources(model) for own in source.components.values()]
    places = [getattr(own, "spatial_shape", None) or own.position for own in sky_sources(model)]
    for component in components:
        pattern = PolarizationReader(polarization_of(component)).pattern
        places += pattern.inputs if pattern else ()
    of_images = set(map(id, Dependencies(places).parameters))
    return {
        own_key(parameter.path): parameter
        for parameter in Dependencies(components).parameters
        if not (id(parameter) in of_images or parameter.has_auxiliary_variable)
        if parameter.path in model
    }


def _default_for(shared: Parameter) -> Parameter:
    own = make_parameter(float(shared.value), shared.bounds, f"In place of {shared.path}", True)
    if shared.has_transformation() and None not in shared.bounds:
        set_prior(own, Log_uniform_prior(lower_bound=own.min_value, upper_bound=own.max_value))
    return with_prior(own)


def pass_on_priors(model: Model, nuisance: Nuisance) -> None:
    """To own parameters that have the default one. Users often set priors after a first fit."""
    for shared, own in pairs_of(model, nuisance):
        if shared.has_prior() and settings_of(own)[-1] == settings_of(_default_for(shared))[-1]:
            # Made anew, since the model's has units.
            values = {name: part.value for name, part in shared.prior.parameters.items()}
            set_prior(own, type(shared.prior)(**values))
            nuisance.remember()


class OwnChoices:
    """The parameters that one plugin was asked to have of its own.

    Attributes
    ----------
    paths : list of str
        Of those that a model has shown to exist.
    """

    def __init__(self, plugin: str, paths: Iterable[str] = ()) -> None:
        self._plugin, self.paths = plugin, list(paths)
        # A parameter gets its whole path only once its function is part of a source.
        self._awaited: list[Parameter | str] = []

    def add(self, parameters: Iterable[Parameter | str]) -> None:
        """They are checked against the next model."""
        parameters = list(parameters)
        for given in parameters or [None]:
            if not isinstance(given, Parameter | str):
                raise IXPEError(
                    "use_own_parameters takes parameters of the model or their paths, as in "
                    f"use_own_parameters(spectrum.K, spectrum.index); got {type(given).__name__}."
                )
        self._awaited += parameters

    def _check_awaited(self, model: Model, known: Mapping[str, Parameter]) -> None:
        paths, self._awaited = [getattr(own, "path", own) for own in self._awaited], []
        for path in paths:
            if path not in model or own_key(model[path].path) not in known:
                cause = (
                    "it is linked, or not a parameter of a spectrum or a polarization. For a "
                    "position, use pointing offsets or assign_to_source"
                    if path in model
                    else "the model has no such parameter. Check the path"
                )
                raise IXPEError(f"Plugin {self._plugin} cannot have its own {path}: {cause}.")
        self.paths = list(dict.fromkeys([*self.paths, *(model[path].path for path in paths)]))

    def inherited(self, plugin: str, model: Model | None, nuisance: Nuisance) -> "OwnChoices":
        """For a subset or a replica, with those that a saved model has brought along."""
        pairs = () if model is None else pairs_of(model, nuisance)
        twin = OwnChoices(plugin, dict.fromkeys([*self.paths, *(p.shared.path for p in pairs)]))
        twin._awaited = list(self._awaited)
        return twin

    def prepare(self, model: Model, nuisance: Nuisance) -> None:
        """Give the nuisance parameters the own ones that this model calls for."""
        known = replaceable(model)
        self._check_awaited(model, known)
        for path in self.paths:
            # 3ML takes a whole source out to test for it.
            if own_key(path) not in known and source_of(path) in model.sources:
                warn(
                    f"Plugin {self._plugin} was to have its own {path}, but this model has none "
                    "that it could replace. Call use_own_parameters with this model's parameters."
                )
        keys = [*map(own_key, self.paths), *nuisance.keys_held_by(model, known)]
        nuisance.set_own({key: _default_for(known[key]) for key in keys if key in known})


def pairs_of(model: Model, nuisance: Nuisance) -> tuple[OwnParameter, ...]:
    """For the plugin's view of the model."""
    known = replaceable(model) if nuisance.own_keys else {}
    if lost := [key for key in nuisance.own_keys if key not in known]:
        raise IXPEError(
            f"The parameter that {nuisance[lost[0]].name} stands for has been linked or taken out "
            "of the model. Make a new JointLikelihood or BayesianAnalysis."
        )
    pairs = tuple(OwnParameter(known[key], nuisance[key]) for key in nuisance.own_keys)
    followed = set(map(id, Dependencies(pair.own for pair in pairs).parameters))
    if circular := [pair.shared.path for pair in pairs if id(pair.shared) in followed]:
        raise IXPEError(
            f"A plugin that has its own {circular[0]} cannot link an own parameter to that. Link "
            "it to another plugin's own. For a factor on the flux: use_effective_area_correction."
        )
    return pairs


def views_in(model: Model) -> dict[str, ModelView]:
    """By plugin name, as far as a model with no plugins tells."""
    known, held = replaceable(model), children_of(model)
    return {
        name: ModelView(
            tuple(
                OwnParameter(shared, held[f"{name}_{key}"])
                for key, shared in known.items()
                if f"{name}_{key}" in held
            )
        )
        for name in dict.fromkeys(str(plugin_of(node)) for node in nuisance_in(model))
    }


@dataclass(frozen=True, eq=False)
class Tether:
    """A wide Gaussian that keeps a model's parameter near the mean of those that replace it.

    If all IXPE plugins have their own, nothing else may hold it, and a minimizer would lose all
    errors. It then ends on that mean, where it adds nothing to ln L and moves no other parameter.
    """

    shared: Parameter
    owns: list[Any]

    def mean(self) -> float:
        """As an internal value of `shared`."""
        return to_internal(self.shared, sum(own.value for own in self.owns) / len(self.owns))

    def residual(self) -> Array:
        """In units of the width, which leaves most of 3ML's samples within the bounds."""
        mean, (low, high) = self.mean(), internal_bounds(self.shared)
        reach = _TETHER_DECADES if self.shared.has_transformation() else 2 * np.hypot(mean, 1)
        return np.array([(internal_value(self.shared) - mean) / min(reach, (high - low) / 8)])


def tethers_of(model: Model, view: ModelView) -> Iterator[Tether]:
    """Those of one plugin's own parameters. Each plugin that has one adds an equal share of it."""
    held, names_by_binding = children_of(model), dict[int, list[str]]()
    for name, binding in bindings_of(model).items() if view.pairs else ():
        # A replica has a name of its own, and its parent's binding and parameters.
        if any(parameter in held for parameter in binding.starts):
            names_by_binding.setdefault(id(binding), []).append(name)
    for shared, own in view.pairs:
        key = own_key(shared.path)
        owns: list[Any] = [
            next((held[f"{name}_{key}"] for name in names if f"{name}_{key}" in held), None)
            for names in names_by_binding.values()
        ]
        is_idle = shared.free and None not in owns and any(other is own for other in owns)
        if is_idle and any(other.free for other in owns):
            yield Tether(shared, owns)
