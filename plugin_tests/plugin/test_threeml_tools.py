"""3ML's tools on an IXPE fit."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astromodels import Log_uniform_prior, Model, Uniform_prior, clone_model
from astropy import units
from scipy.stats import ks_2samp, kstest
from threeML import (
    BayesianAnalysis,
    DataList,
    GoodnessOfFit,
    JointLikelihood,
    JointLikelihoodSet,
    LikelihoodRatioTest,
    LocalMinimization,
    load_analysis_results,
)

from plugin_tests.builders import AS_TABULATED, error_of, fit, point, point_model, stokes_parameters
from threeml_ixpe import IXPELike, simulate_observation, uniform_disc, write_observation

TRUTH = {"norm": 0.1, "q": 0.25, "u": -0.15}


@pytest.fixture(scope="module")
def observation():
    return simulate_observation(
        point_model(**TRUTH),
        exposure=1e4,
        background_rate=5e-3,
        misclassification=None,
        detectors=[1],
        leakage="exact",
        rng=1,
    )


@pytest.fixture
def fitted(observation):
    model, plugin = point_model(), IXPELike("ixpe", observation, rng=0, **AS_TABULATED)
    return model, plugin, fit(model, plugin)


def test_profile_errors_agree_with_the_covariance(fitted):
    model, _, result = fitted
    sigmas = {
        p.path: error_of(result, p)
        for p in (*stokes_parameters(model.src), model.src.spectrum.main.Powerlaw.index)
    }
    table = result.get_errors(quiet=True)
    for path, sigma in sigmas.items():
        assert table.loc[path, "positive_error"] == pytest.approx(sigma, rel=0.03)
        assert table.loc[path, "negative_error"] == pytest.approx(-sigma, rel=0.03)


def test_contours_are_the_covariances_ellipse(fitted):
    model, _, result = fitted
    arguments = []
    for parameter in stokes_parameters(model.src):
        sigma = error_of(result, parameter)
        arguments += [parameter, parameter.value - 2 * sigma, parameter.value + 2 * sigma, 3]
    surface = result.get_contours(*arguments, progress=False)[2] - result.current_minimum
    np.testing.assert_allclose(surface, [[4, 2, 4], [2, 0, 2], [4, 2, 4]], atol=0.15)


def test_the_test_statistic_leaves_the_best_fit_alone(fitted):
    model, plugin, result = fitted
    before = {path: parameter.value for path, parameter in model.free_parameters.items()}
    statistic = result.compute_TS("src", result.results.get_statistic_frame()).loc["ixpe", "TS"]
    assert {path: parameter.value for path, parameter in model.free_parameters.items()} == before
    assert plugin.get_log_like() == -result.current_minimum
    empty = fit(Model(), plugin)
    assert statistic == pytest.approx(
        2 * (empty.current_minimum - result.current_minimum), abs=0.01
    )
    assert statistic > 1e4


def test_information_criteria_count_events_and_nuisance_parameters(fitted, observation):
    _, plugin, result = fitted
    events = observation.detectors[0].events
    n = np.sum(
        (np.hypot(events.east, events.north) < 200)
        & (events.energy_kev > 2)
        & (events.energy_kev < 8)
    )
    assert plugin.get_number_of_data_points() == n
    measures, k = result.results.statistical_measures, 4 + 4
    assert measures["BIC"] == pytest.approx(2 * result.current_minimum + k * np.log(n))
    assert measures["AIC"] == pytest.approx(2 * result.current_minimum + 2 * k, abs=0.1)


def test_the_flux_comes_from_the_results(fitted):
    flux = fitted[2].results.get_flux(2 * units.keV, 8 * units.keV).iloc[0]
    truth = (0.1 * np.log(4) * units.keV).to_value(units.erg)
    half_width = (flux["hi bound"] - flux["low bound"]).value / 2
    assert abs(flux["flux"].value - truth) < 3 * half_width < 0.08 * truth


def test_saved_results_keep_the_nuisance_values(fitted, observation, tmp_path):
    model, _, result = fitted
    result.results.write_to(tmp_path / "fit.fits")
    loaded = load_analysis_results(str(tmp_path / "fit.fits"))
    np.testing.assert_allclose(loaded.covariance_matrix, result.covariance_matrix)
    again, plugin = loaded.optimized_model, IXPELike("ixpe", observation, **AS_TABULATED)
    refit = JointLikelihood(again, DataList(plugin))
    assert again.ixpe_bkg_log_rate_du1.value == model.ixpe_bkg_log_rate_du1.value
    assert plugin.get_log_like() == pytest.approx(-result.current_minimum, abs=1e-8)
    refit.fit(quiet=True)
    assert refit.current_minimum == pytest.approx(result.current_minimum, abs=1e-3)


def test_the_scipy_minimizer_finds_the_same_fit(fitted, observation):
    best, _, minuit = fitted
    model = point_model(norm=0.05)
    result = JointLikelihood(model, DataList(IXPELike("ixpe", observation, **AS_TABULATED)))
    minimizer = LocalMinimization("scipy")
    minimizer.setup(algorithm="L-BFGS-B", tol=1e-6)
    result.set_minimizer(minimizer)
    result.fit(quiet=True)
    assert result.current_minimum == pytest.approx(minuit.current_minimum, abs=1e-3)
    assert error_of(result, stokes_parameters(model.src)[0]) == pytest.approx(
        error_of(minuit, stokes_parameters(best.src)[0]), rel=0.05
    )


def test_a_set_of_fits_runs(observation):
    bands = [(2, 3), (3, 8)]
    fits = JointLikelihoodSet(
        lambda i: DataList(IXPELike("ixpe", observation, energy_range=bands[i])),
        lambda i: point_model(),
        2,
        "band",
    )
    values = fits.go(compute_covariance=True)[0].xs(
        "src.spectrum.main.polarization.Q.Constant.k", level=1
    )
    assert values["value"].nunique() == 2
    assert (np.abs(values["value"] - TRUTH["q"]) < 3 * values["error"]).all()


def test_goodness_of_fit_passes_a_right_model_and_fails_a_wrong_one(fitted):
    probability, _, statistics = GoodnessOfFit(fitted[2]).by_mc(12)
    assert statistics["-log(likelihood)"].nunique() == 12
    drawn = statistics["-log(likelihood)"]
    assert probability["total"] > 0
    assert abs(fitted[2].current_minimum - drawn.mean()) < 3.5 * drawn.std()
    two = Model(point(**TRUTH), point("missed", norm=0.03, at=(70, 0)))
    data = simulate_observation(two, exposure=1e4, misclassification=None, detectors=[1], rng=2)
    wrong = fit(point_model(), IXPELike("ixpe", data, rng=0))
    probability, _, statistics = GoodnessOfFit(wrong).by_mc(5)
    assert probability["total"] == 0
    assert wrong.current_minimum > statistics["-log(likelihood)"].max() + 300


def test_the_likelihood_ratio_follows_chi_squared(observation):
    plugin, null = IXPELike("ixpe", observation, rng=0), point_model()
    for parameter in stokes_parameters(null.src):
        parameter.fix = True
    test = LikelihoodRatioTest(fit(null, plugin), fit(point_model(), plugin))
    probability, statistic, *_ = test.by_mc(20)
    assert probability == 0
    assert kstest(statistic, "chi2", [2]).pvalue > 0.01


def sampled(model, plugin, sampler, **settings):
    spectrum = model.src.spectrum.main.Powerlaw
    spectrum.K.prior = Log_uniform_prior(lower_bound=0.03, upper_bound=0.3)
    spectrum.index.prior = Uniform_prior(lower_bound=-2.5, upper_bound=-1.5)
    np.random.seed(1)  # noqa: NPY002 - 3ML's samplers draw from the global generator
    analysis = BayesianAnalysis(model, DataList(plugin))
    analysis.set_sampler(sampler)
    analysis.sampler.setup(**settings)
    analysis.sample(quiet=True)
    return analysis.results


@pytest.mark.parametrize(
    ("sampler", "settings"),
    [
        ("emcee", {"n_walkers": 20, "n_burn_in": 300, "n_iterations": 500, "seed": 1}),
        (
            "dynesty_nested",
            {
                "nlive": 100,
                "sample": "unif",
                "bootstrap": 0,
                "rstate": np.random.default_rng(1),
            },
        ),
    ],
)
def test_samplers_agree_with_minuit_and_need_no_nuisance_prior(fitted, sampler, settings):
    model, plugin, result = fitted
    expected = {
        p.path: (p.value, error_of(result, p))
        for p in (*stokes_parameters(model.src), model.ixpe_bkg_log_rate_du1)
    }
    results = sampled(model, plugin, sampler, **settings)
    for path, (value, sigma) in expected.items():
        samples = np.asarray(results.get_variates(path))
        assert abs(samples.mean() - value) < 0.5 * sigma, path
        assert samples.std() == pytest.approx(sigma, rel=0.3), path


def test_the_disc_prior_is_uniform_on_the_disc():
    polarization = clone_model(
        point_model(polarization=uniform_disc())
    ).src.spectrum.main.polarization
    size, direction = polarization.degree.Constant.k.prior, polarization.angle.Constant.k.prior
    cube = np.random.default_rng(0).random((2, 4000))
    point = size.from_unit_cube(cube[0]) * np.exp(
        2j * np.radians(direction.from_unit_cube(cube[1]))
    )
    box = np.random.default_rng(1).uniform(-1, 1, (2, 6000))
    box = box[:, np.hypot(*box) < 1]
    for ours, flat in ((point.real, box[0]), (point.imag, box[1]), (np.abs(point), np.hypot(*box))):
        assert ks_2samp(ours, flat).pvalue > 0.01
    assert size(0.6) / size(0.2) == pytest.approx(3)


def test_a_simulated_dataset_is_like_the_data_and_independent_of_it():
    data = simulate_observation(
        point_model(**TRUTH),
        exposure=4e4,
        particle_rate=0.01,
        modulation_scatter=0.4,
        phase=lambda t: t / 7,
        rng=3,
    )
    model = point_model()
    plugin = IXPELike(
        "ixpe", data, radius=150, energy_range=(2.5, 7), phase="PHASE", phase_ranges=(0.8, 0.3)
    )
    fit(model, plugin)
    first, second, repeat = (plugin.get_simulated_dataset("sim", rng=seed) for seed in (1, 2, 1))
    real, drawn = plugin.dataset.selected.events, first.dataset.selected.events
    assert first.name == "sim"
    assert abs(len(drawn) - len(real)) < 3 * np.sqrt(len(real))
    assert first.get_log_like() == repeat.get_log_like() != second.get_log_like()
    assert plugin.dataset.selected.cuts.keeps(drawn).all()
    for column in ("channel", "east", "q", "time", "phase", "modulation", "particle_character"):
        assert ks_2samp(getattr(real, column), getattr(drawn, column)).pvalue > 1e-3, column
    kept = plugin.get_log_like()
    other = point_model()
    result = fit(other, first)
    assert plugin.get_log_like() == kept
    assert abs(
        other.sim_particle_log_rate_du1.value - model.ixpe_particle_log_rate_du1.value
    ) < 3 * error_of(result, other.sim_particle_log_rate_du1)


def test_a_plugin_pickles_compactly_and_needs_no_files(observation, tmp_path):
    folder = write_observation(observation, tmp_path / "obs")
    model, plugin = point_model(), IXPELike("ixpe", folder, phase=lambda time: time / 3)
    fit(model, plugin)
    packed = pickle.dumps((model, plugin))
    folder.rename(tmp_path / "gone")
    # Each DU has two matrices of 0.41 MB: the RMF, and the weighted one's ratio to it.
    assert len(packed) < 40 * plugin.get_number_of_data_points() + 3.2e6
    twin_model, twin = pickle.loads(packed)
    assert twin.get_log_like() == plugin.get_log_like()
    for each in (model, twin_model):
        each.ixpe_bkg_shape_1.value += 0.1
        stokes_parameters(each.src)[0].value = 0.5
    assert twin.get_log_like() == plugin.get_log_like()


def test_the_display_tells_what_is_in_use_and_keeps_text_as_text(observation):
    hostile = replace(
        observation,
        obs_id="<script>",
        detectors=(replace(observation.detectors[0], origin="a<b>&.fits"),),
    )
    plugin = IXPELike("ixpe", hostile)
    plugin.fix_psf_blur(8.8)
    html = plugin._repr_html_()
    for words in (
        "a&lt;b&gt;&amp;.fits",
        "10000 s",
        f"{plugin.get_number_of_data_points()} events",
        "obssim20240101_v013.mrf",
        "leakage on",
        "blur = 8.8",
    ):
        assert words in html
    assert "<script>" not in html
    assert "particle character" not in str(plugin)
