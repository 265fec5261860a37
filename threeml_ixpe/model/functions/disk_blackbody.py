"""The multicolour disk of Mitsuda et al. 1984 (PASJ 36, 741). Saved models name this class."""

from functools import cache
from typing import Any

import numpy as np
from astromodels import Function1D, FunctionMeta
from astropy import constants, units
from scipy.interpolate import CubicSpline

from threeml_ixpe.model.units import KevFunction

# Planck's 2 / (h^3 c^2), times 8 pi / 3 from the integral over radius, times (1 km / 10 kpc)^2.
_SCALE = (
    16 * np.pi / 3 / (constants.h**3 * constants.c**2) * (units.km / (10 * units.kpc)) ** 2
).to_value(units.keV**-3 / units.cm**2 / units.s)
# Nodes for an integral over 0 to 43, crowded toward 0 where the integrand has a cusp.
_ROOTS, _SHARES = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = (1.75 * (_ROOTS + 1)) ** 3, 3 * 1.75**3 * (_ROOTS + 1) ** 2 * _SHARES
# Of E / kT. Below it the integral is constant, and above it zero.
_TABULATED = 1e-8, 1e3


@cache
def _log_integral() -> CubicSpline:
    """ln of e^x times the integral from x on, by ln x. A fit asks for it thousands of times."""
    starts = np.geomspace(*_TABULATED, 2000)
    x = starts[:, None] + _NODES
    scaled = (x ** (5 / 3) * np.exp(-_NODES) / -np.expm1(-x)) @ _WEIGHTS
    return CubicSpline(np.log(starts), np.log(scaled))


class DiskBlackbody(KevFunction, Function1D, metaclass=FunctionMeta):
    r"""
    description :
        A multicolour accretion disk, with the normalization of XSPEC's diskbb

    latex : $ K E^{-2/3} (kT)^{8/3} \int_{E/kT}^\infty x^{5/3} / (e^x - 1) dx $

    parameters :
        K :
            desc : (inner radius in km / distance in 10 kpc)^2 times the cosine of the inclination
            initial value : 10
            min : 1e-30
            max : 1e24
            is_normalization : True
            transformation : log10
        kT :
            desc : Temperature at the inner radius
            initial value : 1
            min : 1e-3
            max : 1e3
            unit : keV
            transformation : log10
    """

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters' units do not depend on the function's."""

    def in_kev(self, energies_kev: Any, *values: float) -> Any:
        """Photons / (keV cm^2 s), for K and kT."""
        norm, kt = values
        x = np.asarray(energies_kev) / kt
        integral = np.exp(_log_integral()(np.log(np.clip(x, *_TABULATED))) - x)
        return _SCALE * norm * kt ** (8 / 3) * energies_kev ** (-2 / 3) * integral

    def evaluate(self, x: Any, K: Any, kT: Any) -> Any:
        """As astromodels calls it."""
        return self.in_model_units(x, K, kT)
