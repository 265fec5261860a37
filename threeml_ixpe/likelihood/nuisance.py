"""Nuisance parameters, and how they meet a model that already holds some of the same name."""

import copy
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any
from uuid import uuid4

from astromodels import Gaussian, Parameter, Uniform_prior

from threeml_ixpe.errors import IXPEError

_stored_value = attrgetter("_internal_value")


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


def _signature(plugin: str) -> str:
    return f" [IXPELike {plugin}]"


def _duplicate(parameter: Parameter, plugin: str, key: str) -> Parameter:
    """A copy outside any model. `Parameter.duplicate` would copy the model with it."""
    twin = Parameter(
        f"{plugin}_{key}",
        float(parameter.value),
        *parameter.bounds,
        desc=parameter.description.split(" [IXPELike")[0] + _signature(plugin),
        free=parameter.free,
    )
    twin.prior = copy.copy(parameter.prior)
    return twin


def _settings(parameter: Parameter) -> tuple[Any, ...]:
    return parameter.free, parameter.bounds, None if parameter.free else float(parameter.value)


def _copy_settings(source: Parameter, target: Parameter) -> None:
    value = float(target.value if source.free and target.free else source.value)
    low, high = source.bounds
    if (low is not None and value < low) or (high is not None and value > high):
        value = float(source.value)
    target.bounds = (None, None)
    target.value = value
    target.bounds, target.free, target.prior = source.bounds, source.free, source.prior


class Nuisance:
    """A plugin's nuisance parameters, by short key; in a model they are `<plugin>_<key>`.

    3ML overwrites a model's parameter with the plugin's of the same name. So that a loaded or
    cloned model keeps its values, and so that `compute_TS` leaves the best fit alone, the plugin
    takes over the model's own parameter objects instead. Settings that the user made on the plugin
    still win, and another plugin's parameters are never taken over.
    """

    def __init__(self, name: str, parameters: dict[str, Parameter], parent: str | None = None):
        self._name, self._parent = name, parent
        self._token = uuid4().hex
        self._by_key = {key: _duplicate(p, name, key) for key, p in parameters.items()}
        self._defaults = {key: _settings(parameter) for key, parameter in self._by_key.items()}
        self._claim()

    def _claim(self) -> None:
        for parameter in self._by_key.values():
            # The mark is lost when astromodels clones or saves a model, as it should be.
            vars(parameter).setdefault("ixpe_owner", self._token)
        self._parameters = list(self._by_key.values())

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_key)

    def __getitem__(self, key: str) -> Parameter:
        return self._by_key[key]

    def in_use(self, model: Any) -> dict[str, Parameter]:
        """By name, leaving out corrections that nobody has asked for, to keep the model short."""
        return {
            f"{self._name}_{key}": parameter
            for key, parameter in self._by_key.items()
            if parameter.free
            or _settings(parameter) != self._defaults[key]
            or (model is not None and parameter.name in model)
        }

    def set(self, key: str, value: float | None, free: bool, bounds: Any = None) -> None:
        """Change a parameter's value, freedom and bounds; new bounds bring a uniform prior."""
        parameter = self._by_key[key]
        low, high = bounds or parameter.bounds
        if not low < high or (value is not None and not low <= value <= high):
            raise IXPEError(f"{parameter.name} must lie between {low:g} and {high:g}; got {value}.")
        value = min(max(parameter.value, low), high) if value is None else value
        parameter.bounds = (None, None)
        parameter.value = value
        parameter.bounds, parameter.free = (low, high), free
        if bounds is not None:
            parameter.prior = Uniform_prior(lower_bound=low, upper_bound=high)

    def values(self, keys: Iterable[str]) -> list[float]:
        """The current values."""
        return [float(self._by_key[key].value) for key in keys]

    def state(self) -> list[float]:
        """Changes whenever any value does."""
        if any(map(attrgetter("_aux_variable"), self._parameters)):
            return self.values(self._by_key)
        return list(map(_stored_value, self._parameters))

    def inherit(self, parent: "Nuisance", keys: Iterable[str]) -> None:
        """Start from another plugin's values and settings."""
        for key in keys:
            self._by_key[key] = _duplicate(parent[key], self._name, key)
        self._claim()

    def join(self, model: Any) -> None:
        """Settle which objects stand for the parameters in this model."""
        for key, mine in self._by_key.items():
            own_name, parent_name = f"{self._name}_{key}", f"{self._parent}_{key}"
            if self._parent is not None and own_name not in model and parent_name in model:
                # Goodness of fit gives a simulated plugin a clone of its parent's model. Were the
                # parent's parameters left unused there, Minuit would fail on them.
                self._by_key[key] = model[parent_name]
                continue
            theirs = model[own_name] if own_name in model else None  # noqa: SIM401 - no dict
            if theirs is mine:
                continue
            owner = vars(theirs).get("ixpe_owner") if isinstance(theirs, Parameter) else "other"
            if theirs is not None and owner in (None, self._token):
                if owner is not None or _settings(mine) != self._defaults[key]:
                    _copy_settings(mine, theirs)
                self._by_key[key] = theirs
            elif not mine.is_root:
                self._by_key[key] = _duplicate(mine, self._name, key)
        self._claim()
        self._remove_leftovers(model)

    def _remove_leftovers(self, model: Any) -> None:
        """Drop what an earlier plugin of this name, with other detectors say, left in the model."""
        kept = {parameter.name for parameter in self._parameters}
        signatures = tuple(_signature(name) for name in (self._name, self._parent) if name)
        for node in model._get_children():
            if not isinstance(node, Parameter) or node.name in kept:
                continue
            # A parent's parameters are its own affair, unless they are merely clones.
            is_clone = "ixpe_owner" not in vars(node)
            if str(node.description).endswith(signatures if is_clone else signatures[0]):
                model.remove_external_parameter(node.name)

    def follow_unpickled(self, model: Any) -> None:
        """Use the parameters of a model that was rebuilt by unpickling."""
        for key, loose in self._by_key.items():
            if loose.name in model:
                self._by_key[key] = model[loose.name]
        self._claim()
