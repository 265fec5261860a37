"""Colours, and the axes that the figures draw on."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecBase
from matplotlib.legend import Legend

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.plugin.access import plugins_of
from threeml_ixpe.typing import Array

#: One Axes, or one for each panel of a figure.
AxesLike: TypeAlias = Axes | Sequence[Axes] | Array

# Okabe and Ito's palette, which stays distinct under colour blindness, and then six of Paul Tol's.
COLOURS: tuple[str, ...] = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
COLOURS += ("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#777777")
COLUMN_INCHES = 4.6

_Plot = TypeVar("_Plot", bound=Callable[..., Figure])


def colour(index: int) -> str:
    """The colour of the component at `index`."""
    return COLOURS[index % len(COLOURS)]


def label_of(name: str) -> str:
    """A component's name for a legend, which would hide one that starts with an underscore."""
    return name.removesuffix(".main").lstrip("_")


def given_or_new(ax: AxesLike | None, size_inches: tuple[float, float]) -> list[Axes]:
    """The user's axes as a list, or those of a new figure."""
    if ax is not None:
        return list(np.ravel(np.array(ax, object)))
    return [pyplot.figure(figsize=size_inches, layout="constrained").add_subplot()]


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also from within a subfigure."""
    return ax.figure.figure


def replaced(ax: Axes, **options: Any) -> Axes:
    """New axes, of another projection say, in the place of `ax`."""
    figure, place, box = ax.figure, ax.get_subplotspec(), ax.get_position().bounds
    ax.remove()
    return figure.add_subplot(place, **options) if place else figure.add_axes(box, **options)


def panels(axes: list[Axes], sizes: Sequence[float], *, stacked: bool) -> list[Axes]:
    """As many axes as `sizes`: those given, or the one that is given, divided."""
    if len(axes) == len(sizes):
        return axes
    if len(axes) != 1:
        raise IXPEError(f"ax must be one Axes, or {len(sizes)} of them; got {len(axes)}.")
    first, figure, n = axes[0], axes[0].figure, len(sizes)
    layout: dict[str, Any] = {"nrows": 1, "ncols": n}
    if stacked:
        layout = {"nrows": n, "ncols": 1, "height_ratios": sizes, "hspace": 0}
    if place := first.get_subplotspec():
        grid: GridSpecBase = place.subgridspec(**layout)
    else:
        left, bottom, right, top = first.get_position().extents
        grid = figure.add_gridspec(**layout, left=left, bottom=bottom, right=right, top=top)
    first.set_subplotspec(grid[0])
    return [first, *(figure.add_subplot(grid[index]) for index in range(1, n))]


def tidy(ax: Axes) -> None:
    """Inward ticks on all four sides, as journals ask for."""
    ax.minorticks_on()
    ax.spines[:].set_visible(True)
    ax.tick_params(which="both", direction="in", top=True, right=True)


def legend_above(ax: Axes, *entries: Any, **options: Any) -> Legend:
    """Outside the axes, where it can cover no data. The arguments are those of `Axes.legend`."""
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "borderaxespad": 0.2}
    layout = {"ncols": 3, "columnspacing": 1.2, "handlelength": 1.6, "alignment": "left"}
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1)}
    return ax.legend(*entries, **(style | layout | place | options))


def _title_over_legend(ax: Axes, text: str) -> None:
    legend = ax.get_legend()
    height = 0.0 if legend is None else legend.get_window_extent().height * 72 / ax.figure.dpi
    ax.set_title(text, loc="left", fontsize="medium", pad=6 + height)


def for_each_observation(
    inches: tuple[float, float], most_columns: int
) -> Callable[[_Plot], _Plot]:
    """Let a figure of one plugin take an analysis of several. `inches` is the size of each."""

    def decorate(plot: _Plot) -> _Plot:
        @wraps(plot)
        def plot_all(plugin: Any, *arguments: Any, ax: Any = None, **options: Any) -> Figure:
            plugins = plugins_of(plugin)
            if len(plugins) < 2:
                return plot(plugin, *arguments, ax=ax, **options)
            if ax is None:
                columns = min(len(plugins), most_columns)
                rows = -(-len(plugins) // columns)
                size = inches[0] * columns, inches[1] * rows
                new = pyplot.figure(figsize=size, layout="constrained")
                ax = [new.add_subplot(rows, columns, n + 1) for n in range(len(plugins))]
            given = given_or_new(ax, inches)
            places = panels(given, [1] * len(plugins), stacked=most_columns == 1)
            for own, place in zip(plugins, places, strict=True):
                before = figure_of(place).axes
                figure = plot(own, *arguments, ax=place, **options)
                # Sky axes take the place of the given ones.
                first = next(a for a in figure.axes if a is place or a not in before)
                _title_over_legend(first, own.name)
            return figure

        return cast(_Plot, plot_all)

    return decorate
