"""`fit_observation`: from event files to a folder of results, behind `threeml-ixpe fit`."""

from collections.abc import Callable
from typing import Any

from astromodels import Model
from astromodels.functions.function import Function
from threeML import JointLikelihood

from threeml_ixpe.analyses import report
from threeml_ixpe.analyses.bins import asked_bins, polarization_in_bins
from threeml_ixpe.analyses.fit_corrections import Corrections, check_blur
from threeml_ixpe.analyses.point_source import find_source, require_point_like
from threeml_ixpe.errors import IXPEError, kept_warnings, warn
from threeml_ixpe.fitting.first_fit import fit_power_law, fit_spectrum_at
from threeml_ixpe.fitting.running import joint_likelihood, run_fit
from threeml_ixpe.instrument.point_image import place_text
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.observation.files.reading import DataLike, read_observation
from threeml_ixpe.observation.source_region import make_region
from threeml_ixpe.output import refuse_existing, written_whole
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.quantities import as_radec
from threeml_ixpe.results.comparison import Comparison
from threeml_ixpe.results.goodness import check_fit
from threeml_ixpe.results.summary import polarization_summary, require_polarized
from threeml_ixpe.typing import PathLike

_PARAMETER_COLUMNS = ("parameter", "value", "error_below", "error_above", "unit")


def _plugin_and_place(
    data: DataLike, searches: bool, options: dict[str, Any]
) -> tuple[IXPELike, tuple[float, float]]:
    """The plugin, and where a point source is to lie."""
    reading = {name: options.pop(name) for name in ("detectors", "exposure") if name in options}
    columns = [options["phase"]] if isinstance(options.get("phase"), str) else []
    observation = read_observation(data, columns=columns, **reading)
    region, place = options.get("region"), options.get("center")
    if place is None and searches:
        place = find_source(observation, region and make_region(observation, region=region))
    options["center"] = place if region is None else None
    place = observation.target_deg if place is None else as_radec(place)
    return IXPELike("ixpe", observation, **options), place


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
    data: DataLike,
    output: PathLike,
    *,
    model: Model | None = None,
    spectrum: Function | None = None,
    bins: dict[str, Any] | None = None,
    as_point: bool = False,
    corrections: Corrections | None = None,
    overwrite: bool = False,
    reword: Callable[[str], str] = str,
    **plugin_options: Any,
) -> JointLikelihood:
    """Fit one observation, print the result, and write it to a folder with its figures.

    Parameters
    ----------
    data
        As for `IXPELike`.
    output : path
        It gets results.fits (3ML's results file), polarization.csv and .tex, parameters.csv,
        summary.txt and PNG figures, all of them or none.
    model : astromodels.Model, optional
        It is left at the best fit. By default a point source with constant polarization, at
        `center`, the target or else the brightest peak.
    spectrum : astromodels function, optional
        Of that point source; by default an absorbed power law.
    bins : dict, optional
        By "energy", "time" or "phase", as for `polarization_in_bins`.
    as_point : bool
        Fit that point source even if the image is extended.
    corrections : Corrections, optional
        By default a blur and a factor for each DU are fitted where the data can tell.
    overwrite : bool
        Whether to replace files of those names in an existing folder.
    reword : callable
        Puts a warning in the words in which the user saw it, for summary.txt.
    **plugin_options
        For `IXPELike`.

    Returns
    -------
    JointLikelihood
    """
    target = refuse_existing(output, overwrite)
    if target.is_file():
        raise IXPEError(f"{target} is a file, but the results need a folder. Choose another name.")
    if model is not None:
        require_polarized(model)
    with written_whole(target, overwrite) as folder, without_chatter(), kept_warnings() as warned:
        folder.mkdir()
        plugin, place = _plugin_and_place(data, model is None, plugin_options)
        bins = {name: asked_bins(name, each, [plugin]) for name, each in (bins or {}).items()}
        corrections = corrections or Corrections()
        corrections.set_asked(plugin)
        analysis, notes = _first_fit(plugin, model, spectrum, place)
        if corrections.free_needed(plugin):
            analysis = _fit_model(plugin, analysis.likelihood_model)
        if model is None and not as_point:
            require_point_like(plugin)
        check_blur(plugin)
        summary, rows = polarization_summary(analysis), report.parameter_rows(analysis)
        binned = [polarization_in_bins(analysis, **{name: ends}) for name, ends in bins.items()]
        lines = [
            f"{path} = {value:.5g} -{below:.2g} +{above:.2g}"
            for path, value, below, above, _ in rows
            if path not in plugin.nuisance_parameters
        ]
        fitted = "\n".join([_sources_text(plugin), *lines, *notes])
        sections = [plugin, fitted, _check_as_text(plugin), summary, *binned]
        text = "\n\n".join(map(str, sections))
        analysis.results.write_to(str(folder / "results.fits"))
        report.write_csv(folder / "parameters.csv", _PARAMETER_COLUMNS, rows)
        report.write_tables(folder, summary, binned)
        report.write_figures(folder, plugin, summary, binned)
        report.write_summary(folder, text, map(reword, warned))
    print(f"{text}\n\nWrote the results and figures to {target}")
    return analysis
