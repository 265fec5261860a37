"""The gradient and the Hessian against plain differences of the plugin's ln L."""

from functools import cache

import numpy as np
import pytest
from astromodels import Blackbody, Line, LinearPolarization, Model, PointSource, SpectralComponent
from hypothesis import given, settings
from hypothesis import strategies as st
from threeML import DataList, JointLikelihood

from plugin_tests.builders import (
    AS_TABULATED,
    DEC,
    RA,
    add_variable,
    disk,
    point,
    point_model,
    powerlaw,
)
from threeml_ixpe import IXPELike, rotating_vector, simulate_observation, stokes, tabulated_profile
from threeml_ixpe.fitting.newton.climbing import climb
from threeml_ixpe.fitting.newton.objective import Objective, part_of
from threeml_ixpe.likelihood.derivatives import expansion
from threeml_ixpe.likelihood.derivatives.scores import stokes_scores
from threeml_ixpe.plugin.access import likelihood_of


def two_components():
    soft = SpectralComponent("soft", Blackbody(K=0.2, kT=0.5), stokes(0.3, 0))
    hard = SpectralComponent("hard", powerlaw(0.01, -1), stokes(0, -0.3))
    soft.shape.kT.fix = hard.shape.index.fix = True
    return Model(PointSource("src", RA, DEC, components=[soft, hard]))


def pulsar_in_nebula():
    model = Model(point(norm=0.03, polarization=rotating_vector(0.6)), disk(norm=0.03, q=0.2))
    law = tabulated_profile([0, 0.3, 0.6], [2, 0.5, 0.2], scale=0.05)
    model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "phase"), law)
    model.link(model.nebula.spectrum.main.Powerlaw.index, model.src.spectrum.main.Powerlaw.index)
    return model


def free_pulse():
    model = point_model(norm=0.05, q=0.3)
    law = Line(a=0.02, b=0.06)
    model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "phase"), law)
    return model


def index_with_phase():
    model = point_model(norm=0.05, q=0.3)
    law = Line(a=-2.2, b=0.4)
    model.link(model.src.spectrum.main.Powerlaw.index, add_variable(model, "phase"), law)
    return model


def degree_with_energy():
    return point_model(
        norm=0.08, polarization=LinearPolarization(Line(a=0.3, b=0.03), Line(a=5, b=4))
    )


def with_corrections(plugin, model):
    plugin.use_effective_area_correction()
    plugin.free_background_polarization()


def with_geometry(plugin, model):
    plugin.use_psf_blur(4)
    model.src.position.free()


def with_linked_background(plugin, model):
    JointLikelihood(model, DataList(plugin))
    model.link(model.ixpe_particle_shape_1, model.ixpe_bkg_shape_1)


def steady():
    return point_model(norm=0.05, q=0.3, u=-0.1)


# The model, options for the simulation and for the plugin, and what else to free.
SCENES = {
    "point": (steady, {}, {}, None),
    "no track weights": (steady, {"misclassification": None}, {"event_modulation": False}, None),
    "neural net": (steady, {"modulation_scatter": 0.4}, {}, with_corrections),
    "corrections": (steady, {"background_stokes": (0.2, 0.1)}, {}, with_corrections),
    "geometry": (steady, {"blur": 6, "detectors": [2]}, {}, with_geometry),
    "linked background": (steady, {"detectors": [1]}, {}, with_linked_background),
    "two components": (two_components, {}, {}, with_corrections),
    "pulsar in nebula": (pulsar_in_nebula, {}, {}, None),
    "free pulse": (free_pulse, {"detectors": [1]}, {}, None),
    "index with phase": (index_with_phase, {"detectors": [1]}, {"phase_bins": 16}, None),
    "degree with energy": (degree_with_energy, {}, {}, None),
}


@cache
def scene(name, is_tabulated=False):
    """At the best fit, with each parameter's error when all others are held."""
    make, drawn, options, prepare = SCENES[name]
    drawn = {"detectors": [1, 3], "background_weight_factor": 1.4} | drawn
    rates = {"background_rate": 5e-3, "particle_rate": 5e-3}
    data = simulate_observation(
        make(), exposure=3e4, phase=lambda t: t / 7, rng=1, **rates, **drawn
    )
    options = options | (AS_TABULATED if is_tabulated else {})
    model, plugin = make(), IXPELike("ixpe", data, radius=120, phase="PHASE", **options)
    if prepare:
        prepare(plugin, model)
    JointLikelihood(model, DataList(plugin))
    objective = Objective(list(model.free_parameters.values()), [part_of(plugin)])
    climbed = climb(objective)
    assert climbed.has_converged
    return plugin, objective, climbed.values, np.diag(climbed.curvature) ** -0.5


def log_like(plugin, objective, values):
    objective.move_to(values)
    return likelihood_of(plugin).log_like()


def differences(plugin, objective, values, steps):
    moves = np.diag(steps)
    ends = [
        [log_like(plugin, objective, values + sign * move) for move in moves] for sign in (1, -1)
    ]
    return np.subtract(*ends) / (2 * steps)


def check_gradient(name, offsets):
    plugin, objective, best, sigmas = scene(name)
    values = np.clip(best + offsets * sigmas, *(objective.bounds + 0.02 * sigmas * [[1], [-1]]))
    expected = differences(plugin, objective, values, 0.01 * sigmas)
    objective.move_to(values)
    objective.expand()
    np.testing.assert_allclose(objective.expand().gradient * sigmas, expected * sigmas, 1e-3, 1e-3)
    np.testing.assert_array_equal(objective.values(), values)


@pytest.mark.parametrize("name", SCENES)
def test_the_gradient_is_that_of_ln_l(name):
    check_gradient(name, np.random.default_rng(2).normal(size=len(scene(name)[2])))


@settings(max_examples=10)
@given(st.lists(st.floats(-4, 4), min_size=18, max_size=18))
def test_the_gradient_holds_away_from_the_maximum(offsets):
    check_gradient("point", np.array(offsets))


def hessian_and_second_differences(plugin, objective, best, sigmas):
    moves, expected = np.diag(0.03 * sigmas), np.zeros((len(best),) * 2)
    for i, j in zip(*np.triu_indices(len(best)), strict=True):
        corners = [
            a * b * log_like(plugin, objective, best + a * moves[i] + b * moves[j])
            for a in (1, -1)
            for b in (1, -1)
        ]
        expected[i, j] = expected[j, i] = -sum(corners) / (4 * moves[i, i] * moves[j, j])
    objective.move_to(best)
    return np.array([objective.expand().hessian, expected]) * np.outer(sigmas, sigmas)


@pytest.mark.parametrize("name", SCENES)
def test_the_errors_are_those_of_the_second_differences_of_ln_l(name):
    hessians = hessian_and_second_differences(*scene(name, is_tabulated=True))
    errors = [np.diag(np.linalg.inv(hessian)) ** 0.5 for hessian in hessians]
    # The cross term of a light curve's shape with the spectrum's is taken at its mean.
    np.testing.assert_allclose(*errors, rtol=1e-2 if name == "free pulse" else 5e-3)


@pytest.mark.parametrize("name", ["neural net", "geometry", "pulsar in nebula"])
def test_the_hessian_holds_with_the_calibration_free(name):
    # The diagonal is 1. Terms that are taken at their means scatter by 1 / sqrt(the wings' events).
    np.testing.assert_allclose(*hessian_and_second_differences(*scene(name)), atol=0.04)


def test_differences_stay_within_the_bounds():
    plugin, objective, best, sigmas = scene("point")
    q, values, seen = objective.parameters[2], best.copy(), []
    values[2] = 1.0
    expected = differences(plugin, objective, values, 0.01 * sigmas)
    objective.move_to(values)
    q.add_callback(lambda parameter: seen.append(parameter.value))
    shape = objective.expand()
    assert np.isfinite(shape.hessian).all() and max(seen) == 1.0
    q.empty_callbacks()
    assert shape.gradient[2] == pytest.approx(expected[2], rel=1e-4)


def test_the_events_may_be_split_in_any_way(monkeypatch):
    _, objective, best, _ = scene("pulsar in nebula")
    objective.move_to(best + 0.01)
    objective.expand()
    whole = objective.expand()
    hessian = whole.hessian
    monkeypatch.setattr(expansion, "_EVENTS_PER_PART", 500)
    split = objective.expand()
    np.testing.assert_allclose(split.gradient, whole.gradient, 1e-6, 1e-6)
    np.testing.assert_allclose(np.diag(split.hessian), np.diag(hessian), 1e-4)


def test_the_stokes_scores_sum_to_the_gradient():
    plugin, objective, best, sigmas = scene("two components")
    values = best + sigmas
    expected = differences(plugin, objective, values, 0.01 * sigmas)[1:3]
    before = log_like(plugin, objective, values)
    likelihood = likelihood_of(plugin)
    scores = stokes_scores(likelihood, likelihood.sky[:1], from_zero=False)
    np.testing.assert_allclose(scores.sum(axis=1, dtype=float), expected, rtol=2e-3)
    assert likelihood.log_like() == before
