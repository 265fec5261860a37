"""Images on WCS axes, and the map of polarization vectors."""

from collections.abc import Sequence

import numpy as np
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.components import full_name
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.plugin.access import n_events_of, plugins_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.quantities import as_arcsec, with_checked_switches
from threeml_ixpe.results.comparison import Comparison
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.axes import AxesLike, for_each_observation
from threeml_ixpe.results.plots.vectors import (
    Vector,
    colour_bar,
    count_scale,
    plot_vectors,
    sky_axes,
)
from threeml_ixpe.results.polarimetry.result import DETECTION_SIGMA
from threeml_ixpe.results.residuals import poisson_sigmas
from threeml_ixpe.results.sky_map import PolarizationMap
from threeml_ixpe.results.summary import polarization_summary
from threeml_ixpe.typing import AngleLike, Array


def _images(comparison: Comparison, pixel: AngleLike) -> tuple[dict[str, Array], WCS]:
    """Data, model, residual and each component, with east to the left; and their WCS."""
    size = as_arcsec(pixel, "pixel")
    if not size > 0:
        raise IXPEError(f"pixel must be a positive number of arcsec; got {pixel}.")
    histogram, pixels = comparison.image(size)
    expected = histogram.expected()
    model = np.sum(list(expected.values()), axis=0)
    images = {"data": histogram.observed, "model": model, **expected}
    images["residual"] = poisson_sigmas(histogram.observed, model)
    is_mostly_inside = histogram.size > 0.7 * pixels.pixel_arcsec**2
    return {
        name: pixels.as_image(np.where(is_mostly_inside, image, np.nan))
        for name, image in images.items()
    }, pixels.wcs()


@for_each_observation((10.2, 4.3), 1)
def plot_image(
    plugin: IXPELike | AnalysisLike,
    show: str | Sequence[str] = ("data", "model", "residual"),
    *,
    pixel: AngleLike = 8.0,
    ax: AxesLike | None = None,
) -> Figure:
    """Count images of all detector units, on WCS axes.

    Parameters
    ----------
    plugin : IXPELike, or an analysis
        Each IXPE plugin of a joint fit gets a row.
    show : str or sequence of str
        The panels: "data", "model", "residual", or a key of `IXPELike.expected_counts`.
    pixel : float or Quantity
        Arcsec.
    ax : Axes, or one for each panel, optional
        Plain axes are replaced by WCS axes in the same place; find them in ``figure.axes``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_image(jl, ["data", "residual"], pixel=10).savefig("image.png")
    """
    comparison = Comparison(plugin)
    images, wcs = _images(comparison, pixel)
    sources = [component.name for component in comparison.likelihood.sky]
    try:
        names = [
            name if name in images else full_name(name, images)
            for name in ([show] if isinstance(show, str) else show)
        ]
    except KeyError:
        names = []
    if not names:
        raise IXPEError(f"show must name some of {list(images)}; got {show!r}.")
    given = axes.given_or_new(ax, (0.9 + 3.1 * len(names), 4.1))
    reach = float(np.clip(np.nanmax(np.abs(images["residual"])), 4, 10))
    places = axes.panels(given, [1] * len(names), stacked=False)
    for index, (name, place) in enumerate(zip(names, places, strict=True)):
        panel = sky_axes(place, wcs, labels_dec=index == 0)
        colours, scale = "magma", count_scale(images["data"])
        label = f"{axes.label_of(name)} (counts per pixel)"
        if name == "residual":
            colours, scale, label = "RdBu_r", Normalize(-reach, reach), r"residual ($\sigma$)"
        image = panel.imshow(images[name], colours, scale, origin="lower", interpolation="nearest")
        colour_bar(panel, image, label if name in sources else label[0].upper() + label[1:])
    return axes.figure_of(panel)


@with_checked_switches
def plot_polarization_map(
    analysis: AnalysisLike | PolarizationMap,
    *,
    plugin: IXPELike | None = None,
    pixel: AngleLike = 5.0,
    magnetic: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Each polarized component's electric vector at its centroid, on the count image.

    A bar's length is the degree, and its wedges the angle's 68% interval. A dot marks a component
    with no detection, or with no one angle.

    Parameters
    ----------
    analysis : JointLikelihood, BayesianAnalysis or PolarizationMap
        A map is drawn as by its own ``plot()``.
    plugin : IXPELike, optional
        Whose image to show, if the analysis has several; by default that with the most events.
    pixel : float or Quantity
        Arcsec.
    magnetic : bool
        Turn the vectors by 90 degrees, to the magnetic field of synchrotron light.
    ax : Axes, optional
        WCS axes that already show an image, from Chandra say, get the vectors alone.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_polarization_map(jl).savefig("map.png")
    """
    if isinstance(analysis, PolarizationMap):
        return analysis.plot(magnetic=magnetic, ax=ax)
    summary = polarization_summary(analysis)
    largest = max(plugins_of(analysis), key=n_events_of, default=analysis)
    comparison = Comparison(largest if plugin is None else plugin)
    images, wcs = _images(comparison, pixel)
    components, vectors = comparison.likelihood.sky, []
    # A pattern has no one direction on the sky.
    patterned = {
        component.name for component in components if component.emission.polarization.pattern
    }
    for name, place in comparison.centroids().items():
        if name in summary:
            ra, dec = map(float, comparison.plane.to_sky(*place))
            sigma = 0.0 if name in patterned else summary[name].significance
            vectors.append(Vector(ra, dec, summary[name], sigma))
    return plot_vectors(vectors, images["data"], wcs, magnetic, DETECTION_SIGMA, ax)
