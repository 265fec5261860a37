"""Copy a FITS file as a stream, adding columns to one table and renewing every checksum."""

import gzip
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits

from threeml_ixpe.fits.table import BLOCK_BYTES, CHUNK_BYTES, FitsFile, Table
from threeml_ixpe.fits.writing import warning_cards, write_hdu
from threeml_ixpe.typing import Array

_VALUE_BYTES = 4
#: Keywords that describe a column's old values, and would misdescribe the new ones.
_STALE_KEYWORDS = ("TSCAL", "TZERO", "TNULL", "TDIM", "TDISP", "TDMIN", "TDMAX", "TLMIN", "TLMAX")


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
