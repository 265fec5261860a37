"""The aperture estimators against the paper's formulae, the truth and the plugin."""

from dataclasses import replace

import numpy as np
import pytest
from astromodels import Gaussian, Model, PointSource
from astropy import units
from astropy.coordinates import SkyCoord
from regions import CircleAnnulusSkyRegion

from plugin_tests.builders import (
    DEC,
    RA,
    add_variable,
    error_of,
    newton,
    point,
    point_model,
    sky,
    stokes_parameters,
)
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    IXPEWarning,
    PolarizationResult,
    simulate_observation,
    stokes,
    tabulated_profile,
)
from threeml_ixpe.instrument.response import load_responses

CLEAN = {"background_rate": 0, "particle_rate": 0, "misclassification": None}


def spin(time):
    return (time - 226e6) * 7.0


def with_events(observation, change):
    detectors = tuple(replace(d, events=change(d.events)) for d in observation.detectors)
    return replace(observation, detectors=detectors)


@pytest.fixture(scope="module")
def faint():
    """A hard source on a soft, polarized background that is about as bright within 60 arcsec."""
    return simulate_observation(
        point_model(norm=4e-3, index=-1.0, q=0.5, u=-0.3),
        exposure=6e4,
        background_rate=0.02,
        background_spectrum=lambda energy: energy**-4.0,
        background_stokes=(-0.6, 0.6),
        particle_rate=0,
        rng=2,
    )


def test_estimators_follow_the_papers_equations(faint):
    detector, response = faint.detectors[0], load_responses(faint)[0]
    events = detector.events.take(
        (detector.events.energy_kev > 2) & (detector.events.energy_kev < 8)
    )
    radius, mu = np.hypot(events.east, events.north), response.modulation_factor(events.energy_kev)
    inside, outside = radius < 60, (radius > 120) & (radius < 200)
    phi = 60**2 / (200**2 - 120**2)
    f_n = inside.sum() / (inside.sum() - phi * outside.sum())
    f_mu = np.sum(mu[inside] ** 2) / (np.sum(mu[inside] ** 2) - phi * np.sum(mu[outside] ** 2))
    eq_12 = 2 * np.mean((events.q / mu)[inside])
    eq_3 = 2 * np.sum((mu * events.q)[inside]) / np.sum(mu[inside] ** 2)

    plain = Aperture(faint, detectors=[1])
    assert (plain.pcube().q, plain.mle(event_modulation=False).q) == pytest.approx(
        (eq_12, eq_3), rel=1e-6
    )
    scaled = Aperture(faint, detectors=[1], background=(120, 200), polarized_background=False)
    assert f_n > 1.1 * f_mu
    assert scaled.pcube().q == pytest.approx(f_n * eq_12, rel=2e-3)
    assert scaled.mle(event_modulation=False).q == pytest.approx(f_mu * eq_3, rel=2e-3)
    assert scaled.mle().background_counts == pytest.approx(phi * outside.sum(), rel=2e-3)


def test_a_polarized_background_is_subtracted(faint):
    aperture = Aperture(faint, background=(120, 250))
    estimates = [aperture.pcube(), aperture.mle(), aperture.mle(spectral_weights=True)]
    for estimate in estimates:
        assert abs(estimate.q - 0.5) < 3 * estimate.q_error
        assert abs(estimate.u + 0.3) < 3 * estimate.u_error
    assert estimates[0].q_error > estimates[1].q_error > estimates[2].q_error
    wrong = Aperture(faint, background=(120, 250), polarized_background=False).mle()
    assert wrong.u + 0.3 > 5 * wrong.u_error


def test_a_region_serves_as_background(faint):
    ring = CircleAnnulusSkyRegion(SkyCoord(RA, DEC, unit="deg"), 2 * units.arcmin, 4 * units.arcmin)
    by_radii = Aperture(faint, background=(2, 4) * units.arcmin).mle()
    assert Aperture(faint, background=ring).mle().q == pytest.approx(by_radii.q, abs=1e-3)


@pytest.fixture(scope="module")
def pulsar():
    model = Model(point("psr", norm=0.3, q=0.5, u=0.3), point("pwn", norm=0.3, q=-0.4, u=0.2))
    law = tabulated_profile([0.1, 0.3, 0.5], [0, 5, 0], scale=0.3)
    model.link(model.psr.spectrum.main.Powerlaw.K, add_variable(model, "phase"), law)
    options = {"phase": spin, "modulation_scatter": 0.4}
    return simulate_observation(model, exposure=3e4, rng=3, **options, **CLEAN)


def test_off_pulse_events_take_away_a_polarized_nebula(pulsar):
    for ranges in ((0.1, 0.5), None):
        estimate = Aperture(pulsar, phase=spin, phase_ranges=ranges, off_pulse=(0.6, 0.05)).mle()
        assert estimate.q_error < 0.025
        assert abs(estimate.q - 0.5) < 3 * estimate.q_error
        assert abs(estimate.u - 0.3) < 3 * estimate.u_error


def test_errors_equal_the_scatter_of_independent_parts(pulsar):
    """With a subtraction whose own noise matters: the off-pulse window is the narrower."""
    n_parts, found = 150, []
    for part in range(n_parts):
        one = replace(pulsar, detectors=(pulsar.detectors[part % 3],))
        some = with_events(one, lambda e, k=part // 3: e.take(slice(k, None, n_parts // 3)))
        aperture = Aperture(some, phase="PHASE", phase_ranges=(0.1, 0.5), off_pulse=(0.6, 0.8))
        estimates = aperture.pcube(), aperture.mle(), aperture.mle(spectral_weights=True)
        found.append([[(e.q - 0.5) / e.q_error, (e.u - 0.3) / e.u_error] for e in estimates])
    assert np.std(found, axis=(0, 2)) == pytest.approx(1, abs=0.12)


def test_a_better_reconstruction_does_not_bias_the_estimators_by_energy(pulsar):
    """Halving W_NN and the angles' modulation stands for a response that does not describe them."""
    rng = np.random.default_rng(4)

    def blurred(events):
        sign = np.where(rng.random(len(events)) < 0.25, -1, 1).astype(np.float32)
        return replace(
            events, q=sign * events.q, u=sign * events.u, modulation=events.modulation / 2
        )

    aperture = Aperture(with_events(pulsar, blurred), phase=spin, off_pulse=(0.5, 0.1))
    for estimate in (aperture.pcube(), aperture.mle(event_modulation=False)):
        assert abs(estimate.q - 0.5) < 3 * estimate.q_error < 0.2


def fitted_stokes(model, observation, **options):
    likelihood = newton(model, IXPELike("ixpe", observation, background=False, **options))
    q, u = stokes_parameters(model.src)
    return np.array([q.value, u.value]), np.array([error_of(likelihood, p) for p in (q, u)])


def test_the_plugin_reduces_to_the_analytic_estimator():
    """Each event has its own mu, so that neither side has a bias from the energy dispersion."""
    observation = simulate_observation(
        point_model(norm=0.5, q=0.04, u=-0.03), exposure=2e4, modulation_scatter=0.4, rng=5, **CLEAN
    )
    estimate = Aperture(observation).mle()
    values, errors = fitted_stokes(point_model(norm=0.5), observation, radius=60)
    assert values == pytest.approx([estimate.q, estimate.u], abs=0.05 * estimate.q_error)
    assert errors == pytest.approx([estimate.q_error, estimate.u_error], rel=0.01)


@pytest.mark.filterwarnings("ignore:.*few soft counts")
def test_it_does_so_with_the_responses_modulation_in_a_narrow_line():
    """At 5 keV mu is nearly flat, and a band around the line leaves out the dispersion's tail."""

    def line(q):
        spectrum = Gaussian(F=0.5, mu=5.0, sigma=0.1)
        spectrum.mu.fix = spectrum.sigma.fix = True
        return Model(PointSource("src", RA, DEC, spectrum, polarization=stokes(q, 0)))

    observation = simulate_observation(line(0.03), exposure=2e4, rng=6, **CLEAN)
    estimate = Aperture(observation, energy_range=(4.6, 5.4)).mle()
    values, errors = fitted_stokes(line(0.0), observation, radius=60, energy_range=(4.6, 5.4))
    assert values == pytest.approx([estimate.q, estimate.u], abs=0.1 * estimate.q_error)
    assert errors == pytest.approx([estimate.q_error, estimate.u_error], rel=0.01)


def test_leakage_in_a_small_aperture_off_the_source():
    observation = simulate_observation(point_model(norm=5.0), exposure=3e4, rng=7, **CLEAN)
    place = {"center": sky(8, 19), "radius": 12}
    aperture = Aperture(observation, **place)
    with pytest.warns(IXPEWarning, match="not centred on the point source"):
        raw = aperture.mle()
    corrected = aperture.mle(leakage=True)
    assert raw.degree > 6 * raw.degree_error
    assert abs(corrected.q) < 3 * corrected.q_error
    assert abs(corrected.u) < 3 * corrected.u_error
    assert (raw.q - corrected.q, raw.u - corrected.u) == pytest.approx(corrected.leakage)
    # Eq. 8 is the plugin's limit, up to the few percent by which the dispersion changes mu.
    values, _ = fitted_stokes(point_model(norm=5.0), observation, **place)
    assert values == pytest.approx([corrected.q, corrected.u], abs=0.2 * corrected.q_error)
    centred = Aperture(observation, radius=12).mle(leakage=True)
    assert centred.leakage == pytest.approx((0, 0), abs=1e-3)
    mirrored = aperture.mle(leakage=True, position=sky(16, 0))
    assert mirrored.leakage == pytest.approx(np.multiply(corrected.leakage, [1, -1]), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": (40, 100)}, "overlaps the aperture"),
        ({"background": 200}, "inner, outer"),
        ({"background": (200, 100)}, "must be larger"),
        ({"off_pulse": (0.5, 0.9)}, "needs the events' phases"),
        ({"off_pulse": (0.5, 0.9), "background": (100, 200), "phase": spin}, "not both"),
        ({"off_pulse": (0.5, 0.9), "phase_ranges": (0.8, 0.1), "phase": spin}, "overlaps"),
        ({"off_pulse": (0, 1), "phase": spin}, "shorter than a cycle"),
        ({"center": sky(0, 3000)}, "no event lies in the region"),
        ({"particle_cut": "dimarco"}, "lacks NUM_PIX"),
    ],
)
def test_bad_selections_are_refused(faint, options, message):
    with pytest.raises(IXPEError, match=message):
        Aperture(faint, **options)


def test_impossible_estimates_are_refused(faint, pulsar):
    def nearest_event(events):
        is_in_band = (events.channel >= 50) & (events.channel < 200)
        return events.take([np.argmin(np.hypot(events.east, events.north) + 1e3 * ~is_in_band)])

    aperture = Aperture(with_events(faint, lambda events: replace(events, w_mom=None)))
    with pytest.raises(IXPEError, match="no W_MOM column"):
        aperture.pcube(weighted=True)
    with pytest.raises(IXPEError, match="needs a background"):
        aperture.mle(spectral_weights=True)
    with pytest.raises(IXPEError, match="position is for leakage"):
        aperture.mle(position=(RA, DEC))
    with pytest.raises(IXPEError, match="leakage is not defined"):
        aperture.mle(leakage=True, position=sky(500, 0))
    with pytest.raises(IXPEError, match="no brighter than its background"):
        Aperture(pulsar, phase=spin, off_pulse=(0.2, 0.4)).pcube()
    with pytest.raises(IXPEError, match="too few"):
        Aperture(with_events(faint, nearest_event)).mle()
    for data, weights, message in (
        (faint, lambda e: np.ones(len(e)), "the same for all events"),
        (faint, lambda e: np.where(e.q > 0.9, np.nan, e.u**2), "NaN"),
        (pulsar, lambda e: e.u**2, "neural net"),
    ):
        with pytest.raises(IXPEError, match=message):
            Aperture(with_events(data, lambda e, w=weights: replace(e, w_mom=w(e)))).pcube(
                weighted=True
            )


def test_a_background_that_was_cut_from_the_file_is_refused(faint):
    cut = with_events(faint, lambda e: e.take(np.hypot(e.east, e.north) < 100))
    assert Aperture(cut).pcube().q == Aperture(faint).pcube().q
    with pytest.raises(IXPEError, match="uncut file"):
        Aperture(cut, background=(80, 200))


def test_an_aperture_gives_the_same_kind_of_result_as_a_fit(faint):
    aperture = Aperture(faint, background=(120, 250))
    for name in ("pcube", "mle"):
        result = getattr(aperture, name)()
        assert type(result) is PolarizationResult and result.name == name
        assert result.detected and result.angle == result.angle_deg
        assert result.mdp99 == pytest.approx(3.035 * result.q_error, rel=0.02)
        assert np.ptp(result.degree_interval) == pytest.approx(2 * result.degree_error, rel=0.03)
        assert np.ptp(result.angle_interval) == pytest.approx(2 * result.angle_error_deg, rel=0.03)
        assert f"{result.counts} events, of which {result.background_counts:.0f}" in str(result)
    assert "no background was subtracted" in str(Aperture(faint).pcube())
