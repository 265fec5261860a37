"""What a fit checks before it returns: that ln L falls as its errors say, and the spectrum fits."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from astromodels import Model, Parameter
from scipy import stats

from threeml_ixpe.errors import Advice
from threeml_ixpe.fitting.components import components_of, short_name
from threeml_ixpe.fitting.newton.bounds import on_bounds
from threeml_ixpe.fitting.newton.climbing import Maximum
from threeml_ixpe.fitting.newton.objective import EventPart, Objective
from threeml_ixpe.fitting.newton.profiles import Profile, correlated_with, internal_quantity
from threeml_ixpe.fitting.newton.without_events import trace_parameters
from threeml_ixpe.fitting.search.bands import band_starts
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.private_api import polarization_of, values_restored
from threeml_ixpe.typing import Array

#: A point that is higher than the fit by more than this shows that the fit is not done.
SHORTFALL = 0.1
# The share by which either side of the profile's interval may differ from the error. Once one
# does, those that come within the accuracy of a traced end are named too.
_TOLERANCE, _BORDERLINE = 0.15, 0.13
# Real responses are off by a few percent. A gross misfit has a larger rms, or is much larger in one
# band, and is no chance. A band is about as wide as IXPE's image of a line.
_GROSS_RMS, _GROSS_IN_BAND, _GROSS_SIGMAS, _BAND_WIDTH = 0.05, 0.1, 5.0, 0.1

_SEE_CHECK = Advice(" check_fit(jl) and plot_spectrum(jl) show more.", "")
_OWN_FLUX = Advice(", and those of 3ML's get_flux,", "")


@dataclass
class Findings:
    """What is amiss with a fit.

    Attributes
    ----------
    higher : Maximum or None
        A point near the fit with a higher ln L.
    intervals : dict
        The profile's 1-sigma interval, by path, for the parameters whose errors do not match it.
    misfits : list of str
        One phrase for each instrument whose spectrum is grossly misfitted.
    """

    higher: Maximum | None = None
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    misfits: list[str] = field(default_factory=list)

    def messages(self) -> Iterator[str]:
        """For warnings, and for the summary's notes."""
        if self.higher is not None:
            yield (
                "ln L keeps rising away from this fit, so it is not at a maximum. The data do not "
                "separate the parameters: fix some."
            )
        if self.misfits:
            yield (
                f"The model does not describe the spectrum: {'; '.join(self.misfits)}. A component "
                "may be missing, or a fixed parameter or a bound may be wrong. The spectrum's "
                f"errors do not hold until that is mended.{_SEE_CHECK}"
            )
        if self.intervals:
            named = (f"{short_name(p)} {_range_text(*ends)}" for p, ends in self.intervals.items())
            yield (
                f"ln L is far from Gaussian, so some parameters' errors{_OWN_FLUX} do not hold. "
                f"The profile's 1-sigma intervals are about: {'; '.join(named)}."
            )


def _range_text(low: float, high: float) -> str:
    """With two digits of the difference."""
    size = max(abs(low), abs(high), 1e-300)
    digits = np.log10(size / max(high - low, 1e-20 * size)) if np.isfinite(size) else 0
    shown = int(np.clip(np.ceil(digits) + 2, 3, 10))
    return f"{low:.{shown}g} to {high:.{shown}g}"


class NetSpectrum(NamedTuple):
    """One plugin's counts in each channel less the background, and those of the model's sources."""

    name: str
    energies_kev: Array
    net: Array
    model: Array
    variance: Array


def net_spectra(objective: Objective) -> Iterator[NetSpectrum]:
    """At the current values, for each plugin that has one."""
    for part in (own for own in objective.parts if isinstance(own, EventPart)):
        likelihood, selected = part.likelihood, part.likelihood.dataset.selected
        likelihood.update()
        total = likelihood.terms.expected_in_bins().reshape(selected.shape).sum(axis=0)
        sky = sum((own.expected() for own in likelihood.sky), np.zeros(selected.counts.size))
        sky = sky.reshape(selected.shape).sum(axis=0)
        net, variance = selected.counts.sum(axis=0) - (total - sky), np.maximum(total, 1e-3)
        yield NetSpectrum(part.name, likelihood.dataset.energies_kev, net, sky, variance)
    for own in objective.spectra:
        model = own.expected()
        yield NetSpectrum(own.plugin.name, own.energies_kev, own.net, model, own.variance(model))


def _misfit(
    name: str, energies_kev: Array, net: Array, model: Array, variance: Array
) -> str | None:
    """In words, if it is gross."""
    starts = band_starts(energies_kev, variance, _BAND_WIDTH)
    net, model, variance = np.add.reduceat([net, model, variance], starts, axis=1)
    sigmas, shares = (net - model) / np.sqrt(variance), net / np.maximum(model, 1e-300) - 1
    chi2, worst = sigmas @ sigmas, np.abs(sigmas).argmax()
    is_off_widely = chi2 - len(starts) > _GROSS_RMS**2 * np.sum(
        model**2 / variance
    ) and stats.chi2.sf(chi2, len(starts)) < stats.norm.sf(_GROSS_SIGMAS)
    is_off_locally = (np.abs(sigmas) > _GROSS_SIGMAS) & (np.abs(shares) > _GROSS_IN_BAND)
    if not (is_off_widely or is_off_locally.any()) or not model.any():
        return None
    worst = np.abs(sigmas * is_off_locally).argmax() if is_off_locally.any() else worst
    ends = energies_kev[np.r_[starts, -1][worst : worst + 2]]
    return (
        f"the counts of {name} are off by {shares[worst]:+.0%} at {ends[0]:.3g}-{ends[1]:.3g} keV "
        f"({abs(sigmas[worst]):.0f} sigma)"
    )


def _highest_on_axes(objective: Objective, covariance: Array, own: list[Parameter]) -> Maximum:
    """The best point one error away along the Hessian's axes in some parameters; others follow."""
    centre, errors = objective.values(), np.sqrt(np.diag(covariance))
    is_own = np.isin(list(map(id, objective.parameters)), list(map(id, own)))
    correlations = (covariance / np.outer(errors, errors))[is_own]
    strengths, axes = np.linalg.eigh(correlations[:, is_own])
    steps = (axes / np.sqrt(np.maximum(strengths, 1e-14))).T @ correlations * errors
    points = np.clip(centre + np.r_[steps, -steps], *objective.bounds)
    with values_restored(objective.parameters):
        heights = list(map(objective.log_like, points))
    return Maximum(max(heights), points[np.argmax(heights)])


def _mismatch(profile: Profile, ends: Array, bounds: Array) -> float:
    excess = np.abs(ends - profile.value) / profile.sigma - 1
    # A bound that cuts the interval short is no fault of the error.
    excess[(excess < 0) & np.isclose(ends, bounds, 0, 0.06 * profile.sigma)] = 0
    return float(np.abs(excess).max())


def _external(ends: Array, parameter: Parameter) -> tuple[float, float]:
    if parameter.has_transformation():
        with np.errstate(over="ignore"):
            ends = parameter.transformation.backward(ends)
    return float(ends[0]), float(ends[1])


def examine(objective: Objective, model: Model, covariance: Array) -> Findings:
    """The fit at which the objective stands."""
    misfits = [text for spectrum in net_spectra(objective) if (text := _misfit(*spectrum))]
    findings, needed = Findings(misfits=misfits), objective.log_like() + SHORTFALL
    of_sources = objective.measured_in(*sky_sources(model))
    if (
        of_sources
        and (highest := _highest_on_axes(objective, covariance, of_sources)).log_like > needed
    ):
        findings.higher = highest
    if findings.higher or findings.misfits:
        return findings
    # `polarization_summary` traces the polarizations' profiles.
    polarizations = objective.measured_in(*map(polarization_of, components_of(model).values()))
    parameters = objective.without(polarizations).only(of_sources).parameters
    pinned = set(map(id, on_bounds(objective))).intersection(map(id, parameters))
    part, own_covariance = correlated_with(objective, covariance, parameters)
    profiles = [Profile(part, own_covariance, internal_quantity(own)) for own in parameters]
    # Where one parameter leaves its bound or the straight line, a valley may open for any other.
    if not pinned and all(own.follows_line(side, 1.0, 0.1) for own in profiles for side in (-1, 1)):
        return findings
    profiles, intervals = trace_parameters(part, own_covariance, parameters, 1.0, SHORTFALL)
    if (risen := max(profiles, key=lambda own: own.highest)).highest > SHORTFALL:
        with values_restored(part.parameters):
            findings.higher = Maximum(part.log_like(risen.highest_at), objective.values())
        return findings
    # Bounds are named apart.
    traced = [
        (_mismatch(profile, ends, part.only([parameter]).bounds[:, 0]), parameter, ends)
        for parameter, profile, ends in zip(parameters, profiles, intervals, strict=True)
        if id(parameter) not in pinned
    ]
    if not all(mismatch < _TOLERANCE for mismatch, *_ in traced):
        findings.intervals = {
            parameter.path: _external(ends, parameter)
            for mismatch, parameter, ends in traced
            if not mismatch < _BORDERLINE
        }
    return findings
