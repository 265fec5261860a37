"""Write FITS files with checksums: new ones, and copies with added columns."""

import gzip
import math
import re
import shutil
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.fits_tables import (
    BLOCK_BYTES,
    CHUNK_BYTES,
    NUMBER_TYPES,
    FitsFile,
    Table,
    is_structural,
)
from threeml_ixpe.typing import Array

_ALL_ONES = 0xFFFFFFFF
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")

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

_VALUE_BYTES = 4
#: Keywords that describe a column's old values, and would misdescribe the new ones.
_STALE_KEYWORDS = ("TSCAL", "TZERO", "TNULL", "TDIM", "TDISP", "TDMIN", "TDMAX", "TLMIN", "TLMAX")


class RunningSum:
    """The ones' complement sum of a stream's 32-bit words, fed in pieces of any length."""

    def __init__(self) -> None:
        self.value = 0
        self.n_bytes = 0

    def add(self, data: bytes) -> None:
        """Add the next piece."""
        # Zeros at both ends keep each byte at its place in a word.
        lead = self.n_bytes % 4
        words = np.frombuffer(bytes(lead) + data + bytes(-(lead + len(data)) % 4), ">u4")
        total = self.value + int(words.sum(dtype=np.uint64))
        while total > _ALL_ONES:
            total = (total & _ALL_ONES) + (total >> 32)
        self.value = total
        self.n_bytes += len(data)


def encode_checksum(hdu_sum: int) -> str:
    """The CHECKSUM value for an HDU that sums to `hdu_sum` with sixteen '0' in its place."""
    text = bytearray(16)
    for position, byte in enumerate((hdu_sum ^ _ALL_ONES).to_bytes(4, "big")):
        codes = [ord("0") + byte // 4] * 4
        codes[0] += byte % 4
        for i in (0, 2):
            while codes[i] in _PUNCTUATION or codes[i + 1] in _PUNCTUATION:
                codes[i] += 1
                codes[i + 1] -= 1
        text[position::4] = codes
    # The value starts in a card's twelfth column, one byte before a word does.
    return (text[-1:] + text[:-1]).decode()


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


def write_with_columns(
    table: Table,
    columns: Mapping[str, str],
    values: Iterable[Array],
    history: str,
    path: Path,
    warned: Iterable[str] = (),
) -> None:
    """Copy the file that holds `table` to `path`, gzipped if that ends in .gz.

    Parameters
    ----------
    columns : mapping
        The name and description of each float32 column. One that exists is replaced in place,
        so that no column's number changes.
    values : iterable of arrays, shape (rows, len(columns))
        The columns' values for consecutive runs of rows.
    history : str
        Added to the table's header, as are the warnings in `warned`.
    """
    file = table.file
    plain = path.with_name(path.name + ".plain") if path.suffix.lower() == ".gz" else path
    header_start = 0
    with plain.open("wb") as out, warnings.catch_warnings():
        # The original's cards are copied even if they bend the standard.
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        for hdu in list(file.hdus()):
            text = file.read_bytes(header_start, hdu.data_start - header_start)
            header = fits.Header.fromstring(re.sub(rb"[^ -~]", b"?", text))
            end = hdu.data_start + hdu.data_bytes
            if hdu is table.hdu:
                _declare_columns(header, table, columns)
                header.add_history(history)
                header.update(warning_cards(warned))
                data = _widened_table(table, list(columns), values)
            else:
                data = _copied(file, hdu.data_start, end)
            write_hdu(out, header, data)
            header_start = end + -end % BLOCK_BYTES
    if plain != path:
        with plain.open("rb") as source, gzip.open(path, "wb", compresslevel=1) as target:
            shutil.copyfileobj(source, target, CHUNK_BYTES)
        plain.unlink()


def _layout(table: Table, names: list[str]) -> list[slice | int]:
    """The parts of a new row: slices of the old row's bytes, and indices into `names`."""
    starts = {column.number: column.offset for column in table.columns.values()}
    if len(starts) != table.keywords["TFIELDS"]:
        raise table.file.damaged(f"two columns of {table.hdu.name} have the same name")
    parts: list[slice | int] = []
    kept_from = 0
    for name, column in table.columns.items():
        if name in names:
            parts += [slice(kept_from, column.offset), names.index(name)]
            kept_from = starts.get(column.number + 1, table.row_bytes)
    parts.append(slice(kept_from, table.row_bytes))
    return parts + [index for index, name in enumerate(names) if name not in table.columns]


def _declare_columns(header: fits.Header, table: Table, columns: Mapping[str, str]) -> None:
    for name, description in columns.items():
        if name in table.columns:
            number = table.columns[name].number
            for keyword in _STALE_KEYWORDS:
                header.remove(f"{keyword}{number}", ignore_missing=True)
        else:
            number = header["TFIELDS"] = header["TFIELDS"] + 1
        header[f"TTYPE{number}"] = (name, description)
        header[f"TFORM{number}"] = "E"
    parts = _layout(table, list(columns))
    row_bytes = sum(p.stop - p.start if isinstance(p, slice) else _VALUE_BYTES for p in parts)
    header["NAXIS1"] = row_bytes
    if "THEAP" in header:
        header["THEAP"] += (row_bytes - table.row_bytes) * table.n_rows


def _widened_table(table: Table, names: list[str], values: Iterable[Array]) -> Iterator[bytes]:
    """The table's rows with the new values, and then its heap."""
    parts = _layout(table, names)
    step = max(CHUNK_BYTES // table.row_bytes, 1)
    position = table.hdu.data_start
    for run in values:
        for first in range(0, len(run), step):
            new = run[first : first + step].astype(">f4", order="C")[:, :, None].view(np.uint8)
            raw = table.file.read_bytes(position, len(new) * table.row_bytes)
            position += len(raw)
            old = np.frombuffer(raw, np.uint8).reshape(len(new), table.row_bytes)
            rows = np.hstack([old[:, p] if isinstance(p, slice) else new[:, p] for p in parts])
            yield rows.tobytes()
    yield from _copied(table.file, position, table.hdu.data_start + table.hdu.data_bytes)


def _copied(file: FitsFile, start: int, end: int) -> Iterator[bytes]:
    for position in range(start, end, CHUNK_BYTES):
        yield file.read_bytes(position, min(CHUNK_BYTES, end - position))
