"""The options center, radius and region."""

import pickle

import numpy as np
import pytest
from astropy import units as u

from plugin_tests.io.builders import DEC, RA
from plugin_tests.io.regions.points import (
    CENTER,
    EAST,
    NORTH,
    PIXELS,
    PLANE,
    WCS,
    assert_selects,
)
from threeml_ixpe import IXPEError, Observation
from threeml_ixpe.io.source_region import make_region


@pytest.fixture
def observation(clean):
    return Observation("x", PLANE, (RA + 0.02, DEC + 0.01), (RA, DEC), (clean,))


def test_circles_and_annuli(observation):
    separation = PIXELS.to_sky(WCS).separation(CENTER).arcsec
    assert_selects(make_region(observation), separation < 200)
    for center in (CENTER.galactic, (CENTER.ra.to(u.hourangle), CENTER.dec), [RA + 0.02, -62.76]):
        region = make_region(observation, center=center, radius=2 * u.arcmin, inner_radius=30)
        assert_selects(region, (separation > 30) & (separation < 120))
    assert pickle.loads(pickle.dumps(region)) == region == make_region(observation, region=region)
    grid = region.contains(EAST[:30, None].astype("f4"), NORTH[:20].astype("f4"))
    np.testing.assert_array_equal(grid.diagonal(), region.contains(EAST[:20], NORTH[:20]))
    assert (grid.shape, region.contains([], []).shape) == ((30, 20), (0,))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"radius": 0.05}, "looks like degrees"),
        ({"radius": -60}, "negative"),
        ({"radius": 0}, "larger than zero"),
        ({"radius": np.nan}, "finite"),
        ({"radius": 3 * u.keV}, "converts to arcsec"),
        ({"radius": 1 * u.deg}, "limit is 1800"),
        ({"radius": 60, "inner_radius": 90}, "larger than inner_radius"),
        ({"center": (10, 100)}, "not on the sky"),
        ({"center": "Crab"}, "SkyCoord"),
        ({"region": "a.reg", "radius": 60}, "not both"),
        ({"region": "absent.reg"}, r"Cannot read.*absent\.reg"),
        ({"region": 60}, "region must be"),
        ({"region": []}, "no shape"),
    ],
)
def test_bad_options(observation, options, cause):
    with pytest.raises(IXPEError, match=cause):
        make_region(observation, **options)
