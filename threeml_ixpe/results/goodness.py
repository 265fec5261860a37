"""`check_fit`: does the model describe the events?"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from astromodels import Parameter
from scipy import stats

from threeml_ixpe.data.events import merged_bins
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.likelihood.derivatives.stencil import make_stencil
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.track_weights.measurement import TrackWeights
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.plugin.access import plugins_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import internal_value
from threeml_ixpe.progress import progress
from threeml_ixpe.results.comparison import Comparison, Histogram, as_plugin
from threeml_ixpe.results.fit_check import FitCheck, MisfitBias
from threeml_ixpe.results.residuals import (
    LEAST_EXPECTED,
    ResidualTest,
    dither_scatter,
    pearson_test,
    whitening,
)
from threeml_ixpe.results.variation import NO_TEST, VariationTests
from threeml_ixpe.typing import Array

_RINGS, _CHANNEL_GROUPS, _PSI_BINS, _PSI_BANDS, _TIME_BINS = 20, 30, 6, 3, 32
# The error of the share of a source's light that is in the outskirts, and of a flare's beneath it.
_MIXING_ERROR = 0.3
# A pixel holds the core of a point source.
_PIXEL_ARCSEC = 36.0
_WEIGHT_BINS, _LEAST_IN_WEIGHT_BIN = 5, 50
_INFORMATION_SAMPLE = 1_000_000

# Says in words where some neighbouring bins lie.
_Describer = Callable[[Array], str]


def _span(histogram: Histogram, form: str, unit: str) -> _Describer:
    edges = histogram.edges
    return lambda bins: f"at {edges[bins[0]]:{form}}-{edges[bins[-1] + 1]:{form}} {unit}".rstrip()


def source_zones(comparison: Comparison) -> tuple[Array | None, Array | None]:
    """The cells of the sources, and those of the outskirts, if there is a background to see there.

    The first are those with the largest source fraction, as many as maximize the signal to noise.
    """
    cells, images = comparison.cells, comparison.predictions.images()
    sources = [images[c.name] for c in comparison.likelihood.sky]
    if not sources:
        return None, None
    signal = cells.integrated(np.sum(sources, axis=0))
    total = cells.integrated(np.sum(list(images.values()), axis=0))
    purity = signal / np.maximum(total, 1e-300)
    order = np.argsort(-purity, axis=None)
    merit = signal.flat[order].cumsum() ** 2 / np.maximum(total.flat[order].cumsum(), 1e-300)
    aperture = purity >= purity.flat[order[merit.argmax()]]
    median, upper_quartile = np.quantile(purity[cells.inside > 0], [0.5, 0.75])
    # A bright source's wings fill the region. Zones that overlap only make the tests more lenient.
    outskirts = (~aperture & (purity <= upper_quartile)) | (purity < median)
    has_outskirts = signal[aperture].sum() > 0 and (total - signal)[outskirts].sum() > 1
    return aperture, outskirts if has_outskirts else None


def _histograms(
    comparison: Comparison, aperture: Array | None, outskirts: Array | None
) -> dict[str, tuple[Histogram, _Describer]]:
    rings = comparison.radial(_RINGS)
    sky, pixels = comparison.image(_PIXEL_ARCSEC)
    spectrum = comparison.spectrum(comparison.channel_groups(_CHANNEL_GROUPS))
    bands = comparison.channel_groups(_PSI_BANDS)
    angles = comparison.modulation(_PSI_BINS, bands, aperture)
    band_edges = comparison.spectrum(bands).edges
    times = comparison.light_curve("time", _TIME_BINS, aperture)

    def place(bins: Array) -> str:
        ra, dec = pixels.to_sky(bins[np.argmax(sky.observed[bins])])
        return f"at RA {ra:.4f}, Dec {dec:.4f}"

    def angle(bins: Array) -> str:
        band, psi = np.divmod(bins[len(bins) // 2], _PSI_BINS)
        middle = angles.edges[psi : psi + 2].mean()
        return f"at {middle:.0f} deg, {band_edges[band]:.1f}-{band_edges[band + 1]:.1f} keV"

    def detector(bins: Array) -> str:
        numbers = comparison.likelihood.dataset.detector_numbers
        band, index = np.divmod(bins[len(bins) // 2], len(numbers))
        return f"on DU{numbers[index]}, {band_edges[band]:.1f}-{band_edges[band + 1]:.1f} keV"

    found = {
        "radius": (rings, _span(rings, ".0f", "arcsec")),
        "sky": (sky, place),
        "energy": (spectrum, _span(spectrum, ".2f", "keV")),
        "psi": (angles, angle),
        "time": (times, _span(times, ".0f", "s")),
    }
    if comparison.selected.events.phase is not None:
        phases = comparison.light_curve("phase", _TIME_BINS, aperture)
        found["phase"] = phases, _span(phases, ".2f", "")
    if comparison.selected.shape[0] > 1:
        found["detectors"] = comparison.detectors(bands, aperture), detector
    if outskirts is not None:
        outer = comparison.light_curve("time", _TIME_BINS, outskirts)
        found |= {"source_time": found["time"], "background_time": (outer, found["time"][1])}
    return found


def _unmixed(own: Histogram, other: Histogram, names: set[str]) -> tuple[Histogram, float, Array]:
    """A light curve less the changes that another zone shows in the components of these names.

    With it come the share of those changes that was taken off, and the relative error that adds.
    """
    here, there = (
        sum(counts.sum() for name, counts in curve.expected().items() if name in names)
        for curve in (own, other)
    )
    share = float(here / there)
    change = share * (other.observed - other.total())
    variance = share**2 * other.observed + np.maximum(change, 0) + (_MIXING_ERROR * change) ** 2
    error = np.sqrt(variance) / np.maximum(own.total(), 1e-300)
    return replace(own, observed=own.observed - change), share, error


def _stride(likelihood: Likelihood) -> int:
    return len(likelihood.dataset.selected.events) // _INFORMATION_SAMPLE + 1


def _gradients(
    likelihood: Likelihood, parameters: list[Parameter], histograms: list[Histogram]
) -> tuple[Array, Array, Array]:
    """By parameter: the slopes of ln L, of ln(rate) at a sample of events, and of all bins."""
    stride = _stride(likelihood)

    def read() -> Array:
        bar.update()
        likelihood.update()
        log_rates = np.log(np.maximum(likelihood.total_rates(), 1e-300))
        log_like = log_rates.sum() - likelihood.terms.expected_in_bins().sum()
        log_like += likelihood.log_prior
        return np.concatenate([[log_like], log_rates[::stride], *(h.total() for h in histograms)])

    sizes = np.abs([internal_value(parameter) for parameter in parameters])
    stencil = make_stencil(parameters, np.maximum(1e-6 * np.clip(sizes, 1, 10), 1e-11 * sizes))
    with progress("Checking", total=len(stencil) + 1) as bar:
        slopes = stencil.jacobian(read, one_sided=True)
    n_bins = sum(len(histogram.observed) for histogram in histograms)
    return slopes[:, 0], slopes[:, 1:-n_bins], slopes[:, -n_bins:]


def _binned_test(
    histogram: Histogram,
    describe: _Describer,
    slopes: Array,
    score: Array,
    run: int | None,
    scatter: Array | float,
) -> ResidualTest:
    expected = histogram.total()
    labels = merged_bins(expected, LEAST_EXPECTED)
    joined = np.equal.outer(labels, np.arange(labels[-1] + 1)).astype(float)
    counts = np.maximum(expected @ joined, 1e-300)
    levels = None
    if run is not None:
        runs = np.arange(len(expected)) // run
        levels = (np.equal.outer(np.unique(runs), runs) * expected) @ joined
    observed = histogram.observed @ joined
    systematic = (expected * scatter) @ joined
    residuals, dof, p_value = pearson_test(
        observed, counts, slopes @ joined, score, levels, systematic
    )
    worst = int(np.abs(residuals).argmax())
    return ResidualTest(
        float(residuals @ residuals),
        dof,
        p_value if counts.min() >= LEAST_EXPECTED else np.nan,
        float(residuals[worst]),
        describe(np.flatnonzero(labels == worst)),
    )


def _weight_test(likelihood: Likelihood, tracks: TrackWeights) -> ResidualTest:
    """A score test of whether each bin of track weight asks for the same degree."""
    ranks, shares = tracks.percentiles(likelihood.dataset.selected), likelihood.polarized_shares()
    shares, bins = shares[~np.isnan(ranks)], (ranks[~np.isnan(ranks)] * _WEIGHT_BINS).astype(int)
    score, information = (np.bincount(bins, shares**n, _WEIGHT_BINS) for n in (1, 2))
    if len(bins) < _WEIGHT_BINS * _LEAST_IN_WEIGHT_BIN or not information.all():
        return NO_TEST
    residuals = (score - information * score.sum() / information.sum()) / np.sqrt(information)
    chi2, dof, worst = float(residuals @ residuals), _WEIGHT_BINS - 1, np.abs(residuals).argmax()
    where = f"at ranks {worst / _WEIGHT_BINS:.1f}-{(worst + 1) / _WEIGHT_BINS:.1f} of {tracks.name}"
    return ResidualTest(chi2, dof, float(stats.chi2.sf(chi2, dof)), float(residuals[worst]), where)


def check_fit(plugin: IXPELike | AnalysisLike) -> FitCheck:
    """Compare the events with the fitted model, in bins of every variable.

    The result says first whether anything found can bias the polarization.

    The tests are "radius", "sky", "energy", "psi" (in three bands), "time", "detectors" and, if the
    events have one, "phase". The last four use the part of the region where the sources stand out
    most. "source_time" and "background_time" tell which of the two varies. Each test allows for
    the free parameters, so it asks whether the model's form is right.
    "polarization_time" and "polarization_phase" look for changes of q and u that the model lacks,
    in bins and as a steady rotation; "polarization_sky" does so in squares and as a radial
    pattern, and "polarization_detectors" between the DUs. "weight" asks whether the degree is the
    same at all values of `W_MOM` or `W_NN`. One more test, "parameters", asks whether the
    parameters' current values suit this plugin: it fails before a fit, and in a joint fit whose
    data disagree.

    "time" and "phase" allow for the swings in rate that the dither causes off axis. Apart
    from its fitted parameters the calibration is taken as exact, so a very bright source can fail
    on its errors alone.

    Parameters
    ----------
    plugin : IXPELike, or an analysis
        A plugin's model is taken as it is now, and an analysis' as it was fitted. With several
        IXPE plugins, each gets all the tests, named such as "may.energy".

    Returns
    -------
    FitCheck
        Each test by name, `passed` and `can_bias_polarization`.

    Examples
    --------
    >>> check_fit(jl).passed
    True
    """
    if len(plugins := plugins_of(plugin)) < 2:
        return FitCheck(*_tests_of(as_plugin(plugin)))
    tests: dict[str, ResidualTest] = {}
    biases: dict[str, float] = {}
    for member in plugins:
        own_tests, own_biases = _tests_of(member)
        tests |= {f"{member.name}.{name}": test for name, test in own_tests.items()}
        biases |= {f"{member.name}.{name}": bias for name, bias in own_biases.items()}
    return FitCheck(tests, biases)


def _tests_of(plugin: IXPELike) -> tuple[dict[str, ResidualTest], dict[str, float]]:
    """The tests, and how far the misfit that each sees could move q or u, in their errors."""
    comparison = Comparison(plugin)
    zones = source_zones(comparison)
    histograms = _histograms(comparison, *zones)
    assert plugin.likelihood_model is not None  # Comparison refuses a plugin with no model.
    # The model also holds every other plugin's nuisance parameters, which do nothing here.
    view = comparison.likelihood.view
    nodes = [*sky_sources(plugin.likelihood_model, view), *plugin.nuisance_parameters.values()]
    used = set(map(id, view.inputs(nodes)))
    free = {id(p): p for p in plugin.likelihood_model.free_parameters.values() if id(p) in used}
    free |= {id(p): p for p in plugin.nuisance_parameters.values() if p.free}
    parameters, binned = list(free.values()), [histogram for histogram, _ in histograms.values()]
    gradient, by_event, slopes = _gradients(comparison.likelihood, parameters, binned)
    information = _stride(comparison.likelihood) * by_event @ by_event.T
    precisions = comparison.likelihood.prior_precisions(parameters)
    information += np.diag(precisions)
    white = whitening(information)
    score, ends = white @ gradient, np.cumsum([len(bins.observed) for bins in binned])
    variation = VariationTests(comparison, white @ by_event, score, _stride(comparison.likelihood))
    own_slopes = dict(zip(histograms, np.split(white @ slopes, ends[:-1], axis=1), strict=True))
    tests = _count_tests(comparison, zones, histograms, own_slopes, score)
    if all(np.isnan(test.p_value) for test in tests.values()):
        raise IXPEError(
            f"The model expects too few events in plugin {plugin.name} for a binned check. Fit "
            "it first, or widen the plugin's cuts."
        )
    biases = _count_biases(comparison.likelihood, histograms, variation.scores)
    for axis in ("time", "phase"):
        if axis in histograms:
            tests[f"polarization_{axis}"] = variation.against(axis)
    tests["polarization_sky"] = variation.against_position()
    if "detectors" in histograms:
        tests["polarization_detectors"] = variation.against_detectors()
    if (tracks := plugin.dataset.track_weights) is not None:
        tests["weight"] = _weight_test(comparison.likelihood, tracks)
    if len(score):
        pulls = gradient / np.sqrt(np.maximum(np.diag(information), 1e-300))
        worst, chi2 = int(np.abs(pulls).argmax()), float(score @ score)
        # The share of a parameter that its prior holds does not scatter with the events.
        dof = max(len(score) - float(np.sum(white**2 @ precisions)), 1.0)
        p_value = float(stats.chi2.sf(chi2, dof))
        where = f"in {parameters[worst].path}"
        tests["parameters"] = ResidualTest(chi2, dof, p_value, float(pulls[worst]), where)
    # The other tests are of the polarization itself.
    return tests, dict.fromkeys(tests, np.inf) | biases


def _count_tests(
    comparison: Comparison,
    zones: tuple[Array | None, Array | None],
    histograms: dict[str, tuple[Histogram, _Describer]],
    slopes: dict[str, Array],
    score: Array,
) -> dict[str, ResidualTest]:
    likelihood = comparison.likelihood
    sources = {component.name for component in likelihood.sky}
    # The zone, and the axis, on which the dither acts.
    dithered = {"time": (0, "time"), "phase": (0, "phase")}
    dithered |= {"source_time": (0, "time"), "background_time": (1, "time")}
    # These tests judge only the shape within each run of so many bins; others judge its level.
    runs = dict.fromkeys(dithered, _TIME_BINS)
    runs |= {"psi": _PSI_BINS, "detectors": comparison.selected.shape[0]}
    # The light curve whose changes are taken off, and the components that have them.
    mixed = {
        "source_time": (
            "background_time",
            {component.name for component in likelihood.backgrounds},
        ),
        "background_time": ("source_time", sources),
    }

    @cache
    def swing(zone: int, axis: str) -> Array:
        rows, edges = comparison.within(zones[zone])[0], histograms[axis][0].edges
        return dither_scatter(likelihood.dataset, rows, axis, edges)

    tests = {}
    for name, (histogram, describe) in histograms.items():
        own, scatter = slopes[name], swing(*dithered[name]) if name in dithered else 0.0
        if name in mixed:
            other, names = mixed[name]
            histogram, share, error = _unmixed(histogram, histograms[other][0], names)
            own, scatter = own - share * slopes[other], np.hypot(scatter, error)
        tests[name] = _binned_test(histogram, describe, own, score, runs.get(name), scatter)
    return tests


def _count_biases(
    likelihood: Likelihood, histograms: dict[str, tuple[Histogram, _Describer]], scores: Array
) -> dict[str, float]:
    bias, counts = MisfitBias(likelihood, scores), {k: v[0] for k, v in histograms.items()}
    # Leaving time, phase or the DU out of a likelihood costs precision, but biases nothing. A
    # wrong light curve does.
    biases = dict.fromkeys(counts.keys() - {"psi"}, 0.0)
    biases |= {name: bias.of_image(counts[name]) for name in ("radius", "sky")}
    for axis in counts.keys() & likelihood.timeline.axes:
        biases[axis] = bias.of_confusion(counts[axis])
    biases["source_time"] = biases["time"]
    biases["energy"] = bias.of_spectrum(counts["energy"])
    steady = [own.background for own in likelihood.backgrounds if not own.background.priors]
    keys = [key for background in steady for key in background.stokes_keys]
    if "background_time" in counts and not any(likelihood.nuisance[key].free for key in keys):
        sources = {component.name for component in likelihood.sky}
        outskirts = _unmixed(counts["background_time"], counts["source_time"], sources)[0]
        biases["background_time"] = bias.of_flares(outskirts, counts["radius"])
    return biases
