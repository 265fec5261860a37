"""Climb to the nearest maximum of ln L, within the parameters' bounds.

Far from it, steps use the information matrix, which always leads uphill. Near it they use the
Hessian. A step that fails is shortened and turned toward the gradient (Levenberg and Marquardt).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.optimize import lsq_linear

from threeml_ixpe.fitting.newton.objective import LocalShape, Objective
from threeml_ixpe.typing import Array

#: A climb ends when it expects to gain less ln L than this.
TOLERANCE = 1e-4
_LEAST_RATIO = 0.05
_MOST_STEPS, _MOST_TRIALS, _PACE_STEPS = 400, 14, 8
_STEPS_BEFORE_LEAP = 6
# Below this expected gain, a step is worth the Hessian's cost.
_NEAR = 0.3
# However noisy ln L is, a gain larger than this is worth a try.
_MOST_NOISE = 0.01
# A rough ln L can promise this much in vain.
_HIDDEN_GAIN = 1.0
# Keeps steps finite along a degeneracy, in units in which each parameter's information is 1.
_RIDGE = 1e-10
# Where the Hessian is indefinite, no direction gets less than this share of its information.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True, eq=False)
class Maximum:
    """ln L, and the internal values of the objective's parameters."""

    log_like: float
    values: Array


@dataclass(frozen=True, eq=False)
class ClimbResult(Maximum):
    """Where a climb ended.

    `gradient` and `curvature` are from its last step. That is the Hessian of -ln L if it is
    positive, and otherwise the nearest matrix that is.
    """

    has_converged: bool
    gradient: Array
    curvature: Array


def _largest_steps(objective: Objective, values: Array) -> Array:
    """A logarithm that falls too far at once loses its slope, and never comes back."""
    span = np.diff(objective.bounds, axis=0)[0]
    is_log = [parameter.has_transformation() for parameter in objective.parameters]
    return np.minimum(np.where(is_log, 1.0, 10 * np.maximum(np.abs(values), 1)), span / 4)


def _with_floor(matrix: Array, least: float) -> Array:
    """Rounding can leave an eigenvalue that should be tiny below zero."""
    strengths, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(strengths, least)) @ axes.T


class _Quadratic:
    """A model of ln L in the parameters that can move, scaled so that its diagonal is 1."""

    def __init__(self, objective: Objective, shape: LocalShape, is_exact: bool) -> None:
        values, (lower, upper), gradient = objective.values(), objective.bounds, shape.gradient
        self.values, self._bounds, self.is_exact = values, objective.bounds, is_exact
        matrix = shape.hessian if is_exact else shape.information
        largest = _largest_steps(objective, values)
        diagonal = np.maximum(np.abs(np.diag(matrix)), np.diag(shape.information))
        is_pinned = np.where(gradient > 0, values >= upper, values <= lower) & (gradient != 0)
        # No step that is allowed in these could change ln L.
        is_idle = np.abs(gradient) * largest + diagonal * largest**2 < 1e-12
        self._moves = moves = ~is_pinned & ~is_idle
        self._scale = np.sqrt(np.maximum(diagonal, 1e-6 / np.maximum(largest, 1e-150) ** 2))[moves]
        self._largest = largest[moves] * self._scale
        self._room = (objective.bounds - values)[:, moves] * self._scale
        self._gradient = gradient[moves] / self._scale
        scales, own = np.outer(self._scale, self._scale), np.ix_(moves, moves)
        self._matrix, self.saddle = matrix[own] / scales, np.zeros(len(values))
        self._unit = np.eye(len(scales))
        if not self._is_positive():
            self._make_positive(shape.information[own] / scales)
        self.curvature = shape.information.copy()
        self.curvature[own] = self._matrix * scales

    def _is_positive(self) -> bool:
        try:
            linalg.cholesky(self._matrix + _RIDGE / 2 * self._unit, check_finite=False)
        except linalg.LinAlgError:
            return False
        return True

    def _make_positive(self, information: Array) -> None:
        metric = _with_floor(information, 1e-8)
        strengths, axes = linalg.eigh(self._matrix, metric)
        if strengths[0] < 0:
            self.saddle[self._moves] = axes[:, 0] / np.sqrt(-strengths[0]) / self._scale
        axes = metric @ axes
        matrix = (axes * np.maximum(np.abs(strengths), _LEAST_CURVATURE)) @ axes.T
        self._matrix = _with_floor(matrix, 1e-13 * np.trace(matrix))

    def step(self, damping: float, reach: float) -> tuple[Array, float, float]:
        """The best point within `reach` of the largest steps, its gain, and its stiffness."""
        if not self._moves.any():
            return self.values, 0.0, 0.0
        matrix = self._matrix + (damping + _RIDGE) * self._unit
        root = linalg.cholesky(matrix, check_finite=False)
        target = linalg.solve_triangular(root, self._gradient, trans="T", check_finite=False)
        step = linalg.solve_triangular(root, target, check_finite=False)
        largest = reach * self._largest
        low, high = np.maximum(self._room[0], -largest), np.minimum(self._room[1], largest)
        if ((step < low) | (step > high)).any():
            step = lsq_linear(root, target, (low, high), "bvls", tol=1e-14).x
        values, (lower, upper) = self.values.copy(), self._bounds[:, self._moves]
        # Exactly onto a bound, so that the next step finds the parameter pinned there.
        moved = np.clip(values[self._moves] + step / self._scale, lower, upper)
        moved = np.where(step <= self._room[0] * (1 - 1e-9), lower, moved)
        values[self._moves] = np.where(step >= self._room[1] * (1 - 1e-9), upper, moved)
        gain = self._gradient @ step - step @ self._matrix @ step / 2
        return values, float(gain), float(step @ matrix @ step / max(step @ step, 1e-300))


class _Climber:
    def __init__(self, objective: Objective, tolerance: float) -> None:
        self.objective, self._tolerance = objective, tolerance
        self.values = np.clip(objective.values(), *objective.bounds)
        self.log_like = objective.log_like(self.values)
        self._damping, self._reach, self._stride = 0.0, 1.0, 2.0

    def try_point(self, values: Array, least_gain: float = 0.0) -> float:
        """Go there if it is higher by more than `least_gain`; return the gain."""
        log_like = self.objective.log_like(values)
        gain = log_like - self.log_like
        if gain > least_gain:
            self.values, self.log_like = values, log_like
        return gain

    def leave_saddle(self, model: _Quadratic) -> bool:
        """Try along the direction in which ln L curves upward."""
        limit = _largest_steps(self.objective, self.values)
        step = model.saddle / max(np.abs(model.saddle / np.maximum(limit, 1e-300)).max(), 1.0)
        return bool(step.any()) and any(
            self.try_point(np.clip(model.values + size * step, *self.objective.bounds))
            > self._tolerance
            for size in (1, -1, 0.2, -0.2, 0.04, -0.04)
        )

    def go_uphill(self, model: _Quadratic) -> bool:
        """Take one step; False if none can be found."""
        for _ in range(_MOST_TRIALS):
            values, expected, stiffness = model.step(self._damping, self._reach)
            if expected < 1e-3 * self._tolerance:
                break
            # A step that gains far less than it should may have thrown a weak parameter far off.
            least = _LEAST_RATIO * expected
            ratio = self.try_point(values, least) / expected
            if ratio > 0.6:
                self._damping, self._reach = self._damping / 10, min(3 * self._reach, 1.0)
            elif ratio < 0.2:
                self._damping += stiffness * (1 if ratio > -1 else 3)
                self._reach /= 2
            if ratio > _LEAST_RATIO:
                if ratio > 1.2 and expected > _NEAR:
                    self._go_further(values - model.values)
                return True
        self._damping, self._reach = 0.0, 1.0
        return False

    def leap(self, direction: Array) -> None:
        """Far along a curved ridge, and back up to its crest, in place of many short steps."""
        objective, step = self.objective, self._stride * direction
        limit = np.maximum(_largest_steps(objective, self.values), 1e-300)
        objective.move_to(self.values + step / max(np.abs(step / limit).max(), 1.0))
        scout = _Climber(objective, self._tolerance)
        scout._damping = self._damping
        for _ in range(2 if np.isfinite(scout.log_like) else 0):
            objective.move_to(scout.values)
            if scout.log_like > self.log_like or (shape := objective.expand()) is None:
                break
            scout.go_uphill(_Quadratic(objective, shape, is_exact=False))
        if scout.log_like > self.log_like:
            self.values, self.log_like = scout.values, scout.log_like
            self._stride = min(2 * self._stride, 3.0)
        else:
            self._stride /= 3

    def _go_further(self, step: Array) -> None:
        """Far from the maximum the information overstates the curvature."""
        limit = np.maximum(_largest_steps(self.objective, self.values), 1e-300)
        for _ in range(4):
            step = step / max(np.abs(step / limit).max(), 1.0)
            if self.try_point(np.clip(self.values + step, *self.objective.bounds)) <= 0:
                return
            step = 2 * step


def climb(
    objective: Objective,
    tolerance: float = TOLERANCE,
    *,
    is_rough: bool = False,
    to_beat: float = -np.inf,
    most_steps: int = _MOST_STEPS,
) -> ClimbResult:
    """From the parameters' current values. They are left at the climbed.

    A rough climb uses the Hessian only if it is slow without, and so gives no errors. A climb that
    is too slow to reach the ln L `to_beat` is given up.
    """
    climber, size = _Climber(objective, tolerance), len(objective.parameters)
    gradient, curvature, history = np.zeros(size), np.zeros((size, size)), [climber.log_like]
    has_converged, is_slow, path = size == 0, False, [climber.values]
    for _ in range(most_steps if size and np.isfinite(climber.log_like) else 0):
        objective.move_to(climber.values)
        if (shape := objective.expand()) is None:
            break
        model = _Quadratic(objective, shape, is_exact=False)
        expected = roughly_expected = model.step(0.0, 1.0)[1]
        if (is_slow and expected > tolerance) or (expected < _NEAR and not is_rough):
            model = _Quadratic(objective, shape, is_exact=True)
        gradient, curvature = shape.gradient, model.curvature
        last, expected, _ = model.step(0.0, 1.0)
        # A gain that is lost in the noise cannot be confirmed.
        if expected < max(tolerance, min(shape.noise, _MOST_NOISE)):
            climber.try_point(last)
            if has_converged := not climber.leave_saddle(model):
                break
        elif not climber.go_uphill(model) and model.is_exact:
            if objective.step_share < 1:
                # Rounding, or a kink in the model, can hide a small gain.
                has_converged = min(expected, roughly_expected) < _HIDDEN_GAIN
                break
            # Along a very narrow ridge, the differences may have been too coarse.
            objective = replace(objective, step_share=0.1)
        path.append(climber.values)
        is_crawling = len(path) > _STEPS_BEFORE_LEAP and climber.log_like - history[-1] < _NEAR
        if is_crawling and len(path) % 2 and expected > 10 * tolerance:
            climber.leap(path[-1] - path[-3])
            path[-1] = climber.values
        history.append(climber.log_like)
        is_slow = history[-1] - history[-2] < _NEAR / 10
        # At a kink or a small jump of the model, ever shorter steps gain ever less.
        is_stuck = len(history) > 3 and history[-1] - history[-3] < min(shape.noise, tolerance * 10)
        if has_converged := is_stuck and model.is_exact and roughly_expected < _HIDDEN_GAIN:
            break
        if len(history) > _PACE_STEPS:
            pace = history[-1] - history[-1 - _PACE_STEPS]
            # A ridge may rise forever, as toward a blackbody so hot that it is a power law.
            has_converged = model.is_exact and pace < min(3 * _PACE_STEPS * tolerance, 0.03)
            if has_converged or history[-1] + 5 * pace < to_beat:
                break
    objective.move_to(climber.values)
    return ClimbResult(climber.log_like, climber.values, has_converged, gradient, curvature)


def covariance_at(
    objective: Objective, climbed: ClimbResult, precisions: Array | float = 0.0
) -> Array:
    """The inverse of the curvature and extra `precisions`, kept finite where the data say nothing.

    A parameter on a bound has the error of the exponential fall-off from there. No error exceeds
    half its parameter's range: 3ML fails if none of its samples lies within the bounds.
    """
    values, (lower, upper) = climbed.values, objective.bounds
    largest = np.minimum((upper - lower) / 2, 100 * np.maximum(np.abs(values), 1))
    least = np.maximum(largest, 1e-150) ** -2.0
    is_pinned = (values <= lower) | (values >= upper)
    matrix = climbed.curvature + np.diag(
        is_pinned * climbed.gradient**2 + precisions + 1e-4 * least
    )

    def inverse() -> Array:
        scale = np.sqrt(np.diag(matrix))
        strengths, axes = np.linalg.eigh(matrix / np.outer(scale, scale))
        axes = axes / np.sqrt(np.maximum(np.abs(strengths), 1e-14)) / scale[:, None]
        return axes @ axes.T

    matrix += np.diag(least * (np.diag(inverse()) > largest**2))
    return inverse()
