"""For each kind of angle model: the shapes to scan, and the conventional one of equal solutions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astromodels import Parameter
from scipy.stats import qmc

from threeml_ixpe.fitting.components import bounds_of
from threeml_ixpe.model.functions.varying_polarization import (
    RotatingVectorAngle,
    SteadyRotationAngle,
    TabulatedAngle,
    rate_range,
)
from threeml_ixpe.typing import Array

# How much more one curve of a bank turns than the next, over the whole axis: they overlap by 99%.
TURN_STEP_DEG = 20.0
_TURN_IN_CELL_DEG = 22.0
_PHASE_CELLS = 128
_GEOMETRIES = {1: 256, 2: 1024, 3: 4096}

#: The periods of the ready models' parameters that have one.
PERIODS = {"spin_angle": 180.0, "angle0": 180.0, "offset": 180.0, "phase0": 1.0}
_OFFSETS = {
    RotatingVectorAngle: "spin_angle",
    SteadyRotationAngle: "angle0",
    TabulatedAngle: "offset",
}
OFFSET_NAMES = set(_OFFSETS.values())


@dataclass(frozen=True, eq=False)
class ReadyAngle:
    """One of our angle functions, of which some parameters are free."""

    function: Any
    free: Sequence[Parameter]

    @staticmethod
    def of(function: Any, free: Sequence[Parameter]) -> "ReadyAngle | None":
        """None for any other function, and for one with links."""
        if type(function) not in _OFFSETS:
            return None
        is_linked = any(
            parameter.has_auxiliary_variable for parameter in function.parameters.values()
        )
        return None if is_linked else ReadyAngle(function, free)

    @property
    def offset(self) -> Parameter:
        """The parameter that is added to the angle."""
        return self.function.parameters[_OFFSETS[type(self.function)]]

    @property
    def shapes(self) -> list[Parameter]:
        """The free parameters that change the curve's shape."""
        return [parameter for parameter in self.free if parameter is not self.offset]

    def cell_width(self, span: float) -> float:
        """Of cells that resolve every curve, on an axis of this length."""
        if type(self.function) is not SteadyRotationAngle:
            return span / (_PHASE_CELLS if type(self.function) is RotatingVectorAngle else 1024)
        rates = rate_range(self.function) if self.function.rate.free else [self.function.rate.value]
        return min(_TURN_IN_CELL_DEG / max(self._turn(np.abs(rates).max(), 1.0), 1e-300), span / 8)

    def _turn(self, rate: float, span: float) -> float:
        return float(self.function.at(span, 0.0, rate, 0.0))

    def settings(self, span: float) -> Array:
        """Values of `shapes` that cover all curves within their bounds."""
        shapes = self.shapes
        if not shapes:
            return np.zeros((1, 0))
        if type(self.function) is SteadyRotationAngle:
            low, high = rate_range(self.function)
            rates = np.linspace(low, high, int(self._turn(high - low, span) / TURN_STEP_DEG) + 2)
            is_rate = [shape is self.function.rate for shape in shapes]
            settings = np.where(is_rate, rates[:, None], [shape.value for shape in shapes])
            return settings if any(is_rate) else settings[:1]
        low, high = np.transpose([self._geometry_range(shape) for shape in shapes])
        return low + (high - low) * qmc.Sobol(len(shapes), seed=0).random(_GEOMETRIES[len(shapes)])

    def _geometry_range(self, parameter: Parameter) -> Array:
        phase0 = self.function.phase0
        phases = np.clip([phase0.value - 1, phase0.value + 1], *bounds_of(phase0))
        if parameter is phase0:
            return phases if np.ptp(phases) < 1 else phases.mean() + np.array([-0.5, 0.5])
        whole = np.clip([0.0, 180.0], *bounds_of(parameter))
        is_mirrored = phase0.free and np.ptp(phases) >= 1 and np.ptp(whole) == 180
        return whole / 2 if parameter is self.function.obliquity and is_mirrored else whole

    def angles(self, positions: Array) -> Callable[[Array], Array]:
        """A function from rows of `settings` to the angles at these epochs."""
        values = {id(parameter): parameter.value for parameter in self.function.parameters.values()}

        def evaluate(settings: Array) -> Array:
            columns = dict(zip(map(id, self.shapes), settings.T[..., None], strict=True))
            angles = self.function.at(positions, *(values | columns).values())
            return np.broadcast_to(angles, (len(settings), len(positions)))

        return evaluate

    def conventional(self, turn_deg: float) -> dict[str, float]:
        """By name, the values that give the same angles plus `turn_deg` in the conventional form.

        That has the offset within +-90, the obliquity up to 90 and phase0 within 0 to 1.
        """
        values = {
            name: float(parameter.value) for name, parameter in self.function.parameters.items()
        }
        values[self.offset.name] = (self.offset.value + turn_deg + 90) % 180 - 90
        if type(self.function) is not RotatingVectorAngle:
            return values
        inclination, obliquity, phase0 = (
            values["inclination"],
            values["obliquity"],
            values["phase0"],
        )
        if not 0 <= inclination <= 180:
            inclination, obliquity = abs((inclination + 180) % 360 - 180), 180 - obliquity
        # The angle depends on the obliquity through its tangent, and a half turn flips its sign.
        if self.function.obliquity.free:
            obliquity %= 180
            if obliquity > 90 and self.function.phase0.free:
                obliquity, phase0 = 180 - obliquity, phase0 + 0.5
        return values | {"inclination": inclination, "obliquity": obliquity, "phase0": phase0 % 1}
