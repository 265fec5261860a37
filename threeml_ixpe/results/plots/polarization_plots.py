"""Confidence regions in q and u and in degree and angle."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any, TypeAlias, TypeGuard, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from scipy import stats
from threeML.analysis_results import BayesianResults, MLEResults

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.results.binned import BinnedPolarization, labelled_results
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.bin_plots import drawn_bins
from threeml_ixpe.results.polarimetry import intervals
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.results.summary import polarization_summary
from threeml_ixpe.typing import Array

_Drawable: TypeAlias = (
    PolarizationResult
    | Mapping[str, PolarizationResult]
    | BinnedPolarization
    | AnalysisLike
    | MLEResults
    | BayesianResults
)

_LEVELS = (0.68, 0.95, 0.997)
_GRID, _MOST_LABELLED_BINS = 240, 4


@dataclass(frozen=True, eq=False)
class _Ellipses:
    """Nested ellipses around a result, at rising values of chi-square."""

    label: str
    result: PolarizationResult
    thresholds: Array

    def chi2(self, q: Array, u: Array) -> Array:
        result = self.result
        return intervals.chi_square(q - result.q, u - result.u, result.covariance)

    def outline(self) -> Array:
        """q and u around the outermost ellipse."""
        turn = np.linspace(0, 2 * np.pi, 721)
        circle = np.sqrt(self.thresholds[-1]) * np.array([np.cos(turn), np.sin(turn)])
        return np.c_[[self.result.q, self.result.u]] + (
            np.linalg.cholesky(self.result.covariance) @ circle
        )

    def holds_zero(self) -> bool:
        return bool(self.chi2(np.zeros(()), np.zeros(())) < 1.05 * self.thresholds[-1])

    def angles_near(self, middle_deg: float) -> Array:
        """The least and greatest angle on the outline, on the branch nearest `middle_deg`."""
        own = middle_deg + intervals.wrapped_angle(self.result.angle - middle_deg)
        offsets = intervals.wrapped_angle(intervals.degree_and_angle(*self.outline())[1] - own)
        return own + np.array([offsets.min(), offsets.max()])


def has_contours(result: PolarizationResult) -> bool:
    """Whether q and u were both free, and have errors."""
    covariance = np.nan_to_num(result.covariance)
    return bool(np.linalg.det(covariance) > 1e-8 * np.trace(covariance) ** 2)


def _labelled(given: _Drawable) -> dict[str, PolarizationResult]:
    if isinstance(given, PolarizationResult):
        return {axes.label_of(given.name): given}
    if isinstance(given, BinnedPolarization):
        form = {"energy": "{} keV", "time": "MJD {}"}.get(given.variable, "{}")
        rows = [(form.format(label), result) for label, result in labelled_results(given)]
        if len(given) == 1:
            return dict(rows)
        return {f"{axes.label_of(result.name)}, {label}": result for label, result in rows}
    results: Mapping[str, Any] = (
        given if isinstance(given, Mapping) else polarization_summary(given)
    )
    labelled: dict[str, PolarizationResult] = {}
    for name, result in results.items():
        own = {
            f"{axes.label_of(name)} ({plugin})": summary[name]
            for plugin, summary in getattr(results, "by_plugin", {}).items()
            if name in summary
        }
        differs = len({(other.q, other.u) for other in own.values()}) > 1
        labelled |= own if differs else {axes.label_of(name): result}
    return labelled


def _is_track(given: _Drawable) -> TypeGuard[BinnedPolarization]:
    """Whether there are too many bins for a legend."""
    return isinstance(given, BinnedPolarization) and len(given.bins) > _MOST_LABELLED_BINS


def _draw_track(
    ax: Axes, binned: BinnedPolarization, level: float, place: Callable[[Array], Array]
) -> None:
    """Each bin's point and one contour, joined in order. `place` takes q and u to the axes."""
    bins, label = drawn_bins(binned)
    colours = ScalarMappable(Normalize(bins.min(), bins.max()), "viridis")
    threshold = np.array([stats.chi2.ppf(level, 2)])
    for (name, results), marker in zip(binned.items(), cycle("osD^v"), strict=False):
        known = [index for index, result in enumerate(results) if has_contours(result)]
        shades = colours.to_rgba(bins[known].mean(axis=1))
        for index, shade in zip(known, shades, strict=True):
            outline = place(_Ellipses(name, results[index], threshold).outline())
            ax.plot(*outline, color=shade, lw=0.8, alpha=0.7)
        points = place(np.reshape([(results[i].q, results[i].u) for i in known], (-1, 2)).T)
        if not isinstance(ax, PolarAxes):
            ax.plot(*points, color="0.55", lw=0.8, zorder=2)
        ax.scatter(
            points[0], points[1], 22, shades, marker=marker, zorder=3, label=axes.label_of(name)
        )
    ax.figure.colorbar(
        colours, ax=ax, label=label, shrink=0.8, pad=0.1 if ax.name == "polar" else 0.03
    )


def _contours_of(given: _Drawable, levels: Sequence[float]) -> list[_Ellipses]:
    levels = np.unique(levels).tolist()
    for level in levels:
        intervals.check_level(level)
    contours = []
    for label, result in _labelled(given).items():
        if not has_contours(result):
            continue
        thresholds = stats.chi2.ppf(levels, 2)
        if result.samples is not None:
            distances = _Ellipses(label, result, thresholds).chi2(*result.samples)
            thresholds = np.unique(np.quantile(distances, levels))
        contours.append(_Ellipses(label, result, thresholds))
    if not contours:
        raise IXPEError(
            "No component has a fitted q and u to draw; polarization_summary says why. For a "
            "polarization that varies, pass the result of polarization_in_bins."
        )
    return contours


def _draw(ax: Axes, x: Array, y: Array, chi2: Array, ellipses: _Ellipses, colour: str) -> None:
    fills = [to_rgba(colour, alpha) for alpha in np.geomspace(0.5, 0.1, len(ellipses.thresholds))]
    # Smaller regions lie on top, so that a wide one does not hide them.
    height = 1 / (1 + float(np.ptp(ellipses.outline(), axis=1).sum()))
    ax.contourf(x, y, chi2, [-1, *ellipses.thresholds], colors=fills, zorder=height)
    ax.contour(x, y, chi2, ellipses.thresholds, colors=colour, linewidths=0.8, zorder=1 + height)


def _levels_text(levels: Sequence[float]) -> str:
    return ", ".join(f"{100 * level:.4g}" for level in np.unique(levels)) + "%"


def plot_stokes_contours(
    result: _Drawable, *, levels: Sequence[float] = _LEVELS, ax: Axes | None = None
) -> Figure:
    """Confidence regions in the q-u plane.

    Parameters
    ----------
    result
        What `polarization_summary` takes or returns, what `polarization_in_bins` returns, one
        `PolarizationResult`, or a dict of them by label. Those with no fitted q and u are left out.
        More than four bins are drawn as a track with a colour bar, and the innermost contour.
    levels : sequence of float
        The probability within each contour, for two parameters. Contours are the covariance's
        ellipses; for a posterior they are sized to hold that share of the samples.
    ax : Axes, optional
        By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> both = {"PCUBE": Aperture(data).pcube(), "fit": polarization_summary(jl)["src"]}
    >>> plot_stokes_contours(both).savefig("contours.png")
    """
    levels = [min(levels)] if _is_track(result) else levels
    contours = _contours_of(result, levels)
    ax = axes.given_or_new(ax, (axes.COLUMN_INCHES + 0.8 * _is_track(result), 4.4))[0]
    if _is_track(result):
        _draw_track(ax, result, levels[0], np.asarray)
    for index, ellipses in enumerate([] if _is_track(result) else contours):
        spans = [
            (coordinate.min(), coordinate.max(), 0.03 * np.ptp(coordinate))
            for coordinate in ellipses.outline()
        ]
        q, u = np.meshgrid(*(np.linspace(a - pad, b + pad, _GRID) for a, b, pad in spans))
        _draw(ax, q, u, ellipses.chi2(q, u), ellipses, axes.colour(index))
        ax.plot(
            ellipses.result.q,
            ellipses.result.u,
            "+",
            color=axes.colour(index),
            label=ellipses.label,
        )
    points = np.hstack([np.zeros((2, 1)), *(ellipses.outline() for ellipses in contours)])
    middle, reach = (points.max(axis=1) + points.min(axis=1)) / 2, np.ptp(points, axis=1).max()
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.6", lw=0.7, zorder=0)
    limits = middle[:, None] + 0.68 * reach * np.array([-1, 1])
    ax.set(xlabel="$q$", ylabel="$u$", xlim=limits[0], ylim=limits[1], aspect="equal")
    axes.tidy(ax)
    axes.legend_above(ax, title=_levels_text(levels), handlelength=1, ncols=2)
    return axes.figure_of(ax)


def _wedge_deg(contours: list[_Ellipses]) -> Array:
    """The angles to show: half a turn, or less if every angle is well measured."""
    q, u = np.mean([(ellipses.result.q, ellipses.result.u) for ellipses in contours], axis=0)
    mean = float(intervals.degree_and_angle(q, u)[1])
    ends = np.array([ellipses.angles_near(mean) for ellipses in contours])
    if any(ellipses.holds_zero() for ellipses in contours) or np.ptp(ends) > 80:
        return np.array([-90.0, 90.0]) + 90 * (abs(mean) > 55)
    margin = max(30 - np.ptp(ends) / 2, 5)
    return 10 * np.array(
        [np.floor((ends.min() - margin) / 10), np.ceil((ends.max() + margin) / 10)]
    )


def _on_wedge(middle_deg: float, stokes: Array) -> Array:
    """Radians and percent. A closed outline is lifted where it crosses the wedge's ends."""
    degree, angle = intervals.degree_and_angle(*stokes)
    angle = middle_deg + intervals.wrapped_angle(angle - middle_deg)
    if len(angle) > _GRID:
        angle[1:][np.abs(np.diff(angle)) > 90] = np.nan
    return np.array([np.radians(angle), 100 * degree])


def _mark_angles(ax: PolarAxes, wedge: Array) -> None:
    """Show the angles of `wedge`, in degrees, with north up and east to the left."""
    ax.set_theta_zero_location("N")
    ax.set_theta_direction(1)
    step = 30 if np.ptp(wedge) > 120 else 10
    marks = np.arange(wedge[0], wedge[1] + 1, step).astype(int)
    compass = {0: "\nN", 90: "\nE", -90: "\nW", 180: "\nS"}
    # As in the tables, whichever half of the compass is shown.
    angles = np.where(np.abs(marks) > 90, intervals.wrapped_angle(marks), marks)
    labels = [
        f"{angle:.0f}°{compass.get(mark, '')}".replace("-", "\N{MINUS SIGN}")
        for angle, mark in zip(angles, marks, strict=True)
    ]
    ax.set_xticks(np.radians(marks), labels)
    ax.tick_params(axis="x", pad=9)
    ax.set_thetalim(*np.radians(wedge))


def plot_polar_contours(
    result: _Drawable, *, levels: Sequence[float] = _LEVELS, ax: Axes | None = None
) -> Figure:
    """Confidence regions in degree and angle, with north up and east to the left.

    In the axes' own coordinates the radius is in percent, and the angle in radians.

    Parameters
    ----------
    result, levels
        As for `plot_stokes_contours`.
    ax : Axes, optional
        Axes that are not polar are replaced by polar ones.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_polar_contours(jl, levels=[0.5, 0.9, 0.99]).savefig("polar.png")
    """
    levels = [min(levels)] if _is_track(result) else levels
    contours = _contours_of(result, levels)
    ax = axes.given_or_new(ax, (axes.COLUMN_INCHES + 0.4 + _is_track(result), 4.4))[0]
    if not isinstance(ax, PolarAxes):
        ax = cast(PolarAxes, axes.replaced(ax, projection="polar"))
    wedge = _wedge_deg(contours)
    if _is_track(result):
        _draw_track(ax, result, levels[0], partial(_on_wedge, wedge.mean()))
    for index, ellipses in enumerate([] if _is_track(result) else contours):
        degrees, ends = (
            np.hypot(*ellipses.outline()),
            ellipses.angles_near(wedge.mean()) + np.r_[-1, 1],
        )
        is_whole = ellipses.holds_zero() or ends[0] < wedge[0] or ends[1] > wedge[1]
        first, last = wedge if is_whole else ends
        pad = 0.03 * np.ptp(degrees) + 0.01 * ellipses.result.q_error
        nearest = 0 if ellipses.holds_zero() else max(degrees.min() - pad, 0)
        angle, degree = np.meshgrid(
            np.radians(np.linspace(first, last, 2 * _GRID)),
            np.linspace(nearest, degrees.max() + pad, _GRID),
        )
        chi2 = ellipses.chi2(degree * np.cos(2 * angle), degree * np.sin(2 * angle))
        _draw(ax, angle, 100 * degree, chi2, ellipses, axes.colour(index))
        best = wedge.mean() + intervals.wrapped_angle(ellipses.result.angle - wedge.mean())
        percent = 100 * ellipses.result.degree
        ax.plot(np.radians(best), percent, "+", color=axes.colour(index), label=ellipses.label)
    _mark_angles(ax, wedge)
    ax.set_ylim(0, 112 * max(np.hypot(*ellipses.outline()).max() for ellipses in contours))
    ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 4, 5, 10], min_n_ticks=3))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}%"))
    ax.grid(True, color="0.8", lw=0.6)
    ax.set_axisbelow(True)
    # Half a disc leaves a quarter of the axes empty below it.
    below = (0.5, 0.17 if wedge.tolist() == [-90, 90] else -0.09)
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "handlelength": 1}
    ax.legend(
        title=_levels_text(levels), loc="upper center", bbox_to_anchor=below, ncols=2, **style
    )
    return axes.figure_of(ax)
