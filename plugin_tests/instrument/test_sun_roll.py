"""With no attitude file the roll comes from the Sun, and the image checks it."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_sun
from astropy.time import Time

from plugin_tests.builders import DEC, RA, point_model
from plugin_tests.real.mrk501 import POSITION_ANGLE_DEG, rebuild_mrk501
from threeml_ixpe import IXPELike, IXPEWarning, read_observation, simulate_observation

START = 226e6


def nominal_deg(seconds):
    """DU1's angle, from astropy's apparent Sun."""
    sun = get_sun(Time(57754 + seconds / 86400, format="mjd", scale="tt"))
    toward = SkyCoord(sun.ra, sun.dec)
    return SkyCoord(RA, DEC, unit="deg").position_angle(toward).deg - 109


def drawn(turn_deg=0.0, start=START, norm=0.1, **options):
    angle = nominal_deg(start) + turn_deg
    data = simulate_observation(
        point_model(norm=norm), good_times=(start, start + 2e4), position_angle=angle, **options
    )
    units = [replace(unit, position_angle_rad=None) for unit in data.detectors]
    return replace(data, detectors=tuple(units)), angle


def errors_deg(plugin, du1_deg):
    angles = np.degrees([unit.psf.position_angle_rad for unit in plugin.dataset.telescopes])
    return (angles - du1_deg + 120 * np.arange(len(angles)) + 180) % 360 - 180


def test_the_simulators_units_turn_as_ixpes_do():
    data = simulate_observation(point_model(), exposure=10, position_angle=35, rng=1)
    angles = np.degrees([unit.position_angle_rad for unit in data.detectors])
    assert angles == pytest.approx([35, 275, 155])


@pytest.mark.parametrize("turn", [0, -22, 13, 100])
def test_the_image_confirms_or_refines_the_suns_roll(calibration_pack, turn):
    data, angle = drawn(turn, blur=3, offsets=dict.fromkeys((1, 2, 3), (20, -9)), rng=1)
    plugin = IXPELike("ixpe", data)
    assert np.abs(errors_deg(plugin, angle)).max() < (2.5 if turn else 0.3)
    assert ("confirmed by" if not turn else "deg to fit") in str(plugin)


def test_an_image_without_the_sky_psfs_pattern_gets_the_round_one(calibration_pack):
    data, _ = drawn(psf="round", rng=2)
    real = replace(data, detectors=tuple(replace(unit, header={}) for unit in data.detectors))
    assert "round (no attitude file for DU1, DU2, DU3: the roll" in str(IXPELike("ixpe", real))


def test_a_faint_source_gets_the_suns_roll_only_on_request(calibration_pack):
    data, angle = drawn(norm=3e-4, rng=3)
    assert "round (no attitude file" in str(IXPELike("ixpe", data))
    with pytest.warns(IXPEWarning, match="may be turned wrongly"):
        assert np.abs(errors_deg(IXPELike("ixpe", data, psf="sky"), angle)).max() < 0.3


def test_segments_that_lie_months_apart_get_their_own_rolls(calibration_pack):
    later = START + 60 * 86400
    (first, early), (second, late) = drawn(rng=4), drawn(15, later, rng=5)
    units = []
    for one, other in zip(first.detectors, second.detectors, strict=True):
        theirs = other.events.columns()
        columns = {name: np.r_[own, theirs[name]] for name, own in one.events.columns().items()}
        times = {"good_times": np.r_[one.good_times, other.good_times], "live_time_s": 4e4}
        units.append(replace(one, events=replace(one.events, **columns), **times))
    plugin = IXPELike("ixpe", replace(first, detectors=tuple(units)))
    for start, angle in ((START, early), (later, late)):
        part = plugin.subset("part", time_ranges=(start, start + 2e4))
        assert np.abs(errors_deg(part, angle)).max() < 2.5


def test_the_real_image_of_mrk_501_gets_its_roll(calibration_pack, reference_data, tmp_path):
    plugin = IXPELike("ixpe", read_observation(rebuild_mrk501(reference_data, tmp_path, seed=1)))
    assert np.abs(errors_deg(plugin, POSITION_ANGLE_DEG)).max() < 2.5
