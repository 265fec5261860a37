"""Write output whole or not at all, and read the small text files that users type."""

import codecs
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.quantities import check_switch
from threeml_ixpe.typing import PathLike


def refuse_existing(path: PathLike, overwrite: bool) -> Path:
    """Return `path` expanded, or raise if it exists and may not be replaced."""
    target = Path(path).expanduser()
    check_switch("overwrite", overwrite)
    try:
        is_taken = target.exists() and not (target.is_dir() and not any(target.iterdir()))
    except OSError as error:
        raise IXPEError(f"Cannot write {target}: {error.strerror}. Choose another name.") from error
    if is_taken and not overwrite:
        raise IXPEError(
            f"{target} already exists. Choose another name, or pass {Option('overwrite', True)}."
        )
    return target


@contextmanager
def written_whole(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path for a file or a folder, and move it to `path` on success.

    Overwriting a folder replaces the files of the same name and leaves all others alone.
    """
    target = refuse_existing(path, overwrite).absolute()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=target.parent))
    except OSError as error:
        raise IXPEError(
            f"Cannot write {target}: {error.strerror}. Choose a folder that you can write to."
        ) from error
    try:
        draft = scratch / (target.name or "output")
        yield draft
        if target.exists() and target.is_dir() != draft.is_dir():
            kind = "folder" if target.is_dir() else "file"
            raise IXPEError(f"{target} is a {kind}. Choose another name.")
        _move(draft, target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENAMETOOLONG):
            raise
        raise IXPEError(
            f"Cannot write {target}: {error.strerror}. Make room, or choose another place."
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(draft: Path, target: Path) -> None:
    if draft.is_dir() and target.is_dir():
        for child in draft.iterdir():
            _move(child, target / child.name)
    else:
        os.replace(draft, target)


def read_text(path: Path, what: str, most_bytes: int) -> str:
    """A file's text, in whichever encoding an editor saved it. `what` names it in errors."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(most_bytes + 1)
    except OSError as error:
        raise IXPEError(f"Cannot read the {what} {path}: {error.strerror}.") from error
    if raw.startswith((b"SIMPLE  =", b"\x1f\x8b")):
        raise IXPEError(f"{path} is FITS or gzipped. Give the {what} as plain text.")
    if len(raw) > most_bytes:
        raise IXPEError(f"{path} is larger than {most_bytes / 1e6:g} MB, the limit for a {what}.")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    # Only labels and comments can hold other than ASCII, so a legacy code page does no harm.
    text = raw.decode(encoding, errors="replace")
    # Byte order marks, zero-width spaces and DOS's end-of-file mark.
    return text.translate(dict.fromkeys([0xFEFF, 0x200B, 0x1A]))
