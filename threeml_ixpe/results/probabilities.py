"""Each event's probability of belonging to each component."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from threeml_ixpe.data.events import Events
from threeml_ixpe.data.selection import SelectedEvents
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.io.event_files.writing import write_observation
from threeml_ixpe.io.files import refuse_existing, written_whole
from threeml_ixpe.io.fits_tables import open_fits
from threeml_ixpe.io.fits_writing import header_text, write_with_columns
from threeml_ixpe.io.headers import level2_events
from threeml_ixpe.plugin.access import likelihood_of, plugins_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.results.comparison import as_plugin
from threeml_ixpe.typing import Array, PathLike

_LONGEST_COLUMN_NAME = 40


def _probabilities(plugin: IXPELike) -> dict[str, Array]:
    """By component, in the order of the plugin's events."""
    # Only a polarization beyond 100% makes a rate negative.
    rates = {
        name: np.maximum(rate, 0) for name, rate in likelihood_of(plugin).event_rates().items()
    }
    total = sum(rates.values())
    with np.errstate(invalid="ignore"):
        return {name: rate / total for name, rate in rates.items()}


def event_probabilities(plugin: IXPELike | AnalysisLike) -> Table:
    """Each selected event's probability of belonging to each component of the model.

    Parameters
    ----------
    plugin : IXPELike, or an analysis

    Returns
    -------
    astropy.table.Table
        The columns "detector", "row" (in the event file, from 0), "time" and "energy", and one for
        each key of `IXPELike.expected_counts`; these sum to 1. Rows are in the files' order. For
        several IXPE plugins, a first column "plugin" has their names.

    Examples
    --------
    >>> table = event_probabilities(jl)
    >>> likely_source_events = table[table["src.main"] > 0.9]
    """
    if len(plugins := plugins_of(plugin)) > 1:
        tables = list(map(event_probabilities, plugins))
        for own, table in zip(plugins, tables, strict=True):
            table.add_column(own.name, 0, "plugin")
        return vstack(tables).filled(0.0)
    plugin = as_plugin(plugin)
    selected = plugin.dataset.selected
    numbers = [detector.number for detector in selected.observation.detectors]
    detector, events = np.repeat(numbers, selected.counts.sum(axis=1)), selected.events
    columns = {"detector": detector, "row": events.row.astype(np.int64), "time": events.time}
    columns |= {"energy": events.energy_kev, **_probabilities(plugin)}
    order = np.lexsort((events.row, detector))
    ordered = {name: column[order] for name, column in columns.items()}
    return Table(ordered, units={"time": "s", "energy": "keV"}, copy=False)


def _column_name(component: str) -> str:
    name = header_text(component).upper().replace(".", "_").replace("?", "_")
    return f"P_{name}"[:_LONGEST_COLUMN_NAME]


def _column_names(components: list[str]) -> list[str]:
    names = [_column_name(component) for component in components]
    if len(set(names)) < len(names):
        raise IXPEError(f"The components {components} would share a FITS column. Rename one.")
    return names


def _copy_with_columns(
    source: Path, events: Events, probabilities: dict[str, Array], path: Path
) -> None:
    with open_fits(source) as file:
        table = level2_events(file)
        stored = table.read(["Q"])["Q"]
        if len(events) and not (
            events.row.max() < len(stored)
            and np.allclose(stored[events.row] / 2, events.q, 0, 1e-5)
        ):
            raise IXPEError(
                f"{source} does not hold the plugin's events: it, or the events, changed after "
                "loading. Make the plugin again from the file."
            )
        values = np.full((table.n_rows, len(probabilities)), np.nan, np.float32)
        values[events.row] = np.column_stack(list(probabilities.values()))
        history = "threeml-ixpe added the P_ columns; they are NaN for events outside the fit."
        write_with_columns(
            table, dict.fromkeys(probabilities, "probability"), [values], history, path
        )


def _write_selected(
    selected: SelectedEvents, probabilities: dict[str, Array], folder: Path
) -> None:
    detectors = []
    for index, detector in enumerate(selected.as_observation().detectors):
        extra = {k: v[selected.rows_of(index)].astype(np.float32) for k, v in probabilities.items()}
        events = replace(detector.events, extra=extra).take(np.argsort(detector.events.row))
        live_s = selected.slices_by_du[index].live_time_s(None)
        header = {**detector.header, "HISTORY": f"Only the fitted events: {selected.cuts}"}
        detectors.append(replace(detector, events=events, live_time_s=live_s, header=header))
    write_observation(replace(selected.observation, detectors=tuple(detectors)), folder)


def write_event_probabilities(
    plugin: IXPELike | AnalysisLike, folder: PathLike, *, overwrite: bool = False
) -> list[Path]:
    """Copy the event files into ``folder/event_l2``, with a column for each component.

    The columns are named like P_SOURCE_MAIN, P_BACKGROUND and P_PARTICLES, and are NaN for events
    outside the plugin's cuts. Simulated events have no file to copy: those that the plugin holds
    are written in the archive's layout.

    Parameters
    ----------
    plugin : IXPELike, or an analysis
        Each of several IXPE plugins gets a subfolder of its name.
    folder : path
        It is written whole or not at all.
    overwrite : bool
        Whether to replace earlier copies. The event files themselves are never replaced.

    Returns
    -------
    list of Path
        The new event files.

    Examples
    --------
    >>> len(write_event_probabilities(jl, "probabilities"))
    3
    """
    plugins, target = plugins_of(plugin) or [as_plugin(plugin)], refuse_existing(folder, overwrite)
    places = [Path(plugin.name if len(plugins) > 1 else "") for plugin in plugins]
    with written_whole(target, overwrite) as draft:
        return [
            target / place / "event_l2" / name
            for plugin, place in zip(plugins, places, strict=True)
            for name in _write_copies(plugin, draft / place, target / place)
        ]


def _write_copies(plugin: IXPELike, draft: Path, target: Path) -> list[str]:
    """Write into the draft of the target folder, and return the files' names."""
    selected = plugin.dataset.selected
    paths = [detector.path for detector in selected.observation.detectors]
    is_simulated = None in paths
    sources = [] if is_simulated else [path for path in paths if path is not None]
    # Files of one name, from different folders, must not replace each other.
    is_distinct = len({source.name for source in sources}) == len(sources)
    names = [
        source.name if is_distinct else f"du{number}_{source.name}"
        for number, source in zip(plugin.dataset.detector_numbers, sources, strict=False)
    ]
    if any(source.resolve().parent == (target / "event_l2").resolve() for source in sources):
        raise IXPEError(f"{target} holds the event files themselves. Choose another folder.")
    probabilities = _probabilities(plugin)
    probabilities = dict(
        zip(_column_names(list(probabilities)), probabilities.values(), strict=True)
    )
    draft.parent.mkdir(exist_ok=True)
    if is_simulated:
        _write_selected(selected, probabilities, draft)
    (draft / "event_l2").mkdir(parents=True, exist_ok=True)
    for index, (source, name) in enumerate(zip(sources, names, strict=True)):
        rows = selected.rows_of(index)
        own = {column: values[rows] for column, values in probabilities.items()}
        _copy_with_columns(source, selected.events.take(rows), own, draft / "event_l2" / name)
    return sorted(path.name for path in (draft / "event_l2").iterdir())
