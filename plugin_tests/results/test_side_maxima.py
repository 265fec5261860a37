"""What the summary and `check_fit` say of fits that went wrong, and that their advice works."""

import warnings

import numpy as np
import pytest
from astromodels import (
    Blackbody,
    Line,
    LinearPolarization,
    Log_uniform_prior,
    Powerlaw,
    clone_model,
)
from threeML import BayesianAnalysis, DataList, JointLikelihood
from threeML.analysis_results import BayesianResults

from benchmarks.studies import false_detections
from benchmarks.studies.best_fit import local_fit
from benchmarks.studies.hard_models import SPIN, START_S, binary_model
from benchmarks.studies.trials import run_trials
from plugin_tests.builders import AS_TABULATED, fit, point_model, stokes_parameters
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    NewtonMinimization,
    best_fit,
    check_fit,
    polarization_summary,
    rotating_vector,
    simulate_observation,
    steady_rotation,
    stokes,
)

CLEAN = {"background_rate": 0, "particle_rate": 0, "misclassification": None, "detectors": [1]}


def plain_fit(model, data, **options):
    with warnings.catch_warnings(action="ignore"):
        return fit(model, IXPELike("ixpe", data, background=False, **AS_TABULATED, **options))


def turning(*values):
    rotation = steady_rotation(*values, variable="time", reference=START_S + 1.5e5)
    return point_model(norm=0.05, polarization=rotation)


@pytest.fixture(scope="module")
def rotation():
    return simulate_observation(turning(0.25, -20, 600), exposure=3e5, rng=1, **CLEAN)


def test_a_missed_rotation_is_noticed_and_then_found(rotation):
    analysis = plain_fit(turning(), rotation)
    model = analysis.likelihood_model
    before = model.to_dict_with_types()
    with pytest.warns(IXPEWarning, match=r"side maximum.*Call best_fit\(jl\)"):
        summary = polarization_summary(analysis)
    assert "best_fit" in str(summary) and not summary["src"].detected
    assert model.to_dict_with_types() == before
    test = check_fit(analysis)["polarization_time"]
    assert test.p_value < 1e-10 and float(test.worst_bin.split()[1]) == pytest.approx(600, abs=15)

    summary = polarization_summary(best_fit(analysis))
    rate = summary["src"].parameters["rate"]
    assert abs(rate.value - 600) < 3 * rate.error and "rate (deg / day)" in str(summary)
    # The angle's error at mid-observation, and a straight line through evenly spread points.
    angle = summary["src"].parameters["angle0"]
    assert rate.error == pytest.approx(angle.error * np.sqrt(12) / (3e5 / 86400), rel=0.05)
    assert check_fit(analysis).passed


def test_the_significance_pays_for_the_search(rotation):
    analysis = best_fit(
        JointLikelihood(turning(), DataList(IXPELike("ixpe", rotation, background=False)))
    )
    searched = polarization_summary(analysis)["src"]
    unpolarized = point_model()
    for parameter in stokes_parameters(unpolarized.src):
        parameter.fix = True
    power = 2 * (plain_fit(unpolarized, rotation).current_minimum - analysis.current_minimum)
    # Rice's formula for 7200 degrees a day over 3.5 days, which is 139 half-turns.
    log_chance = np.log(139 * np.sqrt(np.pi * power / 6)) - power / 2
    sigmas = searched.significance
    assert np.log(np.sqrt(2 / np.pi) / sigmas) - sigmas**2 / 2 == pytest.approx(
        log_chance, rel=0.03
    )
    assert searched.mdp99 / searched.parameters["degree"].error == pytest.approx(4.63, abs=0.06)
    assert "not the search" in str(polarization_summary(analysis.results))


@pytest.mark.parametrize("name", false_detections.CASES)
def test_noise_is_no_detection(name):
    table = run_trials(name, false_detections.CASES[name], 6)
    assert table.significance.between(0, 3.5).all() and table.significance.mean() < 1.7


def test_a_swing_that_the_model_lacks_shows_in_phase():
    truth = point_model(norm=0.1, polarization=rotating_vector(0.25, inclination=40, obliquity=60))
    data = simulate_observation(truth, phase=SPIN, rng=1, **CLEAN)
    check = check_fit(plain_fit(point_model(), data, phase=SPIN))
    assert {name for name, test in check.items() if test.p_value < 1e-3} == {"polarization_phase"}


def test_minuit_is_not_caught_on_a_pole():
    """With bounds at the poles, it ended on one for these draws, and 3ML raised IndexError."""
    for seed in (11, 27, 76, 79):
        rng = np.random.default_rng(seed)
        geometry = {
            "inclination": np.degrees(np.arccos(rng.uniform(-1, 1))),
            "obliquity": rng.uniform(10, 80),
            "spin_angle": rng.uniform(-90, 90),
            "phase0": rng.uniform(),
        }
        truth, start = (
            point_model(norm=0.1, index=-1, polarization=rotating_vector(0.3, **each))
            for each in (geometry, {})
        )
        data = simulate_observation(
            truth, exposure=1e4, phase=SPIN, leakage=False, rng=seed, **CLEAN
        )
        analysis = plain_fit(start, data, phase=SPIN, radius=60, event_modulation=False)
        assert analysis.results.samples.shape[1] > 50


def binary(norm=1.0, kt=0.47, power=0.06, index=-2.7, column=0.8, u=(0.25, -0.35)):
    parts = Blackbody(K=norm, kT=kt), Powerlaw(K=power, index=index)
    return binary_model(column, *parts, [stokes(0, each) for each in u])


@pytest.fixture(scope="module")
def two_components():
    return simulate_observation(binary(), exposure=3e5, rng=1, **CLEAN)


def test_a_blackbody_that_minuit_lost_is_noticed_and_then_found(two_components):
    analysis = plain_fit(binary(1e-4, 1, 1, -2.01, 1, (0, 0)), two_components)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        polarization_summary(analysis)
    assert any("Call best_fit(jl)" in str(each.message) for each in caught)
    shape = best_fit(analysis).likelihood_model.src.spectrum.disk.shape
    assert shape.kT_2.value == pytest.approx(0.47, abs=0.05)


def fall_with(analysis, data, **fixed):
    """How far ln L falls with the disk's Q or U fixed, by a fit that is made anew."""
    model = clone_model(analysis.likelihood_model)
    for key, value in fixed.items():
        parameter = model.src.spectrum.disk.polarization[key].Constant.k
        parameter.value, parameter.fix = value, True
    with warnings.catch_warnings(action="ignore"):
        plugin = IXPELike("ixpe", data, background=False, **AS_TABULATED)
        log_like = local_fit(model, plugin, NewtonMinimization())
    return -analysis.current_minimum - log_like


def test_components_that_the_data_barely_separate_get_profile_intervals(two_components):
    analysis = plain_fit(binary(), two_components)
    with warnings.catch_warnings(action="ignore"):
        from_minuit = polarization_summary(analysis)["src.disk"]
    result = polarization_summary(best_fit(analysis))["src.disk"]
    assert "far from Gaussian" in " ".join(result.notes)
    assert from_minuit.u_interval == pytest.approx(result.u_interval, abs=0.03 * result.u_error)
    for end in result.u_interval:
        assert fall_with(analysis, two_components, U=end) == pytest.approx(0.5, abs=0.03)
    for side in (-2, 2):
        assert fall_with(analysis, two_components, U=result.u + side * result.u_error) > 1.9
    # q is near 0, so the degree is u.
    assert result.degree_interval == pytest.approx(result.u_interval, abs=0.15 * result.u_error)
    power = 2 * fall_with(analysis, two_components, Q=0, U=0)
    assert result.significance == pytest.approx(
        np.sqrt(power - 2 * np.log(np.sqrt(power * np.pi / 2))), rel=0.02
    )


def test_a_model_that_was_changed_after_its_fit_is_read_from_the_results(rotation):
    analysis = plain_fit(point_model(), rotation)
    before = polarization_summary(analysis)["src"]
    analysis.likelihood_model.src.spectrum.main.Powerlaw.piv.value = 3
    after = polarization_summary(analysis)["src"]
    assert (after.q, after.q_error) == (before.q, before.q_error)


def test_an_energy_laws_parameters_are_listed(rotation):
    model = point_model(polarization=LinearPolarization(Line(), Line()))
    with warnings.catch_warnings(action="ignore"):
        analysis = best_fit(
            JointLikelihood(model, DataList(IXPELike("ixpe", rotation, background=False)))
        )
        parameters = polarization_summary(analysis)["src"].parameters
    assert list(parameters) == ["degree.a", "degree.b", "angle.a", "angle.b"]
    assert parameters["degree.b"].value == model.src.spectrum.main.polarization.degree.Line.b.value


def test_a_chain_at_a_side_maximum_is_noticed(rotation):
    model = turning(0.02, 10, 5)
    plugin = plain_fit(model, rotation).data_list["ixpe"]
    spectrum = model.src.spectrum.main.Powerlaw
    spectrum.index.fix, spectrum.K.prior = True, Log_uniform_prior(lower_bound=1e-3, upper_bound=1)
    model.src.spectrum.main.polarization.degree.Constant.k.value = 0.02
    bayes = BayesianAnalysis(model, DataList(plugin))
    bayes.set_sampler("emcee")
    bayes.sampler.setup(n_walkers=10, n_burn_in=10, n_iterations=10, seed=1)
    np.random.seed(1)  # noqa: NPY002 - 3ML scatters its walkers with the global generator
    bayes.sample(quiet=True)
    with pytest.warns(IXPEWarning, match="higher than the one which the chain sampled"):
        assert not polarization_summary(bayes)["src"].detected


def test_samples_with_no_probability_are_refused_or_left_out():
    model = point_model()
    for parameter in model.src.spectrum.main.shape.parameters.values():
        parameter.fix = True
    samples = np.random.default_rng(1).normal(0, 0.02, (1000, 2))
    samples[:100] = 0.5

    def chain(n_dead):
        return BayesianResults(
            model, samples, {"ixpe": 0.0}, {}, np.where(np.arange(1000) < n_dead, -np.inf, 0)
        )

    with pytest.raises(IXPEError, match=r"100% of this chain's.*sample_on_cluster"):
        polarization_summary(chain(1000))
    with pytest.warns(IXPEWarning, match="100 of this chain's samples"):
        assert polarization_summary(chain(100))["src"].q_error == pytest.approx(0.02, rel=0.1)
