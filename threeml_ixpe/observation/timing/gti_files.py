"""Good time intervals from the tables and files that users have."""

import re
from collections.abc import Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fits.table import FitsFile, Hdu, Table, open_fits, starts_like_fits
from threeml_ixpe.observation.headers import time_offset_s
from threeml_ixpe.observation.timing.gti import intersect_intervals, merge_intervals
from threeml_ixpe.text_files import read_text
from threeml_ixpe.typing import Array

_COLUMN_PAIRS = (("START", "STOP"), ("TSTART", "TSTOP"), ("START", "END"))
_LARGEST_TEXT_BYTES = 10**7
# A spreadsheet's error, such as #N/A, is no comment.
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|^\s*!).*")


def start_and_stop(names: Iterable[str]) -> tuple[str, str] | None:
    """The names of a table's columns of starts and stops, as it spells them."""
    spelled = {str(name).strip().upper(): name for name in names}
    pairs = ((spelled[a], spelled[b]) for a, b in _COLUMN_PAIRS if {a, b} <= spelled.keys())
    return next(pairs, None)


def stated_gti(file: FitsFile, header: Mapping[str, Any]) -> Array | None:
    """The times that all of an event file's GTI tables share; None if there are none."""
    tables = [Table(file, hdu) for hdu in file.hdus() if hdu.is_table and _is_named_gti(hdu)]
    if not tables:
        return None
    gti = reduce(intersect_intervals, (_read_intervals(table, header) for table in tables))
    return gti if len(gti) else None


def read_gti_file(path: Path) -> tuple[Array, Mapping[str, Any]]:
    """The intervals of a FITS file in mission seconds, with its header; or those of a text file."""
    if not starts_like_fits(path):
        return _read_text_file(path), {}
    with open_fits(path) as file:
        tables = [Table(file, hdu) for hdu in file.hdus() if hdu.is_table]
        tables = [table for table in tables if start_and_stop(table.columns)]
        tables = [table for table in tables if _is_named_gti(table.hdu)] or tables[:1]
        if not tables:
            raise IXPEError(
                f"{path} has no table with the columns START and STOP. Give a GTI file."
            )
        header = file.primary.keywords | tables[0].keywords
        gti = reduce(intersect_intervals, (_read_intervals(table, header) for table in tables))
    if not len(gti):
        raise IXPEError(f"{path} holds no good time. Check the filter that made it.")
    return gti, header


def _is_named_gti(hdu: Hdu) -> bool:
    return hdu.name.startswith(("GTI", "STDGTI"))


def _read_intervals(table: Table, header: Mapping[str, Any]) -> Array:
    """One GTI table, in mission seconds."""
    path, names = table.file.path, start_and_stop(table.columns) or _COLUMN_PAIRS[0]
    rows = np.column_stack(list(table.read(names).values())).astype(float)
    if not np.isfinite(rows).all() or (rows[:, 1] < rows[:, 0]).any():
        raise IXPEError(
            f"{path} has a good time interval that is not a number or stops before it starts. "
            "Mend its GTI table."
        )
    return merge_intervals(rows + time_offset_s({**header, **table.keywords}, path))


def _read_text_file(path: Path) -> Array:
    """A start and a stop on each line, as in XSELECT's time filters, under an optional heading."""
    pairs: list[tuple[float, float]] = []
    text = read_text(path, "file of time ranges", _LARGEST_TEXT_BYTES)
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        words = [word for word in re.split(r"""[\s,;"']+""", _COMMENT.sub("", line)) if word]
        if not words or (not pairs and start_and_stop(words) == tuple(words)):
            continue
        try:
            start, stop = (float(word.upper().replace("D", "E")) for word in words)
        except ValueError:
            start = stop = np.nan
        if not start < stop:
            raise IXPEError(
                f"{path}, line {number} ({line.strip()[:60]!r}), is not a start and a later stop. "
                "Give two numbers on each line, or a FITS GTI file."
            )
        pairs.append((start, stop))
    if not pairs:
        raise IXPEError(f"{path} holds no time range. Give a start and a stop on each line.")
    return merge_intervals(pairs)
