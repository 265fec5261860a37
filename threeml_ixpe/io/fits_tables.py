"""Read FITS files that may be large, compressed or damaged.

Astropy parses the headers. Tables are streamed here, because astropy inflates a gzipped table
all at once, and trusts the size in its header.
"""

import bz2
import gzip
import io
import lzma
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from astropy.io import fits

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.io.fpack import unpacked
from threeml_ixpe.typing import Array, PathLike

#: What reading a corrupt stream raises. A stream that ends early raises EOFError.
STREAM_ERRORS = (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# A browser may gzip a download that was gzipped already.
_MOST_LAYERS = 3
COMPRESSED_STARTS = _GZIP, _BZIP2, _XZ, _ZIP = b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"PK\x03\x04"
_UNREAD = {
    b"\x1f\x9d": "it is compressed with Unix compress (.Z). Run gunzip on it first.",
    b"\x28\xb5\x2f\xfd": "it is compressed with zstd. Run unzstd on it first.",
    b"7z\xbc\xaf": "it is a 7-Zip archive. Unpack it first.",
    b"Rar!": "it is a RAR archive. Unpack it first.",
    b"-----BEGIN PGP": "it is encrypted. Decrypt it with the observation's key first.",
    b"\x8c\x0d\x04": "it is encrypted. Decrypt it with the observation's key first.",
    b"version https://git-lfs": "it is a Git LFS pointer. Run git lfs pull.",
    b"\x00\x05\x16\x07": "it is a macOS resource file. Give the file whose name lacks the '._'.",
}

BLOCK_BYTES = 2880
MAX_ROWS = 2**32 - 1
MAX_HEADER_BLOCKS = 3000
MAX_IMAGE_PIXELS = 8192**2
CHUNK_BYTES = 2**21
# Event lists compress by less than 2. Beyond this ratio, a size is checked by inflating the data.
_PLAUSIBLE_RATIO = 8
_LARGEST_OFFSET = 2**62
NUMBER_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_WIDTHS = dict(zip("LABIJKEDCMPQ", (1, 1, 1, 2, 4, 8, 4, 8, 8, 16, 8, 16), strict=True))
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_STRUCTURE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|TFIELDS|THEAP|EXT(NAME|VER)|HDUNAME|END"
    r"|CHECKSUM|DATASUM|BSCALE|BZERO|BLANK|GROUPS|CONTINUE|COMMENT|LONGSTRN"
    r"|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DISP|DIM|[LD]MIN|[LD]MAX|COMM|C(TYP|UNI|RPX|RVL|DLT|ROT))\d+"
)


def inflated(path: Path, stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """The stream with any gzip, bzip2, xz or zip layers taken off; `stack` closes them."""
    for _ in range(_MOST_LAYERS):
        start = stream.read(6)
        stream.seek(0)
        if start.startswith(_GZIP):
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=stream, mode="rb"))
        elif start.startswith(_BZIP2):
            stream = bz2.BZ2File(stream)
        elif start.startswith(_XZ):
            stream = lzma.LZMAFile(stream)  # noqa: SIM115 - the stack closes it
        elif start.startswith(_ZIP):
            stream = _only_member(path, stack.enter_context(zipfile.ZipFile(stream)))
        else:
            break
        stack.enter_context(stream)
    return stream


def _only_member(path: Path, archive: zipfile.ZipFile) -> IO[bytes]:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not Path(member.filename).name.startswith(".")
    ]
    if len(members) != 1:
        raise IXPEError(f"{path} is a zip archive of {len(members)} files. Unpack it first.")
    try:
        return archive.open(members[0])
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise IXPEError(f"{path} is a zip archive that must be unpacked first: {error}.") from error


def describe_non_fits(start: bytes) -> str:
    """What a file is, from its first 512 inflated bytes, and what to do about it."""
    if not start:
        return "it is empty. Download or copy it again."
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        return "it is an HTML page, most likely a server's error message. Download it again."
    if start[257:262] == b"ustar":
        return "it is a tar archive. Unpack it first."
    causes = (cause for magic, cause in _UNREAD.items() if start.startswith(magic))
    return next(causes, f"it starts with {start[:20]!r}.")


def is_structural(keyword: str) -> bool:
    """Whether a keyword describes the layout of an HDU rather than the observation."""
    return bool(_STRUCTURE.fullmatch(keyword))


@dataclass(frozen=True, eq=False)
class Hdu:
    """A header's plain values and HISTORY text, and where its data lie in the inflated file."""

    name: str
    keywords: dict[str, Any]
    history: str
    data_start: int
    data_bytes: int

    @property
    def is_table(self) -> bool:
        """Whether it is a binary table."""
        return self.keywords.get("XTENSION") == "BINTABLE"


@dataclass(frozen=True)
class Column:
    """A table column: its number from 1, its TFORM letter and count, and its place in a row."""

    number: int
    code: str
    repeat: int
    offset: int


class FitsFile:
    """An open FITS file whose headers are read as they are asked for. See `open_fits`."""

    def __init__(self, path: Path, stream: IO[bytes], stack: ExitStack) -> None:
        self.path = path
        with self._reporting_damage():
            self.stream = inflated(path, stream, stack)
        self._is_compressed = self.stream is not stream
        self._size = path.stat().st_size
        self._hdus: list[Hdu] = []
        self._next_header: int | None = 0
        start = self._read_some(0, 512)
        if not start.startswith(b"SIMPLE  ="):
            raise IXPEError(f"{path} is not a FITS file: {describe_non_fits(start)}")
        self.primary = next(self.hdus())
        if self._is_fpacked():
            self._unpack()

    def _is_fpacked(self) -> bool:
        with suppress(IXPEError):
            first = next(islice(self.hdus(), 1, None), self.primary)
            return True in (first.keywords.get("ZTABLE"), first.keywords.get("ZIMAGE"))
        return False

    def _unpack(self) -> None:
        list(self.hdus())
        try:
            self.stream = whole = unpacked(self._read_some(0, -1))
        except Exception as error:  # astropy's codecs raise many kinds.
            raise IXPEError(
                f"{self.path} is compressed with fpack, and cannot be read here: {error}. Run "
                "funpack on it first."
            ) from error
        self._size, self._is_compressed = len(whole.getbuffer()), False
        self._hdus, self._next_header = [], 0
        self.primary = next(self.hdus())

    def hdus(self) -> Iterator[Hdu]:
        """Every HDU in order. Skipping a compressed table still inflates it."""
        index = 0
        while index < len(self._hdus) or self._read_header():
            yield self._hdus[index]
            index += 1

    def table(self, name: str) -> "Table | None":
        """The first binary table of this name, if there is one."""
        for hdu in self.hdus():
            if hdu.name == name.upper() and hdu.is_table:
                return Table(self, hdu)
        return None

    def image(self, hdu: Hdu) -> Array:
        """A two-dimensional image, as floats."""
        keywords = hdu.keywords
        if keywords.get("NAXIS") != 2 or keywords["BITPIX"] not in _PIXEL_TYPES:
            raise IXPEError(f"{self.path} holds no two-dimensional image.")
        shape = keywords["NAXIS2"], keywords["NAXIS1"]
        if math.prod(shape) > MAX_IMAGE_PIXELS:
            raise IXPEError(f"{self.path} has {shape} pixels; the limit is 8192 x 8192.")
        raw = self.read_bytes(hdu.data_start, hdu.data_bytes)
        pixels = np.frombuffer(raw, _PIXEL_TYPES[keywords["BITPIX"]]).reshape(shape)
        return _scaled(pixels, keywords.get("BSCALE", 1), keywords.get("BZERO", 0)).astype(float)

    def read_bytes(self, start: int, count: int) -> bytes:
        """Exactly `count` inflated bytes. Going backward is slow if it is compressed."""
        data = self._read_some(start, count)
        if len(data) < count:
            raise self._truncated()
        return data

    def _read_some(self, start: int, count: int) -> bytes:
        with self._reporting_damage():
            self.stream.seek(start)
            return bytes(self.stream.read(count))

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except EOFError as error:
            raise self._truncated() from error
        except STREAM_ERRORS as error:
            raise self.damaged(str(error)) from error

    def _truncated(self) -> IXPEError:
        return IXPEError(
            f"{self.path} is truncated: its headers claim more rows or data than the file holds. "
            "Download or copy it again."
        )

    def damaged(self, cause: str) -> IXPEError:
        """The error for a file that breaks the FITS standard."""
        return IXPEError(f"{self.path} is damaged ({cause}). Download or copy it again.")

    def _read_header(self) -> bool:
        """Append the next HDU to the list, and return whether there was one."""
        start = self._next_header
        if start is None:
            return False
        if self._hdus and self._hdus[-1].data_bytes:
            self.read_bytes(start - 1, 1)  # the data before this header must be whole
        text = self._read_some(start, BLOCK_BYTES)
        # A file that ends within the word XTENSION is reported below as truncated.
        is_extension = bool(text) and b"XTENSION".startswith(text[:8])
        if start and not is_extension:
            if text.strip(b"\0 \r\n"):
                raise self.damaged("a table is not of the size that its header gives")
            self._next_header = None
            return False
        blocks = [text]
        while not any(text[at : at + 8] == b"END     " for at in range(0, BLOCK_BYTES, 80)):
            if len(blocks) == MAX_HEADER_BLOCKS:
                raise self.damaged("a header has no end")
            text = self.read_bytes(start + len(blocks) * BLOCK_BYTES, BLOCK_BYTES)
            blocks.append(text)
        keywords, history = _plain_values(b"".join(blocks))
        data_start, data_bytes = start + len(blocks) * BLOCK_BYTES, self._data_bytes(keywords)
        end = data_start + data_bytes
        if data_bytes:
            self._require_size(end)
        name = str(keywords.get("EXTNAME", "")).strip().upper() if start else "PRIMARY"
        self._hdus.append(Hdu(name, dict(keywords), history, data_start, data_bytes))
        self._next_header = end + -end % BLOCK_BYTES
        return True

    def _require_size(self, n_bytes: int) -> None:
        """Refuse a size that the file cannot hold, before any array is allocated for it."""
        if n_bytes > (_LARGEST_OFFSET if self._is_compressed else self._size):
            raise self._truncated()
        if n_bytes > self._size * _PLAUSIBLE_RATIO:
            self.read_bytes(n_bytes - 1, 1)

    def _data_bytes(self, keywords: dict[str, Any]) -> int:
        def count(name: str, default: int | None = None) -> int:
            value = keywords.get(name, default)
            if not isinstance(value, int) or (value < 0 and name != "BITPIX"):
                raise self.damaged(f"{name} is {value!r}")
            return abs(value)

        axes = [count(f"NAXIS{axis + 1}") for axis in range(count("NAXIS"))]
        values = count("GCOUNT", 1) * (count("PCOUNT", 0) + math.prod(axes)) if axes else 0
        return values * count("BITPIX") // 8


class Table:
    """A binary table in an open `FitsFile`. Column names are upper case."""

    def __init__(self, file: FitsFile, hdu: Hdu) -> None:
        self.file, self.hdu, self.keywords = file, hdu, hdu.keywords
        if self.keywords.get("ZTABLE") is True:
            raise IXPEError(f"{file.path} is compressed with fpack. Run funpack on it first.")
        self.n_rows: int = self.keywords.get("NAXIS2", 0)
        self.row_bytes: int = self.keywords.get("NAXIS1", 0)
        self.columns: dict[str, Column] = {}
        offset, n_fields = 0, self.keywords.get("TFIELDS")
        for number in range(1, n_fields + 1 if isinstance(n_fields, int) else 0):
            form = str(self.keywords.get(f"TFORM{number}", "")).strip().upper()
            if not (match := re.match(r"(\d*)([LXABIJKEDCMPQ])", form)):
                raise file.damaged(f"TFORM{number} is {form!r}")
            repeat, code = int(match[1] or 1), match[2]
            name = str(self.keywords.get(f"TTYPE{number}", "")).strip().upper()
            self.columns.setdefault(name, Column(number, code, repeat, offset))
            offset += (repeat + 7) // 8 if code == "X" else repeat * _WIDTHS[code]
        if offset != self.row_bytes:
            raise file.damaged(f"the columns of {hdu.name} do not add up to its row length")
        if self.n_rows > MAX_ROWS:
            raise IXPEError(f"{file.path} claims {self.n_rows} rows; the limit is {MAX_ROWS}.")

    def require(self, names: Iterable[str]) -> None:
        """Raise unless the table has all these columns."""
        if missing := [name for name in names if name.upper() not in self.columns]:
            raise IXPEError(
                f"{self.file.path} has no column {', '.join(missing)} in its {self.hdu.name} "
                f"table. It has {', '.join(self.columns)}."
            )

    def chunks(self, names: Iterable[str]) -> Iterator[tuple[int, dict[str, Array]]]:
        """Yield the first row's index and the named columns, a few megabytes at a time.

        Values are scaled and in native byte order. Bits and logicals are bool. A column of
        variable length gives (count, heap offset) pairs. An empty table gives one empty chunk.
        """
        names = [name.upper() for name in names]
        self.require(names)
        step = max(CHUNK_BYTES // max(self.row_bytes, 1), 1)
        for first in range(0, max(self.n_rows, 1), step):
            count = min(step, self.n_rows - first)
            start = self.hdu.data_start + first * self.row_bytes
            raw = self.file.read_bytes(start, count * self.row_bytes)
            rows = np.frombuffer(raw, np.uint8).reshape(count, self.row_bytes)
            yield first, {name: self._decode(rows, name) for name in names}

    def read(self, names: Iterable[str]) -> dict[str, Array]:
        """Whole columns, by upper-case name."""
        columns: dict[str, Array] = {}
        for first, chunk in self.chunks(names):
            for name, values in chunk.items():
                if not first:
                    columns[name] = np.empty((self.n_rows, *values.shape[1:]), values.dtype)
                columns[name][first : first + len(values)] = values
        return columns

    def cells(self, name: str) -> list[Array]:
        """Each row's numbers in a column of fixed or variable length, for a small table."""
        values, column = self.read([name])[name], self.columns[name]
        if column.code not in "PQ":
            return [np.atleast_1d(cell) for cell in values]
        form = str(self.keywords[f"TFORM{column.number}"]).upper()
        heap = self.keywords.get("THEAP", self.n_rows * self.row_bytes)
        if not (match := re.search(r"[PQ]([BIJKED])", form)) or not isinstance(heap, int):
            raise self.file.damaged(f"{name} of {self.hdu.name} is not an array of numbers")
        kind, cells = np.dtype(NUMBER_TYPES[match[1]]), []
        for count, offset in values.tolist():
            start, size = heap + offset, count * kind.itemsize
            if min(count, offset, heap) < 0 or start + size > self.hdu.data_bytes:
                raise self.file.damaged(f"{name} of {self.hdu.name} points outside its table")
            cells.append(
                np.frombuffer(self.file.read_bytes(self.hdu.data_start + start, size), kind)
            )
        return cells

    def _decode(self, rows: Array, name: str) -> Array:
        column = self.columns[name]
        code, repeat, rest = column.code, column.repeat, rows[:, column.offset :]
        values: Array
        if code == "X":
            values = np.unpackbits(rest[:, : (repeat + 7) // 8], axis=1, count=repeat).view(bool)
        elif code == "L":
            values = rest[:, :repeat] == ord("T")
        elif code == "A":
            return np.ascontiguousarray(rest[:, :repeat]).view(f"S{repeat}")[:, 0]
        elif code in "PQ":
            return rest[:, : _WIDTHS[code]].view(">u4" if code == "P" else ">i8").astype(np.int64)
        elif code in NUMBER_TYPES:
            stored = rest[:, : repeat * _WIDTHS[code]].view(NUMBER_TYPES[code])
            scale = self.keywords.get(f"TSCAL{column.number}", 1)
            zero = self.keywords.get(f"TZERO{column.number}", 0)
            if isinstance(scale, str) or isinstance(zero, str):
                raise self.file.damaged(f"the scaling of {name} is not a number")
            values = _scaled(stored, scale, zero)
        else:
            raise IXPEError(f"{self.file.path}: column {name} holds complex numbers.")
        return values[:, 0] if repeat == 1 else values


def _scaled(stored: Array, scale: float, zero: float) -> Array:
    """Physical values in native byte order. Integers that are only offset stay exact."""
    values = stored.astype(stored.dtype.newbyteorder("="))
    if (scale, zero) == (1, 0):
        return values
    if values.dtype.kind != "f" and scale == 1 and float(zero).is_integer():
        if values.itemsize == 8 and zero == 2**63:  # FITS's convention for unsigned integers
            return values.view(np.uint64) ^ np.uint64(2**63)
        if abs(zero) < 2**63:
            return values + np.int64(zero)
    return values * np.float64(scale) + float(zero)


@contextmanager
def open_fits(path: PathLike) -> Iterator[FitsFile]:
    """Open a FITS file, compressed or not, for reading. Only ~ is expanded in the path."""
    path = Path(path).expanduser()
    try:
        stream = path.open("rb")
    except OSError as error:
        raise IXPEError(f"Cannot read {path}: {error.strerror}.") from error
    with stream, ExitStack() as stack:
        yield FitsFile(path, stream, stack)


def starts_like_fits(path: Path) -> bool:
    """Whether a file is FITS or compressed, as against text or missing."""
    try:
        with path.open("rb") as stream:
            return stream.read(9).startswith((b"SIMPLE  =", *COMPRESSED_STARTS))
    except OSError:
        return False


@contextmanager
def open_with_astropy(path: PathLike) -> Iterator[fits.HDUList]:
    """Check a whole file as `open_fits` does, then open it read-only with astropy."""
    with open_fits(path) as file:
        list(file.hdus())
        file.stream.seek(0)
        whole = io.BytesIO(file.stream.read())
    with fits.open(whole) as hdus:
        yield hdus


@lru_cache(maxsize=32)
def _plain_values(text: bytes) -> tuple[dict[str, Any], str]:
    """A header's keywords and its HISTORY text. Cards that cannot be parsed are skipped.

    Finding an observation's files reads each header several times, and astropy is slow at it.
    """
    keywords: dict[str, Any] = {}
    history = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        printable = re.sub(rb"[^ -~]", b"?", text).decode()
        for card in fits.Header.fromstring(printable).cards:
            try:
                name, value = card.keyword.upper(), card.value
            except (fits.VerifyError, ValueError):
                continue
            if name == "HISTORY":
                history.append(str(value))
            elif name not in ("COMMENT", "") and isinstance(value, str | int | float):
                keywords.setdefault(name, value)
    return keywords, "\n".join(history)
