"""Flux, degree and angle against energy, time or phase."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY, gaps_between
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.results.binned import BinnedPolarization, unwrapping_turns
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.axes import AxesLike
from threeml_ixpe.results.polarimetry.intervals import degree_and_angle
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.typing import Array

_LABELS = {
    "energy": "Energy (keV)",
    "phase": "Phase (cycles)",
    "weight": "Rank of the track weight",
    "hardness": "Hardness (hard / soft counts)",
    "intensity": "Counts s$^{-1}$ on one DU",
}


def on_axis(binned: BinnedPolarization, values: Array) -> tuple[Array, str]:
    """Values of the binned variable as they are drawn, and the axis label."""
    if binned.variable != "time":
        return values, _LABELS[binned.variable]
    day = np.floor(MJD_REFERENCE + binned.bins.min() / SECONDS_PER_DAY)
    return MJD_REFERENCE - day + values / SECONDS_PER_DAY, f"MJD \N{MINUS SIGN} {day:.0f}"


def drawn_bins(binned: BinnedPolarization) -> tuple[Array, str]:
    """The bins' ends on the axis, and its label. A phase bin that wraps ends in the next cycle."""
    bins, label = on_axis(binned, binned.bins.copy())
    bins[:, 1] += bins[:, 1] < bins[:, 0]
    return bins, label


def _points(ax: Axes, bins: Array, values: Array, ends: Array, **style: Any) -> None:
    errors = np.abs(ends.reshape(-1, 2).T - values)
    ax.errorbar(bins.mean(axis=1), values, errors, np.ptp(bins, axis=1) / 2, "o", ms=3.5, **style)


def _draw_polarization(
    panels: list[Axes],
    bins: Array,
    results: list[PolarizationResult],
    label: str,
    turns: Array,
    **style: Any,
) -> None:
    seen = np.array([result.detected for result in results])
    degree, angle, limit, degree_ends, angle_ends = (
        np.array([getattr(result, key) for result in results])
        for key in ("degree", "angle", "upper_limit", "degree_interval", "angle_interval")
    )
    _points(
        panels[0], bins[seen], 100 * degree[seen], 100 * degree_ends[seen], label=label, **style
    )
    angle, angle_ends = angle + turns, angle_ends + turns[:, None]
    _points(panels[1], bins[seen], angle[seen], angle_ends[seen], **style)
    if (weak := ~seen & (np.ptp(angle_ends, axis=1) < 179.9)).any():
        _points(panels[1], bins[weak], angle[weak], angle_ends[weak], mfc="w", alpha=0.5, **style)
    # A limit above 100% says nothing, and would squeeze the bins that do.
    limited = limit < (1 if (seen | (limit < 1)).any() else np.inf)
    if limited.any():
        arrow = np.minimum(12 * np.r_[limit[limited], degree[seen]].max(), 50 * limit[limited])
        middles, half_widths = bins[limited].mean(axis=1), np.ptp(bins[limited], axis=1) / 2
        panels[0].errorbar(
            middles, 100 * limit[limited], arrow, half_widths, "none", uplims=True, **style
        )


def _draw_curve(
    panels: list[Axes], x: Array, stokes: Array, points: Array | None, **style: Any
) -> None:
    """With `points`, the bins' places and unwrapped angles, its angle is unwrapped too."""
    with np.errstate(all="ignore"):
        degree, angle = degree_and_angle(*stokes[1:] / stokes[0])
    panels[0].plot(x, 100 * degree, **style)
    if points is not None and np.isfinite(angle).all():
        angle = np.unwrap(angle, period=180)
        misses = points[1] - np.interp(points[0], x, angle)
        angle += 180 * np.round(np.nanmedian(misses) / 180)
    # The line is lifted where the angle wraps.
    wraps = np.flatnonzero(np.abs(np.diff(angle)) > 90) + 1
    angle = np.insert(np.where(degree > 0, angle, np.nan), wraps, np.nan)
    panels[1].plot(np.insert(x, wraps, np.nan), angle, **style)


def shorten_gaps(ax: Axes, bins: Array) -> None:
    """A gap that is longer than all the bins together becomes a narrow grey band."""
    gaps, covered = gaps_between(bins), np.diff(bins).sum()
    gaps = gaps[np.diff(gaps)[:, 0] > covered]
    if not len(gaps):
        return
    days = np.r_[bins.min(), gaps.ravel(), bins.max()]
    lengths = np.diff(days)
    lengths[1::2] = 0.12 * covered
    drawn = np.r_[0, np.cumsum(lengths)]
    scale = partial(np.interp, xp=days, fp=drawn), partial(np.interp, xp=drawn, fp=days)
    ax.set_xscale("function", functions=scale)
    ticks = []
    for start, stop in days.reshape(-1, 2):
        n_ticks = max(round(5 * (stop - start) / drawn[-1]), 1)
        own = MaxNLocator(n_ticks + 1, steps=[1, 2, 5, 10]).tick_values(start, stop)
        ticks += [item for item in own if start <= item <= stop][:n_ticks]
    ax.set_xticks(ticks)
    ax.xaxis.set_minor_locator(NullLocator())
    for start, stop in gaps:
        ax.axvspan(start, stop, color="0.9", lw=0, zorder=1.5)


def _draw_parameters(
    panels: list[Axes],
    names: list[str],
    bins: Array,
    results: list[PolarizationResult],
    **style: Any,
) -> None:
    for panel, name in zip(panels, names, strict=False):
        has = np.array([name in result.parameters for result in results])
        fitted = [result.parameters[name] for result in results if name in result.parameters]
        values, ends = [own.value for own in fitted], [own.interval for own in fitted]
        _points(panel, bins[has], np.array(values), np.array(ends), **style)
        panel.set_ylabel(name)


def _panels(ax: AxesLike | None, n_parameters: int) -> list[Axes]:
    """Degree, angle and, if there is room for them, flux and the parameters that were freed."""
    given = axes.given_or_new(ax, (axes.COLUMN_INCHES, 5.6 + 1.6 * n_parameters))
    if len(given) == 3:
        return [*given[1:], given[0]]
    panels = axes.panels(given, (1, 1), stacked=True)
    if ax is None:
        # An inset, so that the figure's own axes are still the degree and the angle.
        places, figure = 1.07 + 0.87 * np.arange(1 + n_parameters), axes.figure_of(panels[0])
        # An automatic layout does not settle with insets.
        bottom, room = np.array([0.6, figure.get_figheight() - 1.15]) / figure.get_figheight()
        figure.set_layout_engine(None)
        figure.subplots_adjust(0.24, bottom, 0.96, bottom + room * 2 / (places[-1] + 1.8))
        panels += [panels[0].inset_axes((0, place, 1, 0.8)) for place in places]
    return panels


@with_checked_switches
def plot_polarization_bins(
    binned: BinnedPolarization, *, model: bool = True, ax: AxesLike | None = None
) -> Figure:
    """Flux, degree and angle in each bin of `polarization_in_bins`, with the fitted model.

    A bin with no detection shows its 99% upper limit as an arrow, and its angle as an open circle
    if that is constrained at all. Phases are drawn for two cycles. Times are drawn as MJD with long
    gaps shortened, and the angle is then unwrapped. A new figure also shows what was in `free`.
    A limit above 100% is left out, unless there is nothing else to draw.

    Parameters
    ----------
    binned : BinnedPolarization
    model : bool
        Draw the model that was fitted to the whole data, as a line.
    ax : Axes, or two or three of them, optional
        One is divided, into the degree above and the angle below. Of three, the first has the flux.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_polarization_bins(polarization_in_bins(jl, energy=2)).savefig("bins.png")
    """
    names = list(binned.freed)
    panels, (bins, label) = _panels(ax, len(names)), drawn_bins(binned)
    limits = (0, 2) if binned.variable == "phase" else (bins.min(), bins.max())
    cycles = np.arange(-np.ceil(bins.max()) + 1, 2 - np.floor(bins.min()))
    cycles = cycles if binned.variable == "phase" else np.zeros(1)
    widths = np.log(bins[:, 1] / bins[:, 0]) if binned.variable == "energy" else 1.0
    fluxes = np.array([[(r.flux, r.flux_error) for r in own] for own in binned.values()])
    fluxes = np.moveaxis(fluxes, 1, 2) / widths
    power = np.floor(np.log10(np.nanmax(fluxes, initial=1e-30)))
    repeated = np.concatenate([bins + cycle for cycle in cycles])
    for index, (name, results) in enumerate(binned.items()):
        style: dict[str, Any] = {"color": axes.colour(index), "elinewidth": 1}
        drawn = [*results] * len(cycles)
        turns = unwrapping_turns(bins, drawn) if binned.variable == "time" else np.zeros(len(drawn))
        _draw_polarization(panels, repeated, drawn, axes.label_of(name), turns, **style)
        angles = np.array([result.angle for result in drawn]) + turns
        points = np.array([repeated.mean(axis=1), angles]) if turns.any() else None
        _draw_parameters(panels[3:], names, repeated, drawn, **style)
        flux, error = np.tile(fluxes[index], len(cycles)) / 10**power
        for panel in panels[2:3]:
            _points(panel, repeated, flux, np.c_[flux - error, flux + error], **style)
        if model and (curve := binned.model_curves.get(name)) is not None:
            x = np.concatenate([on_axis(binned, curve.x)[0] + cycle for cycle in cycles])
            shown = (limits[0] - 1e-9 <= x) & (x <= limits[1] + 1e-9)
            style = {"color": style["color"], "lw": 1, "alpha": 0.55, "zorder": 1}
            stokes = np.tile(curve.stokes, len(cycles))[:, shown]
            _draw_curve(
                panels, x[shown], stokes, points, **style, label="" if index else "fitted model"
            )
            for panel in panels[2:3]:
                panel.plot(x[shown], np.tile(curve.flux, len(cycles))[shown] / 10**power, **style)
    _label(panels, binned, label, power)
    for panel in panels:
        panel.set_xlim(limits)
        axes.tidy(panel)
        if binned.variable == "time":
            shorten_gaps(panel, bins)
    return axes.figure_of(panels[0])


def _label(panels: list[Axes], binned: BinnedPolarization, label: str, power: float) -> None:
    degree, angle, *others = panels
    degree.set(ylabel="Degree (%)", ylim=(0, 1.05 * degree.get_ylim()[1]))
    degree.locator_params(axis="y", prune="lower")  # its 0 would run into the angle's 90
    low, high = angle.get_ylim()
    is_unwrapped = binned.variable == "time" and max(-low, high) > 130
    has_angle = any(r.detected for results in binned.values() for r in results)
    if (high - low > 120 or not has_angle) and not is_unwrapped:
        angle.set(ylim=(-97, 97), yticks=np.arange(-90, 91, 45))
    angle.set(xlabel=label, ylabel="Angle (deg)")
    angle.ticklabel_format(useOffset=False)
    for panel in others[:1]:
        name = "$E F_E$" if binned.variable == "energy" else "Flux"
        panel.set_ylabel(f"{name} ($10^{{{power:.0f}}}$\nerg s$^{{-1}}$ cm$^{{-2}}$)")
        panel.ticklabel_format(useOffset=False)
    for panel in (degree, *others):
        panel.tick_params(labelbottom=False)
    lines, names = degree.get_legend_handles_labels()
    kept = [i for i, name in enumerate(names) if len(binned) > 1 or name == "fitted model"]
    if kept:
        handles, texts = [lines[i] for i in kept], [names[i] for i in kept]
        axes.legend_above(others[-1] if others else degree, handles, texts)
    degree.figure.align_ylabels([degree, angle])
