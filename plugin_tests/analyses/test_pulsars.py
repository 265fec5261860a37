"""From events to a spin, and from bins of phase to a geometry."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from threeML import DataList, JointLikelihood

from benchmarks.studies import pulsars
from benchmarks.studies.pulsars import GEOMETRY, SPIN, drawn_bins, pulsar
from threeml_ixpe import (
    Ephemeris,
    IXPEError,
    IXPELike,
    IXPEWarning,
    barycenter,
    best_fit,
    find_ephemeris,
    fit_rotating_vector,
    polarization_in_bins,
    polarization_summary,
    rotating_vector,
    simulate_observation,
    stokes,
)
from threeml_ixpe.data.periodicity import Grid
from threeml_ixpe.data.solar_system import barycentric_delay_s

GOOD_TIMES = 226e6 + 5796 * np.arange(12)[:, None] + [0, 3500]
TIMES = GOOD_TIMES.ravel()
ORBIT = "BINARY BT\nPB 1.7\nA1 13.2\nECC 0.1\nOM 40\nT0 60369.3\n"


def observe(model, phase=SPIN, rng=0):
    return simulate_observation(model, good_times=GOOD_TIMES, phase=phase, detectors=[1], rng=rng)


def largest_miss(found, truth, times=TIMES):
    return np.abs((found(times) - truth(times) + 0.5) % 1 - 0.5).max()


def test_the_powers_are_stingrays():
    from stingray.pulse.pulsar import z_n

    times = np.random.default_rng(0).uniform(-1e4, 1e4, 500)
    grid = Grid(times, np.ones(500), (3, 3.1), (0, 0), 3)
    turns = (3.05 * times + 1e-9 * times**2) % 1
    assert np.sum(np.abs(grid.moments(3.05, 2e-9, 3)) ** 2) == pytest.approx(
        z_n(turns, 3, "events")
    )
    frequencies, powers = replace(grid, frequencies=(3, 3.01), harmonics=1).scan(int)[1]
    exact = [z_n(frequency * times % 1, 1, "events") for frequency in frequencies]
    assert np.corrcoef(powers, exact)[0, 1] > 0.99


def test_a_wide_search_finds_the_spin_and_not_its_half(tmp_path):
    found = find_ephemeris(observe(pulsar(0.01, 0.5)), (3, 8))
    search, middle = found.search, found.epoch - 226e6
    assert search.frequency == pytest.approx(7.3 - 4e-11 * middle, abs=3 * search.frequency_error)
    assert search.derivative == pytest.approx(-4e-11, abs=3 * search.derivative_error)
    assert largest_miss(found, SPIN) < 0.1 and search.significance > 10 and "Z_1^2" in str(search)
    assert largest_miss(Ephemeris.from_par(found.write_par(tmp_path / "p.par")), found) < 1e-6
    assert len(search.plot().axes) == 2
    pyplot.close("all")


@pytest.mark.parametrize("spin", ["", "F0 0.5\nPEPOCH 60000\n"])
def test_a_binary_on_the_spacecrafts_clock(tmp_path, spin):
    (tmp_path / "true.par").write_text(f"F0 0.8\nF1 3e-11\nPEPOCH 60370\n{ORBIT}")
    (tmp_path / "start.par").write_text(spin + ORBIT)
    truth = Ephemeris.from_par(tmp_path / "true.par")
    place = pulsars.RA, pulsars.DEC
    data = observe(pulsar(0.03, 0.5), lambda time: truth(time + barycentric_delay_s(time, place)))
    data = replace(data, detectors=(replace(data.detectors[0], barycentred=False),))
    found = find_ephemeris(data, (0.7, 0.85), tmp_path / "start.par")
    assert largest_miss(found, truth, barycenter(data).detectors[0].good_times) < 0.06
    assert found.orbit == truth.orbit and found.epoch_mjd == (60000 if spin else None)
    phases = IXPELike("ixpe", data, phase=found, radius=60).dataset.selected.events.phase
    assert np.mean(np.cos(2 * np.pi * phases)) > 0.2


@pytest.fixture(scope="module")
def bright():
    return observe(pulsar(0.03, 0.5))


# A step of 2e-5 Hz in the middle of T = 67,256 s leaves a ramp; less its best parabola, that
# spans a fifteenth of the step times T.
@pytest.mark.parametrize(
    "terms, words",
    [
        ("F0 7.3\nPEPOCH 60370\nGLEP_1 60370.13\nGLF0_1 2e-5", r"GLF0_1.*by 0\.0(89|9) cycles"),
        ("F0 7.3\nPEPOCH 60370\nF1 0\nF2 1e-13", r"F2.*by 0\.5\d? cycles"),
        ("BINARY ELL1\nPB 900\nA1 1e-3\nTASC 60370\nEPS1DOT 1e-9", "EPS1DOT.*may smear"),
    ],
)
def test_terms_that_the_search_leaves_out_are_named(tmp_path, bright, terms, words):
    (tmp_path / "start.par").write_text(terms)
    with pytest.warns(IXPEWarning, match=words):
        find_ephemeris(bright, (7.29, 7.31), tmp_path / "start.par")


def test_an_earlier_glitch_is_only_another_frequency(tmp_path, bright):
    (tmp_path / "start.par").write_text("F0 7.3\nF2 1e-21\nPEPOCH 60370\nGLEP_1 60300\nGLF0_1 2e-5")
    assert largest_miss(find_ephemeris(bright, (7.29, 7.31), tmp_path / "start.par"), SPIN) < 0.1


def test_no_detection_is_an_answer():
    with pytest.warns(IXPEWarning, match=r"No pulsation is detected.*amplitude is below 1\d\.\d%"):
        assert find_ephemeris(observe(pulsar(0.02, 0)), (0.1, 1)) is None


def test_flickering_is_no_pulse():
    rng = np.random.default_rng(0)
    shots = rng.uniform(-3e4, 3e4, 3000)
    times = np.repeat(shots, 6) + rng.exponential(0.3, 18000)
    grid = Grid(times, np.ones(len(times)), (0.2, 0.25), (0, 0), 1)
    best = max(map(grid.refined, grid.scan(int)[0]))
    assert best.noise > 4 and grid.log_false_alarm(best.score) > np.log(0.01)


def test_false_alarms_and_errors_over_many_draws():
    draws = list(map(np.random.default_rng, range(100)))
    chances = np.array([pulsars.noise(rng)["chance"] for rng in draws])
    for level in (0.3, 0.03):
        low, high = stats.binom.interval(0.999, len(draws), level)
        assert low / 2 <= np.sum(chances < level) <= high
    pulls = np.array([list(pulsars.errors(rng).values()) for rng in draws[:60]])
    assert np.abs(pulls.mean(axis=0)).max() < 0.45 and np.abs(pulls.std(axis=0) - 1).max() < 0.3


def test_weights_beat_every_aperture():
    powers = pulsars.exposure(np.random.default_rng(0))
    assert powers.pop("background") > 10 and powers.pop("weighted") > 1.1 * max(powers.values())


def test_bad_searches_are_named():
    data = observe(pulsar(0.01, 0.5))
    plugin = IXPELike("ixpe", data, phase=SPIN)
    plugin.set_model(pulsar(0.01, 0.5))
    with pytest.raises(IXPEError, match="already follows"):
        find_ephemeris(plugin, (7, 8))
    plugin.set_model(pulsar(0.01, 0))
    for frequency, options, message in [
        ((8, 7), {}, "rising"),
        (7.3, {}, "rising"),
        ((1, np.inf), {}, "rising"),
        ((1e-5, 1), {}, "under 10 cycles"),
        ((1, 1e6), {}, "the limit is"),
        ((7, 8), {"harmonics": 0}, "from 1 to"),
        ((7, 8), {"start": 7.3}, "start must be"),
        ((7, 8), {"source": "nebula"}, "Name the pulsar"),
    ]:
        with pytest.raises(IXPEError, match=message):
            find_ephemeris(plugin, frequency, **options)


@pytest.mark.parametrize("steady", [(0, 0), (0.05, -0.08)])
def test_exact_bins_give_their_geometry(steady):
    binned, degrees = drawn_bins(np.random.default_rng(0), 2e-4, steady)
    fit = fit_rotating_vector(binned, unpulsed=any(steady))
    for own, truth in zip(fit.parameters.values(), [*GEOMETRY.values(), *steady], strict=False):
        assert own.value == pytest.approx(truth, abs=3.5 * own.error) and own.error < 0.02 * abs(
            truth
        )
    np.testing.assert_allclose(fit.degrees, degrees, atol=3e-3)
    line = fit.plot().axes[1].lines[-1]
    assert np.interp(0.8, *line.get_data()) == pytest.approx(-50, abs=1) and fit.p_value > 0.01
    assert len(fit.to_table()) == (6 if any(steady) else 4)
    if any(steady):
        assert fit_rotating_vector(binned).p_value < 1e-10
    pyplot.close("all")


def test_bins_of_events_agree_with_the_unbinned_fit():
    data = observe(pulsar(1.0, 0.4, rotating_vector(0.4, **GEOMETRY)))
    plugin = IXPELike("ixpe", data, phase=SPIN, radius=100)
    analysis = best_fit(JointLikelihood(pulsar(0.1, 0, stokes()), DataList(plugin)))
    fit = fit_rotating_vector(polarization_in_bins(analysis, phase=10))
    model = pulsar(0.1, 0.4, rotating_vector())
    unbinned = polarization_summary(best_fit(JointLikelihood(model, DataList(plugin))))["pulsar"]
    for name, own in fit.parameters.items():
        other = unbinned.parameters[name]
        assert own.value == pytest.approx(other.value, abs=own.error)
        assert own.error == pytest.approx(np.ptp(other.interval) / 2, 0.25)


def test_a_geometry_needs_polarization_and_bins():
    rng = np.random.default_rng(0)
    with pytest.warns(IXPEWarning, match="fit to noise"):
        assert np.isnan(fit_rotating_vector(drawn_bins(rng, 0.5)[0]).parameters["obliquity"].error)
    with pytest.raises(IXPEError, match="more than 6 bins"):
        fit_rotating_vector(drawn_bins(rng, count=6)[0], unpulsed=True)
    with pytest.raises(IXPEError, match="plain bins"):
        fit_rotating_vector(replace(drawn_bins(rng)[0], variable="time"))
