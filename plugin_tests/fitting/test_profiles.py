"""Profiles that help one another, and those that are traced without the events."""

import numpy as np
import pytest
from astromodels import Blackbody, Model, Parameter, PointSource, Powerlaw, SpectralComponent

from plugin_tests.builders import DEC, RA, newton, point_model, stokes_parameters
from threeml_ixpe import IXPELike, simulate_observation, stokes
from threeml_ixpe.fitting.newton.minimizer import objective_to_fit
from threeml_ixpe.fitting.newton.objective import Objective, OtherPart
from threeml_ixpe.fitting.newton.profiles import Profile, internal_quantity, intervals_of
from threeml_ixpe.fitting.newton.without_events import trace_parameters, without_events
from threeml_ixpe.likelihood.likelihood import Likelihood


def test_a_valley_that_one_profile_finds_widens_another():
    def log_like(x, y):
        return -((y / 3) ** 2 + (x - 2 * np.maximum(y - 1.5, 0) ** 2) ** 2) / 2

    x, y = Parameter("x", 0.0), Parameter("y", 0.0)
    objective = Objective([x, y], [OtherPart(lambda: log_like(x.value, y.value))])
    profiles = [Profile(objective, np.diag([1.0, 9.0]), internal_quantity(own)) for own in (x, y)]
    assert profiles[0].interval(1.0) == pytest.approx((-1, 1), abs=0.02)
    grid = np.array(np.meshgrid(*[np.arange(-4, 6, 0.01)] * 2))
    inside = grid[:, log_like(*grid) > -0.5]
    expected = np.c_[inside.min(axis=1), inside.max(axis=1)]
    np.testing.assert_allclose(intervals_of(profiles, 1.0), expected, rtol=0.03)


@pytest.mark.parametrize("foot", [1.2, 1.5])
def test_a_steep_wall_near_the_end_does_not_hold_the_trace_back(foot):
    def sigmas(x):
        return np.log1p(abs(x) * 9) / np.log(10) + 10 * max(x - foot, 0)

    x = Parameter("x", 0.0)
    objective = Objective([x], [OtherPart(lambda: -(sigmas(x.value) ** 2) / 2)])
    end = Profile(objective, np.array([[16.0]]), internal_quantity(x)).end(1, 1.0)
    assert end == pytest.approx(1, abs=0.1)


def test_a_profile_that_never_falls_does_not_overflow():
    x = Parameter("x", 1e150)
    objective = Objective([x], [OtherPart(lambda: 0.0)])
    with np.errstate(all="ignore"):
        end = Profile(objective, np.array([[1e308]]), internal_quantity(x)).end(1, 1.0)
    assert 1e150 <= end < np.inf


def at_maximum(model, exposure):
    data = simulate_observation(model, exposure=exposure, detectors=[1], rng=3)
    analysis = newton(model, IXPELike("ixpe", data))
    objective = objective_to_fit(analysis, list(model.free_parameters.values()))
    return objective, analysis.covariance_matrix


def test_the_stand_in_follows_the_events_along_a_valley_and_does_not_touch_them(monkeypatch):
    hard = Powerlaw(K=0.1, index=-1.5)
    source = PointSource("src", RA, DEC, Blackbody(K=0.1, kT=0.7) + hard, polarization=stokes(0.3))
    objective, covariance = at_maximum(Model(source), 5e4)
    exact = Profile(objective, covariance, internal_quantity(hard.index))
    expected = np.subtract(exact.interval(2.0), exact.value)
    assert expected[1] > -1.3 * expected[0]
    quick = Profile(without_events(objective), covariance, internal_quantity(hard.index))
    with monkeypatch.context() as patch:
        patch.delattr(Likelihood, "columns")
        np.testing.assert_allclose(np.subtract(quick.interval(2.0), quick.value), expected, 0.04)


def few_counts():
    model = point_model(norm=2e-4)
    for parameter in stokes_parameters(model.src):
        parameter.fix = True
    return *at_maximum(model, 2e4), model.src.spectrum.main.Powerlaw.K


def two_polarizations():
    soft = SpectralComponent("soft", Blackbody(K=0.1, kT=0.7), stokes(0.4, 0))
    hard = SpectralComponent("hard", Powerlaw(K=0.1, index=-1.5), stokes(0, -0.3))
    model = Model(PointSource("src", RA, DEC, components=[soft, hard]))
    return *at_maximum(model, 5e4), hard.shape.index


@pytest.mark.parametrize("make", [few_counts, two_polarizations])
def test_where_the_stand_in_is_wrong_the_events_decide(make):
    objective, covariance, parameter = make()
    exact, quick = (
        Profile(own, covariance, internal_quantity(parameter))
        for own in (objective, without_events(objective))
    )
    expected = np.array(exact.interval(2.0))
    assert np.abs(quick.interval(2.0) - expected).max() > 0.15 * exact.sigma
    (traced,) = trace_parameters(objective, covariance, [parameter], 2.0)[1]
    np.testing.assert_allclose(traced, expected, atol=0.05 * exact.sigma)
