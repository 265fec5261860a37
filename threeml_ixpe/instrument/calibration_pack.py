"""The calibration pack: sky PSFs and the particle network, published with LeakageLib (MIT)."""

import hashlib
import os
from pathlib import Path

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.typing import PathLike

PACK_VARIABLE = "THREEML_IXPE_DATA"
PACK_COMMIT = "97c16ecf6620646ec87a808c8b27cbd4bfe5824e"
PACK_URL = f"https://raw.githubusercontent.com/jtdinsmore/leakagelib/{PACK_COMMIT}/data/"
NETWORK_FILE = "bkg-nn/model1-None.h5"
SKY_PSF_FILES = {number: f"sky-psfs/merge-nn/PSF_MMA{number}.fits" for number in (1, 2, 3)}
SHA256 = {
    NETWORK_FILE: "c80aa364e3c1d5c91768b4e47076a8fdcb300453c20b3e244afe4a883cc58fb7",
    SKY_PSF_FILES[1]: "6df13958cfd7b279061cccd64b0fba48d45b629b5f70e7c9917799e548d6b1cb",
    SKY_PSF_FILES[2]: "bec1cfb55cf8cb13d34c953bb1ff3b03d65d2cd5de430760ad3f168a0abedacf",
    SKY_PSF_FILES[3]: "b5d1625c520371d87d39f0de22dd2fef7d44ab34475d09fe0c7f469229b305c4",
}


def pack_folder() -> Path:
    """The folder that `THREEML_IXPE_DATA` names, or else the user's cache."""
    if named := os.environ.get(PACK_VARIABLE):
        return Path(named).expanduser()
    import pooch

    return Path(pooch.os_cache("threeml-ixpe"))


def has_sky_psfs() -> bool:
    """Whether any sky PSF file is present. `pack_file` checks that one is intact."""
    return any(os.path.isfile(pack_folder() / name) for name in SKY_PSF_FILES.values())


def pack_file(name: str) -> Path:
    """The path of one of the pack's files, after verifying its SHA-256."""
    path = pack_folder() / name
    if not path.is_file():
        raise IXPEError(
            f"The calibration file {path} is missing. Run `threeml-ixpe fetch-calibration`, or "
            f"set {PACK_VARIABLE} to a folder that holds the calibration pack."
        )
    try:
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise IXPEError(
            f"Cannot read the calibration file {path}: {error.strerror}. Make it readable, or set "
            f"{PACK_VARIABLE} to another copy of the calibration pack."
        ) from error
    if digest != SHA256[name]:
        raise IXPEError(
            f"The calibration file {path} is damaged or incomplete (wrong SHA-256). "
            "Run `threeml-ixpe fetch-calibration` to download it again."
        )
    return path


@with_checked_switches
def fetch_calibration(
    folder: PathLike | None = None, *, url: str = PACK_URL, progress: bool = True
) -> Path:
    """Download the calibration pack (4.5 MB), which the sky PSF and the particle tagger need.

    Intact files are kept; missing and damaged ones are fetched.

    Parameters
    ----------
    folder : path, optional
        Where to put it. By default the folder named by `THREEML_IXPE_DATA`, or the user's cache.
    url : str
        A mirror of the `data/` folder of LeakageLib at the pinned commit.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Path
        The pack's folder.

    Examples
    --------
    >>> folder = fetch_calibration()  # doctest: +SKIP
    """
    import pooch

    target = pack_folder() if folder is None else Path(folder).expanduser()
    store = pooch.create(
        path=target,
        base_url=url.rstrip("/") + "/",
        registry={name: f"sha256:{digest}" for name, digest in SHA256.items()},
    )
    for name in SHA256:
        try:
            store.fetch(name, progressbar=progress)
        except (OSError, ValueError) as error:
            raise IXPEError(
                f"Could not fetch {name} from {url} into {target}: {error} Try again, or copy the "
                f"files from another machine and set {PACK_VARIABLE} to their folder."
            ) from error
    return target
