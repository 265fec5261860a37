"""Solar flares and the sunlit glow, added to the events by laws that the package does not know."""

from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model, Uniform_prior
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from threeML import BayesianAnalysis, DataList, JointLikelihood

from benchmarks.studies.telescope import UNTAGGED, nebula
from plugin_tests import altered
from plugin_tests.builders import DEC, RA, point_model, pull, with_added
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    IXPEWarning,
    best_fit,
    check_fit,
    event_probabilities,
    forecast,
    polarization_in_bins,
    polarization_ladder,
    polarization_map,
    polarization_summary,
    quiet_times,
    read_observation,
    results,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.data.good_times import in_intervals, total_length
from threeml_ixpe.data.light_curves import poisson_blocks
from threeml_ixpe.data.solar_system import barycentric_delay_s

STOKES, SHARES, EXPOSURE_S = (0.3, 0.7), (0.5, 1.5, 1.0), 1.5e5


def fitted(data, model=None, **options):
    plugin = IXPELike("ixpe", data, **options)
    return best_fit(JointLikelihood(model or nebula(), DataList(plugin))), plugin


@pytest.fixture(scope="module")
def quiet():
    return simulate_observation(nebula(8e-3), exposure=EXPOSURE_S, rng=1, **UNTAGGED)


@pytest.fixture(scope="module")
def curve(quiet):
    return altered.flare_curve(quiet, np.random.default_rng(2), height=10)


@pytest.fixture(scope="module")
def flaring(quiet, curve):
    return altered.with_solar(quiet, curve, np.random.default_rng(3), STOKES, SHARES)


@pytest.fixture(scope="module")
def analysis(flaring):
    return fitted(flaring)[0]


def sigmas(result):
    return np.hypot(result.q / result.q_error, result.u / result.u_error)


def test_flares_fake_a_polarization_unless_they_are_fitted(flaring, analysis):
    ignored = polarization_summary(fitted(flaring, solar_background=False)[0])["nebula"]
    assert sigmas(ignored) > 6
    assert sigmas(polarization_summary(analysis)["nebula"]) < 3
    model = analysis.likelihood_model
    assert abs(pull(analysis, model.ixpe_solar_q, STOKES[0])) < 3
    assert abs(pull(analysis, model.ixpe_solar_u, STOKES[1])) < 3
    assert not check_fit(analysis).can_bias_polarization


def test_its_light_curve_and_each_units_rate_are_measured(analysis, curve):
    plugin = analysis.data_list["ixpe"]
    seconds = 226e6 + np.arange(EXPOSURE_S)
    true, found = curve(seconds), plugin.dataset.solar.curve.at(seconds)
    assert np.corrcoef(true, found)[0, 1] > 0.95
    table = event_probabilities(plugin)
    counts = np.bincount(table["detector"], table["solar"])[1:]
    expected = 1e-3 * true.sum() * np.pi * (200 / 60) ** 2 * np.array(SHARES)
    np.testing.assert_allclose(counts, expected, rtol=0.1)


def test_it_is_named_and_drawn(analysis):
    assert "flares for" in str(analysis.data_list["ixpe"])
    assert "solar background" in polarization_summary(analysis).added_errors["nebula.main"]
    handles, labels = results.plot_light_curve(analysis).axes[0].get_legend_handles_labels()
    drawn = handles[labels.index("solar")].get_data()[0]
    assert np.nanmax(drawn) > 10 * np.nanmin(drawn)


def test_weighting_flares_beats_cutting_them(flaring, analysis):
    cut = fitted(flaring, time_ranges=quiet_times(flaring, limit=0.7))[0]
    errors = [polarization_summary(own)["nebula"].q_error for own in (analysis, cut)]
    assert errors[0] < 0.97 * errors[1]


def test_a_quiet_observation_pays_nothing(quiet):
    for data in (quiet, replace(quiet, eclipses=altered.eclipses_of(quiet))):
        default, without = (IXPELike("ixpe", data, solar_background=own) for own in (None, False))
        assert list(default.nuisance_parameters) == list(without.nuisance_parameters)
        assert "no flare and no glow found" in str(default)
    np.testing.assert_array_equal(quiet_times(quiet), quiet.detectors[0].good_times)


@pytest.mark.parametrize("has_housekeeping", [False, True])
def test_a_glow_is_found_and_is_zero_in_eclipse(quiet, has_housekeeping):
    data = altered.with_solar(quiet, lambda t: 0.1 * altered.is_sunlit(t), np.random.default_rng(4))
    data = replace(data, eclipses=altered.eclipses_of(data) if has_housekeeping else None)
    solar, seconds = IXPELike("ixpe", data).dataset.solar, 226e6 + np.arange(0.5, EXPOSURE_S, 7)
    assert solar.has_glow and not solar.flare_share
    agreement = np.mean((solar.curve.at(seconds) > 0) == altered.is_sunlit(seconds))
    assert agreement > (0.9999 if has_housekeeping else 0.93)


def test_a_sources_own_changes_are_not_taken_for_flares():
    rng = np.random.default_rng(5)
    source = simulate_observation(
        point_model(norm=0.5), exposure=3e4, background_rate=0, rng=rng, **UNTAGGED
    )
    times = ([0, 0.1, 0.5, 0.6, 0.9, 1], [0, 1e4, 1.05e4, 2e4, 2.2e4, 3e4])
    source = altered.with_times(source, lambda x: np.interp(x, *times), rng)
    sky = simulate_observation(Model(), exposure=3e4, pointing=(RA, DEC), rng=rng, **UNTAGGED)
    data = with_added(source, [unit.events for unit in sky.detectors])
    assert IXPELike("ixpe", data).dataset.solar is None


def test_bins_maps_and_the_ladder_allow_for_it(flaring, analysis):
    for binned in (
        polarization_in_bins(analysis, time=3),
        polarization_in_bins(analysis, energy=2),
    ):
        assert max(map(sigmas, binned["nebula"])) < 3.5
    means = []
    for solar in (None, False):
        table = polarization_map(IXPELike("map", flaring, solar_background=solar), 100).to_table()
        rows = table[table["measured"]]
        weights = rows["u_error"] ** -2
        means.append(np.sum(weights * rows["u"]) / np.sqrt(weights.sum()))
    assert abs(means[0]) < 3 < 5 < means[1]
    ladder = polarization_ladder(flaring, nebula(), radius=120)
    assert sigmas(ladder["spatial"]) < 3 < 5 < sigmas(ladder["mle"])


def test_a_forecast_allows_for_it():
    options = {"exposure": 1e5, "detectors": [1], "psf": "round"}
    plain, lit = (forecast(nebula(), solar_rate=rate, **options)["nebula"] for rate in (0, 5e-3))
    assert 1.1 < lit.q_error / plain.q_error < 1.8


def test_the_simulator_and_replicas_draw_it():
    data = simulate_observation(
        nebula(8e-3),
        exposure=5e4,
        solar_rate={1: 1e-3, 2: 5e-3, 3: 3e-3},
        solar_light_curve=lambda time: 1 + 20 * (np.abs(time - 226.03e6) < 2000),
        solar_stokes=(-0.6, 0.0),
        rng=6,
        **UNTAGGED,
    )
    analysis, plugin = fitted(data)
    assert abs(pull(analysis, analysis.likelihood_model.ixpe_solar_q, -0.6)) < 3
    rates = plugin.dataset.mean_solar_rates() * 3600
    np.testing.assert_allclose(rates, [1e-3, 5e-3, 3e-3], rtol=0.12)
    real, drawn = (
        own.dataset.selected.events for own in (plugin, plugin.get_simulated_dataset(rng=7))
    )
    for during in (data.eclipses, 226.03e6 + np.array([[-2e3, 2e3]])):
        counts = [in_intervals(events.time, during).sum() for events in (real, drawn)]
        assert counts[0] == pytest.approx(counts[1], abs=4 * np.sqrt(sum(counts)))


def test_a_released_script_with_48_walkers_still_starts():
    data = simulate_observation(point_model(), exposure=2e4, solar_rate=2e-3, psf="round", rng=8)
    model, plugin = point_model(q=0.1, u=0.1), IXPELike("ixpe", data)
    for parameter in model.src.spectrum.main.Powerlaw.free_parameters.values():
        parameter.set_uninformative_prior(Uniform_prior)
    bayes = BayesianAnalysis(model, DataList(plugin))
    assert {"solar", "particles"} <= plugin.expected_counts().keys()
    bayes.set_sampler("emcee")
    bayes.sampler.setup(n_walkers=48, n_burn_in=1, n_iterations=2, seed=1)
    np.random.seed(1)  # noqa: NPY002 - 3ML scatters its walkers with the global generator
    bayes.sample(quiet=True)
    assert np.isfinite(bayes.results.log_probability).all()


def test_quiet_times_serve_an_aperture_and_other_tools(flaring, curve, tmp_path):
    quiet = quiet_times(flaring, tmp_path / "quiet.gti", limit=0.7)
    seconds = 226e6 + np.arange(EXPOSURE_S)
    is_kept = in_intervals(seconds, quiet)
    assert curve(seconds)[is_kept].mean() < 0.3 < 3 < curve(seconds)[~is_kept].mean()
    table = fits.getdata(tmp_path / "quiet.gti", "GTI")
    np.testing.assert_array_equal(np.c_[table["START"], table["STOP"]], quiet)
    options = {"radius": 120, "background": (150, 230), "polarized_background": False}
    whole, cut = (
        Aperture(flaring, time_ranges=ranges, **options).mle()
        for ranges in (None, tmp_path / "quiet.gti")
    )
    assert sigmas(cut) < 3 < 5 < sigmas(whole)
    dark = quiet_times(replace(flaring, eclipses=altered.eclipses_of(flaring)), limit=0)
    assert not altered.is_sunlit(dark.mean(axis=1)).any()
    assert total_length(dark) / EXPOSURE_S == pytest.approx(0.37, abs=0.02)
    with pytest.raises(IXPEError, match="already exists"):
        quiet_times(flaring, tmp_path / "quiet.gti")
    with pytest.raises(IXPEError, match="limit is a share"):
        quiet_times(flaring, limit=-1)


def write_housekeeping(path, start, stop):
    """In the archive's layout: a row every 4 s, with all four combinations of signs."""
    time = np.arange(start, stop, 4.0)
    lit = altered.is_sunlit(time)
    state = (time // 500 % 3).astype(int)
    to_sun = np.where(lit, np.array([5.0, 5.0, -5.0])[state], -5.0)
    to_eclipse = np.where(lit, np.array([5.0, -5.0, -5.0])[state], 5.0)
    columns = {"TIME": time, "ADSEC2ECL": to_eclipse, "ADSEC2SUN": to_sun}
    made = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU.from_columns(made, name="HK")]).writeto(path)


@pytest.mark.parametrize("barycentred", [False, True])
def test_eclipses_are_read_from_each_segments_housekeeping(tmp_path, barycentred):
    data = simulate_observation(point_model(), exposure=3e4, detectors=[2], rng=9)
    data = altered.each_unit(data, lambda unit: replace(unit, barycentred=barycentred))
    folder = write_observation(replace(data, obs_id="01002699"), tmp_path / "obs")
    middle = altered.ORBIT_S * (226.015e6 // altered.ORBIT_S)
    write_housekeeping(folder / "hk/ixpe01002601_all_adc_0110_v02.fits.gz", 225.99e6, middle)
    write_housekeeping(folder / "hk/ixpe01002602_all_adc_0110_v01.fits", middle, 226.04e6)
    read = read_observation(folder)
    expected = altered.eclipses_of(data)
    expected += barycentred * barycentric_delay_s(expected, data.target_deg)
    nearest = np.abs(read.eclipses[:, None, 0] - expected[:, 0]).argmin(axis=0)
    np.testing.assert_allclose(read.eclipses[nearest], expected, rtol=0, atol=4.1)
    again = read_observation(write_observation(read, tmp_path / "again"))
    np.testing.assert_array_equal(again.eclipses, read.eclipses)


def test_a_damaged_housekeeping_file_is_named(tmp_path):
    data = simulate_observation(point_model(), exposure=1e3, detectors=[1], rng=9)
    folder = write_observation(data, tmp_path / "obs")
    fits.PrimaryHDU().writeto(folder / "hk/ixpesimulated_all_adc_0110_v01.fits")
    with pytest.warns(IXPEWarning, match="adc_0110_v01.fits has no HK table"):
        assert read_observation(folder).eclipses is None


@given(seed=st.integers(0, 10**6), step=st.integers(20, 180), height=st.floats(2, 50))
def test_blocks_find_a_step_whatever_the_exposure(seed, step, height):
    rng = np.random.default_rng(seed)
    expected = rng.uniform(50, 500, 200) * (rng.random(200) > 0.2)
    counts = rng.poisson(expected * np.where(np.arange(200) < step, 1, height)) * 1.0
    blocks = poisson_blocks(counts, expected, 14.0)
    np.testing.assert_array_equal(blocks[expected > 0], (np.arange(200) >= step)[expected > 0])
