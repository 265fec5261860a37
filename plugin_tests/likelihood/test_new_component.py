"""A background that the package does not know is fitted, simulated and plotted."""

import numpy as np
import pytest
from threeML import DataList, JointLikelihood

from plugin_tests.builders import error_of, point_model, pull, stokes_parameters, with_added
from threeml_ixpe import IXPELike, best_fit, check_fit, simulate_observation
from threeml_ixpe.likelihood.components.background import Background, PhotonBackground
from threeml_ixpe.results import plot_light_curve, plot_radial_profile, plot_spectrum

PERIOD_S, WIDTH_ARCSEC, STRAY_RATE = 5800.0, 300.0, 0.04
SMALL = {"exposure": 2.9e4, "detectors": [1], "misclassification": None, "particle_rate": 0}


class StrayLight(Background):
    """Brighter toward the east, and once an orbit."""

    name, key, variable = "stray light", "stray", "time"

    def pattern(self, east, north):
        return 0.5 + 0.5 * np.tanh(2 * east / WIDTH_ARCSEC)

    def light_curve(self, values, times):
        return 1 + np.sin(2 * np.pi * times / PERIOD_S)


class WithStrayLight(IXPELike):
    _background_kinds = (PhotonBackground, StrayLight)


def with_stray_light(data, rng):
    """Add it by thinning a flat, steady background."""
    dark = point_model(norm=1e-20)
    flat = simulate_observation(dark, background_rate=2 * STRAY_RATE, rng=rng, **SMALL)
    events = flat.detectors[0].events
    chance = (1 + np.tanh(events.east / 150)) * (1 + np.sin(events.time * 2 * np.pi / 5800)) / 4
    return with_added(data, [events.take(rng.random(len(events)) < chance)])


def fitted(plugin):
    return best_fit(JointLikelihood(point_model(), DataList(plugin)))


@pytest.fixture(scope="module")
def analysis():
    rng = np.random.default_rng(1)
    plain = simulate_observation(
        point_model(norm=0.05, q=0.3), background_rate=5e-3, rng=rng, **SMALL
    )
    return fitted(WithStrayLight("ixpe", with_stray_light(plain, rng)))


def assert_truth(analysis):
    model, (name,) = analysis.likelihood_model, analysis.data_list.keys()
    for parameter, truth in (
        (model[f"{name}_stray_log_rate_du1"], np.log10(STRAY_RATE)),
        (model[f"{name}_bkg_log_rate_du1"], np.log10(5e-3)),
        (model.src.spectrum.main.Powerlaw.K, 0.05),
        (stokes_parameters(model.src)[0], 0.3),
    ):
        assert abs(pull(analysis, parameter, truth)) < 3.5


def test_it_is_fitted(analysis):
    assert_truth(analysis)
    assert error_of(analysis, analysis.likelihood_model.ixpe_stray_log_rate_du1) < 0.01
    plugin = analysis.data_list["ixpe"]
    counts = plugin.expected_counts()
    assert list(counts) == ["src.main", "background", "stray light"]
    assert sum(counts.values()) == pytest.approx(plugin.get_number_of_data_points(), abs=1)
    assert check_fit(analysis).passed


def test_it_is_simulated(analysis):
    plugin = analysis.data_list["ixpe"]
    replica = plugin.get_simulated_dataset("replica", rng=2)
    real, drawn = (own.dataset.selected.events for own in (plugin, replica))
    for moment in (lambda e: e.east / 100, lambda e: np.sin(2 * np.pi * e.time / PERIOD_S)):
        error = moment(real).std() * np.sqrt(2 / len(real))
        assert moment(drawn).mean() == pytest.approx(moment(real).mean(), abs=3.5 * error)
        assert moment(drawn).mean() > 20 * error
    assert_truth(fitted(replica))


@pytest.mark.parametrize("plot", [plot_light_curve, plot_radial_profile, plot_spectrum])
def test_it_is_plotted(analysis, plot):
    (ax, *_) = plot(analysis).axes
    handles, labels = ax.get_legend_handles_labels()
    assert "stray light" in labels
    if plot is plot_light_curve:
        curve = handles[labels.index("stray light")].get_data()[0]
        assert np.nanmax(curve) > 5 * np.nanmin(curve)
