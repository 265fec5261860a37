"""A merged observation whose segments were seen at different rolls."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from threeML import DataList, JointLikelihood

from plugin_tests.builders import point_model
from threeml_ixpe import (
    Events,
    IXPELike,
    best_fit,
    check_fit,
    read_observation,
    simulate_observation,
    write_observation,
)
from threeml_ixpe.data.events import Roll
from threeml_ixpe.instrument.psf import PIXEL_ARCSEC, load_sky_psf

SPANS = np.array([[0, 4e3], [2e6, 2e6 + 8e3]]) + 226e6
ANGLES_DEG = 20.0, 95.0


@pytest.fixture
def merged(calibration_pack, tmp_path):
    parts = [
        simulate_observation(
            point_model(norm=3.0), good_times=span, position_angle=angle, detectors=1, rng=seed
        )
        for seed, (span, angle) in enumerate(zip(SPANS, ANGLES_DEG, strict=True))
    ]
    first, second = (part.detectors[0].events.columns() for part in parts)
    unit = replace(
        parts[0].detectors[0],
        events=Events(**{name: np.r_[first[name], second[name]] for name in first}),
        good_times=SPANS,
        live_time_s=12e3,
        position_angle_rad=None,
        rolls=tuple(Roll(*span, np.radians(a)) for span, a in zip(SPANS, ANGLES_DEG, strict=True)),
    )
    folder = write_observation(
        replace(parts[0], obs_id="03009999", detectors=(unit,)), tmp_path / "o"
    )
    assert sorted(path.name[:12] for path in folder.glob("hk/*")) == [
        "ixpe03009901",
        "ixpe03009902",
    ]
    return read_observation(folder)


def test_the_psf_is_that_of_the_selected_segments(merged):
    whole = IXPELike("whole", merged)
    assert "sky" in str(whole) and "over 2 rolls" in str(whole)
    points = np.meshgrid(*[np.arange(-30, 31) * PIXEL_ARCSEC] * 2)
    first, second = (load_sky_psf(1, np.radians(angle)).density(*points) for angle in ANGLES_DEG)
    for plugin, expected in (
        (whole, (first + 2 * second) / 3),
        (IXPELike("early", merged, psf="sky", time_ranges=SPANS[0]), first),
        (whole.subset("late", time_ranges=SPANS[1]), second),
        (IXPELike("given", merged, position_angles={1: 20}, time_ranges=SPANS[1]), first),
    ):
        density = plugin.dataset.telescopes[0].psf.density(*points)
        np.testing.assert_allclose(density, expected, rtol=0.01)


def test_it_describes_the_image_where_one_angle_does_not(merged):
    model = point_model()
    jl = best_fit(JointLikelihood(model, DataList(IXPELike("ixpe", merged))))
    assert model.src(3.0) == pytest.approx(3.0 / 9, rel=0.01) and check_fit(jl).passed
    for angle in ANGLES_DEG:
        single = IXPELike("ixpe", merged, position_angles={1: angle})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The sky PSF fits the image worse")
            single.set_model(model)
        assert -single.get_log_like() > jl.current_minimum + 30
