"""`check_fit` passes right models at its stated rate, and names what is wrong with others."""

import re

import numpy as np
import pytest
from astromodels import Gaussian, Model, PointSource
from scipy import stats

from plugin_tests.builders import DEC, PLANE, RA, add_variable, newton, point, point_model, powerlaw
from threeml_ixpe import IXPEError, IXPELike, check_fit, simulate_observation, tabulated_profile

SMALL = {"detectors": [1], "misclassification": None}


def test_a_right_model_passes(analysis):
    check = check_fit(analysis)
    assert check.passed and check and "passes" in str(check)
    assert list(check) == [
        "radius",
        "sky",
        "energy",
        "psi",
        "time",
        "phase",
        "detectors",
        "source_time",
        "background_time",
        "polarization_time",
        "polarization_phase",
        "polarization_sky",
        "polarization_detectors",
        "weight",
        "parameters",
    ]
    assert list(check.to_table()["test"]) == list(check)


def test_p_values_of_a_right_model_are_uniform():
    truth = point_model(norm=0.02, q=0.3)
    plugin = IXPELike("ixpe", simulate_observation(truth, rng=1, **SMALL), radius=100)
    newton(truth, plugin)
    checks = [check_fit(plugin.get_simulated_dataset(rng=seed)) for seed in range(40)]
    for name in checks[0]:
        # The least of several p-values, times their number, errs toward passing.
        side = "greater" if name.startswith("polarization") else "two-sided"
        p_values = [check[name].p_value for check in checks]
        assert stats.kstest(p_values, "uniform", alternative=side).pvalue > 0.002
    for check in checks:
        for name in ("polarization_time", "polarization_sky"):
            test = check[name]
            assert stats.chi2.sf(test.chi2, test.dof) == pytest.approx(test.p_value)
    assert sum(not check.passed for check in checks) <= 2


def failures(truth, model, **options):
    observation = simulate_observation(truth, rng=3, **SMALL, **options)
    check = check_fit(newton(model, IXPELike("ixpe", observation, radius=130, **options)))
    assert not check.passed and "does not pass" in str(check)
    return check, {name for name, test in check.items() if test.p_value < 1e-4}


def test_a_missing_source_is_flagged_and_located():
    truth = Model(point(norm=0.05), point("missing", norm=1e-3, at=(-80, 50)))
    check, failed = failures(truth, point_model())
    assert "sky" in failed and check["sky"].worst_sigma > 5
    east, north = PLANE.to_plane(*map(float, re.findall(r"-?\d+\.\d+", check["sky"].worst_bin)))
    assert np.hypot(east + 80, north - 50) < 30


def test_a_missing_line_shows_in_energy():
    line = powerlaw(0.05) + Gaussian(F=2e-3, mu=4, sigma=0.1)
    assert failures(Model(PointSource("src", RA, DEC, line)), point_model())[1] == {"energy"}


def test_missing_polarization_shows_in_psi():
    unpolarized = Model(PointSource("src", RA, DEC, powerlaw()))
    assert failures(point_model(norm=0.05, u=0.4), unpolarized)[1] == {"psi"}


@pytest.mark.parametrize("name", ["time", "phase"])
def test_missing_variability_shows(name):
    truth, epochs = point_model(), [0, 0.5] if name == "phase" else [226e6, 226.1e6]
    profile = tabulated_profile(epochs, [1, 1.4], scale=0.04, variable=name)
    truth.link(truth.src.spectrum.main.Powerlaw.K, add_variable(truth, name), profile)
    failed = failures(truth, point_model(), phase=lambda time: time / 3)[1]
    assert failed == {"phase": {"phase"}, "time": {"time", "source_time"}}[name]


def test_values_that_were_not_fitted_fail():
    observation = simulate_observation(point_model(norm=0.05), rng=4, **SMALL)
    plugin = IXPELike("ixpe", observation, radius=100)
    model = newton(point_model(), plugin).likelihood_model
    model.src.spectrum.main.Powerlaw.K.value *= 1.06
    check = check_fit(plugin)
    assert check["parameters"].p_value < 1e-6 and "Powerlaw" in check["parameters"].worst_bin


def test_too_few_events_are_refused():
    model = point_model()
    plugin = IXPELike("ixpe", simulate_observation(model, exposure=60, rng=5, **SMALL))
    plugin.set_model(model)
    with pytest.raises(IXPEError, match="too few events"):
        check_fit(plugin)


@pytest.mark.parametrize("psf", ["caldb", "round"])
def test_a_bright_sources_leakage_is_no_pattern(psf):
    data = simulate_observation(point_model(norm=0.5, q=0.2), detectors=[1], psf=psf, rng=1)
    analysis = newton(point_model(norm=0.5), IXPELike("ixpe", data))
    assert check_fit(analysis)["polarization_sky"].p_value > 0.01
