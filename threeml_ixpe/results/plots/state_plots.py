"""Hardness against time and against intensity."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from threeml_ixpe.data.good_times import MJD_REFERENCE, SECONDS_PER_DAY
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.plugin.access import plugins_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.results.comparison import as_plugin
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.axes import AxesLike
from threeml_ixpe.results.plots.bin_plots import shorten_gaps
from threeml_ixpe.results.states import state_curve


def plot_hardness(analysis: IXPELike | AnalysisLike, *, ax: AxesLike | None = None) -> Figure:
    """The hardness curve, and beside it the hardness-intensity diagram.

    The points are the cells of time that ``polarization_in_bins(hardness=...)`` sorts.

    Parameters
    ----------
    analysis : IXPELike, or an analysis
        All its IXPE plugins are drawn together.
    ax : Axes, or two of them, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_hardness(jl).savefig("hardness.png")
    """
    curve = state_curve(plugins_of(analysis) or [as_plugin(analysis)])
    given = axes.given_or_new(ax, (2 * axes.COLUMN_INCHES, 3.6))
    in_time, diagram = axes.panels(given, (1, 1), stacked=False)
    day = np.floor(MJD_REFERENCE + curve.cells.min() / SECONDS_PER_DAY)
    days = MJD_REFERENCE - day + curve.cells / SECONDS_PER_DAY
    error = np.sqrt(np.maximum(curve.hard, 1) * (1 + curve.hardness)) / np.maximum(curve.soft, 1)
    rate_error = np.sqrt(curve.soft + curve.hard) / curve.live_s
    style: dict[str, Any] = {"color": axes.colour(0), "ecolor": "0.8", "ms": 2, "elinewidth": 0.6}
    in_time.errorbar(days.mean(axis=1), curve.hardness, error, fmt="o", **style)
    diagram.errorbar(curve.hardness, curve.intensity, rate_error, error, fmt="o", **style)
    label = f"Counts above / below {curve.split_kev:.3g} keV"
    in_time.set(xlabel=f"MJD \N{MINUS SIGN} {day:.0f}", ylabel=label, xlim=(days.min(), days.max()))
    diagram.set(xlabel=label, ylabel="Counts s$^{-1}$ on one DU")
    axes.tidy(in_time)
    axes.tidy(diagram)
    shorten_gaps(in_time, days)
    return axes.figure_of(in_time)
