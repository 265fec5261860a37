"""Write output completely or not at all, and overwrite only on request."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from threeml_ixpe.errors import IXPEError, Option
from threeml_ixpe.typing import PathLike


def refuse_existing(path: PathLike, overwrite: bool) -> Path:
    """Return `path` expanded, or raise if it exists and may not be replaced."""
    target = Path(path).expanduser()
    is_empty_folder = target.is_dir() and not any(target.iterdir())
    if target.exists() and not (overwrite or is_empty_folder):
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
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(draft: Path, target: Path) -> None:
    if draft.is_dir() and target.is_dir():
        for child in draft.iterdir():
            _move(child, target / child.name)
    else:
        os.replace(draft, target)
