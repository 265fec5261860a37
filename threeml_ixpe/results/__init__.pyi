import threeml_ixpe

from .binned import BinnedPolarization as BinnedPolarization
from .fit_check import FitCheck as FitCheck
from .geometry import RotatingVectorFit as RotatingVectorFit
from .geometry import fit_rotating_vector as fit_rotating_vector
from .goodness import check_fit as check_fit
from .parameters import parameter_table as parameter_table
from .plots.bin_plots import plot_polarization_bins as plot_polarization_bins
from .plots.curve_plots import plot_light_curve as plot_light_curve
from .plots.curve_plots import plot_modulation as plot_modulation
from .plots.curve_plots import plot_radial_profile as plot_radial_profile
from .plots.curve_plots import plot_spectrum as plot_spectrum
from .plots.polarization_plots import plot_polar_contours as plot_polar_contours
from .plots.polarization_plots import plot_stokes_contours as plot_stokes_contours
from .plots.sky_plots import plot_image as plot_image
from .plots.sky_plots import plot_polarization_map as plot_polarization_map
from .plots.state_plots import plot_hardness as plot_hardness
from .plots.unfolded import plot_unfolded_spectrum as plot_unfolded_spectrum
from .polarimetry.result import PolarizationResult as PolarizationResult
from .probabilities import event_probabilities as event_probabilities
from .probabilities import write_event_probabilities as write_event_probabilities
from .residuals import ResidualTest as ResidualTest
from .summary import PolarizationSummary as PolarizationSummary
from .summary import polarization_summary as polarization_summary

polarization_in_bins = threeml_ixpe.polarization_in_bins
