"""`polarization_summary`: a finished fit as the numbers that a paper quotes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np
from astromodels import Model, SpectralComponent
from astromodels.core.memoization import use_astromodels_memoization
from astropy import units
from astropy.table import Table
from threeML.analysis_results import BayesianResults, MLEResults

from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV, channel_range
from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.fitting.components import components_of, full_name, is_polarized, matching_names
from threeml_ixpe.fitting.fitted import AnalysisLike, Fitted, fitted
from threeml_ixpe.fitting.newton.bounds import bounds_notes
from threeml_ixpe.fitting.review import Rival, review_fit, rivals_text
from threeml_ixpe.model.polarization import DEGREE_UNITS, PolarizationReader
from threeml_ixpe.model.sources import source_of
from threeml_ixpe.plugin.access import check_result, notes_on_shared_events
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import polarization_of
from threeml_ixpe.results.error_budget import (
    AddedErrors,
    added_errors,
    budget_note,
    notes_on_priors,
)
from threeml_ixpe.results.fluxes import BandSum, with_fluxes
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA, check_level
from threeml_ixpe.results.polarimetry.result import (
    PolarizationResult,
    PrintedTable,
    cells_of,
    flux_cells,
    parameter_cells,
    with_notes,
)
from threeml_ixpe.results.reading import (
    VARIABLES,
    named_parameters,
    read_parameters,
    read_polarization,
)
from threeml_ixpe.results.refining import Refiner, checked_fit
from threeml_ixpe.results.searches import with_free_law
from threeml_ixpe.typing import Array, EnergyRange

# More components than this are printed one to a row.
_MOST_COLUMNS = 3
_FLUX_UNIT = units.erg / units.s / units.cm**2


def table_of(results: Sequence[PolarizationResult], level: float) -> Table:
    """One row for each result."""
    rows = [
        {
            "component": r.name,
            "q": r.q,
            "q_error": r.q_error,
            "u": r.u,
            "u_error": r.u_error,
            "qu_covariance": r.covariance[0, 1],
            "degree": r.degree,
            "degree_low": r.degree_interval[0],
            "degree_high": r.degree_interval[1],
            "angle": r.angle,
            "angle_low": r.angle_interval[0],
            "angle_high": r.angle_interval[1],
            "significance": r.significance,
            "detected": r.detected,
            "mdp99": r.mdp99,
            "upper_limit": r.upper_limit,
            "notes": " ".join(r.notes),
        }
        for r in results
    ]
    table = Table(rows, meta={"level": level})
    for name in ("angle", "angle_low", "angle_high"):
        table[name].unit = units.deg
    return table


def with_flux_columns(table: Table, results: Sequence[PolarizationResult]) -> Table:
    """The table of these results, with their fluxes at its end."""
    for name in ("flux", "flux_error"):
        table[name] = [getattr(result, name) for result in results] * _FLUX_UNIT
    return table


def forecast_note(exposure: float | None) -> list[str]:
    """The line that marks a forecast."""
    return [] if exposure is None else [f"A forecast for {exposure / 1e3:.4g} ks, without noise."]


@dataclass(frozen=True, eq=False, repr=False)
class PolarizationSummary(PrintedTable, Mapping[str, PolarizationResult]):
    """A `PolarizationResult` for each polarized component.

    The keys are "source.component"; a source's name will do if it has one such component, and
    otherwise gives their total.

    Attributes
    ----------
    level : float
        The probability within the intervals on degree and angle.
    is_bayesian : bool
        Whether those are credible intervals from a posterior, not confidence intervals.
    rivals : tuple
        Other maxima within 4 of the fit's ln L, which its errors do not cover. Each has its
        `delta_log_like` below the fit, and its parameters' `values` by path.
    notes : tuple of str
        On the fit as a whole.
    totals : mapping
        By the name of each source that has several components: all its light together, with q and
        u weighted by photon flux in the band.
    energy_range : (float, float) or None
        The band of the fluxes and totals, in keV.
    exposure : float or None
        Of a forecast, in seconds.
    added_errors : mapping
        By component, and then by "wings", "leakage", "background gradient", "solar background" or
        "light curve": what the uncertainty of that piece adds, in quadrature, to the errors of q,
        u and the flux. The errors include it.
    by_plugin : mapping
        If plugins have parameters of their own, a summary for each by its name. What differs
        between them is given above as its mean over their exposure.

    Examples
    --------
    >>> summary = polarization_summary(jl)
    >>> list(summary)
    ['src.main']
    >>> summary["src"].detected
    True
    """

    _results: tuple[PolarizationResult, ...]
    level: float
    is_bayesian: bool
    _: KW_ONLY
    rivals: tuple[Rival, ...] = ()
    notes: tuple[str, ...] = ()
    totals: Mapping[str, PolarizationResult] = field(default_factory=dict)
    energy_range: tuple[float, float] | None = None
    exposure: float | None = None
    added_errors: Mapping[str, Mapping[str, AddedErrors]] = field(default_factory=dict)
    by_plugin: Mapping[str, "PolarizationSummary"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> PolarizationResult:
        if name in self.totals and len(matching_names(name, self)) > 1:
            return self.totals[name]
        return self._results[list(self).index(full_name(name, list(self)))]

    def __iter__(self) -> Iterator[str]:
        return (result.name for result in self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_table(self) -> Table:
        """The results as a table.

        Returns
        -------
        astropy.table.Table
            A row for each component, and one for each in `by_plugin`. Degrees are fractions.

        Examples
        --------
        >>> polarization_summary(jl).to_table().write("polarization.ecsv")
        """
        results = [
            *self._results,
            *(replace(r, name=k) for k, r in labelled_by_plugin(self).items()),
        ]
        return with_flux_columns(table_of(results, self.level), results)

    def _cells(self) -> list[list[str]]:
        shown = labelled_with_totals(self)
        columns = [cells_of(r) | flux_cells(r) | parameter_cells(r) for r in shown.values()]
        headings = dict.fromkeys(heading for cells in columns for heading in cells)
        if len(columns) > _MOST_COLUMNS:
            named = zip(shown, columns, strict=True)
            return [
                ["", *headings],
                *([name, *(row.get(h, "-") for h in headings)] for name, row in named),
            ]
        rows = [[heading, *(cells.get(heading, "-") for cells in columns)] for heading in headings]
        return [["", *shown], *rows]

    def _footnotes(self) -> list[str]:
        kind = "credible" if self.is_bayesian else "confidence"
        notes = [f"Degree and angle have {100 * self.level:.4g}% {kind} intervals."]
        if self.is_bayesian:
            notes[0] += " Significance and MDP99 take the posterior of q and u as Gaussian."
        if self.energy_range and any(result.flux > 0 for result in self._results):
            notes[0] += " Fluxes are for {:g}-{:g} keV.".format(*self.energy_range)
        notes += [*budget_note(self.added_errors, self), *forecast_note(self.exposure), *self.notes]
        names_by_note: dict[str, list[str]] = {}
        for name, result in labelled_with_totals(self).items():
            for note in result.notes:
                names_by_note.setdefault(note, []).append(name)
        return notes + [f"{', '.join(names)}: {note}" for note, names in names_by_note.items()]


def labelled_with_totals(summary: PolarizationSummary) -> dict[str, PolarizationResult]:
    """The components' results and then the sources' totals, by the names that are printed."""
    totals = {f"{name} (total)": total for name, total in summary.totals.items()}
    return dict(summary) | totals | labelled_by_plugin(summary)


def labelled_by_plugin(summary: PolarizationSummary) -> dict[str, PolarizationResult]:
    """Those of `by_plugin`, by names such as "src.main (may)"."""
    return {
        f"{name} ({plugin})": result
        for plugin, own in summary.by_plugin.items()
        for name, result in own.items()
    }


def band_of(plugins: Sequence[IXPELike]) -> Array:
    """The keV that they cover; 2-8 for none."""
    bands = [plugin.dataset.selected.cuts.channels for plugin in plugins] or [channel_range((2, 8))]
    ends = [min(band.start for band in bands), max(band.stop for band in bands)]
    return np.array(ends) * CHANNEL_WIDTH_KEV


def _band_kev(fit: Fitted, energy: float | units.Quantity | EnergyRange | None) -> Array:
    if energy is None:
        return band_of(fit.plugins)
    try:
        band = np.broadcast_to(units.Quantity(energy, units.keV, dtype=float).value, 2)
    except (TypeError, ValueError):
        band = np.zeros(2)
    if not 0 < band[0] <= band[1] < np.inf:
        raise IXPEError(f"energy must be a number or a (low, high) pair in keV; got {energy!r}.")
    return band


def _degree_unit(fit: Fitted, asked: str | None) -> str:
    if asked not in (None, *DEGREE_UNITS):
        raise IXPEError(f"degree_unit must be one of {DEGREE_UNITS}; got {asked!r}.")
    readings = {plugin.degree_unit for plugin in fit.plugins}
    if asked is not None:
        readings.add(asked)
    if len(readings) > 1:
        raise IXPEError(
            f"degree_unit is given as {' and as '.join(sorted(readings))}. Give every plugin the "
            "same, and pass it here only with a results object."
        )
    return readings.pop() if readings else "auto"


def require_polarized(model: Model) -> None:
    """Refuse a model that has no polarization to report."""
    if not isinstance(model, Model):
        raise IXPEError(f"The model must be an astromodels Model; got {type(model).__name__}.")
    if not any(map(is_polarized, components_of(model).values())):
        raise IXPEError("No component of the model is polarized. Give one polarization=stokes().")


def _is_common(fit: Fitted, component: SpectralComponent) -> bool:
    """Whether all observations see one polarization. A mean over energy depends on the spectrum."""
    node = polarization_of(component)
    return fit.is_shared(component if PolarizationReader(node).depends_on_energy else node)


def _mean_over_plugins(
    fit: Fitted, name: str, band: Array, unit: str, level: float
) -> PolarizationResult:
    """With those of the polarization's parameters that they share."""
    reader = PolarizationReader(polarization_of(components_of(fit.model)[name]), VARIABLES, unit)
    light, named = BandSum(fit, [name], band, unit), named_parameters(reader)
    mean = light.total(level) if light.is_known and not reader.varies else PolarizationResult(name)
    shared = {
        key: value
        for key, value in read_parameters(fit, reader, level).items()
        if fit.is_shared(named[key][0])
    }
    note = "The polarization differs between the observations; see each one's result."
    note += " This is their mean, weighted by photon fluence." * bool(mean.q_error > 0)
    return replace(mean, name=name, parameters=shared, notes=(note,))


def _read_all(
    fit: Fitted, band: Array, unit: str, level: float, will_profile: bool = False
) -> list[PolarizationResult]:
    found = (
        read_polarization(fit, name, component, band, unit, level, will_profile)
        if _is_common(fit, component)
        else _mean_over_plugins(fit, name, band, unit, level)
        for name, component in components_of(fit.model).items()
        if is_polarized(component)
    )
    return [result for result in found if result is not None]


def _by_plugin(
    fit: Fitted, results: Sequence[PolarizationResult], band: Array, unit: str, level: float
) -> dict[str, PolarizationSummary]:
    """A polarization that they all share keeps its result, with each one's own flux."""
    summaries, components = {}, components_of(fit.model)
    for plugin, view in fit.views.items() if any(v.pairs for v in fit.views.values()) else ():
        with fit.seen_by(plugin) as seen:
            found = (
                result
                if _is_common(fit, components[result.name])
                else read_polarization(
                    seen, result.name, components[result.name], band, unit, level
                )
                for result in results
                if view.sees(source_of(result.name))
            )
            summaries[plugin] = _with_totals(seen, list(filter(None, found)), band, unit, level)
    return summaries


def _with_totals(
    fit: Fitted, results: list[PolarizationResult], band: Array, unit: str, level: float
) -> PolarizationSummary:
    results = [with_notes(r, r._search.value) if r._search else r for r in results]
    found, totals = with_fluxes(fit, results, band, unit, level)
    ends = float(band[0]), float(band[1])
    return PolarizationSummary(
        found,
        level,
        fit.samples is not None,
        totals=totals,
        energy_range=ends,
        added_errors=added_errors(fit, found, band, unit),
    )


def summary_of(fit: Fitted, level: float) -> PolarizationSummary:
    """From the fit's values and errors as they are, with no check against the events."""
    band, unit = _band_kev(fit, None), _degree_unit(fit, None)
    return _with_totals(fit, _read_all(fit, band, unit, level), band, unit, level)


def polarization_summary(
    analysis: AnalysisLike | MLEResults | BayesianResults,
    *,
    level: float = ONE_SIGMA,
    energy: float | units.Quantity | EnergyRange | None = None,
    degree_unit: str | None = None,
) -> PolarizationSummary:
    """q and u, degree and angle, significance, MDP99, limit and flux of each polarized component.

    Given an analysis, it also checks the fit against the events. It warns of a side maximum, gives
    profile intervals where the likelihood is far from Gaussian, and allows in the significance for
    the search over a rotation or a geometry. Your model is left as it is.

    Parameters
    ----------
    analysis : JointLikelihood, BayesianAnalysis or 3ML results
        After its fit; results may have been loaded from a file.
    level : float
        The probability within the intervals on degree and angle; by default 68.27%.
    energy : float or (float, float), optional
        For a polarization that depends on energy: the keV at which to give it, or the band over
        which to average it, weighted by photon flux. It is also the band of the fluxes. By default
        it is the plugins' band, or 2-8 keV.
    degree_unit : {"auto", "percent", "fraction"}, optional
        What the plugin was given. A results object does not record it.

    Returns
    -------
    PolarizationSummary
        A `PolarizationResult` for each component. It prints as a table.

    Examples
    --------
    >>> result = polarization_summary(jl, level=0.9)["src"]
    >>> low, high = result.degree_interval
    >>> low < result.degree < high
    True
    """
    check_level(level)
    with fitted(analysis) as given:
        band, unit = _band_kev(given, energy), _degree_unit(given, degree_unit)
        require_polarized(given.model)
        for plugin in given.plugins:
            check_result(plugin)
        review = review_fit(analysis, given)
        fit, notes = checked_fit(analysis, given, review)
        notes += notes_on_shared_events(given.plugins)
        for note in notes:
            warn(note)
        will_profile = bool(review and fit.samples is None and review.is_highest)
        results = _read_all(fit, band, unit, level, will_profile)
        if review is not None:
            with review.at_maximum(), use_astromodels_memoization(False):
                for index, result in enumerate(results):
                    refiner = Refiner(review, result.name, unit, level)
                    if not _is_common(fit, components_of(fit.model)[result.name]):
                        results[index] = (
                            refiner.with_parameter_profiles(result) if will_profile else result
                        )
                        continue
                    result = refiner.with_search(result, is_sampled=fit.samples is not None)
                    result = refiner.with_profiles(result, band) if will_profile else result
                    results[index] = with_free_law(result, review)
                if will_profile:
                    notes += [
                        *getattr(analysis.minimizer, "notes", ()),
                        *bounds_notes(review.objective),
                    ]
        summary = _with_totals(fit, results, band, unit, level)
        summary = replace(summary, by_plugin=_by_plugin(fit, results, band, unit, level))
        notes += notes_on_priors(given.plugins)
    rivals = review.rivals if review and review.is_highest else ()
    notes += [rivals_text(rivals)] if rivals else []
    return replace(summary, rivals=rivals, notes=tuple(notes))
