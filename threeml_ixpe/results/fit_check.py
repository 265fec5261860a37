"""`FitCheck`, and how far the misfits that `check_fit` finds could move q and u."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.results.comparison import Histogram
from threeml_ixpe.results.polarimetry.result import PrintedTable
from threeml_ixpe.results.residuals import ResidualTest
from threeml_ixpe.typing import Array

FALSE_ALARM_RATE = 0.01
# A shift of q or u by less than this share of their error is harmless.
_HARMLESS_SIGMA = 0.5

_CLEAR_SIGMA = 2.0
# The degree's relative error over the spectrum's. A missing line or absorber gives 0.01 to 0.1.
_DEGREE_PER_SPECTRAL_MISFIT = 0.1
_FLARE_DEGREE = 0.5


@dataclass(frozen=True)
class _Meaning:
    """What a failed test has found, and what follows if that can bias q and u, or cannot."""

    found: str
    if_harmful: str = ""
    if_harmless: str = "It is too small to move q and u."


_IMAGE = _Meaning(
    "The image differs from the model, as with a halo, a neighbour, a blur or an imperfect PSF.",
    "Look at the residual image, then fit a blur, add what is missing or exclude it.",
)
_MEAN = "q and u are means over it, and are not biased."
_CURVE = "The model's own curve is wrong, and misleads the weights; mend it."
_MEANINGS = {
    "radius": _IMAGE,
    "sky": _IMAGE,
    "energy": _Meaning("The spectrum differs from the model.", "Fit a better spectrum."),
    "psi": _Meaning(
        "The events' angles do not follow the model.",
        "The polarization may change with energy; measure it in bins of energy.",
    ),
    "time": _Meaning("The count rate varies with time.", _CURVE, _MEAN),
    "source_time": _Meaning("The source's flux varies with time.", _CURVE, _MEAN),
    "phase": _Meaning("The flux varies with phase.", _CURVE, _MEAN),
    "background_time": _Meaning(
        "The background varies with time.",
        "Solar flares can be polarized; fit the solar background, or keep the quiet times.",
        "That cannot move q and u of this fit, even if its flares are polarized.",
    ),
    "detectors": _Meaning(
        "The DUs' counts or spectra disagree, as when their areas or gains are off.",
        if_harmless="That affects the flux, but not q and u; both can be fitted for each DU.",
    ),
    "polarization_time": _Meaning(
        "The polarization changes with time.", "The fit gives only a mean; use bins of time."
    ),
    "polarization_phase": _Meaning(
        "The polarization changes with phase.", "The fit gives only a mean; use bins of phase."
    ),
    "polarization_sky": _Meaning(
        "The polarization changes with position.", "The fit gives only a mean; make a map."
    ),
    "polarization_detectors": _Meaning(
        "The DUs disagree on the polarization.", "Fit each of them alone, and compare."
    ),
    "weight": _Meaning(
        "The degree depends on the track weight.", "Compare with a fit that has no track weights."
    ),
    "parameters": _Meaning(
        "The parameters are not at the best fit of these events.",
        "Fit again; in a joint fit, the data sets disagree.",
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class FitCheck(PrintedTable, Mapping[str, ResidualTest]):
    """The tests of `check_fit`, by name. It is true if the model passes them all.

    It prints whether anything found can bias the polarization, what each failure means, and a
    table.

    Examples
    --------
    >>> list(check_fit(jl))
    ['radius', 'sky', 'energy', 'psi', 'time', 'detectors', 'source_time', 'background_time',
     'polarization_time', 'polarization_sky', 'polarization_detectors', 'weight', 'parameters']
    """

    _tests: dict[str, ResidualTest]
    # How far the misfit that each test sees could move q or u, in units of their error.
    _bias_sigmas: dict[str, float]

    def __getitem__(self, name: str) -> ResidualTest:
        return self._tests[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tests)

    def __len__(self) -> int:
        return len(self._tests)

    @property
    def p_value(self) -> float:
        """The least p-value, allowing for the number of tests (Bonferroni)."""
        return min(*self._overall_p_values().values(), 1.0)

    def _overall_p_values(self) -> dict[str, float]:
        made = {name: test.p_value for name, test in self.items() if not np.isnan(test.p_value)}
        return {name: len(made) * p_value for name, p_value in made.items()}

    def _failures(self) -> dict[str, bool]:
        """The tests that failed, and whether each can bias the polarization."""
        return {
            name: self._bias_sigmas[name] > _HARMLESS_SIGMA
            for name, p_value in self._overall_p_values().items()
            if p_value <= FALSE_ALARM_RATE
        }

    @property
    def can_bias_polarization(self) -> bool:
        """Whether a test failed on something that could move q or u by half their error."""
        return any(self._failures().values())

    @property
    def passed(self) -> bool:
        """Whether `p_value` is above 0.01. A right model fails at most one time in a hundred."""
        return self.p_value > FALSE_ALARM_RATE

    def __bool__(self) -> bool:
        return self.passed

    def to_table(self) -> Table:
        """The tests as a table.

        Returns
        -------
        astropy.table.Table
            A row for each test. The overall p-value is in ``meta``.

        Examples
        --------
        >>> check_fit(jl).to_table().colnames
        ['test', 'chi2', 'dof', 'p_value', 'worst_sigma', 'worst_bin']
        """
        rows = [{"test": name, **vars(test)} for name, test in self.items()]
        return Table(rows, meta={"p_value": self.p_value})

    def _headlines(self) -> list[str]:
        failures = self._failures()
        findings: dict[tuple[str, _Meaning], list[str]] = {}
        for name in sorted(failures, key=lambda name: not failures[name]):
            plugin, dot, kind = name.rpartition(".")
            causes = {f"{plugin}{dot}source_time", f"{plugin}{dot}background_time"}
            if kind != "time" or not causes & failures.keys():
                findings.setdefault((plugin, _MEANINGS[kind]), []).append(name)
        lines = [
            "Something found CAN BIAS the polarization."
            if self.can_bias_polarization
            else "Nothing found can bias the polarization."
        ]
        for (_, meaning), names in findings.items():
            outcome = f"Can bias: {meaning.found} {meaning.if_harmful}"
            if not failures[names[0]]:
                outcome = f"{meaning.found} {meaning.if_harmless}"
            lines.append(f"- {outcome} ({', '.join(names)})")
        return lines

    def _cells(self) -> list[list[str]]:
        return [["test", "chi2", "dof", "p-value", "largest residual"]] + [
            [
                name,
                f"{test.chi2:.1f}",
                f"{test.dof:.1f}",
                "-" if np.isnan(test.p_value) else f"{test.p_value:.2g}",
                f"{test.worst_sigma:+.1f} sigma {test.worst_bin}",
            ]
            for name, test in self.items()
        ]

    def _footnotes(self) -> list[str]:
        failed = f"{len(self._failures())} of {len(self._overall_p_values())} tests"
        verdict = "The model passes" if self.passed else f"The model does not pass {failed}"
        return [f"{verdict}: p = {self.p_value:.2g}, allowing for the number of tests."]


# How far a misfit of the counts could move q and u, in units of their error.
#
# These are estimates of size. They tell a flaw that matters from one that only the precision of a
# bright source reveals.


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
