"""`polarization_in_bins`."""

import re
from dataclasses import replace

import numpy as np
import pytest
from astromodels import (
    Constant,
    Gaussian,
    Line,
    Model,
    PointSource,
    SpectralComponent,
    StokesPolarization,
    TbAbs,
)
from threeML import DataList, JointLikelihood

from plugin_tests.builders import DEC, RA, add_variable, newton, point_model, powerlaw
from threeml_ixpe import (
    IXPEError,
    IXPELike,
    IXPEWarning,
    best_fit,
    polarization_in_bins,
    polarization_summary,
    simulate_observation,
    steady_rotation,
    stokes,
    tabulated_profile,
)

SMALL = {"detectors": [1], "misclassification": None}
START = 226e6


def assert_near(result, q, u):
    assert result.q == pytest.approx(q, abs=3.5 * result.q_error) and result.q_error < 0.08
    assert result.u == pytest.approx(u, abs=3.5 * result.u_error)


def test_one_bin_is_the_whole_fit(analysis):
    whole, binned = polarization_summary(analysis), polarization_in_bins(analysis, time=1)
    for name, result in whole.items():
        (one,) = binned[name]
        assert (one.q, one.u) == pytest.approx((result.q, result.u), abs=0.05 * result.q_error)
        assert one.q_error == pytest.approx(result.q_error, rel=0.01)
    table = binned.to_table()
    assert table.colnames[:3] == ["component", "time_low", "time_high"]
    assert (table["time_high"][1], table["q"][1]) == (START + 50e3, binned["other"][0].q)


def test_energy_bins_follow_a_slope_even_when_narrow():
    def model(polarization):
        spectrum = TbAbs(NH=2) * powerlaw(0.6)
        return Model(PointSource("src", RA, DEC, spectrum, polarization=polarization))

    truth = model(StokesPolarization(Q=Line(a=-0.5, b=0.15), U=Constant(k=0.2)))
    plugin = IXPELike("ixpe", simulate_observation(truth, rng=1, **SMALL), radius=80)
    newton(model(stokes()), plugin)
    binned = polarization_in_bins(plugin, energy=[(2.4, 2.6), (4, 4.08), (5.5, 6.5)])
    np.testing.assert_allclose(binned.bins[2], [5.48, 6.48])
    for result, energy in zip(binned["src"], (2.55, 4.04, 5.9), strict=True):
        assert_near(result, -0.5 + 0.15 * energy, 0.2)


def test_phase_bins_follow_a_turning_angle_across_two_observations():
    truth = point_model(norm=0.1, polarization=steady_rotation(0.5, 0, 180))
    plugins = [
        IXPELike(
            name,
            simulate_observation(truth, phase=lambda time: time / 3, rng=seed, **SMALL),
            phase="PHASE",
            radius=80,
        )
        for seed, name in enumerate("ab")
    ]
    likelihood, bins = newton(point_model(), *plugins), [(0.9, 0.1), (0.15, 0.35)]
    both, smeared = polarization_in_bins(likelihood, phase=bins)["src"], 0.5 * np.sinc(0.2)
    assert_near(both[0], smeared, 0)
    assert_near(both[1], 0, smeared)
    alone = polarization_in_bins(plugins[0], phase=bins[:1])["src"][0]
    assert alone.q_error / both[0].q_error == pytest.approx(np.sqrt(2), rel=0.05)


def test_a_source_is_measured_whole_or_by_component():
    parts = [
        SpectralComponent("bright", powerlaw(0.15), stokes(0.4, 0)),
        SpectralComponent("faint", powerlaw(0.05), stokes(0, -0.8)),
    ]
    model = Model(PointSource("src", RA, DEC, components=parts))
    plugin = IXPELike("ixpe", simulate_observation(model, rng=2, **SMALL), radius=80)
    plugin.set_model(model)
    assert_near(polarization_in_bins(plugin, energy=1)["src"][0], 0.3, -0.2)
    alone = polarization_in_bins(plugin, energy=1, components="src.faint")
    assert list(alone) == ["src.faint"]
    assert_near(alone["src"][0], 0, -0.8)


def test_a_warning_from_the_fits_of_bins_comes_once_and_names_them():
    model = point_model(norm=0.1)
    time = add_variable(model, "time")
    curve = tabulated_profile(START + np.array([0, 4999, 5000, 2e4]), [1, 1, 0, 0], variable="time")
    model.link(model.src.spectrum.main.Powerlaw.K, time, curve + 1e-12)
    data = simulate_observation(model, exposure=2e4, rng=1, **SMALL)
    analysis = newton(point_model(), IXPELike("ixpe", data, radius=60))
    with pytest.warns(IXPEWarning) as caught:
        polarization_in_bins(analysis, time=4)
    texts = [str(own.message) for own in caught if own.category is IXPEWarning]
    named = [start for text in texts for start in re.findall(r"time (\d+)-", text)]
    assert len(texts) < 3 and sorted(named) == ["226005000", "226010000", "226015000"]


def test_an_empty_bin_is_reported_and_the_rest_go_on(analysis):
    bins, index = START + np.array([[-9e3, -1e3], [0, 20e3]]), "src.spectrum.main.Powerlaw.index"
    with pytest.warns(IXPEWarning, match="Nothing to fit"):
        binned = polarization_in_bins(analysis, time=bins, components="src", free=index)
    assert np.isnan(binned["src"][0].q) and "Nothing to fit" in str(binned)
    assert_near(binned["src"][1], 0.3, -0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"phase": 2, "time": 2}, "exactly one"),
        ({"energy": [1, 4]}, "beyond the plugin's 2-8 keV"),
        ({"energy": [4, 3, 8]}, "rising edges"),
        ({"energy": 0}, "positive whole number"),
        ({"time": [0, 100]}, "mission seconds"),
        ({"phase": 2, "components": "pulsar"}, "no source or component"),
        ({"phase": 2, "free": "src.index"}, "not a parameter"),
    ],
)
def test_bad_input(analysis, options, message):
    with pytest.raises(IXPEError, match=message):
        polarization_in_bins(analysis, **options)


def test_a_line_fades_with_its_continuum():
    def model():
        line = Gaussian(F=0.02, mu=6.5, sigma=0.3)
        line.mu.fix = line.sigma.fix = True
        return Model(PointSource("src", RA, DEC, powerlaw(0.1) + line, polarization=stokes()))

    data = simulate_observation(model(), exposure=6e4, rng=1, **SMALL)
    (unit,) = data.detectors
    is_kept = (unit.events.time < START + 3e4) | (np.arange(len(unit.events)) % 4 == 0)
    data = replace(data, detectors=(replace(unit, events=unit.events.take(is_kept)),))
    analysis = best_fit(JointLikelihood(model(), DataList(IXPELike("ixpe", data))))
    bright, faint = polarization_in_bins(analysis, time=2)["src"]
    assert faint.flux == pytest.approx(bright.flux / 4, abs=3.5 * faint.flux_error)
