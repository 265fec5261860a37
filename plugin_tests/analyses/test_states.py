"""Bins of a source whose spectrum changes: fluxes, freed parameters, states and unions."""

from functools import cache

import numpy as np
import pytest
from astromodels import Model, PointSource, Powerlaw, TbAbs
from threeML import DataList, JointLikelihood

from plugin_tests.builders import DEC, RA, point_model
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    best_fit,
    polarization_in_bins,
    results,
    simulate_observation,
    steady_rotation,
    stokes,
)

START_S, LENGTH_S = 2e8, 2e4
# Each epoch's norm, index, column and q: soft and bright, hard, soft again, and absorbed.
EPOCHS = [(0.6, -2.7, 0, 0.0), (0.12, -1.8, 0, 0.3), (0.6, -2.7, 0, 0.0), (0.25, -1.8, 4, 0.3)]
SPANS = START_S + 3 * LENGTH_S * np.arange(4)[:, None] + [0, LENGTH_S]
INDEX = "src.spectrum.main.Powerlaw.index"


def spectrum_of(norm, index, column):
    return TbAbs(NH=max(column, 1e-4)) * Powerlaw(K=norm, index=index)


def true_flux(epoch, low=2, high=8):
    energies = np.linspace(low, high, 2000)
    return np.trapezoid(spectrum_of(*epoch[:3])(energies) * energies, energies) * 1.602177e-9


@cache
def observed(number):
    epoch = EPOCHS[number]
    source = PointSource("src", RA, DEC, spectrum_of(*epoch[:3]), polarization=stokes(epoch[3]))
    options = {"good_times": SPANS[number], "detectors": [1], "psf": "round", "rng": number}
    return simulate_observation(Model(source), **options)


@pytest.fixture(scope="module")
def campaign():
    plugins = [IXPELike(f"epoch{number}", observed(number)) for number in range(len(EPOCHS))]
    with pytest.warns(UserWarning, match="does not describe the spectrum"):
        return best_fit(JointLikelihood(point_model(), DataList(*plugins)))


def test_each_bins_flux_is_right_though_its_spectrum_is_not_the_mean(campaign):
    for result, epoch in zip(
        polarization_in_bins(campaign, time=SPANS)["src"], EPOCHS, strict=True
    ):
        assert abs(result.flux - true_flux(epoch)) < 3 * result.flux_error < 0.08 * result.flux


def test_a_freed_parameter_is_in_the_results_the_table_and_the_figure(campaign):
    binned = polarization_in_bins(campaign, time=SPANS[:2], free=INDEX)
    table = binned.to_table()
    assert (np.abs(table["index"] - [-2.7, -1.8]) < 3 * table["index_error"]).all()
    assert (table["index_error"] < 0.06).all() and "index" in str(binned).splitlines()[0]
    assert binned["src"][1].parameters["index"].value == table["index"][1]
    panel = results.plot_polarization_bins(binned).axes[0].child_axes[-1]
    assert panel.get_ylabel() == "index"
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), table["index"])


def test_states_are_sorted_by_hardness_and_by_intensity(campaign):
    binned = polarization_in_bins(campaign, hardness=2)
    soft, hard = binned["src"]
    middles = binned.intervals[0].mean(axis=1)
    assert set(np.searchsorted(SPANS[:, 0], middles) - 1) <= {0, 2}
    assert abs(soft.q) < 3 * soft.q_error and hard.q > 0.15 and binned.constancy().p_value < 1e-3
    assert 0.7 < soft.q_error / hard.q_error < 1.6 and "hardness_low" in binned.to_table().colnames
    faint, bright = polarization_in_bins(campaign, intensity=[0, 1.2, 100])["src"]
    assert abs(faint.q - 0.3) < 3 * faint.q_error and abs(bright.q) < 3 * bright.q_error
    points = results.plot_hardness(campaign).axes[1].lines[0]
    assert np.median(points.get_xdata()[points.get_ydata() > 1.2]) < binned.bins[1, 0]
    assert results.plot_polarization_bins(binned).axes[1].get_xlabel().startswith("Hardness")


def test_selecting_on_noise_leaves_a_steady_polarization_unbiased():
    truth = point_model(norm=0.1, q=0.4)
    data = simulate_observation(truth, exposure=3e5, detectors=[1], psf="round", rng=1)
    analysis = best_fit(JointLikelihood(point_model(), DataList(IXPELike("ixpe", data))))
    for result in polarization_in_bins(analysis, hardness=2)["src"]:
        assert abs(result.q - 0.4) < 3 * result.q_error < 0.06


def test_unions_of_intervals_and_energy_crossed_with_them(campaign):
    unions = [SPANS[[0, 2]].tolist(), tuple(SPANS[1])]
    binned = polarization_in_bins(campaign, time=unions, energy=[2, 4, 8])
    for band in ((2, 4), (4, 8)):
        soft, hard = binned["src {}-{} keV".format(*band)]
        for result, numbers in ((soft, (0, 2)), (hard, (1,))):
            # The same events by another estimator, which shares their noise.
            others = [Aperture(observed(n), energy_range=band, radius=150).mle() for n in numbers]
            # The two weigh the events a little differently, by some tenth of the variance.
            noise = np.sqrt(0.1) * result.q_error
            assert abs(result.q - np.mean([own.q for own in others])) < 3 * noise
        assert soft.flux == pytest.approx(true_flux(EPOCHS[0], *band), rel=0.05)
    # The first bin's span holds the second, but they share no event.
    assert binned.constancy("src 2-4 keV").dof == 2 and "(2 parts)" in str(binned)
    for options in ({"hardness": [2, 1]}, {"time": 2, "phase": 2}, {"energy": 2, "weight": 2}):
        with pytest.raises(IXPEError, match=r"rising edges|exactly one"):
            polarization_in_bins(campaign, **options)


def test_a_rotating_angle_is_drawn_unwrapped_with_its_weaker_bins():
    truth = point_model(
        norm=0.1, polarization=steady_rotation(0.1, 0, 360, variable="time", reference=START_S)
    )
    data = simulate_observation(truth, good_times=(START_S, START_S + 86400), psf="round", rng=1)
    plugin = IXPELike("ixpe", data)
    plugin.set_model(truth)
    binned = polarization_in_bins(plugin, time=8)
    assert 0 < sum(result.detected for result in binned["src"]) < 8
    panel = results.plot_polarization_bins(binned).axes[1]
    days, angles = np.concatenate([own[0].get_xydata() for own in panel.containers]).T
    assert len(days) >= 6 and np.polyfit(days, angles, 1)[0] == pytest.approx(360, abs=50)
    curve = panel.lines[-1]
    assert np.abs(np.interp(days, *curve.get_data()) - angles).max() < 45
