"""`systematic_errors`: how far a result moves under other reasonable choices."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from astromodels import Powerlaw
from astropy.table import Table

from threeml_ixpe.analyses.bin_models import measured_groups
from threeml_ixpe.analyses.bins import Binning, NoResult
from threeml_ixpe.errors import IXPEError, IXPEWarning, message_of
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.instrument.psf import SkyPSF
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.plugin.access import (
    check_result,
    fix_area_factors,
    plugins_of,
    reloaded,
    settings_given_to,
)
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.progress import progress
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA
from threeml_ixpe.results.polarimetry.result import PolarizationResult
from threeml_ixpe.results.summary import band_of

#: The settings to change in a plugin; None to leave it out.
_Change = Callable[[IXPELike], dict[str, Any] | None]


def _half_radius(plugin: IXPELike) -> dict[str, Any]:
    bounds = np.reshape(plugin.dataset.selected.cuts.region.bounds, (2, 2))
    center = plugin.dataset.selected.observation.plane.to_sky(*bounds.mean(axis=1))
    return {"center": tuple(map(float, center)), "radius": float(np.diff(bounds).min() / 4)}


def _only_detector(number: int) -> _Change:
    return lambda own: {"detectors": [number]} if number in own.dataset.detector_numbers else None


def _variations(plugins: Sequence[IXPELike]) -> Iterator[tuple[str, _Change]]:
    first, settings = plugins[0].dataset, settings_given_to(plugins[0])
    if all(settings_given_to(plugin).region is None for plugin in plugins):
        yield "half the radius", _half_radius
    low, high = band_of(plugins)
    cut = (high / low) ** 0.2
    for band in np.round([(low * cut, high), (low, high / cut)], 1):
        yield "{:g}-{:g} keV".format(*band), lambda _, own=band: {"energy_range": tuple(own)}  # type: ignore[misc]
    if isinstance(first.telescopes[0].psf, SkyPSF):
        yield "round PSF", lambda _: {"psf": "round"}
    yield (
        "tabulated wings" if first.has_wings else "fitted wings",
        lambda _: {"wings": not first.has_wings},
    )
    if settings.background:
        is_default = settings.background_spectrum is None
        yield (
            "power-law background" if is_default else "default background",
            lambda _: {"background_spectrum": Powerlaw(index=-1.5) if is_default else None},
        )
    if len(numbers := sorted({n for own in plugins for n in own.dataset.detector_numbers})) > 1:
        yield from ((f"DU{number} alone", _only_detector(number)) for number in numbers)
    if first.track_weights is not None:
        yield "no track weights", lambda _: {"event_modulation": False}


def _measured(binning: Binning, change: _Change) -> list[PolarizationResult]:
    changes = [(plugin, change(plugin)) for plugin in binning.plugins]
    parts = [reloaded(plugin, **own) for plugin, own in changes if own is not None]
    if any(own and "detectors" in own for _, own in changes):
        # A lone DU's factor is degenerate with the flux.
        for part in parts:
            fix_area_factors(part)
    return binning.fit_parts(parts)


def _row(choice: str, base: PolarizationResult, other: PolarizationResult) -> dict[str, Any]:
    row: dict[str, Any] = {"component": base.name, "choice": choice}
    for name, unit in (("q", 1.0), ("u", 1.0), ("flux", base.flux)):
        errors = np.array([getattr(own, f"{name}_error") for own in (base, other)])
        row[f"{name}_shift"] = (getattr(other, name) - getattr(base, name)) / unit
        row[f"{name}_noise"] = np.sqrt(abs(np.diff(errors**2)[0])) / unit
    return row | {"notes": " ".join(note for note in other.notes if note not in base.notes)}


def systematic_errors(analysis: IXPELike | AnalysisLike) -> Table:
    """Fit again under each other reasonable choice, and give the shifts of q, u and the flux.

    The choices are half the radius, a narrower band from either end, another PSF and background
    model, each DU alone, and no track weights. Each fit is like one of `polarization_in_bins`: a
    constant q and u and a flux for each polarized source, on the IXPE events alone.

    Parameters
    ----------
    analysis : IXPELike, JointLikelihood or BayesianAnalysis
        After its fit. The data are read again. Your model and plugins are left as they are.

    Returns
    -------
    astropy.table.Table
        A row for each `component` and `choice`, with `q_shift`, `u_shift` and the fractional
        `flux_shift` in the whole band. `q_noise` and its like are the shifts that noise alone would
        give: the difference of the two fits' errors in quadrature. Only a shift of several times
        that points to a systematic error.

    Examples
    --------
    >>> table = systematic_errors(jl)
    >>> table.colnames[:4]
    ['component', 'choice', 'q_shift', 'q_noise']
    """
    if not (plugins := plugins_of(analysis)):
        raise IXPEError(
            "systematic_errors needs the events: pass an IXPELike, or an analysis that has one; "
            f"got a {type(analysis).__name__}."
        )
    for plugin in plugins:
        check_result(plugin)
    variations, groups = (
        list(_variations(plugins)),
        measured_groups(plugins[0].likelihood_model, None),
    )
    binning, rows = Binning(plugins, "time", np.zeros((0, 2)), groups, (), ONE_SIGMA), []
    # The user has seen these data's warnings, and would now get each a dozen times.
    with without_chatter(), warnings.catch_warnings(action="ignore", category=IXPEWarning):
        try:
            base = binning.fit_parts([plugin.subset(plugin.name) for plugin in plugins])
        except NoResult as error:
            raise IXPEError(
                "The fit with the present choices failed. Fit the data first."
            ) from error
        for choice, change in progress("Varying the choices", variations):
            try:
                results = _measured(binning, change)
            except (IXPEError, NoResult) as error:
                results = [PolarizationResult(own.name, notes=(message_of(error),)) for own in base]
            rows += [_row(choice, *pair) for pair in zip(base, results, strict=True)]
    table = Table(sorted(rows, key=lambda row: list(groups).index(row["component"])))
    for name in table.colnames[2:-1]:
        table[name].format = "+.4f" if name.endswith("shift") else ".4f"
    return table
