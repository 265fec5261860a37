"""Tell a file's compression from its first bytes, whatever its name, and undo it."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

from threeml_ixpe.errors import IXPEError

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
