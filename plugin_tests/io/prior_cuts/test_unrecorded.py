"""Rows that a script removed, leaving no record; and light curves that only look like that."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.studies import prior_cuts as study
from benchmarks.studies.trials import run_trials
from plugin_tests.builders import PLANE, point_model
from plugin_tests.io.builders import T0
from threeml_ixpe import IXPELike, IXPEWarning, simulate_observation
from threeml_ixpe.io.prior_cuts import gaps as time_gaps
from threeml_ixpe.io.prior_cuts.gaps import emptiest_area
from threeml_ixpe.io.regions.region import bounded_region
from threeml_ixpe.io.regions.shapes import circle

STARTS = T0 + 5790.0 * np.arange(8)


@pytest.fixture(scope="module")
def whole():
    good_times, phase = np.c_[STARTS, STARTS + 3400], lambda time: (time - T0) / 3.1
    return simulate_observation(point_model(norm=0.1), good_times=good_times, phase=phase, rng=1)


def without(observation, is_removed, units=(1, 2, 3)):
    def cut(unit):
        kept = unit.events.take(~is_removed(unit.events)) if unit.number in units else unit.events
        return replace(unit, events=replace(kept, extra={}))

    return replace(observation, detectors=tuple(map(cut, observation.detectors)))


def flares(seconds, seed=0):
    is_flare = study.in_spells(np.random.default_rng(seed), 5e4, seconds, 0.3)
    return lambda events: is_flare(events.time - T0)


@pytest.mark.parametrize(
    ("is_removed", "said"),
    [
        (lambda e: (e.time - T0) % 5790 < 1190, "at least 35% of the good time, in 8 gaps"),
        (lambda e: (e.time - T0) % 5790 < 102, "at least 3% of the good time, in 8 gaps"),
        (flares(300), r"at least [23]\d%"),
        (flares(10), r"at least [23]\d%"),
        (
            lambda e: (e.time - T0) / 1.337 % 1 < 0.2,
            r"20% of the good time, in a gap every 1\.337 s",
        ),
        (lambda e: (e.time - T0) / 0.0337 % 1 < 0.65, r"65% .* every 0\.0337 s"),
    ],
)
def test_gaps_in_time_are_found_and_measured(whole, is_removed, said):
    with pytest.warns(IXPEWarning, match=f"without changing the GTIs.*{said}"):
        IXPELike("ixpe", without(whole, is_removed))


def test_the_advice_ends_the_warning_and_other_options_do_not(whole):
    cut = without(whole, lambda e: (e.time - T0) % 5790 < 1200, units=[2])
    with pytest.warns(IXPEWarning, match=r"In: simulated DU2 \([^;]*$"):
        IXPELike("ixpe", cut, phase=lambda time: time / 3.1, phase_ranges=(0.1, 0.6))
    plugin = IXPELike("ixpe", cut, time_ranges=(STARTS + 1200, STARTS + 3400))
    assert plugin.dataset.live_times_s == pytest.approx(8 * 2200)


def test_a_faint_source_in_a_small_region_shows_the_orbit(whole):
    times = whole.detectors[0].events.time[::40]
    times = times[(times - T0) % 5790 > 900]
    gti, background = whole.detectors[0].good_times, time_gaps.Background(0.001, 0.1)
    found = time_gaps.find_periodic_gap([times], gti, background)
    assert found.share == pytest.approx(900 / 3400, abs=0.04)
    assert found.period_s == pytest.approx(5790, rel=0.02)


def test_thinning_a_bright_source_keeps_its_gaps():
    times = np.sort(np.random.default_rng(0).uniform(0, 1e4, 1_500_000))
    gti, background = np.array([[0, 4e3], [5e3, 1e4]]), time_gaps.Background(0.025, 0.1)
    assert time_gaps.find_gaps([times], gti, background) is None
    found = time_gaps.find_gaps([times[times % 10 > 1]], gti, background)
    assert (found.count, found.share) == (900, pytest.approx(0.1, abs=0.005))


@pytest.mark.parametrize("name", study.LIGHT_CURVES)
def test_natural_light_curves_give_no_warning(name):
    table = run_trials(name, lambda rng: study.trial(rng, light_curve=study.LIGHT_CURVES[name]), 15)
    assert not table["warned"].any()


@pytest.mark.parametrize(
    ("is_removed", "named"),
    [
        (lambda e: e.w_mom < 0.2, "W_MOM"),
        (lambda e: e.w_mom > 0.6, "W_MOM"),
        (lambda e: e.particle_character > 0.5, "particle character"),
        (lambda e: e.q > 0.8, "angle"),
    ],
)
def test_a_cut_on_another_column(whole, is_removed, named):
    with pytest.warns(IXPEWarning) as caught:
        IXPELike("ixpe", without(whole, is_removed))
    assert any(f"cut in {named} already" in str(each.message) for each in caught)


def test_chance_holes_in_a_dense_background_stay_well_below_the_threshold():
    region = bounded_region(PLANE, circle(0, 0, 200), "circle")
    probes = np.reshape(np.meshgrid(*[np.arange(-140, 140, 3.0)] * 2), (2, -1)).T
    rng = np.random.default_rng(0)
    fields = (rng.uniform(-340, 340, (20_000, 2)) for _ in range(60))
    assert max(emptiest_area(events, probes, 3.0, region)[0].missing for events in fields) < 15
