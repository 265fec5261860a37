"""`check_fit`: does the model describe the events?"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from astromodels import Parameter
from astropy.table import Table
from scipy import stats
from tqdm.auto import tqdm

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.fitted import AnalysisLike
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.track_weights.measurement import TrackWeights
from threeml_ixpe.observation.grouping import merged_bins
from threeml_ixpe.plugin.access import plugins_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.polarimetry.text import PrintedTable
from threeml_ixpe.private_api import internal_value, set_internal_value, values_restored
from threeml_ixpe.results.comparison import Comparison, Histogram, as_plugin
from threeml_ixpe.results.dither_scatter import dither_scatter
from threeml_ixpe.results.residuals import LEAST_EXPECTED, ResidualTest, pearson_test, whitening
from threeml_ixpe.results.variation import NO_TEST, VariationTests
from threeml_ixpe.typing import Array

FALSE_ALARM_RATE = 0.01
_RINGS, _CHANNEL_GROUPS, _PSI_BINS, _PSI_BANDS, _TIME_BINS = 20, 30, 6, 3, 32
# These tests judge only the shape within each run of so many bins; other tests judge its level.
_RUNS = {"psi": _PSI_BINS, "time": _TIME_BINS, "phase": _TIME_BINS}
# A pixel holds the core of a point source.
_PIXEL_ARCSEC = 36.0
_WEIGHT_BINS, _LEAST_IN_WEIGHT_BIN = 5, 50
_INFORMATION_SAMPLE = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class FitCheck(PrintedTable, Mapping[str, ResidualTest]):
    """The tests of `check_fit`, by name. It prints as a table, and is true if the model passes.

    Examples
    --------
    >>> list(check_fit(jl))
    ['radius', 'sky', 'energy', 'psi', 'time', 'polarization_time', 'polarization_sky',
     'weight', 'parameters']
    """

    _tests: dict[str, ResidualTest]

    def __getitem__(self, name: str) -> ResidualTest:
        return self._tests[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tests)

    def __len__(self) -> int:
        return len(self._tests)

    @property
    def p_value(self) -> float:
        """The least p-value, allowing for the number of tests (Bonferroni)."""
        values = [test.p_value for test in self.values() if not np.isnan(test.p_value)]
        return min(len(values) * min(values), 1.0)

    @property
    def passed(self) -> bool:
        """Whether `p_value` is above 0.01. A right model fails at most one time in a hundred."""
        return self.p_value > FALSE_ALARM_RATE

    def __bool__(self) -> bool:
        return self.passed

    def to_table(self) -> Table:
        """The tests as a table.

        Returns
        -------
        astropy.table.Table
            A row for each test. The overall p-value is in ``meta``.

        Examples
        --------
        >>> check_fit(jl).to_table().colnames
        ['test', 'chi2', 'dof', 'p_value', 'worst_sigma', 'worst_bin']
        """
        rows = [{"test": name, **vars(test)} for name, test in self.items()]
        return Table(rows, meta={"p_value": self.p_value})

    def _cells(self) -> list[list[str]]:
        return [["test", "chi2", "dof", "p-value", "largest residual"]] + [
            [
                name,
                f"{test.chi2:.1f}",
                f"{test.dof:.1f}",
                "-" if np.isnan(test.p_value) else f"{test.p_value:.2g}",
                f"{test.worst_sigma:+.1f} sigma {test.worst_bin}",
            ]
            for name, test in self.items()
        ]

    def _footnotes(self) -> list[str]:
        verdict = "The model passes" if self.passed else "The model does NOT describe the data"
        return [f"{verdict}: p = {self.p_value:.2g}, allowing for the number of tests."]


# Says in words where some neighbouring bins lie.
_Describer = Callable[[Array], str]


def _span(histogram: Histogram, form: str, unit: str) -> _Describer:
    edges = histogram.edges
    return lambda bins: f"at {edges[bins[0]]:{form}}-{edges[bins[-1] + 1]:{form}} {unit}".rstrip()


def _best_aperture(comparison: Comparison) -> Array | None:
    """The cells with the largest source fraction, as many as maximize the signal to noise."""
    cells, images = comparison.cells, comparison.predictions.images()
    sources = [images[c.emission.name] for c in comparison.likelihood.components]
    if not sources:
        return None
    signal = cells.integrated(np.sum(sources, axis=0))
    total = cells.integrated(np.sum(list(images.values()), axis=0))
    purity = signal / np.maximum(total, 1e-300)
    order = np.argsort(-purity, axis=None)
    merit = signal.flat[order].cumsum() ** 2 / np.maximum(total.flat[order].cumsum(), 1e-300)
    return purity >= purity.flat[order[merit.argmax()]]


def _histograms(
    comparison: Comparison, aperture: Array | None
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
    return found


def _stride(likelihood: Likelihood) -> int:
    return len(likelihood.dataset.selected.events) // _INFORMATION_SAMPLE + 1


def _gradients(
    likelihood: Likelihood, parameters: list[Parameter], histograms: list[Histogram]
) -> tuple[Array, Array, Array]:
    """By parameter: the slopes of ln L, of ln(rate) at a sample of events, and of all bins."""
    stride = _stride(likelihood)

    def state() -> tuple[Array, float, Array]:
        likelihood.update()
        rates = np.maximum(likelihood.total_rates(), 1e-300)
        total = float(likelihood.expected_in_bins().sum())
        return np.log(rates), total, np.concatenate([each.total() for each in histograms])

    log_rates, total, counts = state()
    score, slopes = np.zeros(len(parameters)), np.zeros((len(parameters), len(counts)))
    by_event = np.zeros((len(parameters), len(log_rates[::stride])))
    for index, parameter in enumerate(
        tqdm(parameters, "Checking", leave=False, delay=3, disable=None)
    ):
        value = internal_value(parameter)
        step = max(1e-6 * np.clip(abs(value), 1, 10), 1e-11 * abs(value))
        with values_restored([parameter]):
            set_internal_value(parameter, value + step)
            moved_log_rates, moved_total, moved_counts = state()
        # Each parameter is whitened later, so there is no need to divide by the step.
        change = moved_log_rates - log_rates
        score[index] = change.sum() - (moved_total - total)
        slopes[index] = moved_counts - counts
        by_event[index] = change[::stride]
    return score, by_event, slopes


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
    """Compare the events with the current model, in bins of every variable.

    The tests are "radius", "sky", "energy", "psi" (in three bands), "time" and, if the events have
    one, "phase". The last three use the part of the region where the sources stand out most. Each
    allows for the free parameters, so it asks whether the model's form is right.
    "polarization_time" and "polarization_phase" look for changes of q and u that the model lacks,
    in bins and as a steady rotation; "polarization_sky" does so in squares and as a radial
    pattern. "weight" asks whether the degree is the same at all values of `W_MOM` or `W_NN`. One
    more test, "parameters", asks whether the parameters' current values suit this plugin: it
    fails before a fit, and in a joint fit whose data disagree.

    "time" and "phase" allow for the swings in rate that the dither causes off axis. Otherwise
    the calibration is taken as exact, so a very bright source can fail on its errors alone.

    Parameters
    ----------
    plugin : IXPELike, or an analysis
        With several IXPE plugins, each gets all the tests, named such as "may.energy".

    Returns
    -------
    FitCheck
        Each test by name, and the overall verdict.

    Examples
    --------
    >>> check_fit(jl).passed
    True
    """
    if len(plugins := plugins_of(plugin)) < 2:
        return FitCheck(_tests_of(as_plugin(plugin)))
    return FitCheck(
        {f"{each.name}.{name}": test for each in plugins for name, test in _tests_of(each).items()}
    )


def _tests_of(plugin: IXPELike) -> dict[str, ResidualTest]:
    comparison = Comparison(plugin)
    aperture = _best_aperture(comparison)
    histograms, rows = _histograms(comparison, aperture), comparison.within(aperture)[0]
    scatters: dict[str, Array | float] = {
        axis: dither_scatter(plugin.dataset, rows, axis, histograms[axis][0].edges)
        for axis in ("time", "phase")
        if axis in histograms
    }
    assert plugin.likelihood_model is not None  # Comparison refuses a plugin with no model.
    free = {id(p): p for p in plugin.likelihood_model.free_parameters.values()}
    free |= {id(p): p for p in plugin.nuisance_parameters.values() if p.free}
    parameters, binned = list(free.values()), [each for each, _ in histograms.values()]
    gradient, by_event, slopes = _gradients(comparison.likelihood, parameters, binned)
    information = _stride(comparison.likelihood) * by_event @ by_event.T
    white = whitening(information)
    score, ends = white @ gradient, np.cumsum([len(each.observed) for each in binned])
    variation = VariationTests(comparison, white @ by_event, score, _stride(comparison.likelihood))
    tests = {
        name: _binned_test(
            histogram, describe, own, score, _RUNS.get(name), scatters.get(name, 0.0)
        )
        for (name, (histogram, describe)), own in zip(
            histograms.items(), np.split(white @ slopes, ends[:-1], axis=1), strict=True
        )
    }
    if all(np.isnan(test.p_value) for test in tests.values()):
        raise IXPEError(
            f"The model expects too few events in plugin {plugin.name} for a binned check. Fit "
            "it first, or widen the plugin's cuts."
        )
    for axis in scatters:
        tests[f"polarization_{axis}"] = variation.against(axis)
    tests["polarization_sky"] = variation.against_position()
    if (tracks := plugin.dataset.track_weights) is not None:
        tests["weight"] = _weight_test(comparison.likelihood, tracks)
    if len(score):
        pulls = gradient / np.sqrt(np.maximum(np.diag(information), 1e-300))
        worst, chi2 = int(np.abs(pulls).argmax()), float(score @ score)
        p_value = float(stats.chi2.sf(chi2, len(score)))
        where = f"in {parameters[worst].path}"
        tests["parameters"] = ResidualTest(chi2, len(score), p_value, float(pulls[worst]), where)
    return tests
