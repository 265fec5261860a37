"""The wings, the leakage and the background's unevenness, as parameters under priors."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from astromodels import Model, Uniform_prior
from threeML import BayesianAnalysis, DataList, JointLikelihood

from benchmarks.studies import telescope
from benchmarks.studies.telescope import UNTAGGED, compact_nebula, nebula
from benchmarks.studies.trials import generator
from plugin_tests import altered
from plugin_tests.builders import AS_TABULATED, DEC, RA, disk, error_of, point, point_model, pull
from plugin_tests.likelihood import plain
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    best_fit,
    check_fit,
    forecast,
    polarization_map,
    polarization_summary,
    read_observation,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.likelihood.predictions import Predictions
from threeml_ixpe.likelihood.sum_kernels import RADIUS_STEP
from threeml_ixpe.plugin.access import likelihood_of

KEYS = ("wing_level", "wing_slope", "leakage", "bkg_gradient")


def fitted(data, model, **options):
    return best_fit(JointLikelihood(model, DataList(IXPELike("ixpe", data, **options))))


def as_if_nominal(data):
    """With a record that does not tell the fit what was drawn."""
    nominal = {"SIMWING": 1.0, "SIMWINGE": 0.12, "SIMLEAKA": 1.05, "SIMGRAD": 0.1}
    return altered.each_unit(data, lambda unit: replace(unit, header={**unit.header, **nominal}))


@pytest.mark.parametrize(
    ("case", "exposure", "quantity", "least"),
    [("wings", 3e5, "index", 6), ("burst", 2e4, "flux", 20), ("gradient", 1e6, "flux", 2)],
)
def test_each_bias_is_gone_with_the_defaults(case, exposure, quantity, least):
    record = getattr(telescope, case)(generator(case, 0), exposure)
    found, without = (fit["pulls"][telescope.QUANTITIES.index(quantity)] for fit in record.values())
    assert abs(found) < 3 and abs(without - found) > least


def test_the_defaults_cost_a_quiet_point_source_nothing_in_q_and_u():
    default, exact = (fit["errors"] for fit in telescope.point(generator("point", 0)).values())
    np.testing.assert_allclose(default[:2], exact[:2], rtol=0.01)


def test_bright_data_measure_the_calibration():
    truth = {"wings": (1.5, 0.05), "leakage": 0.8, "background_gradient": 0.3}
    options = {"exposure": 2e5, "detectors": [1], "background_rate": 1e-2} | truth | UNTAGGED
    data = simulate_observation(point_model(norm=0.3), rng=1, **options)
    analysis = fitted(as_if_nominal(data), point_model())
    model = analysis.likelihood_model
    for key, value, largest in zip(
        KEYS, (1.5, 0.05, 0.8, 0.3), (0.04, 0.02, 0.03, 0.08), strict=True
    ):
        assert error_of(analysis, model[f"ixpe_{key}"]) < largest
        assert abs(pull(analysis, model[f"ixpe_{key}"], value)) < 3
    assert abs(pull(analysis, model.src.spectrum.main.Powerlaw.K, 0.3)) < 3
    assert check_fit(analysis)["polarization_sky"].p_value > 1e-3

    plugin = analysis.data_list["ixpe"]
    replica = plugin.get_simulated_dataset("ixpe", rng=2)
    again = best_fit(JointLikelihood(point_model(), DataList(replica)))
    for key in KEYS[:3]:
        assert (
            abs(pull(again, again.likelihood_model[f"ixpe_{key}"], model[f"ixpe_{key}"].value)) < 3
        )


def test_faint_data_return_the_priors_and_the_summary_says_what_they_add():
    data = as_if_nominal(
        simulate_observation(point_model(norm=2e-3), exposure=2e4, rng=3, **UNTAGGED)
    )
    analysis = fitted(data, point_model())
    model, summary = analysis.likelihood_model, polarization_summary(analysis)
    for key, sigma in zip(KEYS, (0.2, 0.06, 0.12, 0.1), strict=True):
        assert 0.75 < error_of(analysis, model[f"ixpe_{key}"]) / sigma < 1.02
    # What a piece adds is what goes when it is held.
    added = summary.added_errors["src.main"]["wings"].flux
    model.ixpe_wing_level.fix = model.ixpe_wing_slope.fix = True
    held = polarization_summary(best_fit(analysis))["src"].flux_error
    assert np.hypot(held, added) == pytest.approx(summary["src"].flux_error, rel=1e-3)
    assert added > 0.2 * held
    assert f"wings, {100 * added / summary['src'].flux:.2g}% of the flux" in str(summary)


def test_the_rates_equal_plain_numpy():
    """The leakage's amplitude and the wings, from the analytic PSF by finite differences."""
    options = {"detectors": [1], "psf": "caldb", "background_rate": 0, "particle_rate": 0}
    data = simulate_observation(point_model(norm=0.1), exposure=2e4, rng=4, **options)
    plugin = IXPELike("ixpe", data, background=False, event_modulation=False)
    plugin.set_model(point_model())
    likelihood, events, rates = likelihood_of(plugin), plugin.dataset.selected.events, []
    for values in ((1.0, 0.0, 1.05), (1.4, 0.1, 0.7)):
        for key, value in zip(KEYS, values, strict=False):
            plugin.nuisance_parameters[f"ixpe_{key}"].value = value
        rates.append(likelihood.event_rates()["src.main"])
    psf, place = plain.symmetric_psf(1), (events.east.astype(float), events.north.astype(float))
    leaked = plain.leaky_density(psf, *place)(events.q, events.u, events.energy_kev) - psf(*place)
    radii = np.arange(0.005, 70, 0.01)
    core = 0.01 * np.sum(2 * np.pi * radii * psf(radii, 0) * np.interp(radii, (40, 70), (1, 0)))
    excess = 1.4 * np.exp(0.1 * (np.minimum(events.energy_kev, 6.5) - 3)) - 1
    wings = psf(*place) * np.interp(np.hypot(*place), (40, 70), (0, 1)) / core
    changed = (psf(*place) + 0.7 * leaked) * (1 - excess * (1 / core - 1)) + excess * wings
    errors = rates[1] / rates[0] / (changed / (psf(*place) + 1.05 * leaked)) - 1
    assert np.std(rates[1] / rates[0]) > 0.05
    assert np.quantile(np.abs(errors), 0.9) < 5e-3 and abs(np.median(errors)) < 5e-4


def test_all_predictions_sum_to_the_expected_counts():
    options = {"exposure": 3e4, "solar_rate": 2e-3, "psf": "round", "dead_time": True}
    data = simulate_observation(Model(point(norm=0.05), disk(q=0.5)), rng=5, **options)
    plugin = IXPELike("ixpe", data, center=(RA, DEC + 0.01), radius=90)
    plugin.set_model(Model(point(), disk(q=0.5)))
    for key, value in zip(KEYS, (2.0, 0.2, 1.5, 0.5), strict=True):
        plugin.nuisance_parameters[f"ixpe_{key}"].value = value
    predictions = Predictions(likelihood_of(plugin))
    bins = predictions.time_bins("time", np.linspace(*predictions.time_span(), 8))
    for name, counts in plugin.expected_counts().items():
        assert predictions.light_curves(bins)[name].sum() == pytest.approx(counts, rel=1e-6)
        assert predictions.harmonics()[name][..., 0].real.sum() == pytest.approx(counts, rel=1e-6)
        image = predictions.cells.integrated(predictions.images()[name])
        assert image.sum() == pytest.approx(counts, rel=1e-3)


def test_a_stronger_leakage_fakes_no_radial_pattern_in_a_fit_or_a_map():
    options = {"exposure": 5e5, "background_rate": 1e-4, "leakage": 1.3} | UNTAGGED
    data = as_if_nominal(simulate_observation(compact_nebula(), rng=6, **options))
    pulls, radial = [], []
    for leakage in (None, 1.0):
        plugin = IXPELike("ixpe", data, leakage=leakage, radius=120)
        result = polarization_summary(best_fit(JointLikelihood(compact_nebula(), DataList(plugin))))
        pulls.append(result["s"].q / result["s"].q_error)
        sky_map = polarization_map(plugin, 25)
        ring = {"e1n0": -1, "w1n0": -1, "e0n1": 1, "e0s1": 1}
        radial.append(np.mean([sign * sky_map[name].q for name, sign in ring.items()]))
    assert abs(pulls[0]) < 3 < 5 < abs(pulls[1])
    assert abs(radial[0]) < 0.5 * abs(radial[1])


def test_units_may_differ_at_low_energy():
    rng = np.random.default_rng(7)
    data = simulate_observation(nebula(), exposure=3e5, rng=rng, **UNTAGGED)
    assert IXPELike("ixpe", data).dataset.detector_factors is None
    source = simulate_observation(nebula(), exposure=3e5, background_rate=0, rng=rng, **UNTAGGED)
    soften = partial(altered.with_soft_excess, rng=rng, number=3, excess=1.5)
    data = telescope.on_background(source, rng, soften, 3e-3)
    assert "differ at low energy" in str(IXPELike("ixpe", data))
    p_values = [
        check_fit(fitted(data, nebula(), uneven_background=own))["detectors"].p_value
        for own in (None, False)
    ]
    assert p_values[1] < 1e-4 < p_values[0]


def test_a_forecast_keeps_the_priors_however_long_the_exposure():
    options = {"detectors": [1], "psf": "round", "misclassification": None, "particle_rate": 0}
    expected = forecast(point_model(norm=2e-3), 1e5, **options)
    data = simulate_observation(point_model(norm=2e-3), exposure=1e5, rng=8, **options)
    found = polarization_summary(fitted(data, point_model()))
    errors = [
        own.added_errors["src.main"]["wings"].flux / own["src"].flux for own in (expected, found)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


def test_a_file_is_fitted_with_what_it_was_drawn_with(tmp_path):
    def starts(data, **options):
        parameters = IXPELike("ixpe", data, **options).nuisance_parameters
        return {key: parameters[f"ixpe_{key}"].value for key in KEYS if f"ixpe_{key}" in parameters}

    options = {"exposure": 1e3, "detectors": [1], "rng": 9}
    truth = {"wings": (0.8, 0.2), "leakage": 0.9, "background_gradient": 0.15}
    data = read_observation(
        write_observation(simulate_observation(point_model(), **truth, **options), tmp_path / "a")
    )
    assert list(starts(data).values()) == [0.8, 0.2, 0.9, 0.15]
    assert starts(data, **AS_TABULATED) == {}
    for leakage in (False, "exact"):
        assert "leakage" not in starts(
            simulate_observation(point_model(), leakage=leakage, **options)
        )

    def without(*keywords):
        def alter(unit):
            return replace(unit, header={k: v for k, v in unit.header.items() if k not in keywords})

        return altered.each_unit(data, alter)

    added = ("SIMWING", "SIMWINGE", "SIMLEAKA", "SIMGRAD", "SIMLIVE")
    assert starts(without(*added)) == starts(without(*added), leakage=True) == {}
    assert list(starts(without(*added), wings=True)) == ["wing_level", "wing_slope"]
    assert list(starts(without(*added, "SIMPSF", "OBJECT")).values()) == [1.0, 0.12, 1.05, 0.1]


@pytest.mark.parametrize(
    "option",
    [{"wings": 1.2}, {"solar_background": "no"}, {"leakage": 5.0}, {"leakage": "exact"}],
    ids=str,
)
def test_a_switch_takes_only_what_it_means(option):
    data = simulate_observation(point_model(), exposure=1e3, detectors=[1], rng=9)
    with pytest.raises(IXPEError, match=next(iter(option))):
        IXPELike("ixpe", data, **option)


@pytest.mark.parametrize(
    "option",
    [
        {"wings": 1.2},
        {"wings": (0, 0)},
        {"wings": (3, 0.3)},
        {"leakage": "yes"},
        {"background_gradient": np.nan},
        {"solar_rate": {1: 1e-3}},
        {"solar_light_curve": np.negative, "solar_rate": 1e-3},
    ],
    ids=lambda option: next(iter(option)),
)
def test_the_simulator_names_a_bad_option(option):
    with pytest.raises(IXPEError, match=next(iter(option))):
        simulate_observation(point_model(), exposure=1e3, rng=9, **option)


def test_a_nebula_that_hides_in_the_wings_is_named():
    options = {"exposure": 2e5, "detectors": [1], "rng": 10} | UNTAGGED
    for norm, is_named in ((1e-9, False), (0.03, True)):
        data = simulate_observation(Model(point(norm=0.1), disk(radius=150, norm=norm)), **options)
        assert ("far from its prior" in str(polarization_summary(fitted(data, point_model())))) == (
            is_named
        )


def test_a_sampler_counts_the_priors_once():
    options = {"exposure": 5e3, "detectors": [1], "background_rate": 0, "rng": 11} | UNTAGGED
    data = simulate_observation(point_model(), **options)
    analysis = fitted(data, model := point_model(), background=False, radius=60)
    expected = [error_of(analysis, model[f"ixpe_{key}"]) for key in KEYS[:3]]
    model.src.spectrum.main.Powerlaw.K.prior = Uniform_prior(lower_bound=1e-3, upper_bound=0.1)
    model.src.spectrum.main.Powerlaw.index.fix = True
    bayes = BayesianAnalysis(model, analysis.data_list)
    bayes.set_sampler("emcee")
    bayes.sampler.setup(n_walkers=16, n_burn_in=200, n_iterations=600, seed=1)
    np.random.seed(1)  # noqa: NPY002 - 3ML scatters its walkers with the global generator
    bayes.sample(quiet=True)
    found = [np.std(bayes.results.get_variates(f"ixpe_{key}").samples) for key in KEYS[:3]]
    np.testing.assert_allclose(found, expected, rtol=0.18)


@pytest.mark.parametrize("radius", [120, 200])
def test_the_gradient_at_the_events_has_the_mean_of_its_integral(radius):
    """Or else a large background would seem to have one."""
    data = simulate_observation(nebula(), exposure=1.5e6, detectors=[1], rng=12, **UNTAGGED)
    (unit,) = data.detectors
    order = np.random.default_rng(0).permutation(len(unit.events)) + 0.5
    even = 200 * np.sqrt(order / len(order)) * np.exp(1j * np.pi * (5**0.5 - 1) * order)
    events = replace(unit.events, east=even.real.astype("f4"), north=even.imag.astype("f4"))
    # All in the band, since a cut in energy would leave a random part of the even pattern.
    events = replace(events, channel=np.clip(events.channel, 50, 199))
    data = replace(data, detectors=(replace(unit, events=events),))
    dataset = IXPELike("ixpe", data, radius=radius, event_modulation=False).dataset
    assert abs(np.mean(dataset.radius_codes * RADIUS_STEP)) < 4e-5


def test_a_small_region_does_not_take_an_error_of_the_psf_for_wings():
    rng = np.random.default_rng(13)

    def with_ring(unit):
        place = unit.events.east + 1j * unit.events.north
        place[::300] = 55 * np.exp(2j * np.pi * rng.random(len(place[::300])))
        return replace(unit, events=replace(unit.events, east=place.real, north=place.imag))

    data = simulate_observation(point_model(norm=0.3), detectors=[1], rng=rng, **UNTAGGED)
    analysis = fitted(altered.each_unit(data, with_ring), model := point_model(), radius=60)
    assert model.ixpe_wing_level.value == pytest.approx(1, abs=0.1)
    assert error_of(analysis, model.ixpe_wing_level) == pytest.approx(0.2, rel=0.1)
    assert abs(pull(analysis, model.src.spectrum.main.Powerlaw.K, 0.3)) < 1
