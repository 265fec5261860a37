"""The profile likelihood of a parameter, or of any quantity derived from the parameters.

A stiff Gaussian pulls the quantity toward a target while ln L is maximized. Wherever the quantity
ends up, ln L there is the largest that it can be for that value.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from astromodels import Parameter

from threeml_ixpe.fitting.newton.climbing import climb
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.likelihood.derivatives.stencil import Stencil
from threeml_ixpe.private_api import internal_value, values_restored
from threeml_ixpe.typing import Array

_WIDTH_IN_SIGMA = 0.05
_TOLERANCE, _SIGMA_TOLERANCE = 2e-3, 0.04
_MOST_POINTS, _LARGEST_STRIDE, _LEAST_LEAD = 14, 2.0, 1.1
# Holding a parameter that is correlated less than this changes an error by 0.1%.
_CORRELATED, _CORRELATED_AT_ONE_REMOVE = 0.05, 0.3


@dataclass(frozen=True, eq=False)
class Quantity:
    """One or more numbers, read from the current values of some parameters."""

    read: Callable[[], Array]
    parameters: Sequence[Parameter]

    def indices(self, stencil: Stencil) -> list[int]:
        """Those of its parameters in the stencil."""
        own = set(map(id, self.parameters))
        return [index for index, parameter in enumerate(stencil.parameters) if id(parameter) in own]

    def slopes(self, stencil: Stencil) -> Array:
        """Shape (numbers, the stencil's parameters)."""
        centre = self.read()
        slopes = np.zeros((len(centre), len(stencil)))
        for index in self.indices(stencil):
            first, second = stencil.at_both(index, self.read)
            slopes[:, index] = stencil.slope(index, first - centre, second - centre)
        return slopes


def internal_quantity(parameter: Parameter) -> Quantity:
    """The minimizer's own value of a parameter."""
    return Quantity(lambda: np.array([internal_value(parameter)], float), [parameter])


def correlated_with(
    objective: Objective, covariance: Array, parameters: Sequence[Parameter]
) -> tuple[Objective, Array]:
    """The objective and the covariance in these parameters and those that affect them."""
    errors = np.sqrt(np.diag(covariance))
    correlation = np.abs(covariance) / np.outer(errors, errors)
    kept = np.isin(list(map(id, objective.parameters)), list(map(id, parameters)))
    for least in (_CORRELATED, _CORRELATED_AT_ONE_REMOVE):
        kept = (correlation[kept] > least).any(axis=0)
    return objective.only(compress(objective.parameters, kept)), covariance[np.ix_(kept, kept)]


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """A part of ln L that is slope . x - x . matrix . x / 2, with x a quantity less `centre`."""

    quantity: Quantity
    centre: Array
    matrix: Any
    slope: Array | float = 0.0

    def log_like(self) -> float:
        offset = self.quantity.read() - self.centre
        return float((self.slope - self.matrix @ offset / 2) @ offset)

    def expand(self, stencil: Stencil) -> "_FormDerivatives":
        return _FormDerivatives(self, stencil)


class _FormDerivatives:
    def __init__(self, form: QuadraticForm, stencil: Stencil) -> None:
        self._quantity, self._here = form.quantity, form.quantity.read()
        self._force = form.slope - form.matrix @ (self._here - form.centre)
        slopes = form.quantity.slopes(stencil)
        self.gradient, self.information = self._force @ slopes, slopes.T @ (form.matrix @ slopes)

    def hessian(self, stencil: Stencil) -> Array:
        def change() -> float:
            return float(self._force @ (self._quantity.read() - self._here))

        parts = {index: {0} for index in self._quantity.indices(stencil)}
        return self.information - stencil.hessian(change, parts)


def _pulled(
    objective: Objective, quantity: Quantity, target: Array, width: float, starts: Sequence[Array]
) -> float:
    """Climb from the best of some starts, and return ln L without the pull."""
    # A norm without bounds can grow until its square overflows.
    pull = QuadraticForm(quantity, target, np.eye(len(target)) / min(width, 1e150) ** 2)
    pulled = replace(objective, parts=[*objective.parts, pull])
    pulled.move_to(
        max((np.clip(start, *objective.bounds) for start in starts), key=pulled.log_like)
    )
    return climb(pulled, _TOLERANCE, is_rough=True).log_like - pull.log_like()


class _Point(NamedTuple):
    distance: float
    sigmas: float
    values: Array


class Profile:
    """Of one number, around the maximum at which the objective now stands.

    Attributes
    ----------
    value, sigma : float
        At the maximum, and the error that the covariance gives.
    highest, highest_at : float, ndarray
        The largest rise in ln L over the maximum that was met, and the values there.
    """

    def __init__(self, objective: Objective, covariance: Array, quantity: Quantity) -> None:
        self._objective, self._quantity = objective, quantity
        self._best, self._log_like = objective.values(), objective.log_like()
        slopes = quantity.slopes(objective.stencil())[0]
        self.value, self.sigma = (
            float(quantity.read()[0]),
            float(np.sqrt(slopes @ covariance @ slopes)),
        )
        # How the parameters follow the quantity if the likelihood is Gaussian.
        self._direction = covariance @ slopes / max(self.sigma**2, 1e-300)
        self._points = {side: [_Point(0.0, 0.0, self._best)] for side in (-1, 1)}
        self._walls = {-1: np.inf, 1: np.inf}
        self.highest, self.highest_at = 0.0, self._best

    def _sigmas(self, log_like: float) -> float:
        if (rise := log_like - self._log_like) > self.highest:
            self.highest, self.highest_at = rise, self._objective.values()
        return float(np.sqrt(2 * max(self._log_like - log_like, 0)))

    def follows_line(self, side: int, sigmas: float, tolerance: float) -> bool:
        """Whether ln L falls as the covariance says with the others moved along a straight line."""
        values = self._best + side * sigmas * self.sigma * self._direction
        with values_restored(self._objective.parameters):
            found = self._sigmas(self._objective.log_like(np.clip(values, *self._objective.bounds)))
            distance = side * (self._quantity.read()[0] - self.value)
        return bool(np.allclose([found, distance / self.sigma], sigmas, tolerance))

    def is_gaussian(self, sigmas: float, tolerance: float, reach: float = np.inf) -> bool:
        """Whether ln L falls as the covariance says, as far as bounds let one see."""
        for side in (-1, 1):
            # A straight line costs one evaluation. Only if that is off is the profile traced.
            if self.follows_line(side, sigmas, tolerance / 2):
                continue
            distance = abs(self.end(side, sigmas, reach) - self.value)
            is_cut_short = distance >= self._walls[side] and distance < sigmas * self.sigma
            if abs(distance / (sigmas * self.sigma) - 1) > tolerance and not is_cut_short:
                return False
        return True

    def interval(self, sigmas: float, reach: float = np.inf) -> tuple[float, float]:
        """Where ln L has fallen by sigmas^2 / 2, within the bounds and `reach` of the value."""
        return self.end(-1, sigmas, reach), self.end(1, sigmas, reach)

    def holds_for(self, objective: Objective, sigmas: float, tolerance: float) -> bool:
        """Whether another ln L is the same at the highest point, and nearest to the traced ends."""
        ends = (min(own, key=lambda p: abs(p.sigmas - sigmas)) for own in self._points.values())
        with values_restored(objective.parameters):
            differences = [
                objective.log_like(values) - self._objective.log_like(values)
                for values in (self._best, self.highest_at, *(end.values for end in ends))
            ]
        return bool(np.allclose(differences, differences[0], 0, tolerance))

    def take_leads(self, others: Sequence["Profile"], sigmas: float) -> bool:
        """Go on from others' points that lie within `sigmas` and beyond its own; say if any did."""
        limit, has_moved = sigmas + _SIGMA_TOLERANCE, False
        known = [p for other in others for side in other._points.values() for p in side]
        known, offsets = [point for point in known if point.sigmas < limit], []
        with values_restored(self._objective.parameters):
            for point in known:
                self._objective.move_to(point.values)
                offsets.append(float(self._quantity.read()[0]) - self.value)
        for side, points in self._points.items():
            best = np.argmax(side * np.array(offsets))
            lead = _Point(side * offsets[best], known[best].sigmas, known[best].values)
            own = max(point.distance for point in points if point.sigmas < limit)
            if lead.distance > max(_LEAST_LEAD * own, self.sigma if not own else 0):
                # The others lie on a lower branch, or were not climbed to the top.
                points[1:] = [
                    p for p in points[1:] if p.sigmas < lead.sigmas and p.distance < lead.distance
                ]
                self._walls[side], has_moved = np.inf, True
                self._visit(side, lead.distance, lead, lead.values, sigmas)
        return has_moved

    def end(self, side: int, sigmas: float, reach: float = np.inf) -> float:
        """One end of `interval`; `side` is -1 or 1."""
        points, far, boost, has_retried = self._points[side], None, 1.0, False
        for _ in range(_MOST_POINTS if self.sigma > 0 else 0):
            outer = next((i for i, point in enumerate(points) if point.sigmas >= sigmas), None)
            if outer is not None:
                boost = 3 * boost if points[outer] is far else 1.0
                near, far = points[outer - 1], points[outer]
                share = (sigmas - near.sigmas) / (min(far.sigmas, 1e3) - near.sigmas)
                distance = near.distance + share * (far.distance - near.distance)
                is_closed = far.distance < 1.02 * near.distance
                miss = min(sigmas - near.sigmas, far.sigmas - sigmas)
                if miss < _SIGMA_TOLERANCE or (is_closed and has_retried):
                    break
                if is_closed:
                    # Either a cliff, or that climb fell short from a poor start.
                    del points[outer]
                    share, has_retried = 1.0, True
                else:
                    # A point far down a steep wall would keep every step short.
                    share = max(share, min(boost * share, 0.8))
                start = near.values + share * (far.values - near.values)
                target = near.distance + share * (far.distance - near.distance)
                self._visit(side, target, near, start, sigmas)
                continue
            near = points[-1]
            if near.distance >= min(0.99 * reach, self._walls[side]):
                distance = reach if near.distance >= 0.99 * reach else near.distance
                break
            if near.distance == 0:
                distance, direction = min(sigmas, 1.0) * self.sigma, side * self._direction
            else:
                distance = near.distance * min(sigmas / max(near.sigmas, 1e-3), _LARGEST_STRIDE)
                if sigmas - near.sigmas < _SIGMA_TOLERANCE / 2:
                    break
                distance *= 1.01
                before = points[-2]
                direction = (near.values - before.values) / (near.distance - before.distance)
            distance = min(distance, reach)
            self._visit(
                side, distance, near, near.values + (distance - near.distance) * direction, sigmas
            )
        return self.value + side * (min(distance, reach) if self.sigma > 0 else 0.0)

    def _visit(self, side: int, distance: float, near: _Point, start: Array, sigmas: float) -> None:
        width = _WIDTH_IN_SIGMA * distance / max(sigmas, 1)
        objective, target = self._objective, np.array([self.value + side * distance])
        with values_restored(objective.parameters):
            starts = start, near.values
            found = self._sigmas(_pulled(objective, self._quantity, target, width, starts))
            reached = side * (float(self._quantity.read()[0]) - self.value)
            point = _Point(reached, found, self._objective.values())
        # Only a bound holds the quantity back so far while ln L is still high.
        if distance - reached > width and found < sigmas:
            self._walls[side] = max(reached, near.distance) if reached > 1e-6 * distance else 0.0
        points = self._points[side]
        if reached > 0 and all(reached != point.distance for point in points):
            points.append(point)
            points.sort(key=lambda each: each.distance)


def intervals_of(profiles: Sequence[Profile], sigmas: float, most_rise: float = np.inf) -> Array:
    """Of several around one maximum, shape (profiles, 2); NaN once ln L has risen by `most_rise`.

    A valley or a second branch that one of them finds often widens the others too.
    """
    ends = np.full((len(profiles), 2), np.nan)
    for _ in range(2):
        for profile, own in zip(profiles, ends, strict=True):
            if profile.take_leads(profiles, sigmas) or np.isnan(own).any():
                own[:] = profile.interval(sigmas)
            if profile.highest > most_rise:
                return ends
    return ends


def fall_at_zero(objective: Objective, quantity: Quantity, sigma: float) -> float:
    """How far ln L falls from its current value if the quantity must be zero."""
    best, start = objective.log_like(), quantity.read()
    width = min(_WIDTH_IN_SIGMA * sigma, 1e-3 * float(np.linalg.norm(start))) or sigma
    with values_restored(objective.parameters):
        # In stages, so that the other parameters follow along their valley.
        for share, stiffness in ((0.6, 0.1), (0.25, 0.1), (0.0, 1.0)):
            here = objective.values()
            log_like = _pulled(objective, quantity, share * start, width / stiffness, [here])
    return max(best - log_like, 0.0)
