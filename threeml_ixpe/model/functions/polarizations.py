"""Ready polarizations. All are stock astromodels objects that save, load and pickle whole."""

import numpy as np
from astromodels import (
    Constant,
    LinearPolarization,
    Parameter,
    StokesPolarization,
    Uniform_prior,
)
from astromodels.functions.priors import Powerlaw_Prior
from astropy import units
from numpy.typing import ArrayLike

from threeml_ixpe.data.ranges import as_model_times
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.functions.tables import checked_variable, table_to_text
from threeml_ixpe.model.functions.varying_polarization import (
    RATE_REACH,
    RotatingVectorAngle,
    SteadyRotationAngle,
    TabulatedAngle,
    TabulatedDegree,
)
from threeml_ixpe.typing import AngleLike, DurationLike


def set_bounded(
    parameter: Parameter, value: float, low: float, high: float, prior_inset: float = 0.0
) -> None:
    """Give a parameter its value, its bounds and a uniform prior."""
    if not low <= value <= high:
        raise IXPEError(f"{parameter.name} must lie between {low:g} and {high:g}; got {value:g}.")
    parameter.bounds = (None, None)
    parameter.value = value
    parameter.bounds = (low, high)
    parameter.prior = Uniform_prior(lower_bound=low + prior_inset, upper_bound=high - prior_inset)


def set_angle(parameter: Parameter, angle: AngleLike) -> None:
    """Bounds a whole turn away, so that a fit never ends on one; a prior of one period."""
    degrees = float(units.Quantity(angle, units.deg).value)
    set_bounded(parameter, degrees, degrees - 360, degrees + 360, prior_inset=270)


def _set_polar_angle(parameter: Parameter, angle: AngleLike) -> None:
    """At a pole other parameters have no effect, and 3ML fails if Minuit ends on a bound there.

    So the bounds lie just past the poles. The prior ends at them.
    """
    set_bounded(parameter, float(units.Quantity(angle, units.deg).value), 0, 180)
    parameter.bounds = (-1, 181)


def _fraction(value: float, low: float, name: str) -> Constant:
    fraction = float(units.Quantity(value, units.one).value)
    if not low <= fraction <= 1:
        raise IXPEError(f"{name} is a fraction between {low:g} and 1, not percent; got {value}.")
    constant = Constant()
    set_bounded(constant.k, fraction, low, 1.0)
    return constant


def let_through_zero(degree: Parameter) -> None:
    """At a bound of 0 the angle has no slope, and Minuit can stop there far from the best fit.

    A negative degree is the positive one turned by 90 degrees. The prior stays positive.
    """
    degree.min_value = -degree.max_value


def _signed_degree(value: float) -> Constant:
    constant = _fraction(value, 0.0, "degree")
    let_through_zero(constant.k)
    return constant


def stokes(q: float = 0.0, u: float = 0.0) -> StokesPolarization:
    """Constant normalized Stokes parameters, each free in [-1, 1] with a uniform prior.

    Parameters
    ----------
    q, u : float
        Start values. Positive q is north-south; positive u is northeast-southwest.

    Returns
    -------
    StokesPolarization
        The parameters are its ``Q.Constant.k`` and ``U.Constant.k``.

    Examples
    --------
    >>> from astromodels import PointSource, Powerlaw
    >>> source = PointSource("crab", 83.633, 22.014, Powerlaw(), polarization=stokes())
    """
    return StokesPolarization(Q=_fraction(q, -1.0, "q"), U=_fraction(u, -1.0, "u"))


def uniform_disc(degree: float = 0.1, angle: AngleLike = 45.0) -> LinearPolarization:
    """Constant polarization whose prior is uniform on the disc q^2 + u^2 <= 1.

    It is for samplers. For a maximum-likelihood fit use `stokes`.

    Parameters
    ----------
    degree : float
        The start value, as a fraction.
    angle : float or Quantity
        The start value in degrees. The prior spans the 180 degrees around it.

    Returns
    -------
    LinearPolarization

    Examples
    --------
    >>> polarization = uniform_disc(0.2, 30)
    """
    size, direction = _fraction(degree, 0.0, "degree"), Constant()
    size.k.prior = Powerlaw_Prior(alpha=2.0, a=0.0, b=1.0)
    set_angle(direction.k, angle)
    return LinearPolarization(size, direction)


def rotating_vector(
    degree: float = 0.1,
    *,
    inclination: AngleLike = 60.0,
    obliquity: AngleLike = 30.0,
    spin_angle: AngleLike = 0.0,
    phase0: float = 0.0,
) -> LinearPolarization:
    """The rotating vector model, with a constant degree. All five parameters are free.

    With x = 2 pi (phase - phase0), inclination i and magnetic obliquity t::

        tan(angle - spin_angle) = -sin t sin x / (sin i cos t - cos i sin t cos x)

    Parameters
    ----------
    degree : float
        A fraction.
    inclination, obliquity : float or Quantity
        Degrees from the spin axis to the line of sight, and to the magnetic axis.
    spin_angle : float or Quantity
        Degrees from north through east. Add 90 for the orthogonal mode.
    phase0 : float
        The phase at which the magnetic pole is nearest the line of sight.

    Returns
    -------
    LinearPolarization

    Examples
    --------
    >>> polarization = rotating_vector(0.15, inclination=95, obliquity=12)
    """
    angle = RotatingVectorAngle()
    _set_polar_angle(angle.inclination, inclination)
    _set_polar_angle(angle.obliquity, obliquity)
    set_angle(angle.spin_angle, spin_angle)
    set_bounded(angle.phase0, phase0, phase0 - 1, phase0 + 1, prior_inset=0.5)
    return LinearPolarization(_signed_degree(degree), angle)


def steady_rotation(
    degree: float = 0.1,
    angle: AngleLike = 0.0,
    rate: float | units.Quantity = 0.0,
    *,
    variable: str = "phase",
    reference: DurationLike | None = None,
) -> LinearPolarization:
    """A constant degree at an angle that turns steadily. Degree, angle and rate are free.

    Parameters
    ----------
    degree : float
        A fraction.
    angle : float or Quantity
        Degrees at `reference`.
    rate : float or Quantity
        Degrees per cycle, or per day of time. The likelihood has side maxima in the rate;
        `best_fit` searches its bounds, which are 3600 to either side.
    variable : {"phase", "time"}
    reference : float
        A phase (0 by default), or mission seconds, an MJD or a date (required; choose the middle
        of the observation).

    Returns
    -------
    LinearPolarization

    Examples
    --------
    >>> polarization = steady_rotation(0.1, 0, 80, variable="time", reference=2.26e8)
    """
    function = SteadyRotationAngle(variable=checked_variable(variable))
    if reference is None and variable == "time":
        raise IXPEError("A rotation in time needs reference=, in mission seconds.")
    unit = units.deg / units.day if variable == "time" else units.deg
    rate = float(units.Quantity(rate, unit).value)
    set_angle(function.angle0, angle)
    set_bounded(function.rate, rate, rate - RATE_REACH, rate + RATE_REACH)
    function.reference.value = float(
        as_model_times(reference, "reference")
        if variable == "time"
        else units.Quantity(reference or 0.0, units.s).value
    )
    return LinearPolarization(_signed_degree(degree), function)


def tabulated_polarization(
    moments: ArrayLike,
    q: ArrayLike,
    u: ArrayLike,
    *,
    degree: float = 1.0,
    offset: AngleLike = 0.0,
    variable: str = "phase",
) -> LinearPolarization:
    """A table of q and u against phase or time, with a free degree and a free angle offset.

    Parameters
    ----------
    moments : array
        The table's phases; or its mission seconds, MJDs or dates. It is interpolated linearly.
    q, u : array
    degree : float
        A factor on the table (the parameter ``scale``). With a table of unit amplitude it is
        the polarization degree.
    offset : float or Quantity
        Degrees by which the table is turned.
    variable : {"phase", "time"}

    Returns
    -------
    LinearPolarization

    Examples
    --------
    >>> polarization = tabulated_polarization([0, 0.3, 0.6], [0.1, 0.2, 0], [0, 0.1, 0.2])
    """
    table = table_to_text(moments, q, u, periodic=checked_variable(variable) == "phase")
    largest = float(np.hypot(np.asarray(q, float), np.asarray(u, float)).max())
    if not 0 < largest <= 1 + 1e-6:
        raise IXPEError(
            f"The table's degrees must be fractions up to 1; the largest is {largest:g}."
        )
    size = TabulatedDegree(table=table, variable=variable)
    direction = TabulatedAngle(table=table, variable=variable)
    set_bounded(size.scale, degree, 0.0, max(1 / largest, 1.0))
    let_through_zero(size.scale)
    set_angle(direction.offset, offset)
    return LinearPolarization(size, direction)
