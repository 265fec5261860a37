"""The ladder of Fig. 4."""

import numpy as np
import pytest
from astromodels import Model
from matplotlib import pyplot

from plugin_tests.builders import add_variable, fit, point, point_model
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    IXPEWarning,
    polarization_ladder,
    polarization_summary,
    simulate_observation,
    steady_rotation,
    tabulated_profile,
    write_observation,
)
from threeml_ixpe.analyses.ladder_models import without_pulse_shape


def spin(time):
    return (time - 226e6) * 7.0


def pulsar_model():
    model = Model(point("pwn", norm=0.1, q=-0.4, u=0.2), point("psr", q=0.5, u=0.3))
    law = tabulated_profile([0.1, 0.25, 0.3, 0.35, 0.5], [0, 1, 12, 1, 0], scale=0.1)
    model.link(model.psr.spectrum.main.Powerlaw.K, add_variable(model, "phase"), law)
    return model


def assert_near(ladder, q, u):
    for result in ladder.values():
        assert abs(result.q - q) < 3.5 * result.q_error
        assert abs(result.u - u) < 3.5 * result.u_error


@pytest.fixture(scope="module")
def weighted():
    """A faint source on many particles."""
    return simulate_observation(
        point_model(norm=4e-3, q=0.4, u=-0.3), exposure=6e4, particle_rate=8e-3, rng=1
    )


def test_ladder_of_a_folder_without_a_model(weighted, tmp_path):
    ladder = polarization_ladder(write_observation(weighted, tmp_path / "observation"))
    assert list(ladder) == [
        "pcube", "weights", "particle_cut", "weighted_fit", "mle", "event_modulation", "spectral",
        "spatial", "particle",
    ]  # fmt: skip
    assert_near(ladder, 0.4, -0.3)
    first = Aperture(weighted, background=(150, 250), polarized_background=False).pcube()
    assert ladder["pcube"].q == pytest.approx(first.q, abs=1e-3)
    areas = ladder.relative_areas
    assert 1 == areas["pcube"] > areas["weights"] > areas["particle_cut"] > areas["weighted_fit"]
    assert areas["mle"] > areas["event_modulation"] > areas["spatial"] > areas["particle"]

    assert list(ladder.left_out) == ["phase"]
    assert "phase weights is left out. It needs phase" in str(ladder)
    with pytest.raises(KeyError, match="needs phase"):
        ladder["phase"]
    table = ladder.to_table()
    products = table["q_error"] * table["u_error"]
    assert list(table["rung"]) == list(ladder)
    assert np.allclose(table["relative_area"], products / products[0])
    figure = ladder.plot()
    assert [bar.get_width() for bar in figure.axes[1].patches] == list(areas.values())
    pyplot.close(figure)


def test_ladder_of_a_pulsar_with_and_without_its_model():
    model = pulsar_model()
    observation = simulate_observation(
        model, exposure=2e4, phase=spin, modulation_scatter=0.4, misclassification=None, rng=2
    )
    options = {"phase": spin, "off_pulse": (0.5, 0.1), "fit_radius": 60}
    before, prepared = model.to_dict_with_types(), []
    own = polarization_ladder(observation, model, source="psr", prepare=prepared.append, **options)
    default = polarization_ladder(observation, **options)
    assert model.to_dict_with_types() == before
    assert len(prepared) == 2
    for ladder in (own, default):
        assert list(ladder.left_out) == ["weights", "particle_cut", "weighted_fit", "particle"]
        assert_near(ladder, 0.5, 0.3)
        areas = ladder.relative_areas
        assert areas["event_modulation"] < 0.8 * areas["mle"]
        # Two sources in one place gain nothing from positions, but much from a sharp pulse.
        assert areas["spatial"] == pytest.approx(areas["spectral"], rel=0.1)
        assert areas["phase"] < 0.8 * areas["spatial"]


def test_errors_that_minuit_patched_up_are_not_passed_on_silently(weighted):
    """Nothing tells two sources in one place apart, so the likelihood has no single peak."""

    def twins():
        return Model(point("one", norm=2e-3), point("other", norm=2e-3))

    likelihood = fit(twins(), IXPELike("ixpe", weighted, radius=60, particle_cut=0.5))
    with pytest.warns(IXPEWarning) as caught:
        result = polarization_summary(likelihood)["one"]
        ladder = polarization_ladder(weighted, twins(), fit_radius=60)
    # Minuit stops anywhere along the ridge: at its top with a forced covariance, or short of it.
    is_corrected = "times too small" in str(caught[0].message)
    assert result.q_error > 0.5 if is_corrected else "Call best_fit" in str(caught[0].message)
    assert "spatial" not in ladder or ladder.relative_areas["spatial"] > 10


def test_a_pulse_without_its_shape_keeps_its_means():
    stepped = without_pulse_shape(
        pulsar_model(), np.array([[0.1, 0.25]]), np.array([[0.35, 0.5], [0.7, 1]])
    )
    law = stepped.psr.spectrum.main.Powerlaw.K.auxiliary_variable[1]
    assert law(np.array([0.1, 0.2, 0.4, 0.9])) == pytest.approx([0.05, 0.05, 0.05 / 3, 0.05 / 3])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (None, {"source": "src"}, "no model was given"),
        ("model.yml", {}, "must be an astromodels Model"),
        (point_model(), {"source": "other"}, "does not name one of"),
        (point_model(polarization=steady_rotation()), {}, "constant q and u"),
        (None, {"particle_cut": "flag"}, "no particle flag"),
        (None, {"radius": 180}, "overlaps the aperture"),
    ],
)
def test_bad_requests_are_refused(weighted, model, options, message):
    with pytest.raises(IXPEError, match=message):
        polarization_ladder(weighted, model, **options)


def test_an_unknown_option_is_refused(weighted):
    with pytest.raises(TypeError, match="energy_band"):
        polarization_ladder(weighted, energy_band=(2, 4))


def test_errors_that_are_too_small_are_replaced(weighted):
    likelihood = fit(point_model(), IXPELike("ixpe", weighted, radius=60))
    right = polarization_summary(likelihood)["src"].q_error
    likelihood.results.covariance_matrix[:] /= 4
    with pytest.warns(IXPEWarning, match=r"2\.0 times too small"):
        assert polarization_summary(likelihood)["src"].q_error == pytest.approx(right, rel=0.02)
