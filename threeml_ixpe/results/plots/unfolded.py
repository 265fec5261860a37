"""The unfolded spectrum of every instrument of a fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.fitted import AnalysisLike, fitted
from threeml_ixpe.fitting.newton.objective import EventPart
from threeml_ixpe.fitting.review import review_fit
from threeml_ixpe.fitting.verification import net_spectra
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.model.emission import Emission
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.model.view import ModelView
from threeml_ixpe.results.fluxes import ERG_PER_KEV, mean_spectrum
from threeml_ixpe.results.plots import axes
from threeml_ixpe.results.plots.axes import AxesLike
from threeml_ixpe.typing import Array

_BAND_WIDTH, _LEAST_SIGMAS = 0.03, 3.0


def _starts(energies_kev: Array, model: Array, variance: Array) -> Array:
    """Of bands in which the model is significant. The data's own noise must not choose them."""
    starts, signal, noise = [0], 0.0, 0.0
    for channel in range(len(model) - 1):
        signal, noise = signal + model[channel], noise + variance[channel]
        is_wide = energies_kev[channel + 1] > (1 + _BAND_WIDTH) * energies_kev[starts[-1]]
        if is_wide and signal > _LEAST_SIGMAS * np.sqrt(noise):
            starts, signal, noise = [*starts, channel + 1], 0.0, 0.0
    return np.array(starts[:-1] or starts)


def _curves(likelihood: Likelihood, view: ModelView | None, edges_kev: Array) -> list[Array]:
    """E F_E of each component that is seen, as its mean over the likelihood's times."""
    energies, timeline = (edges_kev[1:] + edges_kev[:-1]) / 2, likelihood.timeline
    emissions = (
        Emission(name, component, edges_kev, timeline.varying, likelihood.degree_unit, view)
        for source in sky_sources(likelihood.model, view)
        for name, component in source.components.items()
    )
    scale = ERG_PER_KEV * energies**2
    return [scale * mean_spectrum(emission, likelihood.time_grid)[0] for emission in emissions]


def plot_unfolded_spectrum(analysis: AnalysisLike, *, ax: AxesLike | None = None) -> Figure:
    """E F_E of the model and of each instrument's data, with the residuals below.

    As in XSPEC's ``plot eeufspec``, a point is the model times the net counts over the model's, so
    its place depends on the model. All sources are summed, and backgrounds are subtracted.

    Parameters
    ----------
    analysis : JointLikelihood or BayesianAnalysis
        With an IXPE plugin. Its `OGIPLike` and `DispersionSpectrumLike` plugins are drawn too.
    ax : Axes, or two of them, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_unfolded_spectrum(jl).savefig("unfolded.png")
    """
    with fitted(analysis) as fit:
        review = review_fit(analysis, fit)
    if review is None or not review.objective.likelihoods:
        raise IXPEError(
            "This figure needs the analysis with its IXPE plugins, unchanged since its fit."
        )
    given = axes.given_or_new(ax, (1.2 * axes.COLUMN_INCHES, 4.8))
    top, bottom = axes.panels(given, (3, 1), stacked=True)
    parts = [part for part in review.objective.parts if isinstance(part, EventPart)]
    views = {part.name: part.likelihood.view for part in parts}
    differs = any(view.pairs or view.source for view in views.values())
    with review.at_maximum():
        spectra, likelihoods = (
            list(net_spectra(review.objective)),
            {p.name: p.likelihood for p in parts},
        )
        reach = np.concatenate([own.energies_kev[[0, -1]] for own in spectra])
        edges = np.geomspace(max(reach.min(), 0.1), reach.max(), 1000)
        models = [
            _curves(likelihoods.get(own.name, parts[0].likelihood), views.get(own.name), edges)
            for own in spectra
        ]
    energies, lowest, highest = (edges[1:] + edges[:-1]) / 2, np.inf, np.sum(models[0], 0).max()
    for index, (own, curves) in enumerate(zip(spectra, models, strict=True)):
        total, style = np.sum(curves, axis=0), _style(index)
        if differs or not index:
            line: dict[str, Any] = {"color": style["color"] if differs else "k", "zorder": 3}
            top.plot(energies, total, lw=1, **line)
            for curve in curves if len(curves) > 1 else ():
                top.plot(energies, curve, ":", lw=0.8, **line)
        starts = _starts(own.energies_kev, own.model, own.variance)
        net, model, variance = np.add.reduceat([own.net, own.model, own.variance], starts, axis=1)
        x = np.add.reduceat(own.energies_kev * own.model, starts) / model
        scale = np.interp(x, energies, total) / model
        top.errorbar(x, scale * net, np.abs(scale) * np.sqrt(variance), label=own.name, **style)
        bottom.errorbar(x, (net - model) / np.sqrt(variance), 1, **style)
        lowest = min(lowest, np.min((scale * model)[scale > 0], initial=np.inf))
        highest = max(highest, total.max())
    top.set(yscale="log", ylim=(max(lowest / 2, 1e-4 * highest), 2 * highest))
    top.set_ylabel("$E F_E$ (erg s$^{-1}$ cm$^{-2}$)")
    bottom.set(xlabel="Energy (keV)", ylabel=r"Residual ($\sigma$)")
    bottom.axhline(0, color="k", lw=0.6)
    for panel in (top, bottom):
        panel.set(xscale="log", xlim=edges[[0, -1]])
        axes.tidy(panel)
    bottom.xaxis.set_major_formatter("{x:g}")
    bottom.xaxis.set_minor_formatter("{x:g}" if edges[-1] < 10 * edges[0] else "")
    top.tick_params(which="both", labelbottom=False)
    axes.legend_above(top)
    return axes.figure_of(top)


def _style(index: int) -> dict[str, Any]:
    return {"fmt": "o", "ms": 2, "elinewidth": 0.7, "color": axes.colour(index)}
