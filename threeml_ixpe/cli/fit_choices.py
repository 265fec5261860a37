"""What `threeml-ixpe fit` decides from the data: the source, its spectrum and the corrections."""

from dataclasses import dataclass

import numpy as np
from astromodels import Model, Parameter, PointSource, Powerlaw, TbAbs
from astromodels.functions.function import Function
from threeML import JointLikelihood

from threeml_ixpe.data.aspect import find_peaks, peak_at
from threeml_ixpe.data.events import Observation
from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.fitting.best_fit import joint_likelihood, run_fit
from threeml_ixpe.instrument.calibration import AS_TABULATED, WING_KEYS
from threeml_ixpe.instrument.point_image import LARGEST_BLUR_ARCSEC, place_text
from threeml_ixpe.io.regions.region import Region
from threeml_ixpe.likelihood.components.variability import measure_light_curve
from threeml_ixpe.likelihood.corrections import BLUR_KEY, area_key
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.functions.polarizations import stokes
from threeml_ixpe.plugin.access import likelihood_of, with_variable_sources
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.results.comparison import Comparison

_ELSEWHERE_SIGMA = 8.0
# Light at 30-90 arcsec, over that in the core: how many times the PSF's makes a source extended.
_EXTENDED_RATIO, _EXTENDED_SIGMA = 1.8, 5.0

# In units of 1e22 / cm^2. The first is astromodels' minimum, which is negligible in IXPE's band.
_NO_COLUMN, _START_COLUMN = 1e-4, 2.0
# The column stays free if it is detected at two sigma; below that, its logarithm has no usable
# error. The source itself must be detected at three sigma.
_COLUMN_DELTA_LOG_LIKE = 2.0
_SOURCE_DELTA_LOG_LIKE = 4.5

# Sigmas in arcsec. The image asks for a blur if one of them raises ln L by three sigma.
_BLURS_ARCSEC, _BLUR_DELTA_LOG_LIKE = (1.0, 2.0, 4.0, 7.0, 11.0, 16.0), 4.5
_USUAL_BLUR_ARCSEC = 11.0
# With fewer counts a factor is noisier than 8%, and the DUs differ by less than that.
_LEAST_COUNTS_PER_DU = 300
_FACTOR_BOUNDS = 0.5, 2.0


def find_source(observation: Observation, region: Region | None) -> tuple[float, float] | None:
    """RA and Dec of the brightest source, if the target's place shows none.

    A peak near the target is the target, and the plugin's alignment takes care of the rest.
    """
    peaks, target = find_peaks(observation, region), observation.target_deg
    is_clear = any(peak.sigma > _ELSEWHERE_SIGMA for peak in peaks)
    if not is_clear or peak_at(peaks, *map(float, observation.plane.to_plane(*target))):
        return None
    ra, dec = map(float, observation.plane.to_sky(peaks[0].east, peaks[0].north))
    warn(
        "No source stands out at the header's target. The brightest one, "
        f"{place_text(observation, (ra, dec), target)} from there, is fitted. Choose another with "
        f"{Option('center', '')}."
    )
    return ra, dec


def following_light_curves(
    plugin: IXPELike, model: Model | None, place: tuple[float, float]
) -> tuple[IXPELike, list[str]]:
    """A plugin for which the point sources that vary, with no link to say how, are variable."""
    places = {"source": place}
    if model is not None:
        places = {
            name: (source.position.get_ra(), source.position.get_dec())
            for name, source in model.point_sources.items()
            if not Dependencies([source]).variables
        }
    dataset, plane = plugin.dataset, plugin.dataset.selected.observation.plane
    names = [
        name
        for name, radec in places.items()
        if measure_light_curve(dataset, *map(float, plane.to_plane(*radec)))
    ]
    return with_variable_sources(plugin, names) if names else plugin, names


def require_point_like(plugin: IXPELike) -> None:
    """Refuse a fitted source that is too wide even for a blurred point."""
    nuisance = likelihood_of(plugin).nuisance
    blur, keys = nuisance[BLUR_KEY], WING_KEYS if plugin.dataset.has_wings else ()
    # Fitted wings would take in some of a nebula.
    with values_restored(nuisance[key] for key in keys):
        for key in keys:
            nuisance[key].value = AS_TABULATED[key]
        is_wide = _has_too_much_light_around(Comparison(plugin))
    if is_wide or (blur.free and blur.value > LARGEST_BLUR_ARCSEC):
        raise IXPEError(
            f"The source in {plugin.dataset.selected.observation.detectors[0].origin} is extended, "
            "or has a bright neighbour, so a point source's polarization would be wrong. Use "
            "threeml-ixpe map, or give a --model. --as-point fits a point source anyway."
        )


def _has_too_much_light_around(comparison: Comparison) -> bool:
    rings = comparison.radial(40)
    middles = (rings.edges[:-1] + rings.edges[1:]) / 2
    outer = middles > 0.7 * rings.edges[-1]
    zones = np.array([middles < 14, (middles > 30) & (middles < 90) & ~outer, outer], float)
    areas = zones @ rings.size
    if not areas.all():
        return False
    core, ring, flat = zones @ rings.expected()["source.main"] / areas
    allowed = _EXTENDED_RATIO * (ring - flat) / (core - flat)
    weights, counts = np.array([-allowed, 1, allowed - 1]) / areas, zones @ rings.observed
    return bool(weights @ counts > _EXTENDED_SIGMA * np.sqrt(weights**2 @ counts))


def _fit_with_and_without_column(analysis: JointLikelihood, column: Parameter) -> bool:
    """Leave the analysis at the better of the two fits, and say whether that one worked."""
    column.value, column.free = _NO_COLUMN, False
    if not run_fit(analysis):
        return False
    unabsorbed, column.value, column.free = analysis.current_minimum, _START_COLUMN, True
    if run_fit(analysis) and analysis.current_minimum < unabsorbed - _COLUMN_DELTA_LOG_LIKE:
        return True
    column.value, column.free = _NO_COLUMN, False
    return run_fit(analysis)


def fit_power_law(plugin: IXPELike, ra: float, dec: float) -> tuple[JointLikelihood, list[str]]:
    """The finished fit of a point source, and notes on what was decided."""
    spectrum = TbAbs(NH=_NO_COLUMN) * Powerlaw(K=1e-2, index=-2.0)
    column, norm = spectrum.NH_1, spectrum.K_2
    norm.min_value, norm.max_value, column.free = 1e-12, 1e8, False
    model = Model(PointSource("source", ra, dec, spectrum, polarization=stokes()))
    analysis = joint_likelihood(model, plugin)
    is_done = _fit_with_and_without_column(analysis, column)
    _require_source(plugin, is_done, ra, dec)
    note = (
        "The data show no absorption at two sigma, so the column is fixed at 0. The errors on the "
        "spectrum leave its uncertainty out; --fix NH=... sets a known value."
    )
    return analysis, [] if column.free else [note]


def fit_spectrum_at(plugin: IXPELike, spectrum: Function, ra: float, dec: float) -> JointLikelihood:
    """The finished fit of a point source with this spectrum."""
    model = Model(PointSource("source", ra, dec, spectrum, polarization=stokes()))
    analysis = joint_likelihood(model, plugin)
    _require_source(plugin, run_fit(analysis), ra, dec)
    return analysis


def _require_source(plugin: IXPELike, is_done: bool, ra: float, dec: float) -> None:
    if not is_done or _delta_log_like_of_source(plugin) < _SOURCE_DELTA_LOG_LIKE:
        raise IXPEError(
            f"No point source could be fitted at RA {ra:.4f}, Dec {dec:.4f} in "
            f"{plugin.dataset.selected.observation.detectors[0].origin}. Check --center, or hold "
            "the spectral shape with --fix. For an extended source, use threeml-ixpe map."
        )


def _delta_log_like_of_source(plugin: IXPELike) -> float:
    """The rise in ln L over a model with no source, whose backgrounds take over its counts."""
    rates, counts = likelihood_of(plugin).event_rates(), plugin.expected_counts()
    own, expected = rates.pop("source.main"), counts.pop("source.main")
    if not rates:
        return np.inf
    rest = np.maximum(sum(rates.values()), 1e-300)
    with np.errstate(all="ignore"):
        shares = np.log1p(own / rest).sum()
    return float(shares - len(own) * np.log1p(expected / sum(counts.values())))


@dataclass(frozen=True)
class AskedCorrections:
    """What the user asked for. None leaves the choice to the data.

    `blur` is a sigma in arcsec to hold, or "fit".
    """

    blur: float | str | None = None
    du_factors: bool | None = None
    gain: bool = False

    def set_asked(self, plugin: IXPELike) -> None:
        """Before the first fit."""
        if self.blur == "fit":
            plugin.use_psf_blur()
        elif self.blur is not None:
            plugin.fix_psf_blur(float(self.blur))
        if self.du_factors:
            _free_factors(plugin)
        if self.gain:
            plugin.use_gain_correction()

    def free_needed(self, plugin: IXPELike) -> bool:
        """After a first fit, free what the data ask for, and say whether they ask for anything.

        What a saved model already holds stays as it is.
        """
        held = {name.removeprefix(f"{plugin.name}_") for name in plugin.nuisance_parameters}
        numbers, likelihood = plugin.dataset.detector_numbers, likelihood_of(plugin)
        needs_factors = (
            self.du_factors is None
            and len(numbers) > 1
            and likelihood.source_counts() > _LEAST_COUNTS_PER_DU * len(numbers)
            and held.isdisjoint(map(area_key, numbers))
        )
        blur = 0.0 if BLUR_KEY in held else _needed_blur(plugin)
        if needs_factors:
            _free_factors(plugin)
        if blur:
            plugin.use_psf_blur(blur)
        return needs_factors or bool(blur)


def _free_factors(plugin: IXPELike) -> None:
    """The first DU sets the flux."""
    others = plugin.dataset.detector_numbers[1:]
    plugin.use_effective_area_correction(*_FACTOR_BOUNDS, detectors=others)


def _needed_blur(plugin: IXPELike) -> float:
    """The best of a few, with all else as fitted; 0 if none is clearly better than no blur."""
    likelihood = likelihood_of(plugin)
    blur, sharp, rises = likelihood.nuisance[BLUR_KEY], likelihood.log_like(), []
    with values_restored([blur]):
        for blur.value in _BLURS_ARCSEC:
            rises.append(likelihood.log_like() - sharp)
            if rises[-1] < max(rises):
                break
    return _BLURS_ARCSEC[np.argmax(rises)] if max(rises) > _BLUR_DELTA_LOG_LIKE else 0.0


def check_corrections(plugin: IXPELike) -> None:
    """Warn of a blur that a drift of the boom hardly explains."""
    blur = likelihood_of(plugin).nuisance[BLUR_KEY]
    if blur.free and blur.value > _USUAL_BLUR_ARCSEC:
        warn(
            f"The image is blurred by {blur.value:.0f} arcsec, more than a drift of the boom "
            "usually gives. The source may be a small nebula, and q and u its mean."
        )
