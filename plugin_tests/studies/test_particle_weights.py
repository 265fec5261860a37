"""What a particle character that misclassifies 5% is worth."""

import numpy as np
import pytest

from plugin_tests.builders import error_of, newton, point_model, pull, stokes_parameters
from threeml_ixpe import IXPELike, simulate_observation

EXPOSURE_S, PARTICLE_RATE, RADIUS_ARCSEC = 6e4, 8e-3, 120


@pytest.fixture(scope="module")
def observation():
    model = point_model(norm=2.5e-3, q=0.3, u=-0.2)
    return simulate_observation(
        model, exposure=EXPOSURE_S, particle_rate=PARTICLE_RATE, misclassification=0.05, rng=1
    )


def test_the_particle_fraction_is_recovered(observation):
    model, plugin = point_model(), IXPELike("ixpe", observation, radius=RADIUS_ARCSEC)
    likelihood = newton(model, plugin)
    for number in (1, 2, 3):
        for kind, rate in (("particle", PARTICLE_RATE), ("bkg", 1e-3)):
            assert (
                abs(pull(likelihood, model[f"ixpe_{kind}_log_rate_du{number}"], np.log10(rate))) < 3
            )

    n_events = plugin.get_number_of_data_points()
    expected = 3 * PARTICLE_RATE * EXPOSURE_S * np.pi * (RADIUS_ARCSEC / 60) ** 2
    others = n_events - plugin.expected_counts()["particles"]
    error = np.sqrt(expected) * others / n_events**2
    fraction = plugin.expected_counts()["particles"] / n_events
    assert fraction == pytest.approx(expected / (expected + others), abs=4 * error)


def test_weights_beat_a_cut_and_a_cut_beats_nothing(observation):
    errors = []
    for options in ({}, {"particle_cut": 0.5}, {"particle_weights": False}):
        model = point_model()
        options |= {"radius": RADIUS_ARCSEC, "event_modulation": False}  # the character alone
        likelihood = newton(model, IXPELike("ixpe", observation, **options))
        q, u = stokes_parameters(model.src)
        assert abs(pull(likelihood, q, 0.3)) < 3
        assert abs(pull(likelihood, u, -0.2)) < 3
        errors.append(np.hypot(error_of(likelihood, q), error_of(likelihood, u)))
    weights, cut, nothing = errors
    assert weights <= cut < 0.95 * nothing
