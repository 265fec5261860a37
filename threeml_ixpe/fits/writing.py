"""Write FITS images and tables as a stream, with safe header text and checksums."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fits.checksum import RunningSum, encode_checksum
from threeml_ixpe.fits.table import BLOCK_BYTES, NUMBER_TYPES, is_structural
from threeml_ixpe.typing import Array

# The TFORM letter for each NumPy type. Types that FITS lacks are stored in the next wider one.
_TFORM_CODES = {
    "b1": "L",
    "u1": "B",
    **dict.fromkeys(["i1", "i2"], "I"),
    **dict.fromkeys(["u2", "i4"], "J"),
    **dict.fromkeys(["u4", "i8", "u8"], "K"),
    **dict.fromkeys(["f2", "f4"], "E"),
    "f8": "D",
}
_STORED_TYPES = {"L": "u1", **NUMBER_TYPES}


def header_text(text: object) -> str:
    """Text in the printable ASCII that FITS allows: accents are dropped, the rest becomes ?."""
    letters = unicodedata.normalize("NFKD", str(text))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", plain))


def warning_cards(warnings: Iterable[str]) -> dict[str, str]:
    """The keyword that keeps a command's warnings in the file that it writes, if there are any."""
    text = header_text(" ".join(warnings))
    return {"WARNING": text} if text else {}


def safe_header(values: Mapping[str, object]) -> fits.Header:
    """Cards for plain values, leaving out any that would change the layout of an HDU."""
    header = fits.Header({"LONGSTRN": "OGIP 1.0"})
    for key, value in values.items():
        name = re.sub(r"[^A-Z0-9_-]", "_", header_text(key).upper())[:40]
        value = value.item() if isinstance(value, np.generic) else value
        if name == "HISTORY":
            for line in str(value).splitlines():
                header.add_history(header_text(line))
        elif name and name != "HIERARCH" and not is_structural(name) and value is not None:
            is_number = isinstance(value, int | float) and math.isfinite(value)
            # A final & would mean that the text goes on in the next card.
            text = value if is_number else header_text(value).rstrip("& ")
            header[name if len(name) <= 8 else f"HIERARCH {name}"] = text
    return header


def column_format(name: str, values: Array) -> str:
    """The TFORM that holds an array's rows."""
    if values.dtype.kind in "SU" and values.ndim == 1:
        n_characters = values.itemsize // 4 if values.dtype.kind == "U" else values.itemsize
        return f"{max(n_characters, 1)}A"
    if values.dtype.str[1:] not in _TFORM_CODES or values.ndim > 2:
        raise IXPEError(f"Column {name} ({values.dtype}, {values.shape}) cannot be written.")
    code = _TFORM_CODES[values.dtype.str[1:]]
    return f"{values.shape[1]}{code}" if values.ndim == 2 else code


def write_primary(stream: BinaryIO, cards: fits.Header, image: Array | None = None) -> None:
    """Start a file, with a float32 image or none."""
    header = fits.Header({"SIMPLE": True, "BITPIX": 8 if image is None else -32})
    shape = () if image is None else image.shape[::-1]
    header["NAXIS"] = len(shape)
    header.update({f"NAXIS{axis}": size for axis, size in enumerate(shape, start=1)})
    header["EXTEND"] = True
    write_hdu(stream, header + cards, [] if image is None else [image.astype(">f4").tobytes()])


def write_table(
    stream: BinaryIO,
    name: str,
    formats: Mapping[str, str],
    n_rows: int,
    chunks: Iterable[Mapping[str, Array]],
    cards: fits.Header,
) -> None:
    """Append a binary table. `formats` gives each column's TFORM; bits come packed in bytes."""
    row = np.dtype([(column, *_stored_type(form)) for column, form in formats.items()])
    header = fits.Header({"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row.itemsize})
    header.update(NAXIS2=n_rows, PCOUNT=0, GCOUNT=1, TFIELDS=len(formats))
    for number, (column, form) in enumerate(formats.items(), start=1):
        header.update({f"TTYPE{number}": header_text(column), f"TFORM{number}": form})
    header["EXTNAME"] = name

    def packed(chunk: Mapping[str, Array]) -> bytes:
        rows = np.empty(len(next(iter(chunk.values()))), row)
        for column, form in formats.items():
            values = chunk[column]
            if form.endswith("L"):
                values = np.where(values, ord("T"), ord("F"))
            elif values.dtype.kind == "U":
                values = np.char.encode(values, "ascii", "replace")
            rows[column] = values.reshape(rows[column].shape)
        return rows.tobytes()

    write_hdu(stream, header + cards, map(packed, chunks))


def write_hdu(stream: BinaryIO, header: fits.Header, data: Iterable[bytes]) -> None:
    """Append an HDU to a seekable stream, and set CHECKSUM and DATASUM in `header`.

    `data` comes in pieces of any length, without the padding to a whole block.
    """
    header["CHECKSUM"] = ("0" * 16, "HDU checksum")
    header["DATASUM"] = ("0", "data unit checksum")
    start = stream.tell()
    stream.write(_header_bytes(header))  # keeps the header's place until the sums are known
    total = RunningSum()
    for piece in data:
        stream.write(piece)
        total.add(piece)
    # The standard pads ASCII tables with blanks, and all other data with zeros.
    filler = b" " if header.get("XTENSION") == "TABLE" else b"\0"
    padding = filler * (-total.n_bytes % BLOCK_BYTES)
    stream.write(padding)
    total.add(padding)
    end = stream.tell()

    header["DATASUM"] = str(total.value)
    total.add(_header_bytes(header))
    header["CHECKSUM"] = encode_checksum(total.value)
    stream.seek(start)
    stream.write(_header_bytes(header))
    stream.seek(end)


def _header_bytes(header: fits.Header) -> bytes:
    with warnings.catch_warnings():
        # Cards that bend the standard come from the user's own files, and are passed on.
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        return header.tostring().encode("ascii")


def _stored_type(form: str) -> tuple[str, tuple[int, ...]]:
    """The NumPy type and shape of one cell of this TFORM."""
    repeat, code = int(form[:-1] or 1), form[-1]
    if code == "A":
        return f"S{repeat}", ()
    if code == "X":
        return "u1", ((repeat + 7) // 8,)
    return _STORED_TYPES[code], (repeat,) if repeat > 1 else ()
