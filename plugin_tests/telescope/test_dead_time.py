"""The live time follows the count rate, in time and in phase."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threeML import DataList, JointLikelihood

from benchmarks.studies.telescope import ERG_PER_NORM, START_S, UNTAGGED
from plugin_tests import altered
from plugin_tests.builders import add_variable, point_model, pull
from threeml_ixpe import (
    IXPELike,
    best_fit,
    polarization_in_bins,
    read_observation,
    simulate_observation,
    tabulated_profile,
    write_observation,
)
from threeml_ixpe.data.slices import LiveTimeSlices

FREQUENCY_HZ, EXPOSURE_S = 29.7, 400.0
PHASES, PROFILE = [0.0, 0.1, 0.15, 0.2, 0.6], np.array([1.0, 1.0, 12.0, 1.0, 1.0])


def phase_of(time):
    return (time - START_S) * FREQUENCY_HZ % 1


def pulsar(norm=10.0):
    model = point_model()
    law = tabulated_profile(PHASES, PROFILE, scale=norm)
    model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "phase"), law)
    return model


@pytest.fixture(scope="module")
def pulsed():
    options = {"exposure": EXPOSURE_S, "detectors": [1], "phase": phase_of} | UNTAGGED
    data = simulate_observation(pulsar(), rng=1, **options)
    return altered.with_dead_time(data, np.random.default_rng(2))


def probed_live_s(unit, weight_at):
    """Probe every 0.1 ms whether the last event is longer ago than its dead time."""
    probes = START_S + np.arange(0, EXPOSURE_S, 1e-4)
    last = np.r_[-np.inf, unit.events.time][np.searchsorted(unit.events.time, probes)]
    return 1e-4 * np.sum((probes - last > altered.DEAD_S) * weight_at(probes))


def within(time, ends):
    return (ends[0] < phase_of(time)) & (phase_of(time) < ends[1])


@pytest.mark.parametrize("phase", [phase_of, "PHASE"])
@pytest.mark.parametrize("ends", [(0.1, 0.15), (0.15, 0.2), (0.5, 0.9)])
def test_a_range_of_phase_has_its_own_live_time(pulsed, phase, ends):
    def is_selected(time):
        return within(time, ends) & (time < START_S + 300)

    ranges = {"phase_ranges": ends, "time_ranges": (START_S, START_S + 300)}
    (found,) = IXPELike("ixpe", pulsed, phase=phase, **ranges).dataset.live_times_s
    expected = probed_live_s(pulsed.detectors[0], is_selected)
    assert found == pytest.approx(expected, rel=0.01)
    (even,) = IXPELike("ixpe", pulsed, phase=phase, dead_time=False, **ranges).dataset.live_times_s
    assert abs(even / expected - 1) > 0.03


def test_cells_bins_and_replicas_follow_it(pulsed):
    plugin, model = IXPELike("ixpe", pulsed, phase=phase_of), pulsar(1.0)
    analysis = best_fit(JointLikelihood(model, DataList(plugin)))
    assert abs(pull(analysis, model.src.spectrum.main.Powerlaw.K.TabulatedProfile.K, 10.0)) < 3
    peak, floor = polarization_in_bins(analysis, phase=[(0.1, 0.2), (0.3, 0.9)])["src"]
    # A flux is the mean over the live time.
    unit, ends = pulsed.detectors[0], (0.1, 0.2)
    lit, live = (
        probed_live_s(
            unit, lambda t, own=own: np.interp(phase_of(t), PHASES, own) * within(t, ends)
        )
        for own in (PROFILE, np.ones(5))
    )
    for result, level in ((peak, lit / live), (floor, 1.0)):
        assert abs(result.flux - 10 * level * ERG_PER_NORM) < 3 * result.flux_error
    counts = [
        np.histogram(own.dataset.selected.events.phase, [0.1, 0.15, 0.2, 1])[0]
        for own in (plugin, plugin.get_simulated_dataset(rng=3))
    ]
    assert np.abs(np.diff(counts, axis=0) / np.sqrt(np.sum(counts, axis=0))).max() < 3


@settings(max_examples=8)
@given(cut=st.floats(0.01, 0.99), turn=st.floats(0.01, 0.99))
def test_the_parts_sum_to_livetime(pulsed, cut, turn):
    plugin, middle = IXPELike("ixpe", pulsed, phase=phase_of), START_S + cut * EXPOSURE_S
    for key, parts in (
        ("time_ranges", [(START_S, middle), (middle, START_S + EXPOSURE_S)]),
        ("phase_ranges", [(0, turn), (turn, 1)]),
    ):
        total = sum(plugin.subset("part", **{key: part}).dataset.live_times_s for part in parts)
        assert total == pytest.approx(pulsed.detectors[0].live_time_s, rel=1e-9)


@pytest.mark.parametrize("share", [1.0, 0.8])
@pytest.mark.parametrize("dead_time", [False, True])
def test_a_simulation_is_fitted_with_the_dead_time_that_it_has(tmp_path, dead_time, share):
    options = {"good_times": (START_S, START_S + EXPOSURE_S), "exposure": share * EXPOSURE_S}
    options |= {"detectors": [1], "phase": phase_of, "dead_time": dead_time} | UNTAGGED
    data = read_observation(
        write_observation(simulate_observation(pulsar(), rng=4, **options), tmp_path / "a")
    )
    gaps = np.diff(data.detectors[0].events.time)
    assert (gaps.min() > 1.079e-3) == dead_time
    plugin = IXPELike("ixpe", data, phase=phase_of, phase_ranges=(0.1, 0.2))
    assert ("Dead time" in str(plugin)) == dead_time
    model = pulsar(1.0)
    analysis = best_fit(JointLikelihood(model, DataList(plugin)))
    assert abs(pull(analysis, model.src.spectrum.main.Powerlaw.K.TabulatedProfile.K, 10.0)) < 3


@pytest.mark.parametrize("start", START_S + np.spacing(START_S) * np.arange(4))
def test_a_cut_may_miss_the_start_by_one_rounding_step(start):
    slices = LiveTimeSlices(np.array([start]), np.array([start + 10]), np.ones(1))
    kept = slices.within(np.array([[np.nextafter(start, 0), start + 4]]))
    assert kept.live_seconds(start + np.array([0, 3, 10]), None).ravel().tolist() == [3, 1]
