"""The streamed checksum agrees with astropy's, however the data are split."""

import io
from itertools import pairwise

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import example, given
from hypothesis import strategies as st

from threeml_ixpe.io.fits_writing import RunningSum, encode_checksum

ALL_ONES = 0xFFFFFFFF


def sum_of(*pieces):
    total = RunningSum()
    for piece in pieces:
        total.add(piece)
    return total


def astropy_header(data):
    """The header, with both sums, that astropy writes for an image of these bytes."""
    stream = io.BytesIO()
    fits.PrimaryHDU(np.frombuffer(data, np.uint8).copy()).writeto(stream, checksum=True)
    return fits.Header.fromstring(stream.getvalue()[:2880])


@given(st.binary(min_size=1, max_size=200), st.lists(st.integers(0, 200)))
@example(bytes(9), [1])
@example(b"\xff" * 8, [3, 3, 5])  # all ones is not zero
@example(b"\xff" * 8 + b"\0\0\0\1", [])  # the carry wraps around
def test_both_sums_are_astropys(data, cuts):
    header = astropy_header(data)
    total = sum_of(*(data[a:b] for a, b in pairwise([0, *sorted(cuts), 200])))
    assert (total.value, total.n_bytes) == (int(header["DATASUM"]), len(data))

    expected, header["CHECKSUM"] = header["CHECKSUM"], "0" * 16
    assert encode_checksum(sum_of(header.tostring().encode(), data).value) == expected


def test_the_example_of_the_standard():
    """FITS standard 4.0, appendix J.3."""
    assert encode_checksum(868229149) == "hcHjjc9ghcEghc9g"


@pytest.mark.parametrize("shift", [0, 8, 16, 24])
def test_every_byte_is_encoded_in_letters_and_digits_that_complete_the_sum(shift):
    for byte in range(256):
        hdu_sum = byte << shift
        text = encode_checksum(hdu_sum).encode()
        assert text.isalnum()
        # In a card, the value starts at the last byte of a word.
        with_zeros = sum_of(ALL_ONES.to_bytes(4), bytes(3), b"0" * 16)
        assert sum_of(hdu_sum.to_bytes(4), bytes(3), text).value == with_zeros.value
