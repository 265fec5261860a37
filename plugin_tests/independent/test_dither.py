"""xpobssim dithers in time, which makes a steady source far off axis flicker."""

from dataclasses import replace

import numpy as np
import pytest
from threeML import DataList, JointLikelihood

from plugin_tests.builders import DEC, RA, point_model, sky
from plugin_tests.xpobssim_runs import START_S, config_text, point_text, run_xpobssim
from threeml_ixpe import IXPELike, best_fit, check_fit, read_observation

OFFSET = 180.0, 135.0


def time_test(observation, **options):
    plugin = IXPELike("ixpe", observation, center=sky(*OFFSET), radius=50, **options)
    return check_fit(best_fit(JointLikelihood(point_model(at=OFFSET), DataList(plugin))))["time"]


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    config = config_text((RA, DEC), point_text(sky(*OFFSET), norm=3.0))
    folder = tmp_path_factory.mktemp("dither")
    return read_observation(run_xpobssim(folder, config, duration=4000, seed=1))


def test_the_flicker_is_allowed_for(observation):
    assert time_test(observation, dither=0).p_value < 1e-10
    assert time_test(observation).p_value > 0.01


def test_a_real_change_of_a_third_still_shows(observation):
    rng = np.random.default_rng(0)

    def dimmed(unit):
        is_late = unit.events.time > START_S + 2000
        return replace(unit, events=unit.events.take(~is_late | (rng.random(len(is_late)) < 2 / 3)))

    changed = replace(observation, detectors=tuple(map(dimmed, observation.detectors)))
    assert time_test(changed).p_value < 1e-10
