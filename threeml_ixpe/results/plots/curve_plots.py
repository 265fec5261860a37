"""Data, model and residuals against one variable."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.likelihood.components.background import ARCSEC2_PER_ARCMIN2
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.results.comparison import Comparison, Histogram
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.axes import AxesLike, for_each_observation
from threeml_ixpe.results.residuals import poisson_sigmas
from threeml_ixpe.typing import AngleLike, Array, PositionLike

_SIZE_INCHES = (axes.COLUMN_INCHES, 4.7)
_MOST_NAMED_SOURCES = 6
_POINTS: dict[str, Any] = {"fmt": "o", "color": "k", "ms": 2.5, "elinewidth": 0.8, "capsize": 0}
_BACKGROUND_STYLES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def _curves(
    expected: dict[str, Array], backgrounds: list[str]
) -> list[tuple[Array, dict[str, Any]]]:
    """Each line and its style. If there are too many for a legend, the faintest are summed."""
    sky = {k: v for k, v in expected.items() if k not in backgrounds}
    if len(sky) > _MOST_NAMED_SOURCES:
        faint = sorted(sky, key=lambda name: -np.abs(sky[name]).sum())[_MOST_NAMED_SOURCES - 1 :]
        sky["other sources"] = np.sum([sky.pop(name) for name in faint], axis=0)
    lines = [
        (values, {"color": axes.colour(index), "label": axes.label_of(name)})
        for index, (name, values) in enumerate(sky.items())
    ]
    return lines + [
        (expected[name], {"color": "0.3", "linestyle": style, "label": name})
        for name, style in zip(backgrounds, cycle(_BACKGROUND_STYLES))
    ]


def _draw(
    ax: AxesLike | None,
    comparison: Comparison,
    histogram: Histogram,
    edges: Array,
    size: Array,
    labels: tuple[str, str],
    *,
    variance: Array | None = None,
    log: bool = False,
    level: float | None = None,
    remark: str | None = None,
) -> tuple[Axes, Axes]:
    """Draw counts over `size`, and residuals beneath them.

    The counts are Poisson unless they have a `variance`. With a `level`, each component's curve is
    shifted to have that mean.
    """
    top, bottom = axes.panels(axes.given_or_new(ax, _SIZE_INCHES), (3, 1), stacked=True)
    expected, observed = histogram.expected(), histogram.observed
    total = np.sum(list(expected.values()), axis=0)
    size = np.where(size > 0, size, np.nan)
    backgrounds = [component.name for component in comparison.likelihood.backgrounds]
    if variance is None:
        errors, residuals = np.sqrt(np.maximum(observed, 1)), poisson_sigmas(observed, total)
    else:
        errors = np.sqrt(variance)
        residuals = (observed - total) / errors
    middles, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges) / 2
    residuals = np.where(np.isfinite(size), residuals, np.nan)
    top.errorbar(middles, observed / size, errors / size, widths, label="data", zorder=4, **_POINTS)
    top.stairs(total / size, edges, baseline=None, color="0.7", lw=3, label="model")
    for values, style in _curves(expected, backgrounds):
        curve = values / size
        if level is not None:
            curve = curve - curve.mean() + level
        top.stairs(curve, edges, baseline=None, lw=1.1, zorder=3, **style)
    highest = np.nanmax([(observed + errors) / size, total / size])
    if log:
        lowest = max(np.nanmin(total / size) / 8, highest * 1e-6)
        top.set(yscale="log", ylim=(lowest, highest * (highest / lowest) ** 0.05))
    else:
        lowest = 0.0 if variance is None else top.get_ylim()[0]
        top.set_ylim(lowest, highest + 0.08 * (max(highest, 0) - lowest))
    axes.legend_above(top, title=remark)
    bottom.axhline(0, color="0.45", lw=0.8)
    bottom.errorbar(middles, residuals, 1, widths, **_POINTS)
    reach = max(3.9, 1.15 * np.nanmax(np.abs(residuals)) + 1)
    bottom.set(xlabel=labels[0], ylabel=r"Resid. ($\sigma$)", ylim=(-reach, reach))
    bottom.locator_params(axis="y", nbins=4, steps=[1, 2, 3, 5, 10], integer=True)
    top.set(ylabel=labels[1], xlim=edges[[0, -1]])
    if not bottom.get_shared_x_axes().joined(top, bottom):
        bottom.sharex(top)
    top.tick_params(which="both", labelbottom=False)
    axes.tidy(top)
    axes.tidy(bottom)
    top.figure.align_ylabels([top, bottom])
    return top, bottom


def _radius_for_faint(comparison: Comparison) -> int | None:
    """In arcsec, for the best signal to noise; None if the sources outshine the backgrounds."""
    rings = comparison.radial(40)
    expected, total = rings.expected(), np.cumsum(rings.total())
    signal = np.cumsum(sum((expected[own.name] for own in comparison.likelihood.sky), 0 * total))
    best = np.argmax(signal**2 / np.maximum(total, 1e-300))
    is_faint = 0 < signal[-1] < total[-1] / 2 and best < len(total) - 1
    return int(np.ceil(rings.edges[best + 1])) if is_faint else None


def _live_s(comparison: Comparison) -> float:
    return float(comparison.selected.live_times_s.mean())


@for_each_observation(_SIZE_INCHES, 3)
def plot_radial_profile(
    plugin: IXPELike | AnalysisLike,
    *,
    center: PositionLike | None = None,
    bins: int = 25,
    ax: AxesLike | None = None,
) -> Figure:
    """Surface brightness against radius, summed over the detector units.

    Parameters
    ----------
    plugin : IXPELike, or an analysis
        Each IXPE plugin of a joint fit gets its own panels.
    center : (ra, dec) in degrees or SkyCoord, optional
        By default the brightest source.
    bins : int
        The number of rings, which widen outward. The innermost are joined.
    ax : Axes, or two of them, optional
        One is divided, to make room for the residuals.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_radial_profile(jl).savefig("radial_profile.png")
    """
    comparison = Comparison(plugin, center)
    rings = comparison.radial(bins)
    size = rings.size / ARCSEC2_PER_ARCMIN2 * _live_s(comparison)
    labels = "Radius (arcsec)", "Counts s$^{-1}$ arcmin$^{-2}$"
    return axes.figure_of(_draw(ax, comparison, rings, rings.edges, size, labels, log=True)[0])


@for_each_observation(_SIZE_INCHES, 3)
def plot_spectrum(
    plugin: IXPELike | AnalysisLike,
    stokes: str = "I",
    *,
    radius: AngleLike | None = None,
    center: PositionLike | None = None,
    bins: int | None = None,
    ax: AxesLike | None = None,
) -> Figure:
    """The I, Q or U count spectrum against measured energy.

    Q and U are sums of the events' 2 cos 2psi and 2 sin 2psi, not divided by the modulation factor.

    Parameters
    ----------
    stokes : {"I", "Q", "U"}
    radius : float or Quantity, optional
        Show only this many arcsec around `center`. By default the whole region; but if most of
        that is background, the circle in which the sources stand out best.
    bins : int, optional
        By default 30 for I, and 8 for Q and U.
    plugin, center, ax
        As for `plot_radial_profile`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_spectrum(jl, "Q", radius=60).savefig("q_spectrum.png")
    """
    if stokes not in ("I", "Q", "U"):
        raise IXPEError(f'stokes must be "I", "Q" or "U"; got {stokes!r}.')
    comparison, is_total = Comparison(plugin, center), stokes == "I"
    groups = comparison.channel_groups((30 if is_total else 8) if bins is None else bins)
    chosen = _radius_for_faint(comparison) if radius is None else None
    mask, remark = comparison.circle(chosen or radius), chosen and f"Within {chosen} arcsec"
    spectrum = comparison.spectrum(groups, "IQU".index(stokes), mask)
    variance = None if is_total else 2 * comparison.spectrum(groups, 0, mask).total()
    labels = "Energy (keV)", f"${stokes}$ (counts s$^{{-1}}$ keV$^{{-1}}$)"
    size = spectrum.size * _live_s(comparison)
    top, bottom = _draw(
        ax,
        comparison,
        spectrum,
        spectrum.edges,
        size,
        labels,
        variance=variance,
        log=is_total,
        remark=remark or None,
    )
    top.set_xscale("log")
    bottom.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    bottom.xaxis.set_minor_formatter(FormatStrFormatter("%g"))
    return axes.figure_of(top)


@for_each_observation(_SIZE_INCHES, 3)
def plot_modulation(
    plugin: IXPELike | AnalysisLike,
    *,
    radius: AngleLike | None = None,
    center: PositionLike | None = None,
    bins: int = 12,
    ax: AxesLike | None = None,
) -> Figure:
    """Counts against the events' angle psi, from north through east.

    Each component is shifted to the mean level of the total, to show its share of the modulation.

    Parameters
    ----------
    bins : int
        The number of bins between -90 and 90 degrees.
    radius : float or Quantity, optional
        Show only this many arcsec around `center`.
    plugin, center, ax
        As for `plot_radial_profile`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_modulation(jl, radius=60).savefig("modulation.png")
    """
    comparison = Comparison(plugin, center)
    curve = comparison.modulation(bins, comparison.channel_groups(1), comparison.circle(radius))
    level = sum(values.mean() for values in curve.expected().values())
    labels = r"Event angle $\psi$ (deg)", "Counts per bin"
    top, bottom = _draw(
        ax,
        comparison,
        curve,
        curve.edges,
        curve.size,
        labels,
        level=level,
        remark="Components are shifted to the total's mean",
    )
    reach = max(np.abs(curve.observed - level).max(), np.ptp(curve.total()) / 2) + 1.5 * level**0.5
    top.set_ylim(level - reach, level + reach)
    bottom.set_xticks(np.arange(-90, 91, 30))
    return axes.figure_of(top)


@for_each_observation(_SIZE_INCHES, 3)
def plot_light_curve(
    plugin: IXPELike | AnalysisLike,
    variable: str = "time",
    *,
    radius: AngleLike | None = None,
    center: PositionLike | None = None,
    bins: int = 32,
    ax: AxesLike | None = None,
) -> Figure:
    """The count rate of all detector units against time or phase.

    Parameters
    ----------
    variable : {"time", "phase"}
    bins : int
        The number of equal bins.
    radius : float or Quantity, optional
        Show only this many arcsec around `center`.
    plugin, center, ax
        As for `plot_radial_profile`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_light_curve(jl, bins=10).savefig("light_curve.png")
    """
    comparison = Comparison(plugin, center)
    curve = comparison.light_curve(variable, bins, comparison.circle(radius))
    edges, label = curve.edges, "Phase (cycles)"
    if variable == "time":
        edges, label = (edges - edges[0]) / 1e3, f"Time (ks from MET {edges[0]:.0f})"
    # A sliver of good time gives a rate that is mostly noise.
    size = np.where(curve.size > 0.02 * curve.size.max(), curve.size, 0)
    return axes.figure_of(_draw(ax, comparison, curve, edges, size, (label, "Counts s$^{-1}$"))[0])
