"""Check users' arguments, and convert numbers and Quantities to the package's units."""

import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from astropy import units
from astropy.coordinates import BaseCoordinateFrame, SkyCoord

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.typing import AngleLike, DurationLike, EnergyRange, PositionLike

MOST_BINS = 10_000
_Function = TypeVar("_Function", bound=Callable[..., Any])


def as_arcsec(value: AngleLike, what: str) -> float:
    """An angle in arcsec, from a number or a Quantity. `what` names it in errors."""
    return _as_float(value, units.arcsec, what)


def as_kev(value: float | units.Quantity, what: str) -> float:
    """An energy in keV, from a number or a Quantity. `what` names it in errors."""
    return _as_float(value, units.keV, what)


def as_seconds(value: DurationLike, what: str) -> float:
    """A duration in seconds, from a number or a Quantity. `what` names it in errors."""
    return _as_float(value, units.s, what)


def as_radec(center: PositionLike, what: str = "center") -> tuple[float, float]:
    """ICRS degrees, from a pair of degrees or Quantities, or a SkyCoord in any frame."""
    if isinstance(center, SkyCoord | BaseCoordinateFrame):
        icrs = SkyCoord(center).icrs
        if icrs.size != 1:
            raise IXPEError(f"{what} must be one position, not {icrs.size}.")
        return float(icrs.spherical.lon.deg.item()), float(icrs.spherical.lat.deg.item())
    ra, dec = as_pair(center, f"{what} must be (ra, dec) in degrees, or a SkyCoord")
    ra = _as_float(ra, units.deg, f"The right ascension of {what}")
    dec = _as_float(dec, units.deg, f"The declination of {what}")
    if abs(dec) > 90 or abs(ra) > 360:
        raise IXPEError(f"{what} ({ra:g}, {dec:g}) is not on the sky. Give (ra, dec) in degrees.")
    return ra % 360, dec


def as_pair(
    value: PositionLike | EnergyRange, requirement: str
) -> tuple[float | units.Quantity, float | units.Quantity]:
    """The two entries of a pair. For anything else, the error starts with `requirement`."""
    try:
        if isinstance(value, str):  # two letters would unpack as a pair
            raise TypeError
        first, second = value
    except (TypeError, ValueError):
        raise IXPEError(f"{requirement}, not {value!r}.") from None
    return first, second


def check_switch(name: str, value: object, advice: str = "") -> None:
    """Python would take a file's name, or the text "False", for True."""
    is_whole = isinstance(value, int | np.integer | np.bool_)
    if not (value is None or (is_whole and value in (0, 1))):
        raise IXPEError(f"{name} is a switch: give True or False, not {value!r}. {advice}".strip())


def with_checked_switches(function: _Function) -> _Function:
    """Apply `check_switch` to each argument that is annotated as a bool."""
    signature = inspect.signature(function)
    names = [n for n, p in signature.parameters.items() if p.annotation in (bool, bool | None)]

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        given = dict(zip(signature.parameters, arguments, strict=False)) | options
        for name in names:
            check_switch(name, given.get(name))
        return function(*arguments, **options)

    return cast(_Function, checked)


def check_bins(bins: object, what: str = "bins") -> int:
    """A number of bins, or an error."""
    if isinstance(bins, bool) or not isinstance(bins, int | np.integer) or bins < 1:
        raise IXPEError(f"{what} must be a positive whole number; got {bins!r}.")
    if bins > MOST_BINS:
        raise IXPEError(
            f"{what} asks for {bins:.6g} bins, and the limit is {MOST_BINS:,}. One number counts "
            "the bins; for edges, give at least two."
        )
    return int(bins)


def _as_float(value: float | units.Quantity, unit: units.UnitBase, what: str) -> float:
    try:
        number = value.to_value(unit) if isinstance(value, units.Quantity) else value
        if isinstance(number, str | bytes | bool | np.bool_) or np.ndim(number):
            raise TypeError
        number = float(number)
    except (TypeError, ValueError):
        raise IXPEError(
            f"{what} must be a number in {unit}, or a Quantity that converts to {unit}, "
            f"not {value!r}."
        ) from None
    if not math.isfinite(number):
        raise IXPEError(f"{what} must be finite, not {value!r}.")
    return number
