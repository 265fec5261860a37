"""astromodels functions for a degree or an angle that follows time or phase.

astromodels drops links on polarization parameters, so these hold no link: each knows which variable
it follows, and the likelihood asks it directly. Saved models name these classes.
"""

from typing import Any

import numpy as np
from astromodels import (
    Function1D,
    FunctionMeta,
)

from threeml_ixpe.data.good_times import SECONDS_PER_DAY
from threeml_ixpe.model.functions.tables import interpolate_table
from threeml_ixpe.typing import Array

#: Degrees per cycle or per day, from a rotation's start value to its bounds.
RATE_REACH = 3600.0


class FollowsVariable:
    """A degree or angle that is the same at all energies but follows `phase` or `time`.

    Subclasses give ``at(moments, *parameter_values)``. Called with energies, as plugins of other
    instruments do, they return their value at phase or time zero.
    """

    variable: Any

    def at(self, moments: Array, *values: Any) -> Array:
        """The value at each phase or time."""
        raise NotImplementedError

    def _at_zero(self, energies: Array, *values: Any) -> Array:
        plain = [getattr(value, "value", value) for value in values]
        return self.at(np.zeros(np.shape(energies)), *plain)


def rotating_vector_angle(
    phases: Array, inclination: Any, obliquity: Any, spin_angle: Any, phase0: Any
) -> Array:
    """In degrees; see `rotating_vector`."""
    i, theta, turn = np.radians(inclination), np.radians(obliquity), 2 * np.pi * (phases - phase0)
    across = -np.sin(theta) * np.sin(turn)
    along = np.sin(i) * np.cos(theta) - np.cos(i) * np.sin(theta) * np.cos(turn)
    return spin_angle + np.degrees(np.arctan2(across, along))


class RotatingVectorAngle(Function1D, FollowsVariable, metaclass=FunctionMeta):
    r"""
    description :
        Polarization angle of the rotating vector model, in degrees

    parameters :
        inclination :
            desc : Angle between the spin axis and the line of sight, in degrees
            initial value : 60
            min : 0
            max : 180
        obliquity :
            desc : Angle between the spin and magnetic axes, in degrees
            initial value : 30
            min : 0
            max : 180
        spin_angle :
            desc : Position angle of the spin axis, in degrees
            initial value : 0
        phase0 :
            desc : Phase at which the magnetic pole is nearest the line of sight
            initial value : 0

    properties :
        variable :
            desc : The independent variable that the angle follows
            initial value : phase
            allowed values : [phase]
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(
        self, x: Any, inclination: Any, obliquity: Any, spin_angle: Any, phase0: Any
    ) -> Any:
        return self._at_zero(x, inclination, obliquity, spin_angle, phase0)

    def at(self, moments: Array, *values: Any) -> Array:
        return rotating_vector_angle(moments, *values)


class SteadyRotationAngle(Function1D, FollowsVariable, metaclass=FunctionMeta):
    r"""
    description :
        A polarization angle that turns at a steady rate, in degrees

    parameters :
        angle0 :
            desc : Angle at the reference phase or time, in degrees
            initial value : 0
        rate :
            desc : Degrees per cycle of phase, or per day of time
            initial value : 0
        reference :
            desc : Reference phase, or time in mission seconds
            initial value : 0
            fix : yes

    properties :
        variable :
            desc : The independent variable that the angle follows
            initial value : phase
            allowed values : [phase, time]
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(self, x: Any, angle0: Any, rate: Any, reference: Any) -> Any:
        return self._at_zero(x, angle0, rate, 0.0)

    def at(self, moments: Array, *values: Any) -> Array:
        angle0, rate, reference = values
        unit = SECONDS_PER_DAY if self.variable.value == "time" else 1.0
        return angle0 + rate * (moments - reference) / unit


def rate_range(angle: SteadyRotationAngle) -> tuple[float, float]:
    """The rates among which a fit searches: those within the parameter's bounds."""
    (low, high), rate = angle.rate.bounds, angle.rate.value
    return (
        min(rate, 0) - RATE_REACH if low is None else low,
        max(rate, 0) + RATE_REACH if high is None else high,
    )


class TabulatedDegree(Function1D, FollowsVariable, metaclass=FunctionMeta):
    r"""
    description :
        Polarization degree of a table of q and u, times a factor

    parameters :
        scale :
            desc : Factor on the table's degree
            initial value : 1

    properties :
        table :
            desc : Rows of phase or time, q and u
            initial value : 0,0,0; 0.5,0,0
        variable :
            desc : The independent variable that the table follows
            initial value : phase
            allowed values : [phase, time]
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(self, x: Any, scale: Any) -> Any:
        return self._at_zero(x, scale)

    def at(self, moments: Array, *values: Any) -> Array:
        q, u = interpolate_table(self.table.value, moments, self.variable.value == "phase")
        return values[0] * np.hypot(q, u)


class TabulatedAngle(Function1D, FollowsVariable, metaclass=FunctionMeta):
    r"""
    description :
        Polarization angle of a table of q and u, plus an offset, in degrees

    parameters :
        offset :
            desc : Added to the table's angle, in degrees
            initial value : 0

    properties :
        table :
            desc : Rows of phase or time, q and u
            initial value : 0,0,0; 0.5,0,0
        variable :
            desc : The independent variable that the table follows
            initial value : phase
            allowed values : [phase, time]
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def evaluate(self, x: Any, offset: Any) -> Any:
        return self._at_zero(x, offset)

    def at(self, moments: Array, *values: Any) -> Array:
        q, u = interpolate_table(self.table.value, moments, self.variable.value == "phase")
        return values[0] + np.degrees(np.arctan2(u, q)) / 2
