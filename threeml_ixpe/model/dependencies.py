"""What a piece of a model depends on, and its value at other times or phases.

`Model.__eq__` can call different models equal, so changes are found from the stored values.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from operator import is_not
from typing import Any, TypeAlias

import numpy as np
from astromodels import GenericFunction, IndependentVariable, Model, Parameter, SpectralComponent
from astromodels.core.node_type import NodeBase
from astromodels.core.parameter import ParameterBase
from astromodels.core.polarization import Polarization
from astromodels.core.property import FunctionProperty
from astromodels.functions.function import CompositeFunction, Function

from threeml_ixpe.private_api import (
    children_of,
    internal_value,
    link_of,
    parent_of,
    set_internal_value,
    set_silently,
)
from threeml_ixpe.typing import Array

# Values of independent variables, by name, in arrays of one length.
VariableSamples: TypeAlias = Mapping[str, Array]

_HOLDABLE = Function, ParameterBase, Polarization, SpectralComponent


def descendants(node: Any) -> Iterator[Any]:
    """A node and everything below it in the model's tree."""
    yield node
    for child in children_of(node).values():
        yield from descendants(child)


def _is_holdable(value: Any) -> bool:
    return isinstance(value, _HOLDABLE)


def _holdings(node: Any) -> Iterator[tuple[dict[str, Any], list[Any]]]:
    """The dictionaries in which a node keeps other nodes, each with those nodes.

    A function may hold others in any attribute, outside the model's tree, as `GenericFunction`
    does. A parameter's only input is its link, and its prior is none.
    """
    if isinstance(node, ParameterBase | FunctionProperty):
        return
    held: list[Any] = []
    for value in vars(node).values():
        if value is children_of(node):
            yield value, list(value.values())
        elif isinstance(value, dict):
            yield value, list(filter(_is_holdable, value.values()))
        elif value is not parent_of(node):
            held += filter(_is_holdable, value if isinstance(value, list | tuple) else [value])
    yield vars(node), held


def _reachable(nodes: Iterable[Any]) -> list[Any]:
    found: dict[int, Any] = {}
    pending = list(nodes)
    while pending:
        node = pending.pop()
        if id(node) in found:
            continue
        found[id(node)] = node
        if isinstance(node, Parameter) and node.has_auxiliary_variable:
            pending.extend(node.auxiliary_variable)
        for _, held in _holdings(node):
            pending.extend(held)
    return list(found.values())


def outside_inputs(function: Function) -> list[Any]:
    """The functions and parameters that a function holds, other than its own parts."""
    own = {id(parameter) for parameter in function.parameters.values()}
    parts = function.functions if isinstance(function, CompositeFunction) else [function]
    return [
        node
        for part in parts
        for _, held in _holdings(part)
        for node in held
        if id(node) not in own
    ]


class Dependencies:
    """Every parameter, property and variable that some nodes depend on, links followed."""

    def __init__(self, nodes: Iterable[Any]) -> None:
        self._inputs = [
            node for node in _reachable(nodes) if isinstance(node, ParameterBase | FunctionProperty)
        ]
        self.properties = [node for node in self._inputs if isinstance(node, FunctionProperty)]
        self.parameters = [node for node in self._inputs if isinstance(node, Parameter)]
        self.variables = {n.name: n for n in self._inputs if isinstance(n, IndependentVariable)}

    def state(self) -> list[Any]:
        """The current values; equal states give equal results."""
        return list(map(internal_value, self._inputs))

    def any_free(self) -> bool:
        """Whether a fit would vary any of them."""
        return any(parameter.free for parameter in self.parameters)

    def varies_with(self, names: Iterable[str]) -> bool:
        """Whether any of the named independent variables is among them."""
        return any(name in self.variables for name in names)

    @contextmanager
    def moved_to(self, samples: VariableSamples, index: int) -> Iterator[None]:
        """Set the variables to their values at one sample, then put them back."""
        moved = [(v, internal_value(v)) for name, v in self.variables.items() if name in samples]
        try:
            for variable, _ in moved:
                # Past the setter, whose bounds are for the user's own use of the variable.
                set_silently(variable, float(samples[variable.name][index]))
            yield
        finally:
            for variable, value in moved:
                set_silently(variable, value)


class ModelStructure:
    """Notices sources, functions and links that are added, removed or replaced."""

    def __init__(self, model: Model, others: Iterable[Any]) -> None:
        nodes = _reachable([*model.sources.values(), *others])
        self._parameters = [node for node in nodes if isinstance(node, Parameter)]
        # Those that may grow. Attributes are left out, since a function may keep a cache there.
        functions = [node for node in nodes if isinstance(node, Function)]
        self._dictionaries = [model.point_sources, model.extended_sources]
        self._dictionaries += [children_of(n) for n in nodes if not isinstance(n, ParameterBase)]
        self._dictionaries += [function.external_functions for function in functions]
        holders = self._dictionaries + [holder for node in nodes for holder, _ in _holdings(node)]
        plain = [
            id(vars(function)) for function in functions if isinstance(function, GenericFunction)
        ]
        slots = [
            (dictionary, key)
            for dictionary in {id(holder): holder for holder in holders}.values()
            for key, value in dictionary.items()
            if isinstance(value, NodeBase) or (callable(value) and id(dictionary) in plain)
            if not isinstance(value, ParameterBase)
        ]
        self._holders, self._keys = [s[0] for s in slots], [s[1] for s in slots]
        self._sizes = list(map(len, self._dictionaries))
        self._parts = list(self._current())

    def _current(self) -> Iterator[Any]:
        return chain(map(link_of, self._parameters), map(dict.get, self._holders, self._keys))

    def changed(self) -> bool:
        """Whether the model differs from when this object was made."""
        if list(map(len, self._dictionaries)) != self._sizes:
            return True
        return any(map(is_not, self._current(), self._parts))


class LinkedParameterCurve:
    """A parameter's values at samples of the variables, computed on whole arrays if possible."""

    def __init__(self, parameter: Parameter, names: Iterable[str]) -> None:
        names = tuple(names)
        self._parameter = parameter
        self._dependencies = Dependencies([parameter])
        self.varies = self._dependencies.varies_with(names)
        self._argument: LinkedParameterCurve | None = None
        if self.varies and isinstance(parameter, Parameter):
            variable, self._law = parameter.auxiliary_variable
            if not Dependencies([self._law]).varies_with(names):
                self._argument = LinkedParameterCurve(variable, names)

    def values(self, samples: VariableSamples) -> Array | float:
        """An array over the samples, or a number if the parameter does not vary."""
        if not self.varies:
            return float(self._parameter.value)
        if isinstance(self._parameter, IndependentVariable):
            return samples[self._parameter.name]
        if self._argument is not None:
            argument = np.array(self._argument.values(samples))
            return np.broadcast_to(np.asarray(self._law(argument), float), argument.shape)
        values = np.empty(sample_count(samples))
        for index in range(len(values)):
            with self._dependencies.moved_to(samples, index):
                values[index] = self._parameter.value
        return values


def sample_count(samples: VariableSamples) -> int:
    """The number of samples."""
    return len(next(iter(samples.values())))


def rejoin_unpickled(model: Model, sources: Iterable[Any], parameters: Iterable[Any]) -> None:
    """Make an unpickled model follow the loose copies of its parameters.

    astromodels pickles a model by rebuilding it, but a parameter as a plain object. After a trip to
    a parallel engine, 3ML's minimizers and samplers therefore hold parameters that are no longer
    the model's, and the likelihood would not move.
    """
    for loose in [*Dependencies(sources).parameters, *parameters]:
        if loose.path not in model or model[loose.path] is loose:
            continue
        twin = model[loose.path]
        if loose.has_auxiliary_variable and not twin.has_auxiliary_variable:
            variable, law = loose.auxiliary_variable
            twin.add_auxiliary_variable(model[variable.path], law)
        elif not loose.has_auxiliary_variable:
            follower = _Follower(twin)
            loose.add_callback(follower)
            # Rebuilding takes a transformed value through its logarithm and back.
            follower(loose)


@dataclass(frozen=True, eq=False)
class _Follower:
    twin: Any

    def __call__(self, loose: Any) -> None:
        if type(loose.transformation) is type(self.twin.transformation):
            set_internal_value(self.twin, internal_value(loose))
        else:
            self.twin.value = loose.value
