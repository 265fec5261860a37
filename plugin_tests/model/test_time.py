"""Light curves, phase profiles, selections in time and phase, and 3ML's tag."""

import pickle

import numpy as np
import pytest
from astromodels import (
    Constant,
    Gaussian,
    IndependentVariable,
    Line,
    Model,
    PointSource,
    Powerlaw,
    clone_model,
    load_model,
)
from threeML import load_analysis_results

from plugin_tests.builders import (
    DEC,
    RA,
    add_variable,
    error_of,
    newton,
    point,
    point_model,
    pull,
    stokes_parameters,
)
from threeml_ixpe import (
    Ephemeris,
    IXPEError,
    IXPELike,
    IXPEWarning,
    measured_profile,
    rotating_vector,
    simulate_observation,
    steady_rotation,
    tabulated_polarization,
    tabulated_profile,
)
from threeml_ixpe.simulation.observation import DEFAULT_START_S as T0

SPIN = Ephemeris(29.6, [-3.7e-10], epoch=T0 - 1e7)
ORBITS = T0 + np.array([[0, 3000], [5500, 8500], [11000, 14000], [16500, 17500]])
PHASES = np.linspace(0, 1, 41)
PROFILE = 1 + 0.8 * np.cos(2 * np.pi * PHASES)


def pulsar(polarization=None, law=None, norm=0.1):
    model = point_model(polarization=polarization)
    law = law or tabulated_profile(PHASES, PROFILE, scale=norm)
    model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "phase"), law)
    return model


def counts(data, model, **options):
    plugin = IXPELike("ixpe", data, **options)
    plugin.set_model(model)
    return plugin.expected_counts()["src.main"]


@pytest.fixture(scope="module")
def steady():
    return simulate_observation(
        point_model(norm=0.05, q=0.3), good_times=ORBITS, exposure=9e3, phase=SPIN, rng=1
    )


@pytest.fixture(scope="module")
def swinging():
    truth = pulsar(
        rotating_vector(0.7, inclination=50, obliquity=25, spin_angle=30, phase0=0.2), norm=0.4
    )
    return simulate_observation(truth, good_times=ORBITS, phase=SPIN, rng=2)


def test_selections_cut_events_and_exposure_alike(steady):
    whole = counts(steady, point_model(norm=0.05))
    cuts = {
        0.35: {"phase": SPIN, "phase_ranges": [(0.9, 1.15), (0.4, 0.5)]},
        0.3: {"time_ranges": T0 + np.array([[-500, 1000], [2000, 6000], [17000, 30000]])},
        0.15: {"phase": "phase", "phase_ranges": (0.75, 0.25), "time_ranges": (T0, T0 + 4000)},
    }
    for share, options in cuts.items():
        assert counts(steady, point_model(norm=0.05), **options) == pytest.approx(
            share * whole, rel=1e-4
        )
        model = point_model(norm=0.05)
        model.src.spectrum.main.Powerlaw.index.fix = True
        result = newton(model, IXPELike("ixpe", steady, **options))
        assert abs(pull(result, model.src.spectrum.main.Powerlaw.K, 0.05)) < 3


def test_a_subset_equals_a_plugin_made_with_the_same_cuts(steady):
    cuts = {
        "energy_range": (3, 5),
        "time_ranges": (T0 + 100, T0 + 12000),
        "phase_ranges": (0.8, 0.3),
    }
    plugins = (
        IXPELike("a", steady, phase=SPIN).subset("b", **cuts),
        IXPELike("c", steady, phase=SPIN, **cuts),
    )
    for plugin in plugins:
        plugin.set_model(pulsar())
    assert plugins[0].get_log_like() == pytest.approx(plugins[1].get_log_like(), abs=1e-6)


def test_phases_that_are_needed_but_missing_are_an_error(steady):
    for model in (pulsar(), point_model(polarization=rotating_vector())):
        with pytest.raises(IXPEError, match="events have no phases"):
            counts(steady, model)
    with pytest.raises(IXPEError, match="phase_ranges needs"):
        IXPELike("ixpe", steady, phase_ranges=(0, 0.5))
    with pytest.raises(IXPEError, match="one finite phase"):
        IXPELike("ixpe", steady, phase=lambda time: 0.5)


def test_a_variable_that_does_not_follow_the_events_is_pointed_out(steady):
    for name, unit, outcome in (
        ("Time", "s", pytest.warns(IXPEWarning, match="named exactly")),
        ("time", "d", pytest.raises(IXPEError, match="mission seconds")),
    ):
        model, variable = point_model(), IndependentVariable(name, 0.0, unit)
        model.add_independent_variable(variable)
        model.link(model.src.spectrum.main.Powerlaw.K, variable, Line(a=0.05, b=0))
        with outcome:
            counts(steady, model)


def test_varying_rates_equal_the_model_at_each_events_own_moment(steady):
    """A flux in phase, with an index and a q in time, against steady models set by hand."""
    model = pulsar()
    time, spectrum = add_variable(model, "time"), model.src.spectrum.main.Powerlaw
    time.value = T0
    model.link(spectrum.index, time, Line(a=-2.5 - T0 / 2e4, b=1 / 2e4))
    model.link(stokes_parameters(model.src)[0], time, Line(a=-T0 / 2e4, b=1 / 2e4))
    plugin = IXPELike("ixpe", steady, phase=SPIN, detectors=[1], radius=30)
    with pytest.warns(IXPEWarning, match="astromodels drops it.*rotating_vector"):
        plugin.set_model(model)
    found, events = plugin._likelihood.event_rates()["src.main"], plugin.dataset.selected.events
    assert (time.value, model.phase.value) == (T0, 0)
    reference = point_model()
    plugin.set_model(reference)
    for row in range(0, len(events), 60):
        elapsed = (events.time[row] - T0) / 2e4
        reference.src.spectrum.main.Powerlaw.K.value = 0.1 * np.interp(
            events.phase[row], PHASES, PROFILE
        )
        reference.src.spectrum.main.Powerlaw.index.value = -2.5 + elapsed
        stokes_parameters(reference.src)[0].value = elapsed
        assert found[row] == pytest.approx(
            plugin._likelihood.event_rates()["src.main"][row], rel=0.06
        )


def test_the_shortcut_for_a_plain_factor_equals_the_long_way(steady):
    values = []
    for long_way in (False, True):
        factor = Constant(k=1)
        # Adding nothing hides from the plugin that the linked parameter is an overall factor.
        spectrum = (
            factor * Powerlaw(K=0.05, index=-2) + Constant(k=0)
            if long_way
            else factor * Powerlaw(K=0.05, index=-2)
        )
        model = Model(
            PointSource("src", RA, DEC, spectrum, polarization=steady_rotation(0.4, 10, 180))
        )
        model.link(factor.k, add_variable(model, "phase"), tabulated_profile(PHASES, PROFILE - 0.2))
        plugin = IXPELike("ixpe", steady, phase=SPIN, phase_ranges=(0.7, 0.33), phase_bins=256)
        plugin.set_model(model)
        assert plugin._likelihood.sky[0].emission.separates != long_way
        values.append(plugin.get_log_like())
    assert values[0] == pytest.approx(values[1], abs=1e-7)


def test_a_narrow_peak_is_not_smeared():
    sigma = 0.02 / 2.355

    def model(width):
        return pulsar(law=Gaussian(F=0.1, mu=0.4, sigma=width))

    data = simulate_observation(model(sigma), exposure=2e4, phase=SPIN, rng=3)
    fitted, plugin = model(0.012), IXPELike("ixpe", data, phase=SPIN)
    result, peak = newton(fitted, plugin), fitted.src.spectrum.main.Powerlaw.K.Gaussian
    for parameter, truth in ((peak.sigma, sigma), (peak.mu, 0.4), (peak.F, 0.1)):
        assert abs(pull(result, parameter, truth)) < 3, parameter.path
    # As sharp as the events' own phases allow.
    assert error_of(result, peak.mu) == pytest.approx(
        sigma / plugin.expected_counts()["src.main"] ** 0.5, rel=0.04
    )
    with pytest.warns(IXPEWarning, match=r"too fast in phase.*phase_bins=512"):
        counts(data, model(sigma), phase=SPIN, phase_bins=20)
    peak.sigma.value = 0.001
    with pytest.warns(IXPEWarning, match="too fast in phase"):
        plugin._likelihood.check_resolution()


def test_a_fading_source_is_fitted_across_gaps():
    def model(slope):
        made = point_model(q=0.2)
        law = tabulated_profile(T0 + np.array([0, 17500]), [1, slope], scale=0.1, variable="time")
        made.link(made.src.spectrum.main.Powerlaw.K, add_variable(made, "time"), law)
        return made

    data = simulate_observation(model(0.1), good_times=ORBITS, rng=4)
    mean = np.average(1 - 0.9 * (ORBITS.mean(axis=1) - T0) / 17500, weights=np.diff(ORBITS)[:, 0])
    assert counts(data, model(0.1)) == pytest.approx(
        mean * counts(data, point_model(norm=0.1, q=0.2)), rel=1e-7
    )
    fading = model(0.1)
    result = newton(fading, IXPELike("ixpe", data))
    assert abs(pull(result, fading.src.spectrum.main.Powerlaw.K.TabulatedProfile.K, 0.1)) < 3
    assert result.current_minimum < newton(model(1.0), IXPELike("ixpe", data)).current_minimum - 500
    measured = measured_profile(data, bins=10)
    assert measured(T0 + 1000) / measured(T0 + 13000) == pytest.approx(0.949 / 0.331, rel=0.15)


@pytest.mark.parametrize(
    ("tag", "norm", "q"), [((2.0,), 0.04, 0.2), ((0.0, 4.0), 0.04, 0.2 + 0.1 / 3)]
)
def test_a_tag_sets_or_averages_flux_and_polarization(steady, tag, norm, q):
    model = point_model()
    time = add_variable(model, "time")
    model.link(model.src.spectrum.main.Powerlaw.K, time, Line(a=0.02, b=0.01))
    model.link(stokes_parameters(model.src)[0], time, Line(a=0.0, b=0.1))
    tagged, plain = IXPELike("a", steady), IXPELike("b", steady)
    tagged.tag = (time, 9.0)
    with pytest.warns(IXPEWarning, match="The link on"):
        tagged.set_model(model)
        tagged.tag = (time, *tag)
        tagged.get_log_like()
    plain.set_model(point_model(norm=norm, q=q))
    assert tagged.get_log_like() == pytest.approx(plain.get_log_like(), abs=1e-7)


def test_the_rotating_vector_follows_from_the_geometry():
    angle = rotating_vector(inclination=50, obliquity=25, spin_angle=0, phase0=0).angle.value
    i, tilt, turn = np.radians(50), np.radians(25), 2 * np.pi * PHASES
    pole = np.array(
        [np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.full(41, np.cos(tilt))]
    )
    sight = np.array([np.sin(i), 0, np.cos(i)])
    north = np.array([-np.cos(i), 0, np.sin(i)])
    # East is a quarter turn anticlockwise from north as the observer sees it.
    east = np.cross(sight, north)
    np.testing.assert_allclose(
        angle.at(PHASES, 50, 25, 0, 0), np.degrees(np.arctan2(east @ pole, north @ pole)), atol=1e-9
    )


def test_a_rotating_vector_is_recovered_and_shown_in_the_results(swinging, tmp_path):
    model = pulsar(
        rotating_vector(0.5, inclination=60, obliquity=20, spin_angle=20, phase0=0.25), norm=0.2
    )
    result, polarization = (
        newton(model, IXPELike("ixpe", swinging, phase=SPIN)),
        model.src.spectrum.main.polarization,
    )
    angle = polarization.angle.RotatingVectorAngle
    truths = {"inclination": 50, "obliquity": 25, "spin_angle": 30, "phase0": 0.2}
    for name, truth in truths.items():
        assert abs(pull(result, angle[name], truth)) < 3, name
    assert abs(pull(result, polarization.degree.Constant.k, 0.7)) < 3
    result.results.write_to(tmp_path / "fit.fits")
    for results in (result.results, load_analysis_results(str(tmp_path / "fit.fits"))):
        assert list(results.get_data_frame().index) == list(model.free_parameters)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rotating_vector(0.4, obliquity=70, spin_angle=-20),
        lambda: steady_rotation(0.4, 20, 360),
        lambda: steady_rotation(0.4, 20, 500, variable="time", reference=T0),
        lambda: tabulated_polarization(
            PHASES, 0.5 * np.cos(2 * np.pi * PHASES), 0 * PHASES + 0.2, degree=0.8, offset=15
        ),
    ],
)
def test_ready_polarizations_survive_cloning_saving_and_pickling(steady, tmp_path, make):
    model = pulsar(make())
    model.save(str(tmp_path / "model.yml"))
    values, free = [], list(model.free_parameters)
    for twin in (
        model,
        clone_model(model),
        load_model(str(tmp_path / "model.yml")),
        pickle.loads(pickle.dumps(model)),
    ):
        assert list(twin.free_parameters) == free
        plugin = IXPELike("ixpe", steady, phase=SPIN, detectors=[1])
        plugin.set_model(twin)
        values.append(plugin.get_log_like())
    np.testing.assert_allclose(values, values[0], atol=1e-7)
    plugin.set_model(pulsar())
    assert abs(plugin.get_log_like() - values[0]) > 1


def test_a_table_with_degree_and_offset_equals_a_rotation(steady):
    fine = np.linspace(0, 1, 2001)
    table = tabulated_polarization(
        fine, np.cos(2 * np.pi * fine), np.sin(2 * np.pi * fine), degree=0.4, offset=25
    )
    plugin, values = IXPELike("ixpe", steady, phase=SPIN, phase_bins=256), []
    for polarization in (table, steady_rotation(0.4, 25, 180)):
        plugin.set_model(point_model(norm=0.05, polarization=polarization))
        values.append(plugin.get_log_like())
    assert values[0] == pytest.approx(values[1], abs=1e-3)


def test_a_measured_profile_gives_the_pulsed_flux_to_the_pulsar():
    pulse = np.maximum(np.cos(2 * np.pi * PHASES), 0)
    truth = pulsar(law=tabulated_profile(PHASES, pulse, scale=0.3))
    truth.add_source(point("nebula", norm=0.1))
    data = simulate_observation(truth, exposure=2e4, phase=SPIN, rng=5)
    law = measured_profile(data, phase=SPIN, bins=25, off_pulse=(0.3, 0.7), scale=2.0)
    np.testing.assert_allclose(law(PHASES), 2 * pulse / pulse[:-1].mean(), atol=0.45)
    lifted = measured_profile(data, phase="PHASE", bins=25, off_pulse=(0.3, 0.7), steady_level=0.08)
    assert lifted(0.5) / lifted(PHASES).max() == pytest.approx(0.08 / 1.08, rel=0.05)


@pytest.mark.parametrize("start_angle", [0, 70, 115])
def test_a_rotation_is_found_from_any_start_angle(start_angle):
    data = simulate_observation(
        pulsar(steady_rotation(0.5, 25, -180)), exposure=2e4, phase=SPIN, detectors=[1], rng=6
    )
    model = pulsar(steady_rotation(0.2, start_angle, -170), norm=0.2)
    result = newton(model, IXPELike("ixpe", data, phase=SPIN))
    degree = model.src.spectrum.main.polarization.degree.Constant.k
    assert abs(abs(degree.value) - 0.5) < 3 * error_of(result, degree) < 0.2
