"""Read the small text files that users type."""

import codecs
from pathlib import Path

from threeml_ixpe.errors import IXPEError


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
