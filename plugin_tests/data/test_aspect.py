"""Times of lost aspect are dropped with their exposure, and nothing else is."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.studies import aspect as study
from plugin_tests.builders import newton, point_model, pull
from threeml_ixpe import Aperture, IXPELike, IXPEWarning, measured_profile, simulate_observation

START, ORBITS = 226e6, 6
GOOD_TIMES = START + study.ORBIT_S * np.arange(ORBITS)[:, None] + [0, study.VISIBLE_S]
# The image is more than 35 arcsec off for 60 s, and for 213 s of the slide.
LOST_SHARE = 273 / study.VISIBLE_S


@pytest.fixture(scope="module")
def steady():
    return simulate_observation(point_model(norm=0.1, q=0.3), good_times=GOOD_TIMES, rng=1)


@pytest.fixture(scope="module")
def failing(steady):
    units = []
    for unit in steady.detectors:
        north = unit.events.north + study.failure_shift(unit.events.time - START)
        units.append(replace(unit, events=replace(unit.events, north=north.astype(np.float32))))
    return replace(steady, detectors=tuple(units))


def flux_pull(plugin):
    analysis = newton(point_model(), plugin)
    power_law = analysis.likelihood_model.src.spectrum.main.Powerlaw
    power_law.index.value, power_law.index.fix = -2, True
    return pull(newton(analysis.likelihood_model, plugin), power_law.K, 0.1)


def test_the_flux_is_right_once_the_lost_times_are_dropped(failing):
    with pytest.warns(IXPEWarning, match=r"at MET 226000000\. Those \d+ s, [\d.]+% of the"):
        plugin = IXPELike("ixpe", failing)
    dropped = 1 - plugin.dataset.live_times_s[0] / (ORBITS * study.VISIBLE_S)
    assert LOST_SHARE < dropped < 1.5 * LOST_SHARE
    assert "Aspect" in str(plugin)
    assert abs(flux_pull(plugin)) < 3
    assert flux_pull(IXPELike("ixpe", failing, screen_aspect=False, wings=False)) < -8


def test_a_failure_on_one_unit_is_found(steady, failing):
    mixed = replace(steady, detectors=(*steady.detectors[:2], failing.detectors[2]))
    with pytest.warns(IXPEWarning, match=r"Those \d+ s, (9|1[012])\.\d% of the"):
        IXPELike("ixpe", mixed)


def test_parts_and_replicas_keep_the_cut(failing):
    with pytest.warns(IXPEWarning, match="leaves its place"):
        plugin = IXPELike("ixpe", failing, time_ranges=(START, START + 12_000))
    plugin.set_model(point_model(norm=0.1))
    part = plugin.subset("part", time_ranges=(START + 1000, START + 3000))
    assert 2000 - 300 < part.dataset.live_times_s[0] < 2000 - 213
    for made in (plugin, part, plugin.get_simulated_dataset(rng=1)):
        assert np.abs(study.failure_shift(made.dataset.selected.events.time - START)).max() < 35


def test_ranges_that_avoid_the_failures_get_no_warning(failing):
    plugin = IXPELike("ixpe", failing, time_ranges=(START + 200, START + 1800))
    assert plugin.dataset.live_times_s == pytest.approx(1600)


def test_the_aperture_and_the_light_curve_drop_them_too(steady, failing):
    whole = Aperture(steady, background=(150, 250)).pcube()
    with pytest.warns(IXPEWarning, match="leaves its place"):
        screened = Aperture(failing, background=(150, 250)).pcube()
    unscreened = Aperture(failing, background=(150, 250), screen_aspect=False).pcube()
    assert 0.88 < screened.counts / whole.counts < 1 - LOST_SHARE
    assert screened.background_counts < whole.background_counts < 0.9 * unscreened.background_counts
    with pytest.warns(IXPEWarning, match="leaves its place"):
        curve = measured_profile(failing, bins=60)
    slides = GOOD_TIMES[:, 0] + 2150
    assert curve(slides).mean() == pytest.approx(1, abs=0.05)
    assert measured_profile(failing, bins=60, screen_aspect=False)(slides).mean() < 0.85


@pytest.mark.parametrize("name", study.NATURAL)
def test_nothing_natural_is_cut(name):
    for seed in range(15):
        assert study.trial(np.random.default_rng(seed), study.NATURAL[name])["dropped"] == 0


@pytest.mark.parametrize("rate", [0.5, 3, 30])
def test_failures_are_found_in_events_that_our_simulator_did_not_draw(rate):
    scene = study.Scene(fails=True, rates=(rate, rate), drift_arcsec=15.0)
    found = study.trial(np.random.default_rng(1), scene)
    assert found["found"] > 0.97 and LOST_SHARE < found["dropped"] < 1.6 * LOST_SHARE


def test_a_source_too_faint_to_tell_is_left_alone():
    scene = study.Scene(fails=True, rates=(0.01, 0.01))
    assert study.trial(np.random.default_rng(1), scene)["dropped"] == 0
