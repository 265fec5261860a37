"""A copy with added columns keeps every other HDU, and has valid checksums."""

import numpy as np
import pytest
from astropy.io import fits

from threeml_ixpe.io import fits_writing
from threeml_ixpe.io.fits_tables import open_fits


@pytest.mark.parametrize("chunk_bytes", [1, 7, 2**21])
@pytest.mark.parametrize("had_checksums", [False, True])
@pytest.mark.parametrize("name", ["copy.fits", "copy.fits.gz"])
def test_every_kind_of_hdu_is_copied(tmp_path, monkeypatch, chunk_bytes, had_checksums, name):
    monkeypatch.setattr(fits_writing, "CHUNK_BYTES", chunk_bytes)
    ragged = [np.arange(row % 3) for row in range(11)]
    columns = [
        fits.Column("OLD", "D", array=np.zeros(11)),
        fits.Column("FLAG", "B", array=np.arange(11)),
        fits.Column("RAGGED", "PJ()", array=ragged),
    ]
    image = np.arange(15, dtype="u1").reshape(3, 5)
    events = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    notes = fits.TableHDU.from_columns([fits.Column("NOTE", "A3", array=["abc"])], name="ASCII")
    original = fits.HDUList([fits.PrimaryHDU(image), events, notes])
    original.writeto(tmp_path / "in.fits", checksum=had_checksums)

    values = np.random.default_rng(0).random((11, 2), "f4")
    described = {"NEW": "added", "OLD": "replaced"}
    with open_fits(tmp_path / "in.fits") as file:
        runs = np.split(values, [4, 4, 5])
        table = file.table("EVENTS")
        fits_writing.write_with_columns(table, described, runs, "a note", tmp_path / name)

    with fits.open(tmp_path / name) as hdus:
        hdus.verify("exception")
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
        np.testing.assert_array_equal(hdus[0].data, image)
        assert hdus["ASCII"].data["NOTE"].tolist() == ["abc"]
        assert list(hdus["EVENTS"].header["HISTORY"]) == ["a note"]
        rows = hdus["EVENTS"].data
        assert rows.names == ["OLD", "FLAG", "RAGGED", "NEW"]
        np.testing.assert_array_equal(np.column_stack([rows["NEW"], rows["OLD"]]), values)
        np.testing.assert_array_equal(rows["FLAG"], np.arange(11))
        assert all(map(np.array_equal, rows["RAGGED"], ragged))
