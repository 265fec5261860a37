"""Summaries, checks and figures of a fit."""

from threeml_ixpe.results.binned import BinnedPolarization, polarization_in_bins
from threeml_ixpe.results.curve_plots import (
    plot_light_curve,
    plot_modulation,
    plot_radial_profile,
    plot_spectrum,
)
from threeml_ixpe.results.goodness import FitCheck, ResidualTest, check_fit
from threeml_ixpe.results.measurement import PolarizationResult
from threeml_ixpe.results.polarization_plots import (
    plot_polar_contours,
    plot_polarization_bins,
    plot_stokes_contours,
)
from threeml_ixpe.results.probabilities import event_probabilities, write_event_probabilities
from threeml_ixpe.results.sky_plots import plot_image, plot_polarization_map
from threeml_ixpe.results.summary import PolarizationSummary, polarization_summary

__all__ = [
    "BinnedPolarization",
    "FitCheck",
    "PolarizationResult",
    "PolarizationSummary",
    "ResidualTest",
    "check_fit",
    "event_probabilities",
    "plot_image",
    "plot_light_curve",
    "plot_modulation",
    "plot_polar_contours",
    "plot_polarization_bins",
    "plot_polarization_map",
    "plot_radial_profile",
    "plot_spectrum",
    "plot_stokes_contours",
    "polarization_in_bins",
    "polarization_summary",
    "write_event_probabilities",
]
