"""Random points in a sky plane, on which regions are compared."""

import numpy as np
import regions
from astropy.coordinates import SkyCoord

from plugin_tests.io.builders import DEC, RA, column_wcs
from threeml_ixpe.io.regions.sky_plane import PixelFrame, SkyPlane

PLANE = SkyPlane(RA, DEC)
FRAME, WCS = PixelFrame(PLANE), column_wcs()
X, Y = np.random.default_rng(0).uniform(200, 400, (2, 20_000))
EAST, NORTH = FRAME.to_plane(X, Y)
PIXELS = regions.PixCoord(X - 1, Y - 1)
CENTER = SkyCoord(RA + 0.02, DEC + 0.01, unit="deg")


def assert_selects(region, expected):
    inside, (west, east, south, north) = region.contains(EAST, NORTH), region.bounds
    assert expected.sum() > 200
    assert np.count_nonzero(inside != expected) <= 3
    assert west <= EAST[inside].min() and EAST[inside].max() <= east
    assert south <= NORTH[inside].min() and NORTH[inside].max() <= north
