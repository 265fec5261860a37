"""The numerical noise in ln L, and the steps that differences need in order to rise above it.

A function that works in single precision, or iterates, makes ln L rough. Noise of size e changes a
curvature by about e / step^2, and so a variance by the share e (error / step)^2. The error here is
that with all parameters free, so strong correlations make even slight noise count.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from threeml_ixpe.typing import Array

# Uneven, since rounding errors are periodic and could pass for smooth at even spacing.
_SHARES, _DEGREE = np.linspace(0, 1, 11) ** 1.2, 4
# So many points show that ln L is smooth. To measure noise takes them all.
_FEWEST_POINTS = 7
# The most that double precision leaves in ln L: a constant, and a share of its value.
_ROUNDING, _RELATIVE_ROUNDING = 3e-8, 1e-14
# The share by which noise may change a variance.
_ACCURACY = 1e-3
# Along a degeneracy, an error counts as about 1,000 times that with all other parameters held.
_RIDGE = 1e-6


class Noise(NamedTuple):
    """What is known of the noise that one parameter puts into ln L; by default, nothing."""

    #: Its rms. If it is too slight to lengthen the step, an upper limit.
    size: float = np.inf
    #: The parameter's error with all others held, when the noise was measured.
    sigma: float = np.inf
    least_step: float = 0.0


def noise_along(log_like: Callable[[Array], float], start: Array, move: Array) -> float:
    """The scatter of ln L about a polynomial, over a short move; 0 if it is mere rounding."""
    values: list[float] = []
    for count in (_FEWEST_POINTS, len(_SHARES)):
        values += [log_like(start + share * move) for share in _SHARES[len(values) : count]]
        if not np.isfinite(values).all():
            return 0.0
        fit = np.polyfit(_SHARES[:count], np.subtract(values, values[0]), _DEGREE, full=True)
        noise = float(np.sqrt(fit[1][0] / (count - _DEGREE - 1)))
        if noise < _ROUNDING + _RELATIVE_ROUNDING * abs(values[0]):
            return 0.0
    return noise


def steps_above(noise: Array, information: Array) -> Array:
    """The least step in each parameter for second differences, given its noise."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    strengths, axes = np.linalg.eigh(information / np.outer(scale, scale))
    errors = np.sqrt(axes**2 @ (1 / np.maximum(strengths, _RIDGE))) / scale
    share = np.sqrt(noise / _ACCURACY)
    # ln L may not be quadratic beyond the error, so only the parameter's own curvature gets more.
    return np.clip(errors, share / scale, share * errors)
