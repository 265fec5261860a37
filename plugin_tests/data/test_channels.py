"""Energy ranges select the channels whose centres they hold."""

import pytest
from astropy import units as u
from hypothesis import given
from hypothesis import strategies as st

from threeml_ixpe import IXPEError
from threeml_ixpe.data.events import channel_range


def test_energy_ranges():
    assert channel_range((2, 8)) == channel_range([2000, 8000] * u.eV) == range(50, 200)
    assert channel_range((0, 15)) == range(375)
    for band, cause in {
        (8, 2): "reversed",
        (2000, 8000): "eV",
        (2, 2.01): "empty",
        4: "low",
    }.items():
        with pytest.raises(IXPEError, match=cause):
            channel_range(band)


@given(st.integers(110, 790))
def test_adjoining_bands_share_no_channel(edge_in_10_ev):
    edge = edge_in_10_ev / 100
    below, above = channel_range((1, edge)), channel_range((edge, 8))
    assert below.stop == above.start
    assert 4 * below[-1] + 2 < edge_in_10_ev <= 4 * above[0] + 2
