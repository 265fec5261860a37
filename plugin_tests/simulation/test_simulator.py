"""The simulator against the formulas that it should follow."""

import numpy as np
import pytest
from astromodels import Constant, Line, Model, PointSource, StokesPolarization
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare, kstest

from plugin_tests.builders import DEC, RA, point_model
from plugin_tests.likelihood import plain
from threeml_ixpe import IXPEError, simulate_observation
from threeml_ixpe.instrument.telescope import build_telescopes
from threeml_ixpe.simulation.offsets import draw_along_track, draw_offsets
from threeml_ixpe.simulation.sampling import draw_angles


@pytest.fixture(scope="module")
def bright():
    options = {"background_rate": 0, "particle_rate": 0, "detectors": [1], "exposure": 1e5}
    return simulate_observation(point_model(norm=0.5, q=0.5, u=-0.3), psf="caldb", rng=1, **options)


def test_spectrum_and_stokes_spectra_follow_the_response(bright):
    events = bright.detectors[0].events
    near = np.hypot(events.east, events.north) < 200
    channel, edges = events.channel[near], np.arange(50, 201, 10)
    r = np.arange(0.05, 200, 0.1)
    # The dither's vignetting is 1% below 6 keV and 3% at 8.
    throughput = np.sum(plain.symmetric_psf(1)(r, 0) * 0.2 * np.pi * r) * np.interp(
        plain.ENERGIES, [6, 8], [0.99, 0.965]
    )
    tables = plain.folded(1, 0.5 * plain.ENERGIES**-2 * throughput, 0.5, -0.3, 1e5)
    i, q, u = (np.add.reduceat(table[:200], edges[:-1]) for table in tables)
    for expected, weights, variance in (
        (i, None, i),
        (q, 2 * events.q[near], 2 * i),
        (u, 2 * events.u[near], 2 * i),
    ):
        found = np.histogram(channel, edges - 0.5, weights=weights)[0]
        assert np.sum((found - expected) ** 2 / variance) < 38


def test_the_radial_profile_is_the_caldb_psf_although_leakage_is_drawn(bright):
    events, r = bright.detectors[0].events, np.arange(0.005, 200, 0.01)
    edges = np.array([0, 1.2, 2.4, 5.2, 8, 12, 16, 24, 40, 80, 200])
    found = np.histogram(np.hypot(events.east, events.north), edges)[0]
    expected = np.histogram(r, edges, weights=plain.symmetric_psf(1)(r, 0) * r)[0]
    assert chisquare(found, expected * found.sum() / expected.sum()).pvalue > 1e-3


@pytest.mark.parametrize("psf", ["caldb", "round", "sky"])
def test_offsets_are_longer_along_psi_by_the_tabulated_moments(bright, psf, request):
    if psf == "sky":
        request.getfixturevalue("calibration_pack")
    telescope, n, psi = build_telescopes(bright, psf=psf)[0], 300_000, np.radians(30)

    def spread_along_psi(angle):
        east, north = draw_offsets(
            telescope, np.full(n, 175), np.full(n, angle), np.random.default_rng(2), {}
        )
        return east * np.sin(psi) + north * np.cos(psi)

    # The same seed gives the same mirror offsets, which cancel in the difference.
    difference = spread_along_psi(psi) - spread_along_psi(psi + np.pi / 2)
    assert np.var(difference) == pytest.approx(4.9**2 + 2.1**2, rel=0.04)
    core = [x[np.abs(x) < 60] for x in (spread_along_psi(psi), spread_along_psi(psi + np.pi / 2))]
    assert np.var(core[0]) - np.var(core[1]) == pytest.approx(4.9**2 - 2.1**2, rel=0.15)


@given(sigma=st.floats(1, 7), ratio=st.floats(1, 1.75))
def test_errors_along_the_track_have_both_moments(sigma, ratio):
    drawn = draw_along_track(
        np.full(200_000, sigma), np.full(200_000, sigma * ratio), np.random.default_rng(0)
    )
    assert drawn.std() == pytest.approx(sigma, rel=0.015)
    assert np.mean(drawn**4) ** 0.25 == pytest.approx(sigma * ratio, rel=0.025)


@given(amplitude=st.floats(0, 1), angle=st.floats(0, 6.28))
def test_angles_follow_eq_2(amplitude, angle):
    q, u = amplitude * np.cos(angle), amplitude * np.sin(angle)
    twice = 2 * draw_angles(np.outer([q, u], np.ones(5000)), np.random.default_rng(0)) % (2 * np.pi)
    assert (
        kstest(twice, lambda x: (x + q * np.sin(x) + u * (1 - np.cos(x))) / (2 * np.pi)).pvalue
        > 1e-4
    )


def test_backgrounds_are_flat_and_the_character_is_calibrated():
    def drawn(**rates):
        options = {"pointing": (RA, DEC), "detectors": [2], "rng": len(str(rates))}
        events = (
            simulate_observation(
                Model(), **{"background_rate": 0, "particle_rate": 0} | rates, **options
            )
            .detectors[0]
            .events
        )
        return events.take(
            (np.hypot(events.east, events.north) < 200) & (np.abs(events.energy_kev - 5) < 3)
        )

    photons, particles = drawn(background_rate=0.01), drawn(particle_rate=0.01)
    for events in (photons, particles):
        assert len(events) == pytest.approx(0.01 * 1e5 * np.pi * (200 / 60) ** 2, rel=0.02)
        assert (
            chisquare(np.histogram(events.east**2 + events.north**2, 10, (0, 4e4))[0]).pvalue > 1e-3
        )
    assert np.mean(photons.particle_character > 0.5) == pytest.approx(0.05, abs=0.004)
    for low, high in ((0.1, 0.3), (0.3, 0.7), (0.7, 0.9)):
        own, other = (
            c[(c > low) & (c < high)]
            for c in (photons.particle_character, particles.particle_character)
        )
        assert len(other) / (len(own) + len(other)) == pytest.approx(
            np.r_[own, other].mean(), abs=0.03
        )


def test_a_seed_fixes_the_events():
    first, again, other = (
        simulate_observation(point_model(), exposure=1e3, rng=seed).detectors[2].events
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.time, again.time)
    np.testing.assert_array_equal(first.q, again.q)
    assert first.time[0] != other.time[0]


# The exposure of 1e8 s runs past the date of the newest response.
@pytest.mark.filterwarnings("ignore:.*is newer than the newest response:threeml_ixpe.IXPEWarning")
def test_what_cannot_be_drawn_is_refused():
    overpolarized = point_model(polarization=StokesPolarization(Constant(k=0.9), Constant(k=0.9)))
    cases = [
        (overpolarized, {}, "above 1"),
        (Model(PointSource("src", RA, DEC, Line(a=1, b=-0.5))), {}, "negative"),
        (point_model(norm=900), {"exposure": 1e8}, "memory"),
        (point_model(), {"exposure": -5}, "must be positive"),
        (point_model(), {"detectors": [4]}, "from 1 to 3"),
        (Model(), {}, "pointing"),
        (point_model(), {"pointing": (0, 99)}, "pointing .* is not on the sky"),
        (point_model(), {"good_times": (5, 1)}, "Each of good_times"),
        (point_model(), {"position_angle": np.nan}, "position_angle"),
        (point_model(), {"offsets": {4: (9, 9)}}, "offsets maps DU numbers"),
        (point_model(), {"exposure": 10, "background_spectrum": {1: Constant(k=1)}}, "lack DU2"),
    ]
    for model, options, cause in cases:
        with pytest.raises(IXPEError, match=cause):
            simulate_observation(model, **options)
