"""Streamed tables decode as astropy decodes them."""

import numpy as np
from astropy.io import fits

from threeml_ixpe.io.fits_tables import open_fits


def test_scaled_columns_decode_as_astropy_does(tmp_path):
    made = [
        fits.Column("A", "I", bzero=32768, array=np.array([0, 40000, 65535], "u2")),
        fits.Column("B", "11X", array=np.eye(3, 11, 7, bool)),
        fits.Column("C", "L", array=[True, False, True]),
        fits.Column("D", "2E", bscale=0.5, bzero=1.0, array=np.arange(6.0).reshape(3, 2)),
    ]
    fits.BinTableHDU.from_columns(made, name="T").writeto(tmp_path / "t.fits")
    with open_fits(tmp_path / "t.fits") as file:
        for name, values in file.table("t").read("ABCD").items():
            np.testing.assert_array_equal(values, fits.getdata(tmp_path / "t.fits")[name])
