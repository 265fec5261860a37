"""From Gaussian q and u to degree, angle, significance and MDP99.

Every function broadcasts: `q` and `u` have any shape, and `covariance` that shape plus (2, 2).
Degrees are fractions, and angles are degrees from north through east.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.typing import Array

ONE_SIGMA = float(special.erf(0.5**0.5))
DETECTION_LEVEL = 0.99
_HALVINGS = 60
# True degrees, in sigma, at which the critical values are tabulated.
_STRENGTHS = np.r_[np.linspace(0, 8, 161), np.geomspace(8.5, 100, 24)]


def check_level(level: float) -> None:
    """Refuse a level that is not a probability."""
    if not 0 < level < 1:
        raise IXPEError(f"level is a probability between 0 and 1, such as 0.9; got {level}.")


def degree_and_angle(q: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
    """The degree, and the angle between -90 and 90."""
    return np.hypot(q, u), np.degrees(np.arctan2(u, q)) / 2


def _vectors(q: ArrayLike, u: ArrayLike) -> Array:
    return np.stack(np.broadcast_arrays(q, u), axis=-1).astype(float)


def _whitened(q: ArrayLike, u: ArrayLike, covariance: ArrayLike) -> tuple[Array, Array]:
    """(q, u) in axes along which its errors are independent and 1, and the matrix back."""
    root = np.linalg.cholesky(np.asarray(covariance, float))
    return np.linalg.solve(root, _vectors(q, u)[..., None])[..., 0], root


def chi_square(q: ArrayLike, u: ArrayLike, covariance: ArrayLike) -> Array:
    """The squared distance from no polarization; it has two degrees of freedom."""
    return np.sum(_whitened(q, u, covariance)[0] ** 2, axis=-1)


def significance(chi2: ArrayLike, dof: float = 2) -> Array:
    """The two-sided Gaussian sigmas that are as unlikely as `chi2`: 2.58 at 99%."""
    half, order = np.asarray(chi2, float) / 2, dof / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = special.gammaincc(order, half)
        # Far out the tail underflows, and its asymptotic series is accurate.
        far = (order - 1) * np.log(half) - half - special.gammaln(order)
        log_tail = np.where(tail > 1e-280, np.log(tail), far + np.log1p((order - 1) / half))
    return sigmas_of_log_chance(log_tail)


def sigmas_of_level(level: float) -> float:
    """The half-width of the Gaussian interval that holds this probability."""
    return float(stats.norm.isf((1 - level) / 2))


def log_chance(sigmas: Array | float) -> Array:
    """ln of the two-sided Gaussian tail."""
    return np.log(2) + special.log_ndtr(-sigmas)


def sigmas_of_log_chance(log_tail: Array) -> Array:
    """The inverse of `log_chance`."""
    return np.abs(special.ndtri_exp(log_tail - np.log(2)))


def _bisect(is_past: Callable[[Array], Array], near: Array, far: Array) -> Array:
    """Where `is_past` turns true between `near` and `far`; `far` if it never does."""
    # For a few values, many points at a time cost no more than one.
    bits = 6 if np.size(near) < 8 else 1
    shares = np.linspace(0, 1, 2**bits + 1)[1:-1].reshape(-1, *[1] * np.ndim(near))
    for _ in range(_HALVINGS // bits):
        points = near + shares * (far - near)
        is_before = np.logical_and.accumulate(~is_past(points))
        count, points = is_before.sum(axis=0)[None], np.concatenate([[near], points, [far]])
        near, far = np.take_along_axis(points, np.concatenate([count, count + 1]), 0)
    return far


def mdp99(covariance: ArrayLike) -> Array:
    """The degree that an unpolarized source exceeds one time in a hundred: 3.035 sigma."""
    variances = np.linalg.eigvalsh(np.asarray(covariance, float))
    # The chance of exceeding a degree is a Rayleigh tail, averaged over directions in q and u.
    mix = np.cos((np.arange(64) + 0.5) * np.pi / 128) ** 2
    along = variances[..., :1] * mix + variances[..., 1:] * (1 - mix)

    def is_rare(degree: Array) -> Array:
        return np.exp(-(degree[..., None] ** 2) / (2 * along)).mean(axis=-1) < 1 - DETECTION_LEVEL

    return _bisect(is_rare, np.zeros(variances.shape[:-1]), 4 * np.sqrt(variances[..., 1]))


@lru_cache(maxsize=32)
def _critical_table(level: float, dof: float) -> Array:
    def holds(reach: Array) -> Array:
        ends = np.array([np.maximum(_STRENGTHS - reach, 0), _STRENGTHS + reach])
        low, high = special.chndtr(ends**2, dof, _STRENGTHS**2)
        return high - low > level

    most = np.sqrt(stats.chi2.isf(1 - level, dof)) + 1
    return _bisect(holds, np.zeros(len(_STRENGTHS)), np.full(len(_STRENGTHS), most))


def _critical(strength: Array, level: float, dof: float) -> Array:
    """How many sigma the measured degree stays within, for a true one of `strength` sigma."""
    return np.interp(strength, _STRENGTHS, _critical_table(level, dof))


def degree_interval(
    q: ArrayLike, u: ArrayLike, covariance: ArrayLike, level: float = ONE_SIGMA
) -> tuple[Array, Array]:
    """A confidence interval on the degree that holds down to a true degree of zero.

    This is Neyman's construction, ordered by the profile likelihood, with the critical values of
    the Rice distribution. It is exact for equal, uncorrelated errors, and for any errors at zero
    and at high significance. It starts at 0 just when zero is not excluded at this level.
    """
    variances, axes = np.linalg.eigh(np.asarray(covariance, float))
    measured = np.abs(_vectors(q, u)[..., None, :] @ axes)[..., 0, :]
    measured = np.maximum(measured, 1e-9 * np.sqrt(variances))
    ratio, sigma = variances / variances[..., 1:], variances.prod(axis=-1) ** 0.25

    def nearest(step: Array) -> Array:
        """The likeliest (q, u) of one degree, which falls as `step` rises; 0 is the best fit."""
        return measured / (1 - ratio + np.exp(step)[..., None] * ratio)

    def is_excluded(step: Array) -> Array:
        point = nearest(step)
        distance = np.sqrt(np.sum((point - measured) ** 2 / variances, axis=-1))
        return distance > _critical(np.linalg.norm(point, axis=-1) / sigma, level, 2)

    far = np.multiply.outer([40.0, -40.0], np.ones(measured.shape[:-1]))
    low, high = np.linalg.norm(nearest(_bisect(is_excluded, 0 * far, far)), axis=-1)
    return np.where(is_excluded(far[0]), low, 0.0), high


def amplitude_interval(
    degree: ArrayLike, sigma: ArrayLike, dof: float, level: float = ONE_SIGMA
) -> tuple[Array, Array]:
    """As `degree_interval`, for a degree that is the length of `dof` equal Gaussians."""
    measured = np.abs(np.asarray(degree, float)) / sigma

    def is_excluded(true: Array) -> Array:
        return np.abs(true - measured) > _critical(true, level, dof)

    low, high = (_bisect(is_excluded, measured, end) for end in (0 * measured, measured + 20))
    return low * sigma, high * sigma


def upper_limit(q: ArrayLike, u: ArrayLike, covariance: ArrayLike) -> Array:
    """The top of the 99% interval on the degree. It stays above 0 for a measured degree of 0."""
    return degree_interval(q, u, covariance, DETECTION_LEVEL)[1]


def wrapped_angle(angle_deg: ArrayLike) -> Array:
    """The same direction between -90 and 90."""
    return (np.asarray(angle_deg, float) + 90) % 180 - 90


def angle_interval(
    q: ArrayLike, u: ArrayLike, covariance: ArrayLike, level: float = ONE_SIGMA
) -> tuple[Array, Array]:
    """A confidence interval around the angle; its ends may pass +-90.

    Its ends are the directions that touch the error ellipse (Fieller's interval). It spans all
    180 degrees when the degree's interval reaches zero, and never covers less than `level`.
    """
    white, root = _whitened(q, u, covariance)
    distance, reach = np.linalg.norm(white, axis=-1), sigmas_of_level(level)
    is_known = distance**2 > stats.chi2.isf(1 - level, 2)
    opening = np.arcsin(reach / np.maximum(distance, reach))
    angle, ends = degree_and_angle(q, u)[1], []
    for side in (-1, 1):
        turned = np.arctan2(white[..., 1], white[..., 0]) + side * opening
        edge = (root @ _vectors(np.cos(turned), np.sin(turned))[..., None])[..., 0]
        offset = wrapped_angle(degree_and_angle(edge[..., 0], edge[..., 1])[1] - angle)
        ends.append(angle + np.where(is_known, offset, side * 90))
    return ends[0], ends[1]


def credible_interval(centre: float, offsets: Array, level: float) -> tuple[float, float]:
    """A symmetric interval about `centre` that holds `level` of the samples' `offsets`."""
    reach = float(np.quantile(np.abs(offsets), level))
    return centre - reach, centre + reach
