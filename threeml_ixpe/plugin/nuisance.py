"""A plugin's nuisance parameters, and the rule by which they meet a model.

1. What is set on a plugin holds for its model and for every model that it is given later.
2. Each model keeps parameters of its own, with their fitted values and later edits, also when it
   is cloned or saved; a model that has none starts from the plugin's settings and last values.
3. A new plugin starts afresh, except from a cloned or loaded model.
"""

import copy
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from astromodels import Model, Parameter

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.likelihood.corrections import with_prior
from threeml_ixpe.log_filters import expect_again
from threeml_ixpe.plugin.binding import (
    ModelBinding,
    binding_of,
    bindings_of,
    bring_back,
    change,
    duplicate,
    label,
    note_of,
    nuisance_in,
    plugin_of,
    set_aside,
    settings_of,
    unlinked_nuisance_in,
)
from threeml_ixpe.private_api import children_of, internal_value


class Nuisance(Mapping[str, Parameter]):
    """The parameters by short key; in a model they are `<plugin>_<key>`.

    3ML overwrites a model's parameter with the plugin's of the same name, so the plugin takes over
    the model's parameter objects first. Each setting has a serial, which the parameters that got it
    carry in their description. A model that lacks the serial predates the setting and gets it; one
    that has it, a clone too, differs from the setting only by later fits and edits.

    Parameters
    ----------
    chosen : iterable of str
        Keys whose defaults are the user's own settings.
    has_priors : bool
        Copying those is slow, and a plugin that is made for one fit needs none.

    Attributes
    ----------
    model : Model or None
    binding : ModelBinding
    own_keys : list of str
        Of those that replace parameters of the model. They come and go with it.
    """

    def __init__(
        self,
        name: str,
        defaults: dict[str, Parameter],
        chosen: Iterable[str] = (),
        has_priors: bool = True,
    ):
        self._name, self._id, self._defaults = name, uuid.uuid4().hex, defaults
        self._parent: tuple[str, str] | None = None
        self._has_priors = has_priors
        self._by_key = {key: self._default(key) for key in defaults}
        self._settings: dict[str, Parameter] = {}
        self.own_keys: list[str] = []
        self._seen: dict[str, tuple[Any, ...]] = {}
        self.model: Model = None
        self.binding = ModelBinding(self._id)
        self.remember()
        for key in chosen:
            # The same options give the same serial, so a saved model keeps its later edits.
            self._record(key, f"{zlib.crc32(repr(settings_of(defaults[key])).encode()):08x}")

    def __getitem__(self, key: str) -> Parameter:
        return self._by_key[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_key)

    def __len__(self) -> int:
        return len(self._by_key)

    def in_use(self) -> dict[str, Parameter]:
        """By name, leaving out corrections that nobody has asked for, to keep the model short."""
        return {
            f"{self._name}_{key}": parameter
            for key, parameter in self._by_key.items()
            if parameter.free
            or self._defaults[key].free
            or parameter.value != self._defaults[key].value
            or key in self._settings
            or self._is_held(parameter)
        }

    def _is_held(self, parameter: Parameter) -> bool:
        return self.model is not None and children_of(self.model).get(parameter.name) is parameter

    def left_out(self) -> list[str]:
        """The keys of free parameters that the model lacks, although it was set up for a fit."""
        if self.model is None:
            return []
        held = children_of(self.model)
        missing = [k for k, p in self._by_key.items() if p.free and held.get(p.name) is not p]
        is_set_up = missing and (
            self.binding.was_fitted
            or self.binding.set_aside
            or any(parameter.free and not parameter.is_root for parameter in self._by_key.values())
        )
        return missing if is_set_up else []

    def missing_from(self, model: Model) -> str | None:
        """The name of a parameter that every fit of the plugin has, if the model lacks one."""
        held = self._held_by(model)
        missing = (key for key, own in self._defaults.items() if own.free and key not in held)
        return next((self[key].name for key in missing), None)

    @property
    def owner_names(self) -> list[str]:
        """Of the plugins whose parameters it may use: its own, and a replica's parent's."""
        return [*(self._parent or ())[:1], self._name]

    def never_fitted(self) -> list[str]:
        """Those of `left_out` that were freed after the model's fit, and not just set aside."""
        return [key for key in self.left_out() if self[key].name not in self.binding.set_aside]

    # Settings

    def set(
        self, key: str, value: float | None, free: bool, bounds: Any = None, prior: Any = None
    ) -> None:
        """Change a parameter, in the current model and in all that follow."""
        parameter = self._by_key[key]
        change(parameter, value, free, bounds or parameter.bounds)
        if prior is not None:
            parameter.prior = prior
        self._record(key)
        self._install(parameter)
        if self.binding.starts:
            self.binding.start_from([parameter])

    def replace(self, parameters: Mapping[str, Parameter]) -> None:
        """Use these objects, by their full names; that counts as a setting."""
        keys = {f"{self._name}_{key}": key for key in self._by_key}
        keys |= {parameter.name: key for key, parameter in self._by_key.items()}
        for name, given in parameters.items():
            if name not in keys or not isinstance(given, Parameter):
                raise IXPEError(
                    f"Plugin {self._name} takes astromodels Parameters under the names "
                    f"{', '.join(keys)}; got a {type(given).__name__} under {name!r}."
                )
            if given.name != name and given is not self._by_key[keys[name]]:
                raise IXPEError(
                    f"The parameter given as {name} is named {given.name}, and a model knows it by "
                    "that name alone. Rename it, or use model.link to tie two parameters."
                )
        for name, given in parameters.items():
            key, old = keys[name], self._by_key[keys[name]]
            if given is not old:
                owner = str(plugin_of(old))
                new = self._by_key[key] = given if given.is_root else duplicate(given, owner, key)
                if not new.has_prior():
                    new.prior = copy.deepcopy(old.prior)
                label(new, owner, "")
                if self._is_held(old):
                    _swap(old, new, self.model)
                elif old.name in self.binding.set_aside:
                    self.binding.set_aside[old.name] = new
            self._record(key)
            self._install(self._by_key[key])

    def set_own(self, defaults: Mapping[str, Parameter]) -> None:
        """Let these be the `own_keys`. Those that stay keep their parameters."""
        gone, self.own_keys = set(self.own_keys) - defaults.keys(), list(defaults)
        self._defaults = {k: p for k, p in {**self._defaults, **defaults}.items() if k not in gone}
        self._by_key = {key: self._by_key.get(key) or self._default(key) for key in self._defaults}
        self._settings = {k: p for k, p in self._settings.items() if k not in gone}
        self._seen = {key: settings_of(self[key]) for key in defaults} | self._seen

    def install_own(self) -> None:
        """For an analysis that already exists."""
        for key in self.own_keys:
            self._install(self[key])

    def is_set(self, key: str) -> bool:
        """Whether the user has set this parameter on the plugin."""
        return key in self._settings

    def _record(self, key: str, serial: str | None = None) -> None:
        parameter = self._by_key[key]
        label(parameter, str(plugin_of(parameter)), f"setting {serial or uuid.uuid4().hex[:8]}")
        self._settings[key] = duplicate(parameter, self._name, key)
        self._seen[key] = settings_of(parameter)

    def _install(self, parameter: Parameter) -> None:
        """Put it where an analysis that already exists will find it."""
        if self.model is None or parameter.name in self.model:
            return
        if self.binding.set_aside:
            self.binding.set_aside[parameter.name] = parameter
        elif bindings_of(self.model).get(self._name) is self.binding:
            self.model.add_external_parameter(parameter)

    def remember(self) -> None:
        """Take the parameters' present settings as no edits of the user's."""
        self._seen = {key: settings_of(parameter) for key, parameter in self._by_key.items()}

    def _is_loose(self, parameter: Parameter) -> bool:
        """Whether it belongs to no model."""
        return bool(parameter.is_root) and parameter.name not in self.binding.set_aside

    def _record_edits(self) -> None:
        """Take in what the user has changed in `nuisance_parameters` since the last model came."""
        for key, parameter in self._by_key.items():
            before, now = self._seen[key], settings_of(parameter)
            if now == before or parameter.has_auxiliary_variable:
                continue
            if self._is_loose(parameter):
                self._record(key)
            elif key in self._settings and not (parameter.free and now[1:] == before[1:]):
                # The serial stays, so the edit passes to new models and to no earlier one.
                self._settings[key] = duplicate(parameter, self._name, key)

    def set_automatically(self, key: str, value: float, note: str) -> None:
        """Fix a value for the current model alone; that is no setting of the user's."""
        parameter = self._by_key[key]
        change(parameter, value, False, parameter.bounds)
        label(parameter, str(plugin_of(parameter)), note)
        self._seen[key] = settings_of(parameter)

    # Other plugins

    def inherit(self, parent: "Nuisance", keys: Iterable[str], *, shares_models: bool) -> None:
        """Start from another plugin's parameters and settings.

        With `shares_models`, use the parent's parameters in a model that holds them. Goodness of
        fit gives a simulated plugin a clone of its parent's model, with their edits and links.
        """
        # The parent's settings stand in for those made anew from the same options.
        self._settings = {}
        self.set_own({key: parent._defaults[key] for key in parent.own_keys})
        for key in [*keys, *parent.own_keys]:
            self._by_key[key] = duplicate(parent[key], self._name, key, self._has_priors)
            if key in parent._settings:
                self._settings[key] = duplicate(parent[key], self._name, key, self._has_priors)
            # Without priors, each missing one would look like an edit.
            if self._has_priors and parent._is_loose(parent[key]):
                # So that an edit of the parent's which is not yet recorded passes on as one.
                self._seen[key] = parent._seen[key]
            else:
                self._seen[key] = settings_of(self._by_key[key])
        self._parent = (parent._name, parent._id) if shares_models else None

    def without(self, keys: Iterable[str]) -> "Nuisance":
        """A read-only copy in which these keys were never set."""
        twin = copy.copy(self)
        twin._by_key = self._by_key | {key: self._default(key) for key in keys}
        twin._settings = {k: p for k, p in self._settings.items() if twin[k] is self[k]}
        twin.remember()
        return twin

    def as_held_by(self, model: Model, own_keys: Collection[str]) -> "Nuisance":
        """A read-only copy with the parameters of an earlier model, as they are there.

        `own_keys` are all that the model could have.
        """
        held, twin = self._held_or_set_aside(model, [*self, *own_keys]), copy.copy(self)
        twin.set_own({key: held[key] for key in own_keys if key in held})
        twin.model, twin.binding, twin._settings = model, ModelBinding(), {}
        twin._by_key = {key: held.get(key) or twin._default(key) for key in twin}
        twin.remember()
        return twin

    # Models

    def _default(self, key: str) -> Parameter:
        default = with_prior(self._defaults[key]) if self._has_priors else self._defaults[key]
        return duplicate(default, self._name, key, self._has_priors)

    def _own_binding(self, model: Model) -> ModelBinding | None:
        """None if another plugin of this name has used the model."""
        binding = bindings_of(model).get(self._name, ModelBinding())
        allowed = (None, self._id, self._parent and self._parent[1])
        return binding if binding.plugin_id in allowed else None

    def _take_binding(self, model: Model) -> ModelBinding:
        """Its own, or else that of the parent whose parameters it will use."""
        bindings, names = bindings_of(model), set(map(plugin_of, nuisance_in(model)))
        binding, owner_id = self._own_binding(model) or ModelBinding(), self._id
        if self._parent and self._parent[0] in names | bindings.keys():
            binding, owner_id = (
                bindings.setdefault(self._parent[0], ModelBinding()),
                self._parent[1],
            )
        binding.plugin_id = binding.plugin_id or owner_id
        bring_back(binding, model)
        return binding

    def _held_by(self, model: Model, keys: Collection[str] | None = None) -> dict[str, Parameter]:
        owners = [self._parent[0]] if self._parent else []
        owners += [self._name] if self._own_binding(model) else []
        held = children_of(model)
        return {
            key: node
            for owner in owners
            for key in (self if keys is None else keys)
            if plugin_of(node := held.get(f"{owner}_{key}")) == owner
        }

    def _held_or_set_aside(self, model: Model, keys: Collection[str]) -> dict[str, Parameter]:
        aside = (self._own_binding(model) or ModelBinding()).set_aside
        found = {key: aside[name] for key in keys if (name := f"{self._name}_{key}") in aside}
        return self._held_by(model, keys) | found

    def keys_held_by(self, model: Model, keys: Collection[str]) -> list[str]:
        """Those of some keys for which the model has a parameter that the plugin would take."""
        return list(self._held_or_set_aside(model, keys))

    def join(self, model: Model) -> None:
        """Settle which objects stand for the parameters in this model."""
        self._record_edits()
        binding = self._take_binding(model)
        binding.was_fitted |= not binding.is_at_start(model)
        held = self._held_by(model)
        for key in self._by_key:
            if key in held:
                self._by_key[key] = self._updated(key, held[key], binding.was_fitted)
            elif model is not self.model:
                self._by_key[key] = self._stand_in(key, bool(held))
        binding.awaits_fit, binding.was_named = True, False
        self.model, self.binding, bindings_of(model)[self._name] = model, binding, binding
        self._clear_away(model)
        self.remember()
        binding.start_from(self.values())
        expect_again(own.name for own in self.in_use().values() if self._is_held(own))

    def _updated(self, key: str, held: Parameter, was_fitted: bool) -> Parameter:
        setting = self._settings.get(key)
        if setting is None or note_of(setting) == note_of(held):
            return held
        before = settings_of(held)
        stays_free = setting.free and held.free
        change(held, None if stays_free else setting.value, setting.free, setting.bounds)
        held.prior = copy.deepcopy(setting.prior)
        label(held, str(plugin_of(held)), note_of(setting))
        if was_fitted and settings_of(held)[:3] != before[:3]:
            warn(
                f"{held.name} was set on the plugin after this model was fitted, and now holds for "
                "it too. Fit it again before you compare it with another."
            )
        return held

    def _stand_in(self, key: str, model_has_others: bool) -> Parameter:
        """For a parameter that the model lacks."""
        current, setting = self._by_key[key], self._settings.get(key)
        if current.has_auxiliary_variable and not model_has_others:
            warn(f"The link on {current.name} belongs to another model. Link it again in this one.")
        if self._is_loose(current) and (setting is not None or not model_has_others):
            return current
        if setting is None:
            return self._default(key) if model_has_others else duplicate(current, self._name, key)
        made = duplicate(setting, self._name, key)
        if made.free and current.free and not model_has_others:
            made.value = float(np.clip(current.value, *made.bounds))
        return made

    def _clear_away(self, model: Model) -> None:
        """Take out the nuisance parameters of earlier analyses."""
        mine = {parameter.name: parameter for parameter in self._by_key.values()}
        for node in nuisance_in(model):
            if node.name in mine and mine[node.name] is not node:
                _swap(node, mine[node.name], model)
        for other in bindings_of(model).values():
            # A fit that was interrupted, or is one's own, leaves no other trace.
            if other is not self.binding and not other.is_at_start(model):
                other.awaits_fit, other.was_fitted = False, True
            other.start_from(node for node in nuisance_in(model) if node.name in other.starts)
        for node in unlinked_nuisance_in(model):
            if node.name in mine:
                continue
            if plugin_of(node) == self._name:
                model.remove_external_parameter(node.name)
            elif not binding_of(node, model).awaits_fit:
                set_aside(node, model)

    def leave_model(self) -> None:
        """Take the parameters out of the model, for a plugin that is excluded from the fit."""
        for node in [] if self.model is None else unlinked_nuisance_in(self.model):
            if any(node is parameter for parameter in self._by_key.values()):
                set_aside(node, self.model)

    def return_to_model(self) -> None:
        """Undo `leave_model`."""
        if self.model is not None:
            bring_back(self.binding, self.model)
            for parameter in self.in_use().values():
                self._install(parameter)

    def note_fit(self) -> None:
        """Record that a fit or a chain of the model has ended."""
        # A scan of one's own, after a bare set_model, has none of the parameters in the model.
        if all(self._is_held(parameter) for parameter in self.values() if parameter.free):
            if not self.binding.is_at_start(self.model):
                self.binding.start_from(self.values())
            self.binding.awaits_fit, self.binding.was_fitted = False, True

    def free_values(self) -> dict[str, float]:
        """Of the sources' free parameters by path, and of its own by key."""
        free = [p for p in self.model.free_parameters.values() if not plugin_of(p)]
        return {p.path: internal_value(p) for p in free} | {
            key: internal_value(p) for key, p in self.items() if p.free
        }

    def follow_unpickled(self) -> None:
        """Use the parameters of a model that was rebuilt by unpickling."""
        if self.model is None:
            return
        for key, loose in self._by_key.items():
            if loose.name in self.model and not loose.is_root:
                self._by_key[key] = self.model[loose.name]
            elif not loose.is_root:
                self._by_key[key] = duplicate(loose, self._name, key)
        bindings_of(self.model).setdefault(self._name, self.binding)


def _swap(old: Parameter, new: Parameter, model: Model) -> None:
    """Put one parameter in another's place, also as the variable of links."""
    followers = [p for p in model.linked_parameters.values() if p.auxiliary_variable[0] is old]
    model.remove_external_parameter(old.name)
    model.add_external_parameter(new)
    for follower in followers:
        law = follower.auxiliary_variable[1]
        follower.remove_auxiliary_variable()
        follower.add_auxiliary_variable(new, law)
