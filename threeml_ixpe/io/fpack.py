"""Undo fpack's compression of images and tables (FITS standard 4.0, section 10)."""

import gzip
import io
import re

import numpy as np
from astropy.io import fits
from astropy.io.fits.hdu.compressed._codecs import Rice1

_STRUCTURE = re.compile(
    r"Z(TABLE|TILELEN|NAXIS[12]|PCOUNT|THEAP|HECKSUM|DATASUM|(FORM|CTYP)\d+)|THEAP"
)
_BYTES = {"L": 1, "A": 1, "B": 1, "I": 2, "J": 4, "K": 8, "E": 4, "D": 8}


def _tile(packed: bytes, method: str, size: int, n_bytes: int) -> np.ndarray:
    """One column's bytes in one tile of rows; `size` is that of one number."""
    if method == "RICE_1":
        codec = Rice1(blocksize=32, bytepix=size, tilesize=n_bytes // size)
        numbers = codec.decode(np.frombuffer(packed, np.uint8))
        return np.frombuffer(numbers, f"=i{size}").astype(f">i{size}").view(np.uint8)
    plain = np.frombuffer(gzip.decompress(packed), np.uint8)
    return plain.reshape(size, -1).T.ravel() if method == "GZIP_2" else plain


def _table(hdu: fits.BinTableHDU) -> bytes:
    header, columns = hdu.header.copy(), []
    n_rows, tile_rows = header["ZNAXIS2"], header["ZTILELEN"]
    for number in range(1, header["TFIELDS"] + 1):
        form = header[f"TFORM{number}"] = header[f"ZFORM{number}"]
        if not (match := re.fullmatch(r"(\d*)([LXABIJKED])", form.strip())):
            raise ValueError(f"its column {header[f'TTYPE{number}']} has the form {form}")
        repeat, size = int(match[1] or 1), _BYTES.get(match[2], 1)
        width = -(-repeat // 8) if match[2] == "X" else repeat * size
        tiles = [
            _tile(
                cell.tobytes(),
                header[f"ZCTYP{number}"],
                size,
                width * min(tile_rows, n_rows - first),
            )
            for cell, first in zip(
                hdu.data.field(number - 1), range(0, n_rows, tile_rows), strict=True
            )
        ]
        columns.append(np.concatenate(tiles).reshape(n_rows, width))
    header.update(NAXIS1=header["ZNAXIS1"], NAXIS2=n_rows, PCOUNT=0)
    for name in [name for name in header if _STRUCTURE.fullmatch(name)]:
        del header[name]
    rows = np.hstack(columns).tobytes()
    return header.tostring().encode() + rows + bytes(-len(rows) % 2880)


def unpacked(packed: bytes) -> io.BytesIO:
    """A whole file as funpack would leave it."""
    whole = io.BytesIO()
    with (
        fits.open(io.BytesIO(packed), disable_image_compression=True) as raw,
        fits.open(io.BytesIO(packed)) as hdus,
    ):
        for index, hdu in enumerate(raw):
            place = raw.fileinfo(index)
            if hdu.header.get("ZTABLE"):
                whole.write(_table(hdu))
            elif hdu.header.get("ZIMAGE"):
                # fpack moves a primary image to the first extension.
                was_primary = "ZSIMPLE" in hdu.header
                image = fits.PrimaryHDU(hdus[index].data, hdus[index].header)
                parts = (
                    [image]
                    if was_primary
                    else [fits.PrimaryHDU(), fits.ImageHDU(image.data, image.header)]
                )
                fits.HDUList(parts).writeto(written := io.BytesIO(), output_verify="silentfix")
                whole = io.BytesIO() if was_primary else whole
                whole.write(written.getvalue()[0 if was_primary else 2880 :])
            else:
                whole.write(packed[place["hdrLoc"] : place["datLoc"] + place["datSpan"]])
    whole.seek(0)
    return whole
