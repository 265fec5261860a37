"""Real sources lie off the header's target and are blurred. All that has a centre follows them."""

from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model

from plugin_tests.builders import DEC, RA, disk, newton, point, point_model, sky
from threeml_ixpe import (
    Aperture,
    IXPELike,
    IXPEWarning,
    check_fit,
    measured_profile,
    polarization_ladder,
    results,
    simulate_observation,
)

OFFSET = -7.0, -32.5
MOVED = {"offsets": dict.fromkeys((1, 2, 3), OFFSET), "misclassification": None}
CENTRED = r"3[23]\.\d arcsec from the header's target, so the circle was centred there"


@pytest.fixture(scope="module")
def unpolarized():
    return simulate_observation(point_model(norm=0.1, index=-1), exposure=1.5e5, rng=1, **MOVED)


def sigmas(result):
    return np.hypot(result.q / result.q_error, result.u / result.u_error)


def test_the_default_aperture_is_centred_on_the_source(unpolarized):
    with pytest.warns(IXPEWarning, match=CENTRED):
        aperture = Aperture(unpolarized, radius=30, background=(150, 250))
    exact = Aperture(unpolarized, radius=30, center=sky(*OFFSET), background=(150, 250)).pcube()
    assert aperture.pcube().counts == pytest.approx(exact.counts, rel=1e-3)
    assert sigmas(aperture.pcube()) < 3.5
    assert aperture.mle(leakage=True).leakage == pytest.approx((0, 0), abs=1e-3)


def test_an_aperture_on_the_catalogue_position_warns_of_leakage_and_corrects_it(unpolarized):
    aperture = Aperture(unpolarized, radius=30, center=(RA, DEC))
    with pytest.warns(IXPEWarning, match="not centred on the point source"):
        assert sigmas(aperture.mle()) > 8
    assert sigmas(aperture.mle(leakage=True)) < 3.5
    assert aperture.mle(leakage=True, position=(RA, DEC)).q == aperture.mle(leakage=True).q


def test_the_aperture_stays_on_a_nebula_and_on_a_source_in_place():
    for source in (disk(radius=50, norm=0.1, at=(20, 0)), point(norm=5e-4), point(norm=0.1)):
        data = simulate_observation(Model(source), pointing=(RA, DEC), exposure=3e4, rng=2)
        assert Aperture(data).pcube().q == Aperture(data, center=(RA, DEC)).pcube().q


def test_the_aperture_stays_where_a_file_is_cut_around_the_target(unpolarized):
    units = []
    for unit in unpolarized.detectors:
        events = unit.events.take(np.hypot(unit.events.east, unit.events.north) < 98 * 2.6)
        header = {**unit.header, "REGCUT": "circle(299,299,98)"}
        units.append(replace(unit, events=events, header=header))
    cut = replace(unpolarized, detectors=tuple(units))
    options = {"radius": 100, "background": (150, 250)}
    assert (
        Aperture(cut, **options).pcube().q == Aperture(cut, center=(RA, DEC), **options).pcube().q
    )


def test_the_ladder_and_the_light_curve_follow():
    data = simulate_observation(point_model(norm=0.1, q=0.3), exposure=2e4, rng=3, **MOVED)
    with pytest.warns(IXPEWarning, match=CENTRED) as caught:
        ladder = polarization_ladder(data, radius=25, fit_radius=25, background=(150, 250))
    assert [warning.category for warning in caught].count(IXPEWarning) == 1
    assert ladder["pcube"].counts > 0.6 * len(IXPELike("all", data).dataset.selected.events)
    for rung in ("pcube", "spatial"):
        assert ladder[rung].q == pytest.approx(0.3, abs=3.5 * ladder[rung].q_error)
    with pytest.warns(IXPEWarning, match=CENTRED):
        curve = measured_profile(data, radius=20, bins=5)
    times = 226e6 + np.arange(0, 2e4, 3e3)
    exact = measured_profile(data, radius=20, bins=5, center=sky(*OFFSET))
    assert curve(times) == pytest.approx(exact(times), abs=0.005)


def test_rings_and_circles_follow_the_alignment():
    data = simulate_observation(point_model(norm=0.05), exposure=3e4, rng=4, **MOVED)
    with pytest.warns(IXPEWarning, match="moved onto it"):
        analysis = newton(point_model(), IXPELike("ixpe", data))

    def points(figure):
        return figure.axes[0].containers[0].lines[0].get_ydata()

    exact = points(results.plot_radial_profile(analysis, center=sky(*OFFSET)))
    assert (np.diff(exact[:8]) < 0).all()
    for center in (None, (RA, DEC)):
        found = points(results.plot_radial_profile(analysis, center=center))
        assert found[:5] == pytest.approx(exact[:5], rel=0.05)
    inner, whole = (points(results.plot_light_curve(analysis, radius=r)) for r in (20, None))
    assert inner.sum() > 0.5 * whole.sum()
    assert check_fit(analysis).passed


def drifted(data, amplitude):
    """The boom swings along the line from the target to the source."""
    units = []
    for unit in data.detectors:
        north = unit.events.north + amplitude * np.sin(unit.events.time / 900)
        units.append(replace(unit, events=replace(unit.events, north=north.astype(np.float32))))
    return replace(data, detectors=tuple(units))


@pytest.mark.parametrize(("blur", "drift"), [(4, 0), (8.8, 0), (13, 0), (0, 12)])
def test_a_blur_is_no_second_source(blur, drift):
    truth = point_model(norm=0.05, index=-1)
    data = drifted(simulate_observation(truth, exposure=1e5, blur=blur, rng=5, **MOVED), drift)
    plugin = IXPELike("ixpe", data)
    with pytest.warns(IXPEWarning, match="moved onto it"):
        plugin.set_model(point_model())
    for found in plugin.estimate_pointing_offsets().values():
        assert found == pytest.approx(OFFSET, abs=1.5)


def test_a_faint_target_beside_a_blurred_neighbour_is_not_left_for_it():
    truth = Model(point(norm=5e-3), point("neighbour", norm=0.05, at=OFFSET))
    plugin = IXPELike("ixpe", simulate_observation(truth, blur=6, rng=6))
    with pytest.warns(IXPEWarning, match="was not moved.*a brighter one"):
        plugin.set_model(point_model())
