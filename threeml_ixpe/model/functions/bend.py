"""A smooth factor on a spectrum, for a bin whose spectrum is not the mean one."""

from typing import Any

import numpy as np
from astromodels import Function1D, FunctionMeta

from threeml_ixpe.model.units import KevFunction

# Beyond the band a polynomial would run away, and the response's tails would feel that.
_PIVOT_KEV, _REACH_KEV = 3.5, (1.5, 9.0)


class SpectralBend(KevFunction, Function1D, metaclass=FunctionMeta):
    r"""
    description :
        A factor whose logarithm is a parabola in ln E

    parameters :
        tilt :
            desc : The change of the photon index at 3.5 keV
            initial value : 0
            min : -6
            max : 6
            fix : yes
        curvature :
            desc : The coefficient of the square of ln E
            initial value : 0
            min : -6
            max : 6
            fix : yes
    """

    is_factor = True

    def _set_units(self, x_unit: Any, y_unit: Any) -> None:
        """The parameters have none."""

    def in_kev(self, energies_kev: Any, *values: float) -> Any:
        """For the tilt and the curvature."""
        x = np.log(np.clip(energies_kev, *_REACH_KEV) / _PIVOT_KEV)
        return np.exp(values[0] * x + values[1] * x**2)

    def evaluate(self, x: Any, tilt: Any, curvature: Any) -> Any:
        """As astromodels calls it."""
        return self.in_model_units(x, tilt, curvature)
