"""Stream a Level-1 file: first its table, then the tracks in the heap that follows it."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.particles import TRACK_COLUMNS
from threeml_ixpe.io.fits_tables import FitsFile
from threeml_ixpe.prepare.particles.network import Tracks
from threeml_ixpe.typing import Array

PIECE_RECORDS = 500_000

#: What is kept of a row. `start` is the track's byte offset in the uncompressed file, and a broken
#: track has the shape (0, 0).
TRACK_RECORD = np.dtype(
    [
        ("id", "i8"),
        ("time", "f8"),
        ("file", "i4"),
        ("start", "i8"),
        ("shape", "i2", 2),
        ("properties", "f4", len(TRACK_COLUMNS)),
    ]
)

_CORNERS = ("MIN_CHIPX", "MAX_CHIPX", "MIN_CHIPY", "MAX_CHIPY")
_PIXEL_TYPES = {"B": "u1", "I": ">i2", "J": ">i4"}
#: The chip has 352 rows of 300 pixels.
_MAX_SIDE = 352
_BATCH_TRACKS = 4096
_BATCH_PIXELS = 2**23


class DiskBuckets:
    """Records of one dtype, filed under integer keys in a new folder inside `scratch`."""

    def __init__(self, scratch: Path, dtype: np.dtype) -> None:
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        self._dtype = dtype

    def add(self, records: Array, keys: Array) -> None:
        """File each record under its key."""
        order = np.argsort(keys, kind="stable")
        distinct, starts = np.unique(keys[order], return_index=True)
        for key, group in zip(distinct, np.split(order, starts[1:]), strict=False):
            with (self._folder / str(key)).open("ab") as stream:
                stream.write(records[group].tobytes())

    def filled_keys(self) -> list[int]:
        """The keys that have records, in rising order."""
        return sorted(int(path.name) for path in self._folder.iterdir())

    def pieces(self, key: int) -> Iterator[Array]:
        """Yield and remove the records under `key`, in pieces. An empty bucket gives one piece."""
        path = self._folder / str(key)
        path.touch()
        with path.open("rb") as stream:
            while True:
                piece = np.fromfile(stream, self._dtype, PIECE_RECORDS)
                yield piece
                if len(piece) < PIECE_RECORDS:
                    break
        path.unlink()

    def take(self, key: int) -> Array:
        """Return and remove all the records under `key`."""
        return np.concatenate(list(self.pieces(key)))


class Level1File:
    """The tracks of an open Level-1 file."""

    def __init__(self, file: FitsFile) -> None:
        table = file.table("EVENTS")
        if table is None or "PIX_PHAS" not in table.columns:
            raise IXPEError(
                f"{file.path} holds no tracks (no EVENTS table with a PIX_PHAS column). Give the "
                "Level-2 file first, and then its Level-1 files, which are in event_l1."
            )
        table.require(["TIME", *_CORNERS])
        number = table.columns["PIX_PHAS"].number
        form = re.match(r"1?[PQ]([BIJ])", str(table.keywords[f"TFORM{number}"]).strip().upper())
        # TZERO does no harm: the pedestal subtraction removes any constant.
        if form is None or table.keywords.get(f"TSCAL{number}", 1) != 1:
            raise IXPEError(
                f"PIX_PHAS in {file.path} is not a variable-length array of unscaled integers. "
                "Use the Level-1 file as the archive delivers it."
            )
        self.file, self.table = file, table
        self.properties = [name for name in TRACK_COLUMNS if name in table.columns]
        self._pixel_type = np.dtype(_PIXEL_TYPES[form[1]])

    def records(self, file_number: int) -> Iterator[Array]:
        """Every row as a `TRACK_RECORD`, a few thousand at a time."""
        table = self.table
        heap = table.hdu.data_start + table.keywords.get("THEAP", table.n_rows * table.row_bytes)
        heap_bytes = table.hdu.data_start + table.hdu.data_bytes - heap
        ids = ["TRG_ID"] if "TRG_ID" in table.columns else []
        for _, chunk in table.chunks(["TIME", "PIX_PHAS", *_CORNERS, *ids, *self.properties]):
            left, right, top, bottom = (chunk[name].astype(np.int64) for name in _CORNERS)
            shapes = np.column_stack([bottom - top + 1, right - left + 1])
            count, offset = chunk["PIX_PHAS"].T
            is_intact = (
                ((shapes >= 1) & (shapes <= _MAX_SIDE)).all(axis=1)
                & (shapes.prod(axis=1) == count)
                & (offset >= 0)
                & (offset <= heap_bytes - count * self._pixel_type.itemsize)
            )
            records = np.zeros(len(shapes), TRACK_RECORD)
            records["id"], records["time"] = chunk.get("TRG_ID", 0), chunk["TIME"]
            records["file"], records["start"] = file_number, heap + offset
            records["shape"][is_intact] = shapes[is_intact]
            for position, name in enumerate(TRACK_COLUMNS):
                records["properties"][:, position] = self._nulls_as_nan(name, chunk.get(name))
            yield records

    def _nulls_as_nan(self, name: str, values: Array | None) -> Array | float:
        if values is None:
            return np.nan
        number = self.table.columns[name].number
        null = self.table.keywords.get(f"TNULL{number}")
        if not isinstance(null, int):
            return values
        return np.where(
            values == null + self.table.keywords.get(f"TZERO{number}", 0), np.nan, values
        )

    def tracks(self, records: Array) -> Iterator[tuple[Array, Tracks]]:
        """Batches of `records`, with their tracks, in the order of the heap."""
        records = records[np.argsort(records["start"], kind="stable")]
        ends = np.cumsum(records["shape"].prod(axis=1, dtype=np.int64))
        first = 0
        while first < len(records):
            stop = int(np.searchsorted(ends, ends[first] + _BATCH_PIXELS))
            batch = records[first : min(stop, first + _BATCH_TRACKS)]
            yield batch, self._read(batch)
            first += len(batch)

    def _read(self, records: Array) -> Tracks:
        sizes = records["shape"].prod(axis=1, dtype=np.int64) * self._pixel_type.itemsize
        parts, previous, part = [], None, b""
        for place in zip(records["start"].tolist(), sizes.tolist(), strict=True):
            # Reading a track twice would send a gzipped file back to its start.
            if place != previous:
                part, previous = self.file.read_bytes(*place), place
            parts.append(part)
        pixels = np.frombuffer(b"".join(parts), self._pixel_type)
        return Tracks(pixels.astype(np.int32), records["shape"])

    def verify_to_end(self) -> None:
        """Read to the end, where a gzipped file's checksum reveals any damage."""
        list(self.file.hdus())
