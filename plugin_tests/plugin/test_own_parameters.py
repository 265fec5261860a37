"""Observations that have their own values of some parameters, or their own source.

The references are plugins with no own parameters: given the same values, or fitted alone.
"""

import pickle

import numpy as np
import pytest
from astromodels import (
    Gaussian,
    Log_uniform_prior,
    Model,
    PointSource,
    Uniform_prior,
    clone_model,
    load_model,
)
from matplotlib import pyplot
from threeML import BayesianAnalysis, DataList, JointLikelihood, load_analysis_results

from plugin_tests.builders import DEC, RA, fit, point, point_model, powerlaw, stokes_parameters
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    best_fit,
    check_fit,
    parameter_table,
    polarization_in_bins,
    polarization_summary,
    results,
    rotating_vector,
    simulate_observation,
    stokes,
    systematic_errors,
)

# The norm, index and q of each epoch.
TRUTH = {"may": (0.3, -2.6, 0.25), "june": (0.006, -1.4, 0.25), "july": (0.03, -2.0, -0.2)}
BOTH = ("may", "june")
K, INDEX = (f"src.spectrum.main.Powerlaw.{name}" for name in ("K", "index"))


def observe(model, number, **options):
    start = 226e6 + 3e6 * number
    options |= {"good_times": (start, start + 4e4), "detectors": [1], "rng": number}
    return simulate_observation(model, **options)


@pytest.fixture(scope="module")
def data():
    return {
        name: observe(point_model(norm=norm, index=index, q=q), number)
        for number, (name, (norm, index, q)) in enumerate(TRUTH.items())
    }


def plugins_of(data, names=BOTH, owners=BOTH, paths=(K, INDEX)):
    plugins = [IXPELike(name, data[name], radius=120) for name in names]
    for plugin in plugins:
        if plugin.name in owners:
            plugin.use_own_parameters(*paths)
    return plugins


def fitted(model, *plugins):
    return best_fit(JointLikelihood(model, DataList(*plugins)))


@pytest.fixture(scope="module")
def alone(data):
    return {name: fitted(point_model(), *plugins_of(data, [name], ())) for name in data}


@pytest.fixture(scope="module")
def joint(data):
    return fitted(point_model(), *plugins_of(data))


def test_a_plugin_acts_as_if_the_model_had_its_values(data):
    model, plain_model = point_model(q=0.2), point_model(norm=0.28, index=-2.5, q=0.2)
    (own,), (plain,) = plugins_of(data, ["may"]), plugins_of(data, ["may"], ())
    JointLikelihood(model, DataList(own)), JointLikelihood(plain_model, DataList(plain))
    model.may_own_src_main_Powerlaw_K.value = 0.28
    model.may_own_src_main_Powerlaw_index.value = -2.5
    assert own.get_log_like() == pytest.approx(plain.get_log_like(), abs=1e-6)
    assert model[K].value == pytest.approx(0.01) and model[INDEX].value == -2
    assert check_fit(own)["energy"].chi2 == pytest.approx(check_fit(plain)["energy"].chi2, 1e-3)
    drawn = [plugin.get_simulated_dataset(rng=1) for plugin in (own, plain)]
    assert len({replica.get_number_of_data_points() for replica in drawn}) == 1
    parts = [plugin.subset("part", energy_range=(2, 4)) for plugin in (own, plain)]
    for part, given in zip(parts, (model, plain_model), strict=True):
        part.set_model(clone_model(given))
    assert parts[0].get_log_like() == pytest.approx(parts[1].get_log_like(), abs=1e-6)
    assert f"{INDEX} = -2.5 (free)" in str(own)


@pytest.mark.parametrize("owners", [BOTH, ["june"], ["may"]])
def test_shared_polarization_and_own_spectra(data, alone, owners):
    summary = polarization_summary(fitted(point_model(), *plugins_of(data, owners=owners)))
    singles = [polarization_summary(alone[name])["src"] for name in BOTH]
    weights = np.array([own.q_error**-2 for own in singles])
    result = summary["src"]
    assert result.q_error == pytest.approx(weights.sum() ** -0.5, 0.02)
    assert result.q == pytest.approx(np.average([own.q for own in singles], 0, weights), abs=2e-3)
    assert result.flux == pytest.approx(np.mean([own.flux for own in singles]), 1e-3)
    for name, single in zip(BOTH, singles, strict=True):
        own = summary.by_plugin[name]["src"]
        assert own.q == result.q and own.flux == pytest.approx(single.flux, 2e-3)
        assert own.flux_error == pytest.approx(single.flux_error, 0.02)
    assert list(summary.to_table()["component"]) == [
        "src.main",
        "src.main (may)",
        "src.main (june)",
    ]


def test_minuit_finds_the_same_maximum_and_errors(data, joint):
    analysis = fit(point_model(norm=0.03), *plugins_of(data))
    assert analysis.current_minimum == pytest.approx(joint.current_minimum, abs=0.02)
    np.testing.assert_allclose(
        *(np.sqrt(np.diag(own.covariance_matrix))[:4] for own in (analysis, joint)), 0.05
    )


def test_with_nothing_shared_it_is_the_sum_of_the_separate_fits(data, alone):
    model, names = point_model(), list(TRUTH)
    paths = K, INDEX, *stokes_parameters(model.src)
    analysis = fitted(model, *plugins_of(data, names, names, paths))
    total = sum(own.current_minimum for own in alone.values())
    assert analysis.current_minimum == pytest.approx(total, abs=2e-3)
    summary = polarization_summary(analysis)
    singles = {name: polarization_summary(own)["src"] for name, own in alone.items()}
    for name, single in singles.items():
        own = summary.by_plugin[name]["src"]
        assert (own.q, own.u) == pytest.approx((single.q, single.u), abs=2e-3)
        assert own.q_error == pytest.approx(single.q_error, 0.01)
    assert "differs between" in summary["src"].notes[0] and 0.1 < summary["src"].q < 0.3
    legend = results.plot_stokes_contours(summary).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [f"src ({name})" for name in names]
    pyplot.close("all")


def test_tables_checks_bins_and_figures_follow(joint, alone):
    table = parameter_table(joint)
    table.add_index("parameter")
    assert len(table) == 4 and check_fit(joint).passed
    for name in BOTH:
        for row in parameter_table(alone[name]):
            own = table.loc[f"{row['parameter']} ({name})"]
            assert own["value"] == pytest.approx(row["value"], abs=0.1 * row["error_above"])
            assert own["error_above"] == pytest.approx(row["error_above"], 0.05)
    summary, binned = polarization_summary(joint), polarization_in_bins(joint, time=2)
    curve = binned.model_curves["src.main"]
    for name, result, ends in zip(BOTH, binned["src"], binned.bins, strict=True):
        flux = summary.by_plugin[name]["src"].flux
        assert result.flux == pytest.approx(flux, abs=result.flux_error)
        assert np.interp(ends.mean(), curve.x, curve.flux) == pytest.approx(flux, 0.01)
    bands = polarization_in_bins(joint, energy=[2, 4, 8])["src"]
    assert sum(own.flux for own in bands) == pytest.approx(summary["src"].flux, 0.03)
    indices = polarization_in_bins(joint, time=2, free=INDEX).to_table()
    assert (abs(indices["index"] - [-2.6, -1.4]) < 3 * indices["index_error"]).all()
    residuals = results.plot_unfolded_spectrum(joint).axes[1].containers
    assert len(residuals) == 2 and all(abs(own[0].get_ydata()).max() < 4 for own in residuals)
    shifts = systematic_errors(joint)
    assert (abs(shifts["flux_shift"]) < 0.05).all()
    pyplot.close("all")


@pytest.mark.parametrize("way", ["clone", "file", "results"])
def test_a_copy_of_the_model_brings_them_to_new_plugins(data, joint, tmp_path, way):
    joint.likelihood_model.save(tmp_path / "model.yml")
    joint.results.write_to(tmp_path / "results.fits")
    loaded = load_analysis_results(str(tmp_path / "results.fits"))
    copies = {
        "clone": clone_model(joint.likelihood_model),
        "file": load_model(tmp_path / "model.yml"),
        "results": loaded.optimized_model,
    }
    plugins = plugins_of(data, owners=())
    JointLikelihood(copies[way], DataList(*plugins))
    total = sum(pickle.loads(pickle.dumps(plugin)).get_log_like() for plugin in plugins)
    assert total == pytest.approx(-joint.current_minimum, abs=1e-3)
    bare, whole = (polarization_summary(own).by_plugin["june"]["src"] for own in (loaded, joint))
    assert (bare.flux, bare.flux_error) == pytest.approx((whole.flux, whole.flux_error), 1e-2)
    assert np.isnan(polarization_summary(loaded)["src"].flux)


def test_they_are_sampled_under_the_models_priors(data, alone):
    model, plugins = point_model(), plugins_of(data, ["june", "july"], ["july"], [K])
    for plugin in plugins:
        plugin.use_own_parameters(INDEX)
    fitted(model, *plugins)
    model[K].prior = Log_uniform_prior(lower_bound=1e-3, upper_bound=1)
    model[INDEX].prior = Uniform_prior(lower_bound=-4, upper_bound=0)
    for parameter in model.free_parameters.values():
        parameter.free = parameter.path.startswith("src") or "_own_" in parameter.name
    bayes = BayesianAnalysis(model, DataList(*plugins))
    assert model.july_own_src_main_Powerlaw_K.prior.upper_bound.value == 1
    np.random.seed(0)  # noqa: NPY002 - emcee draws from it
    bayes.set_sampler("emcee")
    bayes.sampler.setup(n_iterations=150, n_burn_in=250, n_walkers=24, seed=1)
    bayes.sample(quiet=True)
    for name, own in polarization_summary(bayes).by_plugin.items():
        single = polarization_summary(alone[name])["src"]
        assert own["src"].flux == pytest.approx(single.flux, abs=0.6 * single.flux_error)
        assert own["src"].flux_error == pytest.approx(single.flux_error, 0.4)


def test_calls_in_any_order_and_3mls_own_tools(data, joint):
    model, plugins = point_model(), plugins_of(data, owners=())
    analysis = fitted(model, plugins[0])
    before = polarization_summary(analysis)["src"]
    later = JointLikelihood(model, DataList(*plugins))
    for plugin in plugins:
        plugin.use_own_parameters(model[K], model[INDEX])
    assert best_fit(later).current_minimum == pytest.approx(joint.current_minimum, abs=2e-3)
    assert polarization_summary(analysis)["src"].flux == pytest.approx(before.flux)
    assert later.compute_TS("src", later.fit(quiet=True)[1])["TS"].min() > 100
    assert later.minus_log_like_profile(*later.minimizer.fit_results["value"]) == pytest.approx(
        joint.current_minimum, abs=2e-3
    )
    replicas = [plugin.get_simulated_dataset(rng=2) for plugin in plugins]
    again = polarization_summary(fitted(clone_model(model), *replicas)).by_plugin["june_sim"]["src"]
    truth = polarization_summary(joint).by_plugin["june"]["src"].flux
    assert again.flux == pytest.approx(truth, abs=3 * again.flux_error)


def test_two_observations_can_share_their_own(data):
    model, (may, july) = point_model(), plugins_of(data, ["may", "july"], ["may"])
    early = may.subset("early", time_ranges=(226e6, 226.02e6))
    late = may.subset("late", time_ranges=(226.02e6, 226.04e6))
    analysis = JointLikelihood(model, DataList(early, late, july))
    model.link(model.late_own_src_main_Powerlaw_index, model.early_own_src_main_Powerlaw_index)
    summary = polarization_summary(best_fit(analysis))
    assert model.late_own_src_main_Powerlaw_index.value == pytest.approx(-2.6, abs=0.1)
    assert model[INDEX].value == pytest.approx(-2, abs=0.2)
    fluxes = [summary.by_plugin[name]["src"] for name in ("early", "late")]
    assert fluxes[0].flux_error == pytest.approx(fluxes[1].flux_error, 0.05)
    model.link(model.late_own_src_main_Powerlaw_K, model[K])
    with pytest.raises(IXPEError, match="cannot link an own parameter"):
        late.get_log_like()


def test_each_finds_its_own_line_from_a_default_start():
    def with_line(norm=0.01, flux=1.0, centre=0.0):
        line = Gaussian(F=flux, mu=centre, sigma=0.15)
        line.sigma.fix = True
        return Model(PointSource("src", RA, DEC, powerlaw(norm) + line, polarization=stokes()))

    model, plugins = with_line(), []
    for number, (norm, centre) in enumerate([(0.3, 3.0), (0.1, 6.4)]):
        plugins.append(IXPELike(f"n{number}", observe(with_line(norm, 3e-3, centre), number)))
        shape = model.src.spectrum.main.shape
        plugins[-1].use_own_parameters(shape.K_1, shape.mu_2)
    fitted(model, *plugins)
    centres = [model[f"n{number}_own_src_main_composite_mu_2"].value for number in (0, 1)]
    assert centres == pytest.approx([3.0, 6.4], abs=0.2)


def test_a_shared_geometry_with_own_degrees():
    geometry = {"obliquity": 35, "spin_angle": 40, "phase0": 0.7}
    model, plugins, phase = point_model(polarization=rotating_vector()), [], lambda time: time / 7.3
    for number, (degree, norm) in enumerate([(0.6, 0.3), (0.25, 1.0)]):
        true = rotating_vector(degree, inclination=60, **geometry)
        drawn = observe(point_model(norm=norm, polarization=true), number, phase=phase)
        plugins.append(IXPELike(f"n{number}", drawn, phase=phase, radius=100))
        plugins[-1].use_own_parameters(K, model.src.spectrum.main.polarization.degree.Constant.k)
    summary = polarization_summary(fitted(model, *plugins))
    for name, truth in geometry.items():
        found = summary["src"].parameters[name]
        assert found.value == pytest.approx(truth, abs=3 * found.error)
    assert "degree" not in summary["src"].parameters
    for own, truth in zip(summary.by_plugin.values(), [0.6, 0.25], strict=True):
        assert own["src"].degree == pytest.approx(
            truth, abs=3 * own["src"].parameters["degree"].error
        )


def test_each_sees_the_source_that_it_is_assigned_to(data, alone):
    model, plugins = Model(point("high"), point("low")), plugins_of(data, owners=())
    plugins[0].assign_to_source("high")
    plugins[1].assign_to_source("low")
    analysis = fitted(model, *plugins)
    assert list(plugins[1].expected_counts())[:2] == ["low.main", "background"]
    summary, binned = polarization_summary(analysis), polarization_in_bins(analysis, time=2)
    for number, (source, name) in enumerate(zip(("high", "low"), BOTH, strict=True)):
        single, own = polarization_summary(alone[name])["src"], summary[source]
        assert (own.q, own.q_error) == pytest.approx((single.q, single.q_error), abs=2e-3)
        assert own.flux == pytest.approx(single.flux, 1e-3)
        assert binned[source][number].q == pytest.approx(single.q, abs=0.2 * single.q_error)
        assert np.isnan(binned[source][1 - number].q)
    replica = pickle.loads(pickle.dumps(plugins[1])).get_simulated_dataset(rng=0)
    assert replica.get_number_of_data_points() / plugins[1].get_number_of_data_points() < 1.1
    assert check_fit(analysis).passed and len(results.plot_unfolded_spectrum(analysis).axes) == 2
    pyplot.close("all")


def test_misuse_is_named(data):
    model, (plugin,) = point_model(), plugins_of(data, ["june"], ())
    plugin.assign_to_source("crab")
    with pytest.raises(IXPEError, match="names 'crab'"):
        plugin.set_model(model)
    plugin.assign_to_source("src")
    plugin.set_model(model)
    for given, cause in [
        ([model.src.position.ra], "pointing offsets"),
        (["src.K"], "no such parameter"),
        ([powerlaw().K], "no such parameter"),
        ([model.src], "got PointSource"),
        ([], "takes parameters"),
    ]:
        with pytest.raises(IXPEError, match=cause):
            plugin.use_own_parameters(*given)
    plugin.use_own_parameters(K)
    with pytest.warns(IXPEWarning, match="was to have its own"):
        plugin.set_model(Model(PointSource("src", RA, DEC, Gaussian(mu=3))))
