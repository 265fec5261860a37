"""Finite differences in a fit's parameters, with steps that stay within their bounds."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from astromodels import Parameter

from threeml_ixpe.private_api import internal_bounds, internal_value, set_internal_value
from threeml_ixpe.typing import Array


@dataclass(frozen=True, eq=False)
class Stencil:
    """Two points around each parameter's current internal value.

    `offsets`, of shape (parameters, 2), lie on opposite sides, or next to a bound on one side.
    """

    parameters: Sequence[Parameter]
    centre: Array
    offsets: Array

    def __len__(self) -> int:
        return len(self.parameters)

    def only(self, indices: list[int]) -> "Stencil":
        """For some of its parameters."""
        parameters = [self.parameters[index] for index in indices]
        return Stencil(parameters, self.centre[indices], self.offsets[indices])

    @contextmanager
    def moved(self, index: int, side: int) -> Iterator[None]:
        """Move one parameter to one of its points, and back."""
        parameter, centre = self.parameters[index], float(self.centre[index])
        try:
            set_internal_value(parameter, centre + float(self.offsets[index, side]))
            yield
        finally:
            set_internal_value(parameter, centre)

    def at_both(self, index: int, read: Callable[[], Any]) -> list[Any]:
        """What `read` gives at a parameter's two points."""
        found = []
        for side in range(2):
            with self.moved(index, side):
                found.append(read())
        return found

    def slope(self, index: int | list[int], first: Any, second: Any) -> Any:
        """The first derivative, from the changes at a parameter's two points, or at several's."""
        a, b = self.offsets[index].T
        return first * (b / (a * (b - a))) - second * (a / (b * (b - a)))

    def curvature(self, index: int | list[int], first: Any, second: Any) -> Any:
        """The second derivative, likewise."""
        a, b = self.offsets[index].T
        return 2 * (second / b - first / a) / (b - a)

    def jacobian(self, read: Callable[[], Array], one_sided: bool = False) -> Array:
        """The derivatives of some values by each parameter, shape (parameters, values).

        `one_sided` takes half the time, and is good to first order in the steps.
        """
        centre = read()
        slopes = np.empty((len(self), len(centre)))
        for index, row in enumerate(slopes):
            if one_sided:
                with self.moved(index, 0):
                    row[:] = (read() - centre) / self.offsets[index, 0]
            else:
                row[:] = self.slope(index, *self.at_both(index, lambda: read() - centre))
        return slopes

    def hessian(self, change: Callable[[], float], parts: Mapping[int, Set[Any]]) -> Array:
        """The second derivatives of `change`, which is 0 at the centre.

        `parts` names what each parameter acts on. Two that share nothing have no cross term.
        """
        hessian = np.zeros((len(self), len(self)))
        # The outer loop moves a parameter only twice, so it takes the costly ones.
        order = sorted(parts, key=lambda index: -len(parts[index]))
        alone = {index: self.at_both(index, change) for index in order}
        for position, i in enumerate(order):
            partners = [j for j in order[position + 1 :] if parts[i] & parts[j]]
            for side in range(2) if partners else ():
                with self.moved(i, side):
                    for j in partners:
                        with self.moved(j, side):
                            excess = change() - alone[i][side] - alone[j][side]
                        hessian[i, j] += excess / (
                            2 * self.offsets[i, side] * self.offsets[j, side]
                        )
        hessian += hessian.T
        for index, changes in alone.items():
            hessian[index, index] = self.curvature(index, *changes)
        return hessian


def internal_limits(parameters: Sequence[Parameter]) -> Array:
    """The lower and the upper bounds; infinite where there is none."""
    return np.array(list(map(internal_bounds, parameters))).reshape(-1, 2).T


def make_stencil(
    parameters: Sequence[Parameter], steps: Array, bounds: Array | None = None
) -> Stencil:
    """Around the current values. `bounds` are their `internal_limits`, if those are at hand."""
    lower, upper = internal_limits(parameters) if bounds is None else bounds
    centre = np.array([internal_value(parameter) for parameter in parameters], float)
    steps = np.minimum(steps, (upper - lower) / 4)
    sides = np.tile([1.0, -1.0], (len(centre), 1))
    sides[centre - steps < lower] = 1, 2
    sides[centre + steps > upper] = -1, -2
    # The offsets as they will be after rounding.
    return Stencil(parameters, centre, (centre[:, None] + sides * steps[:, None]) - centre[:, None])
