"""Correct a fit's results with the events: its errors, profiles, and the cost of a search."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats
from threeML.analysis_results import BayesianResults, MLEResults

from threeml_ixpe.fitting.components import components_of
from threeml_ixpe.fitting.fitted import AnalysisLike, Fitted, covariance_was_forced
from threeml_ixpe.fitting.newton.profiles import Profile, Quantity, correlated_with, fall_at_zero
from threeml_ixpe.fitting.review import Review
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.fitting.search.angle_models import PERIODS
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.model.sources import source_of
from threeml_ixpe.private_api import polarization_of
from threeml_ixpe.results.polarimetry import intervals
from threeml_ixpe.results.polarimetry.inference import with_amplitude
from threeml_ixpe.results.polarimetry.result import PolarizationResult, SearchNote, with_notes
from threeml_ixpe.results.reading import (
    VARIABLES,
    band_average,
    is_plain_stokes,
    named_parameters,
    steady_degree,
    value_of,
    warned,
)
from threeml_ixpe.results.searches import significance_of_search, with_free_centre
from threeml_ixpe.typing import Array

# The likelihood counts as Gaussian if its profile reaches 2 sigma within 15% of where it should.
_PROBE_SIGMAS, _PROBE_TOLERANCE = 2.0, 0.15
_FEW_ALIASES = 4

# The minimizer's errors are replaced if they are off by the first, with a warning at the second.
_INEXACT, _MUCH_TOO_SMALL = 0.03, 1.3


def _widest_error(profile: Profile, reach: float = np.inf) -> float:
    """The least error whose 1 and 2 sigma intervals hold the profile's."""
    ends = ((profile.interval(sigmas, reach), sigmas) for sigmas in (1.0, _PROBE_SIGMAS))
    return max(
        float(np.abs(np.subtract(interval, profile.value)).max()) / n for interval, n in ends
    )


class Refiner:
    """Works on the analysis' own model, which must stand at the review's maximum."""

    def __init__(self, review: Review, name: str, degree_unit: str, level: float) -> None:
        self._review, self._name, self._level = review, name, level
        self._component = components_of(review.model)[name]
        self._node = polarization_of(self._component)
        self._reader = PolarizationReader(self._node, VARIABLES, degree_unit)
        self._own = review.objective.measured_in(self._node)
        source = review.model[source_of(name)]
        # Along a curved ridge, components trade more than their correlations at one point show.
        related = review.objective.measured_in(source) if len(source.components) > 1 else self._own
        self._objective, self._covariance = correlated_with(
            review.objective, review.covariance, related
        )
        self._profiles: list[Profile] = []

    def _profile(self, read: Callable[[], Array]) -> Profile:
        depends_on = self._component if self._reader.depends_on_energy else self._node
        quantity = Quantity(read, self._objective.among(depends_on))
        self._profiles.append(Profile(self._objective, self._covariance, quantity))
        return self._profiles[-1]

    def with_search(self, result: PolarizationResult, is_sampled: bool) -> PolarizationResult:
        """For a varying angle, a significance that allows for all shapes that it could take."""
        search = self._review.polarizations.get(self._name)
        if (
            result._search != SearchNote.ANGLE_IGNORED
            or search is None
            or not search.has_ready_angle
        ):
            return result
        parameter, factor, _ = steady_degree(self._node, self._reader) or (None, 0.0, "")
        degree, bank = Quantity(value_of(parameter), [parameter]), search.bank()
        sigma = self._profile(degree.read).sigma
        held = self._objective.without(self._objective.among(self._node["angle"]))
        power = (
            (result.degree / factor / sigma) ** 2
            if is_sampled
            else 2 * fall_at_zero(held, degree, sigma)
        )
        test = significance_of_search(bank, power)
        searched = replace(
            result,
            significance=test.significance,
            mdp99=factor * sigma * float(np.sqrt(test.power99)),
            _search=SearchNote.ANGLE_ALLOWED,
        )
        if searched.detected:
            searched, aliases = replace(searched, upper_limit=np.nan), bank.aliases(RIVAL_WINDOW)
            if len(aliases) <= max(len(self._review.rivals) + 1, _FEW_ALIASES):
                return searched
            return warned(
                searched,
                f"About {len(aliases)} values of {search.shape_names[0]} fit nearly as well, from "
                f"{aliases.min():.4g} to {aliases.max():.4g}, so quote that range and not the "
                "errors. Only the best are among the rivals.",
            )
        # What the search finds in noise is like a degree that was fitted with many angles.
        wide = with_amplitude(result, factor * sigma, test.dof, self._level, is_limited=True)
        note = "With no detection, the angle's parameters may be those of a peak in the noise."
        if not is_sampled:
            unknown = {
                name: replace(fitted, error=np.nan, interval=(np.nan, np.nan))
                for name, fitted in result.parameters.items()
                if name not in ("degree", "scale")
            }
            searched = replace(searched, parameters={**result.parameters, **unknown})
        interval = result.degree_interval if is_sampled else wide.degree_interval
        return with_notes(
            replace(searched, degree_interval=interval, upper_limit=wide.upper_limit), note
        )

    def with_profiles(self, result: PolarizationResult, band_kev: Array) -> PolarizationResult:
        """Where ln L is far from Gaussian, intervals from its profile."""
        if np.isfinite(result.degree_interval[0] + result.angle_interval[0] + result.significance):
            result = self._with_stokes_profiles(result, band_kev)
        if result.detected:
            result = self.with_parameter_profiles(result)
        if (highest := max((profile.highest for profile in self._profiles), default=0.0)) > 0.5:
            message = (
                f"Its profile met a ln L that is {highest:.1f} higher than the fit's, so the "
                "intervals are too wide. The data do not separate the parameters: fix some."
            )
            result = warned(result, message)
        return result

    def _with_stokes_profiles(self, result: PolarizationResult, band: Array) -> PolarizationResult:
        stokes = band_average(self._name, self._component, self._reader, band)
        pair = [self._profile(lambda: stokes()[:1]), self._profile(lambda: stokes()[1:])]
        own = self._objective.only(self._own)
        if is_plain_stokes(self._reader) and np.isclose(own.values(), own.bounds, 0, 1e-3).any():
            result = warned(
                result, "The fit has q or u on its bound: the data hardly constrain it."
            )
        elif all(profile.is_gaussian(_PROBE_SIGMAS, _PROBE_TOLERANCE) for profile in pair):
            return result
        sigmas, errors = (
            intervals.sigmas_of_level(self._level),
            np.array(list(map(_widest_error, pair))),
        )
        scale = errors / np.sqrt(np.diag(result.covariance))
        covariance = result.covariance * np.outer(scale, scale)
        quantity = Quantity(stokes, self._objective.among(self._component))
        chi2 = 2 * fall_at_zero(self._objective, quantity, min(profile.sigma for profile in pair))
        degree = self._profile(lambda: np.hypot(*stokes())[None])
        degree_interval, angle_interval = (
            (0.0, degree.end(1, sigmas)),
            (result.angle - 90, result.angle + 90),
        )
        if chi2 > stats.chi2.isf(1 - self._level, 2):
            angle = self._profile(
                lambda: intervals.wrapped_angle(
                    intervals.degree_and_angle(*stokes())[1] - result.angle
                )[None]
            )
            low, high = angle.interval(sigmas, 80)
            degree_interval = degree.end(-1, sigmas, degree.value), degree_interval[1]
            if max(angle.value - low, high - angle.value) < 79.9:
                angle_interval = result.angle + low, result.angle + high
        result = replace(
            result,
            covariance=covariance,
            q_interval=pair[0].interval(sigmas),
            u_interval=pair[1].interval(sigmas),
            degree_interval=degree_interval,
            angle_interval=angle_interval,
            significance=float(intervals.significance(chi2)),
            mdp99=float(intervals.mdp99(covariance)),
        )
        limit = (
            np.nan
            if result.detected
            else degree.end(1, intervals.sigmas_of_level(intervals.DETECTION_LEVEL))
        )
        result = replace(result, upper_limit=limit)
        pattern = self._reader.pattern
        has_centre = pattern and pattern.is_radial and self._objective.among(*pattern.inputs)
        return with_notes(
            with_free_centre(result) if has_centre else result,
            "The likelihood is far from Gaussian, so the intervals, the limit and the significance "
            "come from its profile. The errors on q and u are widened to hold it to 2 sigma.",
        )

    def with_parameter_profiles(self, result: PolarizationResult) -> PolarizationResult:
        """The same for its `parameters` alone."""
        found, traced = dict(result.parameters), []
        for name, (parameter, _) in named_parameters(self._reader).items():
            if name not in found:
                continue
            profile, reach = self._profile(value_of(parameter)), PERIODS.get(name, np.inf) / 2
            if not profile.is_gaussian(_PROBE_SIGMAS, _PROBE_TOLERANCE, reach):
                error, interval = (
                    _widest_error(profile, reach),
                    profile.interval(intervals.sigmas_of_level(self._level), reach),
                )
                if name in ("inclination", "obliquity") and 0 <= parameter.value <= 180:
                    interval = max(interval[0], 0.0), min(interval[1], 180.0)
                found[name] = replace(found[name], error=error, interval=interval)
                traced.append(name)
        if not traced:
            return result
        note = f"Profile intervals are given for {', '.join(traced)}: ln L is far from Gaussian."
        return with_notes(replace(result, parameters=found), note)


def _errors_ratio(fit: Fitted, review: Review, indices: list[int]) -> Array:
    """The Hessian's errors over the minimizer's, for those parameters that the data measure."""
    assert fit.covariance is not None
    exact, own = (
        np.sqrt(np.abs(np.diag(covariance))) for covariance in (review.covariance, fit.covariance)
    )
    room = np.abs(review.objective.bounds - review.values).min(axis=0)
    is_log = np.array([parameter.has_transformation() for parameter in fit.parameters])
    is_measured = (own > 0) & (3 * own < room) & ~(is_log & (own > 0.15))
    return np.where(is_measured, exact / np.where(own > 0, own, 1), 1.0)[indices]


def checked_fit(
    analysis: AnalysisLike | MLEResults | BayesianResults, fit: Fitted, review: Review | None
) -> tuple[Fitted, list[str]]:
    """The fit with the best covariance at hand, and what must be said of it."""
    if review is None:
        forced = (
            "Minuit ended at no true minimum and forced its covariance to be positive, so the "
            "errors may be much too small. Fit with best_fit(jl)."
        )
        return fit, [forced] if covariance_was_forced(analysis) else []
    if fit.covariance is None:
        missed = (
            f"ln L has a maximum that is {review.shortfall:.1f} higher than the one which the "
            "chain sampled. Unless your priors exclude it, sample from where best_fit ends."
        )
        return fit, [missed] if review.shortfall > RIVAL_WINDOW else []
    if not review.is_highest:
        return fit, [
            f"This fit ended at a side maximum, or short of the top: ln L can be "
            f"{review.shortfall:.1f} higher, so these numbers may be far off. Call best_fit(jl)."
        ]
    if not fit.covariance.any():
        return fit, []
    components = components_of(fit.model).values()
    ratios = _errors_ratio(fit, review, fit.free_in(*components))
    own = _errors_ratio(fit, review, fit.free_in(*map(polarization_of, components)))
    is_small = ratios.max(initial=1.0) > _MUCH_TOO_SMALL
    is_pinned = (
        (review.values == review.objective.bounds).any(axis=0)[fit.free_in(*components)].any()
    )
    if (
        is_small
        or is_pinned
        or covariance_was_forced(analysis)
        or np.abs(own - 1).max(initial=0.0) > _INEXACT
    ):
        fit = replace(fit, covariance=review.covariance)
    small = (
        f"The errors in jl.results are up to {ratios.max(initial=1.0):.1f} times too small. This "
        "summary has the right ones, and best_fit(jl) puts those in the results too."
    )
    return fit, [small] if is_small else []
