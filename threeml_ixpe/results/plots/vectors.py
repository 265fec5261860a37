"""Images on the sky's axes, and polarization vectors on them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy.visualization.wcsaxes import WCSAxes, add_scalebar
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter
from scipy import ndimage
from scipy.spatial import KDTree

from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.typing import Array

# By a vector's weight.
_WIDTHS = {1: 0.8, 2: 1.6, 3: 2.6}
_COLOUR, _WEDGE_COLOUR = "white", "#7FE3FF"
_OUTLINE = "black"
# A typical long vector, as a share of the distance between cells and at most of the map's width.
_SHARE_OF_SPACING, _SHARE_OF_WIDTH = 1.15, 0.14


def sky_axes(given: Axes, wcs: WCS, labels_dec: bool = True) -> WCSAxes:
    """The given axes, or new ones in their place, with this WCS."""
    ax: WCSAxes
    if isinstance(given, WCSAxes):
        ax = given
        ax.reset_wcs(wcs)
    else:
        ax = axes.replaced(given, projection=wcs)
    for coordinate, label in zip(ax.coords, ("RA (ICRS)", "Dec (ICRS)"), strict=True):
        coordinate.set_axislabel(label)
        coordinate.set_ticklabel(size="small", exclude_overlapping=True)
        coordinate.set_ticks(number=4, direction="in")
    # Labels of RA are long.
    ax.coords[0].set_ticks(number=3)
    ax.coords[1].set_ticklabel_visible(labels_dec)
    return ax


def count_scale(counts: Array) -> Normalize:
    """Logarithmic above the typical pixel's counts, and linear below."""
    typical = max(np.nanmedian(counts), 1.0)
    return AsinhNorm(linear_width=2 * typical, vmin=0, vmax=max(np.nanmax(counts), 2.0))


def colour_bar(ax: Axes, image: AxesImage, label: str) -> None:
    """Above the image."""
    place = ax.inset_axes((0, 1.02, 1, 0.045))
    bar = ax.figure.colorbar(image, place, location="top", label=label)
    bar.ax.tick_params(labelsize="small")
    lowest, highest = image.get_clim()
    if lowest >= 0:
        marks = np.outer(10.0 ** np.arange(9), [1, 3]).ravel()
        marks = marks[(marks <= highest) & (np.asarray(image.norm(marks)) > 0.08)]
        if len(marks) > 1:
            bar.set_ticks(marks[:: 1 + len(marks) // 6].tolist())
        bar.minorticks_off()
        bar.formatter = FormatStrFormatter("%g")


@dataclass(frozen=True, eq=False)
class Vector:
    """A result at a place. `sigma` is its significance alone, with no allowance for others."""

    ra_deg: float
    dec_deg: float
    result: PolarizationResult
    sigma: float

    @property
    def weight(self) -> int:
        """3 for a detection, 2 above 3 sigma, and else 1."""
        return 3 if self.result.detected and self.sigma >= 3 else 2 if self.sigma >= 3 else 1

    def ends(self, angles_deg: float | Array, lengths_per_degree: Array) -> tuple[Array, Array]:
        """RA and Dec at half its length from its place, in these directions."""
        turn, reach = np.radians(angles_deg), lengths_per_degree * self.result.degree / 2
        return SkyPlane(self.ra_deg, self.dec_deg).to_sky(
            reach * np.sin(turn), reach * np.cos(turn)
        )


def arcsec_per_degree(
    vectors: Sequence[Vector], shown: Sequence[Vector], width_arcsec: float
) -> float:
    """The length of a vector of 100% polarization."""
    length = _SHARE_OF_WIDTH * width_arcsec
    if len(vectors) > 1:
        plane = SkyPlane(vectors[0].ra_deg, vectors[0].dec_deg)
        places = np.array([plane.to_plane(vector.ra_deg, vector.dec_deg) for vector in vectors])
        spacing = float(np.median(KDTree(places).query(places, 2)[0][:, 1]))
        length = float(np.clip(_SHARE_OF_SPACING * spacing, length / 5, length))
    # Noise makes the weakest vectors the longest, so the strongest set the scale.
    best = max((vector.weight for vector in shown), default=0)
    degrees = [vector.result.degree for vector in shown if vector.weight == best]
    return length / float(np.quantile(degrees or [1.0], 0.9))


def _draw(ax: WCSAxes, vector: Vector, scale: float, turn: float) -> None:
    world, width = ax.get_transform("icrs"), _WIDTHS[vector.weight]
    fan = turn + np.r_[0, np.linspace(*vector.result.angle_interval, 12)]
    for side in (-scale, scale):
        corners = vector.ends(fan, np.r_[0, np.full(12, side)])
        ax.fill(
            *corners,
            color=_WEDGE_COLOUR,
            alpha=0.2 + 0.2 * vector.weight,
            lw=0,
            transform=world,
            zorder=4,
        )
    outline = [patheffects.withStroke(linewidth=width + 0.8, foreground=_OUTLINE)]
    ends = vector.ends(vector.result.angle + turn, scale * np.array([-1, 1]))
    ax.plot(
        *ends,
        color=_COLOUR,
        lw=width,
        solid_capstyle="butt",
        path_effects=outline,
        transform=world,
        zorder=5,
    )


def _legend(ax: Axes, shown: Sequence[Vector], least_sigma: float, title: str) -> None:
    labels = {1: rf"$>{least_sigma:g}\sigma$", 2: r"$>3\sigma$", 3: "detected"}
    weights = sorted({vector.weight for vector in shown})
    handles = [
        Line2D([], [], color=_COLOUR, lw=_WIDTHS[weight], label=labels[weight])
        for weight in weights
    ]
    style = {"facecolor": "0.2", "framealpha": 1, "edgecolor": "none", "labelcolor": _COLOUR}
    # The colour bar is above.
    style |= {"loc": "upper right", "bbox_to_anchor": (1, -0.12), "frameon": True}
    legend = axes.legend_above(ax, handles=handles, title=title, **style)
    legend.get_title().set_color(_COLOUR)


def plot_vectors(
    vectors: Sequence[Vector],
    counts: Array,
    wcs: WCS,
    magnetic: bool,
    least_sigma: float,
    given: Axes | None,
    remark: str = "",
) -> Figure:
    """A bar's length is the degree, and its wedges are the angle's 68% interval."""
    ax = axes.given_or_new(given, (5.9, 7.1))[0]
    pixel_arcsec = 3600 * proj_plane_pixel_scales(wcs).mean()
    if not (isinstance(ax, WCSAxes) and ax.images):
        is_seen = np.isfinite(counts)
        sums, weights = (
            ndimage.gaussian_filter(image, 3 / pixel_arcsec)
            for image in (np.nan_to_num(counts), 1.0 * is_seen)
        )
        smooth = np.where(is_seen, sums / np.maximum(weights, 1e-9), np.nan)
        ax, norm = sky_axes(ax, wcs), count_scale(smooth)
        faint, bright = np.nanpercentile(smooth, [2, 99.9])
        # The top of the colour map would hide white vectors.
        norm.vmin, norm.vmax = faint, 1.6 * max(bright, faint + 1)
        ax.set_facecolor("black")
        colour_bar(ax, ax.imshow(smooth, "magma", norm, origin="lower"), "Counts per pixel")
        ax.coords.frame.set_color("0.5")
    ax.set_autoscale_on(False)
    shown = [
        vector
        for vector in vectors
        if vector.sigma >= least_sigma and np.isfinite(vector.result.angle)
    ]
    scale = arcsec_per_degree(vectors, shown, counts.shape[1] * pixel_arcsec)
    for vector in shown:
        _draw(ax, vector, scale, 90.0 * magnetic)
    rest = [(vector.ra_deg, vector.dec_deg) for vector in vectors if vector not in shown]
    dots = {
        "color": _COLOUR,
        "markersize": 2.5,
        "markeredgecolor": _OUTLINE,
        "markeredgewidth": 0.3,
    }
    ax.plot(*np.reshape(rest, (-1, 2)).T, "o", transform=ax.get_transform("icrs"), **dots)
    title = ", ".join(filter(None, ["Magnetic field" if magnetic else "Electric vector", remark]))
    _legend(ax, shown, least_sigma, title)
    if shown:
        key = float(f"{np.median([vector.result.degree for vector in shown]):.1g}")
        add_scalebar(
            ax,
            key * scale * units.arcsec,
            f"{100 * key:g}%",
            "bottom left",
            color=_COLOUR,
            size_vertical=0.002 * np.ptp(ax.get_ylim()),
        )
    return axes.figure_of(ax)
