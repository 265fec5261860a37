"""The Newton minimizer beside Minuit, in each of 3ML's tools."""

import numpy as np
import pytest
from astromodels import GenericFunction, Model, PointSource, Powerlaw, clone_model
from threeML import DataList, GoodnessOfFit, JointLikelihood, XYLike
from threeML.minimizer.minimization import FitFailed

from plugin_tests.builders import (
    AS_TABULATED,
    DEC,
    RA,
    fit,
    newton,
    point,
    point_model,
    stokes_parameters,
)
from plugin_tests.plugin.test_joint_fits import swift
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    NewtonMinimization,
    best_fit,
    simulate_observation,
    stokes,
)


@pytest.fixture(scope="module")
def observation():
    truth = point_model(norm=0.05, q=0.25, u=-0.15)
    return simulate_observation(
        truth, exposure=3e4, background_rate=5e-3, particle_rate=5e-3, rng=1
    )


def errors(analysis):
    return np.sqrt(np.diag(analysis.covariance_matrix))


def assert_same_fit(ours, minuit):
    assert minuit.current_minimum - 0.01 < ours.current_minimum < minuit.current_minimum + 1e-4
    values = [each.minimizer.fit_results["value"] for each in (ours, minuit)]
    assert np.abs(np.subtract(*values) / errors(minuit)).max() < 0.05
    np.testing.assert_allclose(errors(ours), errors(minuit), rtol=0.01)


@pytest.fixture(scope="module")
def both(observation):
    plugins = [IXPELike("ixpe", observation, rng=1, **AS_TABULATED) for _ in range(2)]
    return [newton(point_model(), plugins[0]), fit(point_model(), plugins[1])]


def test_values_and_errors_are_minuits(both):
    assert_same_fit(*both)
    np.testing.assert_allclose(*(each.correlation_matrix for each in both), atol=0.01)


def test_profile_errors_are_those_of_minos(both):
    ours, minos = (each.get_errors(quiet=True) for each in both)
    for side in ("negative_error", "positive_error"):
        np.testing.assert_allclose(ours[side], minos[side], rtol=0.01)
    assert both[0].data_list["ixpe"].get_log_like() == -both[0].current_minimum


def test_contours_are_minuits(both):
    def contours(analysis):
        source = analysis.likelihood_model.src
        norm, (q, u) = source.spectrum.main.Powerlaw.K, stokes_parameters(source)
        plane = analysis.get_contours(u, -0.25, -0.05, 3, q, 0.15, 0.35, 2, progress=False)[2]
        return np.r_[plane.ravel(), analysis.get_contours(norm, 0.045, 0.055, 3)[2]]

    ours, minuit = map(contours, both)
    assert np.ptp(ours) > 3
    np.testing.assert_allclose(ours, minuit, atol=5e-3)


def test_the_test_statistic_is_minuits(observation):
    found = []
    for run in (newton, fit):
        model = Model(point(), point("faint", norm=1e-4, at=(90, 0)))
        model.faint.spectrum.main.Powerlaw.index.fix = True
        for parameter in stokes_parameters(model.faint):
            parameter.fix = True
        analysis = run(model, IXPELike("ixpe", observation))
        statistics = analysis.results.get_statistic_frame()
        found.append(
            [analysis.compute_TS(name, statistics)["TS"].iloc[0] for name in model.sources]
        )
    np.testing.assert_allclose(*found, atol=0.05)


def test_goodness_of_fit_finds_minuits_minima(observation):
    # Both draw from one fit. Fits that differ by a hundredth of an error can draw one event more,
    # and from there on other events altogether, whose ln L scatters by about 100.
    found = []
    for minimizer in (NewtonMinimization(), "minuit"):
        analysis = newton(point_model(), IXPELike("ixpe", observation, rng=1))
        analysis.set_minimizer(minimizer)
        found.append(GoodnessOfFit(analysis).by_mc(3)[2]["-log(likelihood)"].to_numpy())
    assert np.ptp(found[0]) > 10
    np.testing.assert_allclose(*found, rtol=0, atol=0.01)


def test_a_joint_fit_with_swift_is_minuits(observation):
    def plugins():
        ixpe = IXPELike("ixpe", observation)
        ixpe.use_effective_area_correction(0.7, 1.4, detectors="all")
        return ixpe, swift(0.055)

    reference = fit(point_model(), *plugins())
    assert_same_fit(newton(point_model(), *plugins()), reference)
    naive = JointLikelihood(point_model(norm=30, index=-4), DataList(*plugins()))
    assert_same_fit(best_fit(naive), reference)


def test_two_observations_and_an_excluded_one(observation):
    def plugins():
        made = [IXPELike(f"du{n}", observation, detectors=[n]) for n in (1, 2, 3)]
        made[1].exclude_from_fit(True)
        return made

    assert_same_fit(newton(point_model(), *plugins()), fit(point_model(), *plugins()))


def test_a_line_through_points_has_the_least_squares_errors():
    x = np.linspace(1, 10, 20)
    y = 3 * x**-1.5 * (1 + 0.01 * np.random.default_rng(1).normal(size=20))
    model = Model(PointSource("src", RA, DEC, Powerlaw()))
    analysis = best_fit(JointLikelihood(model, DataList(XYLike("xy", x, y, 0.01 * y))))
    values, covariance = np.polyfit(
        np.log10(x), np.log10(y), 1, w=np.full(20, 230.26), cov="unscaled"
    )
    np.testing.assert_allclose(analysis.minimizer.fit_results["value"], values[::-1], atol=3e-4)
    np.testing.assert_allclose(errors(analysis), np.sqrt(np.diag(covariance))[::-1], rtol=0.01)


def test_a_bound_holds_and_gives_the_fit_with_the_parameter_fixed_there(observation):
    bounded, fixed = point_model(), point_model(q=0.1)
    stokes_parameters(bounded.src)[0].bounds = (-1, 0.1)
    stokes_parameters(fixed.src)[0].fix = True
    with pytest.warns(UserWarning, match="thrown away"):
        ours = newton(bounded, IXPELike("ixpe", observation))
    reference = fit(fixed, IXPELike("ixpe", observation))
    assert stokes_parameters(bounded.src)[0].value == 0.1
    assert ours.current_minimum == pytest.approx(reference.current_minimum, abs=1e-3)
    np.testing.assert_allclose(np.delete(errors(ours), 2), errors(reference), rtol=0.01)


def test_an_analysis_with_a_term_of_its_own_keeps_it(observation):
    class WithPrior(JointLikelihood):
        def minus_log_like_profile(self, *values):
            return super().minus_log_like_profile(*values) + 0.0

    analysis = WithPrior(
        point_model(), DataList(IXPELike("ixpe", observation, background=False, radius=40))
    )
    with pytest.raises(IXPEError, match="likelihood of its own"):
        best_fit(analysis)
    analysis.set_minimizer(NewtonMinimization())
    analysis.fit(quiet=True)
    assert_same_fit(
        analysis, fit(point_model(), IXPELike("ixpe", observation, background=False, radius=40))
    )


def test_a_function_of_a_global_is_evaluated_afresh(observation):
    scale = [5.0]
    shape = GenericFunction()
    shape.set_function(lambda energy: scale[0] * energy**-2.0)
    shape.k.bounds = (1e-6, 10)
    model = Model(PointSource("src", RA, DEC, shape, polarization=stokes()))
    plugin = IXPELike("ixpe", observation)
    plugin.set_model(model)
    plugin.get_log_like()
    scale[0] = 1.0
    from threeml_ixpe.fitting.newton.climbing import climb
    from threeml_ixpe.fitting.newton.minimizer import objective_to_fit

    analysis = JointLikelihood(model, DataList(plugin))
    scale[0] = 0.1
    climb(objective_to_fit(analysis, [shape.k]))
    assert shape.k.value == pytest.approx(0.5, rel=0.05)


def test_an_analysis_whose_plugin_has_moved_on_is_refused(observation):
    plugin, model = IXPELike("ixpe", observation), point_model()
    first = JointLikelihood(model, DataList(plugin))
    JointLikelihood(clone_model(model), DataList(plugin))
    with pytest.raises(IXPEError, match="another model"):
        best_fit(first)


def test_the_parameters_of_a_plugin_that_is_not_in_the_fit_are_named(observation, both):
    model = point_model()
    JointLikelihood(model, DataList(IXPELike("unused", observation)))
    plugin = IXPELike("ixpe", observation, **AS_TABULATED)
    with pytest.warns(IXPEWarning, match="not in this fit .unused_bkg"):
        analysis = best_fit(JointLikelihood(model, DataList(plugin)))
    np.testing.assert_allclose(errors(analysis)[:4], errors(both[0])[:4], rtol=1e-3)


def test_bad_input(observation):
    with pytest.raises(IXPEError, match="takes a JointLikelihood"):
        best_fit(IXPELike("ixpe", observation))
    with pytest.raises(IXPEError, match="one option is ftol"):
        NewtonMinimization().setup(tol=1)
    model = point_model()
    analysis = JointLikelihood(model, DataList(IXPELike("ixpe", observation)))
    model.src.spectrum.main.Powerlaw.piv.value = np.nan
    with pytest.raises(IXPEError, match="NaN or infinite"):
        best_fit(analysis)
    analysis.set_minimizer(NewtonMinimization())
    with pytest.raises(FitFailed, match="NaN or infinite"):
        analysis.fit(quiet=True)
