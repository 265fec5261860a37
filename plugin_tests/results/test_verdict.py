"""`check_fit` tells a misfit that can bias the polarization from one that cannot."""

from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model, PointSource, TbAbs

from plugin_tests.builders import DEC, RA, add_variable, newton, point, point_model, powerlaw
from threeml_ixpe import (
    IXPELike,
    check_fit,
    polarization_summary,
    simulate_observation,
    stokes,
    tabulated_profile,
)

START, SMALL = 226e6, {"detectors": [1], "misclassification": None}


def checked(data, truth_q, prepare=lambda plugin: None, model=None):
    """The check of a plain power law, its failed tests, and how far q is off in its errors."""
    plugin = IXPELike("ixpe", data, solar_background=False)
    prepare(plugin)
    analysis = newton(model or point_model(), plugin)
    check, result = check_fit(analysis), polarization_summary(analysis)["src"]
    failed = {name for name, test in check.items() if test.p_value < 1e-4}
    assert str(check).startswith("Something" if check.can_bias_polarization else "Nothing")
    return check, failed, abs(result.q - truth_q) / result.q_error


def joined(first, second):
    units = []
    for one, other in zip(first.detectors, second.detectors, strict=True):
        theirs = other.events.columns()
        columns = {name: np.r_[own, theirs[name]] for name, own in one.events.columns().items()}
        units.append(replace(one, events=replace(one.events, **columns)))
    return replace(first, detectors=tuple(units))


def varying(norm, heights=(2, 2, 0.05, 0.05), q=0.2):
    model = point_model(q=q)
    curve = tabulated_profile(
        START + np.array([0, 4.9e4, 5.1e4, 1e5]), heights, scale=norm, variable="time"
    )
    model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "time"), curve)
    return model


def with_flare(data, rate):
    options = {"background_rate": rate, "particle_rate": 0, "background_stokes": (-0.8, 0)}
    times = START + 4e4, START + 5e4
    flare = simulate_observation(
        Model(), pointing=(RA, DEC), good_times=times, rng=9, **options, **SMALL
    )
    return joined(data, flare)


@pytest.mark.parametrize("norm", [0.01, 1.0])
def test_an_eclipse_is_the_sources_and_harmless(norm):
    check, failed, off = checked(simulate_observation(varying(norm), rng=1, **SMALL), 0.2)
    assert failed == {"time", "source_time"} and off < 3
    assert not check.passed and not check.can_bias_polarization
    assert "source's flux varies" in str(check) and "background varies" not in str(check)


def test_a_wrong_light_curve_is_not_harmless():
    data = simulate_observation(varying(2e-3, q=0.9), background_rate=0.01, rng=1, **SMALL)
    check = check_fit(newton(varying(2e-3, (0.5, 0.5, 1, 1)), IXPELike("ixpe", data)))
    assert check["source_time"].p_value < 1e-4 and "Can bias: The source's flux" in str(check)


def test_a_flare_is_the_backgrounds_and_matters_if_it_is_bright_beside_the_source():
    faint, bright = (simulate_observation(point_model(norm=n), rng=2, **SMALL) for n in (3e-3, 1))
    faint = with_flare(faint, 0.1)
    check, failed, _ = checked(faint, 0)
    assert "background_time" in failed and "source_time" not in failed
    assert "Can bias: The background varies" in str(check)
    check, failed, off = checked(faint, 0, IXPELike.free_background_polarization)
    assert "background_time" in failed and not check.can_bias_polarization and off < 3
    unflared = checked(bright, 0)[2]
    for rate, matters in ((0.004, False), (0.02, True)):
        check, failed, off = checked(with_flare(bright, rate), 0)
        assert "background_time" in failed
        assert ("Can bias: The background" in str(check)) == (abs(off - unflared) > 0.5) == matters


def test_a_slightly_wrong_spectrum_is_harmless_and_a_grossly_wrong_one_is_not():
    def drawn(column, norm, q):
        spectrum = TbAbs(NH=column) * powerlaw(norm)
        model = Model(PointSource("src", RA, DEC, spectrum, polarization=stokes(q)))
        return simulate_observation(model, rng=3, **SMALL)

    check, failed, off = checked(drawn(0.7, 2.0, 0.05), 0.05)
    assert failed == {"energy"} and not check.can_bias_polarization and off < 3
    check, failed, _ = checked(drawn(10, 2.0, 0.5), 0.5)
    assert "Can bias: The spectrum" in str(check)


def test_a_neighbour_matters_if_its_light_gets_into_the_source():
    def drawn(norm, at):
        truth = Model(point(norm=0.3, q=0.3), point("neighbour", norm=norm, q=-0.5, at=at))
        return simulate_observation(truth, rng=4, **SMALL)

    check, failed, off = checked(drawn(1e-3, (150, 0)), 0.3)
    assert "sky" in failed and not check.can_bias_polarization and off < 3
    check, failed, off = checked(drawn(0.03, (45, 0)), 0.3)
    assert "Can bias: The image" in str(check) and off > 3


def units_of(*models_and_factors):
    parts = [
        simulate_observation(model, detectors=[n], area_factor=factor, exposure=3e4, rng=n)
        for n, (model, factor) in enumerate(models_and_factors, 1)
    ]
    return replace(parts[0], detectors=tuple(part.detectors[0] for part in parts))


def test_unequal_areas_are_found_and_harmless():
    data = units_of(*((point_model(norm=0.2, q=0.2), factor) for factor in (1, 0.96, 0.92)))
    check, failed, off = checked(data, 0.2)
    assert failed == {"detectors"} and not check.can_bias_polarization and off < 3
    assert checked(data, 0.2, IXPELike.use_effective_area_correction)[0].passed


def test_units_that_disagree_on_the_polarization_are_found():
    data = units_of(*((point_model(norm=0.2, q=q), 1) for q in (0.2, 0.0, 0.2)))
    check, failed, _ = checked(data, 0.2)
    assert failed == {"polarization_detectors"} and check.can_bias_polarization
    assert check["polarization_detectors"].worst_bin == "in q on DU2"
