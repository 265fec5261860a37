"""Ephemerides, phase ranges and the live time in each phase."""

from fractions import Fraction

import numpy as np
import pytest
from astropy.time import Time
from astropy.units import cycle
from hypothesis import given
from hypothesis import strategies as st

from plugin_tests.builders import (
    point_model,
)
from threeml_ixpe import (
    Ephemeris,
    IXPEError,
    IXPELike,
    IXPEWarning,
    simulate_observation,
)
from threeml_ixpe.data.ranges import as_phase_ranges
from threeml_ixpe.data.slices import (
    slices_of_gti,
    with_event_phases,
    with_phase_function,
)
from threeml_ixpe.simulation.observation import DEFAULT_START_S as T0

SPIN = Ephemeris(29.6, [-3.7e-10], epoch=T0 - 1e7)
ORBITS = T0 + np.array([[0, 3000], [5500, 8500], [11000, 14000], [16500, 17500]])


@given(years=st.floats(-10, 10), frequency=st.floats(0.01, 716), seed=st.integers(0, 100))
def test_an_ephemeris_is_exact_over_years(years, frequency, seed):
    epoch = T0 + years * 3.15e7
    times = T0 + np.random.default_rng(seed).uniform(0, 3e6, 5)
    found = Ephemeris(frequency, [-3.7e-10, 1.1e-20], epoch=epoch, phase=0.3)(times)
    for time, phase in zip(times, found, strict=True):
        dt = Fraction(time) - Fraction(epoch)
        exact = (
            Fraction(0.3)
            + Fraction(frequency) * dt
            + Fraction(-3.7e-10) * dt**2 / 2
            + Fraction(1.1e-20) * dt**3 / 6
        )
        assert abs((phase - float(exact % 1) + 0.5) % 1 - 0.5) < 1e-7


def test_an_epoch_may_be_a_date():
    seconds = (60370 - 57754) * 86400 - 69.184
    for date in (60370.0, "60370", Time(60370, format="mjd", scale="tdb")):
        assert Ephemeris(30.0, epoch_mjd=date)(seconds + 0.01) == pytest.approx(0.3, abs=1e-5)
    with pytest.raises(IXPEError, match="not a modern MJD"):
        Ephemeris(30.0, epoch_mjd=T0)


def test_an_ephemeris_warns_of_times_that_are_not_barycentred():
    with pytest.warns(IXPEWarning, match="not barycentred"):
        IXPELike("ixpe", simulate_observation(point_model(), exposure=1e3, rng=1), phase=SPIN)


@given(
    period=st.sampled_from([0.03371237, 7.31773, 700.0, 5500.0, 4e4, 3e6, -900.0]),
    start=st.floats(0, 1),
    wraps=st.booleans(),
)
def test_the_exposure_of_each_phase_equals_a_brute_force_count(period, start, wraps):
    def phase(time):
        cycles = start + (time - T0) / period
        return cycles % 1 if wraps else cycles

    edges, time_edges = np.linspace(0, 1, 8), T0 + np.array([0, 7000, 17500])
    found = with_phase_function(slices_of_gti(ORBITS, 9e3), phase).live_seconds(time_edges, edges)
    times = np.concatenate([np.arange(a + 0.005, b, 0.01) for a, b in ORBITS])
    expected = np.histogram2d(times, phase(times) % 1, [time_edges, edges])[0] * 0.009
    np.testing.assert_allclose(found, expected, atol=0.5)


@pytest.mark.parametrize("period", [0.0337, 900.0, 5500.0, 4e4])
def test_a_phase_column_gives_the_exposure_that_its_function_does(period):
    times = np.concatenate([np.random.default_rng(0).uniform(a, b, 3000) for a, b in ORBITS])
    live_slices, edges = slices_of_gti(ORBITS, 9e3), np.linspace(0, 1, 11)
    expected = with_phase_function(live_slices, lambda t: t / period).live_seconds(None, edges)
    found = with_event_phases(live_slices, times, times / period % 1).live_seconds(None, edges)
    np.testing.assert_allclose(found, expected, atol=0.5)


def test_phase_ranges_may_wrap_and_overlap():
    for ranges in (
        (0.9, 0.1),
        (0.9, 0.1) * cycle,
        (0.9, 1.1),
        (-0.1, 0.1),
        [(0.9, 1.0), (0, 0.05), (0.02, 0.1)],
    ):
        np.testing.assert_allclose(as_phase_ranges(ranges), [[0, 0.1], [0.9, 1]])
    with pytest.raises(IXPEError, match="at most 1 cycle"):
        as_phase_ranges((10, 90))
