"""A plugin's nuisance parameters, and how they meet a model that already holds some."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from astromodels import Parameter, Uniform_prior

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.likelihood.nuisance_parameter import change, duplicate, plugin_of, settings_of

_stored_value = attrgetter("_internal_value")
_link = attrgetter("_aux_variable")
# Marks on astromodels objects. They are lost when a model is cloned or saved, as they should be.
_OWNER, _BINDING, _SHELF = "ixpe_owner", "ixpe_binding", "ixpe_shelf"


@dataclass(eq=False)
class _Binding:
    """One `set_model`. Plugins of one analysis are all bound before any is evaluated."""

    was_evaluated: bool = False


class Nuisance:
    """The parameters by short key; in a model they are `<plugin>_<key>`.

    3ML overwrites a model's parameter with the plugin's of the same name. So that a loaded or
    cloned model keeps its values, and so that each of several models keeps its own best fit, the
    plugin takes over the model's parameter objects instead. What the user has set on the plugin
    since its last fit still wins, and another plugin's parameters are never taken over.

    Parameters
    ----------
    asked : iterable of str
        Keys whose settings are the user's from the start.
    parent : str, optional
        For a simulated plugin, the name under which its parameters may be in a model.
    """

    def __init__(
        self,
        name: str,
        parameters: dict[str, Parameter],
        asked: Iterable[str] = (),
        parent: str | None = None,
    ) -> None:
        self._name, self._parent = name, parent
        self._defaults = parameters
        self._by_key = {key: duplicate(p, name, key) for key, p in parameters.items()}
        self._pending = set(asked)
        self._token, self._binding = object(), _Binding()
        self._claim()
        self._unbound: dict[str, Any] | None = self._settings()

    def _settings(self) -> dict[str, Any]:
        return {key: settings_of(parameter) for key, parameter in self._by_key.items()}

    def _claim(self) -> None:
        self._parameters = list(self._by_key.values())
        for parameter in self._parameters:
            vars(parameter).setdefault(_OWNER, self._token)
            vars(parameter)[_BINDING] = self._binding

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
            or self._defaults[key].free
            or parameter.value != self._defaults[key].value
            or (model is not None and parameter.name in model)
        }

    def set(self, key: str, value: float | None, free: bool, bounds: Any = None) -> None:
        """Change a parameter's value, freedom and bounds; new bounds bring a uniform prior."""
        parameter = self._by_key[key]
        change(parameter, value, free, bounds or parameter.bounds)
        if bounds is not None:
            parameter.prior = Uniform_prior(lower_bound=bounds[0], upper_bound=bounds[1])
        self._pending.add(key)

    def values(self, keys: Iterable[str]) -> list[float]:
        """The current values."""
        return [float(self._by_key[key].value) for key in keys]

    def state(self) -> list[float]:
        """Changes whenever any value does."""
        if any(map(_link, self._parameters)):
            return self.values(self._by_key)
        return list(map(_stored_value, self._parameters))

    def inherit(self, parent: "Nuisance", keys: Iterable[str]) -> None:
        """Start from another plugin's values and settings."""
        for key in keys:
            self._by_key[key] = duplicate(parent[key], self._name, key)
        self._claim()
        self._unbound = self._settings()

    def join(self, model: Any) -> None:
        """Settle which objects stand for the parameters in this model."""
        if self._unbound is not None:
            self._pending |= {
                key for key, now in self._settings().items() if now != self._unbound[key]
            }
        self._unbound, self._binding = None, _Binding()
        shelf = vars(model).setdefault(_SHELF, {})
        for name, parameter in list(shelf.items()):
            if plugin_of(parameter) in (self._name, self._parent):
                del shelf[name]
                if name not in model:
                    model.add_external_parameter(parameter)
        present = [node for node in model._get_children() if plugin_of(node)]
        names = {plugin_of(node) for node in present}
        # Goodness of fit gives a simulated plugin a clone of its parent's model. Were the parent's
        # parameters left unused there, they would lose their settings and links.
        alias = self._parent if self._parent in names and self._name not in names else self._name
        usable = {
            node.name: node
            for node in present
            if plugin_of(node) == alias
            and (alias != self._name or vars(node).get(_OWNER) in (None, self._token))
        }
        for key in self._by_key:
            self._by_key[key] = self._counterpart(key, usable.get(f"{alias}_{key}"), bool(usable))
        self._pending.clear()
        self._claim()
        self._clear_away(model, present, alias)

    def _counterpart(self, key: str, theirs: Parameter | None, model_knows_us: bool) -> Parameter:
        mine, is_pending = self._by_key[key], key in self._pending
        if theirs is None:
            # A model that was fitted without a correction goes on without it.
            source = self._defaults[key] if model_knows_us and not is_pending else mine
            if source.has_auxiliary_variable:
                warn(
                    f"The link on {mine.name} belongs to another model. Link it again in this one."
                )
            return mine if source is mine and mine.is_root else duplicate(source, self._name, key)
        if is_pending and theirs is not mine:
            value = None if mine.free and theirs.free else float(mine.value)
            change(theirs, value, mine.free or mine.has_auxiliary_variable, mine.bounds)
            theirs.prior = mine.prior
        return theirs

    def _clear_away(self, model: Any, present: list[Parameter], alias: str | None) -> None:
        """Take out the nuisance parameters of earlier analyses, which would spoil all errors.

        Those of other plugins are shelved, since 3ML may be about to give them this model too.
        """
        kept = {parameter.name for parameter in self._parameters}
        linked = model.linked_parameters.values()
        in_links = {id(end) for p in linked for end in (p, p.auxiliary_variable[0])}
        for node in present:
            binding = vars(node).get(_BINDING)
            if node.name in kept or id(node) in in_links:
                continue
            if plugin_of(node) == alias:
                model.remove_external_parameter(node.name)
            elif binding is None or binding.was_evaluated:
                model.remove_external_parameter(node.name)
                vars(model)[_SHELF][node.name] = node

    def note_evaluation(self) -> None:
        """Record that the analysis to which this binding belongs has begun."""
        self._binding.was_evaluated = True

    def check_fitted_by(self, model: Any) -> None:
        """Refuse a fit that would no longer vary the free parameters."""
        held = model._children
        for parameter in self._parameters:
            if (
                parameter._free
                and parameter._parent is not None
                and held.get(parameter._name) is not parameter
            ):
                raise IXPEError(
                    f"The model has since been given to another plugin, and no longer holds "
                    f"{self._name}'s nuisance parameters. Make a new JointLikelihood, or give each "
                    "analysis its own clone_model(model)."
                )

    def finish_fit(self, model: Any) -> None:
        """Settings are now the model's. Warn of what spoils the errors that 3ML reports."""
        self._pending.clear()
        idle = [
            node.name
            for node in model._get_children()
            if plugin_of(node)
            and node.free
            and not vars(node).get(_BINDING, _Binding()).was_evaluated
        ]
        if idle:
            warn(
                f"The model holds free parameters of a plugin that is not in this fit "
                f"({', '.join(idle)}), so the fit's errors are not valid. Remove them with "
                "model.remove_external_parameter."
            )
        # 3ML reads the covariance in the order of a clone, which puts all sources first.
        in_sources = [path.split(".")[0] in model.sources for path in model.free_parameters]
        if in_sources != sorted(in_sources, reverse=True):
            warn(
                "A source was added after the JointLikelihood was made, so 3ML attaches the errors "
                "in jl.results to the wrong parameters. Make a new JointLikelihood and fit again."
            )

    def follow_unpickled(self, model: Any) -> None:
        """Use the parameters of a model that was rebuilt by unpickling."""
        for key, loose in self._by_key.items():
            if loose.name in model:
                self._by_key[key] = model[loose.name]
            else:
                self._by_key[key] = duplicate(loose, self._name, key)
        self._claim()
