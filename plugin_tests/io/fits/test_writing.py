"""Written HDUs are valid FITS, and astropy accepts their checksums."""

import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import example, given
from hypothesis import strategies as st

from threeml_ixpe.io.fits_tables import BLOCK_BYTES, open_fits
from threeml_ixpe.io.fits_writing import (
    column_format,
    header_text,
    safe_header,
    write_hdu,
    write_primary,
    write_table,
)


def verified(stream):
    assert len(stream.getvalue()) % BLOCK_BYTES == 0
    hdus = fits.open(io.BytesIO(stream.getvalue()))
    hdus.verify("exception")
    assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
    return hdus


@given(st.lists(st.binary(max_size=9) | st.integers(0, 6000).map(np.arange).map(bytes)))
@example([])
@example([b"\xff" * 2879, b"", b"\xff"])
def test_data_in_pieces_of_any_length(pieces):
    data, stream = b"".join(pieces), io.BytesIO()
    write_primary(stream, fits.Header())
    header = fits.ImageHDU(np.frombuffer(data, np.uint8) if data else None).header
    write_hdu(stream, header, iter(pieces))
    write_hdu(stream, fits.ImageHDU(name="LAST").header, [])
    _, image, last = verified(stream)
    assert (image.data.tobytes() if data else b"", last.name) == (data, "LAST")


@given(st.lists(st.integers(0, 400), min_size=1, max_size=5))
def test_a_table_in_chunks_of_any_length(lengths):
    rng, n = np.random.default_rng(0), sum(lengths)
    # 21 bytes to a row, so that chunks end inside a word.
    columns = {
        "TIME": rng.random(n),
        "GOOD": rng.random(n) < 0.5,
        "TRIPLE": rng.integers(-99, 99, (n, 3), "i2"),
        "NAME": rng.choice(["a", "abcdef"], n),
    }
    formats = {name: column_format(name, values) for name, values in columns.items()}
    chunks = (
        {name: values[stop - length : stop] for name, values in columns.items()}
        for length, stop in zip(lengths, np.cumsum(lengths), strict=True)
    )
    stream = io.BytesIO()
    write_primary(stream, fits.Header())
    write_table(stream, "EVENTS", formats, n, chunks, safe_header({"OBJECT": "Crab"}))
    table = verified(stream)["EVENTS"]
    assert table.header["OBJECT"] == "Crab"
    for name, values in columns.items():
        assert table.data[name].tolist() == values.tolist()


@pytest.mark.parametrize("order", ["C", "F"])
def test_an_image_keeps_its_pixels_and_cards(order):
    image, stream = np.random.default_rng(0).random((5, 7)).copy(order), io.BytesIO()
    cards = WCS(naxis=2).to_header()
    write_primary(stream, cards, image)
    (hdu,) = verified(stream)
    np.testing.assert_array_equal(hdu.data, image.astype(">f4"), strict=True)
    assert all(hdu.header[key] == value for key, value in cards.items())
    assert "CHECKSUM" not in cards


@given(st.text(max_size=12), st.text(st.sampled_from("aé /=&\n\0中END"), max_size=200))
def test_header_text_stays_text(tmp_path_factory, key, text):
    path = tmp_path_factory.getbasetemp() / "text.fits"
    with path.open("wb") as stream:
        write_primary(stream, safe_header({key: text, "OBJECT": f"O'Neil {text}", "LAST": 7}))
    with open_fits(path) as file:
        assert file.primary.keywords["OBJECT"] == header_text(f"O'Neil {text}").rstrip("& ")
        assert file.primary.keywords["LAST"] == 7
    with fits.open(path) as hdus:
        assert hdus[0].verify_checksum() == 1
