"""The tables and figures that the commands write."""

import csv
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import ascii
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from threeML import JointLikelihood

from threeml_ixpe.analyses.quiet_times import DEFAULT_LIMIT, times_below
from threeml_ixpe.errors import warn
from threeml_ixpe.io.event_files.writing import write_good_times
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import internal_value
from threeml_ixpe.progress import progress
from threeml_ixpe.results.binned import BinnedPolarization, labelled_results
from threeml_ixpe.results.geometry import RotatingVectorFit, fit_rotating_vector
from threeml_ixpe.results.parameters import unit_of
from threeml_ixpe.results.plots import bin_plots, curve_plots, polarization_plots, sky_plots
from threeml_ixpe.results.polarimetry.result import LATEX, PolarizationResult, cells_of, flux_cells
from threeml_ixpe.results.summary import PolarizationSummary, labelled_with_totals

_HEADINGS = {
    "q": "$q$",
    "u": "$u$",
    "degree (%)": r"PD (\%)",
    "angle (deg)": "PA (deg)",
    "significance": "Significance",
    "MDP99 (%)": r"MDP$_{99}$ (\%)",
    "flux (erg/s/cm2)": "Flux (erg s$^{-1}$ cm$^{-2}$)",
}

DPI = 170
_PANEL_INCHES = (4.6, 4.6)


def _row(label: str, result: PolarizationResult) -> list[str]:
    cells = cells_of(result, LATEX) | flux_cells(result, LATEX)
    if result.upper_limit > 0:
        cells |= {"degree (%)": cells["99% limit (%)"], "angle (deg)": ""}
    values = (f"${cells[name]}$" if cells.get(name) else "--" for name in _HEADINGS)
    return [label.replace("_", r"\_"), *values]


def latex_table(results: Mapping[str, PolarizationResult], caption: str) -> str:
    """A row for each result, by its label. With no detection the degree is the 99% limit."""
    rows = [_row(label, result) for label, result in results.items()]
    text = io.StringIO()
    style = {"header_start": r"\hline", "header_end": r"\hline", "data_end": r"\hline"}
    table = Table(rows=rows, names=["~", *_HEADINGS.values()])
    ascii.write(table, text, format="latex", latexdict=style, caption=caption)
    return text.getvalue()


def write_csv(path: Path, names: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Text is quoted, and gets an apostrophe if a spreadsheet would take it for a formula."""

    def cell(value: object) -> object:
        value = value.item() if isinstance(value, np.generic) else value
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows(map(cell, row) for row in [names, *rows])


def parameter_rows(analysis: JointLikelihood) -> list[tuple[str, float, float, float, str]]:
    """Each free parameter's path, value, errors below and above, and unit."""
    rows = []
    variances = np.diag(analysis.results.covariance_matrix)
    parameters = analysis.minimizer.parameters.items()
    for (path, parameter), sigma in zip(parameters, np.sqrt(variances), strict=True):
        ends = internal_value(parameter) + np.array([-sigma, sigma])
        if parameter.has_transformation():
            with np.errstate(over="ignore"):
                ends = np.array([parameter.transformation.backward(end) for end in ends])
        value = float(parameter.value)
        rows.append((path, value, value - ends[0], ends[1] - value, unit_of(parameter)))
    return rows


def new_figure(n_panels: int) -> tuple[Figure, list[Axes]]:
    """A row of axes, made without pyplot, so that no window or display is involved."""
    figure = Figure((_PANEL_INCHES[0] * n_panels, _PANEL_INCHES[1]), layout="constrained")
    return figure, list(figure.subplots(1, n_panels, squeeze=False)[0])


def write_tables(
    folder: Path, summary: PolarizationSummary, binned: Sequence[BinnedPolarization]
) -> None:
    """polarization.csv and .tex, and the same for each kind of bins."""
    errors = r"Errors are at 68.3\%, and upper limits at 99\%."
    caption = "Polarization and flux in {:g}--{:g} keV. ".format(*summary.energy_range or ())
    tables = [("polarization", summary.to_table(), labelled_with_totals(summary), caption)]
    for bins in binned:
        rows = labelled_results(bins, "--")
        results = {f"{r.name} {label}" if len(bins) > 1 else label: r for label, r in rows}
        unit = {"energy": "energy (keV)", "time": "time (MJD)"}.get(bins.variable, bins.variable)
        tables.append((f"{bins.variable}_bins", bins.to_table(), results, f"Bins of {unit}. "))
    for name, table, results, caption in tables:
        write_csv(folder / f"{name}.csv", table.colnames, table.iterrows())
        (folder / f"{name}.tex").write_text(latex_table(results, caption + errors), "utf-8")


def write_geometry(folder: Path, binned: BinnedPolarization, unpulsed: bool) -> RotatingVectorFit:
    """rotating_vector.csv and .png, for the first source."""
    fit = fit_rotating_vector(binned, next(iter(binned)), unpulsed=unpulsed)
    table, figure = fit.to_table(), Figure((_PANEL_INCHES[0], 5.6), layout="constrained")
    write_csv(folder / "rotating_vector.csv", table.colnames, table.iterrows())
    fit.plot(ax=figure.subplots(3)).savefig(folder / "rotating_vector.png", dpi=DPI)
    return fit


def write_results(folder: Path, analysis: JointLikelihood) -> None:
    """results.fits; or fitted_model.yml, if FITS cannot hold the model's names."""
    if all(path.isascii() for path in analysis.likelihood_model.parameters):
        analysis.results.write_to(str(folder / "results.fits"))
    else:
        analysis.likelihood_model.save(str(folder / "fitted_model.yml"))
        warn("FITS holds only ASCII names, so fitted_model.yml stands in for results.fits.")


def write_quiet_times(folder: Path, plugin: IXPELike) -> None:
    """quiet_times.gti: the fitted times less the solar flares, for other tools."""
    observation = plugin.dataset.selected.observation
    quiet = times_below(observation, plugin.dataset.solar, DEFAULT_LIMIT)
    write_good_times(folder / "quiet_times.gti", observation, quiet)


def write_figures(
    folder: Path,
    plugin: IXPELike,
    summary: PolarizationSummary,
    binned: Sequence[BinnedPolarization],
) -> None:
    """Data against model in every variable, and the polarization's contours."""
    has_phases = plugin.dataset.selected.events.phase is not None
    curves = ["time", "phase"] if has_phases else ["time"]
    figures: dict[str, list[Callable[..., Figure]]] = {
        "image": [partial(sky_plots.plot_image, plugin, k) for k in ("data", "model", "residual")],
        "radial_profile": [partial(curve_plots.plot_radial_profile, plugin)],
        "spectra": [partial(curve_plots.plot_spectrum, plugin, k) for k in "IQU"],
        "modulation": [partial(curve_plots.plot_modulation, plugin)],
        "light_curve": [partial(curve_plots.plot_light_curve, plugin, k) for k in curves],
    }
    if any(map(polarization_plots.has_contours, summary.values())):
        figures["polarization"] = [
            partial(polarization_plots.plot_stokes_contours, summary),
            partial(polarization_plots.plot_polar_contours, summary),
        ]
    for name, drawings in progress("Drawing", figures.items()):
        figure, axes = new_figure(len(drawings))
        for draw, ax in zip(drawings, axes, strict=True):
            draw(ax=ax)
        figure.savefig(folder / f"{name}.png", dpi=DPI)
    for bins in binned:
        figure = Figure((_PANEL_INCHES[0], 5.6), layout="constrained")
        bin_plots.plot_polarization_bins(bins, ax=figure.subplots(3))
        figure.savefig(folder / f"{bins.variable}_bins.png", dpi=DPI)
