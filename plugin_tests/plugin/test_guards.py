"""Stale analyses, stale caches, and the rest of what PluginPrototype offers."""

import gc
import weakref

import numpy as np
import pytest
from astromodels import (
    Constant,
    Function1D,
    FunctionMeta,
    GenericFunction,
    Line,
    Log_uniform_prior,
    Model,
    Parameter,
    PointSource,
    Powerlaw,
    clone_model,
)
from threeML import BayesianAnalysis, DataList, JointLikelihood
from threeML.minimizer.minimization import FitFailed

from plugin_tests.builders import (
    DEC,
    RA,
    add_variable,
    error_of,
    fit,
    point,
    point_model,
    powerlaw,
    pull,
    sky,
    stokes_parameters,
)
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    best_fit,
    check_fit,
    event_probabilities,
    polarization_in_bins,
    polarization_summary,
    simulate_observation,
    stokes,
)
from threeml_ixpe.plugin.access import has_derivatives, start_fit
from threeml_ixpe.results import plot_spectrum

HIDDEN = {}


class ReadsAGlobal(Function1D, metaclass=FunctionMeta):
    r"""
    description :
        A spectrum that astromodels cannot see into

    parameters :
        k :
            desc : Factor
            initial value : 1
            fix : yes
    """

    def _set_units(self, x_unit, y_unit):
        pass

    def evaluate(self, x, k):
        return k * HIDDEN["spectrum"](x)


def drawn(model=None, seed=1):
    model = model or point_model(norm=0.1, q=0.2)
    return simulate_observation(
        model, exposure=1e4, detectors=[1], misclassification=None, rng=seed
    )


@pytest.fixture(scope="module")
def observation():
    return drawn()


def sampled_model():
    model = point_model(norm=0.1, q=0.1, u=0.1)
    spectrum = model.src.spectrum.main.Powerlaw
    spectrum.index.fix = True
    spectrum.K.prior = Log_uniform_prior(lower_bound=1e-3, upper_bound=1)
    return model


def minimizer(model, *plugins):
    likelihood = JointLikelihood(model, DataList(*plugins))
    return lambda: likelihood.fit(quiet=True) and likelihood


def newton(model, *plugins):
    likelihood = JointLikelihood(model, DataList(*plugins))
    return lambda: best_fit(likelihood)


def sampler(model, *plugins):
    np.random.seed(0)  # noqa: NPY002 - 3ML's samplers draw from the global generator
    bayes = BayesianAnalysis(model, DataList(*plugins))
    bayes.set_sampler("emcee")
    bayes.sampler.setup(n_walkers=48, n_burn_in=2, n_iterations=4, seed=1)
    return lambda: [bayes.sample(quiet=True), bayes][1]


ANALYSES = pytest.mark.parametrize("analysis", [minimizer, newton, sampler])


@ANALYSES
def test_an_analysis_whose_model_went_to_another_plugin_is_refused(observation, analysis):
    model, plugin = sampled_model(), IXPELike("a", observation)
    run = analysis(model, plugin)
    run()
    before = plugin.nuisance_parameters["a_bkg_shape_1"].value
    minimizer(model, plugin.subset("soft", energy_range=(2, 4)))()
    assert np.isfinite([plugin.get_log_like() for _ in range(10)]).all()
    with pytest.raises(IXPEError, match=r"does not hold a_bkg_log_rate_du1.*Make a new"):
        polarization_summary(run())
    analysis(model, plugin)
    assert model.a_bkg_shape_1.value == before


@pytest.mark.parametrize("analysis", [newton, sampler])
@pytest.mark.parametrize("read", [polarization_summary, check_fit])
def test_an_analysis_whose_plugin_went_to_another_model_is_refused(observation, analysis, read):
    plugin = IXPELike("a", observation)
    run = analysis(sampled_model(), plugin)
    JointLikelihood(sampled_model(), DataList(plugin))
    with pytest.raises(IXPEError, match="has been given another model"):
        read(run())


def test_minuit_finds_no_maximum_if_its_plugin_went_to_another_model(observation):
    plugin = IXPELike("a", observation)
    run = minimizer(sampled_model(), plugin)
    JointLikelihood(sampled_model(), DataList(plugin))
    with pytest.raises(FitFailed):
        run()


@ANALYSES
def test_parameters_of_a_plugin_that_was_never_fitted_are_pointed_out(observation, analysis):
    model, plugin = sampled_model(), IXPELike("b", observation)
    JointLikelihood(model, DataList(IXPELike("a", observation)))
    with pytest.warns(IXPEWarning, match="not in this fit.*a_bkg_log_rate_du1"):
        polarization_summary(analysis(model, plugin)())
    analysis(model, plugin)()
    assert "a_bkg_log_rate_du1" not in model


@pytest.mark.parametrize("earlier", ["never fitted", "test statistic", "fitted in between"])
def test_such_parameters_change_no_result(observation, earlier):
    other, model = drawn(seed=2), point_model()
    first = JointLikelihood(model, DataList(IXPELike("a", observation)))
    if earlier == "test statistic":
        first.compute_TS("src", first.fit(quiet=True)[1])
    second = JointLikelihood(model, DataList(IXPELike("b", other)))
    if earlier == "fitted in between":
        first.fit(quiet=True)
    second.fit(quiet=True)
    clean = fit(point_model(), IXPELike("b", other))
    with pytest.warns(IXPEWarning, match="not in this fit"):
        found = polarization_summary(second)["src"]
    expected = polarization_summary(clean)["src"]
    assert second.current_minimum == pytest.approx(clean.current_minimum, abs=1e-3)
    assert found.q == pytest.approx(expected.q, abs=0.03 * expected.q_error)
    assert found.q_error == pytest.approx(expected.q_error, rel=0.01)


@pytest.mark.parametrize("method", ["get_log_like", "inner_fit"])
def test_ln_l_depends_on_the_values_alone_and_changes_nothing(observation, method):
    model, plugins = point_model(), (IXPELike("a", observation), IXPELike("b", drawn(seed=2)))
    JointLikelihood(model, DataList(*plugins))
    parameters, rng = list(model.free_parameters.values()), np.random.default_rng(0)
    start = np.array([parameter.value for parameter in parameters])
    # Steps in one or two parameters, as for derivatives, and in all.
    shares = [0.1] * 10 + [1.0] * 5
    points = [start * (1 + 0.1 * (rng.random(len(start)) < share)) for share in shares]

    def evaluate(point, plugin):
        for parameter, value in zip(parameters, point, strict=True):
            parameter.value = value
        before = model.to_dict()
        value = getattr(plugin, method)()
        assert model.to_dict() == before
        return value

    first = {(i, plugin): evaluate(points[i], plugin) for i in range(15) for plugin in plugins}
    for i, index in zip(rng.integers(15, size=60), rng.integers(5, size=60) // 4, strict=True):
        assert evaluate(points[i], plugins[index]) == first[i, plugins[index]]
    for i in range(15):
        evaluate(points[i], plugins[0])
        plain = sum(plugin.get_log_like() for plugin in plugins)
        assert sum(first[i, plugin] for plugin in plugins) == pytest.approx(plain, abs=1e-9)


def test_a_joint_fit_reports_each_plugins_own_ln_l(observation):
    plugins = IXPELike("a", observation), IXPELike("b", drawn(seed=2))
    reported = fit(point_model(), *plugins).results.optimal_statistic_values
    assert [-reported[own.name] for own in plugins] == [own.get_log_like() for own in plugins]


@pytest.mark.parametrize("change", ["other data", "an edit", "a new source", "a setting"])
def test_a_finished_analysis_keeps_its_own_values(observation, change):
    model, plugin = point_model(), IXPELike("a", observation)
    analysis = best_fit(JointLikelihood(model, DataList(plugin)))

    def readings():
        binned = polarization_in_bins(analysis, time=2)["src"][0]
        chances = event_probabilities(analysis)["src.main"].sum()
        drawn_counts = plot_spectrum(analysis).axes[0].patches[0].get_data().values.sum()
        summary = polarization_summary(analysis)["src"]
        return binned.flux, binned.q, check_fit(analysis).p_value, chances, drawn_counts, summary.q

    before = readings()
    if change == "other data":
        newton(model, IXPELike("b", drawn(point_model(norm=0.05, index=-1), seed=2)))()
    elif change == "an edit":
        model.src.spectrum.main.Powerlaw.index.value = -1
    elif change == "a new source":
        model.add_source(point("late", norm=0.1))
    else:
        plugin.fix_psf_blur(9)
    changed = model.to_dict()
    assert readings() == pytest.approx(before, rel=1e-4)
    assert model.to_dict() == changed


def test_replicas_of_a_joint_fit_share_their_parents_parameters(observation):
    model, plugins = point_model(), (IXPELike("a", observation), IXPELike("b", drawn(seed=2)))
    fit(model, *plugins)
    model.b_bkg_shape_3.fix = True
    twin = clone_model(model)
    fit(twin, *(each.get_simulated_dataset(rng=1) for each in plugins))
    assert twin.free_parameters.keys() == model.free_parameters.keys()
    assert twin.a_bkg_shape_1.value != model.a_bkg_shape_1.value


@ANALYSES
def test_a_joint_analysis_raises_no_false_alarm(observation, analysis):
    model = sampled_model()
    for parameter in model.free_parameters.values():
        parameter.fix = True
    analysis(model, IXPELike("a", observation), IXPELike("b", drawn(seed=2)))()
    assert len(model.free_parameters) == 2 * 8


@pytest.mark.parametrize("method", ["get_log_like", "inner_fit"])
def test_a_scan_of_ones_own_needs_no_analysis(observation, method):
    model, plugin = Model(PointSource("src", RA, DEC, powerlaw())), IXPELike("ixpe", observation)
    spectrum, norms, values = model.src.spectrum.main.Powerlaw, np.linspace(0.05, 0.15, 21), []
    spectrum.index.fix = True
    plugin.set_model(model)
    for spectrum.K.value in norms:
        values.append(getattr(plugin, method)())
    assert norms[np.argmax(values)] == pytest.approx(0.1, abs=0.006)


def test_a_joint_fit_keeps_the_benefit_of_the_cache(observation):
    calls, spectrum = [], powerlaw(0.1)
    HIDDEN["spectrum"] = lambda energy: calls.append(1) or spectrum(energy)
    model = Model(PointSource("src", RA, DEC, ReadsAGlobal()))
    plugins = IXPELike("a", observation), IXPELike("b", drawn(seed=2))
    likelihood = JointLikelihood(model, DataList(*plugins))
    calls.clear()
    likelihood.fit(quiet=True)
    assert len(calls) < likelihood.minimizer.minuit.nfcn / 3


def test_a_function_may_keep_a_cache_of_its_own(observation):
    function, plugin = ReadsAGlobal(), IXPELike("ixpe", observation)
    HIDDEN["spectrum"] = powerlaw(0.1)
    plugin.set_model(Model(PointSource("src", RA, DEC, function)))
    built = plugin._likelihood
    function._table = lambda energy: energy
    assert plugin._likelihood is built


def test_an_earlier_analysis_is_read_with_its_own_model(observation):
    plugin = IXPELike("ixpe", observation)
    first = fit(point_model(), plugin)
    check, bins = check_fit(first).p_value, polarization_in_bins(first, energy=2)["src"][0].q
    later = point_model(norm=1.0)
    JointLikelihood(later, DataList(plugin))
    plugin.fix_psf_blur(9)
    before = plugin.get_log_like()
    assert check_fit(first).p_value == pytest.approx(check)
    assert polarization_in_bins(first, energy=2)["src"][0].q == pytest.approx(bins)
    assert plugin.get_log_like() == before
    assert not check_fit(plugin).passed


def test_a_plugin_keeps_no_earlier_model_alive(observation):
    model, first, second = point_model(), IXPELike("a", observation), IXPELike("b", observation)
    fit(model, first), fit(model, second)
    gone = weakref.ref(model)
    for plugin in (first, second):
        plugin.set_model(point_model())
    del model
    gc.collect()
    assert gone() is None


def held(function):
    holder = GenericFunction(k=1.0)
    holder.set_function(function)
    holder.k.fix = True
    return holder


def pair(spectrum, follower):
    return Model(PointSource("a", RA, DEC, spectrum), PointSource("b", *sky(0, 30), follower))


@pytest.fixture(scope="module")
def twins():
    return drawn(pair(powerlaw(0.03), powerlaw(0.03)))


@pytest.mark.parametrize("in_a_product", [False, True])
def test_a_function_that_another_holds_is_followed(twins, in_a_product):
    spectrum, unit = powerlaw(0.01, -1.5), Constant(k=1)
    unit.k.fix = True
    follower = held(spectrum) * unit if in_a_product else held(spectrum)
    plugin = IXPELike("ixpe", twins)
    result = fit(pair(spectrum, follower), plugin)
    assert abs(pull(result, spectrum.K, 0.03)) < 3
    counts = plugin.expected_counts()
    assert counts["b.main"] == pytest.approx(counts["a.main"], rel=0.01)


def test_a_held_function_may_be_replaced_or_follow_time(twins):
    spectrum, plugin = powerlaw(0.03), IXPELike("ixpe", twins)
    follower = held(spectrum)
    model = pair(spectrum, follower)
    plugin.set_model(model)
    whole = plugin.expected_counts()["b.main"]
    start = twins.detectors[0].good_times[0, 0]
    model.link(spectrum.K, add_variable(model, "time"), Line(a=-start * 3e-6 + 1e-9, b=3e-6))
    assert plugin.expected_counts()["b.main"] == pytest.approx(whole / 2, rel=1e-3)
    follower.set_function(powerlaw(0.06))
    assert plugin.expected_counts()["b.main"] == pytest.approx(2 * whole)


def test_a_polarizations_function_may_be_replaced(observation):
    model, plugin = point_model(norm=0.1), IXPELike("ixpe", observation)
    reference = IXPELike("ixpe", observation)
    plugin.set_model(model)
    plugin.get_log_like()
    model.src.spectrum.main.polarization.Q.value = line = Line(a=0.2, b=0.0)
    for line.a.value in (0.2, 0.5):
        reference.set_model(point_model(norm=0.1, q=line.a.value))
        assert plugin.get_log_like() == pytest.approx(reference.get_log_like(), abs=1e-9)
    with pytest.warns(IXPEWarning, match="polarization.Q was replaced"):
        minimizer(model, plugin)()


@ANALYSES
def test_hidden_state_stops_a_fit_and_the_next_one_is_right(twins, analysis):
    spectrum = HIDDEN["spectrum"] = Powerlaw(K=0.01, index=-2)
    spectrum.index.fix = True
    spectrum.K.prior = Log_uniform_prior(lower_bound=1e-3, upper_bound=1)
    model, plugin = pair(spectrum, ReadsAGlobal()), IXPELike("ixpe", twins)
    if analysis is newton:
        assert abs(pull(newton(model, plugin)(), spectrum.K, 0.03)) < 3
        return
    with pytest.raises(IXPEError, match=r"b\.main changed although none of its parameters did"):
        analysis(model, plugin)()
    assert abs(pull(fit(model, plugin), spectrum.K, 0.03)) < 3


def test_a_model_that_is_nan_is_not_taken_for_hidden_state(observation):
    spectrum = GenericFunction()
    spectrum.set_function(lambda energies: np.where(energies > 5, np.nan, 0.1))
    plugin = IXPELike("ixpe", observation)
    start_fit(JointLikelihood(Model(PointSource("src", RA, DEC, spectrum)), DataList(plugin)))
    assert has_derivatives(plugin)


def test_hidden_state_that_changes_between_calls_is_refused(observation):
    HIDDEN["spectrum"] = powerlaw(0.1)
    model = Model(PointSource("src", RA, DEC, ReadsAGlobal(), polarization=stokes()))
    result = fit(model, IXPELike("ixpe", observation))
    HIDDEN["spectrum"] = powerlaw(0.2)
    with pytest.raises(IXPEError, match="fit again"):
        polarization_summary(result)


@pytest.mark.parametrize("when", ["before", "after"])
def test_update_nuisance_parameters(observation, when):
    model, plugin = point_model(), IXPELike("ixpe", observation)
    reference, blur = IXPELike("ixpe", observation), Parameter("ixpe_blur", 6.0, 0, 20, free=False)
    reference.fix_psf_blur(6)
    if when == "before":
        plugin.update_nuisance_parameters({"ixpe_blur": blur})
    likelihood = JointLikelihood(model, DataList(plugin))
    if when == "after":
        plugin.update_nuisance_parameters(plugin.nuisance_parameters | {"ixpe_blur": blur})
    likelihood.fit(quiet=True)
    assert model.ixpe_blur is blur is plugin.nuisance_parameters["ixpe_blur"]
    best = fit(point_model(), reference).current_minimum
    assert likelihood.current_minimum == pytest.approx(best, abs=1e-3)
    plugin.set_model(clone_model(model))
    assert plugin.nuisance_parameters["ixpe_blur"].bounds == (0, 20)
    for wrong, cause in (
        ({"ixpe_gain": blur}, "under the names"),
        ({"ixpe_cons_du1": blur}, "is named ixpe_blur"),
        ([blur], "a dictionary"),
    ):
        with pytest.raises(IXPEError, match=cause):
            plugin.update_nuisance_parameters(wrong)


@pytest.mark.parametrize("when", ["before", "after"])
def test_exclude_from_fit(observation, when):
    single = point_model()
    alone = fit(single, IXPELike("a", observation))
    model, first, second = point_model(), IXPELike("a", observation), IXPELike("b", drawn(seed=2))
    second.exclude_from_fit(when == "before")
    likelihood = JointLikelihood(model, DataList(first, second))
    second.exclude_from_fit(True)
    likelihood.fit(quiet=True)
    q, error = stokes_parameters(model.src)[0], error_of(alone, stokes_parameters(single.src)[0])
    assert likelihood.results.statistical_measures["BIC"] == pytest.approx(
        alone.results.statistical_measures["BIC"], abs=0.01
    )
    assert polarization_summary(likelihood)["src"].q_error == pytest.approx(error, rel=0.01)
    assert check_fit(likelihood).passed
    second.exclude_from_fit(False)
    likelihood.fit(quiet=True)
    assert error_of(likelihood, q) == pytest.approx(error / 2**0.5, rel=0.05)


def test_name_and_tag(observation):
    model, plugin = Model(point(norm=0.1)), IXPELike("ixpe", observation)
    assert plugin.get_name() == plugin.name == "ixpe"
    plugin.set_model(model)
    whole, epoch = plugin.expected_counts()["src.main"], add_variable(model, "epoch")
    model.link(model.src.spectrum.main.Powerlaw.K, epoch, Line(a=0.1, b=0.1))
    plugin.tag = (epoch, 2.0)
    assert plugin.expected_counts()["src.main"] == pytest.approx(3 * whole)
