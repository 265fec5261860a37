"""A smooth spectrum with a few coefficients, for light that has no model."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

from threeml_ixpe.typing import Array

_ORDERS_PER_LOG_ENERGY = 2.3
_WIDTH = 3.0
# Beyond the band the series is followed only this far, in half-widths from the band's middle.
_REACH = 1.2


class SmoothSpectrum:
    """E^-2 times the exponential of a Legendre series in ln E, at some energies.

    Parameters
    ----------
    band_kev : (float, float), optional
        Where the series is measured; by default from the first energy to the last.
    order : int, optional
        By default 3 over 2-8 keV. A series of a given order ends at the band's edges.

    Attributes
    ----------
    widths : ndarray
        Of a weak Gaussian prior on each coefficient, which keeps a faint spectrum finite.
    """

    def __init__(
        self, energies_kev: Array, band_kev: Array | None = None, order: int | None = None
    ) -> None:
        log_energy = np.log(energies_kev)
        low, high = log_energy[[0, -1]] if band_kev is None else np.log(band_kev)
        span, reach = float(high - low), 1.0
        if order is None:
            order = min(max(round(_ORDERS_PER_LOG_ENERGY * span), 1), len(log_energy) - 1)
            reach = _REACH
        place = 2 * (log_energy - low) / (span or 1) - 1
        self._base = -2 * log_energy
        self._terms = legvander(np.clip(place, -reach, reach), order)[:, 1:]
        self._terms[:, :1] = place[:, None]
        self.widths = _WIDTH * min(span, 1.0) / np.arange(1, order + 1)

    def __call__(self, coefficients: Sequence[float] | Array) -> Array:
        return np.exp(self._base + self._terms @ coefficients)

    def fitted_to(self, counts: Array) -> Array:
        """The coefficients that best give the shape of these counts."""
        values, total = np.zeros(len(self.widths)), counts.sum()
        for _ in range(20):
            share = self(values)
            share /= share.sum()
            centred = self._terms - share @ self._terms
            slope = counts @ centred - values / self.widths**2
            curvature = total * (centred.T * share) @ centred + np.diag(self.widths**-2)
            values += (step := np.clip(np.linalg.solve(curvature, slope), -0.5, 0.5))
            if np.abs(step).max(initial=0) < 1e-7:
                break
        return values
