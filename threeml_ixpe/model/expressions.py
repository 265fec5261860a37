"""A spectrum as sums and products of factors, each of which remembers its recent values.

A fit moves one or two parameters at a time, so most factors need not be evaluated again.
"""

from itertools import product
from operator import add, mul, sub
from typing import Any

import numpy as np
from astromodels.functions.function import CompositeFunction, Function

from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.private_api import operation_of
from threeml_ixpe.typing import Array

_OPERATIONS = {"+": add, "-": sub, "*": mul}
# Enough for the second differences in four parameters.
_REMEMBERED = 24


class Factor:
    """A function that is not a sum or a product."""

    def __init__(self, function: Function) -> None:
        self.function, self.dependencies = function, Dependencies([function])
        self.use(np.zeros(0))

    def use(self, energies: Array) -> None:
        """Evaluate at these from now on, and forget all earlier values."""
        self._energies = energies
        self._recent: dict[tuple[Any, ...], Array] = {}

    def values(self) -> Array:
        """For the parameters' current values. The array must not be changed."""
        key = tuple(self.dependencies.state())
        if (found := self._recent.pop(key, None)) is None:
            found = np.array(self.function(self._energies), float)
            if len(self._recent) >= _REMEMBERED:
                del self._recent[next(iter(self._recent))]
        self._recent[key] = found
        return found


class Expression:
    """Of one function. `known` holds factors by their functions' ids, for several to share."""

    def __init__(self, function: Function, known: dict[int, Factor] | None = None) -> None:
        self._known = {} if known is None else known
        self._tree = self._parsed(function)

    def _parsed(self, node: Any) -> Any:
        if isinstance(node, CompositeFunction) and operation_of(node)[0] in _OPERATIONS:
            operation, left, right = operation_of(node)
            return operation, self._parsed(left), self._parsed(right)
        return (
            self._known.setdefault(id(node), Factor(node)) if isinstance(node, Function) else node
        )

    def use(self, energies: Array) -> None:
        """As for `Factor`."""
        for factor in self._known.values():
            factor.use(energies)

    def values(self) -> Array:
        """As for `Factor`."""
        return _values(self._tree)

    def terms(self) -> list[tuple[float, tuple[Factor, ...]]]:
        """Multiplied out: each term's coefficient and its factors."""
        return _terms(self._tree)


def _values(node: Any) -> Any:
    if isinstance(node, tuple):
        return _OPERATIONS[node[0]](_values(node[1]), _values(node[2]))
    return node.values() if isinstance(node, Factor) else node


def _terms(node: Any) -> list[tuple[float, tuple[Factor, ...]]]:
    if not isinstance(node, tuple):
        return [(1.0, (node,))] if isinstance(node, Factor) else [(float(node), ())]
    operation, first, second = node[0], _terms(node[1]), _terms(node[2])
    if operation == "*":
        return [(a * b, own + other) for (a, own), (b, other) in product(first, second)]
    return first + [(b if operation == "+" else -b, other) for b, other in second]
