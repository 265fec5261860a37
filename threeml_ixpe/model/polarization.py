"""An astromodels polarization as normalized q and u."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astromodels import Constant, LinearPolarization, Parameter, StokesPolarization
from astromodels.core.polarization import Unpolarized

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.dependencies import Dependencies, LinkedParameterCurve, VariableSamples
from threeml_ixpe.model.functions.patterns import (
    FieldAngle,
    FieldDegree,
    Pattern,
    PatternTerm,
    RadialQ,
    RadialU,
)
from threeml_ixpe.model.functions.varying_polarization import FollowsVariable
from threeml_ixpe.private_api import children_of
from threeml_ixpe.typing import Array

DEGREE_UNITS = ("auto", "percent", "fraction")


def followed_variables(polarization: Any) -> set[str]:
    """The variables that a ready polarization model follows without a link."""
    terms = (getattr(child, "value", None) for child in children_of(polarization).values())
    return {term.variable.value for term in terms if isinstance(term, FollowsVariable)}


class PolarizationTerm:
    """One of Q, U, degree and angle: a parameter, a function of energy, or a ready model."""

    def __init__(self, node: Any, names: tuple[str, ...]) -> None:
        self.node, self.is_number = node, isinstance(node, Parameter)
        self.function = node.value
        self.follows = isinstance(self.function, FollowsVariable)
        self.has_pattern = isinstance(self.function, PatternTerm)
        is_flat = self.is_number or self.has_pattern or type(self.function) is Constant
        self.depends_on_energy = not (is_flat or self.follows)
        parameters = [node] if self.is_number else list(self.function.parameters.values())
        self._curves = [LinkedParameterCurve(parameter, names) for parameter in parameters]
        self.only = parameters[0] if is_flat else None

    def now(self, energies: Array, epoch: dict[str, float]) -> Any:
        if self.only is not None:
            return self.only.value
        if self.follows:
            values = [parameter.value for parameter in self.function.parameters.values()]
            return self.function.at(np.array(epoch[self.function.variable.value]), *values)
        return self.function(energies)

    def along(self, samples: VariableSamples) -> Any:
        values = [curve.values(samples) for curve in self._curves]
        if self.follows:
            return self.function.at(samples[self.function.variable.value], *values)
        return values[0]


def _pattern_of(polarization: Any, terms: list[PolarizationTerm]) -> Pattern | None:
    parts = [getattr(term.function, "functions", [term.function]) for term in terms]
    if not any(isinstance(item, PatternTerm) for own in parts for item in own):
        return None
    if [type(term.function) for term in terms] not in (
        [RadialQ, RadialU],
        [FieldDegree, FieldAngle],
    ):
        raise IXPEError(
            f"{polarization.path} mixes a pattern's functions with others. Use radial_stokes or "
            "polarization_field as it is; for a change with energy, use polarization_in_bins."
        )
    return Pattern(terms[0].function)


class PolarizationReader:
    """Evaluates a polarization itself, since calling it gives 1 for Q of an unpolarized source.

    Parameters
    ----------
    names : iterable of str
        The independent variables that vary during the observation.
    degree_unit : {"auto", "percent", "fraction"}
        How to read a linear degree; "auto" takes a number as percent, a function as a fraction.

    Attributes
    ----------
    pattern : Pattern or None
        By which q and u are turned and scaled from place to place.
    """

    def __init__(self, polarization: Any, names: Iterable[str] = (), degree_unit: str = "auto"):
        names = tuple(names)
        self.is_linear = isinstance(polarization, LinearPolarization)
        self.is_polarized = self.is_linear or isinstance(polarization, StokesPolarization)
        if not (self.is_polarized or isinstance(polarization, Unpolarized)):
            raise IXPEError(
                f"{polarization.path} is a {type(polarization).__name__}, which cannot be used. "
                "Give stokes(), a StokesPolarization, a LinearPolarization or none."
            )
        keys = ("degree", "angle") if self.is_linear else ("Q", "U") if self.is_polarized else ()
        self.terms = [PolarizationTerm(polarization[key], names) for key in keys]
        self.depends_on_energy = any(term.depends_on_energy for term in self.terms)
        follows = any(term.follows for term in self.terms)
        self.varies = follows or Dependencies([polarization]).varies_with(names)
        self.degree_unit: str | None = None
        self._stand_in: tuple[float, float] | None = None
        self.pattern = _pattern_of(polarization, self.terms)
        if self.is_linear and (follows or self.pattern):
            self.degree_unit = "percent" if self.terms[0].is_number else "fraction"
        elif self.is_linear:
            automatic = "percent" if self.terms[0].is_number else "fraction"
            self.degree_unit = automatic if degree_unit == "auto" else degree_unit

    @property
    def units_per_degree(self) -> float:
        """The value of a linear polarization's first term at which it is wholly polarized."""
        if self.pattern is not None:
            return 1 / self.pattern.largest_degree
        return 100.0 if self.degree_unit == "percent" else 1.0

    @property
    def largest_degree(self) -> float | None:
        """The upper bound of a constant linear degree, as the model holds it."""
        only = self.terms[0].only if self.is_linear else None
        return None if only is None else only.max_value

    def now(self, energies: Array, epoch: dict[str, float]) -> tuple[Any, Any]:
        """q and u at the variables' current values: numbers, or arrays like `energies`."""
        if self._stand_in or not self.terms:
            return self._stand_in or (0.0, 0.0)
        first, second = self.terms
        return self._stokes(first.now(energies, epoch), second.now(energies, epoch))

    def along(self, samples: VariableSamples) -> tuple[Any, Any]:
        """q and u at each sample, for a polarization that does not depend on energy."""
        return self._stand_in or self._stokes(*(term.along(samples) for term in self.terms))

    @contextmanager
    def replaced_by(self, q: float, u: float) -> Iterator[None]:
        """Give these constants for a while, and leave the model alone."""
        try:
            self._stand_in = q, u
            yield
        finally:
            self._stand_in = None

    def _stokes(self, first: Any, second: Any) -> tuple[Any, Any]:
        if not self.is_linear:
            return first, second
        degree = first / self.units_per_degree
        twice = np.radians(2 * second)
        return degree * np.cos(twice), degree * np.sin(twice)
