"""`FitCheck`: the tests of `check_fit`, and what their failures mean for the polarization."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from threeml_ixpe.polarimetry.text import PrintedTable
from threeml_ixpe.results.residuals import ResidualTest

FALSE_ALARM_RATE = 0.01
# A shift of q or u by less than this share of their error is harmless.
_HARMLESS_SIGMA = 0.5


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
        "Solar flares can be polarized; keep the quiet times, or fit the background's q and u.",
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
