"""An observation in a tar file, as HEASARC's web forms deliver it."""

import lzma
import shutil
import tarfile
import tempfile
import zlib
from functools import cache
from pathlib import Path, PurePosixPath

from threeml_ixpe.errors import IXPEError

_PARTS = ("event_l2", "hk", "auxil")


def is_tar(path: Path) -> bool:
    """Compressed or not."""
    try:
        return path.is_file() and tarfile.is_tarfile(path) and path.stat().st_size > 0
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return False


def unpacked_folder(path: Path) -> Path:
    """A scratch copy of all but Level 1, which lasts as long as the process."""
    status = path.stat()
    return Path(_unpacked(path.resolve(), status.st_mtime_ns, status.st_size).name)


@cache
def _unpacked(path: Path, *version: int) -> tempfile.TemporaryDirectory[str]:
    scratch = tempfile.TemporaryDirectory(suffix=f"-{path.name[:80]}")
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                # Only the last names are used, so no member can land elsewhere.
                names = [
                    name for name in PurePosixPath(member.name).parts if name not in ("/", "..")
                ]
                if not (member.isfile() and names) or "event_l1" in names or "_evt1_" in names[-1]:
                    continue
                depth = (
                    3 if names[-2:-1] and names[-2] in _PARTS else 2 if "README" in names[-1] else 1
                )
                target = Path(scratch.name, *names[-depth:])
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.extractfile(member) as source, target.open("xb") as copy:  # type: ignore[union-attr]
                    shutil.copyfileobj(source, copy)
    except (tarfile.TarError, OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        scratch.cleanup()
        raise IXPEError(
            f"Cannot unpack {path}: {error}. Unpack it yourself, or fetch it again."
        ) from error
    return scratch
