"""Ready polarizations that change from place to place on an extended source."""

from math import cos, radians
from pathlib import Path

from astromodels import LinearPolarization, StokesPolarization
from astromodels.core.polarization import Polarization

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.model.field_maps import unit_of_angles
from threeml_ixpe.model.functions.patterns import FieldAngle, FieldDegree, Pattern, RadialQ, RadialU
from threeml_ixpe.model.functions.polarizations import (
    let_through_zero,
    set_angle,
    set_bounded,
    stokes,
)
from threeml_ixpe.quantities import as_radec, with_checked_switches
from threeml_ixpe.typing import AngleLike, PathLike, PositionLike

# How far a free centre may move, in degrees of declination: well beyond IXPE's field.
_CENTRE_REACH_DEG = 0.25


@with_checked_switches
def radial_stokes(
    center: PositionLike, q: float = 0.0, u: float = 0.0, *, free_center: bool = False
) -> StokesPolarization:
    """Like `stokes`, but measured at each place from the direction away from a centre.

    It is for an extended source, such as a supernova remnant. The pattern is convolved with the
    PSF and the leakage terms, so q and u are those on the sky.

    Parameters
    ----------
    center : (ra, dec) in degrees or SkyCoord
    q, u : float
        Start values. Positive q is a radial electric vector, and negative q a tangential one.
        Positive u turns it from radial by 45 degrees, in the sense from north through east.
    free_center : bool
        Fit the centre too.

    Returns
    -------
    StokesPolarization
        The parameters are its ``Q.RadialQ.k``, ``.ra`` and ``.dec``, and ``U.RadialU.k``.

    Examples
    --------
    >>> polarization = radial_stokes((350.866, 58.812), q=-0.05)
    """
    plain, (ra, dec), first, second = stokes(q, u), as_radec(center), RadialQ(), RadialU()
    for function, term in ((first, plain.Q), (second, plain.U)):
        set_bounded(function.k, term.value.k.value, -1, 1)
    reach = min(_CENTRE_REACH_DEG / max(cos(radians(dec)), 1e-9), 180)
    set_bounded(first.ra, ra, ra - reach, ra + reach)
    set_bounded(first.dec, dec, max(dec - _CENTRE_REACH_DEG, -90), min(dec + _CENTRE_REACH_DEG, 90))
    first.ra.free = first.dec.free = bool(free_center)
    if not free_center:  # so that it can be set to any position later
        first.ra.bounds = first.dec.bounds = (None, None)
    return StokesPolarization(Q=first, U=second)


def polarization_field(
    *,
    q: PathLike | None = None,
    u: PathLike | None = None,
    degree: PathLike | None = None,
    angle: PathLike | None = None,
    scale: float = 1.0,
    offset: AngleLike = 0.0,
    angle_unit: str | None = None,
) -> LinearPolarization:
    """A polarization from FITS maps, such as an MHD model or a radio map, on an extended source.

    A factor on the maps' degree and an offset on their angle are free. Give `q` and `u`, or
    `degree` and `angle`, on the same pixels in RA and Dec. Where they are NaN, and beyond their
    edges, the source is unpolarized. A saved model refers to the files by their absolute paths.

    Parameters
    ----------
    q, u : path
        Normalized Stokes parameters, in the IAU convention.
    degree, angle : path
        The degree is a fraction, unless BUNIT is "%". The angle runs from north through east.
    scale : float
        The start value of the factor.
    offset : float or Quantity
        The start value of the offset in degrees: 90 for a map of the magnetic field.
    angle_unit : {"deg", "rad"}, optional
        By default as BUNIT says.

    Returns
    -------
    LinearPolarization
        The parameters are its ``degree.FieldDegree.scale`` and ``angle.FieldAngle.offset``.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> header = data.plane.wcs(30, (5, 5)).to_header()
    >>> fits.writeto("q.fits", np.full((9, 9), 0.3), header)
    >>> fits.writeto("u.fits", np.full((9, 9), 0.1), header)
    >>> polarization = polarization_field(q="q.fits", u="u.fits")
    """
    paths = [
        Path(path).expanduser().absolute() for path in (q, u, degree, angle) if path is not None
    ]
    if len(paths) != 2 or (q is None) != (u is None):
        raise IXPEError("Give the FITS files of q and u, or else those of degree and angle.")
    form = "stokes" if angle is None else unit_of_angles(paths[1], angle_unit)
    size, direction = (
        FieldDegree(first=str(paths[0]), second=str(paths[1]), form=form),
        FieldAngle(),
    )
    set_bounded(size.scale, scale, 0.0, max(1 / Pattern(size).largest_degree, 1.0))
    let_through_zero(size.scale)
    set_angle(direction.offset, offset)
    return LinearPolarization(size, direction)


def free_polarization_with(pattern: Pattern | None) -> Polarization:
    """A new constant polarization with this pattern, which is held as it is."""
    if pattern is None:
        return stokes()
    first, second, *form = (parameter.value for parameter in pattern.inputs)
    if pattern.is_radial:
        return radial_stokes((first % 360, second))
    if form == ["stokes"]:
        return polarization_field(q=first, u=second)
    return polarization_field(degree=first, angle=second, angle_unit=form[0])
