"""`fit_observation`: from event files to a folder of results, behind `threeml-ixpe fit`."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astromodels import Model, clone_model
from astromodels.functions.function import Function
from threeML import JointLikelihood

from threeml_ixpe.analyses.bins import asked_bins, polarization_in_bins
from threeml_ixpe.analyses.pulsations import FoundEphemeris, find_ephemeris
from threeml_ixpe.analyses.systematics import systematic_errors
from threeml_ixpe.cli import report
from threeml_ixpe.cli.fit_choices import (
    AskedCorrections,
    check_corrections,
    find_source,
    fit_power_law,
    fit_spectrum_at,
    following_light_curves,
    require_point_like,
)
from threeml_ixpe.cli.runs import Run
from threeml_ixpe.data.events import Observation
from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.fitting.best_fit import joint_likelihood, run_fit, verify_fit
from threeml_ixpe.instrument.point_image import place_text
from threeml_ixpe.io.event_files.reading import DataLike
from threeml_ixpe.io.source_region import make_region
from threeml_ixpe.model.sources import variables_in_use
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.quantities import as_radec
from threeml_ixpe.results.comparison import Comparison
from threeml_ixpe.results.goodness import check_fit
from threeml_ixpe.results.summary import (
    PolarizationSummary,
    polarization_summary,
    require_polarized,
)
from threeml_ixpe.settings import Settings

_PARAMETER_COLUMNS = ("parameter", "value", "error_below", "error_above", "unit")


class FittedObservation(NamedTuple):
    """What to print, and what a table of several observations needs."""

    text: str
    summary: PolarizationSummary
    span_s: tuple[float, float]
    plugin: IXPELike


def _plugin_and_place(
    observation: Observation, searches: bool, settings: Settings
) -> tuple[IXPELike, tuple[float, float]]:
    """The plugin, and where a point source is to lie."""
    region, place = settings.region, settings.center
    if place is None and searches:
        area = None if region is None else make_region(observation, region=region)
        place = find_source(observation, area)
    center = place if region is None else None
    settings = replace(settings, center=center, detectors=None, exposure=None)
    place = observation.target_deg if place is None else as_radec(place)
    return IXPELike("ixpe", observation, **vars(settings)), place


def _fit_model(plugin: IXPELike, model: Model) -> JointLikelihood:
    analysis = joint_likelihood(model, plugin)
    if not analysis.likelihood_model.free_parameters:
        raise IXPEError("The model has no free parameter, and there is no background to fit.")
    if not run_fit(analysis):
        raise IXPEError(
            "The fit found no maximum. Fix the model's parameters that IXPE's band cannot measure."
        )
    return analysis


def _first_fit(
    plugin: IXPELike, model: Model | None, spectrum: Function | None, place: tuple[float, float]
) -> tuple[JointLikelihood, list[str]]:
    """The analysis, and notes on what was decided."""
    if model is not None:
        return _fit_model(plugin, model), []
    if spectrum is not None:
        return fit_spectrum_at(plugin, spectrum, *place), []
    return fit_power_law(plugin, *place)


def _search_for_spin(
    observation: Observation,
    settings: Settings,
    model: Model | None,
    search: dict[str, Any],
    folder: Path,
) -> FoundEphemeris | None:
    """With the weights of a steady fit. What it finds is written."""
    is_steady = model is not None and "phase" not in variables_in_use(model)
    steady = clone_model(model) if is_steady else None
    plugin, place = _plugin_and_place(observation, not is_steady, settings)
    plugin = following_light_curves(plugin, steady, place)[0]
    _first_fit(plugin, steady, None, place)
    pulsar = next(iter(steady.point_sources), None) if steady else None
    if spin := find_ephemeris(plugin, **search, source=pulsar):
        spin.write_par(folder / "ephemeris.par")
        figure, axes = report.new_figure(2)
        spin.search.plot(ax=axes)
        figure.savefig(folder / "search.png", dpi=report.DPI)
    return spin


def _sources_text(plugin: IXPELike) -> str:
    """Where each fitted source's image lies."""
    observation, lines = plugin.dataset.selected.observation, []
    for name, place in Comparison(plugin).centroids().items():
        ra, dec = map(float, observation.plane.to_sky(*place))
        where = place_text(observation, (ra, dec), observation.target_deg)
        lines.append(f"Fitted {name} {where} from the header's target.")
    return "\n".join(lines)


def _check_as_text(plugin: IXPELike) -> str:
    """The result of `check_fit`, with a warning if what it found can bias the polarization."""
    try:
        check = check_fit(plugin)
    except IXPEError:
        return "There are too few events to check the fit."
    if check.can_bias_polarization:
        warn(
            "The model does not describe the data, in a way that can bias the polarization. The "
            "check of the fit says how; look at the figures too."
        )
    return str(check)


def fit_observation(
    run: Run,
    settings: Settings,
    corrections: AskedCorrections,
    *,
    data: DataLike,
    bins: dict[str, Any],
    model: Model | None = None,
    spectrum: Function | None = None,
    as_point: bool = False,
    light_curve: bool = True,
    systematics: bool = False,
    search: dict[str, Any] | None = None,
    rotating_vector: bool = False,
    unpulsed: bool = False,
) -> FittedObservation:
    """Fit one observation, and write the result to a folder with its figures.

    With no `model` it fits a point source, by default an absorbed power law, at the centre, the
    target or else the brightest peak. `as_point` does so even if the image is extended. With
    `light_curve`, point sources that vary follow their measured curves. `bins` is by
    "energy", "time" or "phase", as for `polarization_in_bins`. `search` is for `find_ephemeris`.
    """
    if model is not None:
        require_polarized(model)
    if (rotating_vector or unpulsed) and "phase" not in bins:
        raise IXPEError("The rotating vector is fitted to bins. Add --phase-bins, such as 12.")
    with run.output_folder() as folder:
        observation, timing = settings.read(data), list[object]()
        if search is not None:
            spin = _search_for_spin(observation, settings, model, search, folder)
            settings, timing = replace(settings, phase=spin), [spin.search] if spin else []
            bins = {name: asked for name, asked in bins.items() if spin or name != "phase"}
        plugin, place = _plugin_and_place(observation, model is None, settings)
        bins = {name: asked_bins(name, asked, [plugin]) for name, asked in bins.items()}
        varying: list[str] = []
        if light_curve:
            plugin, varying = following_light_curves(plugin, model, place)
        corrections.set_asked(plugin)
        analysis, notes = _first_fit(plugin, model, spectrum, place)
        notes += [
            f"The flux of {name} varies, and follows its measured light curve. Its mean is given."
            for name in varying
        ]
        if corrections.free_needed(plugin):
            analysis = _fit_model(plugin, analysis.likelihood_model)
        if model is None and not as_point:
            require_point_like(plugin)
        verify_fit(analysis, is_stand_in=model is None and spectrum is None)
        check_corrections(plugin)
        summary, rows = polarization_summary(analysis), report.parameter_rows(analysis)
        binned = [polarization_in_bins(analysis, **{name: ends}) for name, ends in bins.items()]
        lines = [
            f"{path} = {value:.5g} -{below:.2g} +{above:.2g}"
            for path, value, below, above, _ in rows
            if path not in plugin.nuisance_parameters
        ]
        fitted = "\n".join([_sources_text(plugin), *lines, *notes])
        sections = [plugin, fitted, *timing, _check_as_text(plugin), summary, *binned]
        if (rotating_vector or unpulsed) and "phase" in bins:
            by_phase = binned[list(bins).index("phase")]
            sections.append(report.write_geometry(folder, by_phase, unpulsed))
        if systematics:
            shifts = systematic_errors(analysis)
            report.write_csv(folder / "systematics.csv", shifts.colnames, shifts.iterrows())
            sections.append("\n".join(shifts.pformat(max_lines=-1, max_width=-1)))
        text = "\n\n".join(map(str, sections))
        report.write_results(folder, analysis)
        report.write_csv(folder / "parameters.csv", _PARAMETER_COLUMNS, rows)
        report.write_tables(folder, summary, binned)
        report.write_quiet_times(folder, plugin)
        report.write_figures(folder, plugin, summary, binned)
        run.write_summary(folder, text)
    times = np.concatenate([du.good_times for du in plugin.dataset.selected.observation.detectors])
    return FittedObservation(text, summary, (times.min(), times.max()), plugin)
