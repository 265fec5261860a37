"""Numbers, Quantities and coordinates become floats in the package's units."""

import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

from threeml_ixpe import IXPEError
from threeml_ixpe.quantities import as_radec, as_seconds


def test_numbers_and_quantities():
    assert as_seconds(2 * u.min, "t") == 120
    assert as_radec((-10, 5)) == (350, 5)


def test_a_position_may_be_a_skycoord_or_a_frame():
    position = SkyCoord(350, 5, unit="deg")
    for given_as in (position, position.galactic, position.galactic.frame):
        assert as_radec(given_as) == pytest.approx((350, 5))


@pytest.mark.parametrize("center", ["12", 12, (1, 2, 3)])
def test_a_position_must_be_a_pair(center):
    with pytest.raises(IXPEError, match=r"must be \(ra, dec\)"):
        as_radec(center)
