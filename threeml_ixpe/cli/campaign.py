"""`threeml-ixpe fit A B C`: each observation, and then all together."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from astromodels import Model, clone_model
from matplotlib.figure import Figure
from threeML import JointLikelihood

from threeml_ixpe.cli import report
from threeml_ixpe.cli.fit import FittedObservation
from threeml_ixpe.cli.runs import Run
from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY
from threeml_ixpe.errors import IXPEError, Message, kept_warnings, message_of, warn
from threeml_ixpe.fitting.best_fit import joint_likelihood, run_fit
from threeml_ixpe.fitting.components import components_of
from threeml_ixpe.io.event_files.discovery import find_event_files
from threeml_ixpe.io.event_files.reading import read_observation
from threeml_ixpe.likelihood.corrections import MAX_OFFSET_ARCSEC
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.plugin.access import fix_own_values, likelihood_of
from threeml_ixpe.plugin.binding import nuisance_in
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.results.binned import BinnedPolarization
from threeml_ixpe.results.plots.bin_plots import plot_polarization_bins
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.results.summary import (
    polarization_summary,
    table_of,
    with_flux_columns,
)
from threeml_ixpe_arguments import flags_of


def are_observations(data: Sequence[str]) -> bool:
    """Whether these are several folders, other than those of one observation's DUs."""
    paths = list(map(os.path.expanduser, data))
    if len(paths) < 2 or any(map(os.path.isfile, paths)) or not any(map(os.path.isdir, paths)):
        return False
    with suppress(IXPEError), warnings.catch_warnings(action="ignore"):
        if len(find_event_files(data)) <= 3:
            read_observation(data)
            return False
    return True


def _names(data: Sequence[str]) -> list[str]:
    """For the folders of results: the observations' own, with a number if they repeat."""
    paths = [Path(os.path.abspath(os.path.expanduser(entry))) for entry in data]
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise IXPEError("A folder is given twice, so its events would count twice. Give it once.")
    names = [path.parent.name if path.name == "event_l2" else path.name for path in paths]
    return [name if names.count(name) == 1 else f"{name}_{n}" for n, name in enumerate(names, 1)]


def _write_table(
    folder: Path, fits: dict[str, FittedObservation | str], components: Sequence[str]
) -> None:
    """A row for each component and observation. One that failed has its reason as a note."""
    rows = []
    for component in components:
        for name, fit in fits.items():
            if isinstance(fit, str):
                rows.append((name, np.full(2, np.nan), PolarizationResult(component, notes=(fit,))))
            else:
                mjd = MJD_REFERENCE + np.array(fit.span_s) / SECONDS_PER_DAY
                rows.append((name, mjd, fit.summary[component]))
    names, dates, results = zip(*rows, strict=True)
    table = with_flux_columns(table_of(results, ONE_SIGMA), results)
    columns = ["observation", "mjd_start", "mjd_stop"]
    table.add_columns([names, *np.transpose(dates)], [0, 0, 0], columns)
    report.write_csv(folder / "observations.csv", table.colnames, table.iterrows())
    labelled = {
        f"{name} (MJD {mjd[0]:.1f}--{mjd[1]:.1f})" + f" {own.name}" * (len(components) > 1): own
        for name, mjd, own in rows
        if np.isfinite(mjd).all()
    }
    caption = r"Each observation. Errors are at 68.3\%, and upper limits at 99\%."
    (folder / "observations.tex").write_text(report.latex_table(labelled, caption), "utf-8")


def _joined(name: str, plugin: IXPELike, model: Model, paths: Sequence[str]) -> IXPELike:
    """A plugin of the same events for the joint `model`, with its own fit's values of `paths`."""
    part, own = plugin.subset(name), likelihood_of(plugin).model
    # The default model lies where each observation showed the source.
    for source in model.point_sources.values() if len(model.sources) == 1 else ():
        places = own[source.name].position, source.position
        plane = plugin.dataset.selected.observation.plane
        there, here = (plane.to_plane(at.get_ra(), at.get_dec()) for at in places)
        shift = np.subtract(there, here)
        offsets = shift + np.array(likelihood_of(plugin).corrections.optics)[:, 1:]
        if not np.abs(offsets).max() < MAX_OFFSET_ARCSEC:
            raise IXPEError("they are of different sources.")
        if shift.any():
            part.fix_pointing_offsets(
                dict(zip(plugin.dataset.detector_numbers, offsets, strict=True))
            )
    for path, parameter in zip(
        paths, fix_own_values(part, model, {p: own[p].value for p in paths}), strict=True
    ):
        parameter.bounds, parameter.free = own[path].bounds, own[path].free
    return part


def _together(fits: Sequence[FittedObservation]) -> JointLikelihood:
    """One polarization, with a spectrum for each observation."""
    models = [likelihood_of(fit.plugin).model for fit in fits]
    model = clone_model(models[0])
    for parameter in nuisance_in(model):
        model.remove_external_parameter(parameter.name)
    shapes = [component.shape for component in components_of(model).values()]
    paths = [p.path for p in Dependencies(shapes).parameters if any(m[p.path].free for m in models)]
    parts = [_joined(f"obs{n}", fit.plugin, model, paths) for n, fit in enumerate(fits, 1)]
    for path in paths:
        model[path].free = False
    if not run_fit(analysis := joint_likelihood(model, *parts)):
        raise IXPEError("the fit found no maximum.")
    return analysis


def _write_together(folder: Path, fits: Sequence[FittedObservation]) -> str:
    """Its files, and what to print."""
    try:
        analysis = _together(fits)
    except IXPEError as error:
        warn(f"The observations are not fitted together: {message_of(error).marked}")
        return ""
    summary = replace(polarization_summary(analysis), by_plugin={})
    report.write_tables(folder, summary, [])
    report.write_results(folder, analysis)
    return f"\n\nAll together, each with a spectrum of its own:\n{summary}"


def fit_campaign(run: Run, fit_one: Callable[[Run, str], FittedObservation]) -> None:
    """`fit_one` fits a folder, and writes its results where the run that it is given says."""
    data, fits = run.options["data"], dict[str, FittedObservation | str]()
    with run.output_folder() as folder:
        for name, entry in zip(_names(data), data, strict=True):
            print(f"Fitting {name}")
            options = {**run.options, "data": [entry], "output": folder / name}
            try:
                with kept_warnings() as warned:
                    fits[name] = fit_one(replace(run, options=options, warned=warned), entry)
            except IXPEError as error:
                warn(note := f"{name} is left out: {message_of(error).marked}")
                fits[name] = Message(note).for_command(flags_of(run.command))
        if not (good := [fit for fit in fits.values() if not isinstance(fit, str)]):
            raise IXPEError("None of the observations could be fitted; the warnings say why.")
        results = {name: tuple(fit.summary[name] for fit in good) for name in good[0].summary}
        binned = BinnedPolarization("time", np.array([f.span_s for f in good]), ONE_SIGMA, results)
        _write_table(folder, fits, list(results))
        figure = Figure((6.0, 5.6), layout="constrained")
        plot_polarization_bins(binned, ax=figure.subplots(3))
        figure.savefig(folder / "observations.png", dpi=report.DPI)
        run.write_summary(folder, text := f"{binned}{_write_together(folder, good)}")
    print(f"\n{text}\n\nWrote the results and figures to {run.output}")
