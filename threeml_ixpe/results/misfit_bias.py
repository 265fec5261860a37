"""How far a misfit of the counts could move q and u, in units of their error.

These are estimates of size. They tell a flaw that matters from one that only the precision of a
bright source reveals.
"""

import numpy as np

from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.results.comparison import Histogram
from threeml_ixpe.typing import Array

_CLEAR_SIGMA = 2.0
# The degree's relative error over the spectrum's. A missing line or absorber gives 0.01 to 0.1.
_DEGREE_PER_SPECTRAL_MISFIT = 0.1
_FLARE_DEGREE = 0.5


class MisfitBias:
    """`scores` are each event's derivatives of ln L by the sources' q and u; shape (2, events)."""

    def __init__(self, likelihood: Likelihood, scores: Array) -> None:
        self._names = [component.name for component in likelihood.sky]
        self._scores = scores
        self._inverse_error = np.sqrt(np.sum(scores.astype(float) ** 2) / 2)
        # A relative error of the degree, times this, is in units of the error.
        self._significance = np.sqrt(np.sum(likelihood.polarized_shares() ** 2))

    def _parts(self, histogram: Histogram) -> tuple[Array, Array, Array]:
        """Each bin's expected counts, each source's share of them, and the bin's clear misfit."""
        expected = histogram.expected()
        total = np.maximum(np.sum(list(expected.values()), axis=0), 1e-300)
        shares = np.reshape([expected[name] / total for name in self._names], (-1, len(total)))
        misfit = histogram.observed - total
        return total, shares, np.where(np.abs(misfit) > _CLEAR_SIGMA * total**0.5, misfit, 0.0)

    def of_confusion(self, histogram: Histogram) -> float:
        """Where components overlap, the misfit's events may be given to the wrong one."""
        total, shares, misfit = self._parts(histogram)
        signal = np.sqrt((shares**2 @ total) * (shares.sum(axis=0) ** 2 @ total))
        confused = (shares * (1 - shares)) @ np.abs(misfit) / np.maximum(signal, 1e-300)
        return float(confused.max(initial=0) * self._significance)

    def of_spectrum(self, spectrum: Histogram) -> float:
        """A wrong spectrum also gives each channel a wrong mix of true energies."""
        total, shares, misfit = self._parts(spectrum)
        purity = shares.sum(axis=0)
        error = _DEGREE_PER_SPECTRAL_MISFIT * purity @ np.abs(misfit) / _signal(purity, total)
        return max(float(error * self._significance), self.of_confusion(spectrum))

    def of_image(self, image: Histogram) -> float:
        """Light that the model lacks also adds its own q and u."""
        total, _, misfit = self._parts(image)
        # The change in the fit if each bin's events counted only as much as the model expects.
        change = (total / np.maximum(total + misfit, total / 2) - 1)[image.bin_of_events]
        added = np.hypot(*(self._scores @ change)) / max(self._inverse_error, 1e-300)
        return float(added) + self.of_confusion(image)

    def of_flares(self, outskirts: Histogram, rings: Histogram) -> float:
        """The background's excess over a steady level may be polarized."""
        total, shares, misfit = self._parts(outskirts)
        # Flares raise the fitted level, so the quiet times' deficit is theirs too.
        flaring = np.abs(misfit).sum() / max((1 - shares.sum(axis=0)) @ total, 1e-300)
        total, shares, _ = self._parts(rings)
        purity = shares.sum(axis=0)
        dilution = (purity * (1 - purity)) @ total / _signal(purity, total)
        return float(_FLARE_DEGREE * min(flaring, 1.0) * dilution * self._inverse_error)


def _signal(purity: Array, total: Array) -> float:
    """The sources' counts, each weighted by its bin's purity as a fit weights it."""
    return max(float(purity**2 @ total), 1e-300)
