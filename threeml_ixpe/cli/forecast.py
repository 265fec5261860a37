"""`print_forecast`, behind `threeml-ixpe forecast`."""

from typing import Any

import numpy as np
from astromodels import Model, PointSource
from astromodels.functions.function import Function

from threeml_ixpe.analyses.forecast import forecast
from threeml_ixpe.data.events import channel_range
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.components import normalizations
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.model.functions.polarizations import stokes
from threeml_ixpe.results.fluxes import ERG_PER_KEV


def _point_source(
    spectrum: Function, flux: float | None, degree: float, band_kev: tuple[float, float]
) -> Model:
    if not 0 <= degree <= 1:
        raise IXPEError(f"--degree is a fraction between 0 and 1, not percent; got {degree}.")
    source = PointSource("source", 180.0, 0.0, spectrum, polarization=stokes(degree))
    if flux is not None:
        if not 0 < flux < 1e-3:
            raise IXPEError(f"--flux is in erg / (s cm^2), such as 1e-10; got {flux}.")
        channel_range(band_kev)
        energies = np.linspace(*band_kev, 3001)
        now = np.trapezoid(spectrum(energies) * energies, energies) * ERG_PER_KEV
        for norm in normalizations(source):
            if norm.is_normalization and now > 0:
                norm.value *= flux / now
        if not np.isclose(
            np.trapezoid(spectrum(energies) * energies, energies) * ERG_PER_KEV / flux, 1
        ):
            raise IXPEError(
                "--flux cannot scale this spectrum. Set its normalization with --start."
            )
    return Model(source)


def print_forecast(
    model: Model | None = None,
    spectrum: Function | None = None,
    flux: float | None = None,
    degree: float | None = None,
    bins: dict[str, Any] | None = None,
    **options: Any,
) -> None:
    """For a model, or a point source of this spectrum, energy flux in the band, and degree."""
    if model is None:
        assert spectrum is not None
        model = _point_source(spectrum, flux, degree or 0.0, options.get("energy_range", (2, 8)))
    elif flux is not None or degree is not None:
        raise IXPEError("--flux and --degree are for --spectrum. A saved model has its own.")
    options |= {name.replace("phase", "phase_bins"): asked for name, asked in (bins or {}).items()}
    with without_chatter():
        print(forecast(model, **options))
